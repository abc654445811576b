"""Rows that are narrower for an assumption of their own: does SNIPE, which needs none, contradict them?"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from snipe_spark.analysis.estimands import target_of
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import (
    Evidence,
    HypothesisCheck,
    Verdict,
)
from snipe_spark.checks.levels import LEVELS
from snipe_spark.stats.intervals import p_value


class AssumedRow(HypothesisCheck):
    """Its name is the row's."""

    alarms = False  # it endangers that row alone
    otherwise: ClassVar[str]  # what a difference shows
    alike: ClassVar[str]  # why there may be nothing to compare

    @abstractmethod
    def p_value(
        self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]
    ) -> float | None: ...

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        if hypothesis not in self.analysis_plan.overall:
            return Verdict("skipped", "A denominator has no such row.")
        if (found := self.p_value(evidence, hypothesis, probes)) is None:
            return Verdict("skipped", self.alike)
        if (p := self.corrected(found)) < LEVELS[self.name]:
            return Verdict(
                "warn",
                f"The {self.name} row differs from SNIPE, so {self.otherwise}.",
                "Do not use that row.",
                p,
            )
        return Verdict(
            "pass", f"The {self.name} row agrees with SNIPE, though a small bias could go unseen.", p_value=p
        )


class WeightedExposure(AssumedRow):
    name = "weighted-exposure"
    otherwise = "effects are not proportional to --weight"
    alike = "The weights do not vary within a unit, so weighted exposure is SNIPE."

    @property
    def applies(self) -> bool:
        return bool(self.analysis_plan.ties.exposure)

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        row = self.analysis_plan.ties.exposure.get(hypothesis)
        return [row - target_of(self.analysis_plan.linear[0].ask(hypothesis))] if row else []

    def p_value(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> float | None:
        return test.p_value if (test := evidence.test(*probes)) else None


class SameLiftAgrees(AssumedRow):
    name = "same-lift"
    otherwise = "the lift is not the same for all"
    alike = "The outcome does not vary, or no unit has a neighbour."

    @property
    def applies(self) -> bool:
        return self.analysis_plan.has_same_lift

    def p_value(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> float | None:
        """As if the two were independent. They move together, so this errs towards agreement."""
        same = evidence.same_lifts.get(hypothesis)
        row = evidence.row(self.analysis_plan.sharpest[hypothesis])
        if not (same and row.std_error and row.estimate is not None):
            return None
        return p_value((same.total - row.estimate) / math.sqrt(same.variance + row.std_error**2), row.df)
