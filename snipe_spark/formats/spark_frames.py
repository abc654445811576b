"""A Spark DataFrame as a table, whose values are those that it would have in memory."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Dataset
from snipe_spark.formats.arrow_types import is_list, simplified
from snipe_spark.formats.edge_shapes.detection import may_be_shaped
from snipe_spark.formats.edge_shapes.tables import unfolded_on_spark
from snipe_spark.formats.stored import Rows, StoredTable
from snipe_spark.formats.table import Request, Variable

if TYPE_CHECKING:
    from snipe_spark.engines.spark import SparkEngine

# Stand-ins, so that a nested column that is never loaded need not have a type that Arrow knows.
_NESTED = {"array": pa.list_(pa.null()), "struct": pa.struct([]), "map": pa.struct([]), "udt": pa.struct([])}


def from_spark(
    frame: Any, request: Request, engine: SparkEngine, size: int | None = None, unreadable: Sequence[str] = ()
) -> StoredTable:
    """The `size` is given for a frame that reads plain files, which the caller watches.

    Those files may also have columns that Spark cannot read.
    """
    if frame.isStreaming:
        raise InputError(f"The {request.label} table is a stream. Write it to a table and analyse that.")
    names = frame.columns
    frame = frame.toDF(*(f"c{place}" for place in range(len(names))))
    nested = {x.name: _NESTED.get(_type_name(x.dataType)) for x in frame.schema}
    frame = frame.select([_for_arrow(x).alias(x.name) for x in frame.schema])
    kinds = {x.name: x.dataType for x in frame.schema}
    decimal = request.decimal or "point"
    columns = [
        Variable.of(name, place, simplified(pa.chunked_array([], _arrow_type(kinds[key]))), decimal)
        if nested[key] is None
        else Variable(name, key, nested[key])
        for place, (name, key) in enumerate(zip(names, kinds, strict=True))
    ]

    def dataset(rows: Any, any_text: bool) -> Dataset[pa.Table]:
        return engine.from_frame(rows, any_text=any_text).map(_simplified)

    def load(keys: Sequence[str]) -> Rows:
        rows = frame.select(*keys)
        count = size or 0
        if keys and size is None:
            rows, count = engine.watch(rows, request.label)
        schema = _simplified(pa.schema((key, _arrow_type(kinds[key])) for key in keys).empty_table()).schema
        return Rows(dataset(rows, False), schema, count)

    def peek(keys: Collection[str]) -> Dataset[pa.Table]:
        return dataset(frame.select(*keys), True)

    table = StoredTable(label=request.label, columns=columns, load=load, peek=peek, unreadable=unreadable)
    if may_be_shaped(names, request, any(is_list(each.kind) for each in columns)):
        return unfolded_on_spark(table, frame, request) or table
    return table


def _type_name(kind: Any) -> str:
    from pyspark.sql.types import UserDefinedType

    return "udt" if isinstance(kind, UserDefinedType) else str(kind.typeName())


def _for_arrow(column: Any) -> Any:
    """Maps become JSON, and the types that Arrow lacks become text."""
    from pyspark.sql import functions as F
    from pyspark.sql import types as T

    if column.dataType.typeName() in ("map", "variant"):
        return F.to_json(column.name)
    times = T.DateType, T.TimestampType, T.TimestampNTZType, T.DayTimeIntervalType
    kept = T.NumericType, T.BooleanType, T.BinaryType, T.ArrayType, T.StructType, *times
    return F.col(column.name) if isinstance(column.dataType, kept) else F.col(column.name).cast("string")


def _arrow_type(kind: Any) -> pa.DataType:
    from pyspark.sql.pandas.types import to_arrow_type

    zoned: Any = {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_type).parameters else {}
    return to_arrow_type(kind, **zoned)


def _simplified(rows: pa.Table) -> pa.Table:
    return pa.table({key: simplified(rows[key]) for key in rows.column_names})
