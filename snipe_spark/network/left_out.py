"""Sums along a tile's edges, each less what the units that its source does not reach predict."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from snipe_spark.core.arrays import Array, in_order, take
from snipe_spark.network.fans import Fan, Fans
from snipe_spark.network.tiles import Tile
from snipe_spark.stats.prediction import GroupMeans, Regression, group_means
from snipe_spark.stats.weights import Moment


class LeftOutSums(NamedTuple):
    """Moments of some outcomes, each under the name of the request that it answers."""

    columns: tuple[int, ...]  # of the units: the intercept, any other predictors, and the outcomes
    ungrouped: Sequence[tuple[Hashable, Moment]]
    grouped: Sequence[tuple[Hashable, Moment]]
    regression: Regression | None = None  # without one, only the groups predict, and every column is summed
    importance: Callable[[Array], Array] | None = None  # each unit's weight in it, from those columns

    @property
    def moments(self) -> list[Moment]:
        return [moment for _, moment in (*self.ungrouped, *self.grouped)]

    @property
    def width(self) -> int:
        return len(self.regression.centres if self.regression else self.columns)


class Grouped(NamedTuple):
    groups: Array  # units × groupings: rows of the totals
    totals: Array  # groups × columns

    def of(self, rows: Array | None) -> Grouped:
        return Grouped(take(self.groups, rows), self.totals)


class _Predicted(NamedTuple):
    fan: Fan
    credits: Array  # sources × moments × outcomes
    slopes: Array | None  # t of the regression
    means: GroupMeans | None


class LeftOut:
    def __init__(self, tile: Tile, wanted: LeftOutSums, grouped: Grouped | None):
        self._tile = tile
        self._wanted = wanted
        self._grouped = grouped
        self._units = tile.values.columns.take(wanted.columns, axis=1)
        if wanted.regression and wanted.importance:
            self._importance = wanted.importance(self._units)
            leverage = wanted.regression.leverages(self._units, self._importance)
            self._weighing = np.column_stack([self._importance, leverage])  # one trip to memory gets both
        self._by_unit = {by: tile.per_unit.each(by) for _, by in wanted.moments if by}

    def sums(
        self, fans: Fans, runs: Sequence[slice], sources: int, strata: Array | None, threads: int
    ) -> Iterator[tuple[tuple[Hashable, Moment], Array]]:
        """Sources × outcomes. Under fixed counts, each run holds whole `strata`."""
        wanted = self._wanted
        found = np.zeros((len(wanted.moments), wanted.width, sources))

        def fill(run: slice) -> None:
            of_run = found[..., run]
            held = []
            for predicted in map(self._predicted, fans.of(run, len(wanted.columns))):
                of_run[..., predicted.fan.sources] = predicted.credits.transpose(1, 2, 0)
                if strata is not None:
                    held.append(predicted)
            if held and strata is not None:
                of_run -= self._through_strata(held, strata[run] - strata[run][0])

        list(in_order(fill, runs, threads))
        return zip([*wanted.ungrouped, *wanted.grouped], found.swapaxes(1, 2), strict=True)

    def _weights(self, fan: Fan, moment: Moment) -> Array:
        (part, multiplier), by = moment
        weights = fan.reached if part == "all" else fan.reached & (fan.is_own == (part == "own"))
        if multiplier in fan.multipliers:
            weights = weights * fan.multipliers[multiplier]
        return np.asarray(weights if by is None else weights * take(self._by_unit[by], fan.units))

    def _rows(self, fan: Fan) -> Array:
        rows = self._units.take(fan.units, axis=0)
        rows[~fan.reached] = 0
        return rows

    def _predicted(self, fan: Fan) -> _Predicted:
        wanted = self._wanted
        rows = self._rows(fan)
        weights = np.stack([self._weights(fan, moment) for moment in wanted.moments], axis=1).astype(float)
        grouped = slice(len(wanted.ungrouped), None)
        means = None
        if self._grouped:
            groups, totals = self._grouped
            means = group_means(rows, weights[:, grouped], groups.take(fan.units, axis=0), totals)
            weights[:, grouped] += means.inside
        sums = weights @ rows
        if means:
            sums[:, grouped] -= means.outside
        if not wanted.regression:
            return _Predicted(fan, sums, None, means)
        importance, leverages = np.moveaxis(self._weighing.take(fan.units, axis=0), 2, 0)
        leverage = np.einsum("su,su->s", leverages, fan.reached)
        credits, slopes = wanted.regression.left_out(sums, rows, importance, leverage)
        return _Predicted(fan, credits, slopes, means)

    @cached_property
    def _residuals(self) -> Array:
        regression = self._wanted.regression
        return self._units @ regression.residuals if regression else self._units

    def _through_strata(self, held: Sequence[_Predicted], stratum: Array) -> Array:
        """Under a fixed count, a unit that predicts moves with the source, through the rest of its stratum.

        This is as much on average, from that unit's own edges in the stratum: moments × outcomes × sources.
        """
        source = np.concatenate([x.fan.sources.repeat(x.fan.reached.sum(axis=1)) for x in held])
        unit = np.concatenate([x.fan.units[x.fan.reached] for x in held])
        pair = _numbered(stratum[source], unit)

        # A unit's weight in the predictions of the whole stratum, and in that of one source that reaches it.
        by_all = np.zeros((len(self._wanted.moments), len(unit)))
        by_one = np.zeros_like(by_all)
        if self._wanted.regression:
            slopes = np.concatenate([np.asarray(x.slopes) for x in held])
            of_source = stratum[np.concatenate([x.fan.sources for x in held])]
            summed = np.zeros((stratum[-1] + 1, *slopes.shape[1:]))
            np.add.at(summed, of_source, slopes)
            by_all += np.hstack([self._implied(x.fan, summed[stratum[x.fan.sources]]) for x in held])
            by_one += np.hstack([self._implied(x.fan, np.asarray(x.slopes)) for x in held])
        if means := [(x.fan, x.means) for x in held if x.means]:
            grouped = slice(len(self._wanted.ungrouped), None)
            by_one[grouped] += np.hstack([_by_edge(fan, each.inside) for fan, each in means])
            for k, codes in enumerate(self._tile.values.groups[unit].T):
                asked = np.hstack([_by_edge(fan, each.asked[k]) for fan, each in means])
                by_all[grouped] += _within(_numbered(stratum[source], codes), asked)

        others = np.bincount(stratum)[stratum[source]] - np.bincount(pair)[pair]
        weights = (by_all - _within(pair, by_one)) / np.maximum(others, 1)
        shape = len(stratum), len(self._units)
        return np.array([(csr_array((row, (source, unit)), shape) @ self._residuals).T for row in weights])

    def _implied(self, fan: Fan, slopes: Array) -> Array:
        x = self._rows(fan)[..., : slopes.shape[2]] * self._importance[fan.units, None]
        return _by_edge(fan, slopes @ x.swapaxes(1, 2))


def _by_edge(fan: Fan, values: Array) -> Array:
    """From sources × moments × units, to moments × edges."""
    return np.asarray(values.swapaxes(0, 1)[:, fan.reached])


def _numbered(stratum: Array, codes: Array) -> Array:
    return np.asarray(pd.factorize(stratum.astype(np.int64) << 32 | pd.factorize(codes)[0])[0])


def _within(cell: Array, values: Array) -> Array:
    return np.array([np.bincount(cell, row)[cell] for row in values])
