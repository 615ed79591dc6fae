import csv
import json
import re
import subprocess
import tempfile
from contextlib import ExitStack

import psutil
import pytest

from fl_geomedian.experiments.sweep.store import Store
from tests.support.command import invoke
from tests.support.processes import (
    BIN,
    ROOT,
    free_ports,
    listening,
    offline_environment,
    started,
    wait_until,
)

SMALL = 'dataset = "tests.support.plugins:blobs"\nmodel = "logistic"\nclients = 5\n'
GRID = (
    SMALL
    + "rounds = 15\nhostile-share = [0.2, 0.4]\nseed = [0, 1, 2]\n"
    + 'attack = ["gaussian", "backdoor"]\n'
)
WITH_THE_CLUSTER = pytest.mark.xdist_group("runtime")  # so that one worker alone makes `whole`


def sweep(folder, text, *options):
    folder.mkdir(exist_ok=True)
    (folder / "sweep.toml").write_text(text)
    return invoke("sweep", folder / "sweep.toml", "--out", folder, *options)


def command(folder):
    return [BIN / "fl-geomedian", "sweep", folder / "sweep.toml", "--out", folder]


def rows(path):
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert sweep(folder, GRID).exit_code == 0
    return folder


@WITH_THE_CLUSTER
@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_table(tmp_path, whole, no_figures):
    (tmp_path / "sweep.toml").write_text(GRID)
    with started([*command(tmp_path), "--jobs", 1], cwd=ROOT) as process:
        wait_until(lambda: len(list(tmp_path.glob("cells/*.json"))) >= 2, 200)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    kept = {path: path.read_bytes() for path in tmp_path.glob("cells/*.json")}
    _, alive = psutil.wait_procs(workers, timeout=3)
    wait_until(lambda: not any(w.is_running() and w.status() != "zombie" for w in alive), 20)
    assert 2 <= len(kept) < 12
    assert f"{12 - len(kept)} are still to run" in sweep(tmp_path, GRID).stderr
    assert all(path.read_bytes() == data for path, data in kept.items())
    for name in ("summary.csv", "curves.csv"):
        assert (tmp_path / name).read_text() == (whole / name).read_text()


@WITH_THE_CLUSTER
@pytest.mark.slow
def test_the_report_is_one_page_with_its_files_beside_it(whole):
    page = (whole / "report.html").read_text()
    assert (
        page.count("<img")
        == page.count('src="data:image/png')
        == len(list(whole.glob("figures/*.png")))
    )
    names = {"1-heat-map", "2-worst-case", "1-learning-curves", "2-shares-1", "1-hostile-share"}
    assert names <= {path.stem for path in whole.glob("figures/*.pdf")}
    first, runs = rows(whole / "summary.csv")[0], rows(whole / "runs.csv")[:3]
    assert float(first["mean"]) == pytest.approx(sum(float(run["accuracy"]) for run in runs) / 3)


@pytest.mark.slow
def test_crashes_and_skips_are_results_and_their_text_stays_text(tmp_path):
    names = [
        "geomedian",
        "fedavg",
        *(f"tests.support.plugins:{n}" for n in ("Idle", "Rude", "Fatal")),
    ]
    text = (
        SMALL
        + f'rounds = 2\nbyzantine = 1\n[[grid]]\nattack = "malformed"\naggregator = {names[:2]}\n'
    )
    done = sweep(tmp_path, text + f"[[grid]]\naggregator = {names[2:]}\n")
    assert done.exit_code == 0 and re.search(
        r"Rude, under none: .* in plugins.py, line", done.stderr
    )
    statuses = [row["status"] for row in rows(tmp_path / "summary.csv")]
    assert statuses == ["ok", "crashed", "skipped", "crashed", "crashed"]
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("seeds = [0, 1]", "Did you mean 'seed'"),
        ('attack = ["none", "minmax"]', "Did you mean 'min-max'"),
        ('aggregator = ["krum", "nmm+geomedian"]', "Did you mean 'nnm'"),
        ('aggregator = "filter+krum"', "filter can only stand before geomedian"),
        ('schedule = "cosin"', "Did you mean 'cosine'"),
        ('augment = "flip"', "needs images"),
        ("validation = 1", "must be below 1"),
        ('aggregator = "tests.support.plugins:Idel"', "Did you mean 'Idle'"),
        ('split = ["iid", "by_label"]', "Did you mean 'by-label'"),
        ('device = "abacus"', "'abacus' cannot be used"),
        ("seed = []", "empty list"),
    ],
)
def test_a_slip_fails_before_any_training(tmp_path, line, words):
    result = sweep(tmp_path, SMALL + line)
    assert result.exit_code == 2 and words in result.stderr
    assert not list(tmp_path.glob("cells/*"))


def test_a_stored_cell_of_format_1_opens_and_a_newer_one_is_refused(tmp_path):
    stored = {
        "format": 1,
        "config": {"attack": "backdoor", "rounds": 1},
        "status": "ok",
        "note": "",
        "curve": [0.1, 0.5],
        "seconds": [0.01],
        "bytes_sent": [800.0],
        "shares": [[0.5, 0.5]],
        "trigger_success": 0.25,
        "versions": {"fl-geomedian": "0.1.0"},
    }
    (tmp_path / "cells").mkdir()
    (tmp_path / "cells/a.json").write_text(json.dumps(stored))
    (result,) = Store(tmp_path).results.values()
    added = {"format": 4, "attack_version": 1, "losses": [], "validation": None}
    added |= {"unusual_accuracy": None, "worst_client": None}
    added |= {"aggregator_version": 1, "faulty_named": None, "honest_suspected": None}
    assert result.to_json() | {"config": stored["config"]} == stored | added
    (tmp_path / "cells/b.json").write_text(json.dumps(stored | {"format": 5}))
    with pytest.raises(ValueError, match=r"b\.json has format 5"):
        Store(tmp_path)


@pytest.mark.runtime
def test_a_ray_cluster_gives_the_same_table(tmp_path, whole):
    (tmp_path / "sweep.toml").write_text(GRID)
    (port,) = free_ports(1)
    environment = offline_environment(tmp_path / "home") | {"PYTHONPATH": str(ROOT)}
    head = [
        BIN / "ray",
        "start",
        "--head",
        "--block",
        "--node-ip-address",
        "127.0.0.1",
        "--port",
        port,
    ]
    head += ["--include-dashboard", "false", "--disable-usage-stats", "--num-cpus", 2]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, ExitStack() as stack:
        environment["RAY_TMPDIR"] = scratch  # a killed cluster leaves its address there
        stack.enter_context(started(head, env=environment))
        wait_until(lambda: listening(port))
        client = [*command(tmp_path), "--ray-address", f"127.0.0.1:{port}"]
        assert subprocess.run(client, env=environment, timeout=400).returncode == 0
    assert (tmp_path / "summary.csv").read_text() == (whole / "summary.csv").read_text()
