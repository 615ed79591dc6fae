"""Verify a proposed median without seeing the updates. `peers/certificate.py` has the maths."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.reports import report_of_distances
from fl_geomedian.peers import certificate
from fl_geomedian.peers.filtered import Measured
from fl_geomedian.peers.stepwise import Waiting


class Seeding(NamedTuple):
    """The commitments of a plan's peers to their shares of a seed, and this peer's own share."""

    commitments: Mapping[int, str]
    share: str


class Sketched(NamedTuple):
    """The vectors from the voters' updates to a result, their sketches' seed, and its own norm."""

    offsets: Measured
    seed: str
    norm: float


def is_median(
    attempt: Attempt,
    value: m.Value,
    result: Array,
    updates: Mapping[int, m.Submission],
    seeding: Seeding,
) -> Waiting[bool]:
    """Return whether `result` passes the check by the voters' sketches."""
    sketched = yield from sketch_offsets(attempt, value, result, seeding)
    if sketched is None:
        return False
    work = attempt.work
    distances, sketches = sketched.offsets
    weights = np.array([attempt.ports.validators.weights[k] for k in value.voters])
    rounding = 0.3 * work.update.rounding * sketched.norm
    tol = work.settings.tol
    residual = certificate.residual(distances, sketches, weights, tol, rounding)
    by_voter = dict(zip(value.voters, distances.tolist(), strict=True))
    work.reports[value.name] = report_of_checks(attempt, result, by_voter, updates)
    return residual <= max(certificate.RESIDUAL, min(3 * tol, 0.03))


def sketch_offsets(
    attempt: Attempt, value: m.Value, result: Array, seeding: Seeding
) -> Waiting[Sketched | None]:
    """Return each voter's signed offset from `result`, or None if anything is invalid.

    The result is fixed by now, so each peer reveals its share of the random seed. The voters then
    broadcast sketches drawn from that seed.
    """
    commitments, work = seeding.commitments, attempt.work
    if attempt.ports.me in commitments:
        attempt.gossip.broadcast(m.SHARE, attempt.pacemaker.view, seeding.share)
    shares = yield from _receive_from_all(attempt, m.SHARE, list(commitments))
    # A mismatch blames no peer, because a Byzantine leader may have sent different plans or values
    # to different peers.
    if any(m.digest_of(shares[k]) != commitments[k] for k in commitments):
        return None
    seed = m.digest_of([shares[k] for k in commitments])
    subject = m.digest_of([value.name, seed])
    norm = certificate.measure(work.update.blocks(result))[0]
    if not np.isfinite(norm):
        return None
    ends = result, work.arithmetic.own
    offsets = yield from exchange_sketches(attempt, m.CHECK, value.voters, ends, seed, subject)
    return None if offsets is None else Sketched(offsets, seed, norm)


def exchange_sketches(
    attempt: Attempt,
    topic: str,
    voters: Sequence[int],
    ends: tuple[Array, Array | None],
    seed: str,
    subject: str,
) -> Waiting[Measured | None]:
    """Return one signed vector from each voter, or None if any is malformed or off the `subject`.

    This peer's vector is the first of `ends` minus the second.
    """
    layout = attempt.work.update
    if attempt.ports.me in voters:
        length, _, direction = certificate.measure(layout.blocks(*ends), seed)
        text = base64.b64encode(direction.astype("<f4").tobytes()).decode()
        attempt.gossip.broadcast(topic, attempt.pacemaker.view, m.Check(subject, length, text))
    checks = yield from _receive_from_all(attempt, topic, list(voters))
    sketches = {k: _read(check.sketch, layout.length) for k, check in checks.items()}
    malformed = [peer for peer, sketch in sketches.items() if sketch is None]
    for peer in malformed:
        attempt.replica.warn_about(peer, "its sketch is malformed")
    if malformed or any(check.subject != subject for check in checks.values()):
        return None
    lengths = np.array([check.distance for check in checks.values()])
    return Measured(lengths.clip(max=1e308), np.array([*sketches.values()]))


def report_of_checks(
    attempt: Attempt,
    result: Array,
    distances: Mapping[int, float],
    updates: Mapping[int, m.Submission],
) -> RoundReport:
    """Return the report of a median, from the distances and lengths that its voters have signed."""
    layout, base = attempt.work.update, attempt.base()
    return report_of_distances(
        distances=distances,
        lengths={} if base is None else {k: updates[k].reach for k in distances},
        weights=np.array([attempt.ports.validators.weights[k] for k in distances]),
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
