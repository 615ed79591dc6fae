"""Which round comes next, with proof.

A peer must never sign two updates for one round, or a liar could replay the older and so have it
thrown out for making two. It therefore signs only once a majority has answered the roll call, and
first stores their signatures. Those also prove to a peer that fell behind where the others are,
and no minority can fake them.
"""

import json
from pathlib import Path

from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.text import check_format
from fl_geomedian.network import wire
from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.flood import is_authentic
from fl_geomedian.network.tls import limits_of
from fl_geomedian.network.wire import PASSED, BadMessage, Frame, Note

LEDGER_FORMAT = 1
HELLO = "hello"


class Ledger:
    """The last round that a majority is known to have begun. With no folder, it is not stored."""

    def __init__(self, config: PeerConfig, session: str, folder: Path | None) -> None:
        self.proof: Frame | None = None
        self._config, self._session = config, session
        self._path = folder and folder / f"rounds-{config.network_id[:16]}.json"
        if self._path and self._path.exists():
            self.proof = self._read(self._path)

    @property
    def next_round(self) -> int:
        """The first round for which this peer has signed nothing that matters."""
        return self.proof.round + 1 if self.proof else 0

    def advance(self, number: int, hellos: list[Note]) -> bool:
        """Move past round `number`, if it is news and a majority signed these hellos for it."""
        if number < self.next_round:
            return False
        firsts = {
            n.origin: n._replace(chain=n.chain[:1]) for n in hellos if n[:3] == (HELLO, 0, "")
        }
        notes = [n for n in firsts.values() if is_authentic(self._config, self._session, number, n)]
        if 2 * len(notes) <= len(self._config.members):
            return False
        if self._path:
            stored = {"format": LEDGER_FORMAT, "round": number, "hellos": notes}
            write_text(self._path, json.dumps(stored))
        self.proof = Frame(number, PASSED, "", tuple(notes))
        return True

    def _read(self, path: Path) -> Frame:
        try:
            stored = json.loads(path.read_bytes())
            version, frame = stored["format"], Frame(stored["round"], PASSED, "", stored["hellos"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged: remove it, and this peer catches up") from error
        check_format(version, LEDGER_FORMAT, path)
        try:
            return wire.decode(wire.encode(frame), limits_of(self._config))
        except BadMessage as error:
            raise ValueError(f"{path} is damaged: remove it, and this peer catches up") from error
