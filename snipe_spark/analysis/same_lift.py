"""Spillover weighted by precision: a sharp test of it, and the total if every unit has the same lift."""

from __future__ import annotations

import logging
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.residuals import UnitFit
from snipe_spark.core.arrays import Array, adjacency
from snipe_spark.core.summary import Summary
from snipe_spark.designs.base import Design
from snipe_spark.engines.partitioning import is_sampled
from snipe_spark.network.blocks import Block
from snipe_spark.network.left_out import LeftOutSums
from snipe_spark.network.moments import WantedSums
from snipe_spark.network.samples import Sample, UnitValues
from snipe_spark.network.scatter import Piece, scatter
from snipe_spark.stats.adjustment import residual_coefficients
from snipe_spark.stats.intervals import p_value
from snipe_spark.stats.neighbourhoods import OTHERS, EdgeSubset
from snipe_spark.stats.scores import ScoreSummary
from snipe_spark.stats.weights import Moment

log = logging.getLogger(__name__)
_STEPS = 1024
_BINNED = 100_000  # units, which are enough to weight by
_BINS = 20
_LEAST_UNITS = 100
_DEGREES = np.array([*range(13), 15, 20, 25, 30, 40, 50, 75, 100, 200, 500, 10**3, 10**4, 10**12])  # at most
_WIDTH = 5  # of `Bins.columns`
_DAMPING = np.array([0, 0.03, 0.1, 0.3, 1, 3])  # κ
_REACHED = Moment(OTHERS)
_PLAIN = Moment(EdgeSubset("others", "plain"))
_OWN = Moment(EdgeSubset("own", "plain"))


class SameLift(NamedTuple):
    spillover: float
    p_value: float  # of there being none
    total: float
    variance: float  # of the total
    df: float | None
    speaks_for: str


