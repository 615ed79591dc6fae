"""Choose each defence's learning rate without the test set, and find what makes a table unfair."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from fl_geomedian.experiments.attacks.malformed import MALFORMED
from fl_geomedian.experiments.attacks.poison import BACKDOOR
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.result import RunResult

Rates = dict[str, dict[float, float]]  # by defence and rate, best first: the worst validation score
_MOMENTUM = "fedavgm", "fedadam"
NO_ATTACKERS = "No client is hostile, so no attack took place: raise byzantine or hostile-share."


def untargeted(run: RunResult) -> bool:
    """Whether its attack aims at accuracy."""
    return run.config.attack not in (BACKDOOR, MALFORMED)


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


def differences(runs: Sequence[RunResult], rates: Rates) -> list[str]:
    """A sentence for each way in which one setting's columns differ, besides the defence."""
    facts: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for run in runs:
        name, config = run.config.aggregator, run.config
        last = name.rpartition("+")[2]
        strength = "" if config.strength is None else f" {config.strength:g}"
        facts["server optimisers"][name].add(last if last in _MOMENTUM else "none")
        facts["seeds"][name].add(str(config.seed))
        facts["attacks"][name].add(config.attack + strength)
        facts["versions"][name].update(f"{key} {value}" for key, value in run.versions.items())
        facts["learning rates to choose from"][name].update(f"{r:g}" for r in rates.get(name, ()))
    sentences = []
    for what, by_defence in facts.items():
        shared, groups = set.intersection(*by_defence.values()), defaultdict(list)
        for name, own in by_defence.items():
            groups[", ".join(sorted(own - shared)) or "only the common ones"].append(name)
        if len(groups) > 1:
            parts = [f"{', '.join(names)}: {own}" for own, names in groups.items()]
            sentences.append(f"The defences differ in their {what} ({'; '.join(parts)}).")
    return sentences


def doubts(runs: Sequence[RunResult], rates: Rates) -> list[str]:
    """A sentence for each way in which a setting may not measure what it seems to."""
    sentences = [NO_ATTACKERS] if any(map(lacks_attackers, runs)) else []
    for end, pick in (("lowest", min), ("highest", max)):
        names = [d for d, own in rates.items() if len(own) > 2 and next(iter(own)) == pick(own)]
        if names:
            sentences.append(f"The best rate is the {end} tried for {', '.join(names)}: try more.")
    return sentences


def lacks_attackers(run: RunResult) -> bool:
    """Whether it names an attack that no client made."""
    return run.config.attack != "none" and not run.config.byzantine
