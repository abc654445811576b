"""Who takes part in each event. Events with about as many parties make one rectangle: slots × events."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask
from snipe_spark.engines.partitioning import Positions
from snipe_spark.inputs.ids import ids
from snipe_spark.inputs.logs.event_rows import Batch

_NARROW = 8  # slots, up to which each two are compared
_MOST_SLOTS = 4_000_000  # in one rectangle


class Role(NamedTuple):
    """The parties that one column names."""

    given: pa.ChunkedArray
    members: Array  # each one's row among everybody, or their number if it has none
    counts: Array | None  # by event; None for one each

    def strangers(self, nobody: int) -> Array:
        """The places of the ids that are not among everybody. An empty cell is none."""
        if not len(absent := np.flatnonzero(self.members == nobody)):
            return absent  # even an empty `take` joins all the chunks
        return np.asarray(absent[as_mask(pc.is_valid(self.given.take(absent)))])

    def names_another(self, actors: Array, nobody: int) -> Array:
        """By event: whether it names anyone but the actor, in the test or not."""
        if self.counts is None:
            found = (self.members != nobody) & (self.members != actors)
        else:
            others = (self.members != nobody) & (self.members != np.repeat(actors, self.counts))
            found = np.zeros(len(actors), dtype=bool)
            found[self.events(np.flatnonzero(others))] = True
        found[self.events(self.strangers(nobody))] = True
        return np.asarray(found)

    def events(self, places: Array) -> Array:
        return places if self.counts is None else np.searchsorted(np.cumsum(self.counts), places, "right")

    def padded(self, events: Array, nobody: int) -> Array:
        if self.counts is None:
            return np.asarray(self.members[None, events])
        counts = self.counts[events]
        slot = np.arange(counts.max())[:, None]
        places = (np.cumsum(self.counts) - self.counts)[events] + slot
        return np.where(slot < counts, self.members.take(places, mode="clip"), nobody)


def roles_of(batch: Batch, users: Positions, key: pa.DataType) -> list[Role]:
    return [Role(given, users.of(ids(given, key)), counts) for given, counts in batch.parties()]


def ordered_pairs(most: int, batch: Batch) -> int:
    """Of parties, in the events that have at `most` so many."""
    each = (1 if counts is None else counts for _, counts in batch.parties())
    parties = np.asarray(sum(each, np.zeros(len(batch.rows), np.int64)))
    return int((parties * (parties - 1))[parties <= most].sum())


class PartyMatrix(NamedTuple):
    events: Array | None  # their rows; None for all
    roles: Array  # of each slot
    members: Array  # slots × events


def party_matrices(roles: Sequence[Role], nobody: int, source: Array | None) -> Iterator[PartyMatrix]:
    """A user whom an event names twice keeps the first slot, and so does a `source` of several members."""
    lists = [each.counts for each in roles if each.counts is not None]
    if not lists:
        yield PartyMatrix(
            None, np.arange(len(roles)), _once_each(np.array([x.members for x in roles]), nobody, source)
        )
        return
    size_class = np.ceil(np.log2(np.maximum(sum(lists), 1))).astype(np.int8)
    for size in np.unique(size_class).tolist():
        alike = np.flatnonzero(size_class == size)
        for events in np.array_split(
            alike, min(len(alike), 1 + (len(alike) * len(roles) << size) // _MOST_SLOTS)
        ):
            padded = [each.padded(events, nobody) for each in roles]
            of_slot = np.repeat(np.arange(len(roles)), list(map(len, padded)))
            yield PartyMatrix(events, of_slot, _once_each(np.vstack(padded), nobody, source))


def _once_each(members: Array, nobody: int, source: Array | None) -> Array:
    sources = members if source is None else source[members]
    if len(members) <= _NARROW:
        for slot in range(len(members) - 1, 0, -1):
            members[slot, (sources[:slot] == sources[slot]).any(axis=0)] = nobody
        return members
    order = np.argsort(sources, axis=0, kind="stable")
    ranks, events = np.nonzero(np.diff(np.take_along_axis(sources, order, 0), axis=0) == 0)
    members[order[ranks + 1, events], events] = nobody
    return members
