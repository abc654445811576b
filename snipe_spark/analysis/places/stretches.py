"""The stretch of its place's time that each coin is credited with, and what the design makes of its sum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.places.line import Line
from snipe_spark.core.arrays import Array, kinds
from snipe_spark.designs.base import Design


class Stretches(NamedTuple):
    """For each row of some coins. They are cut to the window."""

    place: Array
    since: Array
    until: Array
    unmoved_until: Array  # what happens before that, no coin that depends on this one can have moved
    unmoved_since: Array  # nor what happens from then on

    @staticmethod
    def of(design: Design, rows: pa.Table, line: Line, reach: int) -> Stretches:
        place = np.asarray(rows["place"])
        since = np.clip(np.asarray(rows["since"]), line.start, line.end)
        until = np.clip(np.asarray(rows["until"]) + reach, line.start, line.end)
        if design.grouped:  # an event counts once for a coin, however many of its rows it follows
            coin = design.sources(rows).of_row
            order = np.lexsort((np.asarray(rows["since"]), place, coin))
            earlier, later = order[:-1], order[1:]
            again = (coin[earlier] == coin[later]) & (place[earlier] == place[later])
            until[earlier[again]] = np.minimum(until[earlier], since[later])[again]
        if (together := dependent(design, rows)) is None:
            return Stretches(place, since, until, since, until)
        first, last = np.full(len(rows), line.end), np.full(len(rows), line.start)
        np.minimum.at(first, together, since)
        np.maximum.at(last, together, until)
        return Stretches(place, since, until, first[together], last[together])

    def just_before(self, line: Line) -> Stretches:
        """From the start of the bin in which each coin is tossed, which the bins cannot show."""
        now = self.unmoved_until
        return self._replace(since=line.origin + line.bin_of(now) * line.width, until=now)

    def among(self, rows: Array | slice) -> Stretches:
        return Stretches(*(each[rows] for each in self))

    @property
    def length(self) -> Array:
        return np.asarray(self.until - self.since)

    def keys(self, line: Line) -> Array:
        """Of their starts, and of their ends."""
        return np.array([line.keys(self.place, self.since), line.keys(self.place, self.until)])


def dependent(design: Design, rows: pa.Table) -> Array | None:
    """Numbers the sets of rows whose treatments depend on each other, if there are any."""
    if design.fixed_counts:
        return kinds(np.asarray(rows["stratum"]))[0]
    return design.sources(rows).of_row if design.grouped else None


def within_strata(design: Design, rows: pa.Table, keys: Array, totals: Array) -> tuple[Array, Array, float]:
    """The sums of the stretches and their lengths, weighted for fixed counts; and the time that those hide.

    A moment that `a` of a stratum's `m` coins reach has the weight (m − 1) ÷ (m − a). `totals` are the
    running ones at the `keys`: series × (start, end) × rows.
    """
    order = np.lexsort((keys.ravel(), np.tile(np.asarray(rows["stratum"]), 2)))
    row = order % len(rows)
    reaching = np.cumsum(np.where(order < len(rows), 1, -1))[:-1]
    size = np.asarray(rows["m"])[row[:-1]]
    has_coin = np.broadcast_to(design.draws(rows).precision(0) > 0, len(rows))[row[:-1]]
    weight = np.divide(
        size - 1, size - reaching, out=np.zeros(len(size)), where=(reaching > 0) & (reaching < size)
    )
    lengths = np.diff(keys.ravel()[order])
    pieces = np.vstack([np.diff(totals.reshape(len(totals), -1)[:, order]), lengths])
    running = np.zeros((len(pieces), len(order)))
    running[:, order[1:]] = np.cumsum(pieces * weight, axis=1)
    sums = running[:, len(rows) :] - running[:, : len(rows)]
    return sums[:-1], sums[-1], float(lengths[(reaching >= size) & has_coin].sum())
