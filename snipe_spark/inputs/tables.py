"""Opens each of an experiment's tables when it is first needed, with aliases resolved and filters applied."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from snipe_spark.core.times import DAY, FOREVER
from snipe_spark.formats.table import Table
from snipe_spark.inputs.aliases import Aliases
from snipe_spark.inputs.clock import Timed, Window
from snipe_spark.inputs.edges import Edges, edge_columns, ends_of
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.ids import key_of
from snipe_spark.inputs.lists import party_column
from snipe_spark.inputs.logs.copies import once_each
from snipe_spark.inputs.logs.events import Events
from snipe_spark.inputs.logs.exposure_log import ExposureLog
from snipe_spark.inputs.logs.exposures import Exposures
from snipe_spark.inputs.logs.periods import EventWindow, Period
from snipe_spark.inputs.logs.spans import Spans, with_places
from snipe_spark.inputs.logs.sums import Entrants
from snipe_spark.inputs.logs.timeline import Timeline
from snipe_spark.inputs.users import UserTable
from snipe_spark.options.definitions import FIRST_EXPOSURE, Options
from snipe_spark.stats.percentiles import FIRST_STEPS, Distribution, Grid


class Tables:
    def __init__(
        self,
        inputs: Inputs,
        design: Collection[str] = (),
        every_column: bool = False,
        phased: Sequence[str] = (),
    ):
        """`design` names further columns that say how a row was assigned.

        The outcomes that are `phased` are also wanted by the time since exposure.
        """
        self.inputs = inputs
        self.engine = inputs.engine
        self.design = design
        self.phased = phased
        self.allows_empty_metrics = False  # as those of a single day may be
        self._every_column = every_column
        self._steps: dict[str, set[int]] = {}
        self._distributions: dict[str, Distribution] | None = None

    @property
    def is_two_sided(self) -> bool:
        """Whether those who are randomised and those who are measured are different people."""
        options = self.inputs.options
        return "sources" in self.inputs.given or options.two_sided or bool(options.measured)

    def open(self, label: str) -> Table:
        options = self.inputs.options
        if label == "edges":
            table = self.inputs.open(label, edge_columns(self.inputs.stored(label), options))
        elif label == "events":
            table = self.inputs.open(label, options.event_columns(), options.parties)
        else:
            table = self.inputs.open(
                label, [*options.named_columns(label), *self.design], every=self._every_column
            )
        return self._without_aliases(table) if "id_map" in self.inputs.given else table

    def _without_aliases(self, table: Table) -> Table:
        """Aliases are of those who are randomised. A market's other side numbers its own ids."""
        options = self.inputs.options
        apart = self.is_two_sided and (
            options.measured or {"sources", "exposures"} & self.inputs.given.keys()
        )
        if table.label == "edges":
            ends = ends_of(table, options)
            return self._aliases.resolved(table, ends[:1] if apart else ends)
        is_measured = table.label == "units" or (table.label == "events" and not options.measured)
        if apart and (is_measured or not table.matching(options.id)):
            return table
        lists = [party_column(table, name) for name in options.parties if table.label == "events"]
        return self._aliases.resolved(table, [table.variable(options.id, "id")], lists)

    @cached_property
    def _aliases(self) -> Aliases:
        return Aliases.of(self.engine, self.inputs.open("id_map", ["alias", "id"]))

    def _users(self, label: str) -> UserTable | None:
        return UserTable.of(self.open(label)) if label in self.inputs.given else None

    @cached_property
    def units(self) -> UserTable | None:
        return self._users("units")

    @cached_property
    def sources(self) -> UserTable | None:
        return self._users("sources")

    @cached_property
    def edges(self) -> Edges | None:
        """As given, and before they are matched to the units."""
        return Edges.of(self.open("edges"), self.options) if "edges" in self.inputs.given else None

    @cached_property
    def exposures(self) -> ExposureLog | None:
        if "exposures" not in self.inputs.given:
            return None
        return ExposureLog.of(self.open("exposures"), self.inputs.options)

    @cached_property
    def event_table(self) -> Table | None:
        if "events" not in self.inputs.given:
            return None
        table = self.open("events")
        table = with_places(table, self.inputs.options) if self.inputs.options.in_places else table
        return once_each(self.engine, table, self.inputs.options) if self.inputs.options.event_id else table

    @cached_property
    def spans(self) -> Spans | None:
        """Of the coins of a test in places."""
        if not (self.inputs.options.in_places and self.exposures and self.event_table):
            return None
        return Spans.of(self.exposures, self.event_table, self.inputs.options)

    @cached_property
    def options(self) -> Options:
        """With a moment for --start first-exposure: its day, where the events or the edges have only days."""
        options = self.inputs.options
        if self.spans:
            return self.spans.windowed(options)
        if not (options.start == FIRST_EXPOSURE and self.exposures and self.exposures.timed):
            return options
        others = [(self.event_table, options.time)] if self.event_table else []
        if options.edge_time and "edges" in self.inputs.given:
            others.append((self.open("edges"), options.edge_time))
        clocks = [Timed.of(table, table.variable(name, "time")).facts for table, name in others]
        exposed = self.exposures.timed.facts
        first = exposed.first if all(x.within_a_day for x in clocks) else exposed.first // DAY * DAY
        return replace(options, start=exposed.as_option(first, any(x.dates.local for x in clocks)))

    @cached_property
    def event_window(self) -> EventWindow | None:
        table = self.event_table
        return EventWindow.of(table, self.options, wants_period=bool(self.phased)) if table else None

    def events(self, **changes: object) -> Events | None:
        """With changes to the options, such as the column of `id`."""
        if not (self.event_table and self.event_window):
            return None
        events = Events.of(self.event_table, replace(self.options, **changes), self.event_window)  # type: ignore[arg-type]
        if self._distributions is None:
            self._distributions = events.distributions()
        return replace(events.with_grids(self.grids), allows_empty_metrics=self.allows_empty_metrics)

    @property
    def grids(self) -> dict[str, Grid]:
        """Of the percentiles, once the events are open. Each starts with the percentile's own step."""
        return {
            name: Grid(
                distribution,
                (self.options.declared[name].percentile or 0) / 100,
                sorted(FIRST_STEPS | self._steps.get(name, set()), key=lambda step: (step != 0, step)),
            )
            for name, distribution in (self._distributions or {}).items()
        }

    def with_steps(self, steps: Mapping[str, set[int]]) -> Tables:
        """The same tables, whose percentiles have these further thresholds."""
        other = copy.copy(self)
        other._steps = self._steps | {
            name: each | self._steps.get(name, set()) for name, each in steps.items()
        }
        return other

    @property
    def days(self) -> float | None:
        """Of the events' window, if it has a start."""
        window = self.event_window if self.options.start else None
        return (window.end - window.start) / DAY if window else None

    @property
    def window(self) -> tuple[str | None, str | None]:
        """Its ends in UTC, where they are known. With no --end, it is that of the events."""
        ends: list[int | None] = [None, None]
        if events := self.event_window:
            ends = [at if abs(at) < FOREVER else None for at in (events.start, events.end)]
        elif "exposures" in self.inputs.given:
            ends = [bound.at if bound else None for bound in Window.of(self.options)]
        start, end = (
            None if at is None else f"{np.datetime64(at, 'us').astype('datetime64[s]')}Z" for at in ends
        )
        return start, end

    @cached_property
    def period(self) -> Period | None:
        """Of the window, if any outcome is `phased` and the window's ends are known."""
        if not self.phased:
            return None
        if self.event_window:
            return self.event_window.period
        start, end = Window.of(self.options)
        return Period(start.at, end.at) if start and end else None

    @cached_property
    def entrants(self) -> Entrants | None:
        """For sums of events by their phase, which are made before the logs are joined."""
        if not self.period:
            return None
        log = self.exposures
        if not (log and log.timed):
            return Entrants.untimed(self.engine, self.period)
        exposures = Exposures.of(log, self.options, ())
        events = self.event_table
        named_by = (
            events.variable(self.options.id, "id") if events and events.matching(self.options.id) else None
        )
        key = key_of(exposures.id, named_by or exposures.id)
        blocks = self.engine.block_count(log.table.size)
        groups = self.engine.group_rows(exposures.typed(log.table.rows, key), "id", blocks)
        users, size = groups.map(exposures.entries).pin_with(len)
        timeline = Timeline.of(self.period, users, sliced=bool(self.options.enrolled))
        return Entrants(timeline, users, size or 0, key, named_by)
