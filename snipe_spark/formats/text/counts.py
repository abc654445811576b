"""Tells a first row that counts the nodes and edges from one that is an edge."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import InputError, option
from snipe_spark.formats.text.dialect import Dialect
from snipe_spark.formats.values import numbers

_NO_COINCIDENCE = 20  # with this many rows, an edge that matches both counts exactly is not credible


def claimed_counts(first: list[str]) -> tuple[int, int] | None:
    """The nodes and edges that the row would state, as `n m` or as `n n m`."""
    if len(first) not in (2, 3) or not all(re.fullmatch(r"[0-9]{1,12}", cell) for cell in first):
        return None
    return int(first[0]), int(first[-1] if first[0] == first[1] else first[1])


def are_counts(
    first: list[str], claimed: tuple[int, int], rest: Iterable[pa.Table], dialect: Dialect, path: str
) -> bool:
    """Whether the `first` row counts the `rest`. Refuses a row that could be either."""
    nodes, edges = claimed
    rows, distinct, largest = _facts(rest, *claimed)
    counts_rows = edges in (rows, 2 * rows, rows / 2)  # an undirected edge may be listed once or twice
    cannot_be_edge = edges > largest + 1 or len(first) != len(dialect.names) or not dialect.comments
    exact = (nodes, edges) == (distinct, rows) and rows >= _NO_COINCIDENCE
    if exact or (counts_rows and nodes >= min(distinct, largest) and cannot_be_edge):
        return True
    if (counts_rows and nodes >= distinct) or (
        nodes in (distinct, largest, largest + 1) and edges > 2 * largest
    ):
        raise InputError(
            f"The first row of {path} ({' '.join(first)}) may be an edge, or the counts of nodes and edges: "
            f"{rows:,} rows follow it. Use {option('first_edge_row', 'skip')} or "
            f"{option('first_edge_row', 'keep')}."
        )
    return False


def _facts(tables: Iterable[pa.Table], nodes: int, edges: int) -> tuple[int, int, float]:
    """Rows, distinct ids and the largest id. Gives up once they outnumber what is claimed."""
    count = 0
    seen = pa.array([], pa.string())
    largest = 0.0
    for rows in tables:
        count += len(rows)
        ends = pa.chunked_array([*rows.column(0).chunks, *rows.column(1).chunks], pa.string())
        seen = pa.chunked_array([seen, ends.unique()]).unique()
        largest = max(largest, pc.max(pa.array(numbers(ends, "point")[0], from_pandas=True)).as_py() or 0)
        if count > 2 * edges or len(seen) > nodes + 1:
            return -1, len(seen), float("inf")
    return count, len(seen), largest
