"""Does --curved follow the curve, or is something left that it cannot?"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

from snipe_spark.analysis.estimands import target_of
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Evidence, Verdict
from snipe_spark.checks.levels import LEVELS
from snipe_spark.checks.straightness import CurveCheck
from snipe_spark.stats.curves import Curves
from snipe_spark.stats.draws import Factor
from snipe_spark.stats.intervals import p_value
from snipe_spark.stats.neighbourhoods import EdgeSubset
from snipe_spark.stats.weights import Product

_SHARES = {0.5: 0.4, 0.25: 0.1, 0.75: 0.1, None: 0.4}  # of that level; None is own treatment with a pair
_RAMP = "ramp the test through several shares and use --stage"


class CurveFits(CurveCheck):
    name = "curve-fits"

    @property
    def applies(self) -> bool:
        return self.options.curved

    @cached_property
    def _curves(self) -> Curves:
        return Curves(self.network.units_by_neighbours, self.network.one_p or 0)

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        with_own = Product(Factor(0, standard=True), 2, EdgeSubset("others", "plain"), 2, own=0)
        steps = [self._probe(hypothesis, step) for _, step, _ in self._curves.steps()]
        return [
            *steps,
            self._probe(hypothesis, with_own),
            target_of(self.analysis_plan.curved.ask(hypothesis)),
        ]

    def _tests(self, evidence: Evidence, probes: Sequence[Target]) -> Iterator[tuple[float, float | None]]:
        """A step counts only if it would bias the total by a good part of its error."""
        error = evidence.row(probes[-1]).std_error or 0
        for (threshold, step, bias), probe in zip(self._curves.steps(), probes, strict=False):
            if (z := self._z(evidence, probe, self._curves.mean_order(step))) is not None:
                matters = abs(bias * (evidence.found.estimates[probe].value or 0)) > error / 2
                yield p_value(z) / _SHARES[threshold] if matters else 1.0, threshold
        if (z := self._z(evidence, probes[-2], 3)) is not None:
            yield p_value(z) / _SHARES[None], None

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        worst = min(self._tests(evidence, probes), key=lambda test: test[0], default=None)
        if evidence.design_in_doubt or not worst:
            return Verdict("skipped", "What --curved leaves cannot be judged from these data.")
        p = self.corrected(worst[0])
        name = self.outcome_name(hypothesis)
        if p >= LEVELS[self.name]:
            return Verdict("pass", "Nothing was found that --curved cannot follow.", p_value=p)
        if worst[1]:
            finding = (
                f'The spillover on "{name}" has a step near {worst[1]:.0%} of neighbours treated, as '
                "under a threshold rule. --curved does not follow that, so the headline is still biased."
            )
            return Verdict(
                "warn",
                finding,
                f"No option mends it here: {_RAMP}, with shares on both sides of the step.",
                p,
            )
        finding = f'The curve of "{name}" depends on a unit\'s own treatment, which --curved does not follow.'
        return Verdict("warn", finding, f"Use --beta 3 in place of --curved, or {_RAMP}.", p)
