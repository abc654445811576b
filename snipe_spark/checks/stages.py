"""Can the chosen order follow a ramp's slopes, and would a lower one do?"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

from snipe_spark.analysis.estimands import target_of, targets_of
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Evidence, HypothesisCheck, Verdict
from snipe_spark.checks.levels import FINDING, LEVELS
from snipe_spark.core.limits import MAX_BETA
from snipe_spark.output.row import Detail
from snipe_spark.output.wording import number

_LISTED = 3


class StagesAgree(HypothesisCheck):
    name = "stages-agree"

    @property
    def applies(self) -> bool:
        return any(each.slopes for each in self.design.comparisons)

    @cached_property
    def _orders(self) -> range:
        """Those that the stages can show, up to two above the chosen one."""
        shares = len({share for share, _ in self.design.comparisons[0].slopes})
        return range(1, min(shares, self.options.beta + 2, MAX_BETA) + 1)

    def _totals(self, asked: Hypothesis) -> list[Target]:
        return [target_of(self.analysis_plan.sharp.ask(asked, beta)) for beta in self._orders]

    def _gaps(self, asked: Hypothesis) -> list[Target]:
        return [
            a - b for a, b in combinations(targets_of(self.analysis_plan.adjusted.ask(asked), "slope"), 2)
        ]

    def _beyond(self, asked: Hypothesis) -> list[Target]:
        """What a curve of the chosen order leaves of the slopes."""
        if self.options.beta == 1:
            return self._gaps(asked)
        higher = self._orders[self.options.beta :]
        return [targets_of(self.analysis_plan.adjusted.ask(asked, beta), "order")[-1] for beta in higher]

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        return [*self._totals(hypothesis), *self._gaps(hypothesis), *self._beyond(hypothesis)]

    def _differ(self, evidence: Evidence, asked: Hypothesis, level: float) -> bool:
        test = evidence.test(*self._gaps(asked))
        return bool(test and test.matters and self.corrected(test.p_value) < level)

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        if not (gaps := evidence.test(*self._gaps(hypothesis))):
            return Verdict("skipped", "There are no two slopes to compare.")
        details: list[Detail] = [
            {key: getattr(row, key) for key in ("beta", "estimate", "ci_lower", "ci_upper")}
            for row in map(evidence.row, self._totals(hypothesis))
        ]
        beta = self.options.beta
        test = evidence.test(*self._beyond(hypothesis))
        p = self.corrected((test or gaps).p_value)
        if test and test.matters and p < LEVELS[self.name]:
            finding = (
                f'The slope of "{self.outcome_name(hypothesis)}" differs between stages by more than a '
                f"curve of order {beta} allows: the effect is more curved in the share treated, or it "
                "changed over time."
            )
            remedy = (
                "Raise --beta to follow the curve."
                if beta < self._orders[-1]
                else "Analyse each stage apart."
            )
            return Verdict("warn", finding, remedy, p, details=details)
        if self._differ(evidence, hypothesis, LEVELS[self.name]):
            return Verdict(
                "pass", f"The slopes differ, as a curve of order {beta} allows.", p_value=p, details=details
            )
        return Verdict("pass", "The slope is about the same at every stage.", p_value=p, details=details)

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        yield from super().verdicts(evidence)
        for each in self.analysis_plan.overall[:_LISTED] if len(self._orders) > 1 else ():
            rows = [row for row in map(evidence.row, self._totals(each)) if row.std_error]
            listed = "; ".join(
                f"β = {row.beta}: {number(row.estimate)} ({number(row.ci_lower)} to {number(row.ci_upper)})"
                for row in rows
            )
            if self._differ(evidence, each, FINDING):
                said = (
                    "The slopes differ: that is taken for a curve, and is wrong if the effect changed "
                    "with time, as a novelty does."
                )
            else:
                said = (
                    "The slopes agree"
                    + (
                        ", so --beta 1 is enough for all they show, and is narrower"
                        if self.options.beta > 1
                        else ""
                    )
                    + "."
                )
            if rows:
                yield Verdict("note", f'The total for "{rows[0].outcome}" at each order is {listed}. {said}')
