"""A table's columns, and its rows under the safe names c0, c1, ..."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import InputError
from snipe_spark.core.findings import Finding
from snipe_spark.engines.base import Dataset
from snipe_spark.formats.dates import holds_dates
from snipe_spark.formats.names import positions
from snipe_spark.formats.values import holds_fractions, labels

Peek = Callable[[Collection[str]], Dataset[pa.Table]]  # from the keys of some columns to their rows


class Request(NamedTuple):
    """What the caller expects of a table."""

    label: str  # "edges", "units", "sources", "exposures" or "events"
    wanted: tuple[str, ...]
    encoding: str | None = None
    decimal: str | None = None
    first_edge_row: str = "auto"
    weight: str | None = None
    edge_format: str = "auto"
    missing_values: Sequence[str] = ()
    id: str = "id"  # the units' columns, which a table of nominations may have too
    treatment: str = "treatment"


class Positions(NamedTuple):
    """Of a matrix that has no labels: its edges name positions, counted from `first`."""

    rows: int
    columns: int
    first: int
    by_convention: bool  # its format says that positions are ids


class EdgeLayout(NamedTuple):
    """Of edges whose format fixes what their columns mean."""

    ends: tuple[str, str]
    weight: str | None = None  # the column of strengths, whatever --weight calls it
    description: str | None = None  # of edges that were no plain list: a sentence, less its full stop
    positions: Positions | None = None


class Variable(NamedTuple):
    """One column of a table, in a form that can be sent to a worker."""

    name: str
    key: str  # its name in the rows
    kind: pa.DataType
    decimal: str | None = "point"
    value_labels: Mapping[str, str] | None = None  # by code, from a survey's file
    fractional: bool = False
    dated: bool = False

    @staticmethod
    def of(name: str, place: int, head: pa.ChunkedArray, decimal: str | None) -> Variable:
        """`head` has its first few values, or only its type."""
        return Variable(name, f"c{place}", head.type, decimal, None, holds_fractions(head), holds_dates(head))

    @property
    def is_nested(self) -> bool:
        return bool(pa.types.is_nested(self.kind))

    def labelled(self, rows: pa.Table) -> pa.ChunkedArray:
        """Its values, with each code that has a label replaced by it."""
        if not self.value_labels:
            return rows[self.key]
        codes = labels(rows[self.key])
        place = pc.index_in(codes, value_set=pa.array(list(self.value_labels)))
        return pc.coalesce(pc.take(pa.chunked_array([list(self.value_labels.values())]), place), codes)


@dataclass(frozen=True, kw_only=True)
class Header:
    """What is known of a table without its rows."""

    label: str
    columns: Sequence[Variable]
    notes: Sequence[str] = ()  # they endanger the answer
    edge_layout: EdgeLayout | None = None

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.columns]

    def matching(self, name: str) -> list[Variable]:
        """The columns that a user may mean by this name."""
        return [self.columns[place] for place in positions(self.names, name)]

    def variable(self, name: str, keyword: str, *, may_be_nested: bool = False) -> Variable:
        """The column `name`, which the option `keyword` asked for."""
        found = self.matching(name)
        if len(found) > 1:
            raise InputError(
                f'The {self.label} table has {len(found)} columns named "{name}". Rename all but one.'
            )
        if not found:
            shown = ", ".join(f'"{present[:40]}"' for present in self.names[:30])
            raise InputError(
                f'The {self.label} table has no column "{name}". Its columns are {shown or "none"}. '
                f"Name the right one with --{keyword}."
            )
        if found[0].is_nested and not may_be_nested:
            raise InputError(
                f'Column "{name}" of the {self.label} table must hold single values, such as numbers or '
                f"text. A column inside it is named with a dot, as in {name}.time."
            )
        return found[0]._replace(name=name)


@dataclass(frozen=True, kw_only=True)
class Table(Header):
    """With the rows of the columns that were asked for."""

    rows: Dataset[pa.Table]
    size: int  # the number of rows, or a guess at it
    is_counted: bool = False  # it is no guess
    unloaded: Collection[str] = ()  # the keys of the columns that the rows lack
    peek: Peek | None = None  # reads any columns, with no guard against changes
    remarks: Sequence[str] = ()  # worth knowing, and no danger to the answer
    findings: Sequence[Finding] = ()

    @property
    def loaded(self) -> list[Variable]:
        return [each for each in self.columns if each.key not in self.unloaded]

    def rows_of(self, columns: Collection[Variable]) -> Dataset[pa.Table]:
        """Of those columns, at the cost of reading the table again if one was not loaded."""
        keys = [each.key for each in self.columns if each.key in {x.key for x in columns}]
        if self.peek and any(key in self.unloaded for key in keys):
            return self.peek(keys)
        return self.rows.select({key: key for key in keys if key not in self.unloaded})

    def with_column(
        self, name: str, kind: pa.DataType, make: Callable[[pa.Table], pa.Array], *reads: Variable
    ) -> Table:
        """With one that is made from those that it `reads`."""
        key = f"c{1 + max(int(each.key[1:]) for each in self.columns if each.key[1:].isdecimal())}"
        peek = self.peek
        others = replace(self, peek=peek and (lambda keys: peek({*keys} - {key})))
        found = others.mapped(lambda rows: rows.map(lambda each: each.append_column(key, make(each))), *reads)
        return replace(found, columns=[*self.columns, Variable(name, key, kind)])

    def mapped(self, change: Callable[[Dataset[pa.Table]], Dataset[pa.Table]], *reads: Variable) -> Table:
        """With a change to its rows, for which those columns are needed."""
        peek = self.peek
        needed = {each.key for each in reads}
        return replace(
            self, rows=change(self.rows), peek=peek and (lambda keys: change(peek({*keys, *needed})))
        )
