"""GraphML, GEXF, GML and Pajek through NetworkX, and matrices through SciPy and NumPy."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import scipy.sparse

from snipe_spark.core.errors import InputError
from snipe_spark.formats.text.streams import File, chunks


def _text(head: bytes) -> str:
    """Its ASCII, in any encoding."""
    return head.decode("ascii", "ignore").replace("\0", "").lstrip()


def is_xml(head: bytes) -> bool:
    return bool(re.match(r"<(\?xml|!|graphml|gexf)", _text(head), re.IGNORECASE))


def is_gml(head: bytes) -> bool:
    return bool(re.match(r"((#|Creator\s|Version\s)[^\n]*\s*)*graph\s*\[", _text(head)))


def is_pajek(head: bytes) -> bool:
    return bool(re.match(r"(%.*\s*)*\*(network|vertices)\s", _text(head), re.IGNORECASE))


def is_numpy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY") or (head.startswith(b"PK\x03\x04") and b".npy" in head[30:120])


def is_matrix_market(head: bytes) -> bool:
    return bool(re.match(r"%+ ?matrixmarket\s", _text(head), re.IGNORECASE))


class _Root(Exception):
    """The name of a document's first element."""


def _root(content: bytes, path: str) -> str:
    """Entities can only be declared before the first element, so none is ever expanded or fetched."""

    def refuse(*_: object) -> None:
        raise InputError(
            f"{path} declares XML entities, which are never expanded or fetched. Save it without them."
        )

    def stop(name: str, _: object) -> None:
        raise _Root(name)

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    parser.StartElementHandler = stop
    try:
        parser.Parse(content, True)
    except _Root as root:
        return str(root).rpartition(":")[2].lower()
    return ""


def _graphml(content: bytes) -> Any:
    import networkx

    graph = networkx.read_graphml(io.BytesIO(content))
    keys, defaults = networkx.GraphMLReader().find_graphml_keys(ElementTree.fromstring(content))
    for key, value in defaults.items():
        if keys[key]["for"] in ("all", None):
            for side in ("node_default", "edge_default"):
                graph.graph.setdefault(side, {}).setdefault(keys[key]["name"], value)
    # igraph numbers the nodes n0, n1, ..., and keeps their own ids under this key.
    return _named(graph, ["name"]) if "v_name" in keys else graph


def _gexf(content: bytes) -> Any:
    """NetworkX knows only some spellings of the namespace, and not that a weight is 1 by default."""
    import networkx

    root = ElementTree.fromstring(content)
    for element in root.iter():
        element.tag = re.sub(
            r"^(\{https?://(www\.)?gexf.net/1\.[23](draft)?\})?(?=\w)",
            "{http://www.gexf.net/1.2draft}",
            element.tag,
        )
    graph = networkx.read_gexf(io.BytesIO(ElementTree.tostring(root)))
    graph.graph.setdefault("edge_default", {}).setdefault("weight", 1.0)
    return graph


def _named(graph: Any, attributes: Sequence[str]) -> Any:
    """By the first of these attributes of which every node has its own value."""
    import networkx

    for attribute in attributes:
        names = networkx.get_node_attributes(graph, attribute)
        if len(set(names.values())) == len(graph):
            return networkx.relabel_nodes(graph, names)
    return graph


def read_xml(content: bytes, path: str) -> Any:
    readers = {"graphml": _graphml, "gexf": _gexf}
    if (root := _root(content, path)) not in readers:
        raise InputError(f"{path} is XML, but neither GraphML nor GEXF.")
    if root == "graphml" and len(re.findall(rb"<graph[\s>]", content)) > 1:
        raise InputError(
            f"{path} holds several graphs, or one inside another. Save the one to analyse alone."
        )
    graph = readers[root](content)
    for _, attributes in graph.nodes(data=True):
        for name, value in graph.graph.get("node_default", {}).items():
            attributes.setdefault(name, value)
    for *_, attributes in graph.edges(data=True):
        for name, value in graph.graph.get("edge_default", {}).items():
            attributes.setdefault(name, value)
        for name in ("id", "networkx_key"):
            attributes.pop(name, None)
    return graph


def _decoded(content: bytes, path: str) -> str:
    return "".join(chunks(File(path, content=content), None, longest=len(content) + 1))


