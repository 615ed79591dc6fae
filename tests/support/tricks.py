"""Ways for a test's own peer process to fail or lie, by patching its copy of the product."""

import hashlib
import itertools
import json
import os
import signal
import time
from dataclasses import replace

import numpy as np

from fl_geomedian.network import wire
from fl_geomedian.network.flood import Flood, signed_text
from fl_geomedian.network.links import Links
from fl_geomedian.network.outbox import Outbox
from fl_geomedian.network.wire import Note


def _before(owner, name, act):
    real = getattr(owner, name)
    setattr(owner, name, lambda self, *arguments: act(self) or real(self, *arguments))


def killed(tick):
    _before(Links, "exchange", lambda s: s.tick == tick and os.kill(os.getpid(), signal.SIGKILL))


def frozen(tick):
    _before(Links, "exchange", lambda s: s.tick == tick and os.kill(os.getpid(), signal.SIGSTOP))


def dawdling():
    """Pulses go on, but no frame ever comes."""
    _before(Links, "exchange", lambda _: time.sleep(200))


def _streaming(change):
    real = Outbox.listen

    def listen(self, *arguments):
        for message in real(self, *arguments):
            yield from change(message) if message.startswith(b"[1,") else [message]

    Outbox.listen = listen


def _header(place, value):
    def change(message):
        fields = json.loads(message)
        fields[place] = value
        return [json.dumps(fields).encode()]

    _streaming(change)


def other_round():
    _header(1, 7)


def forged_size():
    _header(4, 2**50)


def other_shape():
    _header(3, "0" * 64)


def malformed():
    _streaming(lambda _: [b"\x80\x04not json"])


def oversize():
    _streaming(lambda _: [bytes(200 << 20)])


def pulse_flood():
    _streaming(lambda _: itertools.repeat(b""))


def frame_flood():
    """Well-formed frames of a megabyte, as fast as they will go, and nothing is ever read."""

    def frames(message):
        fields = json.loads(message)
        for tick in itertools.count():
            yield json.dumps([*fields[:2], tick, fields[3], 0, []]).encode() + b" " * (1 << 20)

    _streaming(frames)


def _posting(change):
    real = Outbox.post

    def post(self, neighbour, header, payload):
        frame = wire.decode(header, wire.Limits(100, 1000))
        frame, payload = change(self, neighbour, frame, payload)
        return real(self, neighbour, wire.encode(frame), payload)

    Outbox.post = post


def vectors_of(value):
    def lie(outbox, neighbour, frame, payload):
        return frame, np.full(len(payload) // 8, float(value)).view("u1").data

    _posting(lie)


def nan_vectors():
    vectors_of("nan")


def _rewriting(rewrite):
    """Replace the notes for each neighbour. `rewrite` gets a way to sign anything."""
    floods = []
    _before(Flood, "step", floods.append)

    def change(outbox, neighbour, frame, payload):
        flood = floods[-1]

        def sign(note, origin=flood.config.me):
            mark = flood.config.key.sign(signed_text(flood.config, "", frame.round, origin, note))
            return note._replace(chain=((origin, mark.hex()),))

        def update(value):
            data = np.full(40, value, "<f8").view("u1")
            outbox.offer(digest := hashlib.sha256(data).hexdigest(), data.data)
            return Note("update", flood.span, digest, ())

        others = [n for n in frame.notes if (n.topic, n.origin) != ("update", flood.config.me)]
        added = rewrite(frame.tick - flood.span, neighbour, flood, update, sign)
        return replace(frame, notes=(*others, *added)), payload

    _posting(change)


def far_update():
    _rewriting(lambda age, to, flood, update, sign: [sign(update(1e30))] * (age == 0))


def two_versions():
    _rewriting(lambda age, to, flood, update, sign: [sign(update(1e30 + 1e29 * to))] * (age == 0))


def forging(victim):
    _rewriting(lambda age, to, flood, update, sign: [sign(update(1e30), victim)] * (age == 0))


def released_to_one(delay):
    """Show the update to the first neighbour alone, `delay` ticks late."""

    def rewrite(age, to, flood, update, sign):
        return [sign(update(1e30))] * (age == delay and to == flood.config.neighbours[0])

    _rewriting(rewrite)


def withholding():
    """Announce updates, and deliver none."""
    Outbox.fetch = lambda *_: iter(())


def tampering():
    Outbox.fetch = lambda *_: iter([bytes(320)])


def mute_relay():
    """Pass on nobody's notes."""

    def change(outbox, neighbour, frame, payload):
        return replace(frame, notes=tuple(n for n in frame.notes if len(n.chain) == 1)), payload

    _posting(change)


def false_confirmation():
    real = Flood.say
    Flood.say = lambda self, topic, body="": real(self, topic, "0" if topic == "confirm" else body)
