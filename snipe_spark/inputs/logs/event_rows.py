"""Events by type: each one's user, time, parties and value for each metric, and what is wrong with them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import stacked_columns
from snipe_spark.core.limits import MAX_MAGNITUDE
from snipe_spark.core.summary import Summary
from snipe_spark.core.times import DAY, NEVER
from snipe_spark.engines.partitioning import Positions
from snipe_spark.formats.arrow_types import is_list
from snipe_spark.formats.nesting import as_lists, list_lengths
from snipe_spark.formats.table import Variable
from snipe_spark.formats.values import numbers, without_codes
from snipe_spark.inputs.clock import TimeFacts
from snipe_spark.inputs.currencies import Currencies
from snipe_spark.inputs.faults import Fault, tally
from snipe_spark.inputs.filters import Filter, FilterFacts
from snipe_spark.inputs.ids import IdFaults, ids, lost_ids, tidy_ids
from snipe_spark.inputs.lists import USUAL_SEPARATORS, CellFacts, members_of
from snipe_spark.inputs.logs.days import MOST_DAYS
from snipe_spark.inputs.logs.periods import EventWindow, TimedRows
from snipe_spark.inputs.logs.repeats import Sampled

_METRIC = "metric "
_PARTY = "party "


@dataclass(frozen=True)
class MetricFacts(Summary):
    """Of the events that one metric counts."""

    matching: int
    days: Array | None
    conditions: FilterFacts | None = None
    absent: Fault | None = None
    bad: Fault | None = None
    currencies: Currencies | None = None


@dataclass(frozen=True)
class EventFacts(Summary):
    rows: int
    within: int  # the window
    ids: dict[str, IdFaults]  # by the column of users or of parties
    cells: dict[str, CellFacts]  # by the column of parties
    times: TimeFacts | None
    metrics: dict[str, MetricFacts]
    sample: Sampled | None


class Batch(NamedTuple):
    """Some events: an `id`, a time `at`, and a column for each further party and for each metric."""

    rows: pa.Table
    facts: EventFacts | None = None

    @property
    def times(self) -> Array:
        return np.asarray(self.rows["at"])

    def values(self, metric: str) -> Array | None:
        """None for 1 on every row."""
        name = _METRIC + metric
        return np.asarray(self.rows[name]) if name in self.rows.column_names else None

    def parties(self) -> Iterator[tuple[pa.ChunkedArray, Array | None]]:
        """By role, the user's first: the ids, and how many each event has; None for one or null each."""
        yield self.rows["id"], None
        for column in (self.rows[name] for name in self.rows.column_names if name.startswith(_PARTY)):
            if is_list(column.type):
                counts = list_lengths(column)
                yield pc.list_flatten(column), None if (counts == 1).all() else counts
            else:
                yield column, None


class MetricColumns(NamedTuple):
    """Where one metric's values come from."""

    amount: Variable | None
    where: Filter


@dataclass(frozen=True)
class EventReader:
    """It can be sent to a worker."""

    id: Variable
    parties: Sequence[Variable]
    metrics: Mapping[str, MetricColumns]
    window: EventWindow
    missing_codes: Sequence[str]
    samples: bool  # for the check of repeated events
    key: pa.DataType  # of the ids that the events will be matched with
    separators: str = USUAL_SEPARATORS  # of lists in text

    def named(self, rows: pa.Table) -> pa.ChunkedArray:
        """Every id in these stored rows."""
        parties = (members_of(rows[each.key], self.separators)[0] for each in self.parties)
        return stacked_columns((ids(each, self.key) for each in (rows[self.id.key], *parties)), self.key)

    def of_actors(self, users: Positions, wanted: Array, rows: pa.Table) -> pa.Table:
        """The stored rows whose own user is `wanted`."""
        return rows.filter(wanted[users.of(ids(rows[self.id.key], self.key))])

    def with_all_history(self, rows: pa.Table) -> Batch:
        return self.typed(self.window.cut(rows, NEVER + 1))

    def typed(self, events: TimedRows) -> Batch:
        rows, times, given, time_facts = events
        columns = {"id": tidy_ids(rows[self.id.key], self.key), "at": times}
        beside = [self.window.clock.variable] if self.window.clock else []
        faults = {self.id.name: IdFaults.among(rows, self.id, *beside)}
        for place, party in enumerate(self.parties):
            columns[f"{_PARTY}{place}"], faults[party.name] = self._parties(rows[party.key])
        days = self._days(times)
        every_day = _by_day(days, None)
        metrics = {}
        for name, (amount, where) in self.metrics.items():
            counted = where.holds(rows) if where.conditions else None
            metrics[name] = MetricFacts(len(rows), every_day)
            if counted is not None:
                columns[_METRIC + name] = counted.astype(float)
                metrics[name] = MetricFacts(int(counted.sum()), _by_day(days, counted), where.facts(rows))
            if amount:
                columns[_METRIC + name], metrics[name] = self._amounts(events, amount, counted, metrics[name])
        facts = EventFacts(
            rows=given,
            within=int(np.count_nonzero(times >= self.window.start)),
            ids=faults,
            cells={each.name: CellFacts.of(rows[each.key], self.key) for each in self.parties},
            times=time_facts,
            metrics=metrics,
            sample=Sampled.of(rows, rows[self.id.key], times) if self.samples else None,
        )
        return Batch(pa.table(columns), facts)

    def _parties(self, column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, IdFaults]:
        """Text always gives lists, so that the type does not depend on which rows are at hand."""
        members, counts = members_of(column, self.separators)
        tidy = tidy_ids(members, self.key)
        faults = IdFaults(rounded=lost_ids(members, tidy))
        if column.type == pa.string() or counts is not None:
            tidy = as_lists(tidy, np.ones(len(column), np.int64) if counts is None else counts)
        return tidy, faults

    def _days(self, times: Array) -> tuple[Array, int] | None:
        """Each event's whole day, from 1, and how many there are. Those outside them are at the two ends."""
        half = (self.window.end - self.window.start) // DAY
        if not 0 < 2 * half <= MOST_DAYS:
            return None
        day = times - (self.window.start - (half + 1) * DAY)
        day //= DAY
        return np.clip(day, 0, 2 * half + 1, out=day), 2 * half

    def _amounts(
        self, events: TimedRows, variable: Variable, counted: Array | None, facts: MetricFacts
    ) -> tuple[Array, MetricFacts]:
        """Events older than the pre-period only help to predict, so a fault in one counts as 0."""
        column = without_codes(events.rows[variable.key], self.missing_codes)
        amounts, bad = numbers(column, variable.decimal)
        sound = np.abs(amounts) <= MAX_MAGNITUDE
        facts = replace(
            facts, currencies=Currencies.of(column if counted is None else column.filter(counted))
        )
        if not sound.all():
            faulty = ~sound & (events.times >= self.window.before) & (True if counted is None else counted)
            absent = np.isnan(amounts) & ~bad
            shown = {"id": events.rows[self.id.key]}
            facts = replace(
                facts,
                absent=tally(faulty & absent, shown),
                bad=tally(faulty & ~absent, shown | {"with": column}),
            )
            amounts = np.where(sound, amounts, 0)
        return amounts if counted is None else amounts * counted, facts


def _by_day(days: tuple[Array, int] | None, counted: Array | None) -> Array | None:
    return days and np.bincount(days[0] if counted is None else days[0][counted], minlength=days[1] + 2)[1:-1]
