"""Predicts each source's sums by role from before the test, in a fit that holds none of its events."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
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
from snipe_spark.core.arrays import Array
from snipe_spark.designs.base import Design
from snipe_spark.engines.partitioning import is_sampled, positions_by_block
from snipe_spark.inputs.logs.timeline import WINDOW, Timeline
from snipe_spark.stats.adjustment import whitener
from snipe_spark.stats.prediction import RIDGE
from snipe_spark.stats.scores import ScoreSummary

_SOURCES_A_PREDICTOR = 30  # with fewer, only each role's sum before the test predicts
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

    @cached_property
    def _families(self) -> list[Family]:
        found = defaultdict(list)
        for series, pasts in self.predictors.items():
            found[tuple(pasts), series.stretch].append(series)
        return list(map(tuple, found.values()))

    def _columns(self, block: SourceSums, family: Family) -> tuple[Array, Array, Array]:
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
        weight = 1 / (1 + level)
        weight *= is_sampled(block.sources["id"], self.share)
        if self.treated:
            weight *= self.design.draws(block.sources).precision(0) > 0
        return columns, self.design.centred(block.sources, columns), weight

    def grams(self, block: SourceSums) -> dict[Family, Array]:
        found = {}
        for family in self._families:
            _, centred, weight = self._columns(block, family)
            fitted = np.flatnonzero(weight)
            centred = centred.take(fitted, axis=1) * np.sqrt(weight[fitted])
            found[family] = centred @ centred.T
        return found

    def shared(self, blocks: int, block: SourceSums) -> Iterator[tuple[int, Any]]:
        """To the block of each partner of these sources."""
        for family in self._families:
            if (pairs := block.shared.get(family[0].segment)) is None:
                continue
            pairs = pairs.filter(np.isin(pairs["phase"], family[0].stretch))
            sums = np.array([np.asarray(pairs[f"window {each.metric}"]) for each in family])
            used = np.flatnonzero(sums.any(axis=0))
            source, other, role = (np.asarray(pairs[x])[used] for x in ("source", "other", "role"))
            _, centred, weight = self._columns(block, family)
            for home, rows in positions_by_block(other % blocks, blocks):
                partners, place = np.unique(source[rows] // blocks, return_inverse=True)
                predictors = (centred[: -self.roles * len(family), partners] * weight[partners]).T
                sent = _Shared(other[rows] // blocks, role[rows], sums[:, used[rows]], place, predictors)
                yield home, (family, sent)

    def fitted(self, grams: Mapping[Family, Array], adjusted: bool, group: tuple[int, list[Any]]) -> Fitted:
        """The block comes first, and then what its sources share."""
        block, *shared = group[1]
        found = {}
        for family, gram in grams.items():
            x = slice(-self.roles * len(family))
            y = slice(x.stop, None)
            columns, centred, weight = self._columns(block, family)
            white = whitener(gram[x, x], mixed_units=True)
            theta = white @ (white.T @ gram[x, y])
            solved = centred[x].T @ (white @ white.T)
            leverage = weight * np.einsum("sp,ps->s", solved, centred[x])

            # The fit, less what the source's own sums put into it, and its events in its partners' sums.
            in_sample = theta.T @ centred[x]
            without = in_sample - leverage * centred[y]
            for each in (each for of, each in shared if of == family):
                pull = np.einsum("ep,ep->e", solved[each.source], each.predictors[each.partner])
                for k, sums in enumerate(each.sums):
                    np.subtract.at(without[k * self.roles :], (each.role, each.source), pull * sums)
            prediction = without / (1 - (1 - RIDGE) * leverage)

            left_out = centred[y] - prediction
            held_fixed = 0 if centred is columns else theta.T @ columns[x] - in_sample
            slopes = left_out if adjusted else centred[y].copy()
            values = columns[y] - prediction - held_fixed if adjusted else columns[y].copy()
            for k, series in enumerate(family):
                own = slice(k * self.roles, (k + 1) * self.roles)
                found[series] = Residuals(values[own], slopes[own], left_out[own].sum(axis=0))
        others = {column: sums for column, sums in block.sums.items() if column.kind in ("joint", "crowded")}
        return Fitted(block.block, block.sources, found, others, block.pairs)

    def balance(self, block: SourceSums) -> dict[tuple[Series, int], ScoreSummary]:
        """By contrast: the scores of 1, the covariates, and the root of each role's sum before the test."""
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
