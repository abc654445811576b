"""Scatter: for each source, sums of per-unit columns over the units that it reaches.

A unit's columns go once to each block that holds one of its sources, with just those edges.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array, in_order
from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Dataset, Group
from snipe_spark.engines.partitioning import positions_by_block
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.moments import WantedSums, summed_moments
from snipe_spark.network.pools import LeftOut, Predicted
from snipe_spark.network.samples import Sample, UnitValues
from snipe_spark.network.tiles import Formed, Tile
from snipe_spark.stats.neighbourhoods import Counted, Neighbourhoods
from snipe_spark.stats.weights import Moment

_PIECE_SOURCES = 1 << 16


@dataclass(frozen=True)
class Piece:
    """Some of the sources that reach one sample."""

    sample: Sample
    sources: pa.Table
    degree: Array
    moments: Mapping[tuple[Hashable, Moment], Array]  # by request; columns × sources


Requests = Mapping[Sample, Mapping[Hashable, WantedSums]]


def scatter(
    network: Network,
    read: Callable[[Block], tuple[UnitValues, Neighbourhoods | None]],
    requests: Requests,
    width: int = 1,
    predicted: Predicted | None = None,
) -> Dataset[Piece]:
    """`width` is the most values that will be made for each source of a piece.

    A `predicted` column gets a prediction that leaves out whom the source reaches, in place of its sum.
    """
    count = network.people.count
    budget = network.engine.budget
    moments = {m for wanted in requests.values() for request in wanted.values() for m in request.moments}
    tiles = network.blocks.flat_map(partial(_tiles, read, moments, count))
    sources = network.people.sources.map(lambda group: (group.block, group))
    size = min(_PIECE_SOURCES, budget.cells // (3 * width) + 1)
    receive = _Receiver(
        network.design,
        requests,
        size,
        budget.room if count > 1 else sys.maxsize,
        network.engine.threads,
        predicted or {},
    )
    return network.engine.stream([sources, tiles], count).flat_map(receive)


def _tiles(
    read: Callable[[Block], tuple[UnitValues, Neighbourhoods | None]],
    moments: set[Moment],
    count: int,
    block: Block,
) -> Iterator[tuple[int, Tile]]:
    values, hoods = read(block)
    ties = block.ties
    per_unit: Counted | Formed
    if isinstance(hoods, Counted):  # counts are smaller than what follows from them
        per_unit = hoods
    else:
        per_unit = Formed({by: np.asarray(by.values(hoods)) for _, by in moments if by and hoods})
    used = {subset.multiplier for subset, _ in moments}
    multipliers = {name: each for name, each in ties.multipliers.items() if name in used}
    is_own = ties.is_own
    if count == 1:
        yield 0, Tile(values, per_unit, block.degree, block.source, is_own, multipliers)
        return
    column, home = np.divmod(block.source, count)
    row = np.repeat(np.arange(len(block.units), dtype=np.int32), block.degree)
    for target, edges in positions_by_block(home, count):
        reached = row[edges]
        starts = np.flatnonzero(np.diff(reached, prepend=-1))
        rows = reached[starts]
        degree = np.diff(starts, append=len(edges)).astype(np.int32)
        chosen = {name: each[edges] for name, each in multipliers.items()}
        yield target, Tile(values.of(rows), per_unit.of(rows), degree, column[edges], is_own[edges], chosen)


class _Sums(NamedTuple):
    """For each source."""

    degree: Array
    moments: dict[tuple[Hashable, Moment], Array]


@dataclass(frozen=True)
class _Receiver:
    design: Design
    requests: Requests
    piece_sources: int
    room: int
    threads: int
    predicted: Predicted

    def __call__(self, group: tuple[int, Iterator[object]]) -> Iterator[Piece]:
        """Tiles are summed at the end, unless too many arrive, as for a hub or for wide columns."""
        home = next(group[1])
        tiles = cast("Iterator[Tile]", group[1])
        if not isinstance(home, Group):
            return
        sources = home.rows
        folded = dict[Sample, _Sums]()
        one_sample = len({(each.segment, each.required) for each in self.requests}) == 1
        may_fold = one_sample or 8 * len(sources) * self._width() < self.room / 2
        may_fold &= not self.predicted  # a prediction needs all the units that a source reaches
        held: list[Tile] = []
        size = 0
        for tile in tiles:
            held.append(tile)
            if (size := size + tile.nbytes) > self.room / 12 and may_fold:
                self._fold(held, len(sources), folded)
                size = 0
        if folded and held:
            self._fold(held, len(sources), folded)
        whole = _emptied(held) if held else None

        def summed(sample: Sample) -> tuple[Sample, Array, _Sums]:
            return sample, *(
                self._summed(whole, sources, sample) if whole else self._scored(folded.pop(sample), sources)
            )

        for sample, kept, (degree, sums) in in_order(
            summed, self.requests if whole or folded else (), self.threads
        ):
            table = sources.take(kept)
            for part in self.design.batches(table, self.piece_sources) if len(kept) else ():
                chosen = part if whole else kept[part]
                moments = {key: np.ascontiguousarray(total[chosen].T) for key, total in sums.items()}
                yield Piece(sample, table.take(np.arange(len(kept))[part]), degree[kept[part]], moments)
            del sums

    def _scored(self, sums: _Sums, sources: pa.Table) -> tuple[Array, _Sums]:
        return np.flatnonzero(self.design.scored(sources, sums.degree > 0)), sums

    def _summed(self, whole: Tile, sources: pa.Table, sample: Sample) -> tuple[Array, _Sums]:
        """The sources that are scored. Only they get a row of moments."""
        tile = whole.of(sample.rows(whole.values))
        kept, sums = self._scored(_Sums(np.bincount(tile.column, minlength=len(sources)), {}), sources)
        column = tile.column
        if len(kept) < len(sources):
            place = np.zeros(len(sources), column.dtype)
            place[kept] = np.arange(len(kept))
            column = place[column]
        if len(kept):
            sums.moments.update(
                summed_moments(tile, column, len(kept), sample, self.requests[sample], self.threads)
            )
            if self.predicted:
                self._predict(whole, sources, sample, kept, sums.moments)
        return kept, sums

    def _predict(
        self,
        whole: Tile,
        sources: pa.Table,
        sample: Sample,
        kept: Array,
        sums: dict[tuple[Hashable, Moment], Array],
    ) -> None:
        """Only first-order terms have a prediction, as the others hold further treatments."""
        tile = whole.of(Sample(sample.segment).rows(whole.values))
        dependent = self.design.dependent(sources)
        inside = tile.values.observed[:, list(sample.required)].all(axis=1)
        moments = self.requests[sample][None].moments
        first = [moment for moment in moments if moment.by is None]
        places = {place: column for place, column in enumerate(sample.columns) if column in self.predicted}

        def fill(grouping: int) -> None:
            cells = LeftOut(tile, grouping, len(sources), sample.segment is not None, dependent)
            for place, column in places.items():
                if self.predicted[column][0] == grouping:
                    scale = tile.values.columns[:, column] * inside
                    found = cells.predictions(
                        self.predicted[column][1], scale, [each.subset for each in first]
                    )
                    for moment, values in zip(first, found, strict=True):
                        sums[None, moment][:, place] = values[kept]

        for moment in moments:
            sums[None, moment][:, list(places)] = 0
        list(in_order(fill, {self.predicted[column][0] for column in places.values()}, self.threads))

    def _width(self) -> int:
        """How many sums each source has."""
        return sum(
            len(moments) * (len(sample.columns) if projection is None else projection.shape[1])
            for sample, wanted in self.requests.items()
            for moments, projection in wanted.values()
        )

    def _fold(self, held: list[Tile], sources: int, folded: dict[Sample, _Sums]) -> None:
        whole = _emptied(held)
        for sample, wanted in self.requests.items():
            tile = whole.of(sample.rows(whole.values))
            degree, totals = folded.setdefault(sample, _Sums(np.zeros(sources, dtype=np.int64), {}))
            degree += np.bincount(tile.column, minlength=sources)
            for key, sums in summed_moments(tile, tile.column, sources, sample, wanted):
                if totals.setdefault(key, sums) is not sums:
                    totals[key] += sums


def _emptied(held: list[Tile]) -> Tile:
    """The tiles may be most of this task's memory, and need not be held twice."""
    whole = Tile.joined(held)
    held.clear()
    return whole
