"""The layout and the style that the report's figures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from fl_geomedian.experiments.report.summary import Setting

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A dollar sign in a user's name must not start a formula.
    "font.size": 9,
    "pdf.fonttype": 42,  # This selects TrueType, because publishers reject Type 3 fonts.
}
WIDE, NARROW = 4, 2  # The number of panels in a row, on a page and on a phone.
# Eleven dash patterns and ten colours give 110 defences distinct lines.
_DASHES = [
    (), (5, 2), (1, 1.5), (5, 2, 1, 2), (2.5, 2.5), (9, 3), (5, 1.5, 1, 1.5, 1, 1.5), (1, 4),
    (9, 2, 3, 2), (3, 5), (2, 1),
]  # fmt: skip


def panels(
    titles: Sequence[str], columns: int = WIDE, height: float = 2.1
) -> tuple[Figure, list[Any]]:
    """Return a figure with one panel for each title, and the panels."""
    width = max(2.75 * min(len(titles), columns), 6) if columns == WIDE else 4.2
    columns = min(len(titles), columns)
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(width, height * rows + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k, title=t) for k, t in enumerate(titles, 1)]


def legend(figure: Figure) -> None:
    """Add a legend of all lines below the panels."""
    lines = {str(line.get_label()): line for panel in figure.axes for line in panel.get_lines()}
    columns = 4 if figure.get_figwidth() > 9 else 2 if figure.get_figwidth() > 5 else 1
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(lines) // columns))
    options: dict[str, Any] = {"ncols": columns, "frameon": False, "handlelength": 4}
    figure.legend(lines.values(), lines, loc="outside lower center", **options)


def line_style(setting: Setting, defence: str) -> dict[str, Any]:
    """Return a defence's colour and dashes, which are the same in every panel."""
    place = setting.defences.index(defence)
    return {"label": defence, "color": f"C{place}", "dashes": _DASHES[place % len(_DASHES)]}
