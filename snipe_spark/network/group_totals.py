"""The totals over the groups of the units that a block's sources reach. Their members lie in many blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from snipe_spark.core.arrays import Array, adjacency, narrowed, renumbered
from snipe_spark.engines.base import Dataset
from snipe_spark.engines.partitioning import positions_by_block
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.compact import Compact
from snipe_spark.network.left_out import Grouped, LeftOutSums
from snipe_spark.network.samples import Sample, UnitValues

_MIXER = np.int64(0x2545F4914F6CDD1D)


class Totals(NamedTuple):
    """Of some groups, on their way to a block."""

    codes: Array
    sums: Compact


class Pooled(NamedTuple):
    """The totals that some samples need."""

    columns: Mapping[tuple[tuple[int, ...], tuple[int, ...]], slice]  # by required outcomes and columns
    by_segment: bool  # the groupings are repeated within the segments
    rough: list[int]  # the places of the predictors, whose totals travel in single precision

    @staticmethod
    def of(asked: Sequence[tuple[Sample, LeftOutSums]]) -> Pooled:
        keys = {(sample.required, each.columns): len(each.columns) - each.width for sample, each in asked}
        ends = pairwise(accumulate((len(columns) for _, columns in keys), initial=0))
        places = {key: slice(*each) for key, each in zip(keys, ends, strict=True)}
        rough = [places[key].start + k for key, predictors in keys.items() for k in range(1, predictors)]
        return Pooled(places, any(sample.segment is not None for sample, _ in asked), rough)

    def codes(self, values: UnitValues) -> Array:
        """Units × groupings. No two groupings share one."""
        groups = values.groups
        if self.by_segment:
            groups = np.hstack([groups, groups * _MIXER + values.segment[:, None]])
        return np.asarray(groups * _MIXER + np.arange(groups.shape[1]))

    def summed(self, values: UnitValues) -> tuple[Grouped, Array]:
        """Over these units alone, with the codes of their groups."""
        place, codes = pd.factorize((given := self.codes(values)).ravel())
        indptr = np.arange(len(given) + 1) * given.shape[1]
        sums = {}
        for required in {required for required, _ in self.columns}:
            counts = values.observed[:, list(required)].all(axis=1).repeat(given.shape[1])
            sums[required] = adjacency(indptr, place, len(codes), 1.0 * counts).T @ values.columns
        totals = np.hstack([sums[required].take(columns, axis=1) for required, columns in self.columns])
        return Grouped(place.astype(np.int32).reshape(given.shape), totals), codes

    def rounded(self, totals: Array) -> Array:
        totals[:, self.rough] = totals[:, self.rough].astype(np.float32)
        return totals

    def found(self, values: UnitValues, received: Sequence[Totals]) -> Grouped:
        """Where nothing was `received`, these are all the units that there are."""
        if not received:
            groups, totals = self.summed(values)[0]
            return Grouped(groups, self.rounded(totals))
        codes = self.codes(values)
        place = pd.Index(np.concatenate([each.codes for each in received])).get_indexer(codes.ravel())
        return Grouped(
            place.astype(np.int32).reshape(codes.shape), Compact.joined([x.sums for x in received])
        )

    def of_a_sample(self, found: Grouped, sample: Sample, columns: tuple[int, ...]) -> Grouped:
        groups = found.groups
        if self.by_segment:
            groups = np.hsplit(groups, 2)[sample.segment is not None]
        totals = found.totals[:, self.columns[sample.required, columns]]
        return Grouped(np.ascontiguousarray(groups), np.ascontiguousarray(totals))


class _Share(NamedTuple):
    """One block's part of some groups."""

    codes: Array
    sums: Array
    wanted: Array  # each a row of those,
    by: Array  # and a block with a source that reaches one of that group's units here


def group_totals(
    network: Network, read: Callable[[Block], UnitValues], pooled: Pooled
) -> Dataset[tuple[int, Totals]]:
    """Each goes once to each block that needs it."""
    count = network.people.count
    shares = network.blocks.flat_map(partial(_shares, read, pooled, count))
    return network.engine.shuffle([shares], count).flat_map(partial(_totals, pooled, count))


def _shares(
    read: Callable[[Block], UnitValues], pooled: Pooled, count: int, block: Block
) -> Iterator[tuple[int, _Share]]:
    (groups, sums), codes = pooled.summed(read(block))
    target = block.source % count
    pairs = [
        renumbered((each * count).repeat(block.degree) + target)[1] for each in groups.T.astype(np.int64)
    ]
    wanted, by = np.divmod(np.concatenate(pairs), count)
    homes = codes % count
    asking = dict(positions_by_block(homes[wanted], count))
    for home, rows in positions_by_block(homes, count):
        own = asking.get(home, np.zeros(0, int))
        yield (
            home,
            _Share(codes[rows], sums[rows], narrowed(np.searchsorted(rows, wanted[own])), narrowed(by[own])),
        )


def _totals(pooled: Pooled, count: int, group: tuple[int, list[_Share]]) -> Iterator[tuple[int, Totals]]:
    shares = group[1]
    place, codes = pd.factorize(np.concatenate([each.codes for each in shares]))
    members = adjacency(np.arange(len(place) + 1), place, len(codes))
    totals = pooled.rounded(members.T @ np.concatenate([each.sums for each in shares]))
    places = np.split(place, np.cumsum([len(each.codes) for each in shares])[:-1])
    pairs = [own[each.wanted] * count + each.by for own, each in zip(places, shares, strict=True)]
    wanted, by = np.divmod(renumbered(np.concatenate(pairs))[1], count)
    compact = Compact.of(totals, len(wanted) // count)
    for target, rows in positions_by_block(by, count):
        yield target, Totals(codes[wanted[rows]], compact.take(wanted[rows]))
