"""Digests of the terms that all peers of a round must share, and which of them differ."""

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


# The result is cached because it is needed after every event.
@lru_cache(maxsize=16)
def terms_of(terms: Terms, config: str, layout: str, kind: str, last: Value | None) -> str:
    """Return a digest of all terms, followed by a short digest of each part for diagnostics."""
    # The fallback is left out, because the digest of the config already covers it.
    method, *options, defence, lora, lora_scale = astuple(replace(terms, fallback=False))
    if defence not in ("median", "filter"):  # `spectral_filter` tells these two apart.
        options.append(defence)
    if lora:
        options += ["lora", lora_scale]
    parts = method, options, config, layout, kind, last.name if last else None
    return "-".join([digest_of(parts), *(digest_of(part)[:6] for part in parts)])


def difference(ours: str, theirs: str) -> str:
    """Describe for the log which terms differ. No text from the other peer is repeated."""
    pairs = zip(_PARTS, ours.split("-")[1:], theirs.split("-")[1:], strict=False)
    parts = [part for part, one, other in pairs if one != other] or ["its terms"]
    return f"it differs from this peer in {', and in '.join(parts)}"
