"""What every reader gives: a table's columns, and a way to load some of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.formats.names import positions
from snipe_spark.formats.nesting import InnerColumn, inner_column
from snipe_spark.formats.table import Header, Peek, Table, Variable

_PIECE_ROWS = 500_000  # of a table in memory that is sent to Spark, for each task


class Rows(NamedTuple):
    dataset: Dataset[pa.Table]
    schema: pa.Schema
    size: int
    is_counted: bool = True

    @staticmethod
    def in_memory(engine: Engine, rows: pa.Table) -> Rows:
        pieces = [rows]
        if engine.name != "local" and len(rows) > _PIECE_ROWS:
            # take, not slice: a pickled slice carries the whole table's buffers.
            pieces = list(map(rows.take, np.array_split(np.arange(len(rows)), len(rows) // _PIECE_ROWS + 1)))
        return Rows(engine.dataset(pieces), rows.schema, len(rows))


@dataclass(frozen=True, kw_only=True)
class StoredTable(Header):
    load: Callable[[Sequence[str]], Rows]  # by the columns' keys
    peek: Peek | None = None  # where loading costs more, as it guards against changes
    unreadable: Sequence[str] = ()  # further columns, whose types Spark cannot read

    def select(self, names: Collection[str], lists: Collection[str] = (), *, every: bool = False) -> Table:
        """Loads the columns that are named, and with `every` all that hold single values.

        Only those named in `lists` may be nested. A name that is absent is refused when it is used.
        """
        self._refuse_unreadable(names)
        inner = self._inner_columns([*names, *lists])
        named = {each.key for name in names for each in self.matching(name) if not each.is_nested}
        listed = {each.key for name in lists for each in self.matching(name)}
        wanted = named | listed | {each.key for each in self.columns if every and not each.is_nested}
        rows = self.load(self._stored_keys(wanted | inner.keys(), inner))
        schema = _with_inner(inner, rows.schema.empty_table()).schema
        columns = [
            each._replace(kind=schema.field(each.key).type) if each.key in wanted else each
            for each in self.columns
        ]
        kept = [
            each.key for each in columns if each.key in listed or (each.key in wanted and not each.is_nested)
        ]
        columns += [Variable(each.name, key, schema.field(key).type) for key, each in inner.items()]
        kept += inner

        def peek(keys: Collection[str]) -> Dataset[pa.Table]:
            stored = self._stored_keys(keys, inner)
            return _selected(self.peek(stored) if self.peek else self.load(stored).dataset, inner, keys)

        return Table(
            label=self.label,
            columns=columns,
            notes=self.notes,
            edge_layout=self.edge_layout,
            rows=rows.dataset if kept == rows.schema.names else _selected(rows.dataset, inner, kept),
            size=rows.size,
            is_counted=rows.is_counted,
            unloaded={each.key for each in columns} - {*kept},
            peek=peek,
        )

    def _refuse_unreadable(self, names: Collection[str]) -> None:
        for name in names:
            if not (name.isdecimal() or self.matching(name)) and positions(self.unreadable, name):
                raise InputError(
                    f'Column "{name}" of the {self.label} holds nanoseconds or UUIDs, which Spark cannot '
                    "read. Save it as text, or in microseconds, as with pandas' to_parquet(..., "
                    'coerce_timestamps="us").'
                )

    def _inner_columns(self, names: Sequence[str]) -> dict[str, InnerColumn]:
        """By the key that each is given. A column that really has such a name wins."""
        found = (inner_column(self, name) for name in dict.fromkeys(names) if not self.matching(name))
        return {f"c{place}": each for place, each in enumerate(filter(None, found), len(self.columns))}

    def _stored_keys(self, keys: Collection[str], inner: Mapping[str, InnerColumn]) -> list[str]:
        holders = {inner[key].holder if key in inner else key for key in keys}
        return [each.key for each in self.columns if each.key in holders]


def _with_inner(inner: Mapping[str, InnerColumn], rows: pa.Table) -> pa.Table:
    for key, each in inner.items():
        rows = rows.append_column(key, each.values(rows))
    return rows


def _selected(
    rows: Dataset[pa.Table], inner: Mapping[str, InnerColumn], keys: Collection[str]
) -> Dataset[pa.Table]:
    if wanted := {key: each for key, each in inner.items() if key in keys}:
        rows = rows.map(partial(_with_inner, wanted))
    return rows.select({key: key for key in sorted(keys, key=lambda key: int(key[1:]))})
