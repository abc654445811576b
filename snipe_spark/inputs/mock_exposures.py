"""Exposures for a mock test on a past window, in which each user gets a coin from a hash of their id."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from snipe_spark.core.times import NEVER
from snipe_spark.engines.partitioning import hashes, split_by_value
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import labels
from snipe_spark.inputs.logs.event_rows import EventReader
from snipe_spark.inputs.tables import Tables
from snipe_spark.stats.rerandomisation import random_fractions


def mock_exposures(tables: Tables, p: float) -> Table:
    """Of the units, or else of those in the edges and the events. A user may have several rows."""
    options = tables.inputs.options
    names = [options.id, *filter(None, [options.cluster, options.strata])]
    users = []
    size = 0
    if "units" in tables.inputs.given and not options.measured and (units := tables.units):
        keys = [units.variable(name, "id").key for name in names]
        users.append(
            units.rows.map(lambda rows: pa.table({f"c{k}": labels(rows[x]) for k, x in enumerate(keys)}))
        )
        size = units.size
    else:
        if edges := tables.edges:
            named = edges.named(pa.string(), ["src"] if options.measured else ["src", "dst"])
            users.append(named.map(lambda rows: pa.table({"c0": rows["id"].drop_null()})))
            size = edges.size
        if events := tables.events():
            users.append(events.table.rows.map(partial(_named, replace(events.reader, key=pa.string()))))
            size += events.table.size
    blocks = tables.engine.block_count(size)
    groups = tables.engine.shuffle(
        [each.flat_map(partial(split_by_value, "c0", blocks)) for each in users], blocks
    )
    return Table(
        label="exposures",
        columns=[Variable(name, f"c{k}", pa.string()) for k, name in enumerate([*names, options.treatment])],
        rows=groups.map(partial(_assigned, p, options.enrolled, bool(options.cluster))).pin(),
        size=size,
    )


def _named(reader: EventReader, rows: pa.Table) -> pa.Table:
    """Those who were last seen before the pre-period have left."""
    recent = reader.window.cut(rows, max(reader.window.before, NEVER + 1)).rows
    return pa.table({"c0": reader.named(recent).unique().drop_null()})


def _assigned(p: float, enrolled: object, clustered: bool, group: tuple[int, list[pa.Table]]) -> pa.Table:
    rows = pa.concat_tables(group[1])
    coin, drawn = random_fractions(hashes(rows["c1" if clustered else "c0"]), 2)
    rows = rows.append_column(f"c{rows.num_columns}", pa.array(np.where(coin < p, "1", "0"), pa.string()))
    return rows.filter(drawn < enrolled) if isinstance(enrolled, float) else rows
