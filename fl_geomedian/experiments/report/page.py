"""One self-contained HTML page, with its tables as CSV and its figures as files beside it."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from fl_geomedian.experiments.report import figures
from fl_geomedian.experiments.report.summary import Setting
from fl_geomedian.experiments.report.tables import write_tables
from fl_geomedian.files.atomic import atomically, write_text

_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1150px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } h2 { margin-top: 2em; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; display: block; overflow-x: auto; margin: 1em 0 }
th, td { padding: .2em .8em; text-align: left; border-bottom: 1px solid #ddd }
td { font-variant-numeric: tabular-nums } summary { cursor: pointer }
</style>"""


def write_report(settings: Sequence[Setting], out: Path, name: str) -> Path:
    """Write `report.html`, the CSV files and `figures/` into `out`."""
    folder = out / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    write_tables(settings, out)
    runs = [run for setting in settings for cell in setting.cells.values() for run in cell.runs]
    versions = {", ".join(f"{k} {v}" for k, v in run.versions.items()) for run in runs}
    parts = [_HEAD, _tag("title", name), _tag("h1", f"Byzantine experiments: {name}")]
    parts.append(_tag("p", f"{len(runs)} runs, with {'; and with '.join(sorted(versions))}."))
    with matplotlib.rc_context(figures.STYLE):
        for number, setting in enumerate(settings, 1):
            parts += _section(setting, folder / str(number))
        for number, series in enumerate(figures.share_series(settings), 1):
            parts.append(_tag("h2", f"Accuracy against the hostile share, from {series[0].title}"))
            figure = figures.against_hostile_share(series)
            parts.append(_image(figure, folder / str(number), "hostile-share"))
    write_text(out / "report.html", "\n".join(parts))
    return out / "report.html"


def _section(setting: Setting, stem: Path) -> Iterator[str]:
    yield _tag("h2", setting.title)
    varied = ("attack", "aggregator", "seed")
    keys = [
        (k, v) for k, v in vars(setting.config).items() if k not in varied and v not in ("", None)
    ]
    yield _tag("p", ", ".join(f"{key.replace('_', '-')} {value}" for key, value in keys))
    yield _tag("h3", "Final accuracy")
    yield _tag("p", "Mean ± standard deviation over seeds. A blank cell was not run.")
    yield _image(figures.heat_map(setting), stem, "heat-map")
    rows = [
        [
            attack,
            *(c.text if (c := setting.cells.get((attack, d))) else "" for d in setting.defences),
        ]
        for attack in setting.attacks
    ]
    yield _folded("The same as a table", _table(["attack", *setting.defences], rows))
    yield _tag("h3", "Worst case")
    yield _tag("p", "Over the attacks that aim at accuracy: not backdoor, and not malformed.")
    yield _image(figures.worst_cases(setting), stem, "worst-case")
    yield from _findings(setting)
    yield _tag("h3", "Learning curves")
    yield _image(figures.learning_curves(setting), stem, "learning-curves")
    shares = {d: figure for d in setting.defences if (figure := figures.client_shares(setting, d))}
    if shares:
        yield _tag("h3", "Each client's share, by round")
        yield _tag("p", "For the first seed. The attackers lie below the red line.")
    for place, (defence, figure) in enumerate(shares.items(), 1):
        yield _folded(defence, _image(figure, stem, f"shares-{place}"), opened=place == 1)
    yield _tag("h3", "Cost of a round")
    yield _tag("p", "Medians over all rounds, taken while other cells were running.")
    costs = [
        [d, *("" if x is None else f"{x:,.1f}" for x in setting.costs(d))] for d in setting.defences
    ]
    yield _table(["defence", "aggregation (ms)", "sent by all peers (MB)"], costs)


def _findings(setting: Setting) -> Iterator[str]:
    cells = setting.cells.items()
    rates = [
        [d, a, f"{c.trigger_success:.1f}"] for (a, d), c in cells if c.trigger_success is not None
    ]
    if rates:
        yield _tag("h3", "Backdoor")
        yield _table(["defence", "attack", "the trigger's success (%)"], rates)
    notes = [
        [d, a, run.config.seed, run.status, run.note]
        for (a, d), c in cells
        for run in c.runs
        if run.note
    ]
    if notes:
        yield _folded(
            "Crashes and skips", _table(["defence", "attack", "seed", "status", "why"], notes)
        )


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _folded(title: str, html: str, *, opened: bool = False) -> str:
    return f"<details{' open' * opened}>{_tag('summary', title)}{html}</details>"


def _table(heading: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in heading)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _image(figure: Figure, stem: Path, name: str) -> str:
    """Save a figure as PNG and, for papers, as PDF. Return it inline."""
    for kind in ("pdf", "png"):
        drawn = io.BytesIO()
        figure.savefig(drawn, format=kind, dpi=100)
        with atomically(stem.with_name(f"{stem.name}-{name}.{kind}")) as stream:
            stream.write(drawn.getvalue())
    data = base64.b64encode(drawn.getvalue()).decode()
    return f'<img alt="{name.replace("-", " ")}" src="data:image/png;base64,{data}">'
