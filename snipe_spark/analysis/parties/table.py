"""The source table of parties: each source's sums by role and period."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.credits import MemberSums, Pairs, PartyFacts, by_pair
from snipe_spark.analysis.parties.series import (
    PAST,
    Column,
    Series,
    over_periods,
)
from snipe_spark.analysis.parties.unnamed import Unnamed, unnamed_shares
from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import some_rows
from snipe_spark.core.summary import Summary, keyed, merge
from snipe_spark.designs.base import Design, outsiders
from snipe_spark.engines.base import Group
from snipe_spark.inputs.logs.timeline import WINDOW, Timeline
from snipe_spark.inputs.measures import Measures
from snipe_spark.stats.baselines import arm_sums


class SourceSums(NamedTuple):
    """One block of sources."""

    block: int
    sources: pa.Table
    sums: Mapping[Column, Array]
    covariates: Array  # covariates × sources
    pairs: Mapping[int | None, pa.Table]  # by segment: those whose `other` is among these sources
    shared: Mapping[int | None, pa.Table]  # and the window's sums of those whose `source` is
    entered: Array | None  # a cluster's is its members' mean

    def by_role(
        self, series: Series, roles: int, periods: Iterable[int] | None = None, kind: str = "role"
    ) -> Array:
        """Roles × sources. Without `periods`, over the series' own stretch."""
        size = len(self.sources)
        return np.array([over_periods(self.sums, size, series, kind, role, periods) for role in range(roles)])

    def among(self, rows: slice | Array) -> SourceSums:
        """The sums of some of its sources."""
        return self._replace(
            sources=some_rows(self.sources, rows),
            sums={column: each[rows] for column, each in self.sums.items()},
            covariates=self.covariates[:, rows],
            entered=None if self.entered is None else self.entered[rows],
        )


@dataclass(frozen=True)
class Gathered(Summary):
    """What the members show, before they are added up by source."""

    facts: PartyFacts | None
    sizes: dict[int | None, Array] = keyed()  # of each segment and of all: rows, and the nodes they stand for
    arms: dict[Series, Array] = keyed()  # for the differences in means
    activity: Array | None = (
        None  # of the exposed: how many have 0, 1, 2 or more events; in all, and as `--id`
    )
    control_events: Array | None = None  # by phase
    unnamed: Unnamed = keyed()
    levels: dict[Series, float] = keyed()  # Σ of each source's level before the test


@dataclass(frozen=True)
class Gathering:
    design: Design
    measures: Measures
    series: Sequence[Series]
    originals: Mapping[Series, Series]  # for each whole series, the one that was summed in its place
    checked: Collection[Series]  # those that the checks judge
    roles: int
    counts: Series | None  # the one that counts every event; None in a pass for segments alone
    timeline: Timeline | None

    def block(self, group: tuple[int, Iterator[Any]]) -> tuple[SourceSums | None, Gathered | None]:
        """The members come first."""
        rows = None
        sums: dict[Column, Array] = {}
        facts = None
        pairs = defaultdict[int | None, list[pa.Table]](list)
        shared = defaultdict[int | None, list[pa.Table]](list)
        for message in group[1]:
            if isinstance(message, Group):
                rows = message.rows
            elif isinstance(message, Pairs):
                (shared if message.by_role else pairs)[message.segment].append(message.rows)
            elif isinstance(message, MemberSums) and rows is not None:
                _add(sums, message, len(rows))
            else:
                facts = merge(facts, message)
        if rows is None or not len(rows):
            return None, Gathered(facts)
        covariates = np.reshape([x.values(rows) for x in self.measures.covariates], (-1, len(rows)))
        entered = self.timeline.entries(rows, self.timeline.period.start) if self.timeline else None
        joined = [
            {x: self._for_each_series(x, parts) for x, parts in each.items()} for each in (pairs, shared)
        ]
        by_series = defaultdict(list)
        for column in sums:
            by_series[column.series].append(column)
        sums = {
            x._replace(series=each): sums[x] for each, of in self.originals.items() for x in by_series[of]
        }
        members = SourceSums(group[0], rows, sums, covariates, joined[0], joined[1], entered)
        sources, of_row = self.design.sources(rows)
        credited = members._replace(sources=sources)
        if self.design.grouped:
            sums = {column: _by_source(of_row, each) for column, each in sums.items()}
            credited = credited._replace(sums=sums, covariates=_by_source(of_row, covariates))
            if entered is not None:
                credited = credited._replace(entered=_by_source(of_row, entered) / np.bincount(of_row))
        wholes = {each.whole for each in self.series}
        levels = {each: float(level_of(credited.by_role(each, self.roles, PAST)).sum()) for each in wholes}
        levels = {each: levels[each.whole] for each in self.series}
        return credited, replace(self._of_members(members), facts=facts, levels=levels)

    def _for_each_series(self, segment: int | None, parts: Sequence[pa.Table]) -> pa.Table:
        pairs = by_pair(parts)
        found = {name: pairs[name] for name in pairs.column_names}
        none = np.zeros(len(pairs))
        for each, of in self.originals.items():
            if each.metric and each.segment == segment:
                found[f"window {each.metric}"] = found.get(f"window {of.metric}", none)
                found[f"before {each.metric}"] = found.get(f"before {of.metric}", none)
        return pa.table(found)

    def _of_members(self, members: SourceSums) -> Gathered:
        rows = members.sources
        segment = self.measures.segment_codes(rows)
        exposed = ~outsiders(rows)
        each = np.array([np.ones(len(rows)), exposed * self.design.stands_for(rows)])
        inside = {
            x.segment: np.ones(len(rows), bool) if x.segment is None else segment == x.segment
            for x in self.series
        }
        arms = self.design.arms(rows) or []
        own = {x: members.by_role(x, 1)[0] for x in self.series if arms}
        found = Gathered(
            None,
            sizes={key: each @ among for key, among in inside.items()},
            arms={x: arm_sums([arm & inside[x.segment] for arm in arms], y) for x, y in own.items()},
        )
        if not self.counts:
            return found
        events = members.by_role(self.counts, self.roles).compress(exposed, axis=1)
        activity = [
            np.bincount(np.minimum(x, 3).astype(int), minlength=4) for x in (events.sum(axis=0), events[0])
        ]
        found = replace(found, activity=np.array(activity))
        if not arms:
            return found
        by_phase = [members.by_role(self.counts, 1, [phase])[0] @ arms[-1] for phase in WINDOW]
        unnamed: Unnamed = {}
        for series in (x for x in self.series if x in self.checked):
            for role in range(1, self.roles):
                unnamed |= unnamed_shares(members.sums, series, role, arms)
        return replace(found, control_events=np.array(by_phase), unnamed=unnamed)


def _add(sums: dict[Column, Array], credits: MemberSums, size: int) -> None:
    whole = len(credits.rows) == size and bool((np.diff(credits.rows) > 0).all())
    for column, values in credits.sums.items():
        if whole:
            sums[column] = sums[column] + values if column in sums else values
        else:
            sums[column] = np.require(sums.get(column, np.zeros(size)), requirements="W")
            sums[column][credits.rows] += values


def _by_source(of_row: Array, values: Array) -> Array:
    sums = [np.bincount(of_row, each) for each in values.reshape(-1, len(of_row))]
    return np.reshape(sums, (*values.shape[:-1], of_row.max() + 1))


def level_of(before: Array) -> Array:
    return np.asarray(np.abs(before).sum(axis=0))
