"""What weights need to know about a set of units: the truncated products over their sources."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array, Value, row_sums
from snipe_spark.stats.draws import Draws, Factor
from snipe_spark.stats.products import products_from_counts, products_of_rows


class EdgeSubset(NamedTuple):
    """Which of a unit's edges a sum runs over, and the name of the multiplier on each.

    A multiplier that the design does not define is 1.
    """

    part: Literal["all", "own", "others"] = "all"
    multiplier: str = "design"


EDGES = EdgeSubset()

OTHERS = EdgeSubset("others")


class Neighbourhoods(ABC):
    """Units lie along the last axis. Each product is formed once."""

    def __init__(self, degree: Array, own: Draws | None):
        self.degree = degree
        self.own = own
        # Each unit's sum of the correlations between pairs of its sources, and of its other sources.
        self.dependence: tuple[Value, Value] = (0.0, 0.0)
        self._formed: dict[tuple[Factor, EdgeSubset], Sequence[Value]] = {}

    def size(self, subset: EdgeSubset) -> Array:
        return self.degree - 1 if self.own and subset.part == "others" else self.degree

    def product(self, factor: Factor, subset: EdgeSubset, order: int) -> Value:
        """e_order of the factors on a subset."""
        if len(formed := self._formed.get((factor, subset), ())) <= order:  # other threads may replace it
            formed = self._formed[factor, subset] = self._products(factor, subset, order)
        return formed[order]

    @abstractmethod
    def _products(self, factor: Factor, subset: EdgeSubset, order: int) -> Sequence[Value]: ...

    @abstractmethod
    def excess_treated(self, contrast: int) -> Array:
        """How far the number of treated sources is above its expectation."""


class Counted(Neighbourhoods):
    """Where all sources share one p, the number that are treated says everything."""

    def __init__(
        self,
        treated: Array,
        degree: Array,
        p: float,
        own_z: Array | None = None,
        listed: Listed | None = None,
    ):
        """`listed` serves the subsets whose edges have multipliers."""
        super().__init__(degree, None if own_z is None else Draws([own_z], [p]))
        self._treated = treated
        self.p = p
        self._listed = listed

    def treated(self, subset: EdgeSubset) -> Array:
        return self._treated - self.own.treated[0] if self.own and subset.part == "others" else self._treated

    def _products(self, factor: Factor, subset: EdgeSubset, order: int) -> Sequence[Value]:
        if self._listed and subset.multiplier in self._listed._multipliers:
            return self._listed._products(factor, subset, order)
        rollout = self.p + float(Draws([], [self.p]).loading(factor)[0])
        return products_from_counts(self.treated(subset), self.size(subset), self.p, rollout, order)

    def excess_treated(self, contrast: int) -> Array:
        return self._treated - self.p * self.degree


class Listed(Neighbourhoods):
    """Any design, edge by edge. `own_edge` is where each unit's edge from itself stands."""

    def __init__(
        self,
        indptr: Array,
        edges: Draws,
        own: Draws | None,
        own_edge: Array | None,
        multipliers: Mapping[str, Array],
    ):
        super().__init__(np.diff(indptr), own)
        self._indptr = indptr
        self._edges = edges
        self._own_edge = own_edge
        self._multipliers = multipliers

    def _products(self, factor: Factor, subset: EdgeSubset, order: int) -> Sequence[Value]:
        values = np.asarray(self._edges.factor(factor))
        if self.own:
            values[self._own_edge] = 0 if subset.part == "others" else self.own.factor(factor, own=True)
        if subset.multiplier in self._multipliers:
            values *= self._multipliers[subset.multiplier]
        return products_of_rows(self._indptr, values, order)

    def excess_treated(self, contrast: int) -> Array:
        return row_sums(self._indptr, self._edges.excess(contrast))
