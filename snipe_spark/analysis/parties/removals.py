"""Makes any function of a user's events a sum over rows with a few parties, which can then be credited.

A row for a user and a partner holds how far the user's value would fall without that partner's events.
One more holds the rest of the value, so that a user's rows add up to all of it. At a higher order, rows with
several partners hold what those do together, by inclusion and exclusion.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.links import NOBODY, Links
from snipe_spark.analysis.parties.locating import PERIOD
from snipe_spark.analysis.parties.series import BEFORE, LAST_QUARTER, LONG_BEFORE, PAST
from snipe_spark.core.arrays import Array, Value, kinds, renumbered
from snipe_spark.core.columns import as_lists
from snipe_spark.inputs.caps import Cap
from snipe_spark.inputs.logs.event_rows import Batch
from snipe_spark.inputs.logs.timeline import EARLY, LATE, WAITING, WINDOW
from snipe_spark.options.metrics import EventMetric

# A period's rows hold what it adds to those before it here, so every stretch that is asked for is exact.
_NESTED = (LATE, EARLY, WAITING), (LAST_QUARTER, BEFORE), (LONG_BEFORE,)
_ROUNDING = 1e-12


def _numbers(codes: Array) -> tuple[Array, Array]:
    """Each code's number among those that occur, and a row that holds each. A hash is the slowest way."""
    bits = len(codes).bit_length()
    if codes.min(initial=0) < 0 or int(codes.max(initial=0)) >> (63 - bits):
        return kinds(codes)
    if codes.max(initial=0) < 4 * len(codes):
        number, found = renumbered(codes)
        rows = np.empty(len(found), np.int64)
        rows[number] = np.arange(len(codes))
        return number, rows
    packed = np.sort(codes << bits | np.arange(len(codes)))
    rows = packed & ((1 << bits) - 1)
    is_first = np.diff(packed >> bits, prepend=-1) != 0
    number = np.empty(len(codes), np.int64)
    number[rows] = np.cumsum(is_first) - 1
    return number, rows[is_first]


def _numbered_within(owner: Array, codes: Array) -> tuple[Array, Array]:
    """`_numbers` of the pairs of an owner and a code."""
    codes = codes.astype(np.int64)
    least, most = int(codes.min()), int(codes.max())
    codes = codes - least if most - least < 2**31 else kinds(codes)[0]
    return _numbers(owner * (codes.max() + 1) + codes)


class _Rows(NamedTuple):
    """Of one period."""

    actors: Array
    links: Array  # slots × rows: for each partner, a link that names them; NOBODY in an empty slot
    values: Array


