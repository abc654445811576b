"""Sums of each user's events over spans of time. They are added up where they are read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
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
from snipe_spark.engines.partitioning import Positions, split_by_value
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
EVENTS = "events"  # the part of a join that has the sums. Each metric that counts distinct things has its own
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

    @property
    def part(self) -> str:
        return f"{EVENTS} {self.metric.name}" if self.metric.kind in ("days", "distinct") else EVENTS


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
    further = [part for parts in events.further_parts.values() for part in parts]
    derived = events.options.derived
    phased = [part for name in phased for part in derived.get(name, [name])]
    phased += [part.name for name in phased for part in events.further_parts.get(name, ())]
    spans = [Span(each.name, each, window.start, window.end) for each in metrics + further]
    spans += [
        Span(during(each.name, stretch), each, window.start, window.end, stretch)
        for each in metrics + further
        if each.name in phased
        for stretch in (EXPOSED, EARLIER, LATER)
    ]
    if not (start := window.bounds.start):
        return spans, {}
    pasts = {
        each.name: during(each.metric.before, each.stretch) for each in spans if each.metric not in further
    }
    spans += [
        x._replace(name=pasts[x.name], start=window.before, end=start.at, past=True)
        for x in spans
        if x.name in pasts
    ]
    step = DAY * -((start.at - window.end) // (DAY * _MOST_DAYS))
    for each in (each for each in metrics if each.name in daily):
        for day, end in enumerate([*range(start.at + step, window.end, step), window.end], 1):
            until = f"day {day}" if start.facts.counted else spelled(end)
            spans.append(Span(f"{each.name} to {until}", each, start.at, end))
    return spans, pasts


def summed(
    engine: Engine, events: Events, key: pa.DataType, spans: Sequence[Span], entrants: Entrants | None = None
) -> tuple[dict[str, Dataset[pa.Table]], Summed]:
    """By part: tables of `id` and a column s0, s1, ... for each of its spans.

    That of the `EVENTS` has the `COUNT` too, and there an id may be in several.
    """

    def added(part: str, read: Events, distinct: str | None) -> Dataset[tuple[pa.Table, Summed | None]]:
        own = {f"s{k}": span for k, span in enumerate(spans) if span.part == part}
        adder = _Adder(replace(read.reader, key=key), own, distinct, engine.budget, engine.threads)
        if not entrants:
            return events.table.rows.in_runs(adder.added)
        work = partial(adder.added_by_phase, entrants.timeline, entrants.named)
        return looked_up(engine, events.table.rows, entrants.named, entrants.users, entrants.size, work)

    found, facts = added(EVENTS, events, None).pin_with(lambda item: item[1])
    events.refuse_faults(facts.events if facts else None)
    assert facts
    parts = {EVENTS: found.map(lambda item: item[0])}
    for part, name in {x.part: x.metric.name for x in spans if x.part != EVENTS}.items():
        seen = added(part, events.of_metrics([name]), name).map(lambda item: item[0])
        blocks = engine.block_count(facts.events.rows)
        sent = seen.flat_map(partial(split_by_value, "id", blocks))
        parts[part] = engine.shuffle([sent], blocks).map(_distinct).pin(afresh=True)
    return parts, facts


def _distinct(group: tuple[int, list[pa.Table]]) -> pa.Table:
    return by_id([_once_each(group[1]).drop_columns(["key", COUNT])])


def _once_each(parts: Sequence[pa.Table]) -> pa.Table:
    return summed_by(parts, ["id", "key"], "max")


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
    spans: Mapping[str, Span]
    distinct: str | None  # the metric of all the spans, if its events count once for each key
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
        merged = _once_each if self.distinct else by_id
        for part, found in in_order(partial(self._terms, phasing), pieces, self.threads):
            held.append(part)
            facts = merge(facts, found)
            if sum(map(len, held)) > 2 * most:
                held = [merged(held)]
                if len(held[0]) > most:
                    yield held.pop(), None
        if facts:
            yield merged([*held, part[:0]]), facts

    def _terms(self, phasing: _Phasing | None, rows: pa.Table) -> tuple[pa.Table, Summed]:
        window = self.reader.window
        events = window.cut(rows, window.before)
        batch = self.reader.typed(events)
        within = events.times >= window.start
        spans = {(x.start, x.end) for x in self.spans.values()}
        inside = {(start, end): (events.times >= start) & (events.times < end) for start, end in spans}
        weights = dict[Stretch, "Array | float"]({WINDOW: 1.0})
        control_events = None
        if phasing:
            phase, entered, control_events = phasing.of(events, within)
            for stretch in {x.stretch for x in self.spans.values()} - {WINDOW}:
                share = phasing.timeline.share_of(stretch, entered)
                weights[stretch] = np.where(within, np.isin(phase, stretch), share)
        terms = {}
        for name, span in self.spans.items():
            value = batch.values(span.metric.name)
            weight = inside[span.start, span.end] * weights[span.stretch]
            terms[name] = weight if value is None else weight * value
        users = {"id": ids(batch.rows["id"], self.reader.key), COUNT: within.astype(np.int64)}
        if self.distinct:
            users["key"] = batch.keys(self.distinct)
        assert batch.facts
        return pa.table(users | terms), Summed(batch.facts, control_events)


def by_id(parts: Sequence[pa.Table]) -> pa.Table:
    return summed_by(parts, ["id"])
