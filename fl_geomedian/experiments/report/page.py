"""One self-contained HTML page, with its tables as CSV and its figures as files beside it."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from fl_geomedian.experiments.report import bars, curves, maps
from fl_geomedian.experiments.report.style import NARROW, STYLE, WIDE
from fl_geomedian.experiments.report.summary import Setting, series
from fl_geomedian.experiments.report.tables import write_tables
from fl_geomedian.files.atomic import atomically, write_text

_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1150px; margin: 2em auto; padding: 0 1em }
picture img { max-width: 100% } figure { margin: 1em 0; overflow-x: auto }
h1, h2, p { overflow-wrap: anywhere } strong { color: #a00 }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; display: block; overflow-x: auto; margin: 1em 0 }
th, td { padding: .2em .5em; text-align: left; border-bottom: 1px solid #ddd }
td { font-variant-numeric: tabular-nums } summary { cursor: pointer }
</style>"""


def write_report(settings: Sequence[Setting], out: Path, name: str) -> Path:
    """Write `report.html`, the CSV files and `figures/` into `out`."""
    folder = out / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    write_tables(settings, out)
    runs = [run for setting in settings for run in setting.runs]
    versions = {", ".join(f"{k} {v}" for k, v in run.versions.items()) for run in runs}
    parts = [_HEAD, _tag("title", name), _tag("h1", f"Byzantine experiments: {name}")]
    parts.append(_tag("p", f"{len(runs)} runs, with {'; and with '.join(sorted(versions))}."))
    with matplotlib.rc_context(STYLE):
        scale = maps.accuracy_scale(settings)
        for number, setting in enumerate(settings, 1):
            parts += _section(setting, folder / str(number), scale)
        for number, group in enumerate(series(settings, "byzantine"), 1):
            title = f"Accuracy against the Byzantine fraction, from {group[0].title}"
            parts.append(_tag("h2", title))
            draw = partial(curves.against_byzantine_fraction, group)
            parts.append(_fitting(draw, folder / str(number), "hostile-share"))
        for number, group in enumerate(series(settings, "byzantine", "alpha"), 1):
            title = f"Worst case by Byzantine fraction and heterogeneity, from {group[0].title}"
            parts.append(_tag("h2", title))
            draw = partial(maps.share_against_skew, group, scale)
            parts.append(_fitting(draw, folder / str(number), "share-and-skew"))
    write_text(out / "report.html", "\n".join(parts))
    return out / "report.html"


def _section(setting: Setting, stem: Path, scale: ScalarMappable) -> Iterator[str]:
    yield _tag("h2", setting.title)
    yield from (f"<p>{_tag('strong', f'Warning: {text}')}</p>" for text in setting.warnings)
    varied = ["attack", "aggregator", "seed"]
    if setting.rates:
        varied.append("learning_rate")
    keys = [
        (k, v) for k, v in vars(setting.config).items() if k not in varied and v not in ("", None)
    ]
    yield _tag("p", ", ".join(f"{key.replace('_', '-')} {value}" for key, value in keys))
    yield _tag("h3", "Final accuracy")
    yield _tag("p", "Mean ± standard deviation over seeds. A blank cell was not run.")
    yield _fitting(partial(maps.accuracies, setting, scale), stem, "heat-map")
    rows = []
    for attack in setting.attacks:
        cells = [setting.cells.get((attack, defence)) for defence in setting.defences]
        rows.append([attack, *(cell.text if cell else "" for cell in cells)])
    yield _folded("The same as a table", _table(["attack", *setting.defences], rows))
    yield _tag("h3", "Worst case")
    yield _tag("p", "The lowest accuracy under any attack other than a backdoor or malformed.")
    yield _fitting(partial(bars.worst_cases, setting), stem, "worst-case")
    yield from _findings(setting, stem)
    yield _tag("h3", "Learning curves")
    yield _tag("p", "Each line is the mean over seeds, and its band shows their range.")
    yield _fitting(partial(curves.by_round, setting, False), stem, "learning-curves")
    if any(run.losses for run in setting.runs):
        yield _fitting(partial(curves.by_round, setting, True), stem, "loss-curves")
    if any(cell.detection is not None for cell in setting.cells.values()):
        yield _tag("h3", "Do the weights find the attackers?")
        yield _tag("p", "How often an honest client outweighs an attacker. 50% is chance.")
        yield _fitting(partial(maps.detection, setting), stem, "detection")
    shares = dict.fromkeys(d for (_, d), cell in setting.cells.items() if cell.runs[0].shares)
    if shares:
        yield _tag("h3", "Each client's coefficient, by round")
        yield _tag("p", "The maps show the first seed. The attackers lie below the red line.")
    for place, defence in enumerate(shares, 1):
        picture = _fitting(partial(maps.client_shares, setting, defence), stem, f"shares-{place}")
        yield _folded(defence, picture, opened=place == 1)
    yield _tag("h3", "Cost of a round")
    yield _tag("p", "These are medians over all rounds, measured while other cells were running.")
    costs = [
        [d, *("" if x is None else f"{x:,.1f}" for x in setting.costs(d))] for d in setting.defences
    ]
    yield _table(["defence", "aggregation (ms)", "sent by all peers (MB)"], costs)


