"""Sums of a tile's columns along its edges, for each source."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array, column_sums, in_order
from snipe_spark.network.samples import Sample
from snipe_spark.network.tiles import Tile
from snipe_spark.stats.weights import Moment

_THREADED_EDGES = 500_000
_NARROW = 2  # columns
_Walk = tuple[str, str | None, Hashable]  # a part of the edges, their multiplier, and a wide moment


class WantedSums(NamedTuple):
    """Moments of a sample's columns, or of the few combinations of them that `projection` forms."""

    moments: Sequence[Moment]
    projection: Array | None = None


def summed_moments(
    tile: Tile,
    width: int,
    sample: Sample,
    wanted: Mapping[Hashable, WantedSums],
    threads: int = 1,
) -> Iterator[tuple[tuple[Hashable, Moment], Array]]:
    """Sources × columns. Narrow moments share one walk over the edges, which is most of the cost."""
    matrix = sample.matrix(tile.values)
    projected: dict[bytes, Array] = {}  # most requests ask for the same residuals
    walks: dict[_Walk, list[tuple[Hashable, Moment, Array]]] = defaultdict(list)
    for name, (moments, projection) in wanted.items():
        columns = matrix
        if projection is not None:
            if (key := projection.tobytes()) not in projected:
                projected[key] = (projection.T @ matrix.T).T  # each column in one piece
            columns = projected[key]
        narrow = projection is not None and columns.shape[1] <= _NARROW
        for moment in moments:
            multiplier = moment.subset.multiplier if moment.subset.multiplier in tile.multipliers else None
            part = moment.subset.part if moment.subset.part == "own" or tile.is_own.any() else "all"
            walks[part, multiplier, None if narrow else (name, moment)].append((name, moment, columns))

    def walked(walk: _Walk) -> list[tuple[tuple[Hashable, Moment], Array]]:
        widths = [columns.shape[1] for _, _, columns in walks[walk]]
        values = (_multiplied(tile, moment, columns) for _, moment, columns in walks[walk])
        part, multiplier, _ = walk
        sums = column_sums(tile.edges(width, part, multiplier), values, sum(widths))
        parts = np.hsplit(sums, np.cumsum(widths)[:-1])
        return [((name, moment), each) for (name, moment, _), each in zip(walks[walk], parts, strict=True)]

    return chain.from_iterable(in_order(walked, walks, threads if len(tile.column) > _THREADED_EDGES else 1))


def _multiplied(tile: Tile, moment: Moment, columns: Array) -> Array:
    """By the moment's per-unit values."""
    return columns if moment.by is None else columns * np.reshape(tile.per_unit.each(moment.by), (-1, 1))
