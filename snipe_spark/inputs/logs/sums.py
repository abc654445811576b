"""Sums of each user's events over spans of time. They are added up where they are read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import in_order
from snipe_spark.core.summary import merge
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.formats.values import ids
from snipe_spark.inputs.clock import DAY, spelled
from snipe_spark.inputs.logs.events import EventFacts, EventReader, Events
from snipe_spark.options.metrics import EventMetric

COUNT = "events"  # the column that counts those in the window
_MOST_DAYS = 31


class Span(NamedTuple):
    """A metric over some time, and its column among the units."""

    name: str
    metric: EventMetric
    start: int
    end: int


def spans_of(events: Events, daily: Sequence[str] = ()) -> tuple[list[Span], dict[str, str]]:
    """Each metric over the window and as long before it; and those that are `daily`, up to each day.

    With them, each outcome's column from before the test.
    """
    reader = events.reader
    metrics = events.options.event_metrics
    spans = [Span(each.name, each, reader.start, reader.end) for each in metrics]
    if not (start := events.window.start):
        return spans, {}
    spans += [Span(each.before, each, reader.before, start.at) for each in metrics]
    step = DAY * -((start.at - reader.end) // (DAY * _MOST_DAYS))
    for each in (each for each in metrics if each.name in daily):
        for day, end in enumerate([*range(start.at + step, reader.end, step), reader.end], 1):
            until = f"day {day}" if start.facts.counted else spelled(end)
            spans.append(Span(f"{each.name} to {until}", each, start.at, end))
    return spans, {each.name: each.before for each in metrics}


def summed(
    engine: Engine, events: Events, key: pa.DataType, spans: Sequence[Span]
) -> tuple[Dataset[pa.Table], Events, EventFacts]:
    """Tables of `id`, the `COUNT` and a column s0, s1, ... for each span. An id may be in several."""
    adder = _Adder(events.reader, key, spans, engine.budget.cells // 2, engine.threads)
    found, facts = events.table.rows.in_runs(adder.added).pin_with(lambda item: item[1])
    if again := events.again(facts):
        return summed(engine, again, key, spans)
    assert facts
    return found.map(lambda item: item[0]), events, facts


def slices(most: int, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    return (rows[start : start + most] for rows in tables for start in range(0, max(len(rows), 1), most))


@dataclass(frozen=True)
class _Adder:
    reader: EventReader
    key: pa.DataType
    spans: Sequence[Span]
    cells: int  # it holds no more than about twice so many
    threads: int

    def added(self, tables: Iterator[pa.Table]) -> Iterator[tuple[pa.Table, EventFacts | None]]:
        most = max(self.cells // (len(self.spans) + 2), 1)
        held = list[pa.Table]()
        facts = None
        for part, found in in_order(self._terms, slices(most, tables), self.threads):
            held.append(part)
            facts = merge(facts, found)
            if sum(map(len, held)) > 2 * most:
                held = [by_id(held)]
                if len(held[0]) > most:
                    yield held.pop(), None
        if facts:
            yield by_id([*held, part[:0]]), facts

    def _terms(self, rows: pa.Table) -> tuple[pa.Table, EventFacts]:
        (rows, times, within, values), facts = self.reader.read(rows)
        inside = {(x.start, x.end): (times >= x.start) & (times < x.end) for x in self.spans}
        terms = {
            f"s{k}": inside[x.start, x.end] * (1.0 if (value := values[x.metric.name]) is None else value)
            for k, x in enumerate(self.spans)
        }
        return pa.table(
            {"id": ids(rows[self.reader.id.key], self.key), COUNT: within.astype(np.int64), **terms}
        ), facts


def by_id(parts: Sequence[pa.Table]) -> pa.Table:
    """Their sums."""
    rows = pa.concat_tables(parts)
    names = rows.column_names[1:]
    sums = rows.group_by("id", use_threads=False).aggregate([(name, "sum") for name in names])
    sums = sums.combine_chunks()  # they are slices, each of which would pickle the whole
    return sums.select(["id", *(f"{name}_sum" for name in names)]).rename_columns(rows.column_names)
