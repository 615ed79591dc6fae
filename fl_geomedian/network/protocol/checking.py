"""Check a proposed median without seeing the updates: see `peers/certificate.py`."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.peers import certificate
from fl_geomedian.peers.stepwise import Waiting


def is_median(
    attempt: Attempt, value: m.Value, result: Array, commitments: Mapping[int, str], share: str
) -> Waiting[bool]:
    """Now that the result is fixed, reveal a share of the seed, and judge by all sketches."""
    gossip, view, work, me = attempt.gossip, attempt.pacemaker.view, attempt.work, attempt.ports.me
    if me in commitments:
        gossip.say(m.SHARE, view, share)
    shares = yield from _from_all(attempt, m.SHARE, list(commitments))
    # No one is named for a mismatch: the leader may have shown each peer another plan or value.
    if any(m.digest_of(shares[k]) != commitments[k] for k in commitments):
        return False
    seed = m.digest_of([shares[k] for k in commitments])
    subject = m.digest_of([value.name, seed])
    if not np.isfinite(size := certificate.measure(work.update.blocks(result))[0]):
        return False
    if me in value.voters:
        distance, _, own = certificate.measure(
            work.update.blocks(result, work.arithmetic.own), seed
        )
        text = base64.b64encode(own.astype("<f4").tobytes()).decode()
        gossip.say(m.CHECK, view, m.Check(subject, distance, text))
    checks = yield from _from_all(attempt, m.CHECK, list(value.voters))
    sketches = {k: _read(check.sketch, work.update.length) for k, check in checks.items()}
    for peer in (malformed := [k for k, sketch in sketches.items() if sketch is None]):
        attempt.replica.complain(peer, "its sketch is malformed")
    if malformed or any(check.subject != subject for check in checks.values()):
        return False
    weights = np.array([attempt.ports.validators.weights[k] for k in checks])
    distances = np.array([check.distance for check in checks.values()])
    rounding, tol = 0.3 * work.update.rounding * size, work.settings.tol
    found = certificate.residual(distances, np.array([*sketches.values()]), weights, tol, rounding)
    return found <= max(certificate.RESIDUAL, min(3 * tol, 0.03))


def _from_all(attempt: Attempt, topic: str, peers: list[int]) -> Waiting[dict[int, Any]]:
    pacemaker = attempt.pacemaker

    def are_in() -> bool:
        pacemaker.awaited = [k for k in peers if k not in attempt.gossip.on(topic, pacemaker.view)]
        return not pacemaker.awaited

    yield from pacemaker.wait(are_in)
    pacemaker.progressed()
    return {k: attempt.gossip.on(topic)[k].body for k in peers}


def _read(text: str, length: int) -> Floats | None:
    try:
        sketch = np.frombuffer(base64.b64decode(text), "<f4")
    except ValueError:
        return None
    fits = len(sketch) == min(length, certificate.SKETCH) and np.isfinite(sketch).all()
    return sketch.astype(np.float64) if fits else None
