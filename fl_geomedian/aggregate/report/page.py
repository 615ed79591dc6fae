"""Write `report.html` and `nodes.csv`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from itertools import chain
from pathlib import Path

import numpy as np

from fl_geomedian.aggregate.report import pictures
from fl_geomedian.aggregate.report.timeline import Reports, Row, Status, Timeline, rows_of
from fl_geomedian.checks.quoting import first_few
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.table import write_table

_MOST_ROWS = 100  # This many nodes get a row of their own on the page.
_MEANINGS = {
    Status.ACCEPTED: "accepted",
    Status.REDUCED: "unusual: lost weight, with no evidence of harm",
    Status.SUSPECT: "suspect: looks harmful",
    Status.IDLE: "idle: changed next to nothing",
    Status.DROPPED: "reply dropped",
    Status.LATE: "late",
    Status.SILENT: "no reply",
    Status.BANNED: "banned",
}
_SERVER_ADVICE = (
    "<code>node_weights={ID: 0}</code> bans a node, and <code>trusted_nodes={ID}</code> exempts it "
    "from the filter's tests."
)
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Run report</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1100px; margin: 1.5em auto; padding: 0 1em;
  overflow-wrap: anywhere }
h1 { margin: 0 } h2 { margin: 1.6em 0 .3em } p, ul { margin: .4em 0 } small { opacity: .75 }
.row { display: grid; grid-template-columns: 21em 1fr; gap: .1em 1em; align-items: center;
  padding: .25em 0; border-top: 1px solid #8883 }
.row small { display: block; line-height: 1.25 }
img, svg { display: block; width: 100%; image-rendering: pixelated }
.row img { height: 16px } .row img + img { height: 7px; margin-top: 2px } svg { height: 90px }
.all img { height: 300px }
.axis { position: sticky; top: 0; background: Canvas; border: 0 }
.ticks { position: relative; height: 1.4em; white-space: nowrap }
.ticks span { position: absolute; padding-left: 3px; border-left: 1px solid #888 }
.key span { display: inline-block; margin-right: 1em }
.key i { display: inline-block; width: .9em; height: .9em; margin-right: .3em }
@media (max-width: 700px) { .row { grid-template-columns: 1fr } }
</style>"""


def write_report(
    folder: Path, reports: Reports, moves: Mapping[int, float], advice: str = _SERVER_ADVICE
) -> Path:
    """Write both files, and return the page. `moves` has the length of each round's step.

    `advice` is HTML that tells the reader what to do about a node that stands out.
    """
    body: Iterable[str] = ["<h1>Run report</h1>", "<p>No round of training has ended yet.</p>"]
    if any(report.distances or report.dropped for report in reports.values()):
        body = _body(Timeline(reports), moves, advice)
    folder.mkdir(parents=True, exist_ok=True)
    words = {status: status.word for status in Status}
    rows = (row for number in sorted(reports) for row in rows_of(number, reports[number]))
    lines = ((row.round, row.node, words[row.status], *row[3:]) for row in rows)
    write_table(folder / "nodes.csv", chain([Row._fields], lines))
    write_text(folder / "report.html", "\n".join([_HEAD, *body]))
    return folder / "report.html"


def _body(timeline: Timeline, moves: Mapping[int, float], advice: str) -> Iterator[str]:
    rounds, order = timeline.rounds, timeline.worst_first()
    yield "<h1>Run report</h1>"
    yield f"<p>{len(timeline.nodes):,} nodes, in rounds {rounds[0]} to {rounds[-1]}.</p>"
    findings = "".join(f"<li>{line}</li>" for line in _findings(timeline, order, moves))
    yield f"<ul>{findings}</ul>"
    yield "<p><small>A node that stands out is most likely faulty or malicious. An unusual one may"
    yield "have rare data, or be a careful attacker."
    yield f"{advice}</small></p>"
    yield f"<section>{_page_row('Round', _ticks(rounds), 'axis')}"
    longest = max((move for move in moves.values() if move < np.inf), default=0)
    label = f"<b>The model's step</b><small>The longest is {longest:.3g}. Red: none.</small>"
    yield _page_row(label, pictures.moves_chart(rounds, moves))
    yield "<h2>Nodes, the worst first</h2>"
    yield _legend(
        "Upper strip:", [(pictures.STATUS_COLOURS[k], text) for k, text in _MEANINGS.items()]
    )
    low, middle, high = pictures.DISTANCE_LIMITS
    ranges = f"under {low}", "about 1", f"over {middle}", f"over {high}"
    lead = "Lower strip, distance from the new model over the usual one:"
    yield _legend(lead, list(zip(pictures.DISTANCE_COLOURS[1:], ranges, strict=True)))
    for place in order[:_MOST_ROWS]:
        summary = escape(_summary(timeline, place))
        label = f"<b>Node {_name(timeline, place)}</b><small>{summary}</small>"
        yield _page_row(label, _strips(timeline, place), "node")
    if len(order) > _MOST_ROWS:
        label = f"<b>All {len(order):,} nodes</b><small>The worst are at the top. Those beyond the "
        label += f"first {_MOST_ROWS} are named in nodes.csv.</small>"
        yield _page_row(label, _overview(timeline, order), "all")
    yield "</section>"


