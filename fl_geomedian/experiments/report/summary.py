"""Group results by setting, attack and defence, and summarise them over seeds."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean, median, stdev

import numpy as np

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.report.fairness import differences, doubts
from fl_geomedian.experiments.report.rates import Rates, best_rates, chosen_rate, untargeted
from fl_geomedian.experiments.result import RunResult


@dataclass(frozen=True)
class Cell:
    """One attack on one defence, with a run for each seed. Figures are in per cent."""

    runs: list[RunResult]

    @property
    def status(self) -> str:
        """The first status that is not "ok", if there is one."""
        return next((run.status for run in self.runs if run.status != "ok"), "ok")

    @property
    def mean(self) -> float:
        """The mean accuracy of the final models."""
        return 100 * fmean(run.accuracy for run in self.runs)

    @property
    def spread(self) -> float:
        """The sample standard deviation of the final accuracy."""
        return 100 * stdev(run.accuracy for run in self.runs) if len(self.runs) > 1 else 0.0

    @property
    def score(self) -> float:
        """The value to rank by. A crashed or skipped cell ranks below all that finished."""
        return self.mean if self.status == "ok" else -1.0

    @property
    def text(self) -> str:
        """The cell's label in a table."""
        if self.status != "ok":
            return self.status
        if len(self.runs) > 1:
            return f"{self.mean:.1f} ± {self.spread:.1f}"
        return f"{self.mean:.1f}"

    @property
    def trigger_success(self) -> float | None:
        """The backdoor's success rate."""
        return _percent([run.trigger_success for run in self.runs])

    @property
    def unusual_accuracy(self) -> float | None:
        """The accuracy on the unusual clients' kind of data."""
        return _percent([run.unusual_accuracy for run in self.runs])

    @property
    def worst_client(self) -> float | None:
        """The accuracy for the worst-served honest client."""
        return _percent([run.worst_client for run in self.runs])

    @property
    def detection(self) -> float | None:
        """The chance that an honest client had a larger coefficient than an attacker.

        A tie counts as half.
        """
        chances = []
        for run in self.runs:
            if run.shares and run.config.byzantine and run.config.attack not in ("none", "absent"):
                byzantine, honest = np.split(np.mean(run.shares, axis=0), [run.config.byzantine])
                chances.append(50 + 50 * np.sign(honest[:, None] - byzantine).mean())
        return fmean(chances) if chances else None


def _percent(fractions: Sequence[float | None]) -> float | None:
    known = [fraction for fraction in fractions if fraction is not None]
    return 100 * fmean(known) if known else None


Cells = dict[tuple[str, str], Cell]  # The keys are pairs of an attack and a defence.


@dataclass(frozen=True)
class Setting:
    """The runs that differ only in attack and its strength, defence, seed and any tuned rate."""

    config: RunConfig
    title: str
    cells: Cells
    rates: Rates  # This is empty unless the learning rates were tuned.

    @property
    def runs(self) -> list[RunResult]:
        """The runs of all cells."""
        return [run for cell in self.cells.values() for run in cell.runs]

    @property
    def warnings(self) -> list[str]:
        """Warnings about unfair comparisons, and about anything else that may mislead."""
        return differences(self.runs, self.rates) + doubts(self.runs, self.rates)

    def rate(self, defence: str) -> float:
        """Return the learning rate at which a defence is shown."""
        return chosen_rate(self.rates, defence) if self.rates else self.config.learning_rate

    @property
    def attacks(self) -> list[str]:
        """The names of the attacks, in the order of the config."""
        return list(dict.fromkeys(attack for attack, _ in self.cells))

    @property
    def defences(self) -> list[str]:
        """The names of the defences, in the order of the config."""
        return list(dict.fromkeys(defence for _, defence in self.cells))

    def against(self, defence: str) -> dict[str, Cell]:
        """Return one defence's cells, keyed by attack."""
        return {attack: cell for (attack, name), cell in self.cells.items() if name == defence}

    def worst_cases(self) -> dict[str, tuple[str, Cell]]:
        """Return each defence's most harmful untargeted attack and its cell, best defence first."""
        worst = {}
        for defence in self.defences:
            cells = self.against(defence)
            aimed = [a for a, cell in cells.items() if untargeted(cell.runs[0])] or list(cells)
            worst[defence] = min(((a, cells[a]) for a in aimed), key=lambda pair: pair[1].score)
        return dict(sorted(worst.items(), key=lambda item: -item[1][1].score))

    def under(self, defence: str) -> str:
        """Name a defence's worst attack, and add a remark if some attacks were not run on it."""
        attack = self.worst_cases()[defence][0]
        tried = len(self.against(defence))
        if tried < len(self.attacks):
            return f"{attack} (tested on {tried} of {len(self.attacks)})"
        return attack

    def costs(self, defence: str) -> tuple[float | None, float | None]:
        """Return a round's median aggregation time in ms, and the median MB that peers sent."""
        runs = [run for cell in self.against(defence).values() for run in cell.runs]
        seconds = [value for run in runs for value in run.seconds]
        sent = [value for run in runs for value in run.bytes_sent]
        return 1e3 * median(seconds) if seconds else None, median(sent) / 1e6 if sent else None


