"""Do neighbours' treatments change the outcome at all?"""

from __future__ import annotations

import math
from collections.abc import Sequence

from snipe_spark.analysis.analysis_plan import AnalysisPlan
from snipe_spark.analysis.estimands import target_of
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import (
    Evidence,
    HypothesisCheck,
    Verdict,
)
from snipe_spark.checks.levels import FINDING

NOT_FOUND = "No spillover was detected, though a small one could go unseen."
_PLAIN_SHARE = 0.1  # of the level, for the unweighted test, which sees effects on hubs
_SETTLED = 1e-6  # a p-value that no sharper test need improve on


def spillover_probes(analysis_plan: AnalysisPlan, hypothesis: Hypothesis) -> list[Target]:
    """The first-order spillover, and the direct effect where a unit has one."""
    question = analysis_plan.sharp.ask(hypothesis, 1)
    if not analysis_plan.model.network.has_own:
        return [question.probe(question.total())]
    return [question.probe(target_of(question, name).formula[0].top) for name in ("spillover", "direct")]


def spillover_test(evidence: Evidence, hypothesis: Hypothesis) -> tuple[float, float] | None:
    """The p-value and the sign, from SNIPE's own test and the one that is weighted by precision."""
    plain = evidence.test(spillover_probes(evidence.analysis_plan, hypothesis)[0])
    if not (plain and evidence.analysis_plan.model.network.has_own):
        return None
    settled = plain.p_value / _PLAIN_SHARE <= _SETTLED
    sharp = None if settled else evidence.same_lifts.get(hypothesis)
    return either_test((plain.p_value, plain.value), sharp and (sharp.p_value, sharp.spillover))


def either_test(
    plain: tuple[float, float] | None, sharp: tuple[float, float] | None
) -> tuple[float, float] | None:
    """Each is a p-value and a value with the spillover's sign. They share the level."""
    tests = [
        (test[0] / share, test[1])
        for test, share in ((plain, _PLAIN_SHARE), (sharp, 1 - _PLAIN_SHARE))
        if test
    ]
    return (min(1.0, min(tests)[0]), math.copysign(1, min(tests)[1])) if tests else None


def finding(sign: float) -> str:
    return (
        f"Neighbours' treatments {'raise' if sign > 0 else 'lower'} the outcome. SNIPE counts that, "
        "and a difference in means does not."
    )


class Spillover(HypothesisCheck):
    name = "spillover"
    runs = "deep"
    alarms = False  # it endangers the difference in means, and not the answer

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        return spillover_probes(self.analysis_plan, hypothesis)

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        if not (test := spillover_test(evidence, hypothesis)):
            reason = "This design or outcome cannot separate a unit's own treatment from its neighbours'."
            return Verdict("skipped", reason)
        if (p := self.over_arms(test[0] * self.options.looks)) >= FINDING:
            return Verdict("pass", NOT_FOUND, p_value=p)
        return Verdict("warn", finding(test[1]), p_value=p)
