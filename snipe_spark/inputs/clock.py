"""Times as microseconds since 1970 in UTC, and the window that a test's logs are cut to."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import matches
from snipe_spark.core.errors import InputError
from snipe_spark.core.summary import Summary, largest, smallest, summed
from snipe_spark.core.times import DAY, FOREVER, NEVER
from snipe_spark.formats.dates import DateFacts, read_dates
from snipe_spark.formats.table import Header, Table, Variable
from snipe_spark.formats.values import labels, numbers
from snipe_spark.inputs.faults import Fault, Refuser, tally
from snipe_spark.options.definitions import FIRST_EXPOSURE, Options

_COUNTED = 10**6  # a number below this counts days on a clock of the user's own
_YEARS = 10 * 365 * DAY, 130 * 365 * DAY  # within which the size of an epoch number tells its unit
_TIMELY = re.compile(r"^(time|ts|date|since|when|created)$|timestamp|_(at|date|since|ts)$", re.IGNORECASE)


@dataclass(frozen=True)
class TimeFacts(Summary):
    rows: int = summed(0)
    unreadable: Fault | None = None
    dates: DateFacts = summed(DateFacts())
    counted: int = summed(0)  # days on the user's own clock
    within_a_day: int = largest(0)  # 1 if any is no midnight
    first: int = smallest(FOREVER)
    last: int = largest(NEVER)

    def as_option(self, moment: int, zoned: bool = False) -> str:
        """A moment as --start or --end would take it beside these times."""
        if self.counted:
            return repr(moment / DAY).removesuffix(".0")
        text = str(np.datetime64(moment, "us")).removesuffix(".000000")
        return text + "Z" if zoned or self.dates.local else text.removesuffix("T00:00:00")


def read_times(column: pa.ChunkedArray, order: str = "day") -> tuple[Array, TimeFacts]:
    """`order` is that of the dates, by the field that comes first."""
    counted = 0
    if pa.types.is_temporal(column.type) or not _are_numbers(column):
        times, dates = read_dates(column, order)
    else:
        times, dates, counted = _from_numbers(column)
    first = int(times.min(initial=FOREVER))
    return times, TimeFacts(
        rows=len(column),
        unreadable=tally(times == NEVER, {"time": column}) if first == NEVER else None,
        dates=dates,
        counted=counted,
        within_a_day=int((times[:1000] % DAY).any() or (times % DAY).any()),
        first=first,
        last=int(times.max(initial=NEVER)),
    )


def _are_numbers(column: pa.ChunkedArray) -> bool:
    first = column.drop_null()[:100]
    return column.type != pa.string() or bool(matches(first, r"^\s*-?\d*\.?\d+([eE]\+?\d+)?\s*$").any())


def _from_numbers(column: pa.ChunkedArray) -> tuple[Array, DateFacts, int]:
    """Seconds since 1970, or finer units; 20260302 or 2026030214; or days, whose number is also given."""
    values = numbers(column, "point")[0]
    scaled = values * np.select([values < 1e11, values < 1e14, values < 1e17], [1e6, 1e3, 1], 1e-3)
    scaled = np.where((scaled > _YEARS[0]) & (scaled < _YEARS[1]), scaled, np.nan)
    counted = np.abs(values) < _COUNTED
    scaled[counted] = values[counted] * DAY
    times = np.where(np.isnan(scaled), NEVER, np.rint(np.nan_to_num(scaled)).astype(np.int64))
    # As numbers since 1970, these would lie in the 1970s or from 2033 on.
    packed = (values > 19e6) & (values < 21e6)
    for unit in (1e2, 1e4, 1e6):
        packed |= (values >= 20e6 * unit) & (values < 21e6 * unit)
    dates = DateFacts()
    if packed.any():
        digits = pc.utf8_rpad(labels(column.filter(packed)), 14, "0")
        spelled = pc.replace_substring_regex(digits, r"^(\d{4})" + r"(\d\d)" * 5 + "$", r"\1-\2-\3 \4:\5:\6")
        times[packed], dates = read_dates(spelled)
    return times, dates, int(counted.sum())


def timely_columns(table: Header) -> list[Variable]:
    """Those that hold dates or times, or are named so."""
    return [each for each in table.columns if each.dated or _TIMELY.search(each.name)]


def spelled(moment: int) -> str:
    return str(np.datetime64(moment, "us").astype("datetime64[m]")).removesuffix("T00:00").replace("T", " ")


class Bound(NamedTuple):
    flag: str
    at: int
    facts: TimeFacts

    @staticmethod
    def of(flag: str, text: str | None) -> Bound | None:
        if text is None:
            return None
        column = pa.chunked_array([[text]])
        order = read_times(column)[1].dates.order
        (at,), facts = read_times(column, order or "day")
        if facts.unreadable or not order:
            raise InputError(
                f"{flag} must be a date or a time, as in 2026-03-31 or 2026-03-31T09:00+01:00, not {text!r}."
            )
        return Bound(f"{flag} {text}", int(at), facts)

    @property
    def zoned(self) -> bool:
        return not (self.facts.dates.zoneless or self.facts.counted)

    def refuse_another_clock(self, column: str, found: TimeFacts) -> None:
        clash = None
        if found.counted and not self.facts.counted:
            clash = "small numbers. Give it on the same clock, or save the column as dates"
        elif self.facts.counted and found.counted < found.rows:
            clash = "dates. Give a date, as in 2026-03-31"
        elif found.dates.local and not self.zoned:
            clash = "local times. Give its zone too, as in 2026-03-31T00:00+01:00, or Z for UTC"
        elif found.dates.zoneless and self.facts.dates.local:
            clash = "times with no zone. Give it on the column's own clock, with no zone"
        elif self.at % DAY and not found.within_a_day:
            clash = "dates with no time of day. Give a date"
        if clash:
            raise InputError(f"{self.flag} cannot be compared with {column}, which holds {clash}.")


class Window(NamedTuple):
    """With its start, and without its end."""

    start: Bound | None
    end: Bound | None

    @staticmethod
    def of(options: Options) -> Window:
        if options.start == FIRST_EXPOSURE:
            raise InputError(f"--start {FIRST_EXPOSURE} needs --exposures with their times. Give a date.")
        start = Bound.of("--start", options.start)
        end = Bound.of("--end", options.end)
        if start and end and end.at <= start.at:
            raise InputError(f"{end.flag} must come after {start.flag}.")
        return Window(start, end)

    @staticmethod
    def as_far_as_known(options: Options) -> Window:
        """Before the exposures have been read, from which its start may come."""
        return Window.of(replace(options, start=None) if options.start == FIRST_EXPOSURE else options)

    @property
    def closes(self) -> int:
        return self.end.at if self.end else FOREVER


class Clock(NamedTuple):
    """One column of times."""

    variable: Variable
    label: str  # of its table
    order: str = "day"

    def read(self, rows: pa.Table) -> tuple[Array, TimeFacts]:
        return read_times(rows[self.variable.key], self.order)

    def refuse_faults(self, found: TimeFacts, *bounds: Bound | None) -> None:
        name = self.variable.name
        remedy = "Save it as in 2026-03-31 14:05:00, as a timestamp, or as seconds since 1970."
        Refuser(found.rows, self.label)(found.unreadable, f'no date or time in column "{name}"', remedy)
        for bound in filter(None, bounds):
            bound.refuse_another_clock(f'column "{name}" of the {self.label}', found)


class Timed(NamedTuple):
    """A column of times that has been read through, so that the order of its dates is settled."""

    clock: Clock
    facts: TimeFacts

    @staticmethod
    def of(table: Table, variable: Variable, *bounds: Bound | None) -> Timed:
        rows = table.rows_of([variable])
        clock = Clock(variable, table.label)
        facts = rows.reduce(lambda each: clock.read(each)[1]) or TimeFacts()
        settled = clock._replace(order=facts.dates.settled_order(variable.name))
        if settled != clock:
            facts = rows.total(lambda each: settled.read(each)[1])
        settled.refuse_faults(facts, *bounds)
        return Timed(settled, facts)
