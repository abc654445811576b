"""The total effect at each strength ρ of feedback, and the interval over every ρ that the data allow.

The total is SNIPE on u = y − ρ P y, with each unit weighted by its influence m. As m depends on ρ, the scores
are summed once under a few bases, and mixed for each ρ afterwards.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.stats.adjustment import regress
from snipe_spark.stats.feedback import EDGE, Instrumented, unbounded
from snipe_spark.stats.intervals import critical_value, p_value

# The weights that a unit's edge from itself can have, and then those of its other edges.
OWN_EVEN, OWN_INFLUENCE, EVEN, CAPPED_INFLUENCE, BY_SHARE = range(5)
BASES = 5
OWN_BASES = slice(OWN_EVEN, EVEN)
OTHER_BASES = slice(EVEN, BASES)
# What a unit's effect may be in proportion to.
UNIT, HAS_NEIGHBOURS, NEIGHBOURS = range(3)

_CAP = 3  # times the mean influence. A higher cap assumes less of hubs, and widens the interval
_CLEAR = 2.5  # standard errors, from which effects are taken to grow with the count of neighbours
_UNBOUNDED = -math.inf, math.inf
_STEP = 1e-4  # in ρ, for a derivative


class Influence(NamedTuple):
    """m = 1 + ρ Pᵀ1 + ρ² PᵀPᵀ1 + …: how far a push on a unit moves the sum of all outcomes."""

    sums: Array  # rounds × features: Σ (Pᵀ)ᵗ1 × feature

    @property
    def retained(self) -> float:
        """Of the influence, from one round to the next. A unit with no neighbour passes none on."""
        return min(1.0, float(self.sums[-1, UNIT] / (self.sums[-2, UNIT] or 1)))

    def _powers(self, rho: float) -> Array:
        """(m − 1)/ρ in the rounds. The last stands for all that follow it."""
        powers = rho ** np.arange(len(self.sums) - 1)
        powers[-1] /= 1 - rho * self.retained
        return np.asarray(powers)

    def means(self, rho: float) -> Array:
        """Of m × each feature."""
        return np.asarray((self.sums[0] + rho * self._powers(rho) @ self.sums[1:]) / self.sums[0, UNIT])

    def scale(self, rho: float) -> float:
        """The mean of m − 1."""
        return float(self.means(rho)[UNIT]) - 1

    def beyond(self, rho: float, rounds: Array) -> Array:
        """Each unit's m − 1, over their mean."""
        powers = self._powers(rho)
        return np.asarray(rounds @ powers * self.sums[0, UNIT] / (powers @ self.sums[1:, UNIT] or 1))


def features(neighbours: Array) -> Array:
    return np.array([np.ones(len(neighbours)), neighbours > 0, neighbours])


def bases(beyond: Array, neighbours: Array) -> Array:
    """Bases × units."""
    even = np.ones(len(beyond))
    return np.array([even, beyond, even, np.minimum(beyond, _CAP), 1 / np.maximum(neighbours, 1)])


def exposure_sizes(degree: Array, own: Array, others: Array) -> Array:
    """What launching to a unit's `own` source, and to so many `others`, adds to each of its exposures."""
    return np.array([[own, own / degree, own], [0 * others, others / degree, others]])


class Inverted(NamedTuple):
    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float | None
    df: float | None
    modelled: float  # the share of the neighbours' influence that is past the cap


class _Joint(NamedTuple):
    """The total and the ring's moment, at one ρ."""

    total: float
    variance: float
    moment: float  # in its errors
    covariance: float


