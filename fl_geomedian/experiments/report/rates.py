"""Choose each defence's learning rate without the test set."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from fl_geomedian.experiments.attacks.malformed import MALFORMED
from fl_geomedian.experiments.attacks.poison import BACKDOORS
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.result import RunResult

Rates = dict[str, dict[float, float]]  # by defence and rate, best first: the worst validation score


def untargeted(run: RunResult) -> bool:
    """Whether its attack aims at accuracy."""
    return run.config.attack not in (*BACKDOORS, MALFORMED)


def best_rates(runs: Sequence[RunResult]) -> Rates:
    """For runs of one setting. A rate that has fewer runs than another comes after it."""
    scores: dict[str, dict[float, dict[RunConfig, list[RunResult]]]] = {}
    for run in runs:
        own = scores.setdefault(run.config.aggregator, {})
        cells = own.setdefault(run.config.learning_rate, defaultdict(list))
        cells[replace(run.config, seed=0)].append(run)
    rates: Rates = {}
    for defence, own in scores.items():
        ranks = []
        for rate, cells in own.items():
            aimed = [cell for cell in cells.values() if untargeted(cell[0])] or cells.values()
            worst = min(fmean((r.status == "ok") * (r.validation or 0) for r in c) for c in aimed)
            ranks.append((sum(map(len, cells.values())), worst, -rate))
        rates[defence] = {-rate: 100 * worst for _, worst, rate in sorted(ranks, reverse=True)}
    return rates


def chosen_rate(rates: Rates, defence: str) -> float:
    """The best of those tried."""
    return next(iter(rates[defence]))
