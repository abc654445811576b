"""The deeper checks of each outcome's model and interval, which `diagnose` adds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from scipy.special import bdtrc

from snipe_spark.analysis.estimands import target_of, targets_of
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.support import order_obstacle
from snipe_spark.analysis.targets import Quotient, Target
from snipe_spark.checks.base import Evidence, HypothesisCheck, Verdict, status
from snipe_spark.checks.cautions import is_concentrated
from snipe_spark.checks.levels import FINDING, LEVELS
from snipe_spark.core.privacy import private
from snipe_spark.output.row import Detail
from snipe_spark.output.wording import number
from snipe_spark.stats.estimands import next_visible_order, total_effect
from snipe_spark.stats.intervals import critical_value, degrees_of_freedom
from snipe_spark.stats.rerandomisation import RERANDOMISATIONS


class DeepCheck(HypothesisCheck):
    runs = "deep"


class InteractionOrder(DeepCheck):
    name = "interaction-order"

    @property
    def higher(self) -> int:
        return next_visible_order(self.options.beta, self.network.one_p)

    @property
    def obstacle(self) -> str | None:
        if reason := self.design.obstacles.get("interaction-order"):
            return reason
        if self.options.curved:
            return "the headline allows for a curve"
        return order_obstacle(self.network, self.higher)

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        if self.obstacle:
            return []
        question = self.analysis_plan.adjusted.ask(hypothesis)
        added = partial(total_effect, self.higher, above=self.options.beta)
        return [
            question.target(
                question.label("test"), Quotient(question.mean(question.comparison.effect(added)))
            )
        ]

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        if not probes:
            return Verdict("skipped", f"Higher orders are not tried: {self.obstacle}.")
        beta = self.options.beta
        higher = self.higher
        p = evidence.row(probes[0]).p_value
        if p is None or self.network.facts.max_degree < higher:
            return Verdict("skipped", f"The data cannot show effects of order {higher}.")
        fired = self.corrected(p) < LEVELS[self.name]
        p = self.over_arms(p)
        if fired:
            finding = (
                f"Effects of order {higher} are visible, so β = {beta} is probably too low and the "
                "estimate biased."
            )
            return Verdict("warn", finding, f"Use --beta {higher}.", p)
        finding = f"No sign that β = {beta} is too low: effects of order {higher} cannot be told from zero."
        return Verdict("pass", finding, p_value=p)


class BetaSensitivity(InteractionOrder):
    name = "beta-sensitivity"

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        beta = self.options.beta
        p = self.network.one_p
        orders = sorted({*(lower for lower in range(1, beta) if lower % 2 or p != 0.5), beta, self.higher})
        return [
            target_of(self.analysis_plan.sharp.ask(hypothesis, order))
            for order in orders
            if not self.obstacle
        ]

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        usable = [row for target in probes if (row := evidence.row(target)).ci_lower is not None]
        if len(usable) < 2:
            return Verdict("skipped", "There are no two estimates to compare.")
        kept = [row for row in usable if row.beta >= self.options.beta] or usable
        apart = max(row.ci_lower or 0 for row in kept) > min(row.ci_upper or 0 for row in kept)
        listed = "; ".join(
            f"β = {r.beta}: {number(r.estimate)} ({number(r.ci_lower)} to {number(r.ci_upper)})"
            for r in usable
        )
        finding = (
            "A higher β gives a clearly different estimate."
            if apart
            else "The interval at a higher β overlaps this one."
        )
        details = [
            {key: getattr(row, key) for key in ("beta", "estimate", "ci_lower", "ci_upper")} for row in usable
        ]
        return Verdict(status(apart), f"{finding} {listed}.", f"Use --beta {self.higher}.", details=details)


class InfluentialSources(DeepCheck):
    name = "influential-sources"
    alarms = False  # the caution on concentration says it

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        return [self.analysis_plan.sharpest[hypothesis]]

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        estimate = evidence.found.estimates[probes[0]]
        if not estimate.largest:
            return Verdict("skipped", "The estimate has no variance to share out.")
        fired = is_concentrated(estimate)
        top = estimate.largest[0]
        finding = (
            "A few randomised users carry most of the variance."
            if fired
            else "The variance is spread over many sources."
        )
        details: list[Detail] = [
            {"id": private(source), "variance_share": share, "units_reached": reached}
            for share, source, reached in estimate.largest
        ]
        largest = f"The largest{private(f', id {top.id},', '')} carries {top.square:.1%}."
        return Verdict(status(fired), f"{finding} {largest}", details=details)


class Rerandomisation(DeepCheck):
    """An assignment drawn again has no effect on the outcomes, so each rejection is a false alarm."""

    name = "a-a-test"

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        question = self.analysis_plan.adjusted.ask(hypothesis)
        total = (targets_of(question, "slope") or targets_of(question, "tte"))[-1]
        return [replace(question.probe(total.formula[0].top), rerandomise=True)]

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        rerandomisations = evidence.found.estimates[probes[0]].rerandomisations
        if rerandomisations is None:
            return Verdict("skipped", "The outcome does not vary.")
        alarms = sum(
            bool(
                abs(total)
                > critical_value(1 - FINDING, degrees_of_freedom(squares, fourth)) * math.sqrt(squares)
            )
            for total, squares, fourth in rerandomisations.T
        )
        p = self.over_arms(float(bdtrc(alarms - 1, RERANDOMISATIONS, FINDING)))
        return Verdict(
            status(p < LEVELS[self.name]),
            f"With the assignment drawn again {RERANDOMISATIONS} times, {alarms / RERANDOMISATIONS:.1%} of "
            f"tests found a false effect; {FINDING:.0%} is expected.",
            "The outcome is too rare or too skewed for a normal approximation: treat a borderline result "
            "with care.",
            p,
            details=[{"redraws": RERANDOMISATIONS, "false_alarms": alarms}],
        )