class _Gathered:
    """One metric's links in some periods. A *group* is those of a user that count as one."""

    def __init__(self, links: Links, metric: EventMetric, periods: Sequence[int], cap: Cap | None = None):
        self.metric = metric
        self.cap = cap
        self.links = links = links.counted(metric.name, periods)
        if not len(links):
            return
        self.user, of_user = _numbers(links["actor"].astype(np.int64) // links.blocks)
        self.actors = links["actor"][of_user]
        self.group, self.of_group = self.user, of_user
        if (keys := links.keys(metric.name)) is not None:
            self.group, self.of_group = _numbered_within(self.user, keys)
        self.amounts = links.amounts(metric.name)
        self._user_of_group = self.user[self.of_group]

    def value(self, sums: Array) -> Array:
        """Of a group, from the sum of its events. A cap on several groups is not yet applied."""
        return 1.0 * (sums > 0) if self.metric.counts_once else sums

    def group_sums(self, rows: Array | slice) -> Array:
        """An event has a link for each partner, and counts once for its actor."""
        amounts = self.amounts[rows] * self.links["first"][rows]
        return np.bincount(self.group[rows], amounts, len(self.of_group))

    def by_user(self, of_groups: Array) -> Array:
        return np.bincount(self._user_of_group, of_groups, len(self.actors))

    def _cells(self) -> tuple[Array, Array]:
        """Numbers each group's partners. Where every group has one, no sort is needed."""
        sources = self.links.sources
        if (sources[self.of_group][self.group] == sources).all():
            return self.group, self.of_group
        return _numbered_within(self.group, sources)

    def removals(self, periods: Sequence[int], partners: int) -> Iterator[tuple[int, _Rows]]:
        links = self.links
        cell, of_cell = self._cells()
        group_of_cell = self.group[of_cell]
        # A cap is on all of a user's groups, so each partner's falls are added up first.
        pair, of_pair = (
            _numbered_within(self.user[of_cell], links.sources[of_cell]) if self.cap else (None, None)
        )
        link = of_cell if of_pair is None else of_cell[of_pair]
        user = self.user[link]
        named = links["partner"][link] != NOBODY
        sums, shared = np.zeros(len(self.of_group)), np.zeros(len(of_cell))
        values_before: Value = 0.0
        falls_before = np.zeros(len(link), bool)
        seen = np.zeros(len(links), bool)
        joint_before: list[_Rows] = []
        for period in periods:
            if not len(rows := np.flatnonzero(links[PERIOD] == period)):
                continue
            sums += self.group_sums(rows)
            shared += np.bincount(cell[rows], self.amounts[rows], len(shared))
            values = self.by_user(self.value(sums))
            falls = (shared > 0) & (shared == sums[group_of_cell]) if self.metric.counts_once else shared
            if self.cap:
                assert pair is not None
                whole = values[user]
                left = whole - np.bincount(pair, falls, len(link))
                left[np.abs(left) <= _ROUNDING * np.abs(whole)] = 0
                values, falls = self.cap.applied(values), self.cap.applied(whole) - self.cap.applied(left)
            falls = falls * named
            changed = np.flatnonzero(falls != falls_before)
            added = np.subtract(falls[changed], falls_before[changed], dtype=float)
            yield period, _Rows(self.actors[user[changed]], link[None, changed], added)
            rest = values - values_before - np.bincount(user[changed], added, len(values))
            alone = np.flatnonzero(rest)
            yield period, _Rows(self.actors[alone], np.full((1, len(alone)), NOBODY), rest[alone])
            values_before, falls_before = values, falls
            if partners > 1 and period in WINDOW:
                seen[rows] = True
                joint = list(self._joint(np.flatnonzero(seen), partners))
                yield from (
                    (period, x) for x in (*joint, *(x._replace(values=-x.values) for x in joint_before))
                )
                joint_before = joint

    def _joint(self, rows: Array, most: int) -> Iterator[_Rows]:
        """For each group that has from two to `most` partners: its exact rows, less those of the first order.

        Under a cap a user is one group, and the metrics that have several stay at the first order.
        """
        if self.cap and len(self.of_group) > len(self.actors):
            return
        links = self.links
        group = self.group[rows]
        named = np.flatnonzero(links["partner"][rows] != NOBODY)
        if not len(named):
            return
        cell, of_cell = _numbered_within(group[named], links.sources[rows[named]])
        owner = group[named[of_cell]]
        counts = np.bincount(owner, minlength=len(self.of_group))
        in_turn = np.argsort(owner, kind="stable")
        slot = np.empty(len(owner), np.int64)
        slot[in_turn] = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner[in_turn]]
        event, of_event = _numbers(links["event"][rows])
        needs = np.bincount(event[named], 1 << np.minimum(slot, most)[cell], len(of_event)).astype(np.int64)
        for size in range(2, most + 1):
            place = np.cumsum(counts == size) - 1
            own = np.flatnonzero(counts[group[of_event]] == size)
            if not len(own):
                continue
            sums = np.zeros((1 << size, place[-1] + 1))
            np.add.at(sums, (needs[own], place[group[of_event[own]]]), self.amounts[rows[of_event[own]]])
            link = np.empty((size, sums.shape[1]), np.int64)
            cells = np.flatnonzero(counts[owner] == size)
            link[slot[cells], place[owner[cells]]] = rows[named[of_cell[cells]]]
            values = self.value(_over_subsets(sums, 1))
            for subset, each in enumerate(_higher_orders(self.cap.applied(values) if self.cap else values)):
                kept = np.flatnonzero(each)
                slots = [k for k in range(size) if subset >> k & 1]
                partners = link[slots][:, kept] if slots else np.full((1, len(kept)), NOBODY)
                yield _Rows(links["actor"][link[0, kept]], partners, each[kept])


