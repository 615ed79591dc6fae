"""The report's figures."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from cycler import cycler
from matplotlib import colormaps
from matplotlib.figure import Figure

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.report.summary import Setting

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # users' names stay text
    "font.size": 9,
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"])
    * cycler(color=colormaps["tab10"](range(10))),
}
_SCALE = 15  # points below the best accuracy at which the heat map is darkest


def _panels(
    titles: Sequence[str], height: float = 2.1, extra: float = 0.7
) -> tuple[Figure, list[Any]]:
    columns = min(len(titles), 4)
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(max(2.75 * columns, 6), height * rows + extra), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k, title=t) for k, t in enumerate(titles, 1)]


def _legend(figure: Figure, panels: Sequence[Any]) -> None:
    lines = {line.get_label(): line for panel in panels for line in panel.get_lines()}
    columns = 4 if figure.get_figwidth() > 9 else 2
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)


def _look(setting: Setting, defence: str) -> dict[str, Any]:
    """A defence keeps its colour in panels that lack some of the others."""
    looks = list(STYLE["axes.prop_cycle"])
    return {"label": defence, **looks[setting.defences.index(defence) % len(looks)]}


def heat_map(setting: Setting) -> Figure:
    """Mean and spread for each attack and defence."""
    attacks, defences = setting.attacks, setting.defences
    figure = Figure(
        figsize=(2.5 + 0.95 * len(defences), 1.7 + 0.3 * len(attacks)), layout="constrained"
    )
    panel = figure.add_subplot(title=f"Test accuracy (%): {setting.title}")
    best = max(cell.mean for cell in setting.cells.values())
    values = np.full((len(attacks), len(defences)), np.nan)
    for (attack, defence), cell in setting.cells.items():
        row, column = attacks.index(attack), defences.index(defence)
        values[row, column] = cell.score
        ink = "white" if cell.score < best - 0.6 * _SCALE else "black"
        panel.text(column, row, cell.text, ha="center", va="center", color=ink)
    image = panel.imshow(values, cmap="OrRd_r", vmin=best - _SCALE, vmax=best, aspect="auto")
    panel.set_xticks(range(len(defences)), [name.replace("+", "+\n") for name in defences], size=8)
    panel.set_yticks(range(len(attacks)), attacks)
    figure.colorbar(image, extend="min", aspect=40, pad=0.01)
    return figure


def worst_cases(setting: Setting) -> Figure:
    """Each defence's accuracy under the attack that hurts it most."""
    worst = setting.worst_cases()
    figure = Figure(figsize=(9, 1 + 0.3 * len(worst)), layout="constrained")
    panel = figure.add_subplot(title=setting.title, xlim=(0, 135), xticks=range(0, 101, 20))
    bars = panel.barh(list(worst), [max(cell.score, 0) for _, cell in worst.values()], color="C0")
    labels = [f"{cell.text}, {setting.under(defence)}" for defence, (_, cell) in worst.items()]
    panel.bar_label(bars, labels, padding=3)
    panel.set_xlabel("Test accuracy under the worst attack (%)")
    panel.invert_yaxis()
    return figure


def learning_curves(setting: Setting) -> Figure:
    """The mean over seeds, up to the round that all of them reached."""
    figure, panels = _panels(setting.attacks)
    for (attack, defence), cell in setting.cells.items():
        length, panel = (
            min(len(run.curve) for run in cell.runs),
            panels[setting.attacks.index(attack)],
        )
        curve = 100 * np.mean([run.curve[:length] for run in cell.runs], axis=0)
        panel.plot(curve, linewidth=1.2, **_look(setting, defence))
        panel.set(ylim=(0, 100), xlabel="Round")
    figure.supylabel("Test accuracy (%)")
    _legend(figure, panels)
    return figure


def client_shares(setting: Setting, defence: str) -> Figure | None:
    """For the first seed. Attackers lie below the red line."""
    runs = {attack: c.runs[0] for attack, c in setting.against(defence).items() if c.runs[0].shares}
    if not runs:
        return None
    figure, panels = _panels(list(runs), 1.7, 0.4)
    clients, hostile = setting.config.clients, setting.config.byzantine
    for panel, (attack, run) in zip(panels, runs.items(), strict=True):
        extent = 0.5, len(run.shares) + 0.5, 0.5, clients + 0.5
        shown = {"vmin": 0, "vmax": 200 / clients, "origin": "lower", "aspect": "auto"}
        image = panel.imshow(
            100 * np.transpose(run.shares), extent=extent, interpolation="none", **shown
        )
        panel.locator_params(integer=True, nbins=4)
        if hostile and attack != "none":
            panel.axhline(hostile + 0.5, color="red")
    figure.colorbar(image, ax=panels, label="Share (%)", extend="max", aspect=30)
    figure.supxlabel("Round", size=9)
    figure.supylabel("Client", size=9)
    return figure


def share_series(settings: Sequence[Setting]) -> list[list[Setting]]:
    """Settings that differ only in how many clients are hostile."""
    series: dict[RunConfig, list[Setting]] = defaultdict(list)
    for setting in sorted(settings, key=lambda setting: setting.config.byzantine):
        series[replace(setting.config, byzantine=0)].append(setting)
    return [group for group in series.values() if len(group) > 1]


def against_hostile_share(series: Sequence[Setting]) -> Figure:
    """Accuracy as more clients turn hostile. A crash leaves a gap."""
    whole = replace(series[0], cells={k: cell for one in series for k, cell in one.cells.items()})
    figure, panels = _panels(whole.attacks)
    for attack, defence in whole.cells:
        found = [
            (s.config, s.cells[attack, defence]) for s in series if (attack, defence) in s.cells
        ]
        shares = [100 * config.byzantine / config.clients for config, _ in found]
        means = [cell.mean if cell.status == "ok" else np.nan for _, cell in found]
        panel = panels[whole.attacks.index(attack)]
        panel.plot(shares, means, marker="o", markersize=3, **_look(whole, defence))
        panel.set(ylim=(0, 100), xlabel="Hostile clients (%)")
    figure.supylabel("Test accuracy (%)")
    _legend(figure, panels)
    return figure
