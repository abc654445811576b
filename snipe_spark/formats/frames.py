"""Tables in memory. Narwhals turns any kind but pandas' into Arrow, and back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from snipe_spark.core.columns import as_lists
from snipe_spark.engines.base import Engine
from snipe_spark.engines.session import is_spark_frame
from snipe_spark.formats.arrow_types import COLLECTIONS, from_objects, is_list, simplified
from snipe_spark.formats.edge_shapes.detection import may_be_shaped
from snipe_spark.formats.edge_shapes.tables import unfolded_in_memory
from snipe_spark.formats.stored import Rows, StoredTable
from snipe_spark.formats.survey_files import VALUE_LABELS
from snipe_spark.formats.table import Request, Variable

_HEAD_ROWS = 200  # that are looked at to tell what a column holds
Read = Callable[[Sequence[int]], Sequence[pa.ChunkedArray]]  # the columns at some places


def collected(table: Any) -> Any:
    """As Arrow, if it is a frame of another kind. A lazy query is run once, as its rows may change."""
    if isinstance(table, pd.DataFrame | pa.Table) or is_spark_frame(table):
        return table
    import narwhals as nw

    frame = nw.from_native(table, pass_through=True)
    is_frame = isinstance(frame, nw.DataFrame | nw.LazyFrame)
    if is_frame and frame.implementation.is_polars():
        polars = frame.lazy().collect().to_native()
        beyond_arrow = [x for x in polars if str(x.dtype) in ("Int128", "UInt128", "Object")]
        return polars.with_columns(x.map_elements(format, return_dtype=str) for x in beyond_arrow).to_arrow()
    if isinstance(table, pa.RecordBatch | pa.RecordBatchReader) or (
        is_frame and hasattr(table, "__arrow_c_stream__")
    ):
        return pa.table(table)  # unlike Narwhals, it lets a join keep two columns of one name
    return frame.lazy().collect(backend="pyarrow").to_native() if is_frame else table


def like(example: Any, rows: pa.Table) -> Any:
    """As a Polars or an Arrow table if the `example` is one, and otherwise as pandas."""
    import narwhals as nw

    if nw.dependencies.is_polars_dataframe(example) or nw.dependencies.is_polars_lazyframe(example):
        return nw.from_native(rows).to_polars()
    return rows if isinstance(example, pa.Table | pa.RecordBatch) else rows.to_pandas()


def from_arrow(table: pa.Table, request: Request, engine: Engine) -> StoredTable:
    return from_columns(table[:_HEAD_ROWS], lambda places: [table.column(k) for k in places], request, engine)


def from_columns(head: pa.Table, read: Read, request: Request, engine: Engine) -> StoredTable:
    """Of Arrow columns that are read when they are needed. The `head` may have no rows."""
    names = head.column_names

    def rows(places: Sequence[int]) -> pa.Table:
        return pa.table({f"c{k}": simplified(column) for k, column in zip(places, read(places), strict=True)})

    if may_be_shaped(names, request, any(map(is_list, head.schema.types))):
        whole = rows(range(len(names)))
        return unfolded_in_memory(names, whole, request, engine) or from_arrow(
            whole.rename_columns(names), request._replace(edge_format="list"), engine
        )
    decimal = request.decimal or "point"
    return StoredTable(
        label=request.label,
        columns=[Variable.of(name, k, simplified(head.column(k)), decimal) for k, name in enumerate(names)],
        load=lambda keys: Rows.in_memory(engine, rows([int(key[1:]) for key in keys])),
    )


def from_pandas(frame: pd.DataFrame, request: Request, engine: Engine) -> StoredTable:
    """Column by column, as one that nobody asks for may hold anything. A named index counts as a column."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    columns = [*frame.items(), *((name, frame.index.get_level_values(name)) for name in levels)]
    lists = request.label == "edges" and any(_holds_lists(values) for _, values in columns)
    if len(frame) and may_be_shaped([str(name) for name, _ in columns], request, lists):
        by_id = _with_ids_first(frame, columns)
        rows = pa.table({f"c{k}": _cells(values) for k, (_, values) in enumerate(by_id)})
        if unfolded := unfolded_in_memory([str(name) for name, _ in by_id], rows, request, engine):
            return unfolded
    first = np.arange(min(len(frame), _HEAD_ROWS))
    head = pa.table([from_objects(values.take(first)) for _, values in columns], [str(x) for x, _ in columns])
    table = from_columns(
        head,
        lambda places: [from_objects(columns[k][1]) for k in places],
        request._replace(edge_format="list"),
        engine,
    )
    value_labels: Mapping[str, Mapping[str, str]] = frame.attrs.get(VALUE_LABELS, {})
    return replace(table, columns=[x._replace(value_labels=value_labels.get(x.name)) for x in table.columns])


def _with_ids_first(frame: pd.DataFrame, columns: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """In a matrix or a table of nominations, the rows' own ids are often the index."""
    if len(columns) > frame.shape[1]:
        return [columns[-1], *columns[:-1]]
    labelled = not isinstance(frame.index, pd.RangeIndex)
    if labelled and set(map(str, frame.index)) == set(map(str, frame.columns)):
        return [("", frame.index), *columns]
    return columns


def _holds_lists(values: Any) -> bool:
    return values.dtype == object and any(isinstance(x, COLLECTIONS) for x in islice(values, _HEAD_ROWS))


def _cells(values: Any) -> pa.ChunkedArray:
    """In a column of lists, a single value is a list of one."""
    if not _holds_lists(values):
        return from_objects(values)
    lists = [list(cell) if isinstance(cell, COLLECTIONS) else [cell] for cell in values]
    return as_lists(from_objects([item for cell in lists for item in cell]), np.array(list(map(len, lists))))
