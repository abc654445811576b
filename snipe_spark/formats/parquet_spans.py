"""Parquet files that Spark's Python workers read themselves, so that the JVM sees no rows."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.packing import TABLE_ROWS, tables
from snipe_spark.formats.parquet import UUID_MARK, common_schema, conformed, opened, schema_of
from snipe_spark.formats.paths import Location, partition_values
from snipe_spark.formats.shaped import may_be_shaped
from snipe_spark.formats.table import Request, Table, needed_positions, typed_positions
from snipe_spark.formats.typed import is_dated, is_fractional, simple_column
from snipe_spark.formats.unfolding import is_list

_BYTES_A_COLUMN = (
    8_000_000  # Arrow holds a few pages of each, which for a wide table is more than a worker has
)
_NARROW = 8  # columns
_SUMMED = 16  # times as many rows to a task, where they are summed as they are read


class _RowGroup(NamedTuple):
    path: str
    number: int


class Footers(NamedTuple):
    schema: pa.Schema  # with the columns of the paths, as text
    groups: list[tuple[_RowGroup, int]]  # with their rows

    @staticmethod
    def of(location: Location) -> Footers:

        schemas = []
        groups = []
        for path in location.files:
            try:
                with opened(path) as file:
                    footer = file.metadata
                    stored = schema_of(file)
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"{path} is not readable Parquet: {error}") from None
            constants = dict.fromkeys(partition_values(path, location.path), pa.string())
            own = [x for x in stored if x.name not in constants]
            schemas.append(pa.schema([*own, *constants.items()]))
            groups += [
                (_RowGroup(path, k), footer.row_group(k).num_rows) for k in range(footer.num_row_groups)
            ]
        return Footers(common_schema(schemas, location.path), groups)

    @property
    def rows(self) -> int:
        return sum(rows for _, rows in self.groups)


def beyond_spark(column: pa.Field) -> bool:
    """Nanoseconds, times of day and UUIDs, which its own reader fails on."""
    kind = column.type
    in_nanoseconds = pa.types.is_timestamp(kind) and kind.unit == "ns"
    return bool(in_nanoseconds or pa.types.is_time(kind) or column.metadata == UUID_MARK)


def read_by_workers(
    location: Location, footers: Footers, request: Request, engine: Engine, needed: Collection[str] | None
) -> Table | None:
    """None for the files that are left to Spark's own reader."""
    schema = footers.schema
    empty = footers.schema.empty_table()
    wanted = needed_positions(schema.names, request, needed)
    typed = typed_positions(schema.names, request)
    wide = len(wanted) > max(_NARROW, engine.budget.room // _BYTES_A_COLUMN)
    wide &= not any(beyond_spark(schema.field(k)) for k in wanted)
    if may_be_shaped(schema.names, request, any(map(is_list, schema.types))) or wide or not wanted:
        return None
    spans: list[list[_RowGroup]] = [[]]
    filled = 0
    most = TABLE_ROWS * (_SUMMED if request.label == "events" else 1) * _NARROW // max(len(wanted), _NARROW)
    for group, count in footers.groups:
        if filled >= most:
            spans = [*spans, []]
            filled = 0
        spans[-1].append(group)
        filled += count
    pieces = engine.dataset([*spans, []][: max(len(spans), 2)])  # two workers start at once

    def rows(columns: Collection[int]) -> Dataset[pa.Table]:
        fields = {f"c{k}": schema.field(k) for k in sorted(columns)}
        return pieces.flat_map(
            partial(_rows, location.path, fields, {f"c{k}" for k in typed}, engine.budget.batch)
        )

    loaded = {index: simple_column(empty[index], index in typed) for index in wanted}
    return Table(
        request.label,
        schema.names,
        [None if (column := loaded.get(index)) is None else column.type for index in range(len(schema))],
        rows(wanted),
        footers.rows,
        [request.decimal or "point"] * len(schema),
        fractional=[index for index, column in enumerate(empty.columns) if is_fractional(column)],
        dated=[index for index, column in enumerate(empty.columns) if is_dated(column)],
        peek=rows,
        count=lambda: footers.rows,
    )


def _rows(
    root: str,
    fields: Mapping[str, pa.Field],
    typed: Collection[str],
    most_bytes: int,
    span: Sequence[_RowGroup],
) -> Iterator[pa.Table]:
    for rows in tables(most_bytes, _batches(root, pa.schema(fields.values()), span)):
        columns = {key: simple_column(rows[field.name], key in typed) for key, field in fields.items()}
        yield pa.table({key: column for key, column in columns.items() if column is not None})


def _batches(root: str, schema: pa.Schema, span: Sequence[_RowGroup]) -> Iterator[pa.RecordBatch]:

    for path in dict.fromkeys(group.path for group in span):
        numbers = [group.number for group in span if group.path == path]
        constants = partition_values(path, root)
        try:
            with opened(path, buffer_size=1 << 20, pre_buffer=False) as file:
                names = [
                    name for name in file.schema_arrow.names if name in schema.names
                ] or file.schema_arrow.names[:1]
                for batch in file.iter_batches(row_groups=numbers, columns=names, use_threads=False):
                    yield from conformed(batch, schema, constants).to_batches()
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{path} is not readable Parquet on Spark's workers: {error}") from None
