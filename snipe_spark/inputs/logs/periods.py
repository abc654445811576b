"""The window that the events are cut to, and the pre-period before it."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.times import DAY, FOREVER, NEVER
from snipe_spark.formats.table import Table
from snipe_spark.inputs.clock import Clock, Timed, TimeFacts, Window
from snipe_spark.options.definitions import Options


class Period(NamedTuple):
    start: int
    end: int


class TimedRows(NamedTuple):
    """Events as they are stored, with their times."""

    rows: pa.Table
    times: Array
    given: int  # how many there were, before those at other times were left out
    facts: TimeFacts | None


class EventWindow(NamedTuple):
    """It can be sent to a worker."""

    bounds: Window  # as the user gave them
    start: int = NEVER
    end: int = FOREVER
    clock: Clock | None = None  # None if the events' times are not read
    period: Period | None = None  # without a start, it opens with the first event

    @staticmethod
    def of(events: Table, options: Options, *, wants_period: bool) -> EventWindow:
        bounds = start, end = Window.of(options)
        if not (start or end or any(each.kind == "days" for each in options.event_metrics)):
            with suppress(InputError):  # nothing needs their times
                return _unopened(events, options, bounds) if wants_period else EventWindow(bounds)
            return EventWindow(bounds)
        if not start:
            return _unopened(events, options, bounds)
        variable = events.variable(options.time, "time")
        # Text takes a pass to settle. Other times are checked as they are used.
        if end and variable.kind != pa.string():
            return EventWindow(
                bounds, start.at, end.at, Clock(variable, events.label), Period(start.at, end.at)
            )
        clock, times = Timed.of(events, variable, *bounds)
        whole_days = start.at + DAY * (
            max(times.last - start.at, 0) // DAY + 1
        )  # so the pre-period is like it
        period = Period(start.at, end.at if end else whole_days)
        return EventWindow(bounds, *period, clock, period)

    @property
    def before(self) -> int:
        """Where the pre-period begins, which is as long as the window."""
        return self.start if self.start == NEVER else 2 * self.start - self.end

    def cut(self, rows: pa.Table, since: int) -> TimedRows:
        """The events from then to the window's end."""
        if not self.clock:
            return TimedRows(rows, np.zeros(len(rows), np.int64), len(rows), None)
        times, facts = self.clock.read(rows)
        if facts.first >= since and facts.last < self.end:
            return TimedRows(rows, times, len(rows), facts)
        used = (times >= since) & (times < self.end)
        return TimedRows(rows.filter(used), times[used], len(rows), facts)


def _unopened(events: Table, options: Options, bounds: Window) -> EventWindow:
    clock, times = Timed.of(events, events.variable(options.time, "time"), *bounds)
    last = min(bounds.closes, times.last + 1)
    return EventWindow(
        bounds, NEVER, bounds.closes, clock, Period(times.first, last) if times.first < last else None
    )
