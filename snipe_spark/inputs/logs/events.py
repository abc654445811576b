"""A log of events, which is read in typed batches, and what is refused in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array, in_order
from snipe_spark.core.columns import joined_up, slices
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.findings import Finding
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

T = TypeVar("T")


@dataclass(frozen=True)
class Events:
    table: Table
    options: Options
    reader: EventReader

    @staticmethod
    def of(table: Table, options: Options, window: EventWindow) -> Events:
        user = table.variable(options.id, "id")
        reader = EventReader(
            id=user,
            parties=[party_column(table, name) for name in options.parties],
            metrics={each.name: _columns_of(each, table) for each in options.event_metrics},
            window=window,
            missing_codes=options.missing_values,
            samples=options.checks and not options.event_id,
            key=key_of(user),
        )
        return Events(table, options, reader)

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
            if not found.matching:
                raise InputError(f"No event has {self.reader.metrics[name].where}. Correct --metric {name}.")

    def _refuse_values(self, metric: MetricColumns, found: MetricFacts, refuse: Refuser) -> None:
        if found.conditions:
            found.conditions.refuse_versions()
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
    amount = table.variable(metric.column, "metric") if metric.column else None
    if amount and pa.types.is_temporal(amount.kind):
        raise InputError(f"--metric {metric} would add up times. Sum a column of numbers, or use count.")
    return MetricColumns(amount, Filter.of(table, metric.where, "metric"))
