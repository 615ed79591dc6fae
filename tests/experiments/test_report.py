"""The report, from made-up results."""

import itertools
import re

import numpy as np
import pytest

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.report.latex import latex_table
from fl_geomedian.experiments.report.maps import accuracy_scale
from fl_geomedian.experiments.report.page import write_report
from fl_geomedian.experiments.report.summary import Cell, summarise
from fl_geomedian.experiments.result import RunResult
from fl_geomedian.experiments.sweep.store import Store
from tests.support.command import invoke
from tests.support.processes import ROOT


def result(accuracy, held_out=None, **keys):
    config = RunConfig(validation=0.1 * (held_out is not None), **keys)
    return RunResult(config, curve=[0.1, accuracy], losses=[2.3, 1], validation=held_out)


def test_each_defence_gets_the_rate_with_the_best_worst_case_on_held_out_data():
    scores = {  # by defence and rate: on held-out data with and without an attack, and on the test
        ("a", 0.1): (0.6, 0.7, 0.5),
        ("a", 0.3): (0.5, 0.9, 0.9),
        ("b", 0.1): (0.3, 0.7, 0.8),
        ("b", 0.3): (0.4, 0.6, 0.4),
    }
    runs = [
        result(test, held_out, aggregator=defence, learning_rate=rate, attack=attack)
        for (defence, rate), (*pair, test) in scores.items()
        for attack, held_out in zip(["ipm", "none"], pair, strict=True)
    ]
    (setting,) = summarise(runs)
    assert [setting.cells["ipm", defence].mean for defence in "ab"] == [50, 40]
    assert not setting.warnings
    assert summarise(sorted(runs, key=lambda run: -run.config.learning_rate))[0].defences == [*"ab"]
    (half_done,) = summarise([runs[0], runs[1], runs[3]])
    assert list(half_done.rates["a"]) == [0.1, 0.3]
    assert len(summarise([result(0.5, learning_rate=rate) for rate in (0.1, 0.3)])) == 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"aggregator": "krum+fedavgm"},
            "server optimisers (geomedian: none; krum+fedavgm: fedavgm)",
        ),
        ({"aggregator": "krum", "seed": 1}, "seeds"),
        ({"aggregator": "krum", "attack": "ipm"}, "attacks"),
    ],
)
def test_unlike_columns_are_named(keys, words):
    (setting,) = summarise([result(0.5), result(0.6, **keys)])
    (warning,) = setting.warnings
    assert words in warning


@pytest.mark.parametrize(("best", "words"), [(0.1, "lowest"), (0.3, ""), (1, "highest")])
def test_the_chosen_rate_is_shown_and_one_at_the_edge_is_named(best, words):
    runs = [result(0.5, 0.5 + 0.1 * (rate == best), learning_rate=rate) for rate in (0.1, 0.3, 1)]
    (setting,) = summarise(runs)
    assert f"Learning rate & {best} " in latex_table(setting)
    assert [words in text for text in setting.warnings] == [True] * bool(words)


def test_an_attack_by_no_one_is_named():
    assert (
        "no attack took place" in summarise([result(0.5, attack="ipm", byzantine=0)])[0].warnings[0]
    )
    assert (
        "no attack took place"
        in invoke(*["run", "--rounds", "1", "--attack", "ipm", "--byzantine", "0"]).stderr
    )


def test_a_model_that_is_not_finite_is_named():
    done = invoke("run", "--rounds", 1, "--attack", "nan", "--aggregator", "fedavg")
    assert "Warning: the last model holds NaN" in done.stderr


def test_latex_keeps_names_as_text_and_marks_the_best():
    (setting,) = summarise([result(0.5, aggregator="my_{rule}:\\x&50%"), result(0.6)])
    table = latex_table(setting)
    assert r"my\_\{rule\}:\textbackslash{}x\&50\%" in table
    assert r"none & 50.0 & \textbf{60.0} \\" in table


def test_small_and_large_losses_all_differ_in_colour():
    scale = accuracy_scale(summarise([result(0.82)]))
    colours = scale.to_rgba(np.array([82.0, 79, 69, 41, 10]))
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(colours, 2)) > 0.25


@pytest.mark.parametrize(("shares", "chance"), [([0, 1, 2], 100), ([1, 1, 1], 50), ([1, 0, 2], 50)])
def test_detection(shares, chance):
    config = RunConfig(clients=3, byzantine=1, attack="ipm")
    assert Cell([RunResult(config, shares=[shares])]).detection == chance


@pytest.mark.slow
def test_the_map_of_share_and_skew_and_true_type_fonts(tmp_path, monkeypatch):
    monkeypatch.setattr("fl_geomedian.experiments.report.page._section", lambda *_: [])
    runs = [result(a, alpha=a, byzantine=f) for a in (0.1, 0.5) for f in (2, 4)]
    write_report(summarise(runs), tmp_path, "")
    pdf = (tmp_path / "figures/1-share-and-skew.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


@pytest.mark.slow
def test_report_draws_what_is_stored_so_far(tmp_path):
    assert "holds no cells" in invoke("report", tmp_path).stderr
    for run in (result(0.5, attack="ipm"), result(0.6), result(0.7, aggregator="krum")):
        Store(tmp_path).add(run)
    done = invoke("report", tmp_path)
    assert "50.0" in done.stdout and "differ in their attacks" in done.stderr
    assert "Warning: The defences differ" in (tmp_path / "report.html").read_text()


def test_list():
    assert {"rop,", "caf,", "cifar-10,", "resnet20,"} <= set(invoke("list").stdout.split())


def test_tensorboard_gets_each_round(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    done = invoke("run", "--rounds", 2, "--tensorboard", tmp_path)
    logged = EventAccumulator(str(next(tmp_path.iterdir()))).Reload().Scalars("accuracy")
    assert [event.step for event in logged] == [0, 1, 2] and f"{logged[2].value:.1%}" in done.stdout


@pytest.mark.slow
def test_the_manuals_steps_from_an_aggregator_to_a_table(tmp_path, monkeypatch, no_figures):
    section = (ROOT / "docs/tutorial-experiments.md").read_text().split("## 2. Write a defence")[1]
    rule, contest, command = re.findall(r"```\w+\n(.*?)```", section, re.S)[:3]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(rule)
    (tmp_path / "mine.toml").write_text(contest)
    assert invoke(*command.split()[1:]).exit_code == 0
    table = (tmp_path / "out/mine/table-1.tex").read_text()
    attacked = re.findall(r"([\d.]+) \$", next(x for x in table.splitlines() if "sign-flip" in x))
    assert len(attacked) == 3 and min(map(float, attacked)) > 70
