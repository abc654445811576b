"""The pass over the events: where each lies on the line, and their sums in its bins."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.analysis.places.line import Line
from snipe_spark.analysis.places.running_totals import Steps
from snipe_spark.core.arrays import Array, in_order, take
from snipe_spark.core.columns import as_mask, slices
from snipe_spark.core.summary import Summary, merge
from snipe_spark.engines.budget import Budget
from snipe_spark.engines.partitioning import Positions, hashes
from snipe_spark.inputs.faults import Fault, tally
from snipe_spark.inputs.ids import ids
from snipe_spark.inputs.logs.event_rows import EventFacts, EventReader

_FEW_SERIES = 4  # with more, a batch has fewer rows


@dataclass(frozen=True)
class Seen(Summary):
    facts: EventFacts | None
    elsewhere: Fault | None  # the window's events in places that have no coin
    events: Array  # by place, those before the window included
    binned: Array | None = None  # series × (places × bins)


def own_keys(requests: pa.ChunkedArray) -> Array:
    """A request's own events lie at a point of their own, before all places."""
    return ~((hashes(requests) >> np.uint64(2)).astype(np.int64) * 2 + 1)


@dataclass(frozen=True)
class Placing:
    """It can be sent to a worker."""

    reader: EventReader  # whose ids are the places
    places: pa.ChunkedArray
    line: Line
    series: Sequence[str]
    requests: tuple[str, pa.DataType] | None  # the column that names each event's request, and its type
    budget: Budget
    threads: int

    def placed(self, stored: Iterator[pa.Table]) -> Iterator[Steps | Seen]:
        rows = self.budget.edges // 2 * _FEW_SERIES // max(_FEW_SERIES, len(self.series))
        pieces = slices(stored, rows, self.budget.batch)
        binned = np.zeros((len(self.series), self.line.places * self.line.bins))
        seen = None
        for steps, found in in_order(partial(self._steps, Positions(self.places)), pieces, self.threads):
            steps[0].add_to(binned, steps[0].keys // self.line.width)
            seen = merge(seen, found)
            yield from steps
        if seen:
            yield replace(seen, binned=binned)

    def _steps(self, places: Positions, stored: pa.Table) -> tuple[list[Steps], Seen]:
        line = self.line
        window = self.reader.window
        events = window.cut(stored, min(line.origin, window.before))
        batch = self.reader.typed(events)
        times = events.times
        place = places.of(ids(batch.rows["id"], self.places.type))
        known = place < line.places
        within = times >= line.start
        elsewhere = tally(within & ~known, {self.reader.id.name: batch.rows["id"]})

        def steps(rows: Array | None, keys: Array) -> Steps:
            values = [batch.values(name) for name in self.series]
            if all(each is None for each in values):
                return Steps(np.sort(keys), values)
            order = np.argsort(keys)
            rows = order if rows is None else rows[order]
            return Steps(keys[order], [None if each is None else each[rows] for each in values])

        used = known & (times >= line.origin)
        rows = None if used.all() else np.flatnonzero(used)
        found = [steps(rows, line.keys(take(place, rows), take(times, rows)))]
        if self.requests:
            named = ids(events.rows[self.requests[0]], self.requests[1])
            rows = np.flatnonzero(known & within & as_mask(pc.is_valid(named)))
            found.append(steps(rows, own_keys(named.take(rows))))
        return found, Seen(batch.facts, elsewhere, np.bincount(place, minlength=line.places + 1)[:-1])
