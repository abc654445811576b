"""The curvature-corrected estimator: first order, plus a correction on the residuals over the units."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.questions import Estimator
from snipe_spark.analysis.targets import Less, Sum
from snipe_spark.core.arrays import counts, take
from snipe_spark.network.blocks import Block
from snipe_spark.network.samples import Sample
from snipe_spark.stats.curves import ANY_FRIEND, Curves
from snipe_spark.stats.neighbourhoods import OTHERS
from snipe_spark.stats.weights import Weight


@dataclass(frozen=True, eq=False)
class Curved(Estimator):
    curves: dict[Sample, Curves] = field(default_factory=dict)

    @staticmethod
    def of(model: Model, hypotheses: Iterable[Hypothesis]) -> Curved:
        """Takes a pass over the units."""
        model = model if model.columns.curved else replace(model, columns=replace(model.columns, curved=True))
        samples = {_sample(model.columns, each) for each in hypotheses}
        degrees = model.network.blocks.total(partial(_units_by_degree, model.columns, samples))
        curves = {sample: Curves(found, model.network.one_p or 0) for sample, found in degrees.items()}
        less = Less.REGRESSION if model.options.adjust else Less.NOTHING
        return Curved(model, "snipe-curved", less, corrects=True, curves=curves)

    def correction(self, hypothesis: Hypothesis, outcome: int, share: float, since: float | None) -> Sum:
        curves = self.curves[_sample(self.model.columns, hypothesis)]
        curvature = curves.correction(share, since)
        part = self.part(outcome, hypothesis.comparison.contrast, Weight(((curvature, 1.0),)))
        part = part._replace(less=Less.IN_SAMPLE)
        if curves.shows_no_friend:
            # Units with no treated neighbour are few and weigh heavily, so how many there happen to be is
            # taken out: their shortfall is fitted, and put back at its expected weight.
            column = self.model.columns.end
            given = part.regressors
            known = column, curves.mean_product(ANY_FRIEND, curvature)
            part = part._replace(regressors=given._replace(exposures=(*given.exposures, column)), known=known)
        return ((part, 1.0),)


def _sample(columns: Columns, hypothesis: Hypothesis) -> Sample:
    return Sample(hypothesis.segment, columns.required([hypothesis.outcome]))


def _units_by_degree(
    columns: Columns, samples: Collection[Sample], block: Block
) -> dict[Sample, dict[int, int]]:
    _, values, hoods = columns.view(block)
    return {sample: counts(take(hoods.size(OTHERS), sample.rows(values))) for sample in samples}
