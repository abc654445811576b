"""The total effect when outcomes feed on outcomes: SNIPE on u = y − ρ P y, with each unit weighted by m."""

from __future__ import annotations

import logging
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.feedback import Feedback, Fitted, Series, instruments, residuals_of
from snipe_spark.core.arrays import Array, row_sums
from snipe_spark.core.summary import Summary
from snipe_spark.designs.base import Design
from snipe_spark.designs.comparisons import Comparison
from snipe_spark.network.blocks import Block
from snipe_spark.network.left_out import LeftOutSums
from snipe_spark.network.moments import WantedSums
from snipe_spark.network.operator import Operator, as_addend
from snipe_spark.network.rings import steps
from snipe_spark.network.samples import Sample, UnitValues
from snipe_spark.network.scatter import Piece, scatter
from snipe_spark.stats.cascades import (
    BASES,
    CAPPED_INFLUENCE,
    OTHER_BASES,
    OWN_BASES,
    CascadeTotal,
    Influence,
    Inverted,
    bases,
    exposure_sizes,
    features,
)
from snipe_spark.stats.neighbourhoods import OTHERS, EdgeSubset
from snipe_spark.stats.scores import ScoreSummary
from snipe_spark.stats.weights import Moment

log = logging.getLogger(__name__)
_ROUNDS = 8
_OWN, _OTHERS, _AS_IS = (Moment(each) for each in (EdgeSubset("own"), OTHERS, EdgeSubset("own", "plain")))
_CONTROLS = 2  # 1 and the covariates' prediction


class Cascade:
    """Takes a product with the graph for each round, and then a pass for each outcome."""

    def __init__(self, feedback: Feedback):
        log.info("Following the feedback through the graph")
        self._feedback = feedback
        network = feedback.model.network
        graph = Operator(network, entries=steps)
        series = feedback.series
        fits = feedback.fits
        state = graph.on_units(lambda block: np.ones((len(block.units), 1)))
        rounds = []
        for _ in range(_ROUNDS):
            state = graph.at_own_units(graph.to_sources(state)).pin(afresh=True)
            rounds.append(state.map(lambda item: (item[0].block, item[1])))
        parts = [
            feedback.rings.map(lambda rings: (rings.block, residuals_of(series, fits, rings))),
            graph.at_own_units(feedback.sums.map(as_addend)).map(lambda item: (item[0].block, item[1])),
            *rounds,
        ]
        self._network = graph.attached("cascade", *parts)
        self._influence = Influence(self._network.blocks.total(_influence))
        self._passes: dict[int, tuple[_Reader, _Sizes, _Sums]] = {}

    def total(self, series: int, comparison: Comparison, confidence: float) -> Inverted:
        if series not in self._passes:
            self._passes[series] = self._pass(series)
        reader, sizes, sums = self._passes[series]
        fit = self._feedback.fits[series]
        signs = np.zeros(len(fit.effects))
        for term in comparison.total(1):
            signs[term.contrast] = term.coefficient
        width = (len(sums.scores.totals) - 2) // len(signs)
        picks = np.zeros((width + 2, len(sums.scores.totals)))
        picks[:width, :-2] = np.kron(signs, np.eye(width))
        picks[width:, -2:] = np.eye(2)
        found = CascadeTotal(
            self._influence,
            sizes.features,
            sizes.exposures,
            np.tensordot(signs, fit.effects, 1),
            picks @ sums.scores.totals,
            picks @ sums.scores.products @ picks.T,
        )
        return found.inverted(reader.rho, sums.of_total.df(comparison.contrast), confidence)

    def _pass(self, k: int) -> tuple[_Reader, _Sizes, _Sums]:
        feedback = self._feedback
        network = self._network
        rho = feedback.pooled(k).steadied
        columns = feedback.model.columns
        reader = _Reader(
            columns, feedback.series[k], feedback.fits[k], k, len(feedback.series), rho, self._influence
        )
        own = 2 * 2
        picks = np.eye(own + 2 + 2 * (BASES - 2) + _CONTROLS + 1)
        weight, weighted_u = len(picks) - _CONTROLS - 1, len(picks) - 1
        wanted: dict[Hashable, WantedSums | LeftOutSums] = {
            "own": WantedSums([_OWN], picks[:, :own]),
            "ring": WantedSums([_AS_IS], picks[:, own : own + 2]),
            "others": WantedSums([_OTHERS], picks[:, own + 2 : -1]),
        }
        if columns.grouped:  # they pool u, as a y outside a source's reach would still depend on it
            wanted["u"] = LeftOutSums((weight, weighted_u), [("u", _OTHERS)], [("net u", _OTHERS)])
        requests = {Sample(None, (), tuple(range(len(picks)))): wanted}
        pieces = scatter(network, reader.values, requests, 3 * len(picks) * len(reader.series.contrasts))
        return reader, network.blocks.total(reader.sizes), pieces.total(partial(reader.sums, network.design))


