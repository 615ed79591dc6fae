"""The report's line charts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from fl_geomedian.experiments.report.style import legend, line_style, panels
from fl_geomedian.experiments.report.summary import Setting


def by_round(setting: Setting, loss: bool, columns: int) -> Figure:
    """Draw the accuracy or the loss by round, as the mean and the range over seeds.

    A curve ends at the last round that all of its seeds reached.
    """
    figure, axes = panels(setting.attacks, columns)
    first = [run.losses[0] for cell in setting.cells.values() for run in cell.runs if run.losses]
    for (attack, defence), cell in setting.cells.items():
        curves = [run.losses if loss else run.curve for run in cell.runs]
        values = np.array([curve[: min(map(len, curves))] for curve in curves])
        if not loss:
            values = 100 * values
        panel = axes[setting.attacks.index(attack)]
        style = line_style(setting, defence)
        rounds = cell.runs[0].evaluated_rounds[: values.shape[1]]
        panel.plot(rounds, values.mean(axis=0), linewidth=1.3, **style)
        band = rounds, values.min(axis=0), values.max(axis=0)
        panel.fill_between(*band, color=style["color"], alpha=0.15, linewidth=0)
        panel.set(ylim=(0, 1.25 * max(first) if loss else 100), xlabel="Round")
        panel.xaxis.get_major_locator().set_params(integer=True)
    figure.supylabel("Test loss" if loss else "Test accuracy (%)")
    legend(figure)
    return figure


def against_byzantine_fraction(series: Sequence[Setting], columns: int) -> Figure:
    """Draw the accuracy against the fraction of Byzantine clients. A crash leaves a gap."""
    combined = replace(
        series[0], cells={k: cell for one in series for k, cell in one.cells.items()}
    )
    figure, axes = panels(combined.attacks, columns)
    for attack, defence in combined.cells:
        points = [
            (s.config, s.cells[attack, defence]) for s in series if (attack, defence) in s.cells
        ]
        percentages = [100 * config.byzantine / config.clients for config, _ in points]
        means = [cell.mean if cell.status == "ok" else np.nan for _, cell in points]
        panel = axes[combined.attacks.index(attack)]
        panel.plot(percentages, means, marker="o", markersize=3, **line_style(combined, defence))
        panel.set(ylim=(0, 100), xlabel="Byzantine clients (%)")
    figure.supylabel("Test accuracy (%)")
    legend(figure)
    return figure
