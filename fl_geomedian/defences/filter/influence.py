"""Limit how far any cluster of similar updates can move the result."""

from dataclasses import dataclass

import numpy as np

from fl_geomedian.checks.types import Floats, Indices, Mask
from fl_geomedian.defences.filter import constants
from fl_geomedian.defences.filter.clusters import leading_clusters
from fl_geomedian.defences.filter.sites import Sites
from fl_geomedian.defences.memory import Records


@dataclass(frozen=True)
class Influences:
    """The round's clusters, and for each site what follows from its cluster, if it has one."""

    clusters: list[Indices]
    kept: Floats  # This fraction of its weight keeps the cluster's influence within the limit.
    offsets: Floats  # The cluster lies this many times as far from the rest as chance gives.
    memory: Records


def limit_clusters(
    sites: Sites, kept: Floats, clipping: Floats, exempt: Mask, largest: int, memory: Records
) -> Influences:
    """Find clusters of up to `largest` sites, and measure them at the weight that they have `kept`.

    A cluster's influence is its share of the votes times its distance from the rest. The limit
    grows with the sizes of its sites, since large sites are alike merely by being less noisy.
    """
    n, view = sites.n, sites.view
    today = view.similarities.astype(np.float32)
    rounds = constants.SIMILARITY_DECAY * memory["rounds_together"] + 1
    similarity = memory["similarity"] + (today - memory["similarity"]) / rounds
    eligible = np.where(exempt | exempt[:, None], 0, similarity)
    found = leading_clusters(eligible, largest, largest)[0] if largest > 1 else []
    clusters = [members[~exempt[members]] for members, _ in found]
    clusters = [members for members in clusters if len(members) > 1]

    votes = sites.votes * (kept + 1e-9)
    points = view.rows[:n] * clipping[:, None]
    limited, offsets = np.ones(n), np.zeros(n)
    # Attackers can hide their similarity under noise that cancels out, but that puts them far off.
    distant = np.flatnonzero((view.distances > constants.DISTANT) & ~exempt & (kept > 0))
    for members in [*clusters, distant] if len(distant) > 1 else clusters:
        inside = np.isin(np.arange(n), members)
        centres = [np.average(points, 0, votes * side) for side in (inside, ~inside)]
        distance = float(np.linalg.norm(centres[0] - centres[1]))
        by_chance = np.sqrt(1 / len(members) + 1 / (n - len(members)))
        for_size = max(sites.weights[members].sum() / sites.votes[members].sum(), 1)
        if members is not distant:
            offsets[members] = distance / by_chance / for_size

        by_independent = constants.CHANCE_MARGIN * by_chance * len(members) / n
        limit = max(constants.MAX_INFLUENCE, by_independent) * for_size
        share = votes[members].sum() / votes.sum()
        if share * distance > limit:
            allowed = limit / distance
            fraction = allowed * (1 - share) / (share * (1 - allowed))
            limited[members] = np.minimum(limited[members], fraction)
    records = {"similarity": similarity, "rounds_together": rounds}
    return Influences(clusters, limited, offsets, records)
