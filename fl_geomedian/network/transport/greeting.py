"""The first message on a link, which distinguishes a mismatch in `peer.toml` from a forgery."""

import json

from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.protocol.messages import PROTOCOL, BadMessage, digest_of

OTHER_RELEASE = "it runs another release of fl-geomedian: all peers must install the same"


def _parts(config: PeerConfig) -> dict[str, str]:
    parts = {
        "the members or their certificates": [m.certificate.fingerprint for m in config.members],
        "the edges": sorted(map(sorted, config.graph.edges())),
        "which peers take inbound connections": [bool(m.address) for m in config.members],
        "the network id, so it comes from another `peer init` or `peer change`": config.nonce,
        "tolerate or the weights": [config.tolerate, config.validators.weights],
        "fallback": config.fallback,
        "start": config.start,
    }
    return {name: digest_of(part)[:16] for name, part in parts.items()}


def greeting(config: PeerConfig) -> bytes:
    """Return the greeting, which holds a digest of each setting that all peers must share."""
    return json.dumps([PROTOCOL, config.revision, list(_parts(config).values())]).encode()


def difference(config: PeerConfig, theirs: bytes) -> str:
    """Describe how a neighbour's config differs, or return "". None of its text is repeated."""
    try:
        protocol, revision, digests = json.loads(theirs[:1000])
        if protocol != PROTOCOL:
            return OTHER_RELEASE
        pairs = zip(_parts(config).items(), digests, strict=True)
        parts = [name for (name, ours), other in pairs if ours != other]
        age = config.revision - revision
    except (ValueError, TypeError, RecursionError) as error:
        raise BadMessage("its message is malformed") from error
    if not parts:
        return ""
    if age:
        which, site = ("older", "that") if age > 0 else ("newer", "this")
        remedy = f"{site} site needs its file from the last `peer change`"
        return f"its peer.toml differs, and is {which}: {remedy}"
    return f"its peer.toml differs from this one in {', and in '.join(parts)}"
