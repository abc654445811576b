"""From a matrix, a wide table, lists of neighbours or an edge index to a row for each edge."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask, matches, stacked_columns
from snipe_spark.core.errors import InputError
from snipe_spark.formats.arrow_types import is_list, simplified
from snipe_spark.formats.edge_shapes.detection import Shape
from snipe_spark.formats.names import is_automatic
from snipe_spark.formats.values import ABSENT, inexact_ids, labels, numbers, without_codes

SCHEMA = pa.schema({"c0": pa.string(), "c1": pa.string(), "c2": pa.float64()})  # src, dst and weight


@dataclass(frozen=True)
class Unfolder:
    """Of rows whose columns are c0, c1, ..."""

    shape: Shape
    names: Sequence[str] | None  # the header
    where: str
    decimal: str | None
    missing: Sequence[str]

    @property
    def positional(self) -> bool:
        """Whether it is a matrix that has no labels of its own, whose ids are then positions from 0."""
        if self.shape.kind != "matrix":
            return False
        if self.names is None:
            return self.shape.own is None
        columns = self.names[self.shape.own is not None :]
        return is_automatic(columns) and (
            self.shape.own is None or columns[0].casefold().startswith(("v", "c", "_"))
        )

    def __call__(self, rows: pa.Table) -> pa.Table:
        own = self.shape.own
        kind = self.shape.kind
        places = self.shape.others or [int(name[1:]) for name in rows.column_names if name != f"c{own}"]
        others = [rows[f"c{place}"] for place in places]
        if kind == "matrix":
            return self._matrix(None if own is None else labels(rows[f"c{own}"]), others)
        if kind == "index":
            cells = _stacked(others)
            ends = cells.take(np.arange(0, len(cells), 2)), cells.take(np.arange(1, len(cells), 2))
            return self._edges(*ends)
        if len(others) == 1 and (kind == "adjacency-list" or is_list(others[0].type)):
            named, row = _exploded(others[0])
        else:
            named = _stacked(others)
            row = np.tile(np.arange(len(rows)), len(others))
        named = without_codes(named, self.missing)
        filled = as_mask(
            pc.invert(
                pc.is_in(pc.utf8_lower(pc.fill_null(named, "")), value_set=pa.array([*ABSENT, ".", "-"]))
            )
        )
        ids = pc.utf8_rtrim(labels(rows[f"c{own}"]), ":")
        return self._edges(ids.take(row[filled]), named.filter(filled))

    def _edges(self, own: pa.ChunkedArray, others: pa.ChunkedArray, weights: Array | None = None) -> pa.Table:
        ends = [own, others] if self.shape.affects else [others, own]
        return pa.table([*ends, np.ones(len(own)) if weights is None else weights], schema=SCHEMA)

    def _matrix(self, own: pa.ChunkedArray | None, columns: Sequence[pa.ChunkedArray]) -> pa.Table:
        if self.positional:
            own, named = (
                labels(pa.chunked_array([np.arange(size)])) for size in (len(columns[0]), len(columns))
            )
        elif self.names is None:
            named = own
        else:
            names = list(self.names[-len(columns) :])
            # R puts an X before a name that is a number.
            if all(re.fullmatch(r"X\d+", name) for name in names) and not (
                own and own[0].as_py().startswith("X")
            ):
                names = [name[1:] for name in names]
            named = labels(pa.chunked_array([names]))
            own = named if own is None else own
        assert own is not None
        assert named is not None
        if len(own) != len(columns[0]) or len(named) != len(columns):
            raise InputError(
                f"{self.where} is a matrix that is not square, so it needs labels on both its rows and its "
                "columns."
            )
        rows = []
        weights = []
        for place, column in enumerate(columns):
            values, unreadable = numbers(without_codes(column, self.missing), self.decimal or "point")
            if unreadable.any() or (values < 0).any():
                row = int(np.flatnonzero(unreadable | (values < 0))[0])
                remedy = (
                    " If that is a code for none, name it with --missing-value." if values[row] < 0 else ""
                )
                raise InputError(
                    f"{self.where} is a matrix with {column[row].as_py()!r} in row {own[row]}, column "
                    f"{named[place]}. An entry is a number from 0 up.{remedy}"
                )
            rows.append(np.flatnonzero(np.nan_to_num(values)))
            weights.append(values[rows[-1]])
        column_of = np.repeat(np.arange(len(columns)), list(map(len, rows)))
        return self._edges(own.take(np.concatenate(rows)), named.take(column_of), np.concatenate(weights))


def _stacked(columns: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    if len({column.type for column in columns}) > 1:
        columns = [_ids(column) for column in columns]
    return _ids(stacked_columns(columns, columns[0].type))


def _ids(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """As text. A float too large to be exact is spelled so that it is refused as rounded."""
    if pa.types.is_floating(column.type) and inexact_ids(column, column).any():
        return pa.chunked_array(
            [[None if x is None or x != x else f"{x:.2E}" for x in column.to_pylist()]], pa.string()
        )
    return labels(column)


def _exploded(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Array]:
    """The items of each cell's list, and their rows."""
    if not is_list(column.type):
        text = pc.replace_substring_regex(labels(column), r"^(?:c\(|[\[{(])(.*)[\]})]$", r"\1")
        text = pc.replace_substring_regex(text, r"""(^|[\s,;|])['"]|['"]($|[\s,;|])""", r"\1\2")
        spaced = not matches(text, "[,;|]").any()
        column = pc.split_pattern_regex(text, r"\s+" if spaced else r"\s*[,;|]\s*")
    lists = column.combine_chunks()
    return _ids(simplified(pa.chunked_array([pc.list_flatten(lists)]))), np.asarray(
        pc.list_parent_indices(lists)
    )
