"""The rows of --cascade: each total with its lift, and the strength of the feedback."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, partial

from snipe_spark.analysis.cascade import Cascade
from snipe_spark.analysis.feedback import Feedback
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.rows import baseline_row, with_straight_lift
from snipe_spark.output.row import Row
from snipe_spark.stats.intervals import critical_value, p_value

NAME = "snipe-cascade"
_UNBOUNDED = (
    "the data do not rule out feedback so strong that effects never fade, so the interval is unbounded"
)


class CascadeRows:
    def __init__(self, feedback: Feedback):
        self._feedback = feedback
        self._options = feedback.model.options
        self._total = cache(partial(Cascade(feedback).total, confidence=self._options.confidence))
        self._modelled = 0.0  # the most of any total's feedback that rests on hubs responding as others do

    def assumptions(self) -> list[str]:
        hubs = f" Hubs pass on {self._modelled:.0%} of it, and are taken to respond as other units do."
        own_ways = [
            f"snipe-cascade {what}, so {flag} changes only the one-hop rows."
            for flag, what, given in (
                ("--no-adjust", "always adjusts", not self._options.adjust),
                ("--variance", "inverts a test of its own", self._options.variance != "auto"),
            )
            if given
        ]
        return [
            *own_ways,
            "snipe-cascade assumes that each outcome moves by one multiple, the `feedback`, of the "
            "neighbours' mean outcome, and that this had settled when outcomes were measured."
            + hubs
            * (self._modelled > 0.05),
        ]

    def _series(self, hypothesis: Hypothesis) -> int:
        return [each.outcome for each in self._feedback.series].index(hypothesis.outcome)

    def total(self, like: Row, hypothesis: Hypothesis) -> Row:
        """`like` is the one-hop total."""
        if like.estimate is None or not like.std_error:
            return replace(like, estimator=NAME)
        found = self._total(self._series(hypothesis), hypothesis.comparison)
        self._modelled = max(self._modelled, found.modelled)
        row = replace(
            baseline_row(like, NAME, found.estimate, ""),
            std_error=found.std_error,
            ci_lower=found.lower,
            ci_upper=found.upper,
            p_value=found.p_value,
            df=found.df,
            variance_method="inverted",
            note=None if math.isfinite(found.upper - found.lower) else _UNBOUNDED,
        )
        return self._with_lift(row, hypothesis)

    def _with_lift(self, row: Row, hypothesis: Hypothesis) -> Row:
        """The mean outcome is straight in each arm's share, so the totals give the level compared with."""
        model = self._feedback.model
        asked = hypothesis.comparison
        facts = model.network.people.facts
        level = model.columns.measures.outcomes[hypothesis.outcome].centre
        assert facts.shares is not None
        shares = facts.shares[:, 0] / facts.sources / model.network.people.launched_share
        for other in model.network.design.comparisons:
            if other.against is None:
                total = self._total(self._series(hypothesis), other).estimate
                level += total * ((other.contrast == asked.against) - shares[other.contrast])
        return with_straight_lift(row, float(level), float(shares[asked.contrast]))

    def feedback(self, like: Row, hypothesis: Hypothesis) -> Row:
        found = self._feedback.pooled(self._series(hypothesis))
        ring = self._feedback.ring(hypothesis)
        row = replace(
            baseline_row(like, NAME, None, "no randomised user is two hops from a varying outcome"),
            estimand="feedback",
            arm=None,
            versus=None,
        )
        if not (ring and found.deviation(0)):
            return row
        rho, error = found.solution
        points = found.accepted(critical_value(self._options.confidence, ring.df))
        return replace(
            row,
            estimate=rho,
            std_error=error,
            ci_lower=round(float(points.min(initial=rho)), 8),
            ci_upper=round(float(points.max(initial=rho)), 8),
            p_value=p_value(float(found.totals[0]) / found.deviation(0), ring.df),
            df=ring.df,
            variance_method="inverted",
            note=None,
        )
