"""How many faulty peers a network tolerates while its rounds still finish, and what limits that."""

from collections.abc import Iterable, Sequence

import networkx as nx

from fl_geomedian.network.protocol.validators import ValidatorSet
from fl_geomedian.peers.certificate import SKETCH, margin
from fl_geomedian.peers.graphs import Graph


def fault_tolerance(
    graph: Graph, validators: ValidatorSet, names: Sequence[str]
) -> tuple[int, list[str]]:
    """Return how many peers may be faulty under `relay`, and a description of each weakness."""

    def named(peers: Iterable[int]) -> str:
        return ", ".join(names[k] for k in sorted(peers))

    n = len(graph)
    flaws = []
    promised = min(validators.tolerate, n - validators.quorum())
    most = promised
    is_complete = graph.number_of_edges() == n * (n - 1) // 2
    if not is_complete:
        cut = nx.minimum_node_cut(graph)
        if len(cut) <= promised:
            most = len(cut) - 1
            flaws.append(
                f"the loss of {named(cut)} disconnects the graph, which can stop every round: "
                "add links"
            )
    absent = validators.fatal_absence(promised)
    if absent:
        most = min(most, len(absent) - 1)
        flaws.append(
            f"without {named(absent)}, the others hold too little of the weight to finish a round: "
            "make the weights more even, and state the sizes of data sets with --size"
        )
    absent_for_pds = validators.fatal_absence(promised, margin(SKETCH + 1))
    if absent_for_pds is not None and (absent is None or len(absent_for_pds) < len(absent)):
        when = f" without {named(absent_for_pds)}" if absent_for_pds else ""
        flaws.append(
            f"with these weights, pds cannot finish a round{when}, since its check could not "
            "outvote a Byzantine peer: use relay, or make the weights more even"
        )
    return most, flaws
