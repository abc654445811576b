"""The source table of parties: each source's sums by role, less what the time before the test predicts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.credits import (
    BEFORE,
    EARLIER,
    LAST_QUARTER,
    PERIODS,
    WINDOW,
    Column,
    Credits,
    Pairs,
    PartyFacts,
    Series,
    Term,
    by_pair,
)
from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary, merge
from snipe_spark.designs.base import Design, outsiders
from snipe_spark.engines.base import Group
from snipe_spark.inputs.measures import Measures
from snipe_spark.stats.adjustment import leverage_correction, regress, whitener
from snipe_spark.stats.baselines import arm_sums
from snipe_spark.stats.scores import ScoreSummary

_SOURCES_A_PREDICTOR = 30  # with fewer, only each role's sum before the test predicts


class Credited(NamedTuple):
    """One block of sources."""

    block: int
    sources: pa.Table
    sums: Mapping[Column, Array]
    covariates: Array  # covariates × sources
    pairs: pa.Table | None  # whose `other` is among these sources

    def by_role(self, series: Series, roles: int) -> Array:
        """Roles × periods × sources."""
        nothing = np.zeros((PERIODS, len(self.sources)))
        return np.array(
            [self.sums.get(Column(series, "role", role), nothing) for role in range(roles)], float
        )


@dataclass(frozen=True)
class Gathered(Summary):
    """What the members show, before they are added up by source."""

    facts: PartyFacts | None
    sizes: dict[int | None, Array]  # of each segment and of all: rows, and how many nodes they stand for
    arms: dict[Series, Array]  # for the differences in means
    activity: Array  # of the exposed: how many have 0, 1, 2 or more events; in any role, and as the `--id`
    levels: dict[Series, float]  # Σ of each source's level before the test


@dataclass(frozen=True)
class Gathering:
    design: Design
    measures: Measures
    series: Sequence[Series]
    roles: int
    counts: Series  # the one that counts every event

    def block(self, group: tuple[int, Iterator[Any]]) -> tuple[Credited | None, Gathered | None]:
        """The members come first."""
        rows = None
        sums: dict[Column, Array] = {}
        facts = None
        pairs = []
        for message in group[1]:
            if isinstance(message, Group):
                rows = message.rows
            elif isinstance(message, Pairs):
                pairs.append(message.rows)
            elif isinstance(message, Credits) and rows is not None:
                _add(sums, message, len(rows))
            else:
                facts = merge(facts, message)
        if rows is None or not len(rows):
            return None, Gathered(facts, {}, {}, np.zeros((2, 4), np.int64), {})
        covariates = np.reshape([x.values(rows) for x in self.measures.covariates], (-1, len(rows)))
        members = Credited(group[0], rows, sums, covariates, by_pair(pairs) if pairs else None)
        sources, of_row = self.design.sources(rows)
        credited = members._replace(sources=sources)
        if self.design.grouped:
            sums = {column: _by_source(of_row, each) for column, each in sums.items()}
            credited = credited._replace(sums=sums, covariates=_by_source(of_row, covariates))
        levels = {each: float(_level(credited.by_role(each, self.roles)).sum()) for each in self.series}
        return credited, Gathered(facts, *self._of_members(members), levels)

    def _of_members(self, members: Credited) -> tuple[dict[int | None, Array], dict[Series, Array], Array]:
        rows = members.sources
        segment = self.measures.segment_codes(rows)
        exposed = ~outsiders(rows)
        each = np.array([np.ones(len(rows)), exposed * self.design.stands_for(rows)])
        inside = {
            x.segment: np.ones(len(rows), bool) if x.segment is None else segment == x.segment
            for x in self.series
        }
        arms = self.design.arms(rows) or []
        own = {
            x: members.sums.get(Column(x, "role", 0), np.zeros((1, len(rows))))[WINDOW]
            for x in self.series
            if arms
        }
        events = members.by_role(self.counts, self.roles)[:, WINDOW].compress(exposed, axis=1)
        activity = [
            np.bincount(np.minimum(x, 3).astype(int), minlength=4) for x in (events.sum(axis=0), events[0])
        ]
        return (
            {key: each @ among for key, among in inside.items()},
            {x: arm_sums([arm & inside[x.segment] for arm in arms], y.astype(float)) for x, y in own.items()},
            np.array(activity),
        )


def _add(sums: dict[Column, Array], credits: Credits, size: int) -> None:
    whole = len(credits.rows) == size and bool((np.diff(credits.rows) > 0).all())
    for column, values in credits.sums.items():
        if whole:
            sums[column] = sums[column] + values if column in sums else values
        else:
            sums[column] = np.asarray(sums.get(column, np.zeros((*values.shape[:-1], size))), float)
            sums[column][..., credits.rows] += values


def _by_source(of_row: Array, values: Array) -> Array:
    sums = [np.bincount(of_row, each) for each in values.reshape(-1, len(of_row))]
    return np.reshape(sums, (*values.shape[:-1], of_row.max() + 1))


def _level(by_role: Array) -> Array:
    return np.asarray(np.abs(by_role[:, LAST_QUARTER] + by_role[:, BEFORE]).sum(axis=0))


class Residuals(NamedTuple):
    """Of one series, in one block. Each is roles × sources."""

    values: Array  # whose products with ξ add up to the estimate
    slopes: Array  # the same, less what the design holds fixed
    predicted: Array  # by source: all roles' sum less its prediction, even where the estimate is plain


class Fitted(NamedTuple):
    block: int
    sources: pa.Table
    residuals: Mapping[Series, Residuals]
    sums: Mapping[Column, Array]  # all but those by role
    pairs: pa.Table | None

    def joint(self, series: Series, term: Term) -> Array:
        return self.sums.get(Column(series, "joint", term), np.zeros(len(self.sources)))


@dataclass(frozen=True)
class Predictor:
    """Regresses each role's sum on the sums before the test, leaving each source out of its own fit."""

    design: Design
    treated: bool
    roles: int
    mean_levels: Mapping[Series, float]
    sources: int

    def _columns(self, block: Credited, series: Series) -> tuple[Array, Array, Array]:
        """The predictors, then each role's sum; those less what is held fixed; and each source's weight."""
        sums = block.by_role(series, self.roles)
        recent = sums[:, LAST_QUARTER]
        before = recent + sums[:, BEFORE]
        totals = sums[:, WINDOW]
        for role, total in enumerate(totals):
            total += block.sums.get(Column(series, "strata", role), 0)
        history = [before]
        if self.sources >= _SOURCES_A_PREDICTOR * 6 * self.roles:
            history += [recent, sums[:, EARLIER]]
            history += [np.sqrt(np.abs(each)) for each in history]
        columns = np.vstack([np.ones(len(block.sources)), block.covariates, *history, totals])
        # A heavy user's sum is noisier, and would otherwise steer the fit.
        weight = 1 / (1 + _level(sums) / (self.mean_levels[series] or 1))
        if self.treated:
            weight *= self.design.draws(block.sources).precision(0) > 0
        return columns, self.design.centred(block.sources, columns), weight

    def grams(self, block: Credited) -> dict[Series, Array]:
        found = {}
        for series in self.mean_levels:
            _, centred, weight = self._columns(block, series)
            centred = centred * np.sqrt(weight)
            found[series] = centred @ centred.T
        return found

    def fitted(self, grams: Mapping[Series, Array], adjusted: bool, block: Credited) -> Fitted:
        found = {}
        predictors = slice(-self.roles)
        totals = slice(-self.roles, None)
        for series, gram in grams.items():
            columns, centred, weight = self._columns(block, series)
            theta = regress(gram[predictors, predictors], gram[predictors, totals])
            left = centred[totals] - theta.T @ centred[predictors]
            left_out = left * leverage_correction(
                centred[predictors] * np.sqrt(weight), whitener(gram[predictors, predictors])
            )
            values = (
                left_out
                if centred is columns
                else columns[totals] - theta.T @ columns[predictors] + left_out - left
            )
            found[series] = Residuals(
                values=values if adjusted else columns[totals].copy(),
                slopes=left_out if adjusted else centred[totals].copy(),
                predicted=left_out.sum(axis=0),
            )
        others = {column: sums for column, sums in block.sums.items() if column.kind in ("joint", "crowded")}
        return Fitted(block.block, block.sources, found, others, block.pairs)

    def balance(self, block: Credited) -> dict[tuple[Series, int], ScoreSummary]:
        """By contrast: the scores of 1, the covariates, and the root of each role's sum before the test."""
        draws = self.design.draws(block.sources)
        found = {}
        for series in (each for each in self.mean_levels if each.segment is None):
            sums = block.by_role(series, self.roles)
            before = np.sqrt(np.abs(sums[:, LAST_QUARTER] + sums[:, BEFORE]))
            slopes = self.design.centred(
                block.sources, np.vstack([np.ones(len(block.sources)), block.covariates, before])
            )
            for contrast in range(self.design.contrasts):
                found[series, contrast] = ScoreSummary.of_slopes(
                    slopes, draws.xi(contrast), draws.precision(contrast)
                )
        return found
