"""The history's format: one JSON object on each line, signed and chained to the line before it."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fl_geomedian.files.text import MIB, check_format, parse_json
from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.protocol.messages import QuorumCertificate, Value

HISTORY_FORMAT = 1
# An entry holds a quorum's decision, this site's report of that round, or the length of its step.
DECISION, REPORT, STEP = "decision", "report", "step"
_LONGEST_LINE = 16 * MIB

Entry = dict[str, Any]


class Line(NamedTuple):
    """A line of a history. Its `entry` is None if the line is not a well-formed entry."""

    number: int
    data: bytes
    entry: Entry | None

    @property
    def digest(self) -> str:
        """The digest by which the next line, or the ledger, refers to this line."""
        return digest_of_line(self.data)

    @property
    def is_torn(self) -> bool:
        """Whether this is the start of a last line, whose writing was interrupted."""
        return self.entry is None and not self.data.endswith(b"\n")


def history_path(folder: Path, config: PeerConfig) -> Path:
    """Return the path of a network's history at a site."""
    return folder / f"history-{config.network_id[:16]}.jsonl"


def digest_of_line(data: bytes) -> str:
    """Return the SHA-256 digest of a line without its ending."""
    return hashlib.sha256(data.rstrip(b"\r\n")).hexdigest()


def signed_text(config: PeerConfig, entry: Entry) -> bytes:
    """Return what the site signs. No message of the protocol begins with the same words."""
    content = {name: field for name, field in entry.items() if name != "signature"}
    return f"fl-geomedian history {config.network_id}\n{json.dumps(content)}".encode()


def read_lines(path: Path) -> Iterator[Line]:
    """Yield the lines of a history, or none if there is no file. A newer format is refused."""
    if not path.exists():
        return
    with path.open("rb") as stream:
        for number, data in enumerate(iter(lambda: stream.readline(_LONGEST_LINE + 1), b""), 1):
            if len(data) > _LONGEST_LINE:
                raise ValueError(f"{path}, line {number}: it has over {_LONGEST_LINE // MIB} MiB")
            entry = _parse(data)
            if entry:
                check_format(entry["format"], HISTORY_FORMAT, path)
            yield Line(number, data, entry)


def _parse(data: bytes) -> Entry | None:
    try:
        entry = parse_json(data.decode(), "the line")
    except ValueError:
        return None
    types = {"format": int, "round": int, "kind": str, "time": str, "after": str, "signature": str}
    if isinstance(entry, dict) and all(type(entry.get(name)) is types[name] for name in types):
        return entry
    return None


def fields_of_decision(decision: QuorumCertificate, names: Sequence[str]) -> Entry:
    """Return the fields that store a decision, with the peers given by name."""
    value = decision.value._asdict()
    for field in ("submitted", "voters"):
        value[field] = [names[peer] for peer in value[field]]
    signatures = {names[peer]: signature for peer, signature in decision.votes}
    return {"view": decision.view, "value": value, "signatures": signatures}


def decision_in(entry: Entry, names: Sequence[str]) -> QuorumCertificate:
    """Undo `fields_of_decision`."""
    value = dict(entry["value"])
    for field in ("submitted", "voters"):
        value[field] = tuple(map(names.index, value[field]))
    votes = tuple((names.index(name), signature) for name, signature in entry["signatures"].items())
    return QuorumCertificate(entry["round"], entry["view"], Value(**value), votes)
