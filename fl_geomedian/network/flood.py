"""Signed notes that reach all connected honest peers or none (Dolev and Strong, 1983).

A note that has been under way for k ticks counts only with k signatures. So a liar cannot show one
to some peers too late for them to pass it on: after n - 1 ticks it would need every signature.
"""

import json
from collections import defaultdict
from collections.abc import Callable

from fl_geomedian.checks.types import Array
from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.links import Links
from fl_geomedian.network.result import NoMajority
from fl_geomedian.network.wire import PROTOCOL, Frame, Note

# Whether to take a new, rightly signed note from a neighbour.
Vetting = Callable[[int, Note], bool]


def signed_text(config: PeerConfig, session: str, number: int, origin: int, note: Note) -> bytes:
    """What signatures cover: the statement, and the network, session and round that it is for."""
    scope = ["fl-geomedian note", PROTOCOL, config.network_id, session, number]
    return json.dumps([*scope, origin, note.topic, note.tick, note.body]).encode()


def is_authentic(config: PeerConfig, session: str, number: int, note: Note) -> bool:
    """Check every signature on a note."""
    text = signed_text(config, session, number, note.origin, note)
    certificates = [member.certificate for member in config.members]
    return all(certificates[k].signed(text, bytes.fromhex(mark)) for k, mark in note.chain)


class Flood:
    """Keeps up to two versions of each peer's note on each open topic, and passes them on."""

    def __init__(self, links: Links, session: str, number: int) -> None:
        self.links, self.config = links, links.config
        self.span = max(len(self.config.members) - 1, 1)  # ticks for a note to get everywhere
        self.notes: defaultdict[str, dict[int, list[Note]]] = defaultdict(dict)
        self.vet: Vetting = lambda neighbour, note: True
        self.is_open: Callable[[Note], bool] = lambda note: False  # besides the topic in `poll`
        self._scope = session, number
        self._polled: tuple[str, int] | None = None
        self._outgoing: list[Note] = []

    def say(self, topic: str, body: str = "") -> None:
        """Make a statement, which goes out in the next tick."""
        self._keep(Note(topic, self.links.tick, body, ()), self.config.me)

    def poll(self, topic: str, body: str) -> None:
        """Make a statement that every peer makes at this tick, and forget the last such."""
        self.notes.pop(topic, None)
        self._polled = topic, self.links.tick
        self.say(topic, body)

    def answers(self, topic: str) -> dict[int, str]:
        """By peer, its statement. A peer that made two has made none."""
        return {k: notes[0].body for k, notes in self.notes[topic].items() if len(notes) == 1}

    def canvass(self, topic: str, body: str) -> dict[int, str]:
        """Poll, and wait until all honest peers have the same answers."""
        self.poll(topic, body)
        for _ in range(self.span):
            self.step()
        return self.answers(topic)

    def step(self, payload: Array | None = None) -> dict[int, Array]:
        """Run one tick, and return the vectors that came with it."""
        outgoing, self._outgoing = self._outgoing, []
        heard = self.links.exchange(outgoing, memoryview(b"") if payload is None else payload.data)
        for neighbour, (frame, _) in heard.items():
            self._take(neighbour, frame)
        return {neighbour: data for neighbour, (_, data) in heard.items() if len(data)}

    def require_majority(self, present: set[int]) -> None:
        """Raise `NoMajority` unless more than half of the network is present."""
        total, missing = len(self.config.members), self.config.names_without(present)
        if 2 * len(present) <= total:
            raise NoMajority(
                f"no majority, so no model: only {len(present)} of {total} peers take part here. "
                f"Missing: {', '.join(missing)}",
                missing,
            )

    def _take(self, neighbour: int, frame: Frame) -> None:
        for note in frame.notes:
            if neighbour in self.links.cuts:
                return
            if not ((note.topic, note.tick) == self._polled or self.is_open(note)):
                continue
            versions = self.notes[note.topic].get(note.origin, [])
            known = len(versions) > 1 or any(old[:3] == note[:3] for old in versions)
            timely = 0 <= frame.tick - note.tick < len(note.chain)
            if known or not timely or self.config.me in dict(note.chain):
                continue
            if not is_authentic(self.config, *self._scope, note):
                self.links.cut(neighbour, "it passed on a forged note")
            elif self.vet(neighbour, note):
                self._keep(note, note.origin)

    def _keep(self, note: Note, origin: int) -> None:
        mark = self.config.key.sign(signed_text(self.config, *self._scope, origin, note)).hex()
        note = note._replace(chain=(*note.chain, (self.config.me, mark)))
        self.notes[note.topic].setdefault(origin, []).append(note)
        self._outgoing.append(note)
