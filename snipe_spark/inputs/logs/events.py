"""A log of events, which is read in typed batches, and what is refused in it."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array, in_order
from snipe_spark.core.columns import joined_up, slices
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.findings import Finding
from snipe_spark.core.times import DAY
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.lookups import looked_up
from snipe_spark.engines.partitioning import Positions
from snipe_spark.formats.table import Table
from snipe_spark.inputs.clock import spelled
from snipe_spark.inputs.faults import NOT_A_NUMBER, Refuser
from snipe_spark.inputs.filters import Filter
from snipe_spark.inputs.ids import key_of
from snipe_spark.inputs.lists import SEPARATORS, party_column
from snipe_spark.inputs.logs.event_checks import checked_events
from snipe_spark.inputs.logs.event_rows import Batch, EventFacts, EventReader, MetricColumns, MetricFacts
from snipe_spark.inputs.logs.periods import EventWindow
from snipe_spark.options.definitions import Options
from snipe_spark.options.metrics import EventMetric
from snipe_spark.stats.percentiles import Distribution, Grid

T = TypeVar("T")


@dataclass(frozen=True)
class Events:
    table: Table
    options: Options
    reader: EventReader
    grids: Mapping[str, Grid] = field(default_factory=dict)  # of the percentiles
    allows_empty_metrics: bool = False

    @staticmethod
    def of(table: Table, options: Options, window: EventWindow) -> Events:
        user = table.variable(options.id, "id")
        reader = EventReader(
            id=user,
            parties=[party_column(table, name) for name in options.parties],
            metrics={
                each.name: _columns_of(each, table) for each in options.event_metrics if each.kind != "up to"
            },
            window=window,
            missing_codes=options.missing_values,
            samples=options.checks and not options.event_id,
            key=key_of(user),
            midnight=-_offset(options.start) if window.bounds.start and window.bounds.start.zoned else 0,
        )
        return Events(table, options, reader)

    def distributions(self) -> dict[str, Distribution]:
        """For each percentile."""
        reader = self.reader
        counted = {
            name: reader.metrics[parts[1]]
            for name, parts in self.options.derived.items()
            if self.options.declared[name].percentile
        }
        if not counted:
            return {}
        found = self.table.rows.reduce(
            lambda rows: {x: reader.distribution(y, rows) for x, y in counted.items()}
        )
        return found or dict.fromkeys(counted, Distribution(np.empty(0)))

    def with_grids(self, grids: Mapping[str, Grid]) -> Events:
        metrics = dict(self.reader.metrics)
        for name, grid in grids.items():
            parts = (self.options.declared[name].up_to(step).name for step in grid.steps)
            counted = self.options.derived[name][1]
            metrics[counted] = metrics[counted]._replace(
                thresholds=dict(zip(parts, grid.thresholds, strict=True))
            )
        return replace(self, reader=replace(self.reader, metrics=metrics), grids=grids)

    @property
    def further_parts(self) -> dict[str, list[EventMetric]]:
        """By the first part of each percentile: those for its other thresholds."""
        declared = self.options.declared
        return {
            declared[name].up_to(0).name: [declared[name].up_to(step) for step in grid.steps if step]
            for name, grid in self.grids.items()
        }

    def of_metrics(self, names: Collection[str]) -> Events:
        """For a further pass, which needs only these and checks nothing."""
        metrics = {
            name: each for name, each in self.reader.metrics.items() if {name, *each.thresholds} & {*names}
        }
        return replace(self, reader=replace(self.reader, metrics=metrics, samples=False))

    @property
    def window(self) -> EventWindow:
        return self.reader.window

    @property
    def roles(self) -> int:
        return 1 + len(self.reader.parties)

    @property
    def may_hold_lists(self) -> bool:
        return not all(pa.types.is_primitive(each.kind) for each in self.reader.parties)

    def count(self) -> int:
        return self.table.size if self.table.is_counted else self.table.rows.reduce(len) or 0

    def links(self) -> int:
        """At least as many as there are pairs of an event and one of its further parties."""
        listed = self.of_metrics(()).batches.reduce(_listed_parties) if self.may_hold_lists else None
        return self.count() * (self.roles - 1) + (listed or 0)

    def among(self, users: Dataset[pa.Table], key: pa.DataType) -> Events:
        """To be matched with the `id` of these users. A mark that one of them holds separates no list."""
        held: dict[str, int] = {}
        if key == pa.string():
            held = users.total(
                lambda rows: {
                    x: int(bool(pc.any(pc.match_substring(rows["id"], x)).as_py())) for x in SEPARATORS
                }
            )
        separators = "".join(mark for mark in SEPARATORS if not held.get(mark))
        return replace(self, reader=replace(self.reader, key=key, separators=separators))

    @property
    def batches(self) -> Dataset[Batch]:
        """Of every event before the window's end."""
        return self.table.rows.map(self.reader.with_all_history)

    def beside(
        self,
        engine: Engine,
        users: Dataset[pa.Table],
        size: int,
        most_rows: int,
        work: Callable[[pa.Table, Iterator[Batch]], Iterator[T]],
        actors: Callable[[pa.Table], Array] | None = None,
    ) -> Dataset[T]:
        """`work` gets runs of `batches`, after at least those of the `size` users whose `id` they name.

        `actors` picks some of those users, and then only their own events are read.
        """
        reader = replace(self.reader, samples=False) if actors else self.reader
        threads = engine.threads
        most_bytes = engine.budget.batch * threads

        def typed(known: pa.Table, stored: Iterator[pa.Table]) -> Iterator[T]:
            pieces = slices(stored, most_rows, most_bytes)
            if actors:
                own = partial(reader.of_actors, Positions(known["id"]), np.append(actors(known), False))
                pieces = joined_up(in_order(own, pieces, threads), most_rows, most_bytes)
            return work(known, in_order(reader.with_all_history, pieces, threads))

        return looked_up(engine, self.table.rows, reader.named, users, size, typed)

    def refuse_faults(self, facts: EventFacts | None) -> None:
        """`facts` are those of all the batches."""
        if not (facts and facts.rows):
            raise InputError("The events table has no rows.")
        if self.window.clock and facts.times:
            self.window.clock.refuse_faults(facts.times, *self.window.bounds)
        refuse = Refuser(facts.rows, "events")
        for name, cells in facts.cells.items():
            cells.refuse(name, refuse)
        for name, faults in facts.ids.items():
            faults.refuse(name, refuse, "Every row needs an id. Leave out those that have none.")
        for name, found in facts.metrics.items():
            self._refuse_values(self.reader.metrics[name], found, refuse)
        if not facts.within and facts.times:
            raise InputError(
                f"None of the {facts.rows:,} events is within "
                f"{' and '.join(x.flag for x in self.window.bounds if x)}. The last is at "
                f"{spelled(facts.times.last)}."
            )
        for name, found in facts.metrics.items():
            if not (found.matching or self.allows_empty_metrics):
                raise InputError(
                    f"No event has {self.reader.metrics[name].where}. Correct --metric "
                    f"{self._declared(name)}."
                )

    def _declared(self, part: str) -> str:
        return next((name for name, parts in self.options.derived.items() if part in parts), part)

    def _refuse_values(self, metric: MetricColumns, found: MetricFacts, refuse: Refuser) -> None:
        if found.conditions:
            found.conditions.refuse_versions()
        if found.lists and metric.column:
            raise InputError(
                f'Column "{metric.column.name}" holds lists in {found.lists:,} events, and `distinct` takes '
                "one value from each. Write a row for each party."
            )
        if not (metric.amount and found.currencies):
            return
        name = metric.amount.name
        found.currencies.refuse_several(name)
        refuse(found.bad, f'something other than a finite number in column "{name}"', NOT_A_NUMBER)
        if self.options.missing_outcome != "zero":
            remedy = f"Use {option('missing_outcome', 'zero')} if such an event adds nothing."
            refuse(found.absent, f'no value in column "{name}"', remedy)

    def judged(self, facts: EventFacts) -> tuple[list[Finding], list[str]]:
        """What their checks find, and notes."""
        return checked_events(self.table, self.reader, facts) if self.options.checks else ([], [])


def _columns_of(metric: EventMetric, table: Table) -> MetricColumns:
    column = table.variable(metric.column, "metric") if metric.column else None
    found = MetricColumns(metric.kind, column, Filter.of(table, metric.where, "metric"))
    if found.amount and pa.types.is_temporal(found.amount.kind):
        raise InputError(f"--metric {metric} would add up times. Sum a column of numbers, or use count.")
    return found


def _listed_parties(batch: Batch) -> int:
    return sum(len(given) for given, counts in batch.parties() if counts is not None)


def _offset(moment: str | None) -> int:
    """From UTC, where it ends in one."""
    if not (found := re.search(r":\d\d(?:\.\d+)?\s*([+-])(\d\d):?(\d\d)?\s*$", moment or "")):
        return 0
    return int(found[1] + "1") * (int(found[2]) * 60 + int(found[3] or 0)) * DAY // (24 * 60)
