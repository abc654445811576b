"""Exposures for mock tests in places, on a past window."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.core.times import DAY
from snipe_spark.engines.partitioning import hashes
from snipe_spark.formats.table import Table, Variable
from snipe_spark.inputs.clock import Clock, Timed, TimeFacts
from snipe_spark.inputs.ids import ids, key_of
from snipe_spark.inputs.logs.spans import ONE_PLACE, with_places
from snipe_spark.inputs.places.coins import places_of
from snipe_spark.inputs.tables import Tables
from snipe_spark.stats.rerandomisation import random_fractions

_MIXER = np.uint64(0x9E3779B97F4A7C15)
REQUEST, UNTIL, VARIANT = "mock request", "mock until", "mock variant"


class Mocks:
    def __init__(self, tables: Tables, p: float):
        self._tables = tables
        self._p = p
        self.options = options = tables.inputs.options
        assert tables.event_table
        self._events = events = tables.event_table
        self.times = Timed.of(events, events.variable(options.time, "time")).facts
        place = events.variable(options.place or ONE_PLACE, "place")
        self.places = places_of(events, place, key_of(place))

    def _table(self, names: Sequence[str], kinds: Sequence[pa.DataType], rows: object, size: int) -> Table:
        named = zip([self.options.place or "mock place", self.options.time, *names], kinds, strict=True)
        columns = [Variable(name, f"c{k}", kind) for k, (name, kind) in enumerate(named)]
        return Table(label="exposures", columns=columns, rows=rows, size=size)  # type: ignore[arg-type]

    def schedule(self, start: int, end: int, period: int) -> Table:
        starts = np.arange(start, end, period)
        since = np.tile(starts, len(self.places))
        places = self.places.take(np.repeat(np.arange(len(self.places)), len(starts)))
        times = (_on_the_clock(self.times, each) for each in (since, np.minimum(since + period, end)))
        rows = _assigned(
            self._p, [places, *times], np.arange(len(since), dtype=np.uint64) + np.uint64(period)
        )
        return self._table(
            [UNTIL, VARIANT], rows.schema.types, self._tables.engine.dataset([rows]), len(rows)
        )

    def requests(self, start: int, end: int) -> Table:
        """From the past exposures, or else with a request for each event."""
        log = self._tables.exposures
        table = with_places(log.table, self.options) if log else self._events
        place = table.variable(self.options.place or ONE_PLACE, "place")
        clock = Timed.of(table, table.variable(self.options.time, "time")).clock
        made = partial(_requests, self._p, place, self.places.type, clock, self.times, start, end)
        kinds = (
            self.places.type,
            _on_the_clock(self.times, np.zeros(0, np.int64)).type,
            pa.int64(),
            pa.int64(),
        )
        return self._table([REQUEST, VARIANT], kinds, table.rows.map(made).pin(), table.size)


def _on_the_clock(like: TimeFacts, times: Array) -> pa.Array:
    if like.counted:
        return pa.array(times / DAY)
    return pa.array(times).cast(pa.timestamp("us", None if like.dates.zoneless else "UTC"))


def _assigned(p: float, columns: Sequence[pa.Array], seeds: Array) -> pa.Table:
    (coin,) = random_fractions(seeds * _MIXER, 1)
    return pa.table({f"c{k}": each for k, each in enumerate([*columns, pa.array(1 * (coin < p))])})


def _requests(
    p: float,
    place: Variable,
    key: pa.DataType,
    clock: Clock,
    like: TimeFacts,
    start: int,
    end: int,
    rows: pa.Table,
) -> pa.Table:
    times = clock.read(rows)[0]
    within = (times >= start) & (times < end)
    places, times = ids(rows[place.key].filter(within), key), times[within]
    seeds = hashes(places) + times.view(np.uint64) * _MIXER
    seeds += pd.Series(seeds).groupby(seeds).cumcount().to_numpy(np.uint64)  # several may come at once
    return _assigned(p, [places, _on_the_clock(like, times), pa.array(seeds.view(np.int64))], seeds)
