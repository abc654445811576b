"""What the pass over the events sums for each member, and by which periods."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.inputs.logs.timeline import WINDOW, Stretch
from snipe_spark.stats.draws import Factor

# The periods are the window's phases, and then these. None overlaps another.
LAST_QUARTER, BEFORE, LONG_BEFORE = range(len(WINDOW), len(WINDOW) + 3)
PERIODS = len(WINDOW) + 3
PAST = (LAST_QUARTER, BEFORE)  # as long as the window
Term = tuple[Factor, int]  # e_m of a factor, for an order m above 1


class Series(NamedTuple):
    metric: str | None  # None counts all events
    segment: int | None = None  # of the `--id` party
    stretch: Stretch = WINDOW

    @property
    def whole(self) -> Series:
        """Over the whole window. Only such series are credited, as each phase has sums of its own."""
        return self._replace(stretch=WINDOW)


EVERY_EVENT = Series(None)
_ITS_EVENTS = " (its events)"


def events_of(metric: str) -> str:
    """The name of the plain sum behind a metric that is no such sum. It serves the checks and the fit."""
    return metric + _ITS_EVENTS


def read_as(metric: str) -> str:
    return metric.removesuffix(_ITS_EVENTS)


class Column(NamedTuple):
    """Of sums by member, in one period. One that no event adds to is absent."""

    series: Series
    kind: str  # "role", "unnamed", "strata", "crowded" or "joint"
    of: int | Term | None  # the role or the term
    period: int


def over_periods(
    sums: Mapping[Column, Array],
    size: int,
    series: Series,
    kind: str,
    of: int | Term | None = None,
    periods: Iterable[int] | None = None,
) -> Array:
    """A new array. Without `periods`, over the series' own stretch."""
    found = np.zeros(size)
    for period in series.stretch if periods is None else periods:
        if (column := Column(series.whole, kind, of, period)) in sums:
            found += sums[column]
    return found
