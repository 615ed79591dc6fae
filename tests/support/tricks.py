"""Ways for a test's own peer process to fail on the wire, by patching its copy of the product."""

import itertools
import os
import signal
import struct

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.transport.frames import header_of
from fl_geomedian.network.transport.greeting import greeting
from fl_geomedian.network.transport.links import Connections

NAME = m.BlobId("ab" * 32, 8)


def _at_its_vote(number):
    real = Connections.send

    def send(self, neighbour, kind, content, payload):
        if kind == m.GOSSIP and any(
            signed_message.topic == m.PREVOTE for signed_message in content
        ):
            os.kill(os.getpid(), number)
        real(self, neighbour, kind, content, payload)

    Connections.send = send


def killed():
    _at_its_vote(signal.SIGKILL)


def frozen():
    _at_its_vote(signal.SIGSTOP)


def _streaming(messages):
    Connections._write = lambda self, *_: itertools.chain([greeting(self._config)], messages)


def forged_size():
    _streaming([header_of(m.BLOB, NAME, range(2**50)) + b"short"])


def malformed():
    _streaming([struct.pack("<QQ", 10, 0) + b"\x80\x04not json"])


def oversize():
    _streaming([bytes(200 << 20)])


def pulse_flood():
    _streaming(itertools.repeat(b""))


def message_flood():
    """Well-formed and large, as fast as they will go."""
    text = m.encode(m.HAVE, NAME) + b" " * (1 << 19)
    _streaming(itertools.repeat(struct.pack("<QQ", len(text), 0) + text))
