"""What a place's binned events say of a stretch, using only what its coin cannot have moved."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.places.line import Line
from snipe_spark.analysis.places.stretches import Stretches
from snipe_spark.core.arrays import Array
from snipe_spark.core.times import DAY

_USUAL_DAYS = 14
_EARLIER_DAYS = 7
_RECENT = (1, 1 / 4, 1 / 2, 1 / 8)  # of the usual stretch, the most telling first
_WEEK = 7
_WEEKEND = 2, 3  # counted from the first day of 1970, a Thursday


class _Bins(NamedTuple):
    """Of some stretches."""

    place: Array | int
    first: Array  # that each touches
    after: Array  # its last
    filled: Array  # the share of those that it takes up


class _Days(NamedTuple):
    """The same time of day, on some other days."""

    total: Array
    days: Array

    def mean(self, otherwise: Array | int) -> Array:
        return np.where(self.days > 0, self.total / np.maximum(self.days, 1), otherwise)


class History:
    """Of one series. Each table has a row for each place, and a last one for all of them."""

    def __init__(self, line: Line, binned: Array):
        self._line = line
        self._running = np.zeros((line.places + 1, line.bins + 1))
        np.cumsum(binned.reshape(line.places, line.bins), axis=1, out=self._running[:-1, 1:])
        self._running[-1] = self._running[:-1].sum(axis=0)

    @cached_property
    def _repeated(self) -> dict[int, Array]:
        """By a step of a day or a week: each running total, plus those at every earlier step."""
        found = {step: self._running.copy() for step in (1, _WEEK)}
        for step, table in found.items():
            bins = step * self._line.bins_a_day
            for start in range(bins, table.shape[1], bins):
                table[:, start : start + bins] += table[:, start - bins : start][:, : table.shape[1] - start]
        return found

    def between(
        self, place: Array | int, first: Array | int, after: Array | int, table: Array | None = None
    ) -> Array:
        """The sum of some bins. Those before the first hold nothing."""
        cells = (self._running if table is None else table).ravel()
        row = np.multiply(place, self._line.bins + 1, dtype=np.int64)
        return np.asarray(cells.take(row + np.maximum(after, 0)) - cells.take(row + np.maximum(first, 0)))

    def _bins(self, stretches: Stretches) -> _Bins:
        line = self._line
        first = np.minimum(line.bin_of(stretches.since), line.bins - 1)
        after = np.maximum(line.bin_after(stretches.until), first + 1)
        return _Bins(stretches.place, first, after, stretches.length / line.width / (after - first))

    def during(self, stretches: Stretches) -> Array:
        """Their sums, as nearly as the bins show them."""
        bins = self._bins(stretches)
        return np.asarray(self.between(bins.place, bins.first, bins.after) * bins.filled)

    def _on_days(self, bins: _Bins, last: Array, days: Array, step: int = 1) -> _Days:
        """The `last` of them is counted from the bins' own day."""
        upto, before = (
            self.between(bins.place, bins.first + shift, bins.after + shift, self._repeated[step])
            for shift in (self._line.bins_a_day * each for each in (last, last - days * step))
        )
        return _Days((upto - before) * bins.filled, days)

    def _since_the_first(self, bins: _Bins, back: Array, step: int = 1, most: int | None = None) -> _Days:
        """From so many days `back`, to the start of the line."""
        days = np.clip((bins.first // self._line.bins_a_day - back) // step + 1, 0, most)
        return self._on_days(bins, -back, days, step)

    def elsewhen(self, stretches: Stretches, other_places: bool) -> Array:
        """With no past: as on later days, at the place's rate outside the coin's reach, or at the others'."""
        line = self._line
        place = stretches.place
        before, resumed = line.bin_of(stretches.unmoved_until), line.bin_after(stretches.unmoved_since)
        time = before * line.width + np.maximum(line.end - line.origin - resumed * line.width, 0)
        own = self.between(place, 0, before) + self.between(place, resumed, line.bins)
        others = self.between(line.places, 0, line.bins) - self.between(place, 0, line.bins)
        others = others * other_places / (max(line.places - 1, 1) * (line.end - line.origin))
        enough = 4 * time >= stretches.unmoved_since - stretches.unmoved_until
        at_a_rate = stretches.length * np.where(enough, own / np.maximum(time, 1), others)

        bins = self._bins(stretches)
        last = np.maximum((line.bin_of(np.asarray(line.end)) - bins.after) // line.bins_a_day, 0)
        days = last + (bins.first - resumed) // line.bins_a_day + 1
        return self._on_days(bins, last, days * (days > 1)).mean(at_a_rate)

    def predictors(self, stretches: Stretches, usual: int) -> Iterator[Array]:
        """From before each: first a guess at its sum, and then what may improve on that, in order of use."""
        line = self._line
        day = line.bins_a_day
        bins = self._bins(stretches)
        now = line.bin_of(stretches.unmoved_until)
        nearest = np.maximum(-((now - bins.after) // day), 1)  # days back, for the stretch to have ended

        def at_the_rate_of(last: int) -> Array:
            known = np.clip(now, 1, max(last, 1))
            return np.asarray(
                self.between(bins.place, now - known, now) * stretches.length / line.width / known
            )

        def weekly(back: Array | int) -> _Days:
            return self._since_the_first(bins, nearest + (back - nearest) % _WEEK, _WEEK)

        level = at_the_rate_of(_USUAL_DAYS * day)
        yield (guess := self._since_the_first(bins, nearest, most=_EARLIER_DAYS).mean(level))
        weekday = (stretches.since + stretches.length // 2) // DAY % _WEEK
        weekends = np.sum([weekly(weekday - each) for each in _WEEKEND], axis=0)
        others = np.subtract(self._since_the_first(bins, nearest), weekends)
        yield _Days(*np.where(np.isin(weekday, _WEEKEND), weekends, others)).mean(guess) - guess
        yield level - guess
        yield weekly(0).mean(guess) - guess
        yield guess
        lately = (at_the_rate_of(round(share * usual / line.width)) - level for share in _RECENT)
        yield next(lately)
        yield level * self._rhythm(bins)
        yield from lately

    def _rhythm(self, bins: _Bins) -> Array:
        """How much busier than usual all places were at that time of the week, before the test."""
        line = self._line
        usual = self._running[-1, line.first_bin] / max(line.first_bin, 1) * (bins.after - bins.first)
        weeks = np.maximum(-((line.first_bin - bins.after) // (_WEEK * line.bins_a_day)), 1)
        everywhere = bins._replace(place=line.places, filled=np.ones(1))
        found = self._since_the_first(everywhere, _WEEK * weeks, _WEEK).mean(usual)
        busier: Array = np.divide(found - usual, usual, out=np.zeros(len(usual)), where=usual != 0)
        return busier.clip(-1, 10)
