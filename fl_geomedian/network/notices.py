"""The warnings of networked peers, each with a stable code."""

import logging

from fl_geomedian.checks.notices import Notice

MISSED_ROUNDS = Notice(
    "missed-rounds",
    "this peer has missed {count} round(s), so a model to which it adds these medians now differs "
    "from the other peers' models. Use join and advance, which fetch the network's model",
)
ROUND_NOT_CONVERGED = Notice(
    "round-not-converged", "the peers are not within tol={tol:g} of each other or the median"
)
NOT_CERTIFIED = Notice(
    "round-not-certified",
    "round {round} is not certified: a bare majority decided it, so one Byzantine peer could have "
    "split the peers or set the result. State tolerate in peer.toml to refuse such rounds, and "
    "bring the missing peers back",
)
UNNAMED_STATISTICS = Notice(
    "unnamed-statistics",
    "the arrays {keys} look like BatchNorm's statistics in Keras's order, but aggregate has no "
    "shared model from which all peers could tell. They are part of the distance, where a "
    "malicious minority can turn a variance negative. Name the arrays, or use join and advance "
    "(peer train in the command)",
)
UPDATE_TOO_LATE = Notice(
    "update-too-late", "This peer's update was too late for round {round}{why}"
)
UPDATE_NOT_FINITE = Notice(
    "peer-update-not-finite",
    "{peer}: its update is not finite, so it has no vote. Its trainer may have failed",
)
SUSPECTS = Notice("peer-suspects", "Suspects in round {round}: {suspects}", once=False)
PEER_PROBLEM = Notice("peer-problem", "{peer}: {reason}")
FELL_BACK = Notice(
    "fallback-to-relay", "pds has failed in this round: every update now goes to every peer"
)
EARLIER_TRY = Notice(
    "earlier-try-decided",
    "Round {round} was decided with the updates of an earlier try, so this call goes on to the "
    "next round",
)
PEER_STOPPED = Notice("peer-stopped", "This peer has stopped: {error!r}", logging.ERROR)
FRAGILE_NETWORK = Notice("fragile-network", "tolerate is {tolerate}, but {flaw}")
LOOPBACK_ADDRESS = Notice(
    "loopback-address", "other machines cannot reach {peers} on loopback: give each an address"
)
DEFAULT_WEIGHT = Notice(
    "newcomer-default-weight",
    "the weight of {peers} is the default, 1, while the others' are up to {largest:g}: pass "
    "--weight NAME=NUMBER if that is not meant",
)
SIZES_UNUSED = Notice(
    "peer-sizes-unused",
    'peer.toml states sizes, but only defence="filter" without num_malicious_nodes uses them',
)
UNUSABLE_EDGES = Notice("unusable-edges", "{problem}. Those edges are left out")
KEYS_NOT_SAVED = Notice(
    "keys-not-saved", "the trainer did not save {keys}, so this site submits them unchanged."
)
ABSTAINED = Notice("site-abstained", "this site had no vote in {count} of its rounds.")
