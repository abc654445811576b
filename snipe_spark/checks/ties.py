"""Do the dropped ties carry anything?"""

from __future__ import annotations

from collections.abc import Sequence

from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import (
    Evidence,
    HypothesisCheck,
    Verdict,
    status,
)
from snipe_spark.checks.levels import LEVELS
from snipe_spark.output.wording import number


class WeakTies(HypothesisCheck):
    name = "weak-ties"

    @property
    def applies(self) -> bool:
        return self.options.prunes

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        return self.analysis_plan.ties.dropped[hypothesis][:1]

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        if not self.network.drops_ties:
            return Verdict("pass", "No tie was dropped.", could_fail=False)
        if (row := evidence.row(probes[0])).p_value is None:
            return Verdict("skipped", "What the dropped ties carry cannot be measured.")
        fired = (p := self.corrected(row.p_value)) < LEVELS[self.name]
        given = {"raise --strongest": self.options.strongest, "lower --min-weight": self.options.min_weight}
        return Verdict(
            status(fired),
            f'The dropped ties carry {number(row.estimate)} of "{row.outcome}" ({number(row.ci_lower)} to '
            f"{number(row.ci_upper)}), which "
            f"{'the estimate leaves out' if fired else 'cannot be told from zero'}.",
            f"{' or '.join(flag for flag in given if given[flag] is not None).capitalize()}, or keep all "
            "the ties.",
            p,
            unseen=None if fired else (row.ci_lower or 0.0, row.ci_upper or 0.0),
        )
