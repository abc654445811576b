"""Lays the places end to end on one line of time, so that any stretch's sum is a difference of two totals."""

from __future__ import annotations

from itertools import chain, count
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.times import DAY
from snipe_spark.options.durations import SECOND

_WIDTHS = (1, 5, 15, 30, 60, 120, 300, 450, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)  # in seconds
_MOST_BINS = 1 << 20  # over all places
_FEW_SERIES = 8  # with more, they share as many bins as these have
_BINS_A_STRETCH = 16
_LEAST_PAST = 21 * DAY


class Line(NamedTuple):
    """Its bins serve only the prediction, and are as wide as memory requires."""

    places: int
    start: int
    end: int
    origin: int  # of each place's first bin
    width: int
    bins: int  # in each place

    @staticmethod
    def of(places: int, start: int, end: int, logged_since: int, stretch: int, series: int) -> Line:
        """`stretch` is the usual length of one."""
        past = min(max(start - logged_since, 0), max(end - start, _LEAST_PAST))
        most = max(_MOST_BINS * _FEW_SERIES // max(series, _FEW_SERIES), 4 * places)
        finest = max(x for x in _WIDTHS if x == 1 or x * SECOND * _BINS_A_STRETCH <= stretch)
        for width in chain((x * SECOND for x in _WIDTHS if x >= finest), count(DAY, DAY)):
            before = -(-past // width)
            if places * (bins := before - (start - end) // width) <= most:
                break
        if places * bins * width >= 2**63:
            raise InputError(f"{places:,} places are too many for so long a window. Use a shorter one.")
        return Line(places, start, end, start - before * width, width, bins)

    def keys(self, place: Array, time: Array) -> Array:
        """Where those moments lie on it."""
        return np.asarray(place.astype(np.int64) * (self.bins * self.width) + (time - self.origin))

    def bin_of(self, time: Array) -> Array:
        return np.asarray((time - self.origin) // self.width)

    def bin_after(self, time: Array) -> Array:
        """The first that holds nothing from before that time."""
        return np.asarray(-((self.origin - time) // self.width))

    @property
    def first_bin(self) -> int:
        """Of the window."""
        return (self.start - self.origin) // self.width

    @property
    def bins_a_day(self) -> int:
        return max(DAY // self.width, 1)
