"""Edges by source, in rectangles, so that a formula for one source runs on many at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.engines.partitioning import positions_by_block

_PADDING = 1.3  # the most units in a rectangle ÷ the fewest
_VALUES = 1 << 19  # of one rectangle, so that they stay in the cache
_LEAST_COLUMNS = 12  # what a formula makes of them takes room too


class Fan(NamedTuple):
    """Sources that reach about as many units. The other arrays are sources × units."""

    sources: Array
    units: Array
    reached: Array  # False for padding
    is_own: Array
    multipliers: Mapping[str, Array]


class Fans:
    def __init__(
        self, indptr: Array, column: Array, sources: int, is_own: Array, multipliers: Mapping[str, Array]
    ):
        """From edges by unit, each with its source's `column`."""
        marks = np.repeat(np.arange(0, 2 * len(indptr) - 2, 2, dtype=np.uint32), np.diff(indptr))
        marks |= is_own
        self._starts, self._marks = _by_source(column, sources, marks, 2 * len(indptr))
        self._multipliers = {}
        if multipliers:
            order = _by_source(column, sources, np.arange(len(column)), len(column))[1]
            self._multipliers = {name: each[order] for name, each in multipliers.items()}

    def of(self, run: slice, columns: int = 32) -> Iterator[Fan]:
        """Those of a run of sources, which are numbered from its start. Each unit has so many columns."""
        starts = self._starts[:-1][run]
        degree = self._starts[1:][run] - starts
        reaching = np.flatnonzero(degree)
        size_class = np.ceil(np.log(degree[reaching]) / np.log(_PADDING)).astype(np.int64)
        for _, places in positions_by_block(size_class, int(size_class.max(initial=0)) + 1):
            alike = reaching[places]
            offset = np.arange(degree[alike].max(initial=1))
            step = _VALUES // max(columns, _LEAST_COLUMNS) // len(offset) + 1
            for sources in (alike[start : start + step] for start in range(0, len(alike), step)):
                edges = starts[sources, None] + np.minimum(offset, degree[sources, None] - 1)
                marks = self._marks.take(edges).astype(np.int64)
                multipliers = {name: each.take(edges) for name, each in self._multipliers.items()}
                yield Fan(sources, marks >> 1, offset < degree[sources, None], marks & 1 == 1, multipliers)


def _by_source(column: Array, sources: int, values: Array, below: int) -> tuple[Array, Array]:
    """Where each source's edges start, and their values. A plain sort is much faster than a transpose."""
    bits = below.bit_length()
    key = np.left_shift(column, bits, dtype=np.int64)
    key |= values
    key.sort()
    starts = np.searchsorted(key, np.arange(sources + 1) << bits)
    key &= (1 << bits) - 1
    return starts, key.astype(values.dtype)