def read_gml(content: bytes, path: str) -> Any:
    """A node goes by its label or its name if all have their own, and otherwise by its number."""
    import networkx

    # Other programs repeat edges without saying so.
    text = re.sub(
        r"graph\s*\[",
        "graph [ multigraph 1 ",
        re.sub(r"\bmultigraph\s+\d", "", _decoded(content, path)),
        count=1,
    )
    # NetworkX takes an exponent only after a decimal point.
    text = re.sub(
        r'("[^"]*")|(?<![\w.])(\d+)(?=[eE][+-]?\d)', lambda found: found[1] or f"{found[2]}.0", text
    )
    return _named(networkx.parse_gml(text.splitlines(), label=None), ["label", "name"])


def read_pajek(content: bytes, path: str) -> Any:
    """NetworkX drops all but one section of ties, and needs every vertex listed, so it gets them in turn."""
    import networkx

    lines = [
        line.strip()
        for line in _decoded(content, path).splitlines()
        if line.strip() and line.lstrip()[0] != "%"
    ]
    starts = [place for place, line in enumerate(lines) if line.startswith("*")]
    sections = [
        (lines[a].lower().split(), lines[a + 1 : b]) for a, b in zip(starts, [*starts[1:], None], strict=True)
    ]
    sizes, listed = next((words[1:], body) for words, body in sections if words[0] == "*vertices")
    count = int(sizes[0])
    first_mode = int(sizes[1]) if sizes[1:] and sizes[1].isdigit() else 0
    if count > max(len(content), 10**6):
        raise InputError(f"{path} says that it has {count:,} vertices, which is more than it could name.")
    named = {line.split()[0]: line for line in listed if len(line.split()) > 1}
    vertices = [f"*vertices {count}", *(named.get(str(k), f"{k} {k}") for k in range(1, count + 1))]
    graph = networkx.MultiDiGraph(networkx.parse_pajek(vertices))
    if len(graph) < count:
        raise InputError(f"{path} gives two vertices the same label.")
    for (kind, *_), body in sections:
        if kind in ("*arcslist", "*edgeslist"):
            kind = kind.removesuffix("list")
            body = [f"{row[0]} {other}" for row in map(str.split, body) for other in row[1:]]
        if kind == "*matrix":  # with two modes, its rows are the first and its columns the second
            matrix = np.array(" ".join(body).split(), dtype=float).reshape(
                first_mode or count, count - first_mode
            )
            kind = "*arcs"
            body = [f"{i + 1} {first_mode + j + 1} {matrix[i, j]}" for i, j in np.argwhere(matrix)]
        if kind in ("*arcs", "*edges"):
            graph.add_edges_from(
                networkx.parse_pajek([*vertices, kind, *body]).to_directed().edges(data=True)
            )
        elif kind not in ("*vertices", "*network"):
            raise InputError(
                f"{path} has a section {kind}, which cannot be read. Save the network alone, as .net."
            )
    for _, attributes in graph.nodes(data=True):
        attributes.pop("id", None)  # the vertex's number, and not its name
    return graph


def read_numpy(content: bytes, path: str) -> Any:
    stored = np.load(io.BytesIO(content), allow_pickle=False)
    if isinstance(stored, np.ndarray):
        return stored
    if "format" in stored:
        return scipy.sparse.load_npz(io.BytesIO(content))
    if len(stored) != 1:
        raise InputError(f"{path} holds several arrays ({', '.join(stored)}). Save the graph alone.")
    return stored[stored.files[0]]


class CountedFromOne(NamedTuple):
    """A sparse matrix whose first row is id 1."""

    matrix: Any


def read_matrix_market(content: bytes, path: str) -> Any:
    from scipy.io import mminfo, mmread

    text = re.sub(r"(?i)^\s*%+ ?matrixmarket", "%%MatrixMarket", _decoded(content, path)).encode()
    if (entries := mminfo(io.BytesIO(text))[2]) > 2 * len(text):
        raise InputError(f"{path} says that it has {entries:,} entries, which is more than it could hold.")
    matrix = mmread(io.BytesIO(text))
    return CountedFromOne(matrix) if scipy.sparse.issparse(matrix) else np.asarray(matrix)