def _strips(timeline: Timeline, place: int) -> str:
    """The pictures of one node's status and distance in each round."""
    _, columns, statuses, distances = timeline.of_node(place)
    rows, shape = np.zeros_like(columns), (1, len(timeline.rounds))
    upper = pictures.raster(rows, columns, statuses, shape)
    lower = pictures.raster(rows, columns, pictures.distance_levels(distances), shape)
    status_strip = pictures.image(upper, pictures.STATUS_COLOURS, "status by round")
    return status_strip + pictures.image(lower, pictures.DISTANCE_COLOURS, "distance by round")


def _overview(timeline: Timeline, order: list[int]) -> str:
    """The picture of every node's status in each round, with the nodes in this order."""
    places, columns, statuses, _ = timeline.entries
    shape = len(order), len(timeline.rounds)
    pixels = pictures.raster(np.argsort(order)[places], columns, statuses, shape)
    return pictures.image(pixels, pictures.STATUS_COLOURS, "status of all nodes")


def _findings(timeline: Timeline, order: list[int], moves: Mapping[int, float]) -> Iterator[str]:
    """Yield the sentences at the top of the page, as HTML."""
    named = []
    for place in order:
        episode = timeline.episode(place)
        if episode and episode.lasting:
            named.append(f"<b>node {_name(timeline, place)}</b> from round {episode.first}")
    yield f"Standing out: {first_few(named, 12)}." if named else "No node stands out for long."
    often = [
        f"node {_name(timeline, place)}"
        for place in order
        if place in timeline.unusual
        and 3 * timeline.unusual[place].total() >= len(timeline.of_node(place).status)
    ]
    if often:
        yield f"Often unusual, with no evidence of harm: {first_few(often, 12)}."
    titles = {
        Status.DROPPED: "Dropped",
        Status.SILENT: "No reply",
        Status.LATE: "Late",
        Status.IDLE: "Idle",
        Status.BANNED: "Banned",
    }
    for status, title in titles.items():
        counts = timeline.counts(status)
        places = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        named = [f"node {_name(timeline, k)} ({_rounds(counts[k])})" for k in places]
        if named:
            yield f"{title}: {first_few(named, 6)}."
    still = [str(number) for number in timeline.rounds if moves.get(number) == 0]
    if still:
        yield f"<b>The model stood still</b> in {_rounds(len(still))}: {first_few(still, 10)}."
    else:
        yield "The model moved in every round."


def _summary(timeline: Timeline, place: int) -> str:
    statuses, distance = timeline.of_node(place).status, timeline.usual_distances[place]
    parts = []
    if episode := timeline.episode(place):
        total = int((statuses > Status.REDUCED).sum())
        reason = timeline.reasons[place].most_common(1)[0][0][:200]
        when = (
            f"from round {episode.first} to {episode.last}" if episode.lasting else "now and then"
        )
        if total == 1:
            parts.append(f"Stood out in round {episode.first} only: {reason}.")
        else:
            parts.append(f"Stood out {when}, and in {_rounds(total)} in all. Mostly, {reason}.")
    if place in timeline.unusual:
        reasons = timeline.unusual[place]
        entries = timeline.of_node(place)
        first = timeline.rounds[entries.column[entries.status == Status.REDUCED][0]]
        reason = reasons.most_common(1)[0][0][:200]
        parts.append(f"Unusual in {_rounds(reasons.total())}, first in round {first}: {reason}.")
    if place in timeline.loss_effects:
        effects = sorted(timeline.loss_effects[place])
        usual = effects[len(effects) // 2]
        verb = "raises" if usual > 0 else "lowers"
        parts.append(f"It usually {verb} the validation loss by {abs(usual):.2g}.")
    for status in (Status.BANNED, Status.SILENT, Status.LATE):
        if count := int((statuses == status).sum()):
            parts.append(f"{_MEANINGS[status].capitalize()} in {_rounds(count)}.")
    if not np.isnan(distance):
        parts.append(f"Distance {distance:.2g}.")
    return " ".join(parts)


def _name(timeline: Timeline, place: int) -> str:
    """A node's id, shortened and made safe as HTML."""
    return escape("".join(c if c.isprintable() else "?" for c in str(timeline.nodes[place])[:60]))


def _rounds(count: int) -> str:
    return "1 round" if count == 1 else f"{count:,} rounds"


def _page_row(label: str, picture: str, kind: str = "") -> str:
    return f'<div class="row {kind}"><div>{label}</div><div>{picture}</div></div>'


def _legend(lead: str, entries: Sequence[tuple[str, str]]) -> str:
    spans = (
        f'<span><i style="background: #{colour}"></i>{text}</span>' for colour, text in entries
    )
    return f'<p class="key"><small>{lead} {" ".join(spans)}</small></p>'


def _ticks(rounds: Sequence[int]) -> str:
    """Label the axis of rounds at up to seven multiples of 1, 2 or 5 times a power of ten."""
    steps = (digit * 10**power for power in range(9) for digit in (1, 2, 5))
    step = next(step for step in steps if 7 * step >= len(rounds))
    last = 0.93 * len(rounds)  # A later label would overhang the page.
    places = [0]
    places += [k for k, number in enumerate(rounds) if number % step == 0 and step / 2 <= k < last]
    spans = (f'<span style="left: {100 * k / len(rounds):.2f}%">{rounds[k]}</span>' for k in places)
    return f'<div class="ticks">{"".join(spans)}</div>'
