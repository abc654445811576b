"""The test that every route, and the scan, makes of what should be zero, such as a gap between arms."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from snipe_spark.stats.intervals import p_value

# With millions of units any departure is significant. One that is under this many standard deviations
# of a single observation is harmless.
NEGLIGIBLE_GAP = 0.01


class Gap(NamedTuple):
    p_value: float
    value: float
    matters: bool
    name: str = ""

    @staticmethod
    def of(value: float, error: float, df: float | None, sources: float, name: str = "") -> Gap | None:
        if not error:
            return None
        t = value / error
        return Gap(p_value(t, df), value, abs(t) > NEGLIGIBLE_GAP * math.sqrt(sources), name)

    def is_found(self, level: float) -> bool:
        return self.matters and self.p_value < level


def clearest(gaps: Iterable[Gap | None], repeats: int = 1) -> Gap | None:
    """With Bonferroni's p-value, for them all and for so many `repeats`. None if none has a variance."""
    if not (tested := list(filter(None, gaps))):
        return None
    least = min(tested)
    return least._replace(p_value=min(1.0, least.p_value * len(tested) * repeats))
