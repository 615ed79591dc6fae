"""Read a graph of peers from an edge list or from GraphML."""

import re
from pathlib import Path

import networkx as nx

from fl_geomedian.peers.graphs import Graph
from fl_geomedian.updates.files import read_text
from fl_geomedian.updates.npy import quoted
from fl_geomedian.updates.numerals import is_numeral

_HEADER = re.compile(
    r"(source|src|from|node_?[1a]|peer_?[1a]) (target|dst|to|node_?[2b]|peer_?[2b])"
)


def read_graph(path: Path) -> Graph:
    """Nodes are text. An edge list has two names on each line, and perhaps a weight to ignore."""
    if path.suffix.lower() in (".graphml", ".xml"):
        try:
            graph: Graph = nx.read_graphml(path)
        except (SyntaxError, nx.NetworkXError) as error:
            raise ValueError(f"{path} is not valid GraphML: {error}") from error
        return graph
    graph, lines = nx.Graph(), read_text(path).split("\n")
    for number, line in enumerate(lines, 1):
        bare = re.sub(r"#.*|\{.*\}|^sep=.$", "", line)
        bare = bare.replace(",", ".") if ";" in bare or "\t" in bare else bare  # decimal commas
        words = [word for word in re.split(r"""[\s,;|"'\ufeff\x1a]+""", bare) if word.strip("-")]
        if not words or (not len(graph) and _HEADER.match(" ".join(words).lower())):
            continue
        if len(words) != 2 and not (len(words) == 3 and is_numeral(words[2])):
            raise ValueError(f"{path}, line {number}: expected two peers, not {quoted(line)}")
        graph.add_edge(*(str(int(word)) if word.isdecimal() else word for word in words[:2]))
    if not len(graph):
        raise ValueError(f"{path} holds no edges")
    return graph
