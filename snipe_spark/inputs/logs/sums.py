"""Sums of each user's events over spans of time. They are added up where they are read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array, in_order
from snipe_spark.core.columns import slices, summed_by
from snipe_spark.core.summary import Summary, merge
from snipe_spark.core.times import DAY
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.budget import Budget
from snipe_spark.engines.lookups import looked_up
from snipe_spark.engines.partitioning import Positions
from snipe_spark.formats.table import Variable
from snipe_spark.inputs.clock import spelled
from snipe_spark.inputs.ids import ids
from snipe_spark.inputs.logs.event_rows import EventFacts, EventReader
from snipe_spark.inputs.logs.events import Events
from snipe_spark.inputs.logs.periods import Period, TimedRows
from snipe_spark.inputs.logs.timeline import (
    EARLIER,
    EXPOSED,
    LATER,
    WINDOW,
    Stretch,
    Timeline,
    during,
)
from snipe_spark.options.metrics import EventMetric

COUNT = "events"  # the column that counts those in the window
_MOST_DAYS = 31


class Span(NamedTuple):
    """A metric over some time, and its column among the units."""

    name: str
    metric: EventMetric
    start: int
    end: int
    stretch: Stretch = WINDOW
    past: bool = False  # each event then counts by its user's share of the window that is in the stretch

    @property
    def is_flag(self) -> bool:
        return self.metric.kind == "any" and (self.stretch == WINDOW or not self.past)


class Entrants(NamedTuple):
    """Whose first exposure times each event."""

    timeline: Timeline
    users: Dataset[pa.Table]  # `id`, `ENTERED`, and whether each is in `control`
    size: int
    key: pa.DataType
    named_by: Variable | None  # the column of the events, if they have one

    @staticmethod
    def untimed(engine: Engine, period: Period) -> Entrants:
        nobody = pa.schema({"id": pa.int64(), "control": pa.bool_()}).empty_table()
        return Entrants(Timeline.of(period, None), engine.dataset([nobody]), 0, pa.int64(), None)

    @property
    def named(self) -> partial[pa.ChunkedArray]:
        return partial(_named, self.named_by, self.key)


@dataclass(frozen=True)
class Summed(Summary):
    events: EventFacts
    control_events: Array | None  # by phase


def spans_of(
    events: Events, daily: Sequence[str] = (), phased: Sequence[str] = ()
) -> tuple[list[Span], dict[str, str]]:
    """Each metric over the window; those that are `phased`, over its stretches; and those that are `daily`,
    up to each day.

    With them, each outcome's column from before the test.
    """
    window = events.window
    metrics = events.options.event_metrics
    spans = [Span(each.name, each, window.start, window.end) for each in metrics]
    spans += [
        Span(during(each.name, stretch), each, window.start, window.end, stretch)
        for each in metrics
        if each.name in phased
        for stretch in (EXPOSED, EARLIER, LATER)
    ]
    if not (start := window.bounds.start):
        return spans, {}
    pasts = {each.name: during(each.metric.before, each.stretch) for each in spans}
    spans += [x._replace(name=pasts[x.name], start=window.before, end=start.at, past=True) for x in spans]
    step = DAY * -((start.at - window.end) // (DAY * _MOST_DAYS))
    for each in (each for each in metrics if each.name in daily):
        for day, end in enumerate([*range(start.at + step, window.end, step), window.end], 1):
            until = f"day {day}" if start.facts.counted else spelled(end)
            spans.append(Span(f"{each.name} to {until}", each, start.at, end))
    return spans, pasts


def summed(
    engine: Engine, events: Events, key: pa.DataType, spans: Sequence[Span], entrants: Entrants | None = None
) -> tuple[Dataset[pa.Table], Summed]:
    """Tables of `id`, the `COUNT` and a column s0, s1, ... for each span. An id may be in several."""
    adder = _Adder(replace(events.reader, key=key), spans, engine.budget, engine.threads)
    if entrants:
        work = partial(adder.added_by_phase, entrants.timeline, entrants.named)
        added = looked_up(engine, events.table.rows, entrants.named, entrants.users, entrants.size, work)
    else:
        added = events.table.rows.in_runs(adder.added)
    found, facts = added.pin_with(lambda item: item[1])
    events.refuse_faults(facts.events if facts else None)
    assert facts
    return found.map(lambda item: item[0]), facts


def _named(column: Variable | None, key: pa.DataType, rows: pa.Table) -> pa.ChunkedArray:
    return ids(rows[column.key], key) if column else pa.chunked_array([pa.nulls(len(rows), key)])


class _Phasing:
    """Every array by user has one more row, for those with no exposure."""

    def __init__(self, timeline: Timeline, named: partial[pa.ChunkedArray], users: pa.Table):
        self.timeline = timeline
        self._named = named
        self._positions = Positions(users["id"])
        usual = timeline.usual_entry
        self._entered = np.append(timeline.entries(users, usual), timeline.entry_without(usual))
        self._control = np.append(np.asarray(users["control"]), False)

    def of(self, events: TimedRows, within: Array) -> tuple[Array, Array, Array]:
        """Each event's phase and its user's entry; and the control users' events by phase."""
        user = self._positions.of(self._named(events.rows))
        entered = self._entered[user]
        phase = self.timeline.phases(events.times, entered)
        return phase, entered, np.bincount(phase[within & self._control[user]], minlength=len(WINDOW))


