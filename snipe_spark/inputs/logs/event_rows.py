"""Events by type: each one's user, time, parties and value for each metric, and what is wrong with them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_lists, as_mask, distinct_values, stacked_columns
from snipe_spark.core.limits import MAX_MAGNITUDE
from snipe_spark.core.summary import Summary
from snipe_spark.core.times import DAY, NEVER
from snipe_spark.engines.partitioning import Positions, hashes
from snipe_spark.formats.arrow_types import is_list
from snipe_spark.formats.nesting import list_lengths
from snipe_spark.formats.table import Variable
from snipe_spark.formats.values import labels, numbers, without_codes
from snipe_spark.inputs.clock import TimeFacts
from snipe_spark.inputs.currencies import Currencies
from snipe_spark.inputs.faults import Fault, tally
from snipe_spark.inputs.filters import Filter, FilterFacts
from snipe_spark.inputs.ids import IdFaults, ids, lost_ids, tidy_ids
from snipe_spark.inputs.lists import USUAL_SEPARATORS, CellFacts, members_of
from snipe_spark.inputs.logs.days import MOST_DAYS
from snipe_spark.inputs.logs.periods import EventWindow, TimedRows
from snipe_spark.inputs.logs.repeats import Sampled
from snipe_spark.stats.percentiles import Distribution

_METRIC = "metric "
_KEY = "key "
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
    lists: int = 0  # cells with several parties, where the distinct ones are counted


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

    @staticmethod
    def of(users: Array, parties: Sequence[pa.Array | pa.ChunkedArray], values: Mapping[str, Array]) -> Batch:
        named = {f"{_PARTY}{place}": each for place, each in enumerate(parties)}
        return Batch(pa.table({"id": users} | named | {_METRIC + name: x for name, x in values.items()}))

    @property
    def times(self) -> Array:
        return np.asarray(self.rows["at"])

    def values(self, metric: str) -> Array | None:
        """None for 1 on every row."""
        name = _METRIC + metric
        return np.asarray(self.rows[name], float) if name in self.rows.column_names else None

    def keys(self, metric: str) -> Array | None:
        """Equal for the events that count as one, if a user has several such groups."""
        name = _KEY + metric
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

    kind: str
    column: Variable | None
    where: Filter
    thresholds: Mapping[str, float] = {}  # of the further metrics that count its events up to each

    @property
    def amount(self) -> Variable | None:
        return None if self.kind == "distinct" else self.column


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
    midnight: int = 0  # when a day begins, in UTC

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
        for name, metric in self.metrics.items():
            counted = self._counted(events, metric.where)
            metrics[name] = MetricFacts(len(rows), every_day)
            if counted is not None:
                metrics[name] = MetricFacts(
                    int(counted.sum()), _by_day(days, counted), metric.where.facts(rows)
                )
            values, metrics[name] = self._values(name, metric, events, counted, metrics[name])
            columns |= values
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

    def _counted(self, events: TimedRows, where: Filter) -> Array | None:
        """A condition on time shifts with the window, so that the metric has a past."""
        rows = events.rows
        clock, start, end = self.window.clock, self.window.start, self.window.end
        if clock and start != NEVER and (key := clock.variable.key) in (x.key for x in where.variables):
            shifted = pa.array(start + (events.times - start) % (end - start)).cast(pa.timestamp("us"))
            rows = rows.drop_columns(key).append_column(key, shifted)
        return where.holds(rows) if where.conditions else None

    def _values(
        self, name: str, metric: MetricColumns, events: TimedRows, counted: Array | None, facts: MetricFacts
    ) -> tuple[dict[str, Array], MetricFacts]:
        """Its columns of a batch."""
        found = {}
        if metric.kind == "days":
            found[_KEY + name] = (events.times - self.midnight) // DAY
        elif metric.column and metric.kind == "distinct":
            column = events.rows[metric.column.key]
            found[_KEY + name], present = _codes(without_codes(column, self.missing_codes))
            counted = present if counted is None else counted & present
            facts = replace(
                facts, lists=CellFacts.of(column, self.key).lists if metric.column in self.parties else 0
            )
        elif metric.column:
            amounts, facts = self._amounts(events, metric.column, counted, facts)
            counted = ~np.isnan(amounts)
            if metric.kind == "sum":
                return {_METRIC + name: amounts if counted.all() else np.where(counted, amounts, 0)}, facts
            found |= {_METRIC + part: 1.0 * (amounts <= most) for part, most in metric.thresholds.items()}
        return found | ({} if counted is None else {_METRIC + name: counted.astype(float)}), facts

    def distribution(self, metric: MetricColumns, stored: pa.Table) -> Distribution:
        """Of the amounts in the window."""
        assert metric.column
        events = self.window.cut(stored, max(self.window.start, NEVER + 1))
        amounts, _ = self._amounts(
            events, metric.column, self._counted(events, metric.where), MetricFacts(0, None)
        )
        return Distribution(amounts[~np.isnan(amounts)])

    def _amounts(
        self, events: TimedRows, variable: Variable, counted: Array | None, facts: MetricFacts
    ) -> tuple[Array, MetricFacts]:
        """NaN where one does not count. Events older than the pre-period only predict, so none is a fault."""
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
        used = sound if counted is None else sound & counted
        return amounts if used.all() else np.where(used, amounts, np.nan), facts


def _codes(column: pa.ChunkedArray) -> tuple[Array, Array]:
    """A number for each value, the same in every batch; and whether there is a value."""
    if pa.types.is_integer(column.type):
        return np.asarray(pc.fill_null(column, 0)).astype(np.int64), as_mask(pc.is_valid(column))
    distinct, place = distinct_values(column)
    text = labels(distinct)
    return hashes(pc.fill_null(text, "")).view(np.int64)[place], as_mask(pc.is_valid(text))[place]


def _by_day(days: tuple[Array, int] | None, counted: Array | None) -> Array | None:
    return days and np.bincount(days[0] if counted is None else days[0][counted], minlength=days[1] + 2)[1:-1]
