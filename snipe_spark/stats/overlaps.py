"""Finds the pairs of units that share two or more sources, in chunks of bounded size."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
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


class _Chunk(NamedTuple):
    """Some left units. Their edges each start a run of paths, to the right units of that edge's source."""

    rows: slice
    starts: Array
    paths: Array


def overlaps(left: csr_array, right: csr_array | None = None, threads: int = 1) -> Iterator[Overlap]:
    """Overlaps between `left` and `right`, or within `left`, each pair once and no unit with itself."""
    indptr, partners, later = _by_source(left if right is None else right, right is None)
    width = (left if right is None else right).shape[0]
    degree = np.diff(left.indptr)

    def chunks(run: slice) -> Iterator[_Chunk]:
        bounds = left.indptr[run.start : run.stop + 1]
        edges = slice(bounds[0], bounds[-1])
        bounds = bounds - bounds[0]
        sources = left.indices[edges]
        starts = indptr.take(sources) if later is None else later[edges]
        paths = (indptr[1:].take(sources) - starts) * np.repeat(degree[run] > 1, degree[run])
        cost = np.concatenate([[0], np.cumsum(paths + _ITEM_COST, dtype=np.int64)])[bounds]
        for rows in _chunks(cost + _ITEM_COST * np.arange(len(cost))):
            some = slice(bounds[rows.start], bounds[rows.stop])
            yield _Chunk(slice(run.start + rows.start, run.start + rows.stop), starts[some], paths[some])

    def within(chunk: _Chunk) -> Overlap | None:
        rows = chunk.rows
        pair, edge = _repeated_paths(degree[rows], chunk.starts, chunk.paths, partners, width)
        if not len(pair):
            return None
        opens = np.flatnonzero(np.diff(pair, prepend=-1))
        bounds = np.append(opens, len(pair))
        height = rows.stop - rows.start
        row, column = np.divmod(pair[opens], width)
        shared = left.indices[left.indptr[rows.start] + edge]
        return Overlap(
            rows,
            csr_array(
                (np.diff(bounds).astype(float), column, np.searchsorted(row, np.arange(height + 1))),
                (height, width),
            ),
            csr_array((np.ones(len(pair)), shared, bounds), (len(opens), left.shape[1])),
        )

    return filter(None, in_order(within, chain.from_iterable(map(chunks, _chunks(left.indptr))), threads))


def _by_source(edges: csr_array, ordered: bool) -> tuple[Array, Array, Array | None]:
    """The indptr and units of each source. If `ordered`, also where the units after each edge's own start."""
    numbers = np.arange(edges.nnz, dtype=edges.indptr.dtype) if ordered else np.zeros(edges.nnz, np.int8)
    by_source = csr_array((numbers, edges.indices, edges.indptr), shape=edges.shape).tocsc()
    later = None
    if ordered:
        later = np.empty_like(numbers)
        numbers += 1
        later[by_source.data] = numbers
    return by_source.indptr, by_source.indices, later


def _chunks(cost: Array) -> Iterator[slice]:
    """Runs of rows, from the cumulative cost before each row and after the last."""
    first = 0
    while first < len(cost) - 1:
        most = min(int(cost[first]) + _CHUNK_PATHS, int(cost[-1]))
        last = max(first + 1, int(cost.searchsorted(cost.dtype.type(most), side="right")) - 1)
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
    position = np.repeat(starts - (np.cumsum(paths, dtype=np.int64) - paths), paths)
    position += np.arange(len(position))
    key = np.left_shift(partners.take(position), bits, dtype=np.int64)
    key += np.repeat((row * width << bits) + np.arange(len(paths)), paths)
    key.sort()
    pair = key >> bits
    repeated = np.zeros(len(key) + 1, dtype=bool)
    np.equal(pair[1:], pair[:-1], out=repeated[1:-1])
    kept = np.flatnonzero(repeated[1:] | repeated[:-1])
    return pair[kept], key[kept] & ((1 << bits) - 1)
