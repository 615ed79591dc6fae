import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.parsing import BATCH, Parser, longest_message

READER, HEX = Parser(5), "ab" * 32
VALUE = m.Value(HEX, HEX, m.MODEL, HEX, "", (0, 1, 4), (0, 4), True, False, (0, 2, 0))
TERMS = HEX + "-abcdef" * 6
ENTRY = m.SignedMessage(
    4, 3, m.UPDATE, 0, m.Submission(TERMS, HEX, True, True, 1.5e-7, 2.0), "00ff"
)
PROPOSAL = m.Proposal(VALUE, (ENTRY,), m.QuorumCertificate(3, 1, VALUE, ((2, "00"), (4, "aa"))))
GOSSIPED = m.GOSSIP, (m.SignedMessage(2, 3, m.PROPOSE, 2, PROPOSAL, "ff"), ENTRY)
anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8), st.lists
)


def refused_or_sound(data):
    try:
        kind, content = READER.message(data)
    except m.BadMessage as fault:
        return str(fault).isprintable()
    signers = {signed_message.signer for signed_message in content} if kind == m.GOSSIP else set()
    return READER.message(m.encode(kind, content)) == (kind, content) and signers <= set(range(5))


def test_a_message_survives_the_trip():
    assert READER.message(m.encode(*GOSSIPED)) == GOSSIPED


@settings(max_examples=500)
@given(st.binary(max_size=200), st.integers(0, 300), st.integers(0, 200))
def test_arbitrary_bytes_alone_or_within_a_message(noise, place, cut):
    good = m.encode(*GOSSIPED)
    assert refused_or_sound(noise)
    assert refused_or_sound(good[:place] + noise[:4] + good[place + cut % 5 :])


@pytest.mark.slow
@settings(max_examples=300)
@given(anything, st.lists(st.integers(0, 8), max_size=5))
def test_arbitrary_json_in_any_field(value, path):
    message = json.loads(m.encode(*GOSSIPED))
    parent, index = message, 2
    for step in path:
        if isinstance(parent[index], list):
            parent, index = parent[index], step % len(parent[index])
    parent[index] = value
    assert refused_or_sound(json.dumps(message).encode())


@pytest.mark.parametrize(
    "data",
    [
        b"[" * 100_000,
        b"9" * 100_000,
        b'[1,"sync",0]',
        m.encode(m.HAVE, ("a\nb", 1)),
        m.encode(m.HAVE, (HEX + "a", 1)),
        m.encode(m.DECIDED, (0, 0, VALUE._replace(voters=(4, 4)), ())),
        m.encode(
            m.GOSSIP, [GOSSIPED[1][0]._replace(body=PROPOSAL._replace(updates=GOSSIPED[1][:1]))]
        ),
        m.encode(m.GOSSIP, [ENTRY._replace(signer=5)]),
        m.encode(m.GOSSIP, [ENTRY._replace(body=ENTRY.body._replace(reach=float("nan")))]),
    ],
    ids=["deep", "long", "older", "line break", "padded", "twice", "nested", "no such peer", "nan"],
)
def test_extremes(data):
    with pytest.raises(m.BadMessage):
        READER.message(data)


@pytest.mark.parametrize("n", [1, 4, 100])
def test_the_longest_that_parses_is_not_too_long_to_pass_on(n):
    big, peers, mark, real = 2**53 - 1, tuple(range(n)), "a" * 144, 1.2345678901234567e-300
    value = m.Value(HEX, HEX, m.MEDIAN, HEX, HEX, peers, peers, False, False, (big,) * n)
    lock = m.QuorumCertificate(big, big, value, ((n - 1, mark),) * n)
    submission = m.Submission(TERMS, HEX, False, False, real, real, big)
    updates = tuple(m.SignedMessage(k, big, m.UPDATE, big, submission, mark) for k in peers)
    bodies = {
        m.PROPOSE: m.Proposal(value, updates, lock),
        m.PLAN: m.PdsPlan(updates, (HEX,) * n, ((n - 1, n - 1),) * n**2),
        m.ENTER: m.NewView(big, peers, HEX, big, peers, lock),
        m.CHECK: m.Check(HEX, real, "a" * 21_848),
    }
    for topic, body in bodies.items():
        data = m.encode(m.GOSSIP, [m.SignedMessage(n - 1, big, topic, big, body, mark)] * BATCH)
        assert Parser(n).message(data)[1][0].body == body and len(data) < longest_message(n)
