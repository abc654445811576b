"""The regression adjustment of one sample, and with it the value and the gradient of each target.

A *part* is the mean of (y − x·θ) w, where θ regresses the scores of y on the scores of x. Each part is so a
linear combination of the columns, and each target, to first order, a linear combination of parts. Only those
small coefficient matrices go back to the workers.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.analysis.columns import EXPOSURES, Regressors
from snipe_spark.analysis.layout import Layout, SourceSums, UnitSums
from snipe_spark.analysis.targets import Component, Sum, Target
from snipe_spark.core.arrays import Array
from snipe_spark.stats.adjustment import residual_coefficients, without_contrary
from snipe_spark.stats.weights import Weight

# A spillover is clear from so many standard errors on. Lower values widen the intervals of tests with none,
# and higher ones lose coverage: `benchmarks.coverage` and `benchmarks.precision` weigh the two.
_CLEAR = 2
_CLEAR_TO_KEEP = 3  # keeping a spillover that is only noise out of the fit costs variance
_NO_SOURCES = SourceSums(np.zeros(0), 0, np.zeros(0))


class Coefficients(NamedTuple):
    """Combinations of the columns. Each is columns × parts."""

    slope: Array  # y − x·θ, which the weight multiplies
    level: Array  # what the weight's constant multiplies
    explained: Array  # exposure's share of that residual
    shift: Array  # how far x·θ would move if exposure were held fixed
    clear_shift: Array  # c × the shift


class _Fit(NamedTuple):
    """What the parts that are fitted together have in common."""

    weight: Weight | None
    regressors: Regressors
    adjusted: bool
    keeps_exposure: bool


class Adjustment:
    def __init__(self, layout: Layout, units: UnitSums, sources: SourceSums = _NO_SOURCES):
        """The `sources` are not needed where all is fitted over the units."""
        self.layout = layout
        self.units = units
        self.sources = sources
        self._weighted = units.weighted.copy()
        self._weighted[:, layout.predicted] = sources.predicted
        self.index = {part: index for index, part in enumerate(layout.parts)}
        self.constants = np.array([part.weight.constant for part in layout.parts])
        self.intercepts = layout.places([part.regressors.intercept for part in layout.parts])
        self.outcomes = layout.places([part.column for part in layout.parts])
        self.sizes = units.columns[self.intercepts]  # how many units each part is a mean of
        self.per_unit = np.divide(1, self.sizes, out=np.zeros_like(self.sizes), where=self.sizes > 0)
        self.coefficients = self._fitted(layout.parts)
        self.means = self._means(self.coefficients.slope)

        evaluated = [target.evaluated(self.means) for target in layout.targets]
        self.values = [None if each is None else each[0] for each in evaluated]
        gradients = self._rows([tuple(each[1].items()) if each else () for each in evaluated])
        self.corrected_gradients = csr_array(gradients[layout.corrected])
        corrections = [index for index, part in enumerate(layout.parts) if part.fit is None]
        gradients[np.ix_(layout.corrected, corrections)] = 0
        self.gradients = csr_array(gradients)  # a target has few parts, and there may be thousands of each
        self.denominators = list(dict.fromkeys(x for target in layout.targets for x in target.denominators))
        self.denominator_gradients = csr_array(self._rows(self.denominators))

    def _rows(self, sums: Sequence[Sum]) -> Array:
        """Sums × parts, scaled so that scores and terms are those of sums over all the sample's units."""
        rows = np.zeros((len(sums), len(self.index)))
        for row, terms in zip(rows, sums, strict=True):
            for part, c in terms:
                row[self.index[part]] += c
        return np.asarray(rows * self.per_unit * self.units.units)

    def gram(self, fit: Weight) -> Array:
        return np.asarray(self.sources.gram[self.layout.fits.index(fit)])

    def _fitted(self, parts: Sequence[Component]) -> Coefficients:
        layout = self.layout
        found = np.zeros((len(Coefficients._fields), len(layout.place), len(parts)))
        together = defaultdict(list)
        for index, part in enumerate(parts):
            together[_Fit(part.fit, part.regressors, part.adjusted, part.keeps_exposure)].append(index)
        for fit, members in together.items():
            if fit.weight is None:
                residuals = layout.unit_residuals(self.units, [parts[index] for index in members])
                Coefficients(*found).slope[:, members] = residuals
            else:
                outcomes = layout.places([parts[index].column for index in members])
                found[:, :, members] = self._over_sources(fit, fit.weight, outcomes)
        return Coefficients(*found)

    def _over_sources(self, fit: _Fit, weight: Weight, outcomes: list[int]) -> Coefficients:
        layout = self.layout
        gram = self.gram(weight)
        y = np.eye(len(layout.place))[:, outcomes]
        nothing = np.zeros_like(y)
        x = without_contrary(gram, outcomes[0], layout.places(fit.regressors.covariates), layout.predicted)
        exposures = layout.places(fit.regressors.exposures)

        # Over the units, the exposures' coefficients are far less noisy than over the sources.
        over_units = self.units.gram
        exposure_gram = over_units if fit.keeps_exposure and over_units is not None else gram
        effect = nothing.copy()
        effect[exposures] = -residual_coefficients(exposure_gram, y, x + exposures)[exposures]
        if not fit.adjusted:
            uncentred = y.copy()
            uncentred[layout.place[fit.regressors.intercept]] += layout.centres[outcomes]
            return Coefficients(uncentred, y, effect, nothing, nothing)

        own_effect = nothing.copy()
        own_effect[exposures[::EXPOSURES]] = effect[exposures[::EXPOSURES]]
        unexplained = residual_coefficients(gram, np.hstack([y, effect, own_effect]), x)
        y_left, effect_left, own_left = np.hsplit(unexplained, 3)
        spillover = y_left - own_left
        clarity = self._clarity(weight, spillover, _CLEAR_TO_KEEP if fit.keeps_exposure else _CLEAR)

        # The covariates absorb some of the effect. The reduced estimator gives back as much as is clear.
        absorbed = effect - effect_left
        own_absorbed = own_effect - own_left
        restored = clarity * absorbed + (1 - clarity) * own_absorbed if fit.keeps_exposure else nothing
        residual = y_left + restored
        shift = absorbed - restored
        return Coefficients(
            slope=residual,
            level=residual,
            explained=effect_left + restored,
            shift=shift,
            clear_shift=clarity * shift,
        )

    def _clarity(self, fit: Weight, spillovers: Array, errors: float) -> Array:
        """c = max(0, 1 − errors²/t²) of each combination of the columns; t is its estimate in errors."""
        squares = (self._weighted[self.layout.weights.index(fit)] @ spillovers) ** 2
        noise = errors**2 * _squares(self.gram(fit), spillovers)
        clear = squares > np.abs(noise)
        return np.asarray(np.divide(squares - noise, squares, out=np.zeros_like(noise), where=clear))

    def weighted_columns(self, index: int) -> Array:
        """Each column's sum over the units, under this part's weight."""
        return np.asarray(self._weighted[self.layout.weights.index(self.layout.parts[index].weight)])

    def weighted(self, coefficients: Array) -> Array:
        """Each part's sum over the units, without its weight's constant."""
        sums = self._weighted[[self.layout.weights.index(part.weight) for part in self.layout.parts]]
        return np.asarray(np.einsum("pc,cp->p", sums, coefficients))

    def _means(self, slope: Array) -> dict[Component, float]:
        levels = self.units.columns[self.outcomes] * self.per_unit + self.layout.centres[self.outcomes]
        means = self.weighted(slope) * self.per_unit + self.constants * levels
        for index, part in enumerate(self.layout.parts):
            if part.known:
                column, true_mean = part.known
                means[index] -= slope[self.layout.place[column], index] * true_mean
        return dict(zip(self.layout.parts, means.tolist(), strict=True))

    def value_without(self, target: Target, dropped: Collection[int]) -> float | None:
        """The target's value had these columns not been among the covariates."""

        def fewer(given: Regressors) -> Regressors:
            return given._replace(covariates=tuple(c for c in given.covariates if c not in dropped))

        parts = [part._replace(regressors=fewer(part.regressors)) for part in self.layout.parts]
        found = target.evaluated(self._means(self._fitted(parts).slope))
        return None if found is None else found[0]


def _squares(gram: Array, combinations: Array) -> Array:
    return np.asarray(np.einsum("cp,cp->p", combinations, gram @ combinations))
