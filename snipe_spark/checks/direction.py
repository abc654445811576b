"""Do effects run against the edges, as when a table of follows is read the wrong way round?"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Evidence, HypothesisCheck, Verdict
from snipe_spark.checks.gaps import NEGLIGIBLE_GAP
from snipe_spark.checks.levels import LEVELS
from snipe_spark.stats.intervals import p_value

_NOT_SOUGHT = "Effects against the edges were not looked for"


class ReversedEdges(HypothesisCheck):
    name = "reversed-edges"

    @property
    def applies(self) -> bool:
        return self.network.directed

    def targets(self) -> Iterable[Target]:
        return self.analysis_plan.sharpest.values()

    def verdicts(self, evidence: Evidence) -> Iterable[Verdict]:
        """A graph that lists each edge both ways has no direction to get wrong."""
        followed = self.network.has_own and not evidence.design_in_doubt
        return () if followed and evidence.feedback.is_symmetric else super().verdicts(evidence)

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        if not self.network.has_own:
            reason = "that needs units that were randomised one by one, with self-loops"
            return Verdict("skipped", f"{_NOT_SOUGHT}: {reason}.")
        if evidence.design_in_doubt:
            return Verdict("skipped", f"{_NOT_SOUGHT}: the design is to be mended first.")
        scores = evidence.feedback.backward(hypothesis)
        total, error, df = scores.adjusted(0, [1]) if scores else (0.0, 0.0, None)
        if not error:
            return Verdict("skipped", f"{_NOT_SOUGHT}: the outcome does not vary.")
        p = self.corrected(p_value(total / error, df))
        followed = evidence.feedback.followed.share * self.network.facts.units
        if p >= LEVELS[self.name] or abs(total / error) < NEGLIGIBLE_GAP * math.sqrt(followed):
            return Verdict("pass", "No effect was found that runs against the edges.", p_value=p)
        finding = (
            f'Treating the unit that an edge leads to changes the "{self.outcome_name(hypothesis)}" of the '
            "unit that it comes from. So effects run against the edges, and the estimate leaves those out."
        )
        flip = "leave --reverse out" if self.options.reverse else "use --reverse"
        remedy = f"If the edges point the wrong way, {flip}. If effects run both ways, use --undirected."
        return Verdict("warn", finding, remedy, p)
