"""The total effect at each strength ρ of feedback, and the interval over every ρ that the data allow."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.stats.adjustment import regress, without_contrary
from snipe_spark.stats.feedback import EDGE, Instrumented, unbounded
from snipe_spark.stats.intervals import critical_value, p_value

BASES = 5
_CAP = 3  # times the mean influence
_CLEAR = 2.5  # standard errors


class Influence(NamedTuple):
    """m = 1 + ρ Pᵀ1 + ρ² PᵀPᵀ1 + …: how far a push on a unit moves the sum of all outcomes."""

    sums: Array  # rounds × features: Σ (Pᵀ)ᵗ1 × feature

    @property
    def retained(self) -> float:
        """Of the influence, from one round to the next. A unit with no neighbour passes none on."""
        return min(1.0, float(self.sums[-1, 0] / (self.sums[-2, 0] or 1)))

    def _powers(self, rho: float) -> Array:
        """(m − 1)/ρ in the rounds. The last stands for all that follow it."""
        powers = rho ** np.arange(len(self.sums) - 1)
        powers[-1] /= 1 - rho * self.retained
        return np.asarray(powers)

    def means(self, rho: float) -> Array:
        """Of m × each feature."""
        return np.asarray((self.sums[0] + rho * self._powers(rho) @ self.sums[1:]) / self.sums[0, 0])

    def scale(self, rho: float) -> float:
        return float(self.means(rho)[0]) - 1

    def beyond(self, rho: float, rounds: Array) -> Array:
        """Each unit's m − 1, over their mean."""
        powers = self._powers(rho)
        return np.asarray(rounds @ powers * self.sums[0, 0] / (powers @ self.sums[1:, 0] or 1))


def bases(beyond: Array, neighbours: Array) -> Array:
    """An edge's weight is a mix of these: of two if it is a unit's own, and of three otherwise."""
    ones = np.ones(len(beyond))
    return np.array([ones, beyond, ones, np.minimum(beyond, _CAP), 1 / np.maximum(neighbours, 1)])


def exposure_sizes(degree: Array) -> Array:
    """What a launch adds to each exposure: through a unit's own treatment, and then through the others'."""
    ones = np.ones(len(degree))
    return np.array([ones, 1 / degree, ones, 0 * ones, 1 - 1 / degree, degree - 1])


class Inverted(NamedTuple):
    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float | None
    df: float | None
    modelled: float  # the share of the neighbours' influence that is past the cap


class CascadeTotal(NamedTuple):
    influence: Influence
    sizes: Array  # bases × (features, exposure sizes), summed over the units with an outcome
    effects: Array  # exposures × (y, P y), by least squares
    totals: Array  # of the scores: each basis × (y, P y); the controls; the ring's two
    gram: Array
    fixed: int  # controls that are no predictions

    def _mix(self, rho: float, by_count: bool) -> Array:
        """Of the bases, per unit. Hubs' weights are capped, and the others' make up for it.

        So the total is right if hubs respond as others do: to the share treated, or also `by_count`.
        """
        wanted = self.influence.means(rho)
        units = self.sizes[0, 0]
        mix = np.array([1, wanted[0] - 1, 1, wanted[0] - 1, 0]) / units
        mix[0] += (wanted[0] - mix[:2] @ self.sizes[:2, 0]) / units
        short = wanted[1:] - mix[2:] @ self.sizes[2:, 1:3]
        free = [4, 2][: 1 + by_count]
        matrix = self.sizes[free, 1 : 2 + by_count].T
        mix[free] += np.linalg.lstsq(matrix, short[: 1 + by_count], rcond=1e-9)[0]
        return np.asarray(mix)

    def _at(self, rho: float, by_count: bool) -> tuple[float, Array]:
        """The exposures' part of the total, and the combination of the scores that adds the rest."""
        mix = self._mix(rho, by_count)
        u = np.array([1, -rho])
        launched = mix[:2] @ self.sizes[:2, 3:6] + mix[2:] @ self.sizes[2:, 6:]
        scores = np.zeros(len(self.totals))
        scores[: 2 * BASES] = np.outer(mix, u).ravel()
        return float(launched @ self.effects @ u), scores

    def _controls(self, scores: Array) -> list[int]:
        """Those that are worth keeping for this combination."""
        picks = np.vstack([scores, np.eye(len(scores))[2 * BASES : -2]])
        kept = without_contrary(
            picks @ self.gram @ picks.T, 0, range(1, len(picks)), range(1 + self.fixed, len(picks))
        )
        return [2 * BASES - 1 + place for place in kept]

    def _by_count(self, rho: float) -> bool:
        first, with_count = self._at(rho, True)
        second, without = self._at(rho, False)
        gap = with_count - without
        noise = gap @ self.gram @ gap + 1e-9 * (
            without @ self.gram @ without
        )  # with no hub, it is all rounding
        return bool((first - second + gap @ self.totals) ** 2 > _CLEAR**2 * noise)

    def inverted(self, rho: float, df: float | None, confidence: float) -> Inverted:
        """A total is accepted if some ρ leaves both it and the ring's moment close enough to their means."""
        by_count = self._by_count(rho)
        critical = critical_value(confidence, df)
        x = self._controls(self._at(rho, by_count)[1])
        ring = Instrumented(self.totals[-2:], self.gram[-2:, -2:])
        fits = regress(self.gram[np.ix_(x, x)], self.gram[x])

        def joint(at: float) -> tuple[Any, ...]:
            """The total and its variance, the ring's moment in its errors, and their covariance."""
            known, scores = self._at(at, by_count)
            scores[x] -= fits @ scores
            moment = np.append(np.zeros(len(scores) - 2), [1, -at]) / (ring.deviation(at) or 1)
            return (
                known + scores @ self.totals,
                scores @ self.gram @ scores,
                moment @ self.totals,
                scores @ self.gram @ moment,
            )

        def given_ring(points: Array) -> tuple[Array, Array, Array]:
            total, variance, z, covariance = np.array([joint(at) for at in points]).T
            return total - covariance * z, np.maximum(variance - covariance**2, 0), z

        estimate, variance, _, covariance = joint(rho)
        _, error = ring.solution
        slope = (
            (joint(rho + 1e-4)[0] - joint(rho - 1e-4)[0])
            / 2e-4
            * math.copysign(min(error, 1), ring.totals[1])
        )
        points = ring.accepted(critical)
        lower = -math.inf
        upper = math.inf
        centre, left, z = given_ring(np.concatenate([points, np.linspace(-EDGE, EDGE, 21)]))
        if inside := len(points):
            margin = np.sqrt(np.maximum(critical**2 - z**2, 0) * left)
            gaps = 1 - points * self.influence.retained
            lower, upper = unbounded((centre - margin)[:inside], (centre + margin)[:inside], gaps)
        least = np.min(z**2 + centre**2 / left) if left.all() else None
        return Inverted(
            float(estimate),
            math.sqrt(max(variance + 2 * slope * covariance + slope**2, 0)),
            min(lower, float(estimate)),
            max(upper, float(estimate)),
            None if least is None else p_value(math.sqrt(least), df),
            df,
            float(1 - self.sizes[3, 1] / (self.sizes[1, 1] or 1)),
        )
