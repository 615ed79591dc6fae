"""Bring the peers' report of a round to the server, which never sees their updates."""

import json
import math
from collections import defaultdict
from statistics import median_low, mode
from typing import Any

from flwr.app import ConfigRecord, Message

from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.aggregate.screening import Screened
from fl_geomedian.files.text import MIB, parse_json

REPORT_RECORD = "geomedian-peer-report"
_NUMBERS = ("distances", "shares", "kept", "idle")
_TEXTS = ("dropped", "suspects", "reasons", "unusual")
_LONGEST_TEXT = 300
_OTHER_RESULT = "its reply differs from the result that the other nodes returned"


def report_record(name: str, report: RoundReport) -> ConfigRecord:
    """Encode a peer's name and its report for its reply."""
    tables = {field: dict(getattr(report, field)) for field in _NUMBERS + _TEXTS}
    return ConfigRecord({"report": json.dumps({"name": name, **tables})})


def peers_report(of_replies: RoundReport, screened: Screened) -> RoundReport:
    """Return what most nodes report of the updates. Each figure is the median of theirs.

    `of_replies` is the server's own report, which compares the nodes' results and not their
    updates. A peer appears under the id of the one node that gives its name, or else by that name.
    """
    claimants = defaultdict(list)
    stated = defaultdict(list)
    for node, reply in screened.good.items():
        name, entries = _read(reply.raw)
        claimants[name].append(node)
        for place, entry in entries.items():
            stated[place].append(entry)
    tables: dict[str, dict[Any, Any]] = {field: {} for field in _NUMBERS + _TEXTS}
    for (field, name), values in stated.items():
        if 2 * len(values) > len(screened.good):
            node = claimants[name][0] if len(claimants[name]) == 1 else name
            is_number = field in _NUMBERS
            tables[field][node] = median_low(values) if is_number else mode(values)
    # The page and the warnings need a share for each distance, and a node for each idle peer.
    shares = tables["shares"]
    tables["distances"] = {k: v for k, v in tables["distances"].items() if k in shares}
    tables["idle"] = {k: v for k, v in tables["idle"].items() if k in shares and k in screened.good}
    tables["suspects"] = dict.fromkeys(of_replies.suspects, _OTHER_RESULT) | tables["suspects"]
    return RoundReport(**tables)


def _read(reply: Message) -> tuple[str | None, dict[tuple[str, str], Any]]:
    """Return a node's name, and its entries by field and peer. Malformed ones are left out."""
    try:
        text = reply.content.config_records[REPORT_RECORD]["report"]
        if not isinstance(text, str) or len(text) > MIB:
            return None, {}
        stated = parse_json(text, "the report")
        entries = {
            (field, name): entry
            for field in _NUMBERS + _TEXTS
            for name, entry in stated[field].items()
            if _is_valid(field, entry)
        }
        return str(stated["name"]), entries
    except (KeyError, ValueError, TypeError, AttributeError):
        return None, {}


def _is_valid(field: str, entry: Any) -> bool:
    if field in _NUMBERS:
        return type(entry) is float and not math.isnan(entry)
    return type(entry) is str and len(entry) <= _LONGEST_TEXT and entry.isprintable()
