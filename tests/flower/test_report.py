"""`write_report`."""

import base64
import csv
import io
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread

from fl_geomedian.aggregate.report.page import write_report
from fl_geomedian.aggregate.round_report import RoundReport
from tests.flower.test_filter import FILTER, START, opposing
from tests.support.apps import Api
from tests.support.memory import peak_memory

HOSTILE_TEXT = '=1+1</small><script>document.title = "run"</script><img src="http://127.0.0.1:9/x">'


def train(model, node):
    if node == 12 and model["1"] == 2:
        raise ValueError(HOSTILE_TEXT)
    return opposing(2 * (model["1"] >= 5))(model, node)


def rows_in(folder):
    with (folder / "nodes.csv").open(newline="") as stream:
        return list(csv.DictReader(stream))


def test_the_report_tells_who_attacked_and_from_which_round(central, tmp_path):
    strategy = central.run(
        START, train, nodes=13, rounds=12, node_weights={13: 0}, **FILTER
    ).strategy
    page = strategy.write_report(str(tmp_path / "new/folder")).read_text()
    assert sorted(re.findall(r"<b>node (\d+)</b> from round (\d+)", page)) == [
        (k, "6") for k in "123"
    ]
    assert set(re.findall(r"<b>Node (\d+)</b>", page)[:3]) == set("123")
    assert "Dropped: node 12 (1 round)" in page and "Banned: node 13 (12 rounds)" in page
    assert "The model moved in every round" in page and "<script" not in page
    rows = {(row["round"], row["node"]): row for row in rows_in(tmp_path / "new/folder")}
    assert len(rows) == 12 * 13 and "<script>" in rows["3", "12"]["reason"]
    assert [rows["9", k]["status"] for k in ("1", "5", "13")] == ["suspect", "accepted", "banned"]
    assert float(rows["9", "5"]["distance"]) == strategy.reports[9].distances[central.node(5)]


def test_a_model_that_stands_still_is_shown_and_so_is_no_run(api, tmp_path):
    assert "No round of training" in api.build(START).write_report(tmp_path).read_text()
    page = api.run(START, lambda model, node: model).strategy.write_report(tmp_path).read_text()
    assert "stood still</b> in 3 rounds: 1, 2, 3" in page


def test_a_nodes_name_stays_text_and_many_nodes_stay_a_small_page(tmp_path):
    nodes, rng = [HOSTILE_TEXT, *map(str, range(299))], np.random.default_rng(0)
    reports = {}
    for number in range(1, 51):
        distances = dict(zip(nodes, rng.uniform(0.5, 2, 300).tolist(), strict=True))
        reports[number] = RoundReport(distances, distances, suspects={HOSTILE_TEXT: "far"})
    page = write_report(tmp_path, reports, {}).read_text()
    assert "<script" not in page and "&lt;script" in page and len(page) < 150_000
    assert rows_in(tmp_path)[0]["node"] == f"'{HOSTILE_TEXT}"


def churning(rounds):
    """Reports with ten new nodes in each round. Only node 1234, in round 124, is a suspect."""
    reports = {}
    for number in range(1, rounds + 1):
        distances = {node: 1 + node % 7 / 10 for node in range(10 * number - 9, 10 * number + 1)}
        suspects = {1234: "far"} if 1234 in distances else {}
        reports[number] = RoundReport(distances, distances, suspects=suspects)
    return reports


def test_memory_grows_with_the_rows_when_node_ids_churn(tmp_path):
    short, long = churning(150), churning(600)
    small = peak_memory(lambda: write_report(tmp_path, short, {}))
    large = peak_memory(lambda: write_report(tmp_path, long, {}))
    assert large < 5 * small  # There are four times the rows, and 16 times the nodes by rounds.


def test_one_suspect_among_thousands_of_passing_nodes_is_named_and_drawn(tmp_path):
    page = write_report(tmp_path, churning(800), {}).read_text()
    assert re.findall(r"<b>node (\d+)</b> from round (\d+)", page) == [("1234", "124")]
    assert "Stood out in round 124" in page and len(page) < 150_000
    assert len(rows_in(tmp_path)) == 8000
    for label in ("status by round", "status of all nodes"):
        encoded = re.search(f'alt="{label}" src="data:image/png;base64,([^"]+)', page)[1]
        pixels = imread(io.BytesIO(base64.b64decode(encoded)))[..., :3]
        height, width = pixels.shape[:2]
        red = abs(255 * pixels - [0xE5, 0x41, 0x2D]).max(axis=2) < 1
        assert np.argwhere(red).tolist() == [[0, 123 * width // 800]] and height <= 300


def test_a_lasting_attacker_comes_before_nodes_that_were_asked_once(tmp_path):
    reports = {}
    for number in range(1, 201):
        distances = {0: 1.0, number: 2.0}
        suspects = dict.fromkeys(distances if number > 170 else [number], "far")
        reports[number] = RoundReport(distances, distances, suspects=suspects)
    page = write_report(tmp_path, reports, {}).read_text()
    assert "Standing out: <b>node 0</b> from round 171" in page
    assert re.findall(r"<b>Node (\d+)</b>", page)[0] == "0"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_loads_it_with_no_network(tmp_path):
    got = Api(False, "GeoMedian").run(START, train, nodes=12, rounds=10, **FILTER)
    page = got.strategy.write_report(tmp_path)
    flags = "headless disable-gpu disable-quic no-first-run disable-sync dump-dom"
    flags += " disable-background-networking disable-component-update"
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium's sandbox refuses to run as root.
        flags += " no-sandbox"
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path}/profile", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command += [f"--screenshot={tmp_path}/page.png", "--window-size=1000,900", page.as_uri()]
    document = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>Run report</title>" in document and "<script" not in document
    assert document.count("<img alt") == document.count("<img") == 24
    pixels = imread(tmp_path / "page.png")[..., :3]
    assert (abs(pixels - np.divide([0xE5, 0x41, 0x2D], 255)).max(axis=2) < 0.02).sum() > 5000


def test_unusual_nodes_are_told_from_suspects_and_effects_on_the_loss_are_shown(tmp_path):
    each = dict.fromkeys(["rare", "bad", "plain"], 1.0)
    report = RoundReport(
        distances=each,
        shares=each,
        suspects={"bad": "keeps 0% of its weight"},
        kept={"rare": 0.4, "bad": 0.0},
        reasons={"rare": "it lies far from the median", "bad": "it raises the validation loss"},
        loss_effects={"rare": -0.25, "bad": 0.5},
    )
    page = write_report(tmp_path, dict.fromkeys(range(1, 6), report), {}).read_text()
    assert "Standing out: <b>node bad</b> from round 1." in page
    assert "Often unusual, with no evidence of harm: node rare." in page
    assert "rounds, first in round " in page
    assert (
        "lowers the validation loss by 0.25" in page and "raises the validation loss by 0.5" in page
    )
    with (tmp_path / "nodes.csv").open(newline="") as stream:
        assert [row["loss_effect"] for row in csv.DictReader(stream)][:3] == ["-0.25", "0.5", ""]
