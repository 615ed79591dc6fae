"""Read a graph of peers from an edge list or from GraphML."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

import networkx as nx

from fl_geomedian.checks.quoting import Note, quoted
from fl_geomedian.files.numerals import is_numeral
from fl_geomedian.files.text import DEEPEST, MIB, read_bytes, read_text

_LARGEST = 16 * MIB
_LONGEST_LINE = 1000
_NEEDS = {"node": ("id",), "edge": ("source", "target")}
# A column of a header has a name such as "from", "site_2" or "Target Node".
_COLUMN = re.compile(
    r"(?:[ _-]?(?:source|src|from|target|dst|dest|destination|to|node|peer|site|vertex|id|name))+"
    r"[ _-]?[12ab]?",
    re.IGNORECASE,
)
_NAME = r"""(?:"[^"]*"|'[^']*'|[^\s,;|"'][^\s,;|]*+)"""
_GAP = r"(?:\s+-+\s+|[\s,;|]++)"
_EDGE = re.compile(rf"({_NAME})({_GAP})({_NAME})(?:({_GAP})(.+))?")
# This matches a comment, or the attributes that NetworkX writes. A #, % or { inside a name is kept.
_REMARK = re.compile(r"""(^|(?<=[\s,;|]))(["']?[#%].*|"?\{.*\}"?)|^sep=.$""")


def read_graph(path: Path, note: Note = warnings.warn) -> "nx.Graph[Any]":
    """Read a graph whose nodes are strings.

    Each line of an edge list has two names, and may have a weight, which is ignored.
    """
    if path.suffix.lower() in (".graphml", ".xml"):
        data = read_bytes(path, _LARGEST)
        try:
            return _from_graphml(data)
        except (expat.ExpatError, ValueError, LookupError) as error:
            raise ValueError(f"{path} is not valid GraphML: {quoted(error, 200)[1:-1]}") from error
    lines = _lines_with_content(path)
    if lines and _is_header(lines[0].content, [line.content for line in lines[1:]]):
        header = lines.pop(0)
        if not _has_usual_columns(header.content):
            note(f"{path}, line {header.number}: {quoted(header.text)} is taken as a header")
    graph: nx.Graph[Any] = nx.Graph()
    spellings: dict[str, str] = {}
    for number, line, bare in lines:
        try:
            graph.add_edge(*(_node(name, spellings) for name in _ends(bare)))
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}: {quoted(line)}") from None
    if not len(graph):
        raise ValueError(f"{path} holds no edges")
    if padded := [(name, node) for node, name in spellings.items() if name != node]:
        note(f"{path}: numbers lose their padding, so {padded[0][0]} is peer-{padded[0][1]}")
    return graph


class _Line(NamedTuple):
    number: int
    text: str
    content: str  # This is the text without any comment.


def _lines_with_content(path: Path) -> list[_Line]:
    text = read_text(path, _LARGEST)
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _LONGEST_LINE:
            raise ValueError(f"{path}, line {number}: it has over {_LONGEST_LINE} characters")
        content = _REMARK.sub("", line.strip("\ufeff\x1a"))
        if re.search(r"""[^\s,;|"'-]""", content):
            lines.append(_Line(number, line, content))
    # The first line of a Matrix Market file gives the matrix's size.
    return lines[1:] if re.match(r"%%?MatrixMarket", text) else lines


def _fields(line: str) -> list[str]:
    fields = re.split(r"[,;|\t]" if re.search(r"\S *[,;|\t]\s*\S", line) else r"[\s,;|]", line)
    names = (field.strip().strip("\"'") for field in fields)
    return [name for name in names if name.strip("-")]


def _has_usual_columns(line: str) -> bool:
    fields = _fields(line)
    return len(fields) > 1 and all(map(_COLUMN.fullmatch, fields[:2]))


