"""A percentile of events under a launch, from the shares of them that lie up to a few thresholds.

The thresholds are percentiles of the test's own events. A launch's shares are a smooth function of the
test's, whatever the distribution, so few thresholds are enough and the test's events give the fine detail.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import expit, logit

from snipe_spark.core.arrays import Array

_DROPPED_BITS = 39  # of a float's 52, so a bin is 0.01% wide
_STEP = 0.3  # between thresholds, in the log odds of their shares
_FARTHEST = 40  # steps
FIRST_STEPS = frozenset(range(-2, 3))


class Distribution:
    """Narrow bins of values, each standing for its largest. Two add up to that of all their values."""

    def __init__(self, values: Array, counts: Array | None = None):
        values = values + 0.0  # there is one zero
        counts = np.ones(len(values), np.int64) if counts is None else counts
        rows = pa.table({"bin": values.view(np.int64) >> _DROPPED_BITS, "value": values, "count": counts})
        bins = rows.group_by("bin", use_threads=False).aggregate([("value", "max"), ("count", "sum")])
        bins = bins.sort_by("value_max")
        self.values = np.asarray(bins["value_max"])
        self.counts = np.asarray(bins["count_sum"])

    def __add__(self, other: Distribution) -> Distribution:
        return Distribution(np.append(self.values, other.values), np.append(self.counts, other.counts))

    @cached_property
    def shares(self) -> Array:
        """Up to each value."""
        return np.asarray(np.cumsum(self.counts) / self.counts.sum())

    def place(self, share: float) -> int:
        """Of the least value up to which there is that share."""
        return min(int(np.searchsorted(self.shares, share - 1e-12)), len(self.values) - 1)

    def slope(self, share: float) -> float:
        """Of the value against the share, over a few standard errors of it. In a tie, to the next values."""
        share = min(max(share, 1e-9), 1 - 1e-9)
        reach = min(max(4 / math.sqrt(self.counts.sum() * share * (1 - share)), 0.05), 1)
        low, high = expit(logit(share) + np.array([-reach, reach])).tolist()
        first, last = self.place(low), self.place(high)
        if first < last:
            return float((self.values[last] - self.values[first]) / (high - low))
        beside = self.values[max(first - 1, 0) : first + 2]
        return float(np.ptp(beside) / 2 * self.counts.sum() / self.counts[first])


class Root(NamedTuple):
    """Where a launch's share reaches the percentile's."""

    share: float  # of the test's events up to there
    gradient: Array  # of that, in the launch's share up to each threshold


@dataclass(frozen=True, eq=False)
class Grid:
    distribution: Distribution
    share: float
    steps: Sequence[int]

    @cached_property
    def _places(self) -> Array:
        shares = expit(logit(self.share) + _STEP * np.array(self.steps))
        return np.array([self.distribution.place(each) for each in shares])

    @property
    def thresholds(self) -> list[float]:
        values = self.distribution.values
        return list(values[self._places]) if len(values) else [math.inf] * len(self.steps)

    def _odds(self, shares: Array | float) -> Array:
        """Log odds that stay finite at 0 and 1, where an estimated share may well be."""
        return np.asarray(logit((shares + self._margin) / (1 + 2 * self._margin)))

    @property
    def _margin(self) -> float:
        return min(self.share, 1 - self.share) / 50

    def _spread(self, share: float) -> float:
        """The slope of a share against its `_odds`."""
        return (share + self._margin) * (1 - share + self._margin)

    def root(self, shares: Array) -> Root:
        """The `shares` are made monotone by sorting (Chernozhukov, Fernández-Val and Galichon, 2010)."""
        places, distinct = np.unique(self._places, return_index=True)
        order = distinct[np.argsort(shares[distinct], kind="stable")]
        launch = self._odds(np.array([0, *np.clip(shares[order], 0, 1), 1]))
        test = self._odds(np.array([0, *self.distribution.shares[places], 1]))
        sought = self._odds(self.share)
        above = int(np.searchsorted(launch, sought))
        part = float((sought - launch[above - 1]) / (launch[above] - launch[above - 1]))
        odds = test[above - 1] + part * (test[above] - test[above - 1])
        share = float(expit(odds)) * (1 + 2 * self._margin) - self._margin

        # One cell holds too few events to show how fast the shares rise, so the slope takes five.
        first, last = max(above - 3, min(above - 1, 1)), min(above + 2, max(above, len(order)))
        slope = (test[last] - test[first]) / (launch[last] - launch[first])
        beside = order[np.clip([above - 2, above - 1], 0, len(order) - 1)]
        weights = np.bincount(beside, [1 - part, part], len(shares))
        return Root(share, -weights * slope * self._spread(share) / self._spread(self.share))

    def percentiles(self, launches: Iterable[Array]) -> list[tuple[float, Array]]:
        """Of launches that are compared, each with its gradient in its shares.

        Across a gap between tied values the slope is the gap's own, so that a jump is never surer than the
        shares that make it.
        """
        roots = list(map(self.root, launches))
        values = [float(self.distribution.values[self.distribution.place(x.share)]) for x in roots]
        jump = np.ptp(values) / (np.ptp([x.share for x in roots]) or 1)
        slopes = [self.distribution.slope(x.share) for x in roots]
        scale = max(jump / (max(slopes) or 1), 1)
        return [
            (x, scale * slope * root.gradient) for x, slope, root in zip(values, slopes, roots, strict=True)
        ]

    def lacking(self, shares: Array) -> set[int]:
        """The steps to add, unless the root has a threshold within a step on either side."""
        share = min(max(self.root(shares).share, 1e-12), 1 - 1e-12)
        below = min(max(math.floor((logit(share) - logit(self.share)) / _STEP), -_FARTHEST), _FARTHEST)
        return set() if {below, below + 1} <= {*self.steps} else {*range(below - 1, below + 3)}
