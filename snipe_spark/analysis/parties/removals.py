"""Makes any function of a user's events a sum over rows with two parties, which can then be credited.

A row for a user and a partner holds how far the user's value would fall without that partner's events.
One more holds the rest of the value, so that a user's rows add up to all of it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.locating import PERIOD, Locating, Locator
from snipe_spark.analysis.parties.series import BEFORE, LAST_QUARTER, LONG_BEFORE, PAST
from snipe_spark.core.arrays import Array, in_order, kinds, take
from snipe_spark.engines.partitioning import hashes, split_by_value
from snipe_spark.inputs.caps import Cap
from snipe_spark.inputs.ids import ids
from snipe_spark.inputs.logs.event_rows import Batch
from snipe_spark.inputs.logs.timeline import EARLY, LATE, WAITING, WINDOW
from snipe_spark.options.metrics import EventMetric

# A period's rows hold what it adds to those before it here, so every stretch that is asked for is exact.
_NESTED = (LATE, EARLY, WAITING), (LAST_QUARTER, BEFORE), (LONG_BEFORE,)
_NOBODY = -1


@dataclass(frozen=True)
class Linking:
    """Sends each event to the block of its actor, with a row for each partner. It can be sent to a worker."""

    locating: Locating
    metrics: Sequence[EventMetric]
    blocks: int
    threads: int

    def messages(self, users: pa.Table, batches: Iterator[Batch]) -> Iterator[tuple[int, pa.Table]]:
        links = partial(self._links, Locator(self.locating, users), np.append(users["place"], _NOBODY))
        return (message for each in in_order(links, batches, self.threads) for message in each)

    def _links(self, locator: Locator, place: Array, batch: Batch) -> list[tuple[int, pa.Table]]:
        roles, matrices, period, _ = locator.located(batch)
        actor = place[roles[0].members]
        if len(strangers := np.flatnonzero(actor == _NOBODY)):
            named = ids(batch.rows["id"].take(strangers), self.locating.key)
            actor[strangers] = ~(hashes(named) >> np.uint64(1)).astype(np.int64)
        of_events = {"actor": actor, PERIOD: period}
        for k, metric in enumerate(self.metrics):
            given = {f"amount {k}": batch.values(metric.name), f"key {k}": batch.keys(metric.name)}
            of_events |= {name: values for name, values in given.items() if values is not None}
        found = []
        for events, of_slot, members in matrices:
            for slot in range(1, max(len(members), 2)):
                partner = members[slot] if slot < len(members) else np.full_like(members[0], locator.nobody)
                kept = None if slot == 1 else np.flatnonzero(partner != locator.nobody)
                partner = take(partner, kept)
                links = {name: take(take(values, events), kept) for name, values in of_events.items()}
                links["partner"] = place[partner]
                links["role"] = np.full(len(partner), of_slot[min(slot, len(members) - 1)], np.int8)
                links["first"] = np.full(len(partner), slot == 1, np.int8)
                found.append(
                    pa.table(links | ({"source": locator.source[partner]} if self.locating.grouped else {}))
                )
        return list(split_by_value("actor", self.blocks, pa.concat_tables(found))) if found else []


def _numbers(codes: Array) -> tuple[Array, Array]:
    """Like `kinds`, in any order. For small codes a sort is several times faster than its hash."""
    bits = len(codes).bit_length()
    if codes.min(initial=0) < 0 or codes.max(initial=0) >> (63 - bits):
        return kinds(codes)
    packed = np.sort(codes << bits | np.arange(len(codes)))
    rows = packed & ((1 << bits) - 1)
    is_first = np.diff(packed >> bits, prepend=-1) != 0
    number = np.empty(len(codes), np.int64)
    number[rows] = np.cumsum(is_first) - 1
    return number, rows[is_first]


class Links:
    """All the events of some actors."""

    def __init__(self, metrics: Sequence[EventMetric], group: tuple[int, list[pa.Table]]):
        self._metrics = metrics
        rows = pa.concat_tables(group[1])
        self._columns = {name: np.asarray(rows[name]) for name in rows.column_names}
        self._user, of_user = _numbers(self._columns["actor"])
        self.actors = self._columns["actor"][of_user]

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        source = self._columns.get("source", self._columns["partner"]) + 1
        return _numbers(self._user * (source.max(initial=0) + 1) + source)

    def _groups(self, k: int, owner: Array, of_owner: int) -> tuple[Array, Array | None]:
        """The rows of one owner that count as one; and a row of each such group, if an owner has several."""
        if (keys := self._columns.get(f"key {k}")) is None:
            return owner, None
        keys = keys - keys.min() if -(2**20) < keys.min() <= keys.max() < 2**20 else _numbers(keys)[0]
        return _numbers(keys * of_owner + owner)

    def _amounts(self, k: int, rows: Array, once: bool) -> Array:
        """An event has a row for each partner, and counts `once` for its actor."""
        amounts = self._columns.get(f"amount {k}")
        found = np.ones(len(rows)) if amounts is None else amounts[rows]
        return np.asarray(found * self._columns["first"][rows] if once else found)

    def _rows_in(self, periods: Sequence[int]) -> Array:
        return np.flatnonzero(np.isin(self._columns[PERIOD], periods))

    def _values(self, k: int, sums: Array, of_group: Array | None) -> Array:
        """By user, from the sums of their groups."""
        values = 1.0 * (sums > 0) if self._metrics[k].counts_once else sums
        return values if of_group is None else np.bincount(self._user[of_group], values, len(self.actors))

    def totals(self) -> pa.Table:
        """Each member's value of each metric, in the window and before it."""
        found = {}
        for k in range(len(self._metrics)):
            group, of_group = self._groups(k, self._user, len(self.actors))
            for name, periods in (("window", WINDOW), ("past", PAST)):
                rows = self._rows_in(periods)
                sums = np.bincount(group[rows], self._amounts(k, rows, True), group.max(initial=-1) + 1)
                found[f"{name} {k}"] = self._values(k, sums, of_group)[self.actors >= 0].astype(float)
        return pa.table(found)

    def _falls(self, k: int, periods: Mapping[int, Array], cap: Cap | None) -> Iterator[tuple[Array, Array]]:
        """What each period adds to the users' values, and to their fall without each partner."""
        pair, of_pair = self._pairs
        group, of_group = self._groups(k, self._user, len(self.actors))
        cell, of_cell = self._groups(k, pair, len(of_pair))
        group_of_cell = group[of_pair if of_cell is None else of_cell]
        for nest in _NESTED:
            sums = np.zeros(group.max(initial=-1) + 1)
            shared = np.zeros(len(group_of_cell))
            before: tuple[Array | float, Array | float] = 0.0, 0.0
            for rows in (periods[each] for each in nest if each in periods):
                sums = sums + np.bincount(group[rows], self._amounts(k, rows, True), len(sums))
                falls = shared = shared + np.bincount(cell[rows], self._amounts(k, rows, False), len(shared))
                values = self._values(k, sums, of_group)
                if self._metrics[k].counts_once:
                    falls = 1.0 * ((shared > 0) & (shared == sums[group_of_cell]))
                if of_cell is not None:
                    falls = np.bincount(pair[of_cell], falls, len(of_pair)).astype(float, copy=False)
                if cap:
                    whole = values[self._user[of_pair]]
                    left = np.where(np.abs(whole - falls) <= 1e-12 * np.abs(whole), 0, whole - falls)
                    values, falls = cap.applied(values), cap.applied(whole) - cap.applied(left)
                yield values - before[0], falls - before[1]
                before = values, falls

    def removals(self, caps: Mapping[str, Cap], roles: int) -> Iterator[pa.Table]:
        """Rows of a `Batch`, whose ids are the members' places."""
        pair, of_pair = self._pairs
        user = self._user[of_pair]
        partner = self._columns["partner"][of_pair]
        role = np.full(len(of_pair), roles - 1, np.int8)
        if roles > 2:  # a partner who has several roles is credited in the first
            np.minimum.at(role, pair, self._columns["role"])
        periods = {x: rows for nest in _NESTED for x in nest if len(rows := self._rows_in([x]))}
        by_metric = [self._falls(k, periods, caps.get(x.name)) for k, x in enumerate(self._metrics)]
        for period, *found in zip(periods, *by_metric, strict=True):
            falls = np.array([each for _, each in found]) * (partner != _NOBODY)
            kept = np.flatnonzero(falls.any(axis=0))
            falls = falls[:, kept]
            rest = np.array(
                [x - np.bincount(user[kept], y, len(x)) for (x, _), y in zip(found, falls, strict=True)]
            )
            alone = np.flatnonzero(rest.any(axis=0))
            nobody = np.full(len(alone), _NOBODY)
            parties = [
                np.append(np.where(role[kept] == x, partner[kept], _NOBODY), nobody) for x in range(1, roles)
            ]
            values = zip(self._metrics, np.hstack([falls, rest[:, alone]]), strict=True)
            actors = np.maximum(self.actors[np.append(user[kept], alone)], _NOBODY)
            rows = Batch.of(actors, parties, {metric.name: each for metric, each in values}).rows
            yield rows.append_column(PERIOD, pa.array(np.full(len(rows), period, np.int8)))
