"""Predicts each source's sums by role from before the test, in a fit that holds none of its events."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.series import (
    LAST_QUARTER,
    LONG_BEFORE,
    PAST,
    Column,
    Series,
    Term,
    over_periods,
)
from snipe_spark.analysis.parties.table import SourceSums, level_of
from snipe_spark.core.arrays import Array, in_order, renumbered
from snipe_spark.core.columns import some_rows
from snipe_spark.core.summary import merge_all
from snipe_spark.designs.base import Design
from snipe_spark.engines.partitioning import is_sampled, positions_by_block
from snipe_spark.inputs.logs.timeline import WINDOW, Timeline
from snipe_spark.stats.adjustment import whitener
from snipe_spark.stats.prediction import RIDGE
from snipe_spark.stats.scores import ScoreSummary

_SOURCES_A_PREDICTOR = 30  # with fewer, only each role's sum before the test predicts
RUN = 1 << 14  # sources, whose sums then stay in the cache
Family = tuple[Series, ...]  # they have the same predictors, and so share one fit


class _Shared(NamedTuple):
    """What some sources share with partners in the fit. The first four have an entry for each such sum."""

    source: Array
    role: Array  # the partner's
    sums: Array  # for each series of the family
    partner: Array  # its row of the `predictors`
    predictors: Array  # × the partner's weight in the fit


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
    pairs: Mapping[int | None, pa.Table]

    def summed(self, series: Series, kind: str, of: Term | None = None) -> Array:
        return over_periods(self.sums, len(self.sources), series, kind, of)

    def among(self, run: slice | Array) -> Fitted:
        return self._replace(
            sources=some_rows(self.sources, run),
            residuals={x: Residuals(*(y[..., run] for y in each)) for x, each in self.residuals.items()},
            sums={column: each[run] for column, each in self.sums.items()},
        )


def followed_rows(design: Design, sources: pa.Table, share: float) -> Array:
    """Those of the sampled sources. A stratum is centred as a whole, so there they are all taken."""
    return np.flatnonzero(is_sampled(sources["id"], 1.0 if design.fixed_counts else share))


class _Fit:
    """Of one family, for the runs of one block."""

    def __init__(self, gram: Array, outcomes: int, shared: Sequence[_Shared], runs: Sequence[slice]):
        self.x, self.y = slice(-outcomes), slice(-outcomes, None)
        white = whitener(gram[self.x, self.x], mixed_units=True)
        self._inverse = white @ white.T
        self.theta = white @ (white.T @ gram[self.x, self.y])
        self._starts = [run.start for run in runs]
        self._shared = defaultdict[int, list[tuple[_Shared, Array]]](list)
        for each in shared:
            solved = each._replace(predictors=each.predictors @ self._inverse)
            run = np.searchsorted(self._starts, each.source, "right") - 1
            for number, rows in positions_by_block(run, len(runs)):
                self._shared[number].append((solved, rows))

    def left_out(self, run: int, centred: Array, weight: Array) -> Array:
        """Residuals from the fit, less what a source put into it: its own sums, and its part of others'."""
        x, y = centred[self.x], centred[self.y]
        fitted = np.flatnonzero(weight)
        leverage = np.zeros(len(weight))
        leverage[fitted] = weight[fitted] * np.einsum("ps,ps->s", self._inverse @ x[:, fitted], x[:, fitted])
        without = self.theta.T @ x - leverage * y
        for each, rows in self._shared[run]:
            source = each.source[rows] - self._starts[run]
            pull = np.einsum("pe,ep->e", x.take(source, axis=1), each.predictors.take(each.partner[rows], 0))
            cell = each.role[rows].astype(np.int64) * len(weight) + source
            for own, sums in zip(np.split(without, len(each.sums)), each.sums, strict=True):
                own -= np.bincount(cell, pull * sums[rows], own.size).reshape(own.shape)
        return np.asarray(y - without / (1 - (1 - RIDGE) * leverage))


