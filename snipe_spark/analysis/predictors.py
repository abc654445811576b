"""The left-out regression's covariates, which start with 1 and the degree, and its weights."""

from __future__ import annotations

import numpy as np

from snipe_spark.analysis.columns import UNITS_A_COLUMN, Columns
from snipe_spark.core.arrays import Array

_UNITS_A_COVARIATE = 4  # in a tiny sample, the last covariates are left out


def importance(mean_degree: float, units: Array, *, flagged: bool = False) -> Array:
    """A unit's residual counts once for each of its sources. The root keeps hubs from steering the fit.

    If they are `flagged`, the third column is 1 for the units that are to count for nothing.
    """
    weight = np.sqrt(np.maximum(units[:, 1] + (mean_degree + 1) * units[:, 0], 0))
    return np.asarray(weight * (units[:, 2] == 0) if flagged else weight)


def usable(columns: Columns, covariates: int, units: int) -> Array:
    """Which of so many covariates so many units can fit."""
    most = min(columns.given + units // UNITS_A_COLUMN, max(1, units // _UNITS_A_COVARIATE))
    return np.arange(covariates) < most


def predicting(columns: Columns, covariates: int, units: int) -> Array:
    """Those, less the degree itself: a line in it is carried badly out to a hub that is left out."""
    return np.asarray(usable(columns, covariates, units) & (np.arange(covariates) != 1))
