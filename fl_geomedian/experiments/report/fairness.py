"""Warnings of what may make a table mislead."""

from collections import defaultdict
from collections.abc import Sequence

from fl_geomedian.experiments.report.rates import Rates, chosen_rate
from fl_geomedian.experiments.result import RunResult

_MOMENTUM = "fedavgm", "fedadam"
NO_ATTACKERS = "No client is hostile, so no attack took place: raise byzantine or hostile-share."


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
        names = [
            d for d, own in rates.items() if len(own) > 2 and chosen_rate(rates, d) == pick(own)
        ]
        if names:
            sentences.append(f"The best rate is the {end} tried for {', '.join(names)}: try more.")
    return sentences


def lacks_attackers(run: RunResult) -> bool:
    """Whether it names an attack that no client made."""
    return run.config.attack != "none" and not run.config.byzantine
