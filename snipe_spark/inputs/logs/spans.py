"""When each coin of a test in places is in force, and the window that follows from that."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.times import DAY
from snipe_spark.formats.table import Table
from snipe_spark.inputs.clock import Timed, TimeFacts, Window
from snipe_spark.inputs.logs.exposure_log import ExposureLog
from snipe_spark.options.definitions import FIRST_EXPOSURE, Options

ONE_PLACE = "(one place)"
_TELLING = 20  # events that were to be expected, for their absence to mean that the log has ended


def with_places(table: Table, options: Options) -> Table:
    """Without --place, all its rows get the same."""
    if options.place:
        table.variable(options.place, "place")
        return table
    return table.with_column(ONE_PLACE, pa.int64(), lambda rows: pa.array(np.zeros(len(rows), np.int64)))


@dataclass(frozen=True)
class Spans:
    """It can be sent to a worker."""

    since: Timed
    until: Timed | None  # None for requests, which take an instant
    events: TimeFacts

    @staticmethod
    def of(log: ExposureLog, events: Table, options: Options) -> Spans:
        table = log.table
        since = log.timed or Timed.of(table, table.variable(options.exposure_time or options.time, "time"))
        if not since.facts.rows:
            raise InputError("The exposures table has no rows.")
        until = None
        if options.until:
            until = Timed.of(table, table.variable(options.until, "until"), *Window.as_far_as_known(options))
        happened = Timed.of(events, events.variable(options.time, "time"))
        if not happened.facts.rows:
            raise InputError("The events table has no rows.")
        _refuse_two_clocks([since, happened, *filter(None, [until])])
        return Spans(since, until, happened.facts)

    def read(self, rows: pa.Table) -> tuple[Array, Array]:
        """Each row's first moment, and the one after its last."""
        since = self.since.clock.read(rows)[0]
        return since, self.until.clock.read(rows)[0] if self.until else since + 1

    def windowed(self, options: Options) -> Options:
        """With the coins' own start and end, where none is given. A running test ends with its events."""
        events = self.events
        first = self.since.facts.first
        tick = 1 if events.within_a_day else DAY
        last = self.until.facts.last if self.until else self.since.facts.last + tick
        silence = last - events.last
        expected = events.rows * silence / max(events.last - events.first, 1)
        if self.until and silence > DAY + tick and expected > _TELLING and events.last > first:
            last = events.last + tick
        start, end = (self.since.facts.as_option(each, bool(events.dates.local)) for each in (first, last))
        given = None if options.start == FIRST_EXPOSURE else options.start
        return replace(options, start=given or start, end=options.end or end)


def _refuse_two_clocks(columns: list[Timed]) -> None:
    def named(each: Timed) -> str:
        return f'column "{each.clock.variable.name}" of the {each.clock.label}'

    for one in columns:
        for other in columns:
            clash = None
            if one.facts.dates.local and other.facts.dates.zoneless:
                clash = "times with a zone, and {} has times with none. Save them all with their zones"
            elif one.facts.counted and not other.facts.counted:
                clash = "small numbers, and {} has dates. Save both on one clock"
            elif one.facts.within_a_day and other.clock.label == "events" and not other.facts.within_a_day:
                clash = "times of day, and {} has only dates. Each event needs its time"
            if clash:
                raise InputError(f"The {named(one)} has {clash.format(named(other))}.")
