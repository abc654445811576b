"""Edges by source, in rectangles, so that a formula for one source runs on many at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.engines.partitioning import positions_by_block

_PADDING = 1.3  # the most units in a rectangle ÷ the fewest
_CELLS = 1 << 14  # of one rectangle, so that its units' columns stay in the cache


class Fan(NamedTuple):
    """Sources that reach about as many units. The other arrays are sources × units."""

    sources: Array
    units: Array
    edges: Array
    reached: Array  # False for padding


class Fans:
    def __init__(self, indptr: Array, column: Array, sources: int):
        """From edges by unit, each with its source's `column`."""
        # Each edge's number rides below its source, as a plain sort is several times faster than a transpose.
        bits = len(column).bit_length()
        key = np.left_shift(column, bits, dtype=np.int64)
        key |= np.arange(len(column))
        key.sort()
        self._starts = np.searchsorted(key, np.arange(sources + 1) << bits)
        key &= (1 << bits) - 1
        self._edges = key.astype(indptr.dtype)
        self._unit = np.repeat(np.arange(len(indptr) - 1, dtype=indptr.dtype), np.diff(indptr))

    def of(self, run: slice) -> Iterator[Fan]:
        """Those of a run of sources, which are numbered from its start."""
        starts = self._starts[:-1][run]
        degree = self._starts[1:][run] - starts
        reaching = np.flatnonzero(degree)
        size_class = np.ceil(np.log(degree[reaching]) / np.log(_PADDING)).astype(np.int64)
        for _, places in positions_by_block(size_class, int(size_class.max(initial=0)) + 1):
            alike = reaching[places]
            offset = np.arange(degree[alike].max(initial=1))
            step = _CELLS // len(offset) + 1
            for sources in (alike[start : start + step] for start in range(0, len(alike), step)):
                edges = self._edges.take(
                    starts[sources, None] + np.minimum(offset, degree[sources, None] - 1)
                )
                yield Fan(sources, self._unit.take(edges), edges, offset < degree[sources, None])
