"""Parquet files."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cache, partial
from typing import Any

import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import BYTES_PER_ROW
from snipe_spark.formats.shaped import may_be_shaped
from snipe_spark.formats.table import Request, needed_positions
from snipe_spark.formats.unfolding import is_list

UUID_MARK = {b"parquet": b"UUID"}  # older PyArrow gives such a column the type of any sixteen bytes


def recognises(head: bytes) -> bool:
    return head.startswith(b"PAR1")


def row_count(path: str) -> int:
    import pyarrow.parquet as parquet

    try:
        return int(parquet.read_metadata(path).num_rows)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is not readable Parquet: {error}") from None


def memory_needed(path: str) -> int:
    return BYTES_PER_ROW * row_count(path)


def opened(source: str | pa.NativeFile, **options: object) -> Any:
    """In nanoseconds, an INT96 timestamp in the year 9999 would wrap round."""
    import pyarrow.parquet as parquet

    return parquet.ParquetFile(source, coerce_int96_timestamp_unit="us", **options)


def schema_of(file: Any) -> pa.Schema:
    """Spark and Hive write instants as INT96, which names no zone. Arrow notes what it meant by one."""
    instants = {x.path for x in file.schema if x.physical_type == "INT96"}
    if b"ARROW:schema" in (file.metadata.metadata or {}):
        instants = set()
    uuids = {x.path for x in file.schema if x.logical_type.type == "UUID"}
    fields = (x.with_metadata(UUID_MARK) if x.name in uuids else x for x in file.schema_arrow)
    return pa.schema(x.with_type(pa.timestamp("us", "UTC")) if x.name in instants else x for x in fields)


def read(path: str, names: Collection[str]) -> pa.Table:
    """Those of the columns that it has, and at least one."""
    file = opened(path)
    return file.read(
        [name for name in file.schema_arrow.names if name in names] or file.schema_arrow.names[:1]
    )


def needed_columns(
    schema: pa.Schema, read: Callable[[list[str]], pa.Table], request: Request, needed: Collection[str] | None
) -> pa.Table:
    """A column that is not needed holds nothing, but keeps its name and shows if it is of floats or dates."""
    names = schema.names
    shaped = may_be_shaped(names, request, any(map(is_list, schema.types)))
    rows = read(
        names if shaped else [names[k] for k in sorted(needed_positions(names, request, needed))] or names[:1]
    )
    nothing = cache(partial(pa.nulls, len(rows)))
    return pa.table(
        {x.name: nothing(_stand_in(x.type)) for x in schema}
        | {name: rows[name] for name in rows.column_names}
    )


def common_schema(schemas: Iterable[pa.Schema], path: str) -> pa.Schema:
    """Of the files of one table. A column may be missing from some."""

    def decoded(column: pa.Field) -> pa.Field:
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        return pa.field(column.name, kind, metadata=UUID_MARK if column.metadata == UUID_MARK else None)

    plain = dict.fromkeys(pa.schema(map(decoded, each)) for each in schemas)
    try:
        return pa.unify_schemas(list(plain), promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"{path} is not readable as one Parquet table: {error}") from None


def conformed(rows: pa.RecordBatch | pa.Table, schema: pa.Schema, constants: Mapping[str, str]) -> pa.Table:
    """With just these columns. The `constants` come from its file's path."""

    def column(field: pa.Field) -> pa.Array:
        if field.name in constants:
            return pa.repeat(constants[field.name], len(rows))
        return (
            rows[field.name].cast(field.type, safe=False)
            if field.name in rows.schema.names
            else pa.nulls(len(rows), field.type)
        )

    return pa.table(list(map(column, schema)), schema=schema)


def _stand_in(kind: pa.DataType) -> pa.DataType:
    dated = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
    return pa.float32() if pa.types.is_floating(kind) else pa.date32() if dated else pa.null()
