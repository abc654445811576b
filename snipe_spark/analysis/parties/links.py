"""Sends each event to the block of its actor, with a *link* for each of its partners."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.locating import PERIOD, Locating, Locator
from snipe_spark.core.arrays import Array, in_order, take
from snipe_spark.engines.partitioning import hashes, positions_by_block
from snipe_spark.inputs.ids import ids
from snipe_spark.inputs.logs.event_rows import Batch
from snipe_spark.options.metrics import EventMetric

NOBODY = -1
Columns = Mapping[str, Array]


@dataclass(frozen=True)
class Linking:
    """It can be sent to a worker."""

    locating: Locating
    metrics: Sequence[EventMetric]
    places: np.dtype  # the least type that holds every member's
    blocks: int
    threads: int

    def messages(self, users: pa.Table, batches: Iterator[Batch]) -> Iterator[tuple[int, Columns]]:
        place = np.append(users["place"], NOBODY).astype(self.places)
        links = partial(self._links, Locator(self.locating, users), place)
        return (message for each in in_order(links, batches, self.threads) for message in each)

    def _links(self, locator: Locator, place: Array, batch: Batch) -> list[tuple[int, Columns]]:
        roles, matrices, period, _ = locator.located(batch)
        actor = place[roles[0].members]
        if len(strangers := np.flatnonzero(actor == NOBODY)):
            named = ids(batch.rows["id"].take(strangers), self.locating.key)
            actor = actor.astype(np.int64)
            actor[strangers] = ~(hashes(named) >> np.uint64(1)).astype(np.int64)
        of_events = {"actor": actor, PERIOD: period}
        for metric in self.metrics:
            if (amounts := batch.values(metric.name)) is not None:
                of_events[f"amount {metric.name}"] = amounts > 0 if metric.counts_once else amounts
            if (keys := batch.keys(metric.name)) is not None:
                of_events[f"key {metric.name}"] = _narrowed(keys)
        found: list[tuple[int, Columns]] = []
        for events, of_slot, members in matrices:
            # An event's links stand together, so that each event can be told by its first.
            kept = None
            if len(members) == 1:
                members, of_slot = np.vstack([members, np.full_like(members, locator.nobody)]), np.arange(2)
            partner = members[1]
            slot: Array = np.ones(len(partner), np.int8)
            if len(members) > 2:
                filled = np.not_equal(members[1:].T, locator.nobody)
                filled[:, 0] = True
                kept, slot = np.nonzero(filled)
                slot += 1
                partner = members[slot, kept]
            links = {name: take(take(values, events), kept) for name, values in of_events.items()}
            links |= {"partner": place[partner], "role": of_slot.astype(np.int8)[slot], "first": slot == 1}
            links |= {"source": locator.source[partner]} if self.locating.grouped else {}
            found += [
                (block, {name: values.take(rows) for name, values in links.items()})
                for block, rows in positions_by_block(links["actor"] % self.blocks, self.blocks)
            ]
        return found

    def arrived(self, group: tuple[int, list[Columns]]) -> Links:
        columns = {name: np.concatenate([each[name] for each in group[1]]) for name in group[1][0]}
        return Links(columns, self.blocks, self.places)


def _narrowed(keys: Array) -> Array:
    size = max(-int(keys.min(initial=0)), int(keys.max(initial=0)) + 1)
    return keys.astype(np.min_scalar_type(-size))


@dataclass(frozen=True)
class Links:
    """All those of some actors. A stranger's `actor` is a negative hash of their id."""

    columns: Columns
    blocks: int
    places: np.dtype

    def __len__(self) -> int:
        return len(self["actor"])

    def __getitem__(self, name: str) -> Array:
        return np.cumsum(self["first"]) if name == "event" else self.columns[name]

    @property
    def sources(self) -> Array:
        """Of the partners' coins."""
        return self.columns.get("source", self["partner"])

    def keys(self, metric: str) -> Array | None:
        return self.columns.get(f"key {metric}")

    def amounts(self, metric: str) -> Array:
        return self.columns.get(f"amount {metric}", np.ones(len(self), bool))

    def counted(self, metric: str, periods: Sequence[int]) -> Links:
        """Those that add to this metric in these periods, which follow each other."""
        period = self[PERIOD]
        rows = np.flatnonzero(
            (period >= min(periods)) & (period <= max(periods)) & (self.amounts(metric) != 0)
        )
        needed = (x for x in self.columns if " " not in x or x.partition(" ")[2] == metric)
        return replace(self, columns={name: self[name].take(rows) for name in needed})
