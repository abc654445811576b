"""Runs the passes for the metrics that are no sums over events: `any`, `days`, `distinct` and caps."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.credits import Crediting
from snipe_spark.analysis.parties.links import Columns, Linking
from snipe_spark.analysis.parties.locating import Locating
from snipe_spark.analysis.parties.removals import removals, totals
from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import joined_up, stacked_columns
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.lookups import looked_up
from snipe_spark.inputs.caps import Cap, caps
from snipe_spark.inputs.logs.event_rows import Batch
from snipe_spark.inputs.logs.events import Events
from snipe_spark.options.metrics import EventMetric

log = logging.getLogger(__name__)
_LEAST_PAST = 0.25  # of the window's total. A pre-period with less is too short to take a cap from
_ROWS_A_TASK = 10_000_000
_CACHED_ROWS = 500_000  # in a block. Larger ones are slower for each row


class PerUser:
    """The rows of `removals` for some metrics, which serve every pass of an analysis."""

    def __init__(
        self,
        engine: Engine,
        events: Events,
        locating: Locating,
        users: Dataset[pa.Table],
        size: int,
        metrics: Sequence[EventMetric],
        partners: Mapping[str, int],
    ):
        log.info("Gathering each user's events")
        self._engine = engine
        self._metrics = metrics
        self._options = events.options
        most = min(_CACHED_ROWS, engine.budget.edges // (1 + len(metrics)))
        blocks = 1 + events.links() // most
        places = np.dtype(np.int32 if size < 2**30 else np.int64)
        linking = Linking(locating, metrics, places, blocks, engine.threads)
        read = events.of_metrics([each.name for each in metrics])
        sent = read.beside(engine, users, size, engine.budget.edges // 2 * engine.threads, linking.messages)
        # Each task will send sums for all the members, so there are few.
        groups = engine.shuffle([sent], blocks, tasks=max(engine.cores, blocks * most // _ROWS_A_TASK))
        self.caps: dict[str, Cap] = {}
        if (self._options.cap or self._options.cap_tails) and any(each.capped for each in metrics):
            groups = groups.pin(afresh=True)
            self.caps = self._caps(
                groups.map(lambda x: (x[0], totals(linking.arrived(x), metrics))), users.total(len)
            )
        found, roles = self.caps, events.roles

        def rows_of(group: tuple[int, list[Columns]]) -> dict[str, list[pa.Table]]:
            links = linking.arrived(group)
            return {
                x.name: list(removals(links, x, found.get(x.name), roles, partners[x.name])) for x in metrics
            }

        self._rows = groups.map(rows_of).pin(afresh=True)

    def _caps(self, by_block: Dataset[tuple[int, pa.Table]], members: int) -> dict[str, Cap]:
        """From the pre-period, which no coin has moved."""
        metrics = self._metrics
        active = by_block.pin()
        if not (sizes := active.reduce(lambda each: {each[0]: len(each[1])})):
            return {}
        idle = members - sum(sizes.values())
        zeros = {block: (idle + k) // len(sizes) for k, block in enumerate(sorted(sizes))}
        rows = active.map(lambda each: _with_zeros(each[1], zeros[each[0]]))
        sums = rows.total(lambda each: {name: np.abs(each[name]).sum() for name in each.column_names})
        from_past = {
            k: bool(sums[f"past {k}"] > _LEAST_PAST * sums[f"window {k}"])
            for k, each in enumerate(metrics)
            if each.capped
        }
        found = caps(
            rows,
            [partial(_column, f"window {k}") for k in from_past],
            self._options,
            [partial(_column, f"{'past' if past else 'window'} {k}") for k, past in from_past.items()],
        )
        each = zip(from_past.items(), found, strict=True)
        return {metrics[k].name: cap._replace(from_past=past) for (k, past), (cap, _) in each}

    def credited(
        self, crediting: Crediting, users: Dataset[pa.Table], size: int, most_rows: int
    ) -> Dataset[tuple[int, object]]:
        """For the series of one metric."""
        metric = str(crediting.series[0].metric)
        rows = self._rows.flat_map(lambda by_metric: by_metric[metric])
        by_place = users.map(lambda rows: rows.drop_columns("id").append_column("id", rows["place"]))
        crediting = replace(crediting, locating=replace(crediting.locating, key=pa.int64()))
        most_bytes = self._engine.budget.batch * self._engine.threads

        def work(known: pa.Table, rows: Iterator[pa.Table]) -> Iterator[tuple[int, object]]:
            return crediting.messages(known, map(Batch, joined_up(rows, most_rows, most_bytes)))

        return looked_up(self._engine, rows, _named, by_place, size, work)


def _named(rows: pa.Table) -> pa.ChunkedArray:
    return stacked_columns((given.cast(pa.int64()) for given, _ in Batch(rows).parties()), pa.int64())


def _column(name: str, rows: pa.Table) -> Array:
    return np.asarray(rows[name])


def _with_zeros(rows: pa.Table, count: int) -> pa.Table:
    return pa.table({name: np.append(rows[name], np.zeros(count)) for name in rows.column_names})
