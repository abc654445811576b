"""Finds the pairs of units that share two or more sources, in chunks of bounded size."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.core.arrays import Array, in_order

_CHUNK_PATHS = 1 << 19
# Rows and edges are charged like this many paths, so that their numbers fit a 64-bit sort key.
_ITEM_COST = 8


class Overlap(NamedTuple):
    rows: slice  # of the left units
    pairs: csr_array  # those rows × right units: how many sources the two share
    shared: csr_array  # one row for each entry of `pairs`: which sources


def overlaps(left: csr_array, right: csr_array | None = None, threads: int = 1) -> Iterator[Overlap]:
    """Overlaps between `left` and `right`, or within `left`, each pair once and no unit with itself."""
    other = left if right is None else right
    numbers = np.arange(other.nnz, dtype=other.indptr.dtype)
    by_source = csr_array((numbers, other.indices, other.indptr), shape=other.shape).tocsc()
    if right is None:
        starts = np.empty_like(numbers)
        starts[by_source.data] = numbers + 1
    else:
        starts = by_source.indptr[left.indices]
    degree = np.diff(left.indptr)
    paths = (by_source.indptr[1:][left.indices] - starts) * np.repeat(degree > 1, degree)
    cost = np.concatenate([[0], np.cumsum(paths + _ITEM_COST, dtype=np.int64)])[left.indptr]
    cost += _ITEM_COST * np.arange(len(cost))

    def within(rows: slice) -> Overlap | None:
        edges = slice(left.indptr[rows.start], left.indptr[rows.stop])
        width = other.shape[0]
        pair, edge = _repeated_paths(degree[rows], starts[edges], paths[edges], by_source.indices, width)
        if not len(pair):
            return None
        opens = np.flatnonzero(np.diff(pair, prepend=-1))
        bounds = np.append(opens, len(pair))
        height = rows.stop - rows.start
        row, column = np.divmod(pair[opens], width)
        indptr = np.searchsorted(row, np.arange(height + 1))
        return Overlap(
            rows,
            csr_array((np.diff(bounds).astype(float), column, indptr), (height, width)),
            csr_array((np.ones(len(pair)), left.indices[edges][edge], bounds), (len(opens), left.shape[1])),
        )

    return filter(None, in_order(within, _chunks(cost), threads))


def _chunks(cost: Array) -> Iterator[slice]:
    """Runs of rows, from the cumulative cost before each row and after the last."""
    first = 0
    while first < len(cost) - 1:
        last = max(first + 1, int(np.searchsorted(cost, cost[first] + _CHUNK_PATHS, side="right")) - 1)
        yield slice(first, last)
        first = last


def _repeated_paths(
    degree: Array, starts: Array, paths: Array, partners: Array, width: int
) -> tuple[Array, Array]:
    """Of the paths unit ← source → unit, those whose two ends another path joins too: (pair, left edge).

    Sorting packed keys is several times faster than a sparse product, whose writes miss the cache.
    """
    bits = len(paths).bit_length()
    row = np.repeat(np.arange(len(degree), dtype=np.int64), degree)
    position = np.repeat(starts - (np.cumsum(paths) - paths), paths)
    position += np.arange(len(position))
    key = partners[position].astype(np.int64)
    key <<= bits
    key += np.repeat((row * width << bits) + np.arange(len(paths)), paths)
    key.sort()
    pair = key >> bits
    repeated = np.zeros(len(key) + 1, dtype=bool)
    np.equal(pair[1:], pair[:-1], out=repeated[1:-1])
    kept = np.flatnonzero(repeated[1:] | repeated[:-1])
    return pair[kept], key[kept] & ((1 << bits) - 1)
