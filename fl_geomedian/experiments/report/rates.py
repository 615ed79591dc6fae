"""Choose each defence's learning rate without the test set."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from fl_geomedian.experiments.attacks.malformed import MALFORMED
from fl_geomedian.experiments.attacks.poison import BACKDOORS
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.result import RunResult

# The worst validation accuracy, by defence and learning rate. A defence's best rate comes first.
Rates = dict[str, dict[float, float]]


def untargeted(run: RunResult) -> bool:
    """Return whether a run's attack is untargeted, which means that it aims to lower accuracy."""
    return run.config.attack not in (*BACKDOORS, MALFORMED)


def best_rates(runs: Sequence[RunResult]) -> Rates:
    """Rank each defence's learning rates, from the runs of one setting.

    A rate with fewer runs than another ranks below it.
    """
    scores: dict[str, dict[float, dict[RunConfig, list[RunResult]]]] = {}
    for run in runs:
        by_rate = scores.setdefault(run.config.aggregator, {})
        cells = by_rate.setdefault(run.config.learning_rate, defaultdict(list))
        cells[replace(run.config, seed=0)].append(run)
    rates: Rates = {}
    for defence, by_rate in scores.items():
        ranks = []
        for rate, cells in by_rate.items():
            relevant = [cell for cell in cells.values() if untargeted(cell[0])] or cells.values()
            worst = min(fmean(map(_validation_score, cell)) for cell in relevant)
            ranks.append((sum(map(len, cells.values())), worst, -rate))
        rates[defence] = {-rate: 100 * worst for _, worst, rate in sorted(ranks, reverse=True)}
    return rates


def _validation_score(run: RunResult) -> float:
    if run.status != "ok":
        return 0.0
    return run.validation or 0.0


def chosen_rate(rates: Rates, defence: str) -> float:
    """Return the best learning rate that was tried for a defence."""
    return next(iter(rates[defence]))
