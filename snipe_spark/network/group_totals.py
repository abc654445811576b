"""Gives each unit the totals over the groups that it belongs to, whose members lie in many blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from snipe_spark.core.arrays import Array, adjacency, narrowed
from snipe_spark.engines.partitioning import positions_by_block
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.operator import Addend, Operator


class _Places(NamedTuple):
    """Of each unit's groups, among the distinct ones of its block."""

    of_groups: Array


class _GroupSums(NamedTuple):
    block: int
    places: Array
    codes: Array
    sums: Array


def with_group_totals(network: Network, read: Callable[[Block], tuple[Array, Array]]) -> Network:
    """From each unit's groups and values: their "totals" over those groups, as units × groups × values."""
    count = network.people.count
    by_group = network.engine.shuffle([network.blocks.flat_map(partial(_sent, read, count))], count)
    return Operator(network).attached("totals", by_group.flat_map(_returned), combine=_spread)


def _summed(groups: Array, values: Array) -> tuple[Array, Array, Array]:
    """Each row's place among the distinct groups, their codes, and their sums."""
    place, codes = pd.factorize(groups.ravel())
    members = adjacency(np.arange(len(groups) + 1) * groups.shape[1], place, len(codes))
    return place.reshape(groups.shape), codes, members.T @ values


def _sent(
    read: Callable[[Block], tuple[Array, Array]], count: int, block: Block
) -> Iterator[tuple[int, _Places | _GroupSums]]:
    place, codes, sums = _summed(*read(block))
    yield block.index, _Places(narrowed(place))
    for home, places in positions_by_block(codes % count, count):
        yield home, _GroupSums(block.index, narrowed(places), codes[places], sums[places])


def _returned(group: tuple[int, list[_Places | _GroupSums]]) -> Iterator[tuple[int, _Places | Addend]]:
    home, messages = group
    yield from ((home, each) for each in messages if isinstance(each, _Places))
    if not (parts := [each for each in messages if isinstance(each, _GroupSums)]):
        return
    codes = np.concatenate([part.codes for part in parts])
    place, _, totals = _summed(codes[:, None], np.concatenate([part.sums for part in parts]))
    replies = np.split(totals[place[:, 0]], np.cumsum([len(part.codes) for part in parts])[:-1])
    yield from ((part.block, Addend(part.places, reply)) for part, reply in zip(parts, replies, strict=True))


def _spread(messages: list[_Places | Addend]) -> Array:
    replies = [each for each in messages if isinstance(each, Addend)]
    values = np.concatenate([reply.values for reply in replies])
    totals = np.empty_like(values)
    totals[np.concatenate([reply.rows for reply in replies])] = values
    return totals.take(next(each.of_groups for each in messages if isinstance(each, _Places)), axis=0)
