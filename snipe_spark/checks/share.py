"""Is the treated share the one that p implies, overall and within each segment?"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc

from snipe_spark.analysis.columns import View
from snipe_spark.analysis.credits import Tally
from snipe_spark.checks.base import Check, Evidence, Verdict
from snipe_spark.checks.gaps import NEGLIGIBLE_GAP
from snipe_spark.checks.levels import LEVELS
from snipe_spark.core.arrays import Array
from snipe_spark.stats.intervals import p_value


class Share(NamedTuple):
    where: str
    treated: float
    expected: float
    variance: float

    @property
    def p_value(self) -> float:
        """Of the binomial count with this mean and variance, which is exact under one p."""
        p = 1 - self.variance / self.expected
        total = round(self.expected / p)
        if abs(total * p - self.expected) > 1e-6 * self.expected or total > 2**31 - 2 or self.treated > total:
            return p_value(max(abs(self.treated - self.expected) - 0.5, 0) / math.sqrt(self.variance))
        count = round(self.treated)
        return min(1.0, 2 * float(min(bdtr(count, total, p), bdtrc(count - 1, total, p))))

    @property
    def matters(self) -> bool:
        p = 1 - self.variance / self.expected
        return abs(self.treated - self.expected) / self.variance * (1 - p) > NEGLIGIBLE_GAP


def _by_segment(segments: int, contrasts: int, view: View) -> Array:
    """Signal × segment × (treated, expected, variance)."""
    own = view.hoods.own
    segment = view.values.segment + 1
    assert own
    sums = []
    for contrast in range(contrasts):
        p = own.treated[contrast] - own.excess(contrast)
        each = (own.treated[contrast], p, p * (1 - p))
        sums.append(np.column_stack([np.bincount(segment, x, segments + 1)[1:] for x in each]))
    return np.array(sums)


_MISMATCH = "The treated share is implausible, which is a sample ratio mismatch"


class TreatedShare(Check):
    name = "treated-share"
    of_design = True

    @cached_property
    def _tally(self) -> Callable[[View], Array] | None:
        segments = len(self.model.columns.measures.segments)
        return (
            partial(_by_segment, segments, self.network.design.contrasts)
            if segments and self.network.has_own
            else None
        )

    def tallies(self) -> list[Tally]:
        return [self._tally] if self._tally else []

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        people = self.network.people
        names = list(map(self.design.arm_name, range(self.design.contrasts)))
        facts = people.facts
        assert facts.shares is not None
        totals = [facts.sources - facts.unexposed] * len(names) if facts.present is None else facts.present
        overall = [
            Share(
                f"{sums[0] / total:.1%} of {total:,} {people.noun} are {name}, and p implies "
                f"{sums[1] / total:.1%}.",
                *sums,
            )
            for name, total, sums in zip(names, totals, facts.shares, strict=True)
            if sums[2]
        ]
        if self.options.p is None:
            yield Verdict(
                "skipped", "No p was given to compare the treated share with: each stratum's own is used."
            )
            return
        worst, p = _worst(overall)
        if p < LEVELS[self.name] and worst.matters:
            remedy = (
                "The estimate uses each stratum's own share, so check that no rows were lost, or correct --p."
                if self.design.fixed_counts
                else "A wrong p biases the estimate. Check --p and that no rows were lost; if the share "
                "differed between cohorts, name their column with --strata."
            )
            yield Verdict("warn", f"{_MISMATCH}: {worst.where}", remedy, p)
            return
        segments = self.model.columns.measures.segments
        within = [
            Share(
                f"{sums[0]:,.0f} units are {name} in segment {segment}, and p implies {sums[1]:,.0f}.", *sums
            )
            for name, by_segment in zip(
                names, evidence.found.tally(self._tally) if self._tally else (), strict=False
            )
            for segment, sums in zip(segments, by_segment, strict=True)
            if sums[2] > 1e-9
        ]
        if within and (found := _worst(within))[1] < LEVELS[self.name] and found[0].matters:
            remedy = (
                f"If the share differed by segment, use --strata {self.options.by} or give --p a column. "
                "Otherwise treatment may have changed who is in which segment."
            )
            yield Verdict("warn", f"{_MISMATCH}: {found[0].where}", remedy, found[1])
        elif p < LEVELS["sample-ratio"]:
            gap = f"{worst.treated:,.0f} against {worst.expected:,.0f} expected"
            finding = (
                f"There is a sample ratio mismatch: {gap} (p = {max(p, 1e-300):.0e}). The gap is small, but "
                "chance does not explain it, so rows were probably lost or added in one arm."
            )
            remedy = "Find those rows, as they may not be like the others, or give --p to more digits."
            yield Verdict("warn", finding, remedy, p, slight=True)
        else:
            yield Verdict("pass", worst.where, p_value=p)


def _worst(shares: list[Share]) -> tuple[Share, float]:
    """With Bonferroni's p-value."""
    worst = min(shares, key=lambda share: share.p_value)
    return worst, min(1.0, worst.p_value * len(shares))
