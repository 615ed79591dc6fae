import pytest

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.matching import difference, terms_of
from fl_geomedian.network.terms import Terms

OWN = {"terms": Terms(fallback=True), "config": "a", "layout": "b", "kind": m.MODEL, "last": None}
LAST = m.Value("", "b", m.MODEL, "c", "", (), (), True, False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"terms": Terms("relay")}, "the method"),
        ({"terms": Terms(tol=1e-3, fallback=True)}, "tol or another option of the method"),
        ({"terms": Terms(), "config": "c"}, "the shared part of peer.toml"),
        ({"layout": "c"}, "the update's keys, shapes or dtypes"),
        ({"kind": m.MEDIAN}, "the call: aggregate, or join and advance"),
        ({"last": LAST}, "the last round's result"),
        ({"terms": Terms("relay"), "last": LAST}, "the method, and in the last round's result"),
    ],
)
def test_only_what_differs_is_named(change, words):
    description = difference(terms_of(**OWN), terms_of(**OWN | change))
    assert description == f"it differs from this peer in {words}"


@pytest.mark.parametrize("theirs", ["x", "-", "x-" * 1000])
def test_a_peers_own_text_is_never_repeated(theirs):
    assert "x" not in difference(terms_of(**OWN), theirs)
