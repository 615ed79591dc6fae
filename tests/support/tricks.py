"""Ways for a test's own peer process to fail on the wire, by patching its copy of the product."""

import itertools
import os
import signal

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.transport.links import Links


def _at_its_vote(number):
    real = Links.send

    def send(self, neighbour, kind, content, payload):
        if kind == m.SAY and any(said.topic == m.PREVOTE for said in content):
            os.kill(os.getpid(), number)
        real(self, neighbour, kind, content, payload)

    Links.send = send


def killed():
    _at_its_vote(signal.SIGKILL)


def frozen():
    _at_its_vote(signal.SIGSTOP)


def _streaming(messages):
    Links._serve = lambda *_: iter(messages)


def forged_size():
    _streaming([(2**50).to_bytes(8) + m.encode(m.BLOB, "ab"), b"short"])


def malformed():
    _streaming([bytes(8) + b"\x80\x04not json"])


def oversize():
    _streaming([bytes(200 << 20)])


def pulse_flood():
    _streaming(itertools.repeat(b""))


def message_flood():
    """Well-formed and large, as fast as they will go."""
    _streaming(itertools.repeat(bytes(8) + m.encode(m.HAVE, "ab") + b" " * (1 << 19)))
