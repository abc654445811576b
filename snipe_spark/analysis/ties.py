"""The rows that edge weights add: weighted exposure, bands of strength, and what dropped ties carry."""

from __future__ import annotations

from dataclasses import replace

from snipe_spark.analysis.estimands import in_turn, target_of
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.questions import Estimator, Question
from snipe_spark.analysis.targets import Quotient, Sum, Target, scaled
from snipe_spark.network.strengths import DROPPED, EXPOSURE, band_names, band_subset
from snipe_spark.stats.neighbourhoods import EdgeSubset


def along(question: Question, subset: EdgeSubset) -> Sum:
    return question.mean(question.comparison.along(question.beta, subset))


class TieRows:
    """For all units, and each arm against control."""

    def __init__(
        self, linear: list[Estimator], checked: list[Hypothesis], shown: list[Hypothesis], additive: bool
    ):
        """An `additive` total is a sum over edges, and so has a part for each band."""
        model = linear[0].model
        network = linear[0].model.network
        self.additive = additive
        self._whole = not network.drops_ties
        self._names = band_names(network.band_starts) * self.additive
        exposure = replace(linear[0], name="weighted-exposure")
        whole = network.unpruned and model.on(network.unpruned)
        unpruned = [replace(each, model=whole, paired=False) for each in linear if whole]
        self._beta = model.options.beta if network.design.is_first_order(model.options.beta) else 1
        self.exposure = {
            each: self._along(exposure, each, "tte", EXPOSURE)
            for each in shown * (network.has_exposure and self.additive)
        }
        self.dropped = {
            each: [self._along(estimator, each, "dropped-ties", DROPPED) for estimator in unpruned]
            for each in checked
        }
        bands = (in_turn(self._bands(by.ask(each)) for by in linear) for each in shown)
        self.shown = [
            *self.exposure.values(),
            *(target for targets in bands for target in targets),
            *(target for each in shown for target in self.dropped[each]),
        ]

    def _along(
        self, estimator: Estimator, hypothesis: Hypothesis, estimand: str, subset: EdgeSubset
    ) -> Target:
        question = estimator.ask(hypothesis, self._beta)
        target = question.target(question.label(estimand), Quotient(along(question, subset)))
        return (
            replace(target, if_constant="no tie was dropped") if subset == DROPPED and self._whole else target
        )

    def _bands(self, question: Question) -> list[Target]:
        if not self._names:
            return []
        parts = [along(question, band_subset(band)) for band in range(len(self._names))]
        whole = target_of(question, "spillover" if question.model.network.has_own else "tte").formula[0].top
        # Under a ramp or a stratified slice, a part of the spillover is on no band. They share it.
        rest = scaled(whole + scaled(sum(parts, ()), -1), 1 / len(parts))
        return [
            question.target(question.label("band")._replace(band=name), Quotient(part + rest))
            for name, part in zip(self._names, parts, strict=True)
        ]
