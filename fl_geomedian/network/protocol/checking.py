"""Verify a proposed median without seeing the updates. `peers/certificate.py` has the maths."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.reports import report_of_distances
from fl_geomedian.peers import certificate
from fl_geomedian.peers.stepwise import Waiting


def is_median(
    attempt: Attempt,
    value: m.Value,
    result: Array,
    updates: Mapping[int, m.Submission],
    commitments: Mapping[int, str],
    share: str,
) -> Waiting[bool]:
    """Return whether `result` passes the check by the voters' sketches.

    The result is fixed by now, so each peer reveals its share of the random seed. The voters then
    broadcast sketches drawn from that seed.
    """
    gossip, view, work, me = attempt.gossip, attempt.pacemaker.view, attempt.work, attempt.ports.me
    if me in commitments:
        gossip.broadcast(m.SHARE, view, share)
    shares = yield from _receive_from_all(attempt, m.SHARE, list(commitments))
    # A mismatch blames no peer, because a Byzantine leader may have sent different plans or values
    # to different peers.
    if any(m.digest_of(shares[k]) != commitments[k] for k in commitments):
        return False
    seed = m.digest_of([shares[k] for k in commitments])
    subject = m.digest_of([value.name, seed])
    result_norm = certificate.measure(work.update.blocks(result))[0]
    if not np.isfinite(result_norm):
        return False
    if me in value.voters:
        distance, _, own_sketch = certificate.measure(
            work.update.blocks(result, work.arithmetic.own), seed
        )
        text = base64.b64encode(own_sketch.astype("<f4").tobytes()).decode()
        gossip.broadcast(m.CHECK, view, m.Check(subject, distance, text))
    checks = yield from _receive_from_all(attempt, m.CHECK, list(value.voters))
    sketches = {k: _read(check.sketch, work.update.length) for k, check in checks.items()}
    malformed = [peer for peer, sketch in sketches.items() if sketch is None]
    for peer in malformed:
        attempt.replica.warn_about(peer, "its sketch is malformed")
    if malformed or any(check.subject != subject for check in checks.values()):
        return False
    weights = np.array([attempt.ports.validators.weights[k] for k in checks])
    distances = np.array([check.distance for check in checks.values()])
    rounding = 0.3 * work.update.rounding * result_norm
    tol = work.settings.tol
    residual = certificate.residual(
        distances, np.array([*sketches.values()]), weights, tol, rounding
    )
    work.reports[value.name] = report_of_checks(attempt, result, checks, updates)
    return residual <= max(certificate.RESIDUAL, min(3 * tol, 0.03))


def report_of_checks(
    attempt: Attempt,
    result: Array,
    checks: Mapping[int, m.Check],
    updates: Mapping[int, m.Submission],
) -> RoundReport:
    """Return the report of a median, from the distances and lengths that its voters have signed."""
    layout, base = attempt.work.update, attempt.base()
    return report_of_distances(
        distances={k: check.distance for k, check in checks.items()},
        lengths={} if base is None else {k: updates[k].reach for k in checks},
        weights=np.array([attempt.ports.validators.weights[k] for k in checks]),
        step_length=certificate.measure(layout.blocks(result, base))[0],
        dimension=layout.length,
    )


def _receive_from_all(attempt: Attempt, topic: str, peers: list[int]) -> Waiting[dict[int, Any]]:
    """Wait for a signed message on `topic` from each of `peers`, and return the bodies."""
    pacemaker = attempt.pacemaker

    def all_received() -> bool:
        pacemaker.awaited = [k for k in peers if k not in attempt.gossip.on(topic, pacemaker.view)]
        return not pacemaker.awaited

    yield from pacemaker.wait(all_received)
    pacemaker.progressed()
    return {k: attempt.gossip.on(topic)[k].body for k in peers}


def _read(text: str, length: int) -> Floats | None:
    """Decode a sketch. Return None if it has the wrong size or is not finite."""
    try:
        sketch = np.frombuffer(base64.b64decode(text), "<f4")
    except ValueError:
        return None
    fits = len(sketch) == min(length, certificate.SKETCH) and np.isfinite(sketch).all()
    return sketch.astype(np.float64) if fits else None
