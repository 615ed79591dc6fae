"""The report's heat maps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import FuncNorm, Normalize, to_rgba
from matplotlib.figure import Figure

from fl_geomedian.experiments.report.style import NARROW, panels
from fl_geomedian.experiments.report.summary import Cell, Setting

Entry = tuple[float, str]  # A value and its label. The value is negative if the run failed.
_FAILED = "#cccccc"


def accuracy_scale(settings: Sequence[Setting]) -> ScalarMappable:
    """Return one colour scale for a whole report.

    It follows the square root of the accuracy lost, so that small losses are visible too.
    """
    best = max(1, *(cell.mean for setting in settings for cell in setting.cells.values()))
    functions = lambda x: -np.sqrt(np.maximum(best - x, 0)), lambda y: best - y**2
    return ScalarMappable(FuncNorm(functions, 0, best), "viridis")


def accuracies(setting: Setting, scale: ScalarMappable, columns: int) -> Figure:
    """Draw the mean accuracy and its standard deviation for each attack and defence."""
    entries = {key: (cell.score, cell.text) for key, cell in setting.cells.items()}
    return _attack_by_defence(
        setting, entries, scale, f"Test accuracy (%): {setting.title}", columns
    )


def triggers(setting: Setting, columns: int) -> Figure:
    """Draw the success rate of each backdoor."""
    title = "The trigger works (%)"
    return _percentages(setting, lambda cell: cell.trigger_success, "viridis_r", title, columns)


def unusual_data(setting: Setting, columns: int) -> Figure:
    """Draw the accuracy on the unusual clients' data."""
    title = "Accuracy on the unusual data (%)"
    return _percentages(setting, lambda cell: cell.unusual_accuracy, "viridis", title, columns)


def worst_clients(setting: Setting, columns: int) -> Figure:
    """Draw the accuracy of the worst-served honest client."""
    title = "Accuracy for the worst-served client (%)"
    return _percentages(setting, lambda cell: cell.worst_client, "viridis", title, columns)


def detection(setting: Setting, columns: int) -> Figure:
    """Draw how well the coefficients separate attackers from honest clients."""
    title = "An honest client outweighs an attacker (% of pairs)"
    return _percentages(setting, lambda cell: cell.detection, "viridis", title, columns)


def share_against_skew(series: Sequence[Setting], scale: ScalarMappable, columns: int) -> Figure:
    """Draw each defence's worst case, by the Byzantine fraction and the Dirichlet alpha."""
    defences = list(dict.fromkeys(defence for one in series for defence in one.defences))
    figure, axes = panels(defences, columns)
    ordered = sorted(series, key=lambda one: (-one.config.alpha, one.config.byzantine))
    places = [
        (f"{s.config.alpha:g}", f"{s.config.byzantine / s.config.clients:.0%}") for s in ordered
    ]
    rows = list(dict.fromkeys(row for row, _ in places))
    shares = sorted({share for _, share in places}, key=lambda text: int(text[:-1]))
    for panel, defence in zip(axes, defences, strict=True):
        worst = zip(places, (one.worst_cases().get(defence) for one in ordered), strict=True)
        cells = {place: case[1] for place, case in worst if case}
        entries = {place: (cell.score, _brief(cell.text)) for place, cell in cells.items()}
        _paint(panel, rows, shares, entries, scale)
        panel.set(xlabel="Byzantine clients", ylabel="Dirichlet alpha")
    return figure


def client_shares(setting: Setting, defence: str, columns: int) -> Figure:
    """Draw each client's coefficient by round, for the first seed.

    A red line marks off attackers.
    """
    runs = {attack: c.runs[0] for attack, c in setting.against(defence).items() if c.runs[0].shares}
    figure, axes = panels(list(runs), columns, height=1.7)
    clients, byzantine = setting.config.clients, setting.config.byzantine
    for panel, (attack, run) in zip(axes, runs.items(), strict=True):
        extent = 0.5, len(run.shares) + 0.5, 0.5, clients + 0.5
        options = {"vmin": 0, "vmax": 200 / clients, "origin": "lower", "aspect": "auto"}
        image = panel.imshow(
            100 * np.transpose(run.shares), extent=extent, interpolation="none", **options
        )
        panel.locator_params(integer=True, nbins=4)
        if byzantine and attack != "none":
            panel.axhline(byzantine + 0.5, color="red")
    figure.colorbar(image, ax=axes, label="Coefficient (%)", extend="max", aspect=30)
    figure.supxlabel("Round", size=9)
    figure.supylabel("Client", size=9)
    return figure


def _percentages(
    setting: Setting, read: Callable[[Cell], float | None], colours: str, title: str, columns: int
) -> Figure:
    values = {key: read(cell) for key, cell in setting.cells.items()}
    entries = {key: (value, f"{value:.0f}") for key, value in values.items() if value is not None}
    scale = ScalarMappable(Normalize(0, 100), colormaps[colours])
    return _attack_by_defence(setting, entries, scale, title, columns)


def _attack_by_defence(
    setting: Setting,
    entries: Mapping[tuple[str, str], Entry],
    scale: ScalarMappable,
    title: str,
    columns: int,
) -> Figure:
    attacks = [a for a in setting.attacks if any(a == attack for attack, _ in entries)]
    defences = [d for d in setting.defences if any(d == defence for _, defence in entries)]
    if columns == NARROW:  # A phone has room only for the means, and for vertical labels.
        height = 0.4 + 0.3 * len(attacks) + 0.075 * max(map(len, defences))
        figure = Figure(
            figsize=(max(4.2, 1.3 + 0.36 * len(defences)), height), layout="constrained"
        )
        short = {key: (v, _brief(text)) for key, (v, text) in entries.items()}
        panel = figure.add_subplot()
        _paint(panel, attacks, defences, short, scale)
        panel.tick_params("x", rotation=90)
        return figure
    size = max(2.3 + 0.95 * len(defences), 0.085 * len(title)), 1.3 + 0.3 * len(attacks)
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, size=10)
    panel = figure.add_subplot()
    _paint(panel, attacks, defences, entries, scale)
    names = [name.replace("+", "+\n").replace(":", ":\n") for name in defences]
    panel.set_xticks(range(len(defences)), names, size=8)
    bar = figure.colorbar(scale, ax=panel, aspect=8 + 2 * len(attacks), pad=0.01)
    if isinstance(scale.norm, FuncNorm):  # The ticks are spaced evenly along the bar.
        bar.set_ticks(np.floor(scale.norm.inverse(np.linspace(0, 1, 5))).clip(0))
    return figure


def _brief(text: str) -> str:
    return {"crashed": "crash", "skipped": "skip"}.get(text, text.split()[0])


def _paint(
    panel: Any,
    rows: Sequence[str],
    columns: Sequence[str],
    entries: Mapping[tuple[str, str], Entry],
    scale: ScalarMappable,
) -> None:
    """Draw a heat map. A cell that failed is grey, and one that was not run is white."""
    colours = np.ones((len(rows), len(columns), 4))
    for (row, column), (value, text) in entries.items():
        y, x = rows.index(row), columns.index(column)
        colours[y, x] = scale.to_rgba(np.array([value]))[0] if value >= 0 else to_rgba(_FAILED)
        ink = "white" if colours[y, x, :3] @ [0.3, 0.6, 0.1] < 0.5 else "black"
        panel.text(x, y, text, ha="center", va="center", color=ink)
    panel.imshow(colours, aspect="auto", interpolation="none")
    panel.set_xticks(range(len(columns)), columns)
    panel.set_yticks(range(len(rows)), rows)
