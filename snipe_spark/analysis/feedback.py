"""What friends of friends show: whether they matter, and how strongly outcomes feed on outcomes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.columns import EXPOSURES, Columns, Regressors
from snipe_spark.analysis.direction import backward_scores, unit_residuals
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.questions import Estimator
from snipe_spark.analysis.residuals import UnitFit
from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary
from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Group
from snipe_spark.network.blocks import Block
from snipe_spark.network.operator import Operator
from snipe_spark.network.rings import Followed, Rings, ring_sums, rings_of
from snipe_spark.network.samples import UnitValues
from snipe_spark.stats.adjustment import residual_coefficients
from snipe_spark.stats.estimands import observed_mean
from snipe_spark.stats.feedback import Instrumented, unbounded
from snipe_spark.stats.scores import ScoreSummary

PATHS = 25_000_000  # past this many, only some are followed
_PATHS_TIMES_EDGES = 5e13
_LEAST_SHARE = 0.24  # on a large graph a few units tell enough
_FOR_AN_ESTIMATE = 4  # times as many
_SERIES = 10
_LARGE = 2_000_000  # past so many series and edges, fewer paths keep a worker within its memory


class Series(NamedTuple):
    """One outcome on one occasion, and the contrasts that were then in force."""

    outcome: int
    column: int
    regressors: Regressors
    required: tuple[int, ...]
    contrasts: Sequence[int]

    def weight(self, values: UnitValues) -> Array:
        """Of each unit; 0 outside the sample."""
        return np.asarray(
            values.columns[:, self.regressors.intercept] * values.observed[:, list(self.required)].all(axis=1)
        )

    def matrix(self, values: UnitValues, mean: Array) -> Array:
        """The covariates, whether there is a P y, the exposures, and last y and P y."""
        weight = self.weight(values)
        _, covariates, exposures, _ = self.regressors
        known = weight * np.isfinite(mean)
        given = values.columns
        found = [
            given[:, covariates],
            known,
            given[:, exposures],
            given[:, self.column],
            known * np.nan_to_num(mean),
        ]
        return np.asarray(np.column_stack(found) * (weight > 0)[:, None])


class Fitted(NamedTuple):
    """Least squares of y and of P y, over the units that were asked."""

    residuals: Array  # the columns of a series' matrix × the two
    effects: Array  # contrasts × exposures × the two
    sizes: Array  # the mean of each exposure at a launch

    @property
    def launches(self) -> Array:
        """By contrast: the effects within one hop, on y and on P y."""
        return np.asarray(self.sizes @ self.effects)

    @property
    def pooled(self) -> Array:
        """The contrasts share one ρ, which each shows in proportion to its spillover."""
        spillovers = self.effects[:, 1:, 0] @ self.sizes[1:]
        return np.asarray(spillovers / (np.abs(spillovers).max() or 1))


_POOLED = -1  # the instrument of all the contrasts together


class Ring(NamedTuple):
    """For one outcome and contrast."""

    found: Instrumented
    df: float | None
    launch: Array

    @property
    def statistic(self) -> float:
        """Of there being no effect from the ring. It is positive if any goes the way of those from nearer."""
        return float(self.found.totals[0]) / self.found.deviation(0) * math.copysign(1, self.launch[0])

    def unseen(self, critical: float) -> tuple[float, float]:
        """What the feedback that cannot be ruled out would add, were the effects alike for all."""
        if not len(rho := self.found.accepted(critical)):
            return -math.inf, math.inf
        added = rho * (self.launch[0] - self.launch[1]) / (1 - rho)
        return unbounded(added, added, 1 - rho)


class Feedback:
    """Takes one pass for all the hypotheses. With `every`, all units get their P y."""

    def __init__(
        self,
        estimator: Estimator,
        hypotheses: Sequence[Hypothesis],
        pairs: int,
        every: bool,
        unit_fits: Mapping[int, UnitFit],
    ):
        """The outcomes that have `unit_fits` are also followed against the edges."""
        self._fitted_outcomes = list(unit_fits)
        self.model = model = estimator.model
        network = model.network
        columns = model.columns
        self._places = {}
        self.series: list[Series] = []
        for each in hypotheses:
            one, place = _series(estimator, each, self._contrast(each))
            if one not in self.series:
                self.series.append(one)
            self._places[each] = self.series.index(one), place
        share = (
            _FOR_AN_ESTIMATE
            if every
            else np.clip(_PATHS_TIMES_EDGES / network.facts.edges / PATHS, _LEAST_SHARE, 1)
        )
        share *= min(1, _SERIES / len(self.series)) if network.facts.edges > _LARGE else 1
        self.followed = Followed.within(PATHS * float(share), network, pairs)
        series = self.series
        outcomes = partial(_outcomes, columns, self.series)
        residuals = partial(unit_residuals, columns, [*unit_fits.values()]) if unit_fits else None
        rings = rings_of(
            network, outcomes, lambda block: columns.view(block).values, self.followed, every, residuals
        )
        self.rings, first = rings.pin_with(partial(_first_look, network.design, series))
        grams, self._backward = (first.grams, first.backward) if first else ({}, {})
        sizes = np.array([1, 1, network.mean_degree]) * network.people.launched_share
        self.fits = fits = [_fitted(series[k], gram, sizes) for k, gram in grams.items()]
        sent = ring_sums(network, self.rings, partial(residuals_of, series, fits))
        sums = Operator(network).summed(sent, 2 * len(series))
        self.sums = sums.pin() if every else sums
        self._found = self.sums.total(partial(_scored, network.design, series, fits)) if fits else {}

    def _contrast(self, hypothesis: Hypothesis) -> int:
        shares = self.model.network.people.facts.shares
        assert shares is not None
        return max(sorted(hypothesis.comparison.contrasts), key=lambda contrast: float(shares[contrast, 2]))

    def ring(self, hypothesis: Hypothesis) -> Ring | None:
        """None where no varying outcome has a source in its ring."""
        k, place = self._places[hypothesis]
        if not ((scores := self._found.get((k, place))) and scores.variance()):
            return None
        return Ring(Instrumented(scores.totals, scores.products), scores.df(), self.fits[k].launches[place])

    @property
    def is_symmetric(self) -> bool:
        """Whether every edge that was followed backwards is returned."""
        return bool(self._fitted_outcomes) and not self._backward

    def backward(self, hypothesis: Hypothesis) -> ScoreSummary | None:
        if hypothesis.outcome not in self._fitted_outcomes:
            return None
        return self._backward.get(
            (self._fitted_outcomes.index(hypothesis.outcome), self._contrast(hypothesis))
        )

    def pooled(self, series: int) -> Instrumented:
        scores = self._found.get((series, _POOLED)) or ScoreSummary.joint(np.zeros((2, 0)))
        return Instrumented(scores.totals, scores.products)


def _series(estimator: Estimator, hypothesis: Hypothesis, contrast: int) -> tuple[Series, int]:
    """With the contrast's place in it."""
    columns = estimator.model.columns
    outcome = hypothesis.outcome
    part = estimator.part(outcome, contrast, observed_mean())
    contrasts = next(each for each in columns.design.occasions if contrast in each)
    series = Series(outcome, part.column, part.regressors, columns.required([outcome]), contrasts)
    return series, contrasts.index(contrast)


