"""An outcome's fit over the units, for the passes that follow the first."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.columns import EXPOSURES, Regressors
from snipe_spark.core.arrays import Array
from snipe_spark.network.samples import Sample, UnitValues
from snipe_spark.stats.adjustment import residual_coefficients


class UnitFit(NamedTuple):
    """Least squares of a total's outcome on its regressors. Arrays are by the sample's column."""

    sample: Sample
    intercept: int
    outcome: int
    own: list[int]  # each contrast's own treatment
    residual: Array  # the combination of the columns that is left
    prediction: Array  # the covariates' part of the fit
    gram: Array
    units: float  # with the weights of their rows

    @staticmethod
    def solved(sample: Sample, column: int, regressors: Regressors, gram: Array, units: float) -> UnitFit:
        place = sample.columns.index
        y = place(column)
        x = list(map(place, regressors.covariates))
        exposures = list(map(place, regressors.exposures))
        residual = residual_coefficients(gram, np.eye(len(gram))[:, [y]], x + exposures)[:, 0]
        residual *= residual @ gram @ residual > 1e-12 * gram[y, y]  # an exact fit leaves only rounding
        prediction = -residual * np.isin(np.arange(len(gram)), x)
        return UnitFit(
            sample, place(regressors.intercept), y, exposures[::EXPOSURES], residual, prediction, gram, units
        )

    def unit(self, place: int) -> Array:
        return np.eye(1, len(self.gram), place).ravel()

    def deviation(self, combination: Array) -> float:
        """The root mean square over the units."""
        return float(
            np.sqrt(max(combination @ self.gram @ combination, 0) / self.gram[self.intercept, self.intercept])
        )

    def values(self, given: UnitValues, *combinations: Array) -> Array:
        """Combinations × all of a block's units, with 0 for those outside the sample."""
        spread = np.zeros((given.columns.shape[1], len(combinations)))
        spread[list(self.sample.columns)] = np.transpose(combinations)
        found: Array = spread.T @ given.columns.T
        if required := list(self.sample.required):
            found *= given.observed[:, required].all(axis=1)
        return found