class CascadeTotal(NamedTuple):
    influence: Influence
    features: Array  # bases × features, summed over the units with an outcome
    exposures: Array  # bases × (own, others) × exposures, likewise
    effects: Array  # exposures × (y, P y), by least squares
    totals: Array  # of the scores: each basis × (y, P y); the controls; the ring's two
    gram: Array

    def _mix(self, rho: float, by_count: bool) -> Array:
        """Of the bases, per unit. Hubs' weights are capped, and the others' make up for it.

        So the total is right if hubs respond as others do: to the share treated, or also `by_count`.
        """
        wanted = self.influence.means(rho)
        units = self.features[OWN_EVEN, UNIT]
        mix = np.zeros(BASES)
        mix[[OWN_EVEN, EVEN]] = 1 / units
        mix[[OWN_INFLUENCE, CAPPED_INFLUENCE]] = (wanted[UNIT] - 1) / units
        mix[OWN_EVEN] += (wanted[UNIT] - mix[OWN_BASES] @ self.features[OWN_BASES, UNIT]) / units

        matched = [HAS_NEIGHBOURS, NEIGHBOURS] if by_count else [HAS_NEIGHBOURS]
        free = [BY_SHARE, EVEN] if by_count else [BY_SHARE]
        shortfall = wanted[matched] - mix[OTHER_BASES] @ self.features[OTHER_BASES][:, matched]
        mix[free] += np.linalg.lstsq(self.features[np.ix_(free, matched)].T, shortfall, rcond=1e-9)[0]
        return mix

    def _at(self, rho: float, by_count: bool) -> tuple[float, Array]:
        """The exposures' part of the total, and the combination of the scores that adds the rest."""
        mix = self._mix(rho, by_count)
        u = np.array([1, -rho])
        through_own, through_others = np.swapaxes(self.exposures, 0, 1)
        launched = mix[OWN_BASES] @ through_own[OWN_BASES] + mix[OTHER_BASES] @ through_others[OTHER_BASES]
        scores = np.zeros(len(self.totals))
        scores[: 2 * BASES] = np.outer(mix, u).ravel()
        return float(launched @ self.effects @ u), scores

    def _controls(self, scores: Array) -> list[int]:
        """The groups' prediction, which is the third, is left out if its coefficient would be negative.

        What is left of a large group falls as the units left out rise, so such a fit would read them back.
        """
        controls = list(range(2 * BASES, len(scores) - 2))
        slopes = regress(self.gram[np.ix_(controls, controls)], self.gram[controls] @ scores)
        return controls if (slopes[2:] >= 0).all() else controls[:2]

    def _by_count(self, rho: float) -> bool:
        """Whether matching the count of neighbours too gives a clearly different total."""
        known_by_count, scores_by_count = self._at(rho, True)
        known, scores = self._at(rho, False)
        gap = scores_by_count - scores
        rounding = 1e-9 * (scores @ self.gram @ scores)  # which is all the gap has, with no hub
        difference = known_by_count - known + gap @ self.totals
        return bool(difference**2 > _CLEAR**2 * (gap @ self.gram @ gap + rounding))

    def inverted(self, rho: float, df: float | None, confidence: float) -> Inverted:
        """A total is accepted if some ρ leaves both it and the ring's moment close enough to their means."""
        by_count = self._by_count(rho)
        controls = self._controls(self._at(rho, by_count)[1])
        on_controls = regress(self.gram[np.ix_(controls, controls)], self.gram[controls])
        ring = Instrumented(self.totals[-2:], self.gram[-2:, -2:])

        def joint(at: float) -> _Joint:
            known, scores = self._at(at, by_count)
            scores[controls] -= on_controls @ scores
            moment = np.append(np.zeros(len(scores) - 2), [1, -at]) / (ring.deviation(at) or 1)
            return _Joint(
                total=known + scores @ self.totals,
                variance=scores @ self.gram @ scores,
                moment=float(moment @ self.totals),
                covariance=scores @ self.gram @ moment,
            )

        found = joint(rho)
        rho_error = math.copysign(min(ring.solution[1], 1), ring.totals[1])
        through_rho = (joint(rho + _STEP).total - joint(rho - _STEP).total) / (2 * _STEP) * rho_error

        # Over the accepted ρ and then over all, the total and its variance given the ring's moment.
        critical = critical_value(confidence, df)
        accepted = ring.accepted(critical)
        points = np.concatenate([accepted, np.linspace(-EDGE, EDGE, 21)])
        total, variance, moment, covariance = np.array([joint(at) for at in points]).T
        total = total - covariance * moment
        variance = np.maximum(variance - covariance**2, 0)
        lower, upper = _UNBOUNDED
        if len(accepted):
            margin = np.sqrt(np.maximum(critical**2 - moment**2, 0) * variance)
            lows, highs = np.array([total - margin, total + margin])[:, : len(accepted)]
            lower, upper = unbounded(lows, highs, 1 - accepted * self.influence.retained)
        against_zero = np.min(moment**2 + total**2 / variance) if variance.all() else None
        capped, whole = self.features[[CAPPED_INFLUENCE, OWN_INFLUENCE], HAS_NEIGHBOURS]
        return Inverted(
            estimate=float(found.total),
            std_error=math.sqrt(max(found.variance + 2 * through_rho * found.covariance + through_rho**2, 0)),
            lower=min(lower, float(found.total)),
            upper=max(upper, float(found.total)),
            p_value=None if against_zero is None else p_value(math.sqrt(against_zero), df),
            df=df,
            modelled=float(1 - capped / (whole or 1)),
        )