def _outcomes(columns: Columns, series: Sequence[Series], block: Block) -> Array:
    """Centred, and NaN where there is none."""
    if columns.design.measurements(block.rows) is None:
        wanted = (columns.measures.outcomes[each.outcome] for each in series)
        return np.column_stack([y.values(block.rows) - y.centre for y in wanted])
    values = columns.values(block, None)
    return np.column_stack(
        [np.where(x.weight(values) > 0, values.columns[:, x.column], np.nan) for x in series]
    )


@dataclass(frozen=True)
class _FirstLook(Summary):
    grams: dict[int, Array]
    backward: dict[tuple[int, int], ScoreSummary]


def _first_look(design: Design, series: Sequence[Series], rings: Rings) -> _FirstLook:
    matrices = (
        each.matrix(rings.values, mean) for each, mean in zip(series, _means(rings, series), strict=True)
    )
    grams = {k: matrix.T @ matrix for k, matrix in enumerate(matrices)}
    return _FirstLook(grams, backward_scores(design, rings.backward) if rings.backward else {})


def _means(rings: Rings, series: Sequence[Series]) -> Array:
    return np.broadcast_to(rings.means.T, (len(series), len(rings.means)))


def _fitted(series: Series, gram: Array, sizes: Array) -> Fitted:
    residuals = residual_coefficients(gram, np.eye(len(gram))[:, -2:], range(len(gram) - 2))
    effects = -residuals[-2 - len(series.regressors.exposures) : -2].reshape(-1, EXPOSURES, 2)
    left = np.einsum("cp,cp->p", residuals, gram @ residuals)
    return Fitted(residuals * (left > 1e-12 * np.diagonal(gram)[-2:]), effects, sizes)  # or it is rounding


def residuals_of(series: Sequence[Series], fits: Sequence[Fitted], rings: Rings) -> Array:
    """Of y and P y, for one series after another."""
    each = zip(series, fits, _means(rings, series), strict=True)
    return np.hstack([one.matrix(rings.values, mean) @ fit.residuals for one, fit, mean in each])


def instruments(design: Design, sources: pa.Table, series: Series, fit: Fitted) -> list[Array]:
    """Each contrast's ξ, and last the pooled one."""
    draws = design.draws(sources)
    pooled = fit.pooled @ np.array([draws.excess(contrast) for contrast in series.contrasts])
    each = [draws.xi(contrast) for contrast in series.contrasts]
    return [*each, pooled if len(each) > 1 else each[0]]


def _scored(
    design: Design, series: Sequence[Series], fits: Sequence[Fitted], group: tuple[Group, Array]
) -> dict[tuple[int, int], ScoreSummary]:
    """Of y and P y, by series and instrument."""
    (_, sources), sums = group
    if not len(sources):
        return {}
    found = {}
    for k, (one, fit) in enumerate(zip(series, fits, strict=True)):
        slopes = design.centred(sources, np.ascontiguousarray(sums[:, 2 * k : 2 * k + 2].T))
        for place, xi in zip(
            [*range(len(one.contrasts)), _POOLED], instruments(design, sources, one, fit), strict=True
        ):
            found[k, place] = ScoreSummary.joint(slopes * xi)
    return found