@dataclass(frozen=True)
class _Adder:
    reader: EventReader
    spans: Sequence[Span]
    budget: Budget
    threads: int

    def added_by_phase(
        self, timeline: Timeline, named: partial[pa.ChunkedArray], users: pa.Table, tables: Iterator[pa.Table]
    ) -> Iterator[tuple[pa.Table, Summed | None]]:
        return self.added(tables, _Phasing(timeline, named, users))

    def added(
        self, tables: Iterator[pa.Table], phasing: _Phasing | None = None
    ) -> Iterator[tuple[pa.Table, Summed | None]]:
        most = max(self.budget.cells // 2 // (len(self.spans) + 2), 1)  # rows. It holds about twice so many
        pieces = slices(tables, most, self.budget.batch * self.threads)
        held = list[pa.Table]()
        facts = None
        for part, found in in_order(partial(self._terms, phasing), pieces, self.threads):
            held.append(part)
            facts = merge(facts, found)
            if sum(map(len, held)) > 2 * most:
                held = [by_id(held)]
                if len(held[0]) > most:
                    yield held.pop(), None
        if facts:
            yield by_id([*held, part[:0]]), facts

    def _terms(self, phasing: _Phasing | None, rows: pa.Table) -> tuple[pa.Table, Summed]:
        window = self.reader.window
        events = window.cut(rows, window.before)
        batch = self.reader.typed(events)
        within = events.times >= window.start
        spans = {(x.start, x.end) for x in self.spans}
        inside = {(start, end): (events.times >= start) & (events.times < end) for start, end in spans}
        weights = dict[Stretch, "Array | float"]({WINDOW: 1.0})
        control_events = None
        if phasing:
            phase, entered, control_events = phasing.of(events, within)
            for stretch in {x.stretch for x in self.spans} - {WINDOW}:
                share = phasing.timeline.share_of(stretch, entered)
                weights[stretch] = np.where(within, np.isin(phase, stretch), share)
        terms = {}
        for k, span in enumerate(self.spans):
            value = batch.values(span.metric.name)
            weight = inside[span.start, span.end] * weights[span.stretch]
            terms[f"s{k}"] = weight if value is None else weight * value
        users = {"id": ids(batch.rows["id"], self.reader.key), COUNT: within.astype(np.int64)}
        assert batch.facts
        return pa.table(users | terms), Summed(batch.facts, control_events)


def by_id(parts: Sequence[pa.Table]) -> pa.Table:
    return summed_by(parts, ["id"])
