"""Ramps: each stage measures the slope of the rollout curve at its share, and the curve is their integral."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from snipe_spark.core.arrays import Array, Value
from snipe_spark.stats.draws import Draws, Factor
from snipe_spark.stats.products import precision, xi

DEFAULT_ORDER = 3  # at most, unless a higher one is asked for: each widens the interval severalfold
_CANDIDATES = (0.01, 0.02, 0.03, *(step / 20 for step in range(1, 20)))
_MOST_PLANNED = 4


@dataclass(frozen=True)
class StageDraws(Draws):
    """A contrast for each stage. A source that is absent from one counts for nothing there."""

    present: Sequence[Array] = ()
    presence: Sequence[float] = ()  # so those that are present stand for it; `reach` is set if any is absent

    def xi(self, contrast: int) -> Array:
        return np.asarray(xi(self.treated[contrast], self.p[contrast]) * self.present[contrast])

    def excess(self, contrast: int) -> Array:
        return np.asarray(super().excess(contrast) * self.present[contrast])

    def precision(self, contrast: int) -> Value:
        return precision(self.p[contrast])

    def variance(self, slopes: Mapping[int, Array]) -> Array:
        stacked = np.array([slope * self.present[stage] for stage, slope in slopes.items()])
        covariance = nested_covariance(np.array(self.p)[list(slopes)])
        return np.asarray(np.einsum("a...s,a...s->...", stacked, np.tensordot(covariance, stacked, 1)))

    def loading(self, factor: Factor, *, own: bool = False) -> dict[int, Value]:
        if factor.share is None:
            return super().loading(factor)
        launched = (
            factor.share if own or self.reach is None else factor.share / self.presence[factor.contrast]
        )
        return {factor.contrast: launched - self.p[factor.contrast]}


def nested_covariance(shares: Array) -> Array:
    """Of the stages' ξ: 1/((1 − p_s) p_t) where p_s ≤ p_t, and 0 for a stage with one arm."""
    spread = np.minimum.outer(shares, shares) - np.outer(shares, shares)
    return np.asarray(spread * np.outer(precision(shares), precision(shares)))


def stage_weights(shares: Sequence[float], moments: Sequence[float]) -> Array:
    """The λ of least variance under the design with Σ λ p^j = moments[j]. Equal shares weigh alike."""
    p, stage, repeats = np.unique(shares, return_inverse=True, return_counts=True)
    powers = np.vander(p, len(moments), increasing=True)
    root = np.linalg.cholesky(nested_covariance(p))
    # With λ = L⁻ᵀ x, the variance is |x|², and the shortest x is what the pseudo-inverse gives.
    shortest = np.linalg.lstsq(np.linalg.solve(root, powers).T, np.asarray(moments), rcond=None)[0]
    return np.asarray((np.linalg.solve(root.T, shortest) / repeats)[stage])


def integral_moments(beta: int, start: float = 0.0, stop: float = 1.0) -> list[float]:
    return [(stop**power - start**power) / power for power in range(1, beta + 1)]


def ramp_precision(shares: Sequence[float], beta: int) -> float:
    """The variance of Σ λ ξ for the total effect: what 1/(pq) is to a single stage."""
    weights = stage_weights(shares, integral_moments(beta))
    return float(weights @ nested_covariance(np.array(shares)) @ weights)


def best_ramp(stages: int, beta: int, highest: float) -> tuple[float, ...]:
    """The most precise ramp in round shares that ends at or below `highest`."""
    below = {share for share in _CANDIDATES if share < highest} | {
        highest * step / 10 for step in range(1, 11)
    }
    candidates = sorted({round(share, 6) for share in below if share < 1})
    stages = max(min(stages, _MOST_PLANNED), beta)
    if stages > _MOST_PLANNED:
        candidates = candidates[::-2][::-1] if len(candidates) > 2 * stages else candidates
    return min(combinations(candidates, stages), key=lambda shares: ramp_precision(shares, beta))
