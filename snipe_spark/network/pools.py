"""Predicts what a source's units sum to from the other members of their groups, whom it does not reach."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from snipe_spark.core.arrays import Array
from snipe_spark.network.tiles import Tile
from snipe_spark.stats.neighbourhoods import EdgeSubset

SHRINKAGE = 2  # λ: a pool's mean is taken as if it had this many more members, at zero
_RUN_EDGES = 1 << 16
Predicted = Mapping[int, tuple[int, int]]  # by column: the grouping and the residual that predict it


def pools_of(groups: Array, residuals: Array, totals: Array) -> Array:
    """One record for each unit. Each residual and total is a pair: its value, and how many units have one."""
    shape = len(groups), -1, groups.shape[1], residuals.shape[1] // 2, 2
    parts = {"group": groups, "own": residuals.reshape(len(groups), -1, 2), "total": totals.reshape(shape)}
    records = np.empty(len(groups), [(name, part.dtype, part.shape[1:]) for name, part in parts.items()])
    for name, part in parts.items():
        records[name] = part
    return records


class LeftOut:
    """A tile's edges in cells, each of one source and one group."""

    def __init__(self, tile: Tile, grouping: int, sources: int, by_segment: bool, dependent: Array | None):
        pools = tile.values.pools
        self._tile = tile
        self._dependent = dependent
        self._sources = sources
        self._bits = len(pools).bit_length()
        # Each unit's row rides below its group, as a plain sort is several times faster than `argsort`.
        ranked = pd.factorize(pools["group"][:, grouping])[0].astype(np.int64) << self._bits
        ranked |= np.arange(len(pools))
        ranked.sort()
        self._order = order = ranked & (1 << self._bits) - 1
        self._group = (ranked >> self._bits).astype(np.int32)
        rank = np.empty(len(order), np.int32)
        rank[order] = np.arange(len(order))
        # Sorted by source, and then by the unit's place among the groups.
        key = np.left_shift(tile.column, self._bits, dtype=np.int64)
        key |= np.repeat(rank, tile.degree)
        self._edge = np.argsort(key) if tile.multipliers else None
        self._own_keys = key[tile.is_own]
        key.sort()
        self._key = key
        self._starts = np.searchsorted(key, np.arange(sources + 1) << self._bits)
        firsts = order[np.flatnonzero(np.diff(self._group, prepend=-1))]
        # A sum and a count travel as one complex number, which halves the lookups.
        self._own = pools["own"].view(complex)[..., 0][order]
        self._total = pools["total"].view(complex)[firsts, int(by_segment), grouping, :, 0]

    def predictions(self, residual: int, scale: Array, subsets: Sequence[EdgeSubset]) -> Array:
        """For each subset and source: Σ over its edges of `scale` × the mean residual left in the group."""
        own = np.ascontiguousarray(self._own[:, residual])
        total = np.ascontiguousarray(self._total[:, residual])
        found = np.zeros((len(subsets), self._sources))
        is_own = None
        scale = scale.take(self._order)
        if any(subset.part != "all" for subset in subsets):
            is_own = np.zeros(len(self._key), dtype=bool)
            is_own[np.searchsorted(self._key, np.sort(self._own_keys))] = True
        for first, last in self._runs():
            edges = slice(self._starts[first], self._starts[last])
            source = (self._key[edges] >> self._bits) - first
            unit = self._key[edges] & (1 << self._bits) - 1
            group = self._group.take(unit)
            values = own.take(unit)
            scales = scale.take(unit)
            opens = np.flatnonzero(np.diff(group, prepend=-1) | np.diff(source, prepend=-1))
            left = total.take(group[opens]) - np.add.reduceat(values, opens)
            for row, (part, multiplier) in zip(found, subsets, strict=True):
                weights = (
                    scales if is_own is None or part == "all" else scales * (is_own[edges] == (part == "own"))
                )
                if self._edge is not None and multiplier in self._tile.multipliers:
                    weights = weights * self._tile.multipliers[multiplier][self._edge[edges]]
                each = np.add.reduceat(weights, opens) / (left.imag + SHRINKAGE)  # of each unit that is left
                row[first:last] = np.bincount(source[opens], each * left.real, last - first)
                if self._dependent is not None:
                    stratum = self._dependent[first:last] - self._dependent[first]
                    back = values.real * _cancelling(stratum, source, unit, group, opens, each)
                    row[first:last] += np.bincount(source, back, last - first)
        return found

    def _runs(self) -> Iterator[tuple[int, int]]:
        """Of sources whose edges fit the cache. Those that depend on each other stay together."""
        cuts = np.searchsorted(self._starts, np.arange(0, len(self._key), _RUN_EDGES), side="right") - 1
        if self._dependent is not None:
            cuts = np.searchsorted(self._dependent, self._dependent[cuts])
        runs = pairwise([*np.unique(cuts).tolist(), self._sources])
        return (run for run in runs if self._starts[run[0]] < self._starts[run[1]])


def _cancelling(
    stratum: Array, source: Array, unit: Array, group: Array, opens: Array, weight: Array
) -> Array:
    """Under a fixed count, a unit that is left moves with the source, through the others of its stratum.

    This gives each edge the weight with which its unit cancels that, on average.
    """
    cell = np.repeat(np.arange(len(opens)), np.diff(opens, append=len(unit)))
    base = stratum[source] << 32
    of_group = pd.factorize(base[opens] | group[opens])[0]
    of_unit = pd.factorize(base | unit)[0]
    taken = np.bincount(of_group, weight)[of_group][cell] - np.bincount(of_unit, weight[cell])[of_unit]
    return np.asarray(
        taken / np.maximum(np.bincount(stratum)[stratum[source]] - np.bincount(of_unit)[of_unit], 1)
    )
