"""Metrics that are functions of several totals: ratios, means and percentiles."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.targets import Component, Evaluated, Sum, value_of
from snipe_spark.core.arrays import Array
from snipe_spark.inputs.logs.timeline import Stretch, during
from snipe_spark.stats.percentiles import Grid

_LEAST_BEYOND = 40  # events. A launch's share rests on a quarter of them or fewer


@dataclass(frozen=True, eq=False)
class Derived:
    """A ratio: its first part over its second."""

    name: str
    parts: tuple[str, ...]
    declared: str  # its name over the whole window

    def during(self, stretch: Stretch) -> Derived:
        parts = tuple(during(part, stretch) for part in self.parts)
        return replace(self, name=during(self.name, stretch), parts=parts)

    @property
    def leading(self) -> tuple[str, ...]:
        """The parts that the checks judge, and whose pasts predict all of them."""
        return self.parts[:2]

    @property
    def sizes(self) -> Sequence[int]:
        """The parts that must be told from zero, for it to have a lift."""
        return 0, 1

    def values(self, states: Sequence[Array]) -> list[tuple[float, Array]]:
        """From the parts' means in each state of the world: its value, and the gradient of that."""
        return [(top / bottom, np.array([1, -top / bottom]) / bottom) for top, bottom in states]

    def doubt(self, totals: Array) -> str | None:
        """Why it can have no interval, from the parts' totals."""
        return None

    def lacking(self, means: Array) -> set[int]:
        """The steps at which it needs further parts."""
        return set()


@dataclass(frozen=True, eq=False)
class Percentile(Derived):
    """Its second part counts the events, and the others those up to each threshold of the grid."""

    grid: Grid

    @property
    def sizes(self) -> Sequence[int]:
        return (1,)

    def values(self, states: Sequence[Array]) -> list[tuple[float, Array]]:
        shares = [np.delete(means, 1) / means[1] for means in states]
        found = zip(self.grid.percentiles(shares), shares, states, strict=True)
        return [(x, np.insert(slopes, 1, -slopes @ own) / means[1]) for (x, slopes), own, means in found]

    def doubt(self, totals: Array) -> str | None:
        if totals[1] * min(self.grid.share, 1 - self.grid.share) >= _LEAST_BEYOND:
            return None
        return (
            f"too few events lie beyond the percentile for an interval, which needs {_LEAST_BEYOND}, so take "
            "one nearer the median or a longer window"
        )

    def lacking(self, means: Array) -> set[int]:
        return self.grid.lacking(np.delete(means, 1) / means[1])


State = tuple[Sum, ...]  # the mean of each part, in some state of the world


class Between(NamedTuple):
    """A metric's value in one state, less that in another if there is one."""

    metric: Derived
    states: tuple[State, ...]
    relative: bool = False  # to its size in the last state, which may be a third
    sign: float = 1.0

    @property
    def sums(self) -> list[Sum]:
        return [part for state in self.states for part in state]

    @property
    def denominators(self) -> list[Sum]:
        lower = [self.states[-1][k] for k in self.metric.sizes] if self.relative else []
        return [*(state[1] for state in self.states), *lower]

    def means(self, means: Mapping[Component, float]) -> list[Array]:
        return [np.array([value_of(part, means) for part in state]) for state in self.states]

    def evaluated(self, means: Mapping[Component, float]) -> Evaluated | None:
        states = self.means(means)
        if not all(each[1] for each in states):
            return None
        values, gradients = zip(*self.metric.values(states), strict=True)
        if not (base := values[-1] if self.relative else 1.0):
            return None
        slopes = self.sign / abs(base) * np.array([1.0, -1.0, 0.0][: len(values)])
        value = self.sign / abs(base) * (values[0] - sum(values[1:2]))
        slopes[-1] -= self.relative * value / base
        gradient = defaultdict[Component, float](float)
        for state, slope, of_parts in zip(self.states, slopes.tolist(), gradients, strict=True):
            for terms, of_part in zip(state, of_parts.tolist(), strict=True):
                for part, c in terms:
                    gradient[part] += slope * of_part * c
        return float(value), gradient
