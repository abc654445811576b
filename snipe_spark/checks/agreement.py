"""Do two estimates of one thing differ by more than their difference's own error?"""

from __future__ import annotations

from collections.abc import Sequence

from snipe_spark.analysis.estimands import target_of
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.balance import GRAPH_CAUSE
from snipe_spark.checks.base import (
    Evidence,
    HypothesisCheck,
    Verdict,
)
from snipe_spark.checks.levels import LEVELS
from snipe_spark.output.wording import number


class EstimatorsAgree(HypothesisCheck):
    name = "estimators-agree"

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        return [
            target_of(self.analysis_plan.plain.ask(hypothesis))
            - target_of(self.analysis_plan.adjusted.ask(hypothesis))
        ]

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        if not (test := evidence.test(*probes)):
            return Verdict("skipped", "The adjustment changes nothing here, or could not be fitted.")
        if (p := self.corrected(test.p_value)) >= LEVELS[self.name] or (
            self.options.adjust and not test.matters
        ):
            return Verdict("pass", "Plain and adjusted SNIPE agree as well as can be expected.", p_value=p)
        return Verdict(
            "warn",
            f"Plain and adjusted SNIPE differ by {number(abs(test.value))} on "
            f'"{self.outcome_name(hypothesis)}", far more than chance allows. Both are unbiased if the '
            "experiment is as described, so it probably is not.",
            "Doubt --p, whether it was the same for all (if not, use --strata or give --p a column), "
            "whether rows were lost, and any --covariate that treatment may have moved. " + GRAPH_CAUSE,
            p,
        )
