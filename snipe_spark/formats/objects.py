"""Whatever a user can hold in memory, as a table: frames, graphs, matrices, arrays and dicts."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse

from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Engine
from snipe_spark.formats.arrow_types import from_objects
from snipe_spark.formats.edge_shapes.tables import unfolded_array
from snipe_spark.formats.frames import from_arrow, from_pandas
from snipe_spark.formats.graph_files import CountedFromOne
from snipe_spark.formats.stored import StoredTable
from snipe_spark.formats.table import EdgeLayout, Positions, Request

_MATRIX = "The edges were read as an adjacency matrix, in which each row is affected by those that it lists"


def is_networkx(data: Any) -> bool:
    return "networkx" in sys.modules and isinstance(data, sys.modules["networkx"].Graph)


def from_memory(data: Any, request: Request, engine: Engine) -> StoredTable:
    edges = request.label == "edges"
    if isinstance(data, pd.DataFrame):
        return from_pandas(data, request, engine)
    if isinstance(data, pa.Table):
        return from_arrow(data, request, engine)
    if is_networkx(data):
        return (
            _graph(data, request, engine) if edges else from_pandas(_nodes(data, request.id), request, engine)
        )
    if isinstance(data, CountedFromOne):
        return _sparse(data.matrix, 1, request, engine)
    if scipy.sparse.issparse(data):
        return _sparse(data, 0, request, engine)
    if edges and isinstance(data, np.ndarray) and data.ndim == 2:
        return unfolded_array(np.asarray(data), request, engine) or _pairs(data, request, engine)
    if edges and isinstance(data, Mapping):
        lists = pd.DataFrame({request.id: list(data), "neighbours": list(map(list, data.values()))})
        return from_pandas(lists, request, engine)
    raise InputError(
        f"The {request.label} must be a path or a Spark, pandas, Polars, DuckDB or Arrow table, not "
        f"{type(data).__name__}."
    )


def _nodes(graph: Any, id_name: str) -> pd.DataFrame:
    attributes = pd.DataFrame([values for _, values in graph.nodes(data=True)], dtype=object)
    return attributes.assign(**{id_name: pd.Series(list(graph), dtype=object)})


def _pairs(array: Any, request: Request, engine: Engine) -> StoredTable:
    names = dict(enumerate(("src", "dst", request.weight or "3")))
    pairs = pd.DataFrame(array).rename(columns=lambda place: names.get(place, str(place + 1)))
    return from_pandas(pairs, request._replace(edge_format="list"), engine)


def _graph(graph: Any, request: Request, engine: Engine) -> StoredTable:
    _refuse_another_shape(request, "list")
    ties = list(graph.edges(data=request.weight or "weight"))
    if not graph.is_directed():
        ties += [(dst, src, weight) for src, dst, weight in ties if src != dst]
    src, dst, weights = (from_objects([tie[part] for tie in ties]) for part in range(3))
    weighted = any(weight not in (None, 1) for *_, weight in ties)
    return _edges(src, dst, weights, weighted, EdgeLayout(("src", "dst")), request, engine)


def _sparse(matrix: Any, first: int, request: Request, engine: Engine) -> StoredTable:
    _refuse_another_shape(request, "matrix")
    entries = scipy.sparse.coo_array(matrix)
    present = entries.data != 0
    weights = entries.data[present].astype(float)
    layout = EdgeLayout(
        ("src", "dst"), None, _MATRIX, Positions(matrix.shape[0], matrix.shape[1], first, True)
    )
    src, dst = (ends[present].astype(np.int64) + first for ends in (entries.col, entries.row))
    return _edges(src, dst, weights, bool((weights != 1).any()), layout, request, engine)


def _edges(
    src: Any, dst: Any, weights: Any, weighted: bool, layout: EdgeLayout, request: Request, engine: Engine
) -> StoredTable:
    """Weights that nobody asked for are a column too, so that the result says that they went unused."""
    columns = {"src": src, "dst": dst}
    if weighted or request.weight:
        columns[request.weight or "weight"] = weights
    return replace(
        from_arrow(pa.table(columns), request._replace(edge_format="list"), engine), edge_layout=layout
    )


def _refuse_another_shape(request: Request, own: str) -> None:
    if request.edge_format not in ("auto", own):
        raise InputError(
            f"These edges are a graph already, so --edge-format {request.edge_format} does not apply."
        )
