"""What a design can compare, and the weights that estimate each effect of that comparison."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from snipe_spark.stats import estimands as weights
from snipe_spark.stats.neighbourhoods import EdgeSubset
from snipe_spark.stats.weights import Weight


class Summand(NamedTuple):
    """A multiple of the mean of outcome × `weight`."""

    contrast: int
    weight: Weight
    coefficient: float = 1.0


Formula = list[Summand]


@dataclass(frozen=True)
class Comparison:
    """Of one arm with control, or `against` another arm. The labels are None with two arms."""

    contrast: int = 0
    against: int | None = None
    arm: str | None = None
    versus: str | None = None
    own_edges: EdgeSubset | None = None  # isolate a unit's own treatment, where its own ξ does not
    stage: str | None = None  # in which `contrast` was observed

    @property
    def contrasts(self) -> Sequence[int]:
        """Those that carry the arm's effect."""
        return [self.contrast]

    @property
    def slopes(self) -> Sequence[tuple[float, Comparison]]:
        """The points of the rollout curve at which a slope is measured, if there are several."""
        return ()

    def effect(self, weight: Callable[[int], Weight]) -> Formula:
        """From each contrast's weight."""
        sides = [(self.contrast, 1.0)] + ([] if self.against is None else [(self.against, -1.0)])
        return [Summand(each, weight(each), sign) for each, sign in sides]

    def total(self, beta: int) -> Formula:
        return self.effect(partial(weights.total_effect, beta))

    def direct(self, beta: int) -> Formula:
        return self.effect(partial(weights.direct_effect, beta, subset=self.own_edges))

    def order(self, beta: int, order: int) -> Formula:
        return self.effect(partial(weights.effect_of_order, beta, order))

    def along(self, beta: int, subset: EdgeSubset) -> Formula:
        """The first-order effect along some of the edges."""
        return self.effect(partial(weights.total_effect, 1, subset=subset))

    def level(self, beta: int, share: float) -> Formula:
        """The mean outcome if this share had the arm, and the rest control."""
        return self.effect(partial(weights.mean_outcome, beta, share))[:1]

    def reference(self, beta: int) -> Formula:
        """The mean outcome with everyone in control, or in the arm that is compared with."""
        return self.level(beta, 0.0) if self.against is None else Comparison(self.against).level(beta, 1.0)
