"""One pass over the events: what each member of the test is credited with, in each role and period."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.seats import Role, Roles, Seats, seated
from snipe_spark.analysis.parties.strata import Stratified
from snipe_spark.core.arrays import Array, in_order, take
from snipe_spark.core.summary import Summary, keyed, merge, summed
from snipe_spark.designs.base import Design
from snipe_spark.engines.partitioning import Positions, positions_by_block
from snipe_spark.formats.values import labels
from snipe_spark.inputs.clock import NEVER
from snipe_spark.inputs.logs.events import Batch, EventFacts, EventReader
from snipe_spark.inputs.logs.matching import IdSample
from snipe_spark.inputs.logs.sums import slices
from snipe_spark.stats.draws import Factor
from snipe_spark.stats.products import products_of_few, without

FEW = 5  # parties. With more, the higher orders' noise swamps the estimate
WINDOW, LAST_QUARTER, BEFORE, EARLIER = range(4)  # the periods, which do not overlap
PERIODS = 4


class Series(NamedTuple):
    metric: str | None  # None counts all events
    segment: int | None = None  # of the `--id` party


EVERY_EVENT = Series(None)
Term = tuple[Factor, int]  # e_m of a factor, for an order m above 1


class Column(NamedTuple):
    """Of sums by member."""

    series: Series
    kind: str  # "role", with a row for each period; or "strata", "crowded" or "joint"
    of: int | Term | None = None  # the role or the term


@dataclass(frozen=True)
class PartyFacts(Summary):
    """Of the events in the window."""

    events: EventFacts | None = None
    totals: dict[tuple[Series, Term | None], float] = keyed()  # Σ y e_m, and with no term Σ y
    named: Array | None = None  # by role: parties, those outside everybody, and those with no coin
    strangers: IdSample | None = None
    first_order: int = summed(0)  # events with several parties whose higher orders are left out
    hidden: int = summed(0)  # those that hold a whole stratum
    varied: int = summed(0)  # cells with no party, or with several


class Credits(NamedTuple):
    """For some rows of one block of members."""

    rows: Array
    sums: dict[Column, Array]


class Pairs(NamedTuple):
    """A row for each event of a sampled `source` with an `other`, or for several such events."""

    rows: pa.Table  # with whether it is `old`, and for each series its sums in the window and before


@dataclass(frozen=True)
class Crediting:
    """It can be sent to a worker."""

    reader: EventReader
    roles: Roles
    design: Design | None  # None before there is any treatment
    series: Sequence[Series]
    terms: Sequence[Term]
    beta: int
    blocks: int
    rows_at_once: int
    threads: int

    def messages(self, everybody: pa.Table, tables: Iterator[pa.Table]) -> Iterator[tuple[int, object]]:
        """By block. `everybody` has each member's `id`, `place`, `source`, `segment` and design."""
        run = _Run(self, everybody)
        sums: dict[Column, Array] = {}
        facts = None
        for added, found, pairs in in_order(run.credited, slices(self.rows_at_once, tables), self.threads):
            for column, values in added.items():
                sums[column] = np.add(sums[column], values, out=sums[column]) if column in sums else values
            facts = merge(facts, found)
            for block, rows in positions_by_block(np.asarray(pairs["other"]) % self.blocks, self.blocks):
                yield block, Pairs(pairs.take(rows))
        if facts:
            yield 0, facts
            place = np.asarray(everybody["place"])
            for block, rows in positions_by_block(place % self.blocks, self.blocks):
                own = slice(len(place)) if len(rows) == len(place) else rows
                yield block, Credits(place[own] // self.blocks, {key: x[..., own] for key, x in sums.items()})


class _Run:
    """Every array by member has one more row, for nobody."""

    def __init__(self, task: Crediting, everybody: pa.Table):
        self.task = task
        self.nobody = len(everybody)
        self.positions = Positions(everybody["id"])
        self.source = np.append(everybody["source"], -1)
        self.segment = np.append(everybody["segment"], -1)
        self.sampled = np.append(everybody["sampled"], False)
        self.has_coin = np.append(np.ones(self.nobody, bool), False)
        self.factors: dict[Factor, Array] = {}
        self.strata = None
        if design := task.design:
            draws = design.draws(everybody)
            self.has_coin[:-1] = draws.precision(0) > 0
            self.factors = {factor: np.append(draws.factor(factor), 0) for factor, _ in task.terms}
            if design.fixed_counts:
                self.strata = Stratified(np.asarray(everybody["stratum"]), np.asarray(everybody["m"]), draws)

    def credited(self, rows: pa.Table) -> tuple[dict[Column, Array], PartyFacts, pa.Table]:
        task = self.task
        batch, read = task.reader.read(rows, earlier=True)
        roles = task.roles.of(batch.rows, self.positions)
        chunk = _Chunk(self, batch, roles)
        for seats in seated(roles, self.nobody, self.source if task.design and task.design.grouped else None):
            chunk.add(seats)
        return chunk.sums, merge(chunk.facts, PartyFacts(read)), pa.concat_tables(chunk.pairs)


class _Chunk:
    def __init__(self, run: _Run, batch: Batch, roles: Sequence[Role]):
        self.run = run
        self.task = run.task
        self.within = batch.within
        self.period = _periods(batch, run.task.reader)
        self.sums: dict[Column, Array] = {}
        self.pairs: list[pa.Table] = []
        self.values: dict[Series, Array | None] = {}
        for each in run.task.series:
            y = None if each.metric is None else batch.values[each.metric]
            inside = None if each.segment is None else run.segment[roles[0].members] == each.segment
            self.values[each] = y if inside is None else inside * (1.0 if y is None else y)
        totals = {
            (x, None): float(self.within.sum() if y is None else y @ self.within)
            for x, y in self.values.items()
        }
        self.unknown = np.zeros(len(self.within), np.int32)  # parties of each event
        self.facts = PartyFacts(totals=dict(totals.items()))
        self._count(roles)
        self._add_pairs(np.zeros((2, 0), np.int32), np.zeros(0, np.int64))

    def _count(self, roles: Sequence[Role]) -> None:
        named = np.zeros((len(roles), 3), np.int64)
        for row, role in zip(named, roles, strict=True):
            within = self.within if role.counts is None else np.repeat(self.within, role.counts)
            strangers = role.strangers(self.run.nobody)
            np.add.at(self.unknown, role.events(strangers), 1)
            strangers = strangers[within[strangers]]
            known = within & (role.members != self.run.nobody)
            parties = np.count_nonzero(known) + len(strangers)
            coinless = (
                0
                if self.run.has_coin[:-1].all()
                else np.count_nonzero(known & ~self.run.has_coin[role.members])
            )
            row[:] = parties, len(strangers), coinless + len(strangers)
            varied = (
                np.count_nonzero(self.within) - parties
                if role.counts is None
                else np.count_nonzero(self.within & (role.counts != 1))
            )
            sample = IdSample.of(pa.chunked_array([labels(role.given.take(strangers)).unique()]))
            self.facts = merge(self.facts, PartyFacts(strangers=sample, varied=int(varied)))
        self.facts = merge(self.facts, PartyFacts(named=named))

    def _add(self, column: Column, members: Array, weights: Array | None, rows: int = 1) -> None:
        weights = None if weights is None else np.broadcast_to(weights, members.shape).ravel()
        found = np.bincount(members.ravel(), weights, rows * (self.run.nobody + 1))
        found = found.reshape(rows, -1) if rows > 1 else found
        self.sums[column] = self.sums[column] + found if column in self.sums else found

    def add(self, seats: Seats) -> None:
        events, roles, members = seats
        run = self.run
        offset = take(self.period, events) * np.int64(run.nobody + 1)
        for role in np.unique(roles).tolist():
            places = members[roles == role] + offset
            for each, y in self.values.items():
                self._add(Column(each, "role", role), places, None if y is None else take(y, events), PERIODS)
        if not self.task.design:
            return
        events = np.arange(members.shape[1]) if events is None else events
        most = max(FEW, self.task.beta)
        few = None
        if len(members) > most:
            size = (members != run.nobody).sum(axis=0) + self.task.design.sampled * self.unknown[events]
            few = size <= most
        window = np.flatnonzero(self.within[events])
        joint = self._add_window(
            Seats(events[window], roles, members.take(window, axis=1)), None if few is None else few[window]
        )
        if few is not None:
            members = np.sort(members[:, few], axis=0)[:most]
            events = events[few]
        self._add_pairs(members, events)
        self._add_joint(*joint)

    def _add_window(self, seats: Seats, few: Array | None) -> tuple[Array, Array]:
        """Gives the members and the rows of those events that have higher orders."""
        events, roles, members = seats
        assert events is not None
        run = self.run
        joint = few
        if few is not None:
            for each in self.values:
                self._add(Column(each, "crowded"), members[:, ~few], self._y(each, events[~few]))
        if run.strata:
            together = run.strata.together(members)
            exact = run.strata.have_room(members, together) & (
                run.has_coin[members].sum(axis=0) <= self.task.beta
            )
            joint = ((together == 1).all(axis=0) | exact) & (True if few is None else few)
            multipliers = np.where(joint, 1, run.strata.multipliers(members, together))
            self.facts = merge(self.facts, PartyFacts(hidden=int((multipliers == 0).any(axis=0).sum())))
            for role in np.unique(roles).tolist():
                for each in self.values:
                    excess = (multipliers[roles == role] - 1) * self._y(each, events)
                    self._add(Column(each, "strata", role), members[roles == role], excess)
        if joint is None:
            return members, events
        self.facts = merge(self.facts, PartyFacts(first_order=int((~joint).sum())))
        return np.sort(members[:, joint], axis=0)[: max(FEW, self.task.beta)], events[joint]

    def _y(self, series: Series, events: Array) -> Array:
        y = self.values[series]
        return np.ones(len(events)) if y is None else y[events]

    def _add_joint(self, members: Array, events: Array) -> None:
        """Each seat's slope in a term of order m is e_{m−1} of the other seats."""
        in_turn = self.run.strata and self.run.strata.in_turn(members)
        ys = {each: None if y is None else y[events] for each, y in self.values.items() if each.metric}
        totals: dict[tuple[Series, Term | None], float] = {}
        for factor, of_member in self.run.factors.items():
            x = of_member[members]
            products = exact = products_of_few(x, self.task.beta)
            others = without(products[:-1], x)
            if in_turn:
                exact = products_of_few(np.asarray(in_turn.factor(factor)), self.task.beta)
                exact[2] = exact[2] + exact[1] - products[1]
            for order in (order for of, order in self.task.terms if of == factor and order <= len(members)):
                for each, y in ys.items():
                    slope = np.asarray(others[order - 1] if y is None else others[order - 1] * y)
                    self._add(Column(each, "joint", (factor, order)), members, slope)
                    totals[each, (factor, order)] = float(
                        np.sum(exact[order] if y is None else exact[order] * y)
                    )
        self.facts = merge(self.facts, PartyFacts(totals=totals))

    def _add_pairs(self, members: Array, events: Array) -> None:
        run = self.run
        touched = np.flatnonzero(run.sampled[members].any(axis=0))
        members = members[:, touched]
        found = []
        for seat, other in permutations(range(len(members)), 2):
            kept = run.sampled[members[seat]] & (members[other] != run.nobody)
            rows = events[touched[kept]]
            period = self.period[rows]
            columns = {"source": run.source[members[seat, kept]], "other": run.source[members[other, kept]]}
            columns["old"] = (period != WINDOW).astype(float)
            for place, each in enumerate(x for x in self.values if x.metric):
                columns[f"window {place}"] = self._y(each, rows) * (period == WINDOW)
                columns[f"before {place}"] = self._y(each, rows) * ((period != WINDOW) & (period != EARLIER))
            found.append(pa.table(columns))
        self.pairs += [by_pair(found)] if found else []


def _periods(batch: Batch, reader: EventReader) -> Array:
    period = (~batch.within).view(np.int8)
    if reader.start != NEVER:
        period += batch.times < reader.start - (reader.end - reader.start) // 4
        period += batch.times < reader.before
    return period


def by_pair(parts: Sequence[pa.Table]) -> pa.Table:
    rows = pa.concat_tables(parts)
    keys = ["source", "other"]
    names = [name for name in rows.column_names if name not in keys]
    sums = rows.group_by(keys, use_threads=False).aggregate([(name, "sum") for name in names])
    return (
        sums.select([*keys, *(f"{name}_sum" for name in names)])
        .rename_columns([*keys, *names])
        .combine_chunks()
    )