def _is_header(first: str, others: list[str]) -> bool:
    """Return whether the first line is a header.

    As an edge, a line whose names occur nowhere else would be cut off from the rest of the network.
    So "site1,site2" is an edge if one of those sites has another, and otherwise a header.
    """
    fields = _fields(first)
    if any(map(is_numeral, fields)):
        return False
    rest: nx.Graph[str] = nx.Graph()
    for line in others:
        with suppress(ValueError):  # The caller reports such a line, with its number.
            rest.add_edge(*_ends(line))
    if any(field in rest for field in fields[:2]):
        return False
    return _has_usual_columns(first) or (len(rest) > 2 and nx.is_connected(rest))


def _from_graphml(data: bytes) -> "nx.Graph[Any]":
    """Read the nodes and edges of the first graph and of any graph nested in it, without
    attributes.
    """
    graphs: list[nx.Graph[Any]] = []
    open_tags: list[str] = []

    def opened(name: str, fields: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        open_tags.append(tag)
        if len(open_tags) > DEEPEST:
            raise ValueError(f"it is nested more than {DEEPEST} levels deep")
        if open_tags == ["graphml", "graph"]:
            graphs.append(nx.DiGraph() if fields.get("edgedefault") == "directed" else nx.Graph())
        if not graphs or open_tags[-2:-1] != ["graph"] or "data" in open_tags:
            return
        if tag == "hyperedge" or not {*_NEEDS.get(tag, ())} <= fields.keys():
            raise ValueError("it has a hyperedge, a node with no id, or an edge that lacks an end")
        if tag in _NEEDS:
            nx.add_path(graphs[-1], [fields[key] for key in _NEEDS[tag]])

    def refuse(*_: object) -> None:
        raise ValueError("it declares an entity, which could expand to any size")

    parser = expat.ParserCreate()
    parser.StartElementHandler = opened
    parser.EndElementHandler = lambda _: open_tags.pop()
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    parser.Parse(data, True)
    if not graphs:
        raise ValueError("it holds no graph")
    return graphs[0]


def _ends(line: str) -> tuple[str, str]:
    """Return the two peers on a line of an edge list, and refuse a line that is ambiguous."""
    edge = _EDGE.fullmatch(re.sub(r'^[\s,;|]+|(?:[\s,;|]|(?<=[,;|\t])"")+$', "", line))
    if not edge:
        raise ValueError("expected two peers")
    first, gap, second, later_gap, weight = edge.groups()
    first, second = _unquoted(first), _unquoted(second)
    if weight is None:
        has_empty_field = re.match(r" *[,;|]", line) or re.search(r"[,;|] *[,;|]|\t *\t", gap)
        if has_empty_field and is_numeral(second) and not (first + second).isdecimal():
            raise ValueError("a peer is missing before the weight")
        return first, second
    delimiters = _delimiter(gap), _delimiter(later_gap)
    fraction = re.fullmatch(r"[+-]?\d*\.\d+(e[+-]?\d+)?", weight, re.IGNORECASE)
    spaced = {*delimiters} <= {" ", "\t"} and (fraction or (first + second).isdecimal())
    if delimiters[0] != delimiters[1] and not spaced and "-" not in gap:
        raise ValueError(
            f"{delimiters[0]!r} and {delimiters[1]!r} both separate its fields: "
            "use only one of them, and neither inside a name"
        )
    if not is_numeral(_unquoted(weight)) or (
        delimiters[1] in weight.strip(" ") and weight[0] != '"'
    ):
        raise ValueError("expected two peers, and at most a weight")
    return first, second


def _delimiter(gap: str) -> str:
    return next((delimiter for delimiter in ",;|\t" if delimiter in gap), " ")


def _unquoted(field: str) -> str:
    return field[1:-1].strip() if field[0] in "\"'" and field[-1] == field[0] else field


def _node(name: str, spellings: dict[str, str]) -> str:
    node = str(int(name)) if name.isdecimal() else name
    if spellings.setdefault(node, name) != name:
        raise ValueError(f"are {spellings[node]} and {name} one peer? Spell them the same way")
    return node
