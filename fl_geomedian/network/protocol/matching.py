"""The terms of a submission: what all peers of a round must share, and which part of it differs."""

from dataclasses import astuple, replace
from functools import lru_cache

from fl_geomedian.network.protocol.messages import Value, digest_of
from fl_geomedian.network.terms import Terms

_PARTS = (
    "the method",
    "tol or another option of the method",
    "the shared part of peer.toml",
    "the update's keys, shapes or dtypes",
    "the call: aggregate, or join and advance",
    "the last round's result",
)


@lru_cache(maxsize=16)  # it is asked for after every event
def terms_of(terms: Terms, config: str, layout: str, kind: str, last: Value | None) -> str:
    """A digest of all parts, and a short one of each, which serves only to name a difference."""
    method, *options = astuple(replace(terms, fallback=False))  # that one follows from the config
    parts = method, options, config, layout, kind, last and last.name
    return "-".join([digest_of(parts), *(digest_of(part)[:6] for part in parts)])


def difference(own: str, theirs: str) -> str:
    """For the log. It repeats nothing that the other peer has sent."""
    pairs = zip(_PARTS, own.split("-")[1:], theirs.split("-")[1:], strict=False)
    parts = [part for part, one, other in pairs if one != other] or ["its terms"]
    return f"it differs from this peer in {', and in '.join(parts)}"
