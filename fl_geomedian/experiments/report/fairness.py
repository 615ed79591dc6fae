"""Warn when a table compares defences unfairly, or may otherwise mislead."""

from collections import defaultdict
from collections.abc import Sequence

from fl_geomedian.experiments.report.rates import Rates, chosen_rate
from fl_geomedian.experiments.result import RunResult

_MOMENTUM = "fedavgm", "fedadam"
NO_ATTACKERS = "No client is Byzantine, so no attack took place: raise byzantine or hostile-share."


def differences(runs: Sequence[RunResult], rates: Rates) -> list[str]:
    """Return a warning for each way in which a setting treats its defences differently."""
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
        shared = set.intersection(*by_defence.values())
        groups = defaultdict(list)
        for name, values in by_defence.items():
            groups[", ".join(sorted(values - shared)) or "only the common ones"].append(name)
        if len(groups) > 1:
            parts = [f"{', '.join(names)}: {values}" for values, names in groups.items()]
            sentences.append(f"The defences differ in their {what} ({'; '.join(parts)}).")
    return sentences


def doubts(runs: Sequence[RunResult], rates: Rates) -> list[str]:
    """Return a warning for each way in which a setting may not measure what it seems to."""
    sentences = [NO_ATTACKERS] if any(map(lacks_attackers, runs)) else []
    sentences += sorted(
        {
            f"For {run.config.aggregator}, {run.note}."
            for run in runs
            if run.note.startswith("bucketing")
        }
    )
    for end, pick in (("lowest", min), ("highest", max)):
        names = [
            defence
            for defence, tried in rates.items()
            if len(tried) > 2 and chosen_rate(rates, defence) == pick(tried)
        ]
        if names:
            sentences.append(f"The best rate is the {end} tried for {', '.join(names)}: try more.")
    return sentences


def lacks_attackers(run: RunResult) -> bool:
    """Return whether a run names an attack but has no Byzantine clients."""
    return run.config.attack != "none" and not run.config.byzantine