def _regressors(fit: UnitFit, values: UnitValues) -> tuple[Array, Array, Array]:
    """Each unit's weight, the step of its prediction, and its 1, prediction, own treatments and outcome."""
    found = fit.values(
        values, fit.unit(fit.intercept), fit.prediction, *map(fit.unit, [*fit.own, fit.outcome])
    )
    weight = found[0]
    found = found / np.where(found[0] > 0, found[0], 1)
    found[1] /= fit.deviation(fit.prediction) or 1  # so that it has no unit
    scaled = np.arcsinh(100 * found[1])  # fine steps where most units are
    return weight, np.clip(np.rint(50 * scaled) + _STEPS // 2, 0, _STEPS - 1).astype(np.int32), found


@dataclass(frozen=True)
class _Steps(Summary):
    grams: Array  # of the regressors
    by_degree: Array  # units, and their sums of 1/d and of the outcome, in each class of degree


def _steps(columns: Columns, fits: Mapping[int, UnitFit], share: float, block: Block) -> dict[int, _Steps]:
    if not len(rows := np.flatnonzero(is_sampled(block.units["id"], share))):
        return {}
    block = block if len(rows) == len(block.units) else block.of(rows)
    values = columns.read(block, any(fit.own for fit in fits.values()))[0]
    others = block.neighbours
    found = {}
    degree = np.searchsorted(_DEGREES, others)
    inverse = (others > 0) / np.maximum(others, 1)
    for outcome, fit in fits.items():
        _, step, x = _regressors(fit, values)
        rows = np.ascontiguousarray(x.T)
        cell = step * len(_DEGREES) + degree
        grams = [adjacency(np.arange(len(step) + 1), step, _STEPS, each).T @ rows for each in x]
        sums = [np.bincount(cell, each, _STEPS * len(_DEGREES)) for each in (x[0], x[0] * inverse, x[-1])]
        found[outcome] = _Steps(np.stack(grams, axis=1), np.reshape(sums, (3, _STEPS, -1)))
    return found


class Bins(NamedTuple):
    """Units of like prediction. Each array is by step."""

    fit: UnitFit
    level: Array  # μ
    noise: Array  # σ²
    residual: Array  # of the regressors
    information: float  # Σ ω μ
    mean_weight: float  # of ω
    speaks_for: str

    @staticmethod
    def of(fit: UnitFit, steps: _Steps, centre: float) -> Bins:
        units = steps.grams[:, 0, 0]
        bins = int(np.clip(units.sum() // _LEAST_UNITS, 1, _BINS))
        of_step = np.minimum((np.cumsum(units) - units / 2) * bins // units.sum(), bins - 1).astype(int)
        gram = np.array([steps.grams[of_step == k].sum(axis=0) for k in range(bins)])
        size = steps.grams.shape[2]
        residual = residual_coefficients(gram, np.eye(size)[:, -1:], range(size - 1))[..., 0]
        # Each bin has one more unit, an average one, so that none has a level or a noise of zero.
        left = np.maximum(np.einsum("bi,bij,bj->b", residual, gram, residual), 0)
        count = gram[:, 0, 0] + 1
        noise = (left + left.sum() / units.sum()) / count
        level = centre + gram[:, 0, -1] / count
        level = np.abs(level) if (relative := bool((level * centre > 0).all())) else np.ones(bins)
        noise = np.where(left.sum() > 1e-12 * gram[:, -1, -1].sum(), noise, np.inf)
        weight = (level**2 / noise)[of_step] @ steps.by_degree[1]
        count, _, outcome = steps.by_degree.sum(axis=1)
        most = int(np.searchsorted(np.cumsum(weight), 0.8 * weight.sum())) + 1
        mass = outcome + centre * count if relative else count
        speaks_for = (
            f"it is the total only if every unit has the same {'lift' if relative else 'spillover'}. About "
            f"four fifths of its weight is on units with at most {_DEGREES[most - 1]:,} neighbours, who "
            f"make {mass[:most].sum() / mass.sum():.0%} of the {'outcome' if relative else 'units'}"
        )
        mean_weight = float(((level / noise)[of_step] @ steps.by_degree[1]).sum() / units.sum()) or 1.0
        return Bins(
            fit,
            level[of_step],
            noise[of_step],
            residual[of_step],
            float(weight.sum()),
            mean_weight,
            speaks_for,
        )

    def weighted(self, values: UnitValues, others: Array) -> Array:
        """ω r alone."""
        weight, step, x = _regressors(self.fit, values)
        slopes = (self.residual * (self.level / self.noise)[:, None]).T.copy()
        return np.asarray(
            sum(slope.take(step) * each for slope, each in zip(slopes, x, strict=True))
            * weight
            * (others > 0)
            / np.maximum(others, 1)
        )

    def columns(self, values: UnitValues, others: Array) -> list[Array]:
        """ω and ω r, both over the mean of ω; ω μ/d, μ/d, and r with own treatment left in."""
        weight, step, x = _regressors(self.fit, values)
        terms = self.residual[step].T * x
        share = self.level[step] * (others > 0) / np.maximum(others, 1)
        omega = weight * share / self.noise[step]
        return [
            omega / self.mean_weight,
            self.weighted(values, others) / self.mean_weight,
            omega * share,
            weight * share,
            weight * terms[[0, 1, -1]].sum(axis=0),
        ]


@dataclass(frozen=True)
class _Sums(Summary):
    scores: dict[int, ScoreSummary]  # by κ: of ω r less its groups', of ω, and last of the unit's own outcome
    response: Array  # Σ v a
    reach: float  # the spillover of a lift of 1, over all units


def bins_of(model: Model, fits: Mapping[int, UnitFit]) -> dict[int, Bins]:
    """By outcome."""
    share = min(1.0, _BINNED / model.network.facts.units)
    steps = model.network.blocks.total(partial(_steps, model.columns, fits, share))
    outcomes = model.columns.measures.outcomes
    found = {k: Bins.of(fit, steps[k], outcomes[k].centre) for k, fit in fits.items() if steps[k].grams.any()}
    return {k: each._replace(information=each.information / share) for k, each in found.items()}


def same_lifts(model: Model, fits: Mapping[Hypothesis, UnitFit]) -> dict[Hypothesis, SameLift | None]:
    """Takes two passes of its own."""
    log.info("Weighting the spillover by precision")
    network = model.network
    columns = model.columns
    bins = bins_of(model, {each.outcome: fit for each, fit in fits.items()})
    picks = np.eye(_WIDTH * len(bins))
    starts = _WIDTH * np.arange(len(bins))
    wanted: dict[Hashable, WantedSums | LeftOutSums] = {
        "weights": WantedSums([_REACHED], picks[:, starts]),
        "plain": WantedSums([_PLAIN], picks[:, np.add.outer(starts, [2, 3]).ravel()]),
        "own": WantedSums([_OWN], picks[:, starts + 4]),
    }
    for place, start in enumerate(starts.tolist()):
        named = [(place, _REACHED)]
        wanted[place] = LeftOutSums((start, start + 1), *(([], named) if columns.grouped else (named, [])))
    requests = {Sample(None, (), tuple(range(len(picks)))): wanted}
    pieces = scatter(network, partial(_read, columns, bins, network.engine.threads), requests, 8 * _WIDTH)
    sources = network.people.facts.sources
    asked = [
        (list(bins).index(x.outcome), x.comparison.contrast, bins[x.outcome].information / sources)
        for x in fits
    ]
    sums = pieces.reduce(partial(_sums, network.design, asked)) or {}
    return {each: _solved(sums[k], bins[each.outcome]) for k, each in enumerate(fits) if k in sums}


def _read(columns: Columns, bins: Mapping[int, Bins], threads: int, block: Block) -> tuple[UnitValues, None]:
    values = columns.read(block)[0]
    others = block.neighbours

    def weighted(some: UnitValues, run: slice) -> Array:
        return np.array([column for each in bins.values() for column in each.columns(some, others[run])]).T

    # The fine communities would double the time, and narrow it little.
    groups = np.delete(values.groups, -2, axis=1) if columns.grouped else values.groups
    return values._replace(columns=values.in_runs(weighted, threads), groups=groups), None


def _sums(design: Design, asked: Sequence[tuple[int, int, float]], piece: Piece) -> dict[int, _Sums]:
    sources = design.draws(piece.sources)
    found = {}
    for k, (place, contrast, mean) in enumerate(asked):
        reached = np.array([piece.moments[place, _REACHED][1], piece.moments["weights", _REACHED][place]])
        a, reach = piece.moments["plain", _PLAIN][2 * place : 2 * place + 2]
        own = piece.moments["own", _OWN][place]
        xi = sources.xi(contrast)
        precision = np.broadcast_to(sources.precision(contrast), len(a))
        damping = 1 / (1 + np.outer(_DAMPING, a / (mean or 1)))
        slopes = [design.centred(piece.sources, np.vstack([v * reached, own])) for v in damping]
        found[k] = _Sums(
            {place: ScoreSummary.of_slopes(slope, xi, precision) for place, slope in enumerate(slopes)},
            damping @ (a * xi * sources.excess(contrast)),
            float(reach @ ((precision > 0) * design.stands_for(piece.sources))),
        )
    return found


def _adjusted(scores: ScoreSummary) -> Array:
    """The combination that leaves ω r less its fit on ω."""
    size = len(scores.totals)
    return residual_coefficients(scores.products, np.eye(size)[:, :1], [1])[:, 0]


def _solved(sums: _Sums, bins: Bins) -> SameLift | None:
    summaries = list(sums.scores.values())
    residuals = list(map(_adjusted, summaries))
    noise = np.array(list(map(ScoreSummary.variance_of, summaries, residuals)))
    rounding = 1e-12 * np.array([each.squares[0] for each in summaries])
    if not ((sums.response > 0) & (noise > rounding)).all():
        return None
    best = int(np.argmin(noise / sums.response**2))
    scores = summaries[best]
    spillover = residuals[best] * bins.mean_weight * sums.reach / sums.response[best] / bins.fit.units
    total = spillover + np.eye(len(spillover))[-1] / bins.fit.units
    return SameLift(
        spillover=float(spillover @ scores.totals),
        p_value=p_value(float(residuals[best] @ scores.totals) / math.sqrt(noise[best]), scores.df()),
        total=float(total @ scores.totals),
        variance=scores.variance_of(total),
        df=scores.df(),
        speaks_for=bins.speaks_for,
    )
