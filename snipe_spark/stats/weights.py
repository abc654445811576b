"""A weight as a description, and the unit weights and source scores that follow from it.

A source's score is `constant × level + ξ × slope`. Level and slope are linear in a few *moments*: sums,
over the units that the source reaches, of a column times a per-unit factor. Engines only form those sums.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from snipe_spark.stats.products import Value, factor, without, xi

# Which edges are summed ("all", "own" or "others"), and the rollout and degree of the per-unit product.
Moment = tuple[str, float, int]
LEVEL: Moment = ("all", 0.0, 0)


@dataclass(frozen=True)
class Weight:
    """constant + Σ c·e_m((π − p)ξ; N) over `terms` (π, m, c) + Σ c·ξ_own·e_{m−1}(b; N∖own) over `direct`."""

    constant: float = 0.0
    terms: tuple[tuple[float, int, float], ...] = ()
    direct: tuple[tuple[int, float], ...] = ()

    @property
    def order(self) -> int:
        return max([m for _, m, _ in self.terms] + [m for m, _ in self.direct], default=0)


class Neighbourhoods:
    """What the weights need to know about a set of units. Each product is formed once."""

    def __init__(self, products: Callable[[float], Sequence[Value]], own_z: Value = 0, own_p: Value = 0):
        self._form = products
        self._formed: dict[float, Sequence[Value]] = {}
        self._weights: dict[Weight, Value] = {}
        self._own = own_z, own_p

    def products(self, rollout: float) -> Sequence[Value]:
        if rollout not in self._formed:
            self._formed[rollout] = self._form(rollout)
        return self._formed[rollout]

    def _others(self, degree: int) -> Value:
        if degree == 0:
            return 1.0
        return without(self.products(0.0)[: degree + 1], factor(0.0, *self._own))[degree]

    def weight(self, weight: Weight) -> Value:
        """Each unit's weight less its constant: the part whose expectation is zero."""
        if weight not in self._weights:
            total = sum(c * self.products(rollout)[m] for rollout, m, c in weight.terms)
            self._weights[weight] = total + sum(
                c * xi(*self._own) * self._others(m - 1) for m, c in weight.direct
            )
        return self._weights[weight]

    def moment_factor(self, moment: Moment) -> Value:
        edges, rollout, degree = moment
        if edges == "all":
            return self.products(rollout)[degree] if degree else 1.0
        return self._others(degree) * (xi(*self._own) if edges == "others" else 1.0)


def slope_terms(weight: Weight, z: Value, p: Value, *, one_p: bool) -> dict[Moment, Value]:
    """The per-source multiplier of each moment in a source's slope."""
    multipliers: dict[Moment, Any] = {}

    def add_leaving_out(edges: str, rollout: float, degree: int, c: float) -> None:
        # e_m(x; N∖k) = Σ_j (−x_k)^j e_{m−j}(x; N)
        multiplier = c * (rollout - p)
        for remaining in range(degree, -1, -1):
            moment, scale = (edges, rollout if remaining else 0.0, remaining), 1.0
            if one_p and remaining:  # every rollout's product is a multiple of that of rollout 0
                moment, scale = (edges, 0.0, remaining), (1 - rollout / p) ** remaining
            multipliers[moment] = multipliers.get(moment, 0.0) + multiplier * scale
            if remaining:
                multiplier = multiplier * -factor(rollout, z, p)

    for rollout, m, c in weight.terms:
        add_leaving_out("all", rollout, m - 1, c)
    for m, c in weight.direct:
        multipliers["own", 0.0, m - 1] = c
        add_leaving_out("others", 0.0, m - 2, c)
    return multipliers


def moments_of(weights: Iterable[Weight], *, one_p: bool) -> list[Moment]:
    """The moments that the scores of these weights need."""
    return sorted({LEVEL}.union(*(slope_terms(weight, 0, 0.5, one_p=one_p) for weight in weights)))
