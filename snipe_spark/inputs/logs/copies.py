"""Counts each event once, by a column that names it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.columns import numbered
from snipe_spark.core.summary import Summary
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import labels
from snipe_spark.inputs.faults import Fault, Refuser, tally
from snipe_spark.inputs.ids import IdFaults
from snipe_spark.options.definitions import Options

_NO_KEY = (
    "So those rows are no copies of one event. Give --event-id a column that has a value of its own for each "
    "event, or leave it out."
)


@dataclass(frozen=True)
class _Named(Summary):
    rows: int
    faults: IdFaults


@dataclass(frozen=True)
class _Copies(Summary):
    events: int
    differing: dict[str, Fault | None]  # by column: events whose rows have several values in it


def once_each(engine: Engine, table: Table, options: Options) -> Table:
    """Copies may differ in their time, and in nothing else that is read."""
    assert options.event_id
    identity = table.variable(options.event_id, "event-id")
    user = table.matching(options.id)[:1]
    named = table.rows.reduce(lambda rows: _Named(len(rows), IdFaults.among(rows, identity, *user)))
    if not named:
        return table
    named.faults.refuse(identity.name, Refuser(named.rows, "events"))
    blocks = engine.block_count(named.rows)
    names = [
        x for x in options.event_columns() if x not in (options.time, identity.name) and table.matching(x)
    ]
    alike = [table.variable(name, "party", may_be_nested=True) for name in names]

    def grouped(rows: Dataset[pa.Table]) -> Dataset[Group]:
        keyed = rows.map(lambda each: each.append_column("event", labels(each[identity.key])))
        return engine.group_rows(keyed, "event", blocks)

    kept, found = (
        grouped(table.rows)
        .map(lambda group: (_firsts(identity.key, group), _copies(identity.name, alike, group.rows)))
        .pin_with(lambda item: item[1])
    )
    assert found
    for name, fault in found.differing.items():
        Refuser(found.events, "values of --event-id")(fault, f'rows that differ in column "{name}"', _NO_KEY)
    changed = table.mapped(lambda rows: grouped(rows).map(partial(_firsts, identity.key)), identity)
    said = f"--event-id dropped {named.rows - found.events:,} of {named.rows:,} rows of the events as copies."
    rows = kept.map(lambda item: item[0])
    return replace(changed, rows=rows, size=found.events, is_counted=True, remarks=[*table.remarks, said])


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    nested = pa.types.is_nested(column.type)
    return pa.chunked_array([list(map(str, column.to_pylist()))], pa.string()) if nested else labels(column)


def _copies(name: str, alike: Sequence[Variable], rows: pa.Table) -> _Copies:
    event = numbered(rows["event"])
    copies = np.bincount(event)
    rows = rows.filter(copies[event] > 1)
    _, first, event = np.unique(event[copies[event] > 1], return_index=True, return_inverse=True)
    differing = {}
    for each in alike if len(rows) else ():
        value = numbered(_as_text(rows[each.key]))
        differs = np.bincount(event, value != value[first][event]) > 0
        differing[each.name] = tally(differs, {name: rows["event"].take(first)})
    return _Copies(len(copies), differing)


def _firsts(identity: str, group: Group) -> pa.Table:
    """The least row of each event, so that the order of the rows does not choose."""
    rows = group.rows
    if len(rows["event"].unique()) < len(rows):
        plain = [
            x for x in rows.schema if not pa.types.is_nested(x.type) and x.name not in (identity, "event")
        ]
        rows = rows.sort_by([(x.name, "ascending") for x in plain])
        rows = rows.take(pc.index_in(rows["event"].unique(), value_set=rows["event"].combine_chunks()))
    return rows.drop_columns("event")
