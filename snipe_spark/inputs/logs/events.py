"""Sums of each user's events over spans of time. They are added up where they are read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.core.errors import InputError, option
from snipe_spark.core.limits import MAX_MAGNITUDE
from snipe_spark.core.summary import Summary, keyed, merge
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import ids, numbers, without_codes
from snipe_spark.inputs.clock import DAY, NEVER, Clock, TimeFacts, Window, spelled
from snipe_spark.inputs.faults import NOT_A_NUMBER, Fault, Refuser, tally
from snipe_spark.inputs.logs.keys import IdFaults
from snipe_spark.options.definitions import Options
from snipe_spark.options.metrics import EventMetric

COUNT = "events"  # the column that counts those in the window
_MOST_DAYS = 31
_FOREVER = -int(NEVER + 1)


class Span(NamedTuple):
    """A metric over some time, and its column among the units."""

    name: str
    metric: EventMetric
    start: int = int(NEVER)
    end: int = _FOREVER


@dataclass(frozen=True)
class _Facts(Summary):
    rows: int
    within: int
    ids: IdFaults
    times: TimeFacts | None
    values: dict[tuple[str, bool], Fault | None] = keyed()  # by column: those that are absent, or else bad


@dataclass(frozen=True)
class Events:
    table: Table
    options: Options
    window: Window
    id: Variable
    clock: Clock | None

    @staticmethod
    def of(table: Table, options: Options, window: Window) -> Events:
        clock = Clock(table.variable(options.time, "time"), "events") if any(window) else None
        return Events(table, options, window, table.variable(options.id, "id"), clock)

    def spans(self, daily: Sequence[str] = ()) -> tuple[list[Span], dict[str, str]]:
        """Each metric over the window and as long before it; and those that are `daily`, up to each day.

        With them, each outcome's column from before the test.
        """
        start, end = self.window
        metrics = self.options.event_metrics
        if not (start and self.clock):
            return [Span(each.name, each, end=end.at if end else _FOREVER) for each in metrics], {}
        if end:
            stop = end.at
        else:  # whole days, so that the span before is like it
            last = self.clock.settled(self.table.rows, self.clock.variable.key, start)[1].last
            stop = start.at + DAY * (max(last - start.at, 0) // DAY + 1)
        spans = [Span(each.name, each, start.at, stop) for each in metrics]
        spans += [Span(each.before, each, 2 * start.at - stop, start.at) for each in metrics]
        priors = {each.name: each.before for each in metrics}
        step = DAY * -((start.at - stop) // (DAY * _MOST_DAYS))
        for each in (each for each in metrics if each.name in daily):
            ends = [*range(start.at + step, stop, max(step, 1)), stop]
            spans += [
                Span(
                    f"{each.name} to {'day ' + str(k) if start.facts.counted else spelled(at)}",
                    each,
                    start.at,
                    at,
                )
                for k, at in enumerate(ends, 1)
            ]
        return spans, priors

    def summed(self, engine: Engine, key: pa.DataType, spans: Sequence[Span]) -> Dataset[pa.Table]:
        """Tables of `id`, the `COUNT` and a column s0, s1, ... for each span. An id may be in several."""
        columns = {
            x.metric.column: self.table.variable(x.metric.column, "metric") for x in spans if x.metric.column
        }
        adder = _Adder(self.id, self.clock, columns, key, spans, self.options.missing_values)
        found = self.table.rows.in_runs(partial(adder.added, engine.budget.cells // 2)).pin()
        facts = found.reduce(lambda item: item[1])
        if not (facts and facts.rows):
            raise InputError("The events table has no rows.")
        if (
            self.clock
            and facts.times
            and (clock := self.clock.checked(facts.times, *self.window)) is not self.clock
        ):
            return replace(self, clock=clock).summed(engine, key, spans)
        refuse = Refuser(facts.rows, "events")
        facts.ids.refuse(self.id, refuse)
        for (name, absent), fault in facts.values.items():
            if not absent:
                refuse(fault, f'something other than a finite number in column "{name}"', NOT_A_NUMBER)
            elif self.options.missing_outcome != "zero":
                refuse(
                    fault,
                    f'no value in column "{name}"',
                    f"Use {option('missing_outcome', 'zero')} if such an event adds nothing.",
                )
        if not facts.within and facts.times:
            raise InputError(
                f"None of the {facts.rows:,} events is within "
                f"{' and '.join(x.flag for x in self.window if x)}. The last is at "
                f"{spelled(facts.times.last)}."
            )
        return found.map(lambda item: item[0])


@dataclass(frozen=True)
class _Adder:
    id: Variable
    clock: Clock | None
    columns: dict[str, Variable]
    key: pa.DataType
    spans: Sequence[Span]
    codes: Sequence[str]

    def added(self, cells: int, tables: Iterator[pa.Table]) -> Iterator[tuple[pa.Table, _Facts | None]]:
        """Holds no more than about twice so many `cells`."""
        held = list[pa.Table]()
        facts = None
        for rows in tables:
            for start in range(0, max(len(rows), 1), most := max(cells // (len(self.spans) + 2), 1)):
                part, found = self._terms(rows[start : start + most])
                held = [*held, part]
                facts = merge(facts, found)
                if sum(map(len, held)) > 2 * most and len((held := [by_id(held)])[0]) > most:
                    yield held.pop(), None
        if facts:
            yield by_id([*held, part[:0]]), facts

    def _terms(self, rows: pa.Table) -> tuple[pa.Table, _Facts]:
        times, clock = (
            self.clock.read(rows[self.clock.variable.key]) if self.clock else (np.zeros(len(rows)), None)
        )
        used = (times >= min(x.start for x in self.spans)) & (times < max(x.end for x in self.spans))
        total = len(rows)
        rows, times = (rows, times) if used.all() else (rows.filter(used), times[used])
        values = {}
        faults = {}
        for name, variable in self.columns.items():
            column = without_codes(rows[variable.key], self.codes)
            found, bad = numbers(column, variable.decimal)
            shown = {"id": rows[self.id.key], "with": column}
            faults[name, False] = tally(bad | (np.abs(found) > MAX_MAGNITUDE), shown)
            faults[name, True] = tally(np.isnan(found) & ~bad, {"id": rows[self.id.key]})
            values[name] = np.where(np.isfinite(found), found, 0)
        inside = {(x.start, x.end): (times >= x.start) & (times < x.end) for x in self.spans}
        terms = {
            f"s{k}": inside[x.start, x.end] * values.get(x.metric.column or "", 1.0)
            for k, x in enumerate(self.spans)
        }
        within = inside[self.spans[0].start, self.spans[0].end]
        part = pa.table({"id": ids(rows[self.id.key], self.key), COUNT: within.astype(np.int64), **terms})
        return part, _Facts(total, int(within.sum()), IdFaults.of(rows, self.id), clock, faults)


def by_id(parts: Sequence[pa.Table]) -> pa.Table:
    """Their sums."""
    rows = pa.concat_tables(parts)
    names = rows.column_names[1:]
    sums = rows.group_by("id", use_threads=False).aggregate([(name, "sum") for name in names])
    sums = sums.combine_chunks()  # they are slices, each of which would pickle the whole
    return sums.select(["id", *(f"{name}_sum" for name in names)]).rename_columns(rows.column_names)
