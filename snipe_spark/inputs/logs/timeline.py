"""Cuts the window by the time since exposure: before it, the earlier half after it, and the later half."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.engines.base import Dataset
from snipe_spark.inputs.logs.periods import Period

ENTERED = "entered"  # the column with each user's first exposure, which is null without one
WAITING, EARLY, LATE = range(3)  # the phases of the window
Stretch = tuple[int, ...]  # some of them
WINDOW: Stretch = (WAITING, EARLY, LATE)
EXPOSED: Stretch = (EARLY, LATE)
EARLIER: Stretch = (EARLY,)
LATER: Stretch = (LATE,)
_NAMES = {EXPOSED: "after exposure", EARLIER: "earlier half", LATER: "later half"}
_STEPS = 2016  # of the window. Ten minutes in a test of two weeks
_MANY_PENDING = 0.05  # of the users


def stretch_name(stretch: Stretch) -> str:
    return _NAMES[stretch]


def during(metric: str, stretch: Stretch) -> str:
    """The name of a metric's outcome over one stretch."""
    return metric if stretch == WINDOW else f"{metric} ({stretch_name(stretch)})"


class Timeline(NamedTuple):
    period: Period
    half: int  # the time since exposure that halves the users' exposed time
    timed: bool  # the exposures say when users entered. Otherwise all count from the start
    usual_entry: int
    arriving: bool  # many users were first exposed after the window, so one with no exposure is waiting
    time_shares: tuple[float, ...]  # of the exposed users' time, by phase

    @staticmethod
    def of(
        period: Period, users: Dataset[pa.Table] | None, pending: int = 0, sliced: bool = False
    ) -> Timeline:
        """`users` have the column `ENTERED`. `pending` more were first exposed after the window.

        In a test that is `sliced`, those with no exposure were not drawn, and are not waiting.
        """
        length = period.end - period.start
        arrivals = None if users is None else users.reduce(partial(_arrivals, period))
        if arrivals is None or not arrivals[:-1].any():
            return Timeline(period, length // 2, False, period.start, False, (0.0, 0.5, 0.5))
        pending += int(arrivals[-1])
        arrivals = arrivals[:-1]
        # How many users are in the test for each further step since their exposure.
        staying = np.cumsum(np.cumsum(arrivals)[::-1])
        half = int(np.searchsorted(staying, staying[-1] / 2)) + 1
        exposed, early = (staying[[-1, half - 1]] / (_STEPS * arrivals.sum())).tolist()
        return Timeline(
            period=period,
            half=half * length // _STEPS,
            timed=True,
            usual_entry=period.end - round(exposed * length),
            arriving=bool(pending > _MANY_PENDING * (pending + arrivals.sum())) and not sliced,
            time_shares=(1 - exposed, early, exposed - early),
        )

    def entries(self, users: pa.Table, absent: int) -> Array:
        """Of each user, within the window. One with no exposure counts from `absent`."""
        start, end = self.period
        if not self.timed:
            return np.full(len(users), start)
        return np.asarray(
            np.clip(np.asarray(pc.fill_null(users[ENTERED], self.entry_without(absent))), start, end)
        )

    def entry_without(self, absent: int) -> int:
        return self.period.end if self.arriving else absent

    def phases(self, times: Array, entered: Array) -> Array:
        since = times - entered
        return np.asarray((since >= 0).view(np.int8) + (since >= self.half))

    def share_of(self, stretch: Stretch, entered: Array) -> Array:
        """How much of the window it is, for each user."""
        start, end = self.period
        ends: list[Array | int] = [start, entered, np.minimum(entered + self.half, end), end]
        return np.asarray((ends[stretch[-1] + 1] - ends[stretch[0]]) / (end - start))

    def shares(self, events: Array | None) -> dict[Stretch, float]:
        """Of the control users' `events`, which are given by phase. Without any, of the users' time."""
        parts = np.array(self.time_shares) if events is None or not events.any() else events / events.sum()
        return {each: float(parts[list(each)].sum()) for each in _NAMES}


def _arrivals(period: Period, users: pa.Table) -> Array:
    """By step of the window, and last those after it."""
    entered = np.asarray(users[ENTERED].drop_null()) if ENTERED in users.column_names else np.zeros(0, int)
    steps = np.clip((entered - period.start) / (period.end - period.start), 0, 1) * _STEPS
    return np.bincount(steps.astype(int), minlength=_STEPS + 1)
