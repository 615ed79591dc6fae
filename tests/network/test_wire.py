import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_geomedian.network import census, wire
from fl_geomedian.network.inbox import read_payload
from fl_geomedian.network.wire import BadMessage, Frame, Limits, Note

LIMITS = Limits(peers=5, edges=5)
FRAME = Frame(3, 7, "ab12", (Note("update", 4, "1.5e-07 2:ff", ((2, "00ff"), (4, "aa"))),), 80)
anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8), st.lists
)


def refused_or_sound(data):
    try:
        frame = wire.decode(data, LIMITS)
    except BadMessage as fault:
        return str(fault).isprintable()
    signers = [signer for note in frame.notes for signer, _ in note.chain]
    return wire.decode(wire.encode(frame), LIMITS) == frame and set(signers) <= set(range(5))


def test_a_frame_survives_the_trip():
    assert wire.decode(wire.encode(FRAME), LIMITS) == FRAME


@settings(max_examples=500)
@given(st.binary(max_size=200), st.integers(0, 90), st.integers(0, 200))
def test_arbitrary_bytes_alone_or_within_a_frame(noise, place, cut):
    good = wire.encode(FRAME)
    assert refused_or_sound(noise)
    assert refused_or_sound(good[:place] + noise[:4] + good[place + cut % 5 :])


@pytest.mark.slow
@settings(max_examples=300)
@given(anything, st.lists(st.integers(0, 5), max_size=5))
def test_arbitrary_json_in_any_field(value, path):
    holder = [json.loads(wire.encode(FRAME))]
    parent, index = holder, 0
    for step in path:
        if isinstance(parent[index], list):
            parent, index = parent[index], step % len(parent[index])
    parent[index] = value
    assert refused_or_sound(json.dumps(holder[0]).encode())


@pytest.mark.parametrize("data", [b"[" * 100_000, b"9" * 100_000, b" " * (LIMITS.message + 1)])
def test_extremes(data):
    with pytest.raises(BadMessage):
        wire.decode(data, LIMITS)


@given(st.lists(st.binary(max_size=10), max_size=3))
def test_a_payload_has_the_size_asked_for(messages):
    with contextlib.suppress(BadMessage):
        assert read_payload(iter(messages), 4).tobytes() == messages[0]


@given(st.text("0123456789 .:e-+nafi", max_size=20))
def test_flooded_scalars_are_finite_or_refused(body):
    assert all(0 <= number <= 1e100 for number in census.read_report(body))
    entrant = census.read_entrant(body, 0)
    assert entrant is None or 0 <= entrant.reach < float("inf")
