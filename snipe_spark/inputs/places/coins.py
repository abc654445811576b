"""The exposures of a test in places, as coins: each has a `place`, and is in force `since` and `until`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import MAX_PLACES, MAX_SCHEDULE_ROWS
from snipe_spark.core.summary import Summary, merged_by
from snipe_spark.engines.base import Dataset, Group
from snipe_spark.engines.partitioning import Positions, hashes, positions_among
from snipe_spark.formats.names import as_typed_alike
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import labels
from snipe_spark.inputs.clock import spelled
from snipe_spark.inputs.faults import Refuser
from snipe_spark.inputs.ids import IdFaults, ids, key_of
from snipe_spark.inputs.logs.events import Events
from snipe_spark.inputs.logs.spans import ONE_PLACE, Spans, with_places
from snipe_spark.inputs.nodes import CheckedNodes, Nodes, id_type
from snipe_spark.inputs.places.requests import checked_requests
from snipe_spark.inputs.places.schedule import checked_schedule
from snipe_spark.inputs.tables import Tables
from snipe_spark.inputs.treatments import Treatment
from snipe_spark.inputs.users import UserTable
from snipe_spark.options.definitions import Options

_ROWS_A_REQUEST = 8  # the room that one takes, in edges


def _few(left: pa.Array, right: pa.Array) -> pa.Array:
    return pa.concat_arrays([left, right]).unique()[: MAX_PLACES + 1]


@dataclass(frozen=True)
class _Named(Summary):
    rows: int
    faults: IdFaults
    places: pa.Array = merged_by(_few, None)


def places_of(table: Table, place: Variable, key: pa.DataType) -> pa.ChunkedArray:
    """In an order that both engines share."""
    shown = table.loaded[:3]

    def named(rows: pa.Table) -> _Named:
        distinct = pa.chunked_array([rows[place.key].unique()], place.kind)
        faults = IdFaults()
        if IdFaults.of(distinct, {place.name: distinct}) != faults:
            faults = IdFaults.among(rows, place, *shown)
        return _Named(len(rows), faults, ids(distinct, key).unique()[: MAX_PLACES + 1])

    found = table.rows.total(named)
    found.faults.refuse(place.name, Refuser(found.rows, table.label), "Every row needs its place.")
    if len(found.places) > MAX_PLACES:
        raise InputError(f'Column "{place.name}" has more than the limit of {MAX_PLACES:,} places.')
    return pa.chunked_array([found.places.take(pc.sort_indices(found.places))])


@dataclass(frozen=True)
class Coins:
    table: UserTable
    groups: Dataset[Group]  # of parsed rows
    blocks: int
    key: pa.DataType  # of their ids
    options: Options  # which name the clusters and the strata that were found
    places: pa.ChunkedArray
    period: int  # the usual one of a schedule; 0 for requests
    logged_since: int  # the events' first time
    limits: Sequence[str] = ()  # what the estimate takes the design to be

    def refuse_misspelled(self, has_events: Array) -> None:
        """A place with no event, whose name is another's but for its case or form."""
        if has_events.all() or not pa.types.is_string(self.places.type):
            return
        busy = {as_typed_alike(each): each for each in self.places.filter(has_events).to_pylist()}
        for name in self.places.filter(~has_events).to_pylist():
            if other := busy.get(as_typed_alike(name)):
                raise InputError(
                    f'Column "{self.options.place}" of the exposures has "{name}", where no event happened, '
                    f'and also "{other}". Write each place in one way.'
                )


