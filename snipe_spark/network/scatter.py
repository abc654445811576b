"""Scatter: for each source, sums of per-unit columns over the units that it reaches.

A unit's columns go once to each block that holds one of its sources, with just those edges.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array, in_order
from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Dataset, Group
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.fans import Fans
from snipe_spark.network.group_totals import Pooled, Totals, group_totals
from snipe_spark.network.left_out import Grouped, LeftOut, LeftOutSums
from snipe_spark.network.moments import WantedSums, summed_moments
from snipe_spark.network.samples import Sample, UnitValues
from snipe_spark.network.tiles import Counts, Formed, Parcel, Tile
from snipe_spark.stats.neighbourhoods import Counted, Neighbourhoods
from snipe_spark.stats.weights import Moment

_PIECE_SOURCES = 1 << 16
_RUN_EDGES = 1 << 18  # that one thread predicts at a time


@dataclass(frozen=True)
class Piece:
    """Some of the sources that reach one sample."""

    sample: Sample
    sources: pa.Table
    degree: Array
    moments: Mapping[tuple[Hashable, Moment], Array]  # by request; columns × sources


Wanted = Mapping[Hashable, "WantedSums | LeftOutSums"]
Requests = Mapping[Sample, Wanted]
Reader = Callable[[Block], tuple[UnitValues, "Neighbourhoods | None"]]


def sums_of_a_source(requests: Requests) -> int:
    return sum(
        len(each.moments) * _width(sample, each)
        for sample, wanted in requests.items()
        for each in wanted.values()
    )


def _width(sample: Sample, wanted: WantedSums | LeftOutSums) -> int:
    if isinstance(wanted, LeftOutSums):
        return wanted.width
    return len(sample.columns) if wanted.projection is None else wanted.projection.shape[1]


def _left_out(wanted: Wanted) -> list[LeftOutSums]:
    return [each for each in wanted.values() if isinstance(each, LeftOutSums)]


def _as_they_are(wanted: Wanted) -> dict[Hashable, WantedSums]:
    return {name: each for name, each in wanted.items() if isinstance(each, WantedSums)}


def scatter(network: Network, read: Reader, requests: Requests, width: int = 1) -> Dataset[Piece]:
    """`width` is the most values that will be made for each source of a piece."""
    count = network.people.count
    budget = network.engine.budget
    moments = {m for wanted in requests.values() for request in wanted.values() for m in request.moments}
    pooled = Pooled.of(
        [(x, each) for x, wanted in requests.items() for each in _left_out(wanted) if each.grouped]
    )
    messages: list[Dataset[tuple[int, Any]]] = [
        network.people.sources.map(lambda group: (group.block, group)),
        network.blocks.flat_map(partial(_tiles, read, moments, count, bool(pooled.columns))),
    ]
    if pooled.columns and count > 1:
        messages.append(group_totals(network, lambda block: read(block)[0], pooled))
    size = min(_PIECE_SOURCES, budget.cells // (3 * width) + 1)
    receive = _Receiver(network.design, requests, size, budget.room, network.engine.threads, pooled)
    return network.engine.stream(messages, count).flat_map(receive)


def _tiles(
    read: Reader, moments: set[Moment], count: int, grouped: bool, block: Block
) -> Iterable[tuple[int, Tile | Parcel]]:
    values, hoods = read(block)
    if not grouped:
        values = values._replace(groups=values.groups[:, :0])
    ties = block.ties
    per_unit: Counts | Formed
    if isinstance(hoods, Counted):
        per_unit = Counts.within(hoods)
    else:
        per_unit = Formed({by: np.asarray(by.values(hoods)) for _, by in moments if by and hoods})
    used = {subset.multiplier for subset, _ in moments}
    multipliers = {name: each for name, each in ties.multipliers.items() if name in used}
    whole = Tile(values, per_unit, block.degree, block.source, ties.is_own, multipliers)
    return [(0, whole)] if count == 1 else whole.dealt(count)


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
    pooled: Pooled

    def __call__(self, group: tuple[int, Iterator[object]]) -> Iterator[Piece]:
        """Tiles are summed at the end, unless too many arrive, as for a hub or for wide columns."""
        home = next(group[1])
        if not isinstance(home, Group):
            return
        sources = home.rows
        folded = dict[Sample, _Sums]()
        one_sample = len({(each.segment, each.required) for each in self.requests}) == 1
        may_fold = one_sample or 8 * len(sources) * sums_of_a_source(self.requests) < self.room / 2
        may_fold &= not any(map(_left_out, self.requests.values()))  # those need all of a source's units
        held: list[Parcel] = []
        size = 0
        whole = None
        totals = []
        for tile in cast("Iterator[Tile | Parcel | Totals]", group[1]):
            if isinstance(tile, Totals):
                totals.append(tile)
                continue
            if isinstance(tile, Tile):  # the only one
                whole = tile
                continue
            held.append(tile)
            if (size := size + tile.nbytes) > self.room / 12 and may_fold:
                self._fold(held, len(sources), folded)
                size = 0
        if folded and held:
            self._fold(held, len(sources), folded)
        whole = _emptied(held) if held else whole
        grouped = self.pooled.found(whole.values, totals) if whole and self.pooled.columns else None
        del totals

        def summed(sample: Sample) -> tuple[Sample, Array, _Sums]:
            return sample, *(
                self._summed(whole, grouped, sources, sample)
                if whole
                else self._scored(folded.pop(sample), sources)
            )

        for sample, kept, (degree, sums) in in_order(
            summed, self.requests if whole or folded else (), self.threads
        ):
            table = sources if len(kept) == len(sources) else sources.take(kept)
            for part in self.design.batches(table, self.piece_sources) if len(kept) else ():
                chosen = part if whole else kept[part]
                moments = {key: _by_column(total[chosen]) for key, total in sums.items()}
                yield Piece(sample, sources.take(kept[part]), degree[kept[part]], moments)
            del sums

    def _scored(self, sums: _Sums, sources: pa.Table) -> tuple[Array, _Sums]:
        return np.flatnonzero(self.design.scored(sources, sums.degree > 0)), sums

    def _summed(
        self, whole: Tile, grouped: Grouped | None, sources: pa.Table, sample: Sample
    ) -> tuple[Array, _Sums]:
        """The sources that are scored. Only they get a row of moments."""
        tile = whole.of(rows := sample.rows(whole.values))
        kept, sums = self._scored(_Sums(tile.out_degree(len(sources)), {}), sources)
        if len(kept) < len(sources):
            place = np.zeros(len(sources), tile.column.dtype)
            place[kept] = np.arange(len(kept))
            tile = replace(tile, column=place[tile.column])
        if not len(kept):
            return kept, sums
        wanted = self.requests[sample]
        left_out = _left_out(wanted)
        jobs: list[Callable[[], Any]] = [
            lambda: dict(summed_moments(tile, len(kept), sample, _as_they_are(wanted), self.threads)),
            lambda: left_out and Fans(tile.indptr, tile.column, len(kept), tile.is_own, tile.multipliers),
        ]
        moments, fans = in_order(lambda job: job(), jobs, self.threads)
        sums.moments.update(moments)
        if left_out:
            scored = sources.take(kept)
            runs = list(self.design.batches(scored, _RUN_EDGES * len(kept) // len(tile.column) + 1))
            strata = self.design.dependent(scored)
            for each in left_out:
                own = None
                if grouped and each.grouped:
                    own = self.pooled.of_a_sample(grouped.of(rows), sample, each.columns)
                sums.moments.update(
                    LeftOut(tile, each, own).sums(fans, runs, len(kept), strata, self.threads)
                )
        return kept, sums

    def _fold(self, held: list[Parcel], sources: int, folded: dict[Sample, _Sums]) -> None:
        whole = _emptied(held)
        for sample, wanted in self.requests.items():
            tile = whole.of(sample.rows(whole.values))
            degree, totals = folded.setdefault(sample, _Sums(np.zeros(sources, dtype=np.int64), {}))
            degree += tile.out_degree(sources)
            for key, sums in summed_moments(tile, sources, sample, _as_they_are(wanted)):
                if totals.setdefault(key, sums) is not sums:
                    totals[key] += sums


def _by_column(sums: Array) -> Array:
    """Turned, with each column's values side by side in memory."""
    return sums.T if sums.strides[0] == sums.itemsize else np.ascontiguousarray(sums.T)


def _emptied(held: list[Parcel]) -> Tile:
    """The tiles may be most of this task's memory, and need not be held twice."""
    whole = Parcel.opened(held)
    held.clear()
    return whole
