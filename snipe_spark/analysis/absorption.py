"""How far a total may fall short where cliques or hubs hold the effect, and the fit takes it for baseline.

The loss only ever shrinks an effect, so it moves the far end of an interval, and no error or p-value.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.adjustment import Adjustment
from snipe_spark.analysis.columns import EXPOSURES
from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary
from snipe_spark.stats.adjustment import residual_coefficients, whitener

# Each of these trades coverage in cliques against width elsewhere. `benchmarks.absorbed` measures both.
_UNEVENNESS = 0.12, 0.32  # over which the loss rises from none to the most; even graphs stay below
_MOST_LOSS = 1.2  # of the spillover
_CLEAR_COUNT = 3, 4  # the count's coefficient, in its errors: no allowance below, and all of it above
_LARGE_SPILLOVER = 1, 2  # likewise for the spillover and the count's part of it, in the total's errors
_SHORTFALLS = 2  # the loss is at most so many times the shortfall, and so many errors
_ERRORS = 3
_HARMLESS = 0.5  # errors


@dataclass(frozen=True)
class Absorbable(Summary):
    """How much of each source's effect the fit can absorb: its leverage times its reach, and at most 1."""

    sources: int
    absorbed: float
    squared_reach: float
    absorbed_by_squared_reach: float

    @staticmethod
    def of(leverage: Array, reach: Array) -> Absorbable:
        absorbed = np.minimum(leverage * reach, 1)
        squares = reach.astype(float) ** 2
        return Absorbable(len(reach), float(absorbed.sum()), float(squares.sum()), float(absorbed @ squares))

    @property
    def unevenness(self) -> float:
        """How much more is absorbed of an effect that grows with the square of reach than of an even one."""
        return self.absorbed_by_squared_reach / max(self.squared_reach, 1) - self.absorbed / self.sources


class ByExposure(NamedTuple):
    """A total by least squares over the units, on own treatment and the share and the count treated."""

    by_own: float
    by_share: float
    by_count: float
    count_error: float

    @staticmethod
    def of(fitted: Adjustment, index: int) -> ByExposure | None:
        layout = fitted.layout
        part = layout.parts[index]
        gram = fitted.units.gram
        units = fitted.sizes[index]
        exposures = layout.places(part.regressors.exposures)
        covariates = [x for x in layout.places(part.regressors.covariates) if x not in layout.predicted]
        regressors = covariates + exposures
        if gram is None or units <= len(regressors):
            return None
        outcome = np.eye(len(gram))[:, [fitted.outcomes[index]]]
        residual = residual_coefficients(gram, outcome, regressors)[:, 0]
        own, share, count = -residual[exposures].reshape(-1, EXPOSURES).T
        # What a launch does to each contrast's exposures. The count's own estimate would be too noisy.
        moves = fitted.weighted_columns(index)[exposures] / units
        own_moves, share_moves, _ = moves.reshape(-1, EXPOSURES).T
        count_moves = share_moves * fitted.units.edges / fitted.units.units
        counts = whitener(gram[np.ix_(regressors, regressors)])[len(covariates) + EXPOSURES - 1 :: EXPOSURES]
        deviation = math.sqrt(max(residual @ gram @ residual, 0) / units)
        return ByExposure(
            by_own=float(own @ own_moves),
            by_share=float(share @ share_moves),
            by_count=float(count @ count_moves),
            count_error=deviation * float(np.linalg.norm(count_moves @ counts)),
        )


def possible_loss(fitted: Adjustment, index: int, absorbable: Absorbable, error: float) -> float:
    """Of the mean of one part, whose standard error is `error`. It has the sign of the effect."""
    share_lost = float(np.interp(absorbable.unevenness, _UNEVENNESS, (0, _MOST_LOSS)))
    found = ByExposure.of(fitted, index) if share_lost and error else None
    if not (found and found.by_count):
        return 0.0
    sign = math.copysign(1, found.by_count)
    smaller, larger = sorted([abs(found.by_count), sign * (found.by_count + found.by_share)])
    by_graph = share_lost * larger
    by_regression = found.by_own + found.by_share + found.by_count
    shortfall = sign * (by_regression - fitted.means[fitted.layout.parts[index]])
    by_shortfall = _SHORTFALLS * shortfall + _ERRORS * error
    clear = np.interp(abs(found.by_count) / max(found.count_error, 1e-9 * error), _CLEAR_COUNT, (0, 1))
    large = np.interp(smaller / error, _LARGE_SPILLOVER, (0, 1))
    return sign * max(float(clear * large) * min(by_graph, by_shortfall) - _HARMLESS * error, 0)
