"""Check a proposed median without seeing the updates: see `peers/certificate.py`."""

import base64
import binascii
from collections.abc import Mapping
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.contest import Contest
from fl_geomedian.peers import certificate
from fl_geomedian.peers.stepwise import Waiting


def is_median(
    contest: Contest, value: m.Value, result: Array, commitments: Mapping[int, str], share: str
) -> Waiting[bool]:
    """Now that the result is fixed, reveal a share of the seed, and judge by all sketches."""
    board, view, update = contest.board, contest.view, contest.work.update
    if contest.ports.me in commitments:
        board.say(m.SHARE, view, share)
    shares = yield from _from_all(contest, m.SHARE, list(commitments))
    if false := [k for k in commitments if m.digest_of(shares[k]) != commitments[k]]:
        return _refuted(contest, false, "its share of the seed is not the one that it promised")
    seed = m.digest_of([shares[k] for k in commitments])
    subject = m.digest_of([value.name, seed])
    if not np.isfinite(size := certificate.measure(update.blocks(result))[0]):
        return False
    if contest.ports.me in value.voters:
        distance, _, own = certificate.measure(update.blocks(result, contest.work.own), seed)
        text = base64.b64encode(own.astype("<f4").tobytes()).decode()
        board.say(m.CHECK, view, m.Check(subject, distance, text))
    checks = yield from _from_all(contest, m.CHECK, list(value.voters))
    sketches = {k: _read(check, subject, update.length) for k, check in checks.items()}
    if false := [k for k, sketch in sketches.items() if sketch is None]:
        return _refuted(contest, false, "its sketch is malformed, or is of another result")
    weights = np.array([contest.ports.council.weights[k] for k in checks])
    distances = np.array([check.distance for check in checks.values()])
    rounding, tol = 0.3 * update.rounding * size, contest.work.settings.tol
    found = certificate.residual(distances, np.array([*sketches.values()]), weights, tol, rounding)
    return found <= max(certificate.RESIDUAL, min(3 * tol, 0.03))


def _from_all(contest: Contest, topic: str, peers: list[int]) -> Waiting[dict[int, Any]]:
    def missing() -> list[int]:
        contest.awaited = [k for k in peers if k not in contest.board.on(topic, contest.view)]
        return contest.awaited

    yield from contest.wait(lambda: not missing())
    contest.progressed()
    return {k: contest.board.on(topic)[k].body for k in peers}


def _read(check: m.Check, subject: str, length: int) -> Floats | None:
    try:
        sketch = np.frombuffer(base64.b64decode(check.sketch), "<f4")
    except (ValueError, binascii.Error):
        return None
    fits = len(sketch) == min(length, certificate.SKETCH) and np.isfinite(sketch).all()
    return sketch.astype(np.float64) if fits and check.subject == subject else None


def _refuted(contest: Contest, peers: list[int], reason: str) -> bool:
    for peer in peers:
        contest.replica.complain(peer, reason)
    return False
