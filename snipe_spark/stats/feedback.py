"""The strength ρ with which neighbours' outcomes move a unit's, even where it is hardly known."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array

EDGE = 1 - 1e-9  # an equilibrium needs |ρ| < 1
_POINTS = 41


class Instrumented(NamedTuple):
    """Sums of the scores of y and of P y against the instrument. That of y − ρ P y has mean zero."""

    totals: Array
    gram: Array

    def deviation(self, rho: float) -> float:
        return math.sqrt(max(float(np.array([1, -rho]) @ self.gram @ [1, -rho]), 0))

    @property
    def solution(self) -> tuple[float, float]:
        """ρ and its standard error. Where the instrument moves nothing, they span the possible range."""
        if not self.totals[1]:
            return 0.0, 1.0
        rho = float(np.clip(self.totals[0] / self.totals[1], -1, 1))
        return rho, self.deviation(rho) / abs(float(self.totals[1]))

    @property
    def steadied(self) -> float:
        """ρ for a point estimate. It is drawn towards 0 by as much as 1/(1 − ρ) would err on average."""
        rho, error = self.solution
        gap = 1 - abs(rho)
        return math.copysign(float(np.clip(1 - (gap + math.hypot(gap, 2 * error)) / 2, 0, 0.999)), rho)

    def accepted(self, critical: float) -> Array:
        """Points that span every ρ in (−1, 1) that a test would not reject (Anderson and Rubin)."""
        form = np.outer(self.totals, self.totals) - critical**2 * self.gram
        quadratic = [form[1, 1], -2 * form[0, 1], form[0, 0]]
        roots = [root.real for root in np.roots(quadratic) if not root.imag and abs(root) < EDGE]
        ends = sorted([-EDGE, *roots, EDGE])
        spans = [np.zeros(0)]
        for low, high in pairwise(ends):
            if np.polyval(quadratic, (low + high) / 2) <= 0:
                spans.append(low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2)
        return np.concatenate(spans)


def unbounded(lows: Array, highs: Array, gaps: Array) -> tuple[float, float]:
    """The range of values that are each divided by a gap, such as 1 − ρ. An end over no gap is infinite."""
    closed = gaps < 1e-6
    return (
        -math.inf if (lows[closed] < 0).any() else float(lows.min()),
        math.inf if (highs[closed] > 0).any() else float(highs.max()),
    )
