"""Spillover as a multiple κ of the direct effect, learned from many tests: s = κ d + u, Var u = τ² d²."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from snipe_spark.core.arrays import Array
from snipe_spark.stats.intervals import degrees_of_freedom

LEAST_TESTS = 5
_SUSPECTS = 0.05  # the share of the tests that is held out to see if they stand apart
_FALSE_FLAGS = 0.05  # for each history
_MOST_LEVERAGE = 0.9
_SHARED_NOISE = 1.2  # tests on the same users are not quite independent


class Tests(NamedTuple):
    """An entry for each arm of each experiment. Each may be in units of its own."""

    experiment: Array  # its number
    direct: Array
    spillover: Array
    direct_variance: Array
    spillover_variance: Array
    covariance: Array

    def of(self, kept: Array) -> Tests:
        return Tests(*(each[kept] for each in self))

    @property
    def experiments(self) -> int:
        return len(np.unique(self.experiment))

    @property
    def weight(self) -> Array:
        """Arms that share a control correlate by about a half, and so count for less."""
        return np.asarray(2 / (1 + np.bincount(self.experiment)[self.experiment]))

    @property
    def have_direct_effects(self) -> bool:
        signal = self.weight @ (self.direct**2 / self.direct_variance - 1)
        return bool(signal > 3 * math.sqrt(2 * self.weight.sum()))

    @property
    def size(self) -> Array:
        """d², which cannot be told to be below its noise."""
        return np.asarray(np.maximum(self.direct**2, self.direct_variance))

    def residual(self, kappa: float) -> tuple[Array, Array]:
        """ŝ − κ d̂, and its noise."""
        noise = self.spillover_variance - 2 * kappa * self.covariance + kappa**2 * self.direct_variance
        return self.spillover - kappa * self.direct, np.maximum(noise, 0.01 * self.spillover_variance)


class Fit(NamedTuple):
    kappa: float
    variance: float
    df: float | None
    scatter: float  # τ²
    scatter_error: float

    @staticmethod
    def of(tests: Tests) -> Fit:
        # Without its own noise and its covariance with ŝ, d̂ would pull κ towards 0 or towards theirs.
        weight = tests.weight / tests.spillover_variance
        information = weight * (tests.direct**2 - tests.direct_variance)
        cross = weight * (tests.direct * tests.spillover - tests.covariance)
        kappa = float(cross.sum() / information.sum())
        residual, noise = tests.residual(kappa)

        scatter = 0.0
        for _ in range(5):
            precision = tests.weight * (tests.size / (noise + scatter * tests.size)) ** 2
            scatter = max(float(np.average((residual**2 - noise) / tests.size, weights=precision)), 0)

        def by_experiment(values: Array) -> Array:
            return np.bincount(tests.experiment, values)

        leverage = np.clip(by_experiment(information) / information.sum(), 0, _MOST_LEVERAGE)
        drawn = (by_experiment(cross - kappa * information) / (1 - leverage)) ** 2
        expected = by_experiment(weight**2 / tests.weight * tests.size * (noise + scatter * tests.size))
        return Fit(
            kappa=kappa,
            variance=float(_SHARED_NOISE * max(drawn.sum(), expected.sum()) / information.sum() ** 2),
            df=degrees_of_freedom(float(expected.sum()), float(expected @ expected)),
            scatter=scatter,
            scatter_error=math.sqrt(2 / precision.sum()),
        )

    def deviates(self, tests: Tests) -> Array:
        residual, noise = tests.residual(self.kappa)
        spread = (self.scatter + self.scatter_error + self.variance) * tests.size
        return np.asarray(residual / np.sqrt(noise + spread))

    def totals(self, tests: Tests) -> tuple[Array, Array]:
        """Each total less the part of its residual that is likely to be noise, and the variance of that."""
        residual, noise = tests.residual(self.kappa)
        own = tests.direct_variance + tests.spillover_variance + 2 * tests.covariance
        shared = (
            tests.spillover_variance
            + (1 - self.kappa) * tests.covariance
            - self.kappa * tests.direct_variance
        )
        # τ is often estimated as 0, so the estimate takes it a little higher, and the interval higher still.
        likely = (self.scatter + self.scatter_error / 4 + self.variance) * tests.size
        possible = (self.scatter + 2 * self.scatter_error + self.variance) * tests.size
        borrowed = shared / (noise + likely)
        variance = own - 2 * borrowed * shared + borrowed**2 * (noise + possible)
        return tests.direct + tests.spillover - borrowed * residual, np.maximum(variance, 0.01 * own)


def fitted(tests: Tests) -> tuple[Fit, Array]:
    """With which tests stand apart, and are left out of it. One that does would hide itself in the fit."""
    whole = Fit.of(tests)
    residual, noise = tests.residual(whole.kappa)
    ranked = np.argsort(-np.abs(residual) / np.sqrt(noise + whole.scatter * tests.size))
    others = tests.of(ranked[math.ceil(_SUSPECTS * len(ranked)) :])
    if others.experiments < LEAST_TESTS or not others.have_direct_effects:
        return whole, np.zeros(len(ranked), dtype=bool)
    apart = np.abs(Fit.of(others).deviates(tests)) > max(3.0, -float(ndtri(_FALSE_FLAGS / 2 / len(ranked))))
    rest = tests.of(~apart)
    return (Fit.of(rest) if rest.experiments >= LEAST_TESTS and rest.have_direct_effects else whole), apart