def _over_subsets(values: Array, sign: int) -> Array:
    """Each row, as a set of partners, gets the sum over its subsets. A `sign` of −1 undoes that."""
    found = values.copy()
    for bit in range(len(values).bit_length() - 1):
        halves = found.reshape(-1, 2, 1 << bit, values.shape[1])
        halves[:, 1] += sign * halves[:, 0]
    return found


def _higher_orders(values: Array) -> Array:
    """From the value with each set of partners: what each set adds, beyond the rows of the first order."""
    found = _over_subsets(values, -1)
    found[0] -= values[-1]
    for partner in (1 << bit for bit in range(len(values).bit_length() - 1)):
        fall = values[-1] - values[-1 - partner]
        found[partner] -= fall
        found[0] += fall
    return np.where(np.abs(found) > _ROUNDING * np.abs(values).max(axis=0), found, 0)


def totals(links: Links, metrics: Sequence[EventMetric]) -> pa.Table:
    """Each member's value of each metric, in the window and before it."""
    members = np.unique(links["actor"][links["actor"] >= 0])
    found = {}
    for k, metric in enumerate(metrics):
        for name, periods in (("window", WINDOW), ("past", PAST)):
            found[f"{name} {k}"] = column = np.zeros(len(members))
            if len((each := _Gathered(links, metric, periods)).links):
                values = each.by_user(each.value(each.group_sums(slice(None))))
                column[np.searchsorted(members, each.actors[each.actors >= 0])] = values[each.actors >= 0]
    return pa.table(found)


def removals(
    links: Links, metric: EventMetric, cap: Cap | None, roles: int, partners: int
) -> Iterator[pa.Table]:
    """Rows of a `Batch`, whose ids are the members' places. They are exact for up to so many `partners`."""
    kind = np.int32 if metric.counts_once and not cap else float
    for periods in _NESTED:
        gathered = _Gathered(links, metric, periods, cap)
        if not len(own := gathered.links):
            continue
        role = np.append(_first_roles(gathered) if roles > 2 else own["role"], 0)
        partner = np.append(own["partner"], np.array(NOBODY, own["partner"].dtype))
        for period, rows in gathered.removals(periods, partners):
            if not len(rows.values):
                continue
            parties = [np.where(role[rows.links] == x, partner[rows.links], NOBODY) for x in range(1, roles)]
            columns = [_column(each, links.places, as_list=partners > 1) for each in parties]
            actors = np.maximum(rows.actors, NOBODY).astype(links.places, copy=False)
            found = Batch.of(actors, columns, {metric.name: rows.values.astype(kind)}).rows
            yield found.append_column(PERIOD, pa.array(np.full(len(found), period, np.int8)))


def _first_roles(gathered: _Gathered) -> Array:
    """A partner who has several roles for a user is credited in the first."""
    pair, of_pair = _numbered_within(gathered.user, gathered.links.sources)
    role = gathered.links["role"][of_pair]
    np.minimum.at(role, pair, gathered.links["role"])
    return np.asarray(role[pair])


def _column(partners: Array, kind: np.dtype, as_list: bool) -> pa.Array | pa.ChunkedArray:
    if not as_list:
        return pa.array(partners[0].astype(kind, copy=False))
    named = partners.T != NOBODY
    return as_lists(pa.chunked_array([partners.T[named].astype(kind)]), named.sum(axis=1))
