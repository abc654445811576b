"""Unfolds typed tables and arrays. Each function gives None for a plain list of edges."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Engine
from snipe_spark.formats.arrow_types import from_objects, is_list
from snipe_spark.formats.edge_shapes.detection import LIST, SAMPLE_ROWS, Sample, Shape, shape_of
from snipe_spark.formats.edge_shapes.unfolding import SCHEMA, Unfolder
from snipe_spark.formats.stored import Rows, StoredTable
from snipe_spark.formats.table import EdgeLayout, Positions, Request, Variable
from snipe_spark.formats.values import labels

_WHERE = "The edges table"
_SAMPLE_CELLS = 400_000


def unfolded_in_memory(
    names: Sequence[str] | None, rows: pa.Table, request: Request, engine: Engine
) -> StoredTable | None:
    if not len(rows):
        return None
    shown = max(4, min(SAMPLE_ROWS, _SAMPLE_CELLS // rows.num_columns))
    shape = shape_of(_sample(names, rows[:shown], len(rows)), request, _WHERE)
    if shape is LIST:
        return None
    return unfolded(
        Unfolder(shape, names, _WHERE, request.decimal, request.missing_values), rows, request, engine
    )


def unfolded_array(array: Any, request: Request, engine: Engine) -> StoredTable | None:
    """Of two dimensions."""
    if len(array) == 2 and request.edge_format in ("auto", "index") and array.shape[1] > 2:
        unfolder = Unfolder(Shape("index", affects=True), None, "The edges array", None, ())
        return unfolded(unfolder, pa.table({"c0": np.ravel(array, "F")}), request, engine)
    return unfolded_in_memory(None, pa.table({f"c{k}": x for k, x in enumerate(array.T)}), request, engine)


def unfolded_on_spark(table: StoredTable, frame: Any, request: Request) -> StoredTable | None:
    """The `frame` of the table is sampled, and never collected."""
    head = frame.limit(SAMPLE_ROWS).collect()
    sample = pa.table({key: from_objects([row[key] for row in head]) for key in frame.columns})
    count = len(head) if len(head) < SAMPLE_ROWS else frame.count()
    shape = shape_of(_sample(table.names, sample, count), request, _WHERE)
    if shape is LIST:
        return None
    unfolder = Unfolder(shape, table.names, _WHERE, request.decimal, request.missing_values)
    if shape.kind == "index" or (shape.kind == "matrix" and (shape.own is None or unfolder.positional)):
        raise InputError(
            f"{_WHERE} is {shape.noun} whose rows are told apart by their order, which Spark does not keep. "
            "Pass it as a pandas table."
        )
    rows = table.load(
        [f"c{place}" for place in (shape.own, *shape.others)] if shape.others else frame.columns
    )
    edges_a_row = max(1, len(unfolder(sample)) // max(len(sample), 1))
    edges = Rows(rows.dataset.map(unfolder), SCHEMA, rows.size * edges_a_row, is_counted=False)
    return _edge_list(unfolder, lambda _: edges, request, None, weighted=False)


def unfolded(unfolder: Unfolder, rows: pa.Table, request: Request, engine: Engine) -> StoredTable:
    edges = unfolder(rows)
    positions = None
    if unfolder.positional:
        positions = Positions(len(rows), rows.num_columns - (unfolder.shape.own is not None), 0, False)
    weighted = bool(pc.any(pc.not_equal(edges["c2"], 1)).as_py())
    return _edge_list(unfolder, lambda _: Rows.in_memory(engine, edges), request, positions, weighted)


def _edge_list(
    unfolder: Unfolder,
    load: Callable[[Sequence[str]], Rows],
    request: Request,
    positions: Positions | None,
    weighted: bool,
) -> StoredTable:
    shape = unfolder.shape
    read = f"{unfolder.where} was read as {shape.noun}"
    if shape.others and unfolder.names:
        read += f" (in {', '.join(unfolder.names[place] for place in shape.others[:12])})"
    if request.weight and shape.kind != "matrix":
        raise InputError(f"{read}, which has no weights for --weight.")
    direction = f"in which each row {'affects' if shape.affects else 'is affected by'} those that it lists"
    if shape.kind == "index":
        direction = "with the sources in one row and those whom they affect in the other"
    names = ("src", "dst", "weight") if weighted or request.weight else ("src", "dst")
    return StoredTable(
        label=request.label,
        columns=[Variable(name, field.name, field.type) for name, field in zip(names, SCHEMA, strict=False)],
        edge_layout=EdgeLayout(("src", "dst"), "weight", f"{read}, {direction}", positions),
        load=load,
    )


def _sample(names: Sequence[str] | None, head: pa.Table, count: int) -> Sample:
    lists = [place for place, column in enumerate(head.columns) if is_list(column.type)]
    columns = [
        [""] * len(head) if pa.types.is_nested(column.type) else pc.fill_null(labels(column), "").to_pylist()
        for column in head.columns
    ]
    header = [] if names is None else [names]
    return Sample([*header, *zip(*columns, strict=True)], count + len(header), bool(header), lists)
