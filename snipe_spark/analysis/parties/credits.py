"""One pass over the events: what each member of the test is credited with, in each role and period."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.locating import FEW, PERIOD, Locating, Locator
from snipe_spark.analysis.parties.party_matrix import PartyMatrix, Role
from snipe_spark.analysis.parties.series import LONG_BEFORE, Column, Series, Term, read_as
from snipe_spark.analysis.parties.strata import Stratified
from snipe_spark.core.arrays import Array, in_order, kinds, take
from snipe_spark.core.limits import MAX_SEGMENTS
from snipe_spark.core.summary import Summary, keyed, largest, merge, summed
from snipe_spark.designs.base import Design
from snipe_spark.engines.partitioning import positions_by_block, split_rows
from snipe_spark.inputs.ids import IdSample, ids
from snipe_spark.inputs.logs.event_rows import Batch, EventFacts
from snipe_spark.inputs.logs.timeline import WINDOW
from snipe_spark.stats.draws import Factor
from snipe_spark.stats.products import products_of_few, without


@dataclass(frozen=True)
class PartyFacts(Summary):
    """Of the events in the window."""

    events: EventFacts | None = None
    totals: dict[tuple[Series, Term | None], Array] = keyed()  # by phase: Σ y e_m, and with no term Σ y
    named: Array | None = None  # by role: parties, those outside everybody, and those with no coin
    strangers: IdSample | None = None
    first_order: int = summed(0)  # events with several parties whose higher orders are left out
    hidden: int = summed(0)  # those that hold a whole stratum
    varied: int = summed(0)  # cells with no party, or with several
    most_parties: int = largest(0)  # in one event, where that is more than the order

    def total(self, series: Series, term: Term | None = None) -> float:
        by_phase = self.totals.get((series.whole, term))
        return 0.0 if by_phase is None else float(by_phase[list(series.stretch)].sum())


class MemberSums(NamedTuple):
    """For some rows of one block of members."""

    rows: Array
    sums: dict[Column, Array]


class Pairs(NamedTuple):
    """A row for each event of a sampled `source` with an `other`, or for several such events."""

    segment: int | None
    rows: pa.Table  # with whether it is `old`, and for each metric its sums in the window and before
    by_role: bool = False  # instead the window's sums alone, by the source's `role` and the `phase`


class _Credited(NamedTuple):
    sums: dict[Column, Array]
    facts: PartyFacts
    pairs: list[Pairs]


@dataclass(frozen=True)
class Crediting:
    """It can be sent to a worker."""

    locating: Locating
    design: Design | None  # None before there is any treatment
    series: Sequence[Series]
    windowed: Collection[str | None]  # the metrics whose past nothing needs
    checks: bool
    terms: Sequence[Term]
    blocks: int
    threads: int
    describes_events: bool = True  # only one pass may count them and their parties

    @property
    def beta(self) -> int:
        return max((order for _, order in self.terms), default=1)

    def in_segments(self, users: pa.Table) -> Array:
        return np.isin(users["segment"], [each.segment for each in self.series if each.segment is not None])

    def messages(self, users: pa.Table, batches: Iterator[Batch]) -> Iterator[tuple[int, object]]:
        """By block. `users` has each member's `id`, `place`, `source`, `segment` and design."""
        run = _Run(self, users)
        sums: dict[Column, Array] = {}
        facts = None
        for added, found, pairs in in_order(run.credited, batches, self.threads):
            _add_to(sums, added)
            facts = merge(facts, found)
            for each in pairs:
                homes = np.asarray(each.rows["source" if each.by_role else "other"]) % self.blocks
                for block, rows in split_rows(each.rows, homes, self.blocks):
                    yield block, each._replace(rows=rows)
        if facts:
            yield 0, facts
            place = np.asarray(users["place"])
            for block, rows in positions_by_block(place % self.blocks, self.blocks):
                own = slice(len(place)) if len(rows) == len(place) else rows
                yield block, MemberSums(place[own] // self.blocks, {key: x[own] for key, x in sums.items()})


def _add_to(sums: dict[Column, Array], added: dict[Column, Array]) -> None:
    for column, values in added.items():
        sums[column] = np.add(sums[column], values, out=sums[column]) if column in sums else values


class _Run(Locator):
    def __init__(self, task: Crediting, users: pa.Table):
        super().__init__(task.locating, users)
        self.task = task
        self.segment = np.append(users["segment"], -1)
        self.in_segments = np.append(task.in_segments(users), False)
        self.sampled = np.append(users["sampled"], False)
        self.has_coin = np.append(np.ones(self.nobody, bool), False)
        self.factors: dict[Factor, Array] = {}
        self.strata = None
        if design := task.design:
            draws = design.draws(users)
            self.has_coin[:-1] = draws.precision(0) > 0
            self.factors = {factor: np.append(draws.factor(factor), 0) for factor, _ in task.terms}
            if design.fixed_counts:
                self.strata = Stratified(np.asarray(users["stratum"]), np.asarray(users["m"]), draws)

    def credited(self, batch: Batch) -> _Credited:
        """A segment's series are those of its own events, so its cost is in proportion to them."""
        parts: dict[int | None, pa.Table] = {None: batch.rows}
        if any(each.segment is not None for each in self.task.series):
            actors = self.positions.of(ids(batch.rows["id"], self.task.locating.key))
            chosen = self.in_segments[actors]
            parts |= split_rows(batch.rows.filter(chosen), self.segment[actors[chosen]], MAX_SEGMENTS)
        sums: dict[Column, Array] = {}
        facts = PartyFacts(batch.facts if self.task.describes_events else None)
        pairs = []
        for segment, part in parts.items():
            if series := [each for each in self.task.series if each.segment == segment]:
                chunk = _Chunk(self, series, Batch(part))
                sums |= chunk.sums
                describes = chunk.checked and self.task.describes_events
                facts = merge(facts, chunk.facts if describes else PartyFacts(totals=chunk.facts.totals))
                pairs += [each._replace(segment=segment) for each in chunk.pairs]
        return _Credited(sums, facts, pairs)


class _Chunk:
    """The sums of some events, for series that share their segment."""

    def __init__(self, run: _Run, series: Sequence[Series], batch: Batch):
        self.run = run
        self.task = run.task
        roles, matrices, self.period, self.unknown = run.located(batch)
        self.within = self.period < len(WINDOW)
        self.values = {x: None if x.metric is None else batch.values(read_as(x.metric)) for x in series}
        self.values = {x: y for x, y in self.values.items() if y is None or y.any()}
        self.segment = series[0].segment
        # The checks are of real events, and of all of them.
        self.checked = self.segment is None and PERIOD not in batch.rows.column_names
        self.sums: dict[Column, Array] = {}
        self.pairs: list[Pairs] = []
        self.facts = PartyFacts()
        for matrix in matrices:
            self._add_matrix(matrix)
        if self.checked:
            if self.task.describes_events:
                self._count(roles)
            self._add_unnamed(roles)
        phases = _Phases(self.period)
        totals = {(x, None): phases.summed(y) for x, y in self.values.items()}
        self.facts = merge(self.facts, PartyFacts(totals=dict(totals.items())))

    def _count(self, roles: Sequence[Role]) -> None:
        named = np.zeros((len(roles), 3), np.int64)
        for row, role in zip(named, roles, strict=True):
            within = self.within if role.counts is None else np.repeat(self.within, role.counts)
            strangers = role.strangers(self.run.nobody)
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
            sample = IdSample.of(pa.chunked_array([role.given.take(strangers).unique().cast(pa.string())]))
            self.facts = merge(self.facts, PartyFacts(strangers=sample, varied=int(varied)))
        self.facts = merge(self.facts, PartyFacts(named=named))

    def _add(self, column: tuple[Series, str, int | Term | None], cells: _Cells, y: Array | None) -> None:
        _add_to(self.sums, {Column(*column, period): sums for period, sums in cells.summed(y).items()})

    def _cells(self, members: Array, events: Array | None) -> _Cells:
        return _Cells.of(members, take(self.period, events), self.run.nobody + 1)

    def _add_matrix(self, matrix: PartyMatrix) -> None:
        events, roles, members = matrix
        run = self.run
        for role in np.unique(roles).tolist():
            cells = self._cells(members[roles == role], events)
            for each, y in self.values.items():
                if each.metric not in self.task.windowed or self.within.any():
                    self._add((each, "role", role), cells, None if y is None else take(y, events))
        if not self.task.design:
            return
        events = np.arange(members.shape[1]) if events is None else events
        most = max(FEW, self.task.beta)
        few = None
        if len(members) > self.task.beta:
            size = (members != run.nobody).sum(axis=0) + self.task.design.sampled * self.unknown[events]
            few = size <= most if len(members) > most else None
            self.facts = merge(
                self.facts, PartyFacts(most_parties=int(size[self.within[events]].max(initial=0)))
            )
        window = np.flatnonzero(self.within[events])
        joint = self._add_window(
            PartyMatrix(events[window], roles, members.take(window, axis=1)),
            None if few is None else few[window],
        )
        role = np.broadcast_to(roles[:, None], members.shape)
        if few is not None:
            first = np.argsort(members[:, few], axis=0)[:most]
            members = np.take_along_axis(members[:, few], first, 0)
            role = roles[first]
            events = events[few]
        self._add_pairs(members, role, events)
        self._add_joint(*joint)

    def _add_unnamed(self, roles: Sequence[Role]) -> None:
        """Credits the actor with the events in which a role names nobody else."""
        actors = roles[0].members
        for place, role in enumerate(roles[1:], 1):
            events = np.flatnonzero(~role.names_another(actors, self.run.nobody))
            cells = self._cells(actors[None, events], events)
            for each in (each for each in self.values if each.metric not in self.task.windowed):
                self._add((each, "unnamed", place), cells, self._y(each, events))

    def _add_window(self, matrix: PartyMatrix, few: Array | None) -> tuple[Array, Array]:
        """Gives the members and the rows of those events that have higher orders."""
        events, roles, members = matrix
        assert events is not None
        run = self.run
        joint = few
        if few is not None:
            cells = self._cells(members[:, ~few], events[~few])
            for each in self.values:
                self._add((each, "crowded", None), cells, self._y(each, events[~few]))
        if run.strata and len(events):
            together = run.strata.together(members)
            exact = run.strata.have_room(members, together) & (
                run.has_coin[members].sum(axis=0) <= self.task.beta
            )
            joint = ((together == 1).all(axis=0) | exact) & (True if few is None else few)
            multipliers = np.where(joint, 1, run.strata.multipliers(members, together))
            self.facts = merge(self.facts, PartyFacts(hidden=int((multipliers == 0).any(axis=0).sum())))
            for role in np.unique(roles).tolist():
                cells = self._cells(members[roles == role], events)
                for each in self.values:
                    excess = (multipliers[roles == role] - 1) * self._y(each, events)
                    self._add((each, "strata", role), cells, excess)
        if joint is None:
            return members, events
        self.facts = merge(self.facts, PartyFacts(first_order=int((~joint).sum())))
        return np.sort(members[:, joint], axis=0)[: max(FEW, self.task.beta)], events[joint]

    def _y(self, series: Series, events: Array) -> Array:
        y = self.values[series]
        return np.ones(len(events)) if y is None else y[events]

    def _add_joint(self, members: Array, events: Array) -> None:
        """Each slot's slope in a term of order m is e_{m−1} of the other slots."""
        if not len(events):
            return
        in_turn = self.run.strata and self.run.strata.in_turn(members)
        whole = len(events) == len(self.period)
        ys = {each: y if y is None or whole else y[events] for each, y in self.values.items() if each.metric}
        cells = self._cells(members, events)
        phases = _Phases(self.period[events])
        totals: dict[tuple[Series, Term | None], Array] = {}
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
                    self._add((each, "joint", (factor, order)), cells, slope)
                    terms = np.asarray(exact[order] if y is None else exact[order] * y)
                    totals[each, (factor, order)] = phases.summed(terms)
        self.facts = merge(self.facts, PartyFacts(totals=totals))

    def _add_pairs(self, members: Array, role: Array, events: Array) -> None:
        """Old contacts serve only the checks."""
        run = self.run
        wanted = run.sampled[members].any(axis=0)
        touched = np.flatnonzero(
            wanted if self.checked and self.task.checks else wanted & self.within[events]
        )
        members = members[:, touched]
        found = []
        by_role = []
        for slot, other in permutations(range(len(members)), 2):
            kept = run.sampled[members[slot]] & (members[other] != run.nobody)
            rows = events[touched[kept]]
            within = self.within[rows]
            columns = {"source": run.source[members[slot, kept]], "other": run.source[members[other, kept]]}
            columns["old"] = (~within).astype(float)
            for each in (x for x in self.values if x.metric):
                y = self._y(each, rows)
                columns[f"window {each.metric}"] = y * within
                if self.task.checks and self.checked and each.metric not in self.task.windowed:
                    columns[f"before {each.metric}"] = y * (~within & (self.period[rows] != LONG_BEFORE))
            found.append(pa.table(columns))
            window = {name: x for name, x in columns.items() if not name.startswith(("old", "before "))}
            keys = {"role": role[slot, touched[kept]], "phase": self.period[rows]}
            by_role.append(pa.table(keys | window).filter(within))
        if found:
            self.pairs += [Pairs(None, by_pair(found)), Pairs(None, by_pair(by_role), by_role=True)]


class _Cells(NamedTuple):
    """Each slot of some events, as a cell of the periods that occur × the members."""

    places: Array
    periods: range
    members: int

    @staticmethod
    def of(members: Array, period: Array, size: int) -> _Cells:
        periods = range(int(period.min()), int(period.max()) + 1) if len(period) else range(0)
        places = members + (period - periods.start).astype(np.int64) * size if len(periods) > 1 else members
        return _Cells(places.astype(np.int64, copy=False), periods, size)

    def summed(self, y: Array | None) -> dict[int, Array]:
        """By period."""
        weights = None if y is None else np.broadcast_to(y, self.places.shape).ravel()
        sums = np.bincount(self.places.ravel(), weights, len(self.periods) * self.members)
        return dict(zip(self.periods, sums.astype(float, copy=False).reshape(-1, self.members), strict=True))


class _Phases:
    """Sums over the events of each of the window's phases."""

    def __init__(self, period: Array):
        masks = ((phase, period == phase) for phase in WINDOW)
        self._masks = {phase: mask.astype(float) for phase, mask in masks if mask.any()}

    def summed(self, y: Array | None) -> Array:
        found = np.zeros(len(WINDOW))
        for phase, mask in self._masks.items():
            found[phase] = mask.sum() if y is None else np.einsum("e,e->", mask, y)
        return found


def by_pair(parts: Sequence[pa.Table]) -> pa.Table:
    """A part that lacks a column adds nothing to it."""
    names = [name for name in ("source", "other", "role", "phase") if name in parts[0].column_names]
    keys = {name: np.concatenate([each[name] for each in parts]) for name in names}
    pair, first = kinds(*keys.values())
    of_parts = list(
        zip(np.split(pair, np.cumsum([len(each) for each in parts[:-1]], dtype=int)), parts, strict=True)
    )
    found = {name: key[first] for name, key in keys.items()}
    for name in dict.fromkeys(name for each in parts for name in each.column_names if name not in keys):
        held = [(rows, each[name]) for rows, each in of_parts if name in each.column_names]
        rows, values = map(np.concatenate, zip(*held, strict=True))
        found[name] = np.bincount(rows, values, len(first)).astype(float, copy=False)
    return pa.table(found)
