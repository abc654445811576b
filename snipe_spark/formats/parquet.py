"""Parquet files, which Arrow reads: in memory, or on Spark's Python workers so that the JVM sees no rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import pyarrow as pa

from snipe_spark.core.arrays import in_order
from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Engine
from snipe_spark.engines.packing import TABLE_ROWS, tables
from snipe_spark.formats.arrow_types import simplified
from snipe_spark.formats.names import loose, partition_values
from snipe_spark.formats.stored import Rows

_UUID_MARK = {b"parquet": b"UUID"}  # older PyArrow gives such a column the type of any sixteen bytes
_BYTES_A_COLUMN = (
    8_000_000  # Arrow holds a few pages of each, which for a wide table is more than a worker has
)
_NARROW = 8  # columns
_BATCH_VALUES = 1 << 16  # of a column, in each batch that Arrow gives


class _RowGroup(NamedTuple):
    path: str
    number: int
    rows: int
    members: Mapping[str, int]  # of each column of lists

    def values(self, names: Iterable[str]) -> int:
        """In the longest of these columns."""
        return max([self.rows, *(self.members.get(loose(name), 0) for name in names)])


class ParquetFiles(NamedTuple):
    paths: Sequence[str]
    root: str
    schema: pa.Schema  # with the columns of the paths, as text
    groups: list[_RowGroup]

    @staticmethod
    def of(paths: Sequence[str], root: str) -> ParquetFiles:
        schemas = []
        groups: list[_RowGroup] = []
        for path in paths:
            with opened(path) as file:
                constants = dict.fromkeys(partition_values(path, root), pa.string())
                own = [each for each in schema_of(file) if each.name not in constants]
                groups += _row_groups(path, file)
            schemas.append(pa.schema([*own, *constants.items()]))
        return ParquetFiles(paths, root, _common_schema(schemas, root), groups)

    def values(self, names: Collection[str] = ()) -> int:
        """Its rows, or the members of those columns' lists if they are more."""
        return sum(group.values(name.partition(".")[0] for name in names) for group in self.groups)

    def columns(self, threads: int, places: Sequence[int]) -> list[pa.ChunkedArray]:
        """Read whole."""
        schema = pa.schema(self.schema.field(place) for place in places)

        def read(path: str) -> pa.Table:
            with opened(path) as file:
                return _conformed(
                    file.read(_present(file, schema)), schema, partition_values(path, self.root)
                )

        return list(pa.concat_tables(in_order(read, self.paths, threads)).columns)

    def suit_workers(self, engine: Engine, keys: Collection[str]) -> bool:
        """Whether these columns are few enough, or Spark's own reader would fail on them."""
        narrow = len(keys) <= max(_NARROW, engine.budget.room // _BYTES_A_COLUMN)
        return narrow or any(beyond_spark(self.schema.field(int(key[1:]))) for key in keys)

    def by_workers(self, engine: Engine, keys: Sequence[str], rows_a_task: int = TABLE_ROWS) -> Rows:
        fields = {key: self.schema.field(int(key[1:])) for key in keys}
        most = rows_a_task * _NARROW // max(len(keys), _NARROW)
        spans: list[list[_RowGroup]] = [[]]
        filled = 0
        for group in self.groups:
            if filled >= most:
                spans.append([])
                filled = 0
            spans[-1].append(group)
            filled += group.values(each.name for each in fields.values())
        pieces = engine.dataset(spans if len(spans) > 1 else [*spans, []])  # two workers start at once
        rows = pieces.flat_map(partial(_span_rows, self.root, fields, engine.budget.batch))
        return Rows(rows, _by_key(fields, self.schema.empty_table()).schema, self.values())


@contextmanager
def opened(source: str | pa.NativeFile, **options: object) -> Iterator[Any]:
    """In nanoseconds, an INT96 timestamp in the year 9999 would wrap round."""
    import pyarrow.parquet as parquet

    try:
        with parquet.ParquetFile(source, coerce_int96_timestamp_unit="us", **options) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is not readable Parquet: {error}") from None


def schema_of(file: Any) -> pa.Schema:
    """Spark and Hive write instants as INT96, which names no zone. Arrow notes what it meant by one."""
    instants = {x.path for x in file.schema if x.physical_type == "INT96"}
    if b"ARROW:schema" in (file.metadata.metadata or {}):
        instants = set()
    uuids = {x.path for x in file.schema if x.logical_type.type == "UUID"}
    fields = (x.with_metadata(_UUID_MARK) if x.name in uuids else x for x in file.schema_arrow)
    return pa.schema(x.with_type(pa.timestamp("us", "UTC")) if x.name in instants else x for x in fields)


def beyond_spark(column: pa.Field) -> bool:
    """Nanoseconds, times of day and UUIDs, which its own reader fails on."""
    kind = column.type
    in_nanoseconds = pa.types.is_timestamp(kind) and kind.unit == "ns"
    return bool(in_nanoseconds or pa.types.is_time(kind) or column.metadata == _UUID_MARK)


def _row_groups(path: str, file: Any) -> Iterator[_RowGroup]:
    lists = {loose(x.path.partition(".")[0]): k for k, x in enumerate(file.schema) if x.max_repetition_level}
    for number in range(file.metadata.num_row_groups):
        group = file.metadata.row_group(number)
        yield _RowGroup(
            path, number, group.num_rows, {x: group.column(k).num_values for x, k in lists.items()}
        )


def _common_schema(schemas: Iterable[pa.Schema], path: str) -> pa.Schema:
    """Of the files of one table. A column may be missing from some."""

    def decoded(column: pa.Field) -> pa.Field:
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        return pa.field(column.name, kind, metadata=_UUID_MARK if column.metadata == _UUID_MARK else None)

    plain = dict.fromkeys(pa.schema(map(decoded, each)) for each in schemas)
    try:
        return pa.unify_schemas(list(plain), promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"{path} is not readable as one Parquet table: {error}") from None


def _present(file: Any, schema: pa.Schema) -> list[str]:
    """Those of the columns that it has, and at least one, so that its rows are counted."""
    names = file.schema_arrow.names
    return [name for name in names if name in schema.names] or list(names[:1])


def _conformed(rows: pa.RecordBatch | pa.Table, schema: pa.Schema, constants: Mapping[str, str]) -> pa.Table:
    """With just these columns. The `constants` come from its file's path."""

    def column(field: pa.Field) -> pa.Array:
        if field.name in constants:
            return pa.repeat(constants[field.name], len(rows))
        if field.name in rows.schema.names:
            return rows[field.name].cast(field.type, safe=False)
        return pa.nulls(len(rows), field.type)

    return pa.table(list(map(column, schema)), schema=schema)


def _by_key(fields: Mapping[str, pa.Field], rows: pa.Table) -> pa.Table:
    return pa.table({key: simplified(rows[field.name]) for key, field in fields.items()})


def _span_rows(
    root: str, fields: Mapping[str, pa.Field], most_bytes: int, span: Sequence[_RowGroup]
) -> Iterator[pa.Table]:
    return (
        _by_key(fields, rows) for rows in tables(most_bytes, _batches(root, pa.schema(fields.values()), span))
    )


def _batches(root: str, schema: pa.Schema, span: Sequence[_RowGroup]) -> Iterator[pa.RecordBatch]:
    for path, own in groupby(span, lambda group: group.path):
        groups = list(own)
        size = min(1 + _BATCH_VALUES * each.rows // max(each.values(schema.names), 1) for each in groups)
        numbers = [each.number for each in groups]
        constants = partition_values(path, root)
        with opened(path, buffer_size=1 << 20, pre_buffer=False) as file:
            for batch in file.iter_batches(size, numbers, _present(file, schema), use_threads=False):
                yield from _conformed(batch, schema, constants).to_batches()
