"""The residual scores of some sources, once the adjustment is fitted, and what checks take from them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.adjustment import Adjustment
from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary, top
from snipe_spark.engines.partitioning import spread
from snipe_spark.network.scatter import Piece
from snipe_spark.stats.adjustment import leverage_correction, whitener
from snipe_spark.stats.estimands import total_effect
from snipe_spark.stats.rerandomisation import rerandomised_score_sums, uniforms
from snipe_spark.stats.weights import REACH, Product, Weight, scores

_KEPT_LARGEST = 10
# The reduced estimator's correction for leverage is capped: among many columns, one always singles a hub out.
_MOST_CORRECTED = 3
_RERANDOMISED_SOURCES = 512  # at a time: few enough to stay in the cache


class Influence(NamedTuple):
    square: float  # of a source's score
    id: str
    units_reached: int


@dataclass(frozen=True)
class Largest(Summary):
    sources: Sequence[Influence] = top(_KEPT_LARGEST)

    @staticmethod
    def of(squares: Array, sources: pa.Table, reached: Array | None = None) -> Largest:
        few = np.argpartition(squares, -min(_KEPT_LARGEST, len(squares)))[-_KEPT_LARGEST:]
        names = map(str, sources["id"].take(few).to_pylist())
        units = [0] * len(few) if reached is None else reached[few].tolist()
        return Largest(sorted(map(Influence, squares[few].tolist(), names, units))[::-1])

    def shares(self, variance: float) -> list[Influence]:
        return [each._replace(square=each.square / variance) for each in self.sources]


class Scores:
    """Each array is parts × sources. A score is `level` + Σ ξ × `slopes`."""

    def __init__(self, adjustment: Adjustment, piece: Piece):
        self.adjustment = adjustment
        self.piece = piece
        layout = adjustment.layout
        self.sources = sources = layout.design.draws(piece.sources)
        shape = len(layout.parts), len(piece.degree)
        self.slopes = {contrast: np.zeros(shape) for contrast in range(layout.design.contrasts)}
        self.reach = np.zeros(shape)
        self.level = np.zeros(shape)
        self.explained = np.zeros(shape)  # the scores of exposure's part
        self.leverages: dict[int, Array] = {}  # by part, of the first-order totals
        for (weight, over_units), using in layout.groups.items():
            for contrast, each in layout.slopes(piece, sources, weight, True).items() if over_units else ():
                self.slopes[contrast][using] = each
        if layout.fits:
            self._add_fitted()
        self.parts = self.level + scores(sources, self.slopes)

    def _add_fitted(self) -> None:
        """The parts that are fitted over the sources."""
        adjustment = self.adjustment
        piece = self.piece
        sources = self.sources
        layout = adjustment.layout
        fitted = adjustment.coefficients
        fits = {fit: layout.slopes(piece, sources, fit) for fit in layout.fits}
        reach = layout.design.centred(piece.sources, piece.moments[None, REACH])
        self.reach = fitted.level.T @ reach
        self.explained = (fitted.explained * adjustment.constants).T @ reach
        for (weight, over_units), using in layout.groups.items():
            slopes = {} if over_units else fits.get(weight) or layout.slopes(piece, sources, weight)
            for contrast, each in slopes.items():
                self.slopes[contrast][using] = fitted.slope[:, using].T @ each
                self.explained[using] += sources.xi(contrast) * (fitted.explained[:, using].T @ each)
        totals = [total_effect(1, contrast) for contrast in self.slopes]
        for index, correction in self._leverage_corrections(fits):
            part = layout.parts[index]
            if part.weight == part.fit and part.weight in totals:
                self.leverages[index] = 1 - 1 / correction
            if part.keeps_exposure:
                correction = np.minimum(correction, _MOST_CORRECTED)
            for each in (*self.slopes.values(), self.explained, self.reach):
                each[index] *= correction
        self.level = adjustment.constants[:, None] * self.reach

    def _leverage_corrections(self, fits: Mapping[Weight, dict[int, Array]]) -> Iterator[tuple[int, Array]]:
        """Of each part that has one."""
        layout = self.adjustment.layout
        known = {}
        for index, part in enumerate(layout.parts):
            if part.fit and part.adjusted:
                if (key := (part.fit, part.regressors.covariates)) not in known:
                    x = layout.places(part.regressors.covariates)
                    covariates = scores(self.sources, {k: each[x] for k, each in fits[part.fit].items()})
                    known[key] = leverage_correction(
                        covariates, whitener(self.adjustment.gram(part.fit)[np.ix_(x, x)])
                    )
                yield index, known[key]

    def largest(self) -> dict[int, Largest]:
        """By target."""
        totals = [k for k, target in enumerate(self.adjustment.layout.targets) if target.total]
        squares = (self.adjustment.gradients[totals] @ self.parts) ** 2
        each = (Largest.of(row, self.piece.sources, self.piece.degree) for row in squares)
        return dict(zip(totals, each, strict=True))

    def rerandomised(self) -> dict[int, Array]:
        """By target: sums of its first-order scores under assignments that are drawn again."""
        design = self.adjustment.layout.design
        sources = self.piece.sources
        found = dict[int, Array]()
        asked: dict[int, dict[int, int]] = {}
        for k, target in enumerate(self.adjustment.layout.targets):
            if target.rerandomise and isinstance(term := target.components[0].weight.terms[0][0], Product):
                asked.setdefault(term.factor.contrast, {})[k] = self.adjustment.index[target.components[0]]
        for contrast, parts in asked.items():
            seeds = spread(sources["id"])
            reach = self.reach[list(parts.values())]
            sums = sum(
                rerandomised_score_sums(
                    design.rerandomised(sources[run], uniforms(seeds[run]), contrast).xi(contrast),
                    reach[:, run],
                )
                for run in design.batches(sources, _RERANDOMISED_SOURCES)
            )
            found |= dict(zip(parts, np.swapaxes(sums, 0, 1), strict=True))
        return found
