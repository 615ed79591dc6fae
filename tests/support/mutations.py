"""Liars that no one wrote: a peer changes fields by their type, signs, and otherwise behaves.

Nothing here names a field or a topic, so a new one is covered on the day that it is added.
"""

import math
from collections import defaultdict

import numpy as np

from fl_geomedian.network.protocol import messages as m
from tests.support.simulation import TIMEOUT, signed


def places(thing, path=(), name=""):
    """Every part of a message: its path, the name of its field, and its value."""
    yield path, name, thing
    if isinstance(thing, tuple):
        names = getattr(thing, "_fields", [f"{name}[]"] * len(thing))
        for place, (own, part) in enumerate(zip(names, thing, strict=True)):
            yield from places(part, (*path, place), own)


def replaced(thing, path, new):
    if not path:
        return new
    parts = [replaced(old, path[1:], new) if k == path[0] else old for k, old in enumerate(thing)]
    return thing._make(parts) if hasattr(thing, "_make") else tuple(parts)


def padded(thing, length):
    """With all of its text at one length."""
    for path, _, part in list(places(thing)):
        thing = replaced(thing, path, "a" * length) if isinstance(part, str) else thing
    return thing


class Liar:
    """One faulty process's habits, drawn from `rng`. `traits` are for `Simulation.add`."""

    def __init__(self, world, rng):
        self.world, self.rng = world, rng
        self.seen = defaultdict(list)  # by field and by type: values from other messages
        self.often = rng.choice([0.15, 0.5, 1])
        self._habit_of = {}  # by topic or kind of message
        self._habits = [None] * rng.choice([2, 6, 15])
        self._habits += rng.sample(
            [*["change"] * 3, "two faces", "drop", "delay", *["repeat"] * 2], 2
        )
        self._in_blobs = rng.choice([0, 0, 0.3, 0.6])
        self.traits = {"alter": self._on_the_wire, "corrupt": self._corrupt, "receive": self._learn}

    def _does(self, habit, subject):
        if subject not in self._habit_of:
            self._habit_of[subject] = self.rng.choice(self._habits)
        return self._habit_of[subject] == habit and self.rng.random() < self.often

    def _spoils(self, occasion):
        return self._habit_of.setdefault(occasion, self.rng.random() < self._in_blobs)

    def _learn(self, content):
        for _, name, part in places(content):
            for key in (name, type(part)):
                self.seen[key] = [*self.seen[key][-30:], part]

    def changed(self, thing):
        """With one field replaced, or now and then two."""
        rng = self.rng
        for _ in range(rng.choice([1, 1, 2])):
            parts = list(places(thing))
            odds = [0.5 ** len(path) if path or len(parts) == 1 else 0.1 for path, _, _ in parts]
            ((path, name, old),) = rng.choices(parts, odds)
            same = [v for v in self.seen[rng.choice([name, name, type(old)])] if v != old]
            borrow = same and rng.random() < 0.5
            thing = replaced(thing, path, rng.choice(same if borrow else self._extremes(old)))
        return thing

    def _extremes(self, old):
        if isinstance(old, bool):
            return [not old]
        if isinstance(old, int):
            return [old + 1, max(old - 1, 0), 0, len(self.world.graph) - 1, 2**53 - 1]
        if isinstance(old, float):
            return [0.0, 2 * old, old / 2, 1e308, 5e-324, math.nan]
        if isinstance(old, str):
            return ["", "a" * len(old), old[::-1], old[:-4], "a" * 32_768]
        if type(old) is tuple:
            longest = (old * len(self.world.graph))[: len(self.world.graph)]
            one = (self.rng.randrange(len(self.world.graph)),)
            return [(), old[1:], old[:-1], old + old[-1:], old[::-1], longest, one]
        return [None, old]

    @np.errstate(all="ignore")
    def changed_numbers(self, blob, views):
        """A blob of another size, or with other numbers in one of the arrays that `views` gives."""
        rng, blob = self.rng, blob.copy()
        if rng.random() < 0.25:
            return rng.choice([blob[:0], blob[:0], blob[:-1], np.append(blob, blob[:1])])
        if arrays := [array for array in views(blob) if array.size and array.dtype.kind in "fi"]:
            (array,) = rng.choices(arrays, [array.size for array in arrays])
            at = rng.choice([slice(None), rng.randrange(array.size)])
            others = [np.nan, np.inf, 1e30] if array.dtype.kind == "f" else []
            near = array[at] + rng.choice([-1, 1]) * 10.0 ** rng.uniform(-4, 0)
            array[at] = np.asarray(rng.choice([0, -1, -array[at], near, near, near, *others]))
        return blob

    def _corrupt(self, process, replica):
        """Lie at the source, so that this peer goes on as if it had meant it."""
        rng, world, broadcast, add = (
            self.rng,
            self.world,
            replica.gossip.broadcast,
            replica.blobs.add,
        )
        number = replica.ledger

        def later(seconds, topic, view, body, within):
            def act():
                if number.round == within:
                    broadcast(topic, view, body())

            world.at(world.now + seconds, world.act, process, replica, act)

        def lying(topic, view, body):
            self._learn(body)
            if self._does("delay", topic):
                return later(rng.random() * TIMEOUT, topic, view, lambda: body, number.round)
            if self._does("repeat", topic):
                pad, pause = rng.choice([0, 0, 64, 32_768]), rng.choice([0, 0, 0.03, TIMEOUT / 3])
                for k in range(1, rng.choice([2, 4, 20])):
                    new = (lambda: padded(body, pad)) if pad else (lambda: self.changed(body))
                    later(k * pause, topic, view + k, new, number.round)
            return broadcast(
                topic, view, self.changed(body) if self._does("change", topic) else body
            )

        def adding(blob, *digest):
            if replica.work and self._spoils((number.round, number.view, len(blob))):
                return add(self.changed_numbers(blob, world.views_of(replica.work)))
            return add(blob, *digest)

        replica.gossip.broadcast, replica.blobs.add = lying, adding

    def _on_the_wire(self, process, neighbour, kind, content, payload):
        if kind == m.GOSSIP:
            kept = [
                signed_message
                for signed_message in content
                if not self._does("drop", signed_message.topic)
            ]
            return (
                kind,
                tuple(self._other_face(process, signed_message) for signed_message in kept),
                payload,
            )
        if self._does("drop", kind):
            return None
        if self._does("change", kind) or self._does("two faces", kind):
            if payload is None or self.rng.random() < 0.2:
                return kind, self.changed(content), payload
            return kind, content, self.changed_numbers(payload, _as_floats)
        return kind, content, payload

    def _other_face(self, process, signed_message):
        if not self._does("two faces", signed_message.topic):
            return signed_message
        whole = self.rng.random() < 0.3
        new = (
            self.changed(signed_message)
            if whole
            else signed_message._replace(body=self.changed(signed_message.body))
        )
        if not isinstance(new, m.SignedMessage):
            return signed_message
        return signed(self.world, new) if new.signer == process.me else new


def _as_floats(blob):
    return [blob[: len(blob) // 8 * 8].view("<f8")]
