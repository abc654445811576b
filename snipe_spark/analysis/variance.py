"""The variances of docs/method.md, in its symbols: S, S̄, E, κ and P, and how they combine."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

OVER_PAIRS = ("robust", "neighborhood")
NEED_PAIRS = (*OVER_PAIRS, "aronow-samii")
TIGHTENED = ("auto", "robust", "exposure")  # those that use κ
PLAIN_ONLY = ("aronow-samii", "bound")


class Dependence(NamedTuple):
    """What a route knows of one target beyond its scores. None is what it did not work out."""

    pairs: float | None = None  # P, of the residuals from one fit to all units
    covariance: float | None = None  # between the sources' scores, where that is summed as such
    own: tuple[float, float] | None = None  # for κ: Σ X_i², and what S holds of the same units' terms
    aronow_samii: float | None = None


@dataclass
class VarianceComponents:
    """Of one estimate, on its own scale."""

    score: float = 0.0  # S
    expected: float = 0.0  # S̄
    explained: float = 0.0  # E
    once: float = 1.0  # κ
    pairs: float | None = None  # P
    df: float | None = None
    correction: float = 0.0  # what the correction for a curve adds to each variance
    aronow_samii: float | None = None
    bound: float | None = None

    def variances(self) -> dict[str, float | None]:
        """By name; None where the components were not computed."""
        floor = max(self.score, self.expected)
        pairs = self.pairs
        widened = self.score + math.sqrt(self.score * min(self.explained, self.score))
        first_order = {
            "score": self.score,
            "conservative": 2 * self.score,
            "neighborhood": None if pairs is None else max(self.score, pairs),
            "robust": None if pairs is None else max(self.once * floor, pairs),
            "exposure": self.once * max(floor, widened),
            "aronow-samii": self.aronow_samii,
            "bound": self.bound,
        }
        return {name: None if each is None else each + self.correction for name, each in first_order.items()}
