"""The runs and the plot of `fl-geomedian demo`."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.result import RunResult

AGGREGATORS = ("fedavg", "geomedian", "peer-geomedian", "filter-reported", "filter-reported-loss")
ATTACKS = ("none", "sign-flip")
CONFIGS = [RunConfig(aggregator=name, attack=attack) for name in AGGREGATORS for attack in ATTACKS]


def plot(results: Sequence[RunResult], path: Path) -> None:
    """Draw the learning curves, one panel for each attack."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = dict(zip(ATTACKS, figure.subplots(1, len(ATTACKS), sharey=True), strict=True))
    for result in results:
        config, panel = result.config, panels[result.config.attack]
        style = ["-", "-", ":", "--", "-."][AGGREGATORS.index(config.aggregator)]
        percent = [100 * accuracy for accuracy in result.curve]
        panel.plot(percent, style, linewidth=2, label=config.aggregator)
        attacked = f"{config.byzantine} of {config.clients} clients send {config.attack}"
        panel.set(title="No attack" if config.attack == "none" else attacked)
        panel.set(xlabel="Round", ylim=(0, 100), xlim=(0, config.rounds))
        panel.grid(True, alpha=0.3)
    panels["none"].set_ylabel("Test accuracy on digits (%)")
    panels["none"].legend(loc="lower right")
    figure.savefig(path, dpi=110)