def read_coins(tables: Tables) -> Coins:
    options = tables.options
    spans = tables.spans
    assert tables.exposures
    assert tables.event_table
    assert spans
    engine = tables.engine
    name = options.place or ONE_PLACE
    table = with_places(tables.exposures.table, options)
    place = table.variable(name, "place")
    places = places_of(table, place, key_of(place, tables.event_table.variable(name, "place")))
    users = UserTable.of(_with_segments(table, tables, place))
    if options.until and spans.since.facts.rows > MAX_SCHEDULE_ROWS:
        raise InputError(
            f"The schedule has more than the limit of {MAX_SCHEDULE_ROWS:,} rows. Give one row for each "
            "place and period."
        )
    # A schedule has no ids, so a faulty row is shown by its time.
    named = replace(options, id=spans.since.clock.variable.name) if options.until else options
    nodes = Nodes.of(users, named, {}, treated=True, randomised=True)
    checked = CheckedNodes.of(users, nodes, options.missing_values)
    key = id_type([checked])
    rows = checked.typed(key, ()).map(partial(_placed, place, places, spans))
    users = replace(users, size=checked.facts.rows)
    if not options.until:
        blocks = engine.block_count(_ROWS_A_REQUEST * users.size)
        groups, finding = checked_requests(engine, rows, blocks, options)
        users = replace(users, findings=[*users.findings, *([finding] if options.checks else [])])
        return Coins(users, groups, blocks, key, options, places, 0, spans.events.first)

    def described(code: int, since: int) -> str:
        return (f"{name} {places[code]}, " if options.place else "") + f"from {spelled(int(since))}"

    found = checked_schedule(pa.concat_tables(rows.total(lambda each: [each])), options, described)
    identity = hashes(places)[np.asarray(found.rows["place"])].view(np.int64) + np.asarray(
        found.rows["since"]
    )
    schedule = found.rows.drop_columns("id").append_column("id", pa.array(identity)).combine_chunks()
    users = replace(users, size=len(schedule), findings=[*users.findings, *found.findings * options.checks])
    groups = engine.dataset([Group(0, schedule)])
    return Coins(
        users, groups, 1, pa.int64(), found.options, places, found.period, spans.events.first, found.notes
    )


def _placed(place: Variable, places: pa.ChunkedArray, spans: Spans, rows: pa.Table) -> pa.Table:
    code = Positions(places).of(ids(rows[place.key], places.type)).astype(np.int32)
    for name, column in zip(("place", "since", "until"), (code, *spans.read(rows)), strict=True):
        rows = rows.append_column(name, pa.array(column))
    return rows


def _with_segments(table: Table, tables: Tables, place: Variable) -> Table:
    """The column of --by may be in a table of the places."""
    options = tables.options
    if not (units := tables.units) or not options.by or table.matching(options.by):
        return table
    name = units.variable(place.name if units.matching(place.name) else options.id, "id")
    segment = units.variable(options.by, "by")
    rows = pa.concat_tables(units.rows_of([name, segment]).total(lambda each: [each]))
    known, segments = ids(rows[name.key], pa.string()), labels(rows[segment.key])
    if len(known.unique()) < len(known):
        raise InputError(f'The units table needs one row for each place, and column "{name.name}" repeats.')

    def of_places(some: pa.Table) -> pa.Array:
        return segments.take(positions_among(ids(some[place.key], pa.string()), known)).combine_chunks()

    return table.with_column(options.by, pa.string(), of_places, place)


def treated_share(tables: Tables) -> float:
    """Of the rows of the exposures, where the design's own is not given."""
    assert tables.exposures
    table = tables.exposures.table
    treatment = Treatment.of(table, tables.inputs.options)

    def counts(rows: pa.Table) -> Array:
        return np.array([treatment.inspect(rows, rows[treatment.variable.key])[1].treated, len(rows)])

    found = table.rows.reduce(counts)
    return float(found[0] / found[1]) if found is not None and 0 < found[0] < found[1] else 0.5


def events_in_places(tables: Tables, coins: Coins, checks: bool) -> tuple[Events, str | None]:
    """Each has its place as its `id`. With the key of any column that ties an event to its request."""
    options = tables.options
    table = tables.event_table
    events = tables.events(id=options.place or ONE_PLACE, checks=checks)
    assert table
    assert events
    own = table.variable(options.id, "id") if table.matching(options.id) else None
    # With no ids, two events at one place and time are no sign of a copy.
    reader = replace(events.reader, key=coins.places.type, samples=events.reader.samples and bool(own))
    return replace(events, reader=reader), own.key if own and not coins.period else None
