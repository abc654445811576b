"""The left-out regression's covariates, which start with 1 and the degree, and its weights."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from snipe_spark.analysis.columns import UNITS_A_COLUMN, Columns
from snipe_spark.core.arrays import Array
from snipe_spark.network.left_out import LeftOutSums
from snipe_spark.stats.prediction import Regression
from snipe_spark.stats.weights import Moment

_RUN_UNITS = 1 << 12  # which stay in the cache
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


def grams(columns: Columns, matrix: Array) -> Array:
    """Of units × columns that start with the covariates: plain, and as the regression weighs the units."""
    runs = np.array_split(matrix, len(matrix) // _RUN_UNITS + 1)
    return np.asarray(sum(np.array([x.T @ x, (x.T * importance(columns.mean_degree, x)) @ x]) for x in runs))


def left_out_sums(
    columns: Columns,
    places: Sequence[int],
    summed_grams: Array,
    centres: Array,
    ungrouped: Sequence[tuple[Hashable, Moment]],
    grouped: Sequence[tuple[Hashable, Moment]],
) -> LeftOutSums:
    """`places` and the `grams` hold the covariates, and then an outcome for each of the `centres`.

    Where the columns have no groups, the regression alone predicts the `grouped` sums too.
    """
    plain, weighted = summed_grams
    used = predicting(columns, len(places) - len(centres), round(plain[0, 0]))
    if not columns.grouped:
        ungrouped, grouped = [*ungrouped, *grouped], []
    weights = partial(importance, columns.mean_degree)
    return LeftOutSums(tuple(places), ungrouped, grouped, Regression.of(weighted, centres, used), weights)
