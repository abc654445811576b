"""The targets of one sample, and the sums that they need before the adjustment is fitted."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from snipe_spark.analysis.columns import Columns, Regressors
from snipe_spark.analysis.targets import Component, Target
from snipe_spark.core.arrays import Array, take
from snipe_spark.core.summary import Summary, largest
from snipe_spark.network.moments import WantedSums
from snipe_spark.network.samples import Sample
from snipe_spark.network.scatter import Piece
from snipe_spark.stats.adjustment import residual_coefficients
from snipe_spark.stats.baselines import arm_sums
from snipe_spark.stats.draws import Draws
from snipe_spark.stats.weights import REACH, Weight, scores

ROUNDING = 1e-22  # a sum of squares this far below the one that it was taken from is zero


@dataclass(frozen=True)
class UnitSums(Summary):
    units: int
    edges: int
    columns: Array
    weighted: Array  # weights × columns
    gram: Array | None  # of the columns, for fits over the units
    arms: Array | None  # for the differences in means: (compared column, arm, power)
    max_in_degree: int = largest(0)


@dataclass(frozen=True)
class SourceSums(Summary):
    gram: Array  # of the columns' scores, under each fit
    pairs: int
    predicted: Array  # weights × the predicted columns: their scores' sums, which no unit knows
    max_out_degree: int = largest(0)


class Layout:
    """Its *parts* are the components of its targets. A column is known by its place among the sample's."""

    def __init__(self, targets: Sequence[Target], columns: Columns):
        self.targets = [replace(target, study=None) for target in targets]
        self.design = columns.design
        self.parts = list(dict.fromkeys(part for target in targets for part in target.components))
        self.fits = list(dict.fromkeys(part.fit for part in self.parts if part.fit))
        self.weights = list(dict.fromkeys([*(part.weight for part in self.parts), *self.fits]))
        used = {part.column for part in self.parts}
        for regressors in {part.regressors for part in self.parts}:
            used |= {regressors.intercept, *regressors.covariates, *regressors.exposures}
        self.sample = Sample(targets[0].segment, targets[0].required, tuple(sorted(used)), not self.fits)
        self.place = {column: place for place, column in enumerate(self.sample.columns)}
        self.predicted = [place for column, place in self.place.items() if column in columns.predicted]
        self.centres = np.array([columns.centres.get(column, 0.0) for column in self.sample.columns])
        first_parts = (target.components[0] for target in targets if target.total)
        self.compared = {part.column: part.regressors.intercept for part in first_parts}
        # A correction has a variance of its own, so those targets are scored without it, and again with it.
        self.corrected = [k for k, target in enumerate(targets) if target.corrected]
        self.paired = [k for k, t in enumerate(targets) if t.paired and "pairs" not in self.design.obstacles]
        self.paper = [
            k for k in self.paired if targets[k].plain_total and "paper" not in self.design.obstacles
        ]
        # The parts that are scored together: those of one weight, fitted alike over sources or over units.
        self.groups: dict[tuple[Weight, bool], list[int]] = {}
        for index, part in enumerate(self.parts):
            self.groups.setdefault((part.weight, part.fit is None), []).append(index)

    def places(self, columns: Sequence[int]) -> list[int]:
        return [self.place[column] for column in columns]

    def unit_sums(
        self,
        matrix: Array,
        weights: Mapping[Weight, Array],
        degree: Array,
        arms: Sequence[Array] | None,
        rows: Array | None,
    ) -> UnitSums:
        """`matrix` holds these `rows` of a block. The others hold all its units."""
        degree = take(degree, rows)
        return UnitSums(
            units=len(matrix),
            edges=int(degree.sum()),
            columns=matrix.sum(axis=0),
            weighted=np.array([take(weights[weight], rows) @ matrix for weight in self.weights]),
            gram=matrix.T @ matrix
            if self.sample.segment is None
            or any(part.keeps_exposure or part.fit is None for part in self.parts)
            else None,
            arms=None if arms is None else self._arm_sums(matrix, [take(arm, rows) for arm in arms]),
            max_in_degree=int(degree.max()),
        )

    def _arm_sums(self, matrix: Array, arms: Sequence[Array]) -> Array:
        sums = np.zeros((len(self.compared), len(arms), 3))
        for intercept in set(self.compared.values()):
            using = [k for k, each in enumerate(self.compared.values()) if each == intercept]
            weight = matrix[:, self.place[intercept]]
            columns = np.array(self.places(list(self.compared)))
            unweighted = matrix[:, columns[using]].T / np.where(weight > 0, weight, 1)
            sums[using] = arm_sums([arm & (weight > 0) for arm in arms], unweighted)
        return sums

    def unit_residuals(self, units: UnitSums, parts: Sequence[Component]) -> Array:
        """Columns × parts, for parts that are fitted over the units."""
        assert units.gram is not None
        by_regressors: dict[Regressors, Array] = {}
        for regressors in {part.regressors for part in parts}:
            explaining = self.places(regressors.covariates + regressors.exposures)
            by_regressors[regressors] = residual_coefficients(units.gram, np.eye(len(self.place)), explaining)
        residuals = np.column_stack(
            [by_regressors[part.regressors][:, self.place[part.column]] for part in parts]
        )
        left = np.einsum("cp,cp->p", residuals, units.gram @ residuals)
        before = np.diagonal(units.gram)[self.places([part.column for part in parts])]
        kept = (left > 1e-12 * before) | [part.known is not None for part in parts]
        return np.asarray(residuals * kept)  # an exact fit leaves only rounding, which no test is to read

    def requests(self, units: UnitSums, sources: Draws) -> dict[Hashable, WantedSums]:
        """What the scatter is to sum. `sources` may be any of the design's."""
        scored = [weight for weight, over_units in self.groups if not over_units] + self.fits
        moments = [REACH] * bool(scored) + [
            moment for weight in scored for _, moment in weight.multipliers(sources)
        ]
        wanted: dict[Hashable, WantedSums] = {None: WantedSums(list(dict.fromkeys(moments)))}
        for (weight, over_units), using in self.groups.items():
            if over_units:
                wanted[weight] = WantedSums(
                    list(dict.fromkeys(moment for _, moment in weight.multipliers(sources))),
                    self.unit_residuals(units, [self.parts[index] for index in using]),
                )
        return wanted

    def slopes(
        self, piece: Piece, sources: Draws, weight: Weight, over_units: bool = False
    ) -> dict[int, Array]:
        """By contrast: of each column, or `over_units` of each part with this weight, for each source."""
        request = weight if over_units else None
        slopes = weight.slopes(sources, lambda moment: piece.moments[request, moment])
        return {contrast: self.design.centred(piece.sources, slope) for contrast, slope in slopes.items()}

    def source_sums(self, piece: Piece) -> SourceSums:
        sources = self.design.draws(piece.sources)
        degree = piece.degree
        each = (scores(sources, self.slopes(piece, sources, fit)) for fit in self.fits)
        predicted = np.zeros((len(self.weights), len(self.predicted)))
        for row, weight in zip(predicted, self.weights if self.predicted else (), strict=False):
            row[:] = scores(
                sources, weight.slopes(sources, lambda m: piece.moments[None, m][self.predicted])
            ).sum(axis=1)
        return SourceSums(
            np.array([s @ s.T for s in each]), int(degree @ degree), predicted, int(degree.max())
        )
