"""The signed relay: every peer gets every update once, and solves for the median itself."""

import hashlib
import json

import numpy as np

from fl_geomedian.central.api import find_median
from fl_geomedian.central.settings import Settings
from fl_geomedian.checks.types import Array
from fl_geomedian.network.flood import Flood
from fl_geomedian.network.result import Agreed, NoAgreement, RoundFailed
from fl_geomedian.network.update import Update
from fl_geomedian.network.wire import Note
from fl_geomedian.updates.weights import NoPointLeft

UPDATE, CONFIRM = "update", "confirm"


def run_relay(flood: Flood, update: Update, tol: float) -> Agreed:
    """Flood the updates' digests. A peer passes one on only once it holds the update itself."""
    own = update.pack(update.entries)
    held: dict[str, Array] = {}

    def hold(digest: str, payload: Array) -> None:
        held[digest] = payload
        flood.links.outbox.offer(digest, payload.data)

    def vet(neighbour: int, note: Note) -> bool:
        # A second version needs no update: the two signatures alone rule their author out.
        if note.topic != UPDATE or note.body in held or note.origin in flood.notes[UPDATE]:
            return True
        payload = flood.links.fetch(neighbour, note.body, len(own))
        if payload is not None:
            hold(note.body, payload)
        return payload is not None

    digest = hashlib.sha256(own.data).hexdigest()
    hold(digest, own)
    flood.vet = vet
    digests = dict(sorted(flood.canvass(UPDATE, digest).items()))
    flood.require_majority(set(digests))
    _confirm(flood, digests)
    points = update.unpack(update.entries, [held[digest] for digest in digests.values()])
    try:
        result = find_median(points, np.ones(points.n), Settings(tol=tol), None)
    except NoPointLeft as error:
        raise RoundFailed(str(error)) from error
    voters = {origin for place, origin in enumerate(digests) if place not in result.excluded}
    return Agreed(update.in_own_order(result.median), voters, result.converged)


def _confirm(flood: Flood, digests: dict[int, str]) -> None:
    """A safety net for links that break between honest peers in mid-flood."""
    summary = hashlib.sha256(json.dumps(digests).encode()).hexdigest()
    answers = flood.canvass(CONFIRM, summary)
    flood.require_majority(set(flood.notes[CONFIRM]))
    alike = {origin for origin, answer in answers.items() if answer == summary}
    if 2 * len(alike) <= len(flood.config.members):
        others = ", ".join(flood.config.names_without(alike))
        raise NoAgreement(f"the peers did not agree on the updates. Not confirmed by: {others}")