def _influence(block: Block) -> Array:
    rounds = np.column_stack([np.ones(len(block.units)), block.derived["cascade"][:, -_ROUNDS:]])
    return np.asarray((features(block.neighbours) @ rounds).T)


@dataclass(frozen=True)
class _Sums(Summary):
    scores: ScoreSummary  # for each contrast those of `CascadeTotal`, and last the ring's two
    of_total: ScoreSummary  # by contrast


@dataclass(frozen=True)
class _Sizes(Summary):
    """As `CascadeTotal` takes them."""

    features: Array
    exposures: Array


class _Reader(NamedTuple):
    columns: Columns
    series: Series
    fit: Fitted
    place: int
    every: int  # how many series there are
    rho: float
    influence: Influence

    def _pair(self, block: Block, part: int) -> Array:
        """Of y and P y: their residuals, or else their sums over each unit's ring."""
        start = 2 * (part * self.every + self.place)
        return block.derived["cascade"][:, start : start + 2]

    def _bases(self, block: Block) -> Array:
        return bases(
            self.influence.beyond(self.rho, block.derived["cascade"][:, -_ROUNDS:]), block.degree - 1
        )

    @property
    def _u(self) -> Array:
        """Combines y and P y, with no unit."""
        return np.asarray(
            np.array([1, -self.rho]) / self.columns.measures.outcomes[self.series.outcome].scale
        )

    def _inside(self, block: Block) -> Array:
        return self.series.weight(self.columns.view(block).values) > 0

    def sizes(self, block: Block) -> _Sizes:
        ties = block.ties
        launched = np.broadcast_to(
            self.columns.design.launched(ties.edge, self.columns.logged), len(block.source)
        )
        own = launched[ties.own_edge]
        exposures = exposure_sizes(block.degree, own, row_sums(ties.indptr, launched) - own)
        inside = self._bases(block) * self._inside(block)
        return _Sizes(inside @ features(block.neighbours).T, np.einsum("bu,seu->bse", inside, exposures))

    def values(self, block: Block) -> tuple[UnitValues, None]:
        values = self.columns.view(block).values
        each = self._bases(block)
        inside = self.series.weight(values) > 0
        covariates = self.series.regressors.covariates
        by_basis = [basis[:, None] * self._pair(block, 0) for basis in each]
        weight = inside * (1 + self.influence.scale(self.rho) * each[CAPPED_INFLUENCE])
        prediction = values.columns[:, covariates] @ self.fit.residuals[: len(covariates)] @ self._u
        found = [
            *by_basis[OWN_BASES],
            self._pair(block, 1),
            *by_basis[OTHER_BASES],
            weight,
            weight * prediction,
            weight * (self._pair(block, 0) @ self._u),
        ]
        return values._replace(columns=np.column_stack(found)), None

    def sums(self, design: Design, piece: Piece) -> _Sums:
        own = piece.moments["own", _OWN]
        ring = piece.moments["ring", _AS_IS]
        sums = [own, piece.moments["others", _OTHERS]]
        if self.columns.grouped:
            sums.append(piece.moments["u", _OTHERS][1] - piece.moments["net u", _OTHERS][1])
        slopes = design.centred(piece.sources, np.vstack(sums))
        *each, pooled = instruments(design, piece.sources, self.series, self.fit)
        scores = np.vstack([*(xi * slopes for xi in each), pooled * design.centred(piece.sources, ring)])
        weights = np.kron([1, self.influence.scale(self.rho)] * 2, [1, -self.rho])
        of_total = np.array(each) * (weights @ slopes[: len(weights)])
        return _Sums(ScoreSummary.joint(scores), ScoreSummary.of(of_total))
