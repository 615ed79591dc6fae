"""Group results by setting, attack and defence, and sum them up over seeds."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean, median, stdev

from fl_geomedian.experiments.attacks.malformed import MALFORMED
from fl_geomedian.experiments.attacks.poison import BACKDOOR
from fl_geomedian.experiments.config import RunConfig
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
    def untargeted(self) -> bool:
        """Whether the attack aims at accuracy."""
        return self.runs[0].config.attack not in (BACKDOOR, MALFORMED)

    @property
    def mean(self) -> float:
        """Of the last model's accuracy."""
        return 100 * fmean(run.accuracy for run in self.runs)

    @property
    def spread(self) -> float:
        """Its sample standard deviation."""
        return 100 * stdev(run.accuracy for run in self.runs) if len(self.runs) > 1 else 0.0

    @property
    def score(self) -> float:
        """For ranking: a run that crashed or skipped is worse than any that finished."""
        return self.mean if self.status == "ok" else -1.0

    @property
    def text(self) -> str:
        """For a table."""
        if self.status != "ok":
            return self.status
        return f"{self.mean:.1f}" + f" ± {self.spread:.1f}" * (len(self.runs) > 1)

    @property
    def trigger_success(self) -> float | None:
        """Of a backdoor."""
        rates = [run.trigger_success for run in self.runs if run.trigger_success is not None]
        return 100 * fmean(rates) if rates else None


@dataclass(frozen=True)
class Setting:
    """The runs that differ only in attack and its strength, defence and seed."""

    config: RunConfig
    title: str
    cells: dict[tuple[str, str], Cell]  # by attack and defence

    @property
    def attacks(self) -> list[str]:
        """In the order of the config."""
        return list(dict.fromkeys(attack for attack, _ in self.cells))

    @property
    def defences(self) -> list[str]:
        """In the order of the config."""
        return list(dict.fromkeys(defence for _, defence in self.cells))

    def against(self, defence: str) -> dict[str, Cell]:
        """By attack."""
        return {attack: cell for (attack, own), cell in self.cells.items() if own == defence}

    def worst_cases(self) -> dict[str, tuple[str, Cell]]:
        """By defence, best first: its worst attack, of those that aim at accuracy."""
        worst = {}
        for defence in self.defences:
            cells = self.against(defence)
            aimed = [attack for attack, cell in cells.items() if cell.untargeted] or list(cells)
            worst[defence] = min(((a, cells[a]) for a in aimed), key=lambda pair: pair[1].score)
        return dict(sorted(worst.items(), key=lambda item: -item[1][1].score))

    def under(self, defence: str) -> str:
        """Name a defence's worst attack, and say so if it did not meet all of them."""
        met, attack = len(self.against(defence)), self.worst_cases()[defence][0]
        return attack + f" (met {met} of {len(self.attacks)})" * (met < len(self.attacks))

    def costs(self, defence: str) -> tuple[float | None, float | None]:
        """The median over all rounds of the milliseconds to aggregate, and of peers' megabytes."""
        runs = [run for cell in self.against(defence).values() for run in cell.runs]
        seconds = [value for run in runs for value in run.seconds]
        sent = [value for run in runs for value in run.bytes_sent]
        return 1e3 * median(seconds) if seconds else None, median(sent) / 1e6 if sent else None


def summarise(results: Sequence[RunResult]) -> list[Setting]:
    """A title gives the data, the hostile count, and the keys that tell settings apart."""
    grouped: dict[RunConfig, dict[tuple[str, str], Cell]] = defaultdict(dict)
    strengths = Counter(
        attack for attack, _ in {(r.config.attack, r.config.strength) for r in results}
    )
    for result in results:
        config = result.config
        cells = grouped[replace(config, attack="", aggregator="", seed=0, strength=None)]
        apart = strengths[config.attack] > 1 and config.strength is not None
        attack = f"{config.attack} {config.strength:g}" if apart else config.attack
        cells.setdefault((attack, config.aggregator), Cell([])).runs.append(result)
    named = ("dataset", "model", "clients", "byzantine")
    keys = [key for key in vars(results[0].config) if key not in named]
    varying = [key for key in keys if len({getattr(config, key) for config in grouped}) > 1]

    def title(config: RunConfig) -> str:
        base = f"{config.dataset}, {config.model}, {config.byzantine} of {config.clients} hostile"
        return ", ".join([base, *(f"{k.replace('_', '-')} {getattr(config, k)}" for k in varying)])

    return [Setting(config, title(config), cells) for config, cells in grouped.items()]
