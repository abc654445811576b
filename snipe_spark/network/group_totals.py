"""Gives each unit the totals over the groups that it belongs to, whose members lie in many blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from snipe_spark.core.arrays import Array, adjacency, narrowed
from snipe_spark.engines.partitioning import positions_by_block
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.left_out import LeftOutSums
from snipe_spark.network.samples import Sample, UnitValues

TOTALS = "totals"  # among what a block has derived
_MIXER = np.int64(0x2545F4914F6CDD1D)


class Pooled(NamedTuple):
    """The totals that some samples need. They are kept as units × groupings × columns."""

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

    def members(self, values: UnitValues) -> tuple[Array, Array]:
        """Each unit's groups, whose codes do not meet, and what it adds to them."""
        groups = values.groups
        if self.by_segment:
            groups = np.hstack([groups, groups * _MIXER + values.segment[:, None]])
        added = [
            values.columns.take(columns, axis=1)
            * values.observed[:, list(required)].all(axis=1, keepdims=True)
            for required, columns in self.columns
        ]
        return groups * _MIXER + np.arange(groups.shape[1]), np.hstack(added)

    def totals(self, values: UnitValues, sample: Sample, columns: tuple[int, ...]) -> Array:
        if (place := self.columns.get((sample.required, columns))) is None:
            return values.totals
        count = values.groups.shape[1]
        start = 0 if sample.segment is None else count
        return values.totals[:, start : start + count, place]


class _Places(NamedTuple):
    """Of each unit's groups, among the distinct ones of its block."""

    of_groups: Array


class _Totals(NamedTuple):
    places: Array
    sums: Array


class _GroupSums(NamedTuple):
    block: int
    places: Array
    codes: Array
    sums: Array


def with_group_totals(network: Network, read: Callable[[Block], UnitValues], pooled: Pooled) -> Network:
    """Its blocks have derived the `TOTALS`. They are found again at each use."""
    count = network.people.count
    by_group = network.engine.shuffle([network.blocks.flat_map(partial(_sent, read, pooled, count))], count)
    blocks = network.blocks.map(lambda block: (block.index, block))
    arrived = network.engine.shuffle([blocks, by_group.flat_map(_returned)], count)
    return replace(network, blocks=arrived.map(partial(_with_totals, pooled.rough)))


def _summed(groups: Array, values: Array) -> tuple[Array, Array, Array]:
    """Each row's place among the distinct groups, their codes, and their sums."""
    place, codes = pd.factorize(groups.ravel())
    members = adjacency(np.arange(len(groups) + 1) * groups.shape[1], place, len(codes))
    return place.reshape(groups.shape), codes, members.T @ values


def _sent(
    read: Callable[[Block], UnitValues], pooled: Pooled, count: int, block: Block
) -> Iterator[tuple[int, _Places | _GroupSums]]:
    place, codes, sums = _summed(*pooled.members(read(block)))
    yield block.index, _Places(narrowed(place))
    for home, places in positions_by_block(codes % count, count):
        yield home, _GroupSums(block.index, narrowed(places), codes[places], sums[places])


def _returned(group: tuple[int, list[_Places | _GroupSums]]) -> Iterator[tuple[int, _Places | _Totals]]:
    home, messages = group
    yield from ((home, each) for each in messages if isinstance(each, _Places))
    if not (parts := [each for each in messages if isinstance(each, _GroupSums)]):
        return
    codes = np.concatenate([part.codes for part in parts])
    place, _, totals = _summed(codes[:, None], np.concatenate([part.sums for part in parts]))
    replies = np.split(totals[place[:, 0]], np.cumsum([len(part.codes) for part in parts])[:-1])
    yield from ((part.block, _Totals(part.places, reply)) for part, reply in zip(parts, replies, strict=True))


def _with_totals(rough: list[int], group: tuple[int, Sequence[object]]) -> Block:
    block, *messages = group[1]
    assert isinstance(block, Block)
    replies = [each for each in messages if isinstance(each, _Totals)]
    sums = np.concatenate([reply.sums for reply in replies])
    sums[:, rough] = sums[:, rough].astype(np.float32)
    totals = np.empty_like(sums)
    totals[np.concatenate([reply.places for reply in replies])] = sums
    places = next(each.of_groups for each in messages if isinstance(each, _Places))
    return replace(block, derived={**block.derived, TOTALS: totals.take(places, axis=0)})
