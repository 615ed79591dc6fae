"""The report's bar chart."""

from matplotlib.figure import Figure

from fl_geomedian.experiments.report.style import WIDE
from fl_geomedian.experiments.report.summary import Setting


def worst_cases(setting: Setting, columns: int) -> Figure:
    """Draw each defence's accuracy under the attack that harms it most."""
    worst = setting.worst_cases()
    size = 7 if columns == WIDE else 4.2, 0.6 + 0.45 * len(worst)
    figure = Figure(figsize=size, layout="constrained")
    panel = figure.add_subplot(xlim=(0, 100), ylim=(len(worst) - 0.7, -0.75), yticks=[])
    panel.barh(range(len(worst)), [max(cell.score, 0) for _, cell in worst.values()], 0.35)
    for row, (defence, (_, cell)) in enumerate(worst.items()):
        label = f"{defence}: {cell.text}, {setting.under(defence)}"
        panel.text(1, row - 0.2, label, va="bottom", in_layout=False)
    panel.set_xlabel("Test accuracy under the worst attack (%)")
    return figure
