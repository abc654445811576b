"""The variance that a design will have, if treatment changes the outcomes little.

With fixed outcomes r, Var = Σ_m κ_m(p) Q_m / n², where Q_m sums, over sets S of m sources, the square of
the total r of the units that depend on all of S. Q does not depend on p, so one pass serves every design.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from snipe_spark.core.arrays import Array
from snipe_spark.stats.intervals import critical_value


def design_variances(squares: Array, p: float, control: float | None = None) -> tuple[float, float]:
    """n² × the true variance and the expected `score` variance, which counts a term of order m m times.

    `squares` is Q_1..Q_β. `control` is the share in control, where there are further arms.
    """
    orders = np.arange(1, len(squares) + 1)
    # The mean square of Π a − Π b, as E a² = 1/p − 1, E b² = 1/control − 1 and E ab = −1.
    kappa = (1 / p - 1) ** orders + (1 / (control or 1 - p) - 1) ** orders - 2 * (-1.0) ** orders
    return float(kappa @ squares), float((kappa * orders) @ squares)


def detectable_effect(
    error: float, reported_error: float, confidence: float, power: float, df: float | None = None
) -> float:
    return critical_value(confidence, df) * reported_error + float(ndtri(power)) * error


def power_at(
    effect: float, error: float, reported_error: float, confidence: float, df: float | None = None
) -> float:
    margin = critical_value(confidence, df) * reported_error
    return float(ndtr((abs(effect) - margin) / error) + ndtr((-abs(effect) - margin) / error))


def effect_sought(mean: float | None, deviation: float) -> float:
    """The size of effect that a test should be able to tell: 5% of the mean, unless that is near zero."""
    return 0.05 * abs(mean) if mean and abs(mean) > deviation / 10 else 0.1 * deviation
