"""Run a sweep without drawing its report, and print what each cell loses against its references.

    python benchmarks/points_lost.py examples/ordinary.toml --out out/ordinary
    python benchmarks/points_lost.py examples/faults.toml --seeds 0 --only optimiser=adam

A cell without an attack is compared with runs without an attack. A cell with one is compared with
`absent`, which bans the Byzantine clients, or with `none` if the setting has no such run. The
references are FedAvg by size, FedAvg with equal weights, and the cell's own aggregator. Positive
numbers are losses: points of accuracy, or for a regression per cent more mean squared error.
"""

import argparse
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from fl_geomedian.experiments.sweep.plan import read_cells
from fl_geomedian.experiments.sweep.store import Store
from fl_geomedian.experiments.sweep.workers import run_cell, run_locally
from fl_geomedian.experiments.tasks.data import load_task

COLUMNS = "result", "fedavg", "equal", "own", "unusual", "lost", "named", "suspect", "trigger"
LEGEND = """\
result: accuracy in per cent, or mean squared error, as the mean over seeds
fedavg, equal, own: lost against fedavg, fedavg-equal, and the same aggregator with a ban
unusual, lost: accuracy on the unusual data, and the points lost there against fedavg
named: per cent of rounds in which the faulty clients were named, as the mean over seeds
suspect: per cent of rounds in which an honest client was a suspect, for the worst client and seed
trigger: per cent of test examples on which the backdoor works"""


def percent(runs, name, combine=fmean):
    values = [getattr(run, name) for run in runs]
    return None if not values or None in values else 100 * combine(values)


def score(runs, regression):
    return fmean(run.losses[-1] for run in runs) if regression else percent(runs, "accuracy")


def figures(cells, key, regression):
    """Return the values of COLUMNS for the cell with this attack, strength and aggregator."""
    attack, _, aggregator = key
    runs = cells[key]
    banned = attack != "none" and any(other[0] == "absent" for other in cells)
    references = [
        cells.get(("absent" if banned else "none", None, name), [])
        for name in ("fedavg", "fedavg-equal", aggregator)
    ]
    result = score(runs, regression)
    lost = []
    for reference in references:
        if not reference or reference is runs:
            lost.append(None)
        elif regression:
            lost.append(100 * (result / score(reference, True) - 1))
        else:
            lost.append(score(reference, False) - result)
    unusual, expected = (percent(group, "unusual_accuracy") for group in (runs, references[0]))
    return [
        result,
        *lost,
        unusual,
        None if None in (unusual, expected) else expected - unusual,
        percent(runs, "faulty_named"),
        percent(runs, "honest_suspected", max),
        percent(runs, "trigger_success"),
    ]


def show(results):
    settings = defaultdict(lambda: defaultdict(list))
    for run in results:
        config = run.config
        setting = replace(config, attack="", aggregator="", seed=0, strength=None)
        settings[setting][config.attack, config.strength, config.aggregator].append(run)
    keys = [key for key in vars(config) if len({getattr(s, key) for s in settings}) > 1]
    print(LEGEND)
    for setting, cells in settings.items():
        print("\n" + ", ".join(f"{key} {getattr(setting, key)}" for key in keys or ["dataset"]))
        print(" " * 44 + "".join(f"{column:>8}" for column in COLUMNS))
        regression = load_task(setting.dataset, setting.data_dir).regression
        for key, runs in cells.items():
            attack, strength, aggregator = key
            label = attack if strength is None else f"{attack} {strength:g}"
            values = figures(cells, key, regression)
            texts = ["" if value is None else f"{value:.1f}" for value in values]
            if regression:
                texts[0] = f"{values[0]:.3g}"
            row = f"{label:23}{aggregator:21}" + "".join(f"{text:>8}" for text in texts)
            notes = {f"{run.status}: {run.note}" for run in runs if run.note}
            print(row.rstrip(), *sorted(notes))


def is_selected(cell, conditions):
    """Return whether a cell meets each condition of the form KEY=VALUE,VALUE."""
    for condition in conditions:
        key, _, values = condition.partition("=")
        if str(getattr(cell, key.replace("-", "_"))) not in values.split(","):
            return False
    return True


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", type=Path)
    parser.add_argument("--out", type=Path, default=Path("out/points-lost"))
    parser.add_argument("--seeds", type=int, nargs="+", help="Seeds in place of the config's.")
    parser.add_argument("--only", nargs="+", default=[], metavar="KEY=VALUE,VALUE")
    parser.add_argument("--rerun", metavar="TEXT", help="Rerun aggregators with this in the name.")
    parser.add_argument("--jobs", type=int, default=1, help="The number of parallel runs.")
    arguments = parser.parse_args()
    cells = read_cells(arguments.config, {"seed": arguments.seeds} if arguments.seeds else {})
    cells = [cell for cell in cells if is_selected(cell, arguments.only)]
    if not cells:
        parser.error("no cell meets the conditions of --only")
    store = Store(arguments.out)
    missing = [
        cell
        for cell in cells
        if cell not in store.results or (arguments.rerun and arguments.rerun in cell.aggregator)
    ]
    print(*store.set_aside(), f"{len(cells)} cells, {len(missing)} to run.", sep="\n", flush=True)
    start = time.perf_counter()
    in_parallel = arguments.jobs > 1
    for result in run_locally(missing, arguments.jobs) if in_parallel else map(run_cell, missing):
        store.add(result)
    print(f"They took {time.perf_counter() - start:.1f} s.")
    show([store.results[cell] for cell in cells])


if __name__ == "__main__":
    main()
