"""A quick share of the seeded search, and proof that it finds faults that are planted."""

import pytest

from fl_geomedian.network import arithmetic
from fl_geomedian.network.arithmetic import Arithmetic
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.blobs import Blobs
from fl_geomedian.network.protocol.gossip import Gossip
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.validators import ValidatorSet
from tests.support.search import Trial
from tests.support.simulation import Disk


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(10, 30, 10))]
)
def test_no_schedule_breaks_a_promise(first):
    for trial in map(Trial, range(first, first + 10)):
        assert not trial.broken(), trial


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(886, id="a locked result and its memory take longer than a view to arrive"),
        pytest.param(3307, id="a liar alone holds a lock, and withholds its result"),
        pytest.param(7415, id="a liar's late update wastes an honest leader's view"),
    ],
)
def test_rare_schedules(seed):
    assert not Trial(seed).broken()


def _takes_any_size(self, neighbour, kind, name, blob, receive=Blobs.receive):
    if kind == m.BLOB and blob is not None and name in self._wanted:
        return self.held.setdefault(name, blob)
    return receive(self, neighbour, kind, name, blob)


def _forgets(read=Disk.read, **blank):
    return Disk, "read", lambda disk: (stored := read(disk)) and stored | blank


# Each with the promise that it breaks, and a seed that shows it.
FAULTS = {
    "a quorum short by one": (
        (ValidatorSet, "quorum", lambda self, weak=False: (self.n + self.tolerate) // 2),
        "one_result",
        154,
    ),
    "a blob's size is unchecked": ((Blobs, "receive", _takes_any_size), "no_crash", 17),
    "a leader is believed": ((Arithmetic, "agrees", lambda *_: True), "within_the_bound", 200),
    "signatures are unchecked": ((Gossip, "is_authentic", lambda *_: True), "within_the_bound", 76),
    "the first model is one peer's": (
        (arithmetic, "first_model", lambda points, _: (e.layer.rows[0] for e in points.entries)),
        "statistics_among_the_honest_ones",
        18,
    ),
    "a restart forgets its view": (_forgets(view=-1), "no_view_is_entered_twice", 8),
    "a restart forgets its lock": (_forgets(lock=None), "no_lock_is_forgotten", 215),
    "certificates are unchecked": (
        (Replica, "proves", lambda *_: True),
        "a_quorum_behind_every_lock_and_decision",
        52,
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_found(name, monkeypatch):
    patch, promise, seed = FAULTS[name]
    assert not Trial(seed, may_time=False).broken()
    monkeypatch.setattr(*patch)
    assert promise in Trial(seed, may_time=False).broken()