@dataclass(frozen=True)
class Predictor:
    """Regresses each role's sum on the sums before the test, over the sources whose pairs are followed."""

    design: Design
    treated: bool
    roles: int
    mean_levels: Mapping[Series, float]
    predictors: Mapping[Series, Sequence[Series]]  # whose pasts predict each. The last tells who is heavy
    sources: float  # in the fit
    share: float  # and their share of all
    timeline: Timeline | None
    threads: int

    @cached_property
    def _families(self) -> list[Family]:
        found = defaultdict(list)
        for series, pasts in self.predictors.items():
            found[tuple(pasts), series.stretch].append(series)
        return list(map(tuple, found.values()))

    def _columns(self, block: SourceSums, family: Family, is_fitted: Array) -> tuple[Array, Array, Array]:
        """The predictors, then each series' sums by role; those less what is held fixed; and the weights."""
        series = family[0]
        pasts = self.predictors[series]
        totals = [block.by_role(each, self.roles) for each in family]
        if self.design.fixed_counts:
            totals = [
                x + block.by_role(y, self.roles, kind="strata") for x, y in zip(totals, family, strict=True)
            ]
        history = [block.by_role(each, self.roles, PAST) for each in pasts]
        level = level_of(history[-1]) / (self.mean_levels[pasts[-1]] or 1)
        if self.sources >= _SOURCES_A_PREDICTOR * 6 * self.roles * len(pasts):
            # The last quarter and the long past cost a stretch more time than they save it error.
            further = (LAST_QUARTER, LONG_BEFORE) if series.stretch == WINDOW else ()
            history += [block.by_role(each, self.roles, [period]) for each in pasts for period in further]
            history += [np.sqrt(np.abs(each)) for each in history]
        predictors = [block.covariates, *history]
        if series.stretch != WINDOW:
            assert self.timeline
            assert block.entered is not None
            time = self.timeline.share_of(series.stretch, block.entered)
            predictors = [time, *(each * time for each in predictors)]
        columns = np.vstack([np.ones(len(block.sources)), *predictors, *totals])
        # A heavy user's sum is noisier, and would otherwise steer the fit.
        return columns, self.design.centred(block.sources, columns), is_fitted / (1 + level)

    def _is_fitted(self, block: SourceSums) -> Array:
        has_coin = self.design.draws(block.sources).precision(0) > 0 if self.treated else True
        return np.asarray(is_sampled(block.sources["id"], self.share) & has_coin)

    def grams(self, block: SourceSums) -> dict[Family, Array]:
        block = block.among(followed_rows(self.design, block.sources, self.share))
        found = {}
        for family in self._families:
            _, centred, weight = self._columns(block, family, self._is_fitted(block))
            found[family] = (centred * weight) @ centred.T
        return found

    def shared(self, blocks: int, block: SourceSums) -> Iterator[tuple[int, Any]]:
        """To the block of each partner of these sources."""
        in_the_fit = followed_rows(self.design, block.sources, self.share)
        block = block.among(in_the_fit)
        for segment, pairs in block.shared.items():
            source = np.searchsorted(in_the_fit, np.asarray(pairs["source"]) // blocks)
            other, role, phase = (np.asarray(pairs[x]) for x in ("other", "role", "phase"))
            for family in (each for each in self._families if each[0].segment == segment):
                sums = np.array([np.asarray(pairs[f"window {each.metric}"]) for each in family])
                used = np.flatnonzero(sums.any(axis=0) & np.isin(phase, family[0].stretch))
                _, centred, weight = self._columns(block, family, self._is_fitted(block))
                for home, rows in positions_by_block(other[used] % blocks, blocks):
                    rows = used[rows]
                    place, partners = renumbered(source[rows])
                    predictors = (centred[: -self.roles * len(family), partners] * weight[partners]).T
                    sent = _Shared(other[rows] // blocks, role[rows], sums[:, rows], place, predictors)
                    yield home, (family, sent)

    def fitted(
        self, grams: Mapping[Family, Array], adjusted: Collection[Series], group: tuple[int, list[Any]]
    ) -> Fitted:
        """The block comes first, and then what its sources share."""
        block, *shared = group[1]
        size = len(block.sources)
        runs = list(self.design.batches(block.sources, RUN))
        found = {}
        for series in (series for family in grams for series in family):
            values = np.empty((self.roles, size))
            slopes = np.empty_like(values) if self.design.fixed_counts else values
            found[series] = Residuals(values, slopes, np.empty(size))
        fits = {
            family: _Fit(gram, self.roles * len(family), [x for of, x in shared if of == family], runs)
            for family, gram in grams.items()
        }

        def fill(number: int) -> None:
            run = runs[number]
            some = block.among(run)
            is_fitted = self._is_fitted(some)
            for family, fit in fits.items():
                columns, centred, weight = self._columns(some, family, is_fitted)
                left_out = fit.left_out(number, centred, weight)
                held_fixed = 0.0
                if centred is not columns:
                    held_fixed = columns[fit.y] - centred[fit.y] - fit.theta.T @ (columns - centred)[fit.x]
                for k, series in enumerate(family):
                    own = slice(k * self.roles, (k + 1) * self.roles)
                    if series in adjusted:
                        values, slopes = (left_out + held_fixed)[own], left_out[own]
                    else:
                        values, slopes = columns[fit.y][own], centred[fit.y][own]
                    found[series].values[:, run] = values
                    found[series].slopes[:, run] = slopes
                    found[series].predicted[run] = left_out[own].sum(axis=0)

        list(in_order(fill, range(len(runs)), self.threads))
        others = {column: sums for column, sums in block.sums.items() if column.kind in ("joint", "crowded")}
        return Fitted(block.block, block.sources, found, others, block.pairs)

    def balance(self, block: SourceSums) -> dict[tuple[Series, int], ScoreSummary]:
        """By contrast: the scores of 1, the covariates, and the root of each role's sum before the test."""
        runs = self.design.batches(block.sources, 4 * RUN)
        return merge_all(in_order(self._balance, map(block.among, runs), self.threads)) or {}

    def _balance(self, block: SourceSums) -> dict[tuple[Series, int], ScoreSummary]:
        draws = self.design.draws(block.sources)
        found = {}
        pasts = dict.fromkeys(each for own in self.predictors.values() for each in own)
        for series in (each for each in pasts if each.segment is None):
            before = np.sqrt(np.abs(block.by_role(series, self.roles, PAST)))
            slopes = self.design.centred(
                block.sources, np.vstack([np.ones(len(block.sources)), block.covariates, before])
            )
            for contrast in range(self.design.contrasts):
                found[series, contrast] = ScoreSummary.of_slopes(
                    slopes, draws.xi(contrast), draws.precision(contrast)
                )
        return found
