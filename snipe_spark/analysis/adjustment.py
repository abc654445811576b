"""The regression adjustment of one sample, and with it the value and the gradient of each target.

Each part is then a linear combination of the columns, and each target, to first order, a linear
combination of parts. Only those small coefficient matrices go back to the workers.
"""

from __future__ import annotations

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

_CLEAR = 2
_CLEAR_TO_HOLD = 3  # standard errors. Holding a spillover that is only noise costs variance
_NO_SOURCES = SourceSums(np.zeros(0), 0, np.zeros(0))


class Coefficients(NamedTuple):
    """Columns × parts."""

    slope: Array  # what the weight multiplies
    level: Array  # what its constant multiplies
    explained: Array  # exposure's share of the residual
    shift: Array  # how far θ moves when exposure is held fixed
    clear_shift: Array  # as much of that as the spillover is clear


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
        gradients[
            np.ix_(layout.corrected, [j for j, part in enumerate(layout.parts) if part.fit is None])
        ] = 0
        self.gradients = csr_array(gradients)  # a target has few parts, and there may be thousands of each
        self.denominators = list(
            dict.fromkeys(each.bottom for target in layout.targets for each in target.formula if each.bottom)
        )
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
        found = Coefficients(*np.zeros((5, len(self.layout.place), len(parts))))
        alike: dict[tuple[Weight | None, Regressors, bool, bool], list[int]] = {}
        for index, part in enumerate(parts):
            alike.setdefault((part.fit, part.regressors, part.adjusted, part.held), []).append(index)
        for (fit, regressors, adjusted, held), using in alike.items():
            if fit is None:
                found.slope[:, using] = layout.unit_residuals(self.units, [parts[j] for j in using])
                continue
            y = layout.places([parts[j].column for j in using])
            gram = self.gram(fit)
            itself = np.eye(len(layout.place))[:, y]
            x = layout.places(regressors.covariates)
            exposures = layout.places(regressors.exposures)
            x = without_contrary(gram, y[0], x, layout.predicted)
            explained = np.zeros_like(itself)
            # Over the units, the exposures' coefficients are far less noisy than over the sources.
            over = self.units.gram if held and self.units.gram is not None else gram
            explained[exposures] = -residual_coefficients(over, itself, x + exposures)[exposures]
            if adjusted:
                slope, left = (residual_coefficients(gram, each, x) for each in (itself, explained))
                own = explained * np.isin(np.arange(len(explained)), exposures[::EXPOSURES])[:, None]
                own_left = residual_coefficients(gram, own, x)
                clear = self._clarity(fit, slope - own_left, _CLEAR_TO_HOLD if held else _CLEAR)
                undone = held * (clear * (explained - left) + (1 - clear) * (own - own_left))
                found.level[:, using] = found.slope[:, using] = slope + undone
                found.explained[:, using] = left + undone
                found.shift[:, using] = explained - left - undone
                found.clear_shift[:, using] = clear * found.shift[:, using]
            else:
                found.level[:, using] = itself
                found.explained[:, using] = explained
                found.slope[:, using] = itself
                found.slope[layout.place[regressors.intercept], using] += layout.centres[y]
        return found

    def _clarity(self, fit: Weight, spillovers: Array, errors: float) -> Array:
        """c of each combination of the columns: 0 within so many errors of no effect, rising towards 1."""
        squares = (self._weighted[self.layout.weights.index(fit)] @ spillovers) ** 2
        noise = errors**2 * np.einsum("cp,cp->p", spillovers, self.gram(fit) @ spillovers)
        return np.asarray(
            np.divide(squares - noise, squares, out=np.zeros_like(noise), where=squares > np.abs(noise))
        )

    def weighted(self, coefficients: Array) -> Array:
        """Each part's sum over the units, without its weight's constant."""
        sums = self._weighted[[self.layout.weights.index(part.weight) for part in self.layout.parts]]
        return np.asarray(np.einsum("pc,cp->p", sums, coefficients))

    def _means(self, slope: Array) -> dict[Component, float]:
        levels = self.units.columns[self.outcomes] * self.per_unit + self.layout.centres[self.outcomes]
        means = self.weighted(slope) * self.per_unit + self.constants * levels
        for index, part in enumerate(self.layout.parts):
            if part.known:
                means[index] -= slope[self.layout.place[part.known[0]], index] * part.known[1]
        return dict(zip(self.layout.parts, means.tolist(), strict=True))

    def value_without(self, target: Target, dropped: Collection[int]) -> float | None:
        """The target's value had these columns not been among the covariates."""

        def fewer(given: Regressors) -> Regressors:
            return given._replace(covariates=tuple(c for c in given.covariates if c not in dropped))

        parts = [part._replace(regressors=fewer(part.regressors)) for part in self.layout.parts]
        found = target.evaluated(self._means(self._fitted(parts).slope))
        return None if found is None else found[0]