def _findings(setting: Setting, stem: Path) -> Iterator[str]:
    cells = setting.cells.items()
    if any(cell.unusual_accuracy is not None for _, cell in cells):
        yield _tag("h3", "Unusual clients")
        yield _fitting(partial(maps.unusual_data, setting), stem, "unusual-data")
    if any(cell.worst_client is not None for _, cell in cells):
        yield _tag("h3", "The worst-served client")
        yield _tag(
            "p", "Each honest client is scored on test data with its own label distribution."
        )
        yield _fitting(partial(maps.worst_clients, setting), stem, "worst-client")
    if any(cell.trigger_success is not None for _, cell in cells):
        yield _tag("h3", "Backdoor: how often the trigger works")
        yield _fitting(partial(maps.triggers, setting), stem, "backdoor")
    if setting.rates:
        yield _tag("h3", "Learning rates")
        yield _tag("p", "Each defence's worst accuracy on held-out data, at each rate.")
        tried = sorted({rate for rates in setting.rates.values() for rate in rates})
        scores = [
            [
                d,
                f"{setting.rate(d):g}",
                *(f"{by_rate[r]:.1f}" if r in by_rate else "" for r in tried),
            ]
            for d, by_rate in setting.rates.items()
        ]
        yield _table(["defence", "chosen", *(f"at {rate:g}" for rate in tried)], scores)
    notes = [
        [d, a, run.config.seed, run.status, run.note]
        for (a, d), c in cells
        for run in c.runs
        if run.note
    ]
    if notes:
        yield _folded(
            "Crashes, skips and other faults",
            _table(["defence", "attack", "seed", "status", "why"], notes),
        )


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _folded(title: str, html: str, *, opened: bool = False) -> str:
    return f"<details{' open' if opened else ''}>{_tag('summary', title)}{html}</details>"


def _table(heading: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in heading)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _fitting(draw: Callable[[int], Figure], stem: Path, name: str) -> str:
    """Return the HTML of a figure, with a narrow version for phones."""
    narrow = f'<source media="(max-width: 600px)" srcset="{_inline(_drawn(draw(NARROW), "png"))}">'
    return f"<figure><picture>{narrow}{_saved(draw(WIDE), stem, name)}</picture></figure>"


def _saved(figure: Figure, stem: Path, name: str) -> str:
    """Save a figure as PNG and, for papers, as PDF. Return it inline."""
    # The PNG fixes the layout, so it is drawn first: its text is wider than the PDF's.
    drawn = {kind: _drawn(figure, kind) for kind in ("png", "pdf")}
    for kind, data in drawn.items():
        with atomically(stem.with_name(f"{stem.name}-{name}.{kind}")) as stream:
            stream.write(data)
    return f'<img alt="{name.replace("-", " ")}" src="{_inline(drawn["png"])}">'


def _drawn(figure: Figure, kind: str) -> bytes:
    drawn = io.BytesIO()
    figure.savefig(drawn, format=kind, dpi=100)
    figure.set_layout_engine("none")  # Later formats reuse this layout.
    return drawn.getvalue()


def _inline(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
