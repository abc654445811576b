"""A weight as a description, and the unit weights and source scores that follow from it.

A source's score is `constant × level + Σ ξ × slope`. Level and slope are linear in a few *moments*: sums,
over the units that the source reaches, of a column times a per-unit value. Engines only form those sums.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from snipe_spark.core.arrays import Array, Value
from snipe_spark.stats.draws import Draws, Factor
from snipe_spark.stats.neighbourhoods import EDGES, EdgeSubset, Neighbourhoods


class PerUnit(Hashable, Protocol):
    def values(self, hoods: Neighbourhoods) -> Value: ...


class Moment(NamedTuple):
    subset: EdgeSubset
    by: PerUnit | None = None  # None stands for 1


REACH = Moment(EDGES)
Slope = tuple[int, Moment, Value]  # a contrast, and the per-source multiplier of one moment in its slope


class Term(PerUnit, Protocol):
    """A mean-zero part of a weight."""

    def slopes(self, sources: Draws) -> Iterator[Slope]: ...


class Product(NamedTuple):
    """e_order of a factor over a subset, over its size to a `power`, times the unit's `own` ξ."""

    factor: Factor
    order: int
    subset: EdgeSubset = EDGES
    power: int = 0
    own: int | None = None  # a contrast; the subset then holds the other sources
    decay: float = 1.0  # a further factor for each source on the subset

    @property
    def degree(self) -> int:
        """How many sources each of its terms holds."""
        return self.order + (self.own is not None)

    def values(self, hoods: Neighbourhoods) -> Value:
        value = hoods.product(self.factor, self.subset, self.order) if self.order else 1.0
        if self.power:
            value = value / np.maximum(hoods.size(self.subset), 1.0) ** self.power
        if self.decay != 1:
            value = value * self.decay ** hoods.size(self.subset)
        if self.own is not None:
            value = value * (hoods.own.xi(self.own) if hoods.own else 0.0)
        return value

    def slopes(self, sources: Draws) -> Iterator[Slope]:
        if self.own is not None:
            moment, scale = self._replace(own=None)._moment(self.subset._replace(part="own"), sources)
            yield self.own, moment, scale
        apart = self.subset.part == "all" and sources.reach is not None
        for part in ("own", "others") if apart else (self.subset.part,):
            subset = self.subset._replace(part=part)
            own = part == "own"
            # e_m(x; N∖k) = Σ_j (−x_k)^j e_{m−j}(x; N)
            leaving = -sources.factor(self.factor, own=own) if self.order > 1 else 1.0
            for contrast, multiplier in sources.loading(self.factor, own=own).items():
                for remaining in range(self.order - 1, -1, -1):
                    moment, scale = self._replace(order=remaining)._moment(subset, sources)
                    yield contrast, moment, multiplier * scale
                    multiplier = multiplier * leaving if remaining else 0.0

    def _moment(self, subset: EdgeSubset, sources: Draws) -> tuple[Moment, float]:
        """The sum of this product over a subset, as a multiple of one that other weights can share."""
        if not self.order:
            plain = not self.power and self.decay == 1 and self.own is None
            return Moment(subset, None if plain else self._replace(factor=Factor(0))), 1.0
        factor, scale = sources.as_multiple(self.factor)
        return Moment(subset, self._replace(factor=factor)), scale**self.order


class Weight(NamedTuple):
    """constant + Σ coefficient × term."""

    terms: tuple[tuple[Term, float], ...]
    constant: float = 0.0

    def values(self, hoods: Neighbourhoods) -> Array:
        """Each unit's weight less its constant: the part whose expectation is zero."""
        # Highest order first, which forms the lower ones on its way.
        return np.asarray(sum(c * term.values(hoods) for term, c in reversed(self.terms)))

    @property
    def shared(self) -> Weight:
        """The weight whose scores add up to this one's sum: each product is shared among its sources."""
        products = ((term, c) for term, c in self.terms if isinstance(term, Product))
        return Weight(tuple((term, c / term.degree) for term, c in products))

    def multipliers(self, sources: Draws) -> dict[tuple[int, Moment], Value]:
        """By contrast and moment."""
        found: dict[tuple[int, Moment], Value] = {}
        for term, c in self.terms:
            for contrast, moment, multiplier in term.slopes(sources):
                found[contrast, moment] = found.get((contrast, moment), 0.0) + c * multiplier
        return found

    def slopes(self, sources: Draws, sums: Callable[[Moment], Array]) -> dict[int, Array]:
        """By contrast. `sums` gives a moment with the sources along its last axis."""
        found: dict[int, Array] = {}
        for (contrast, moment), multiplier in self.multipliers(sources).items():
            part = multiplier * sums(moment)
            found[contrast] = found[contrast] + part if contrast in found else part
        return found


def scores(sources: Draws, slopes: Mapping[int, Array]) -> Array:
    first, *rest = (sources.xi(contrast) * slope for contrast, slope in slopes.items())
    return sum(rest, first)
