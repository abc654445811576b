"""Small operations on Arrow columns and tables, which give NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array


def as_mask(column: pa.ChunkedArray) -> Array:
    """Null counts as false."""
    return np.asarray(pc.fill_null(column, False), dtype=bool)


def matches(text: pa.ChunkedArray, pattern: str) -> Array:
    return as_mask(pc.match_substring_regex(text, pattern))


def null_where(mask: Array, column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(pa.array(mask), pa.scalar(None, column.type), column) if mask.any() else column


def distinct_values(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Array]:
    """In the order in which they first appear, null included; and each row's place among them."""
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return pa.chunked_array([encoded.dictionary]), np.asarray(encoded.indices)


def numbered(column: pa.ChunkedArray) -> Array:
    """Each row's place among the `distinct_values`."""
    return distinct_values(column)[1].astype(np.int64)


def stacked_columns(columns: Iterable[pa.ChunkedArray], kind: pa.DataType) -> pa.ChunkedArray:
    """One after another."""
    return pa.chunked_array([chunk for column in columns for chunk in column.chunks], kind)


def summed_by(parts: Sequence[pa.Table], keys: Sequence[str], how: str = "sum") -> pa.Table:
    """The keys, and the sums of all other columns under their own names, or else their "max"."""
    rows = pa.concat_tables(parts)
    names = [name for name in rows.column_names if name not in keys]
    places = list(map(str, range(len(names))))  # Arrow would take a dot in a name for a nested column
    rows = rows.select([*keys, *names]).rename_columns([*keys, *places])
    sums = rows.group_by(keys, use_threads=False).aggregate([(place, how) for place in places])
    sums = sums.select([*keys, *(f"{place}_{how}" for place in places)]).rename_columns([*keys, *names])
    return sums.combine_chunks()  # they are slices, each of which would pickle the whole


def some_rows(table: pa.Table, rows: slice | Array) -> pa.Table:
    return table[rows] if isinstance(rows, slice) else table.take(rows)


def slices(tables: Iterable[pa.Table], most_rows: int, most_bytes: int) -> Iterator[pa.Table]:
    """Rows that hold lists can be of any size, so both are bounded."""
    for rows in tables:
        step = max(1, min(most_rows, len(rows) * most_bytes // max(rows.nbytes, 1)))
        yield from (rows[start : start + step] for start in range(0, max(len(rows), 1), step))


def joined_up(tables: Iterable[pa.Table], most_rows: int, most_bytes: int) -> Iterator[pa.Table]:
    """Small tables together, for work that has a fixed cost for each."""
    held: list[pa.Table] = []
    count = size = 0
    for rows in tables:
        count, size = count + len(rows), size + rows.nbytes
        if held and (count > most_rows or size > most_bytes):
            yield pa.concat_tables(held)
            held, count, size = [], len(rows), rows.nbytes
        held.append(rows)
    if held:
        yield pa.concat_tables(held)


def as_lists(items: pa.ChunkedArray, lengths: Array) -> pa.ChunkedArray:
    offsets = np.append(0, np.cumsum(lengths)).astype(np.int32)
    return pa.chunked_array([pa.ListArray.from_arrays(offsets, items.combine_chunks())])
