"""How many faults a network can bear while its rounds still finish, and what limits that."""

from collections.abc import Iterable, Sequence

import networkx as nx

from fl_geomedian.network.protocol.validators import ValidatorSet
from fl_geomedian.peers.certificate import SKETCH, margin
from fl_geomedian.peers.graphs import Graph


def bearable(graph: Graph, validators: ValidatorSet, names: Sequence[str]) -> tuple[int, list[str]]:
    """How many may be faulty under `relay`, and a sentence on each weakness."""

    def named(peers: Iterable[int]) -> str:
        return ", ".join(names[k] for k in sorted(peers))

    n, flaws = len(graph), []
    most = promised = min(validators.tolerate, n - validators.quorum())
    complete = graph.number_of_edges() == n * (n - 1) // 2
    if not complete and len(cut := nx.minimum_node_cut(graph)) <= promised:
        most = len(cut) - 1
        flaws.append(
            f"the loss of {named(cut)} parts the graph, which can stop every round: add links"
        )
    if away := validators.fatal_absence(promised):
        most = min(most, len(away) - 1)
        flaws.append(
            f"without {named(away)}, the others hold too little of the weight to finish a round: "
            "make the weights more even"
        )
    by_pds = validators.fatal_absence(promised, margin(SKETCH + 1))
    if by_pds is not None and (away is None or len(by_pds) < len(away)):
        when = f" without {named(by_pds)}" if by_pds else ""
        flaws.append(
            f"under these weights, pds cannot finish a round{when}, since its check could not "
            "outvote a liar: use relay, or make the weights more even"
        )
    return most, flaws
