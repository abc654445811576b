"""Is the graph enough, or do treatments further away change an outcome too?"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

from snipe_spark.analysis.feedback import Ring
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.support import cascade_obstacle
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Evidence, HypothesisCheck, Verdict
from snipe_spark.checks.levels import LEVELS
from snipe_spark.stats.intervals import critical_value, p_value

_ALONG = 0.875  # of that level is for a cascade that adds to the effect, as most do


class RingCheck(HypothesisCheck):
    """Its kinds share one pass."""

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        return [self.analysis_plan.sharpest[hypothesis]]

    def obstacle(self, evidence: Evidence) -> str | None:
        if not self.network.has_own:
            return "it needs units that were randomised one by one, with self-loops"
        return "the design is to be mended first" if evidence.design_in_doubt else None

    @abstractmethod
    def judged(self, ring: Ring, name: str, sample: str, evidence: Evidence) -> Verdict: ...

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        if reason := self.obstacle(evidence):
            return Verdict("skipped", f"Effects from two hops away were not looked for: {reason}.")
        if not (ring := evidence.feedback.ring(hypothesis)):
            return Verdict("skipped", "No varying outcome has a randomised user exactly two hops away.")
        share = evidence.feedback.followed.share
        sample = f" in a sample of {share:.1%} of the units" if share < 1 else ""
        return self.judged(ring, self.outcome_name(hypothesis), sample, evidence)


class TwoHops(RingCheck):
    name = "two-hops"

    def obstacle(self, evidence: Evidence) -> str | None:
        if self.options.hops == 2:
            return "the graph already reaches two hops"
        return "--cascade allows for them" if self.options.cascade else super().obstacle(evidence)

    def judged(self, ring: Ring, name: str, sample: str, evidence: Evidence) -> Verdict:
        if (p := self.corrected(p_value(ring.statistic, ring.df))) >= LEVELS[self.name]:
            return Verdict("pass", f"No effect from two hops away was found{sample}.", p_value=p)
        finding = (
            f'Treating the neighbours of a unit\'s neighbours changes its "{name}" '
            "too, so the graph is too narrow and the estimate leaves that part out."
        )
        return Verdict(
            "warn", finding, "If the effect stops there, use --hops 2, or add the ties that are missing.", p
        )


class Cascades(RingCheck):
    name = "cascade"

    def judged(self, ring: Ring, name: str, sample: str, evidence: Evidence) -> Verdict:
        share = _ALONG if ring.statistic > 0 else 1 - _ALONG
        p = self.corrected(p_value(ring.statistic, ring.df) / 2 / share)
        if self.options.cascade:
            found = "Outcomes move" if p < LEVELS[self.name] else "Outcomes may move"
            allowed = f"{found} neighbours' outcomes, which the headline allows for."
            return Verdict("pass", allowed, p_value=p, could_fail=False)
        if p >= LEVELS[self.name]:
            whole = not evidence.feedback.model.network.design.partial_graph
            unseen = ring.unseen(critical_value(self.options.confidence, ring.df)) if whole else None
            return Verdict(
                "pass", f"No sign that outcomes move neighbours' outcomes{sample}.", p_value=p, unseen=unseen
            )
        finding = (
            f'"{name}" changes with treatments {"three" if self.options.hops == 2 else "two"} hops away, '
            "as when outcomes move neighbours' outcomes. Such effects travel any distance, and the "
            "estimate leaves most of them out."
        )
        reason = cascade_obstacle(self.network, self.options)
        return Verdict("warn", finding, "Use --cascade" + (f", but {reason}." if reason else "."), p)
