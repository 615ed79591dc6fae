"""Measure how often a strategy's reports name the faulty clients, and suspect the honest ones."""

from collections.abc import Mapping
from statistics import fmean

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.flower import RoundReport

Reports = Mapping[int, RoundReport]


def faulty_named(config: RunConfig, reports: Reports) -> float | None:
    """Return the fraction of attacked rounds in which a faulty client was a suspect or idle.

    It is the mean over the faulty clients, each over the rounds in which it took part.
    """
    if config.attack == "none":
        return None
    attacked = [report for number, report in reports.items() if number >= config.attack_from]
    fractions = [
        fmean(node in report.suspects or node in report.idle for report in rounds)
        for node in range(1, config.byzantine + 1)
        if (rounds := _with_node(attacked, node))
    ]
    return fmean(fractions) if fractions else None


def honest_suspected(config: RunConfig, reports: Reports) -> float | None:
    """Return the highest fraction of its rounds in which any honest client was a suspect."""
    first_honest = 1 if config.attack == "none" else config.byzantine + 1
    fractions = [
        fmean(node in report.suspects for report in rounds)
        for node in range(first_honest, config.clients + 1)
        if (rounds := _with_node(list(reports.values()), node))
    ]
    return max(fractions, default=None)


def _with_node(reports: list[RoundReport], node: int) -> list[RoundReport]:
    return [r for r in reports if node in r.shares or node in r.dropped or node in r.idle]
