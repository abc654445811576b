"""The pairs that events name: as a graph from before the test, or held against one that is given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import InputError
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import ids, is_int64
from snipe_spark.inputs.coverage import Meetings
from snipe_spark.inputs.edges import Edges
from snipe_spark.inputs.lists import items_of
from snipe_spark.inputs.logs.events import EventReader, Events
from snipe_spark.options.definitions import Options


def edges_of_events(events: Table, options: Options) -> Edges:
    """Between each event's `--id` and its other parties, or from it to the side that is measured."""
    if not options.start:
        raise InputError(
            "The graph is made of the events from before the test, so this needs --start, or --edges."
        )
    own, others, key = _parties(events, options)
    time = events.variable(options.time, "time")
    rows = events.rows.map(partial(_interactions, own, others, {"c2": time.key}, key))
    ties = Table(
        "edges",
        [own.name, others[0].name, time.name],
        [key, key, time.kind],
        rows,
        events.size,
        ["point"] * 3,
    )
    ties.ends = own.name, others[0].name
    found = Edges.of(ties, replace(options, edge_time=time.name))
    assert found.meetings
    return replace(found, size=found.meetings.size, derived=True)


def beside_events(edges: Edges, events: Events, undirected: bool) -> Edges:
    """With the pairs that the test's events name, to tell how many of them the edges hold."""
    own, others, key = _parties(events.table, events.options)
    during = events.table.rows.map(partial(_met, events.reader, own, others, key))
    older = edges.rows.map(lambda rows: rows.append_column("older", pa.repeat(True, len(rows))))
    size = edges.size + events.table.size
    return replace(edges, meetings=Meetings([older, during], size, undirected, of_events=True))


def _parties(events: Table, options: Options) -> tuple[Variable, list[Variable], pa.DataType]:
    """The events' `--id`, their other parties or the measured side, and a type that holds them all."""
    own = events.variable(options.id, "id")
    others = [events.variable(name, "party") for name in options.parties or [options.measured or ""]]
    whole = is_int64(own.kind) and all(is_int64(each.kind) for each in others)
    return own, others, pa.int64() if whole else pa.string()


def _met(
    reader: EventReader, own: Variable, others: Sequence[Variable], key: pa.DataType, rows: pa.Table
) -> pa.Table:
    times = reader.times(rows)[0]
    pairs = _interactions(own, others, {}, key, rows.filter((times >= reader.start) & (times < reader.end)))
    return pa.table({"src": pairs["c0"], "dst": pairs["c1"], "older": pa.repeat(False, len(pairs))})


def _interactions(
    own: Variable, others: Sequence[Variable], carried: Mapping[str, str], key: pa.DataType, rows: pa.Table
) -> pa.Table:
    found = []
    for other in others:
        named, counts = items_of(rows[other.key], ",;")
        event = np.repeat(np.arange(len(rows)), 1 if counts is None else counts)
        ends = {
            "c0": ids(rows[own.key], key).take(event),
            "c1": ids(named, key),
            **{name: rows[column].take(event) for name, column in carried.items()},
        }
        found.append(pa.table(ends).filter(pc.is_valid(ends["c1"])))
    return pa.concat_tables(found)