def summarise(results: Sequence[RunResult]) -> list[Setting]:
    """Group results into settings.

    A setting's title gives the data set, the model, the number of Byzantine clients, and any other
    keys in which the settings differ.
    """
    grouped: dict[RunConfig, Cells] = defaultdict(dict)
    strengths = Counter(
        attack for attack, _ in {(r.config.attack, r.config.strength) for r in results}
    )
    runs: dict[RunConfig, list[RunResult]] = defaultdict(list)
    for result in results:
        runs[_shared(result.config)].append(result)
    rates = {
        shared: best_rates(group) if shared.validation else {} for shared, group in runs.items()
    }
    place = {name: k for k, name in enumerate(dict.fromkeys(r.config.aggregator for r in results))}
    for result in results:
        config, shared = result.config, _shared(result.config)
        if rates[shared] and config.learning_rate != chosen_rate(rates[shared], config.aggregator):
            continue
        cells = grouped[shared]
        has_several_strengths = strengths[config.attack] > 1 and config.strength is not None
        attack = f"{config.attack} {config.strength:g}" if has_several_strengths else config.attack
        cells.setdefault((attack, config.aggregator), Cell([])).runs.append(result)
    named = ("dataset", "model", "clients", "byzantine")
    keys = [key for key in vars(results[0].config) if key not in named]
    varying = [key for key in keys if len({getattr(config, key) for config in grouped}) > 1]

    def title(config: RunConfig) -> str:
        base = f"{config.dataset}, {config.model}, {config.byzantine} of {config.clients} hostile"
        shown = vars(config) | ({"learning_rate": "tuned"} if config.validation else {})
        return ", ".join([base, *(f"{k.replace('_', '-')} {shown[k]}" for k in varying)])

    def in_order(cells: Cells) -> Cells:
        return dict(sorted(cells.items(), key=lambda item: place[item[0][1]]))

    return [Setting(c, title(c), in_order(cells), rates[c]) for c, cells in grouped.items()]


def series(settings: Sequence[Setting], *keys: str) -> list[list[Setting]]:
    """Return the groups of settings that vary in each of `keys` and agree in all other keys."""
    groups: dict[tuple[object, ...], list[Setting]] = defaultdict(list)
    for setting in sorted(settings, key=lambda setting: setting.config.byzantine):
        groups[tuple(v for k, v in vars(setting.config).items() if k not in keys)].append(setting)
    return [
        group
        for group in groups.values()
        if all(len({getattr(setting.config, key) for setting in group}) > 1 for key in keys)
    ]


def _shared(config: RunConfig) -> RunConfig:
    """Return the part of a config that all runs of one setting have in common."""
    rate = RunConfig.learning_rate if config.validation else config.learning_rate
    return replace(config, attack="", aggregator="", seed=0, strength=None, learning_rate=rate)
