"""The hypotheses of one analysis, the estimators that answer them, and the targets that get a row."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

from snipe_spark.analysis.columns import Regressors
from snipe_spark.analysis.curved import Curved
from snipe_spark.analysis.estimands import in_turn, target_of, targets_of
from snipe_spark.analysis.hypotheses import Hypothesis, foundations, hypotheses_of
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.questions import Estimator
from snipe_spark.analysis.targets import Less, Target
from snipe_spark.analysis.ties import TieRows

# Each gives an estimator that is to lead for a model, or None.
ESTIMATORS: list[Callable[[Model], Estimator | None]] = []


class AnalysisPlan:
    def __init__(
        self,
        model: Model,
        sharper: Sequence[Estimator] = (),
        deep: bool = False,
        hidden: Mapping[str, str] | None = None,
    ):
        """The `sharper` estimators come before the regression and plain SNIPE.

        The `hidden` outcomes are checked, but get no rows: each is only a part of the metric that it names.
        """
        self.hidden = hidden or {}
        self.model = model
        self.deep = deep
        options = model.options
        self.hypotheses = hypotheses_of(model.columns.measures, model.network.design, options)
        self.foundations = foundations(self.hypotheses)
        self.adjusted = Estimator(model, "snipe-adjusted")
        self.plain = Estimator(model, "snipe", Less.NOTHING)
        self.linear = [self.adjusted, self.plain] if options.adjust else [self.plain]
        self.estimators = [
            *sharper,
            *([self.curved] if options.curved else []),
            *self.linear,
        ]  # the first leads
        self.sharp = [*sharper, *self.linear][0]  # the narrowest that assumes no more than SNIPE
        self.estimands = list(
            dict.fromkeys("tte" if name == "baselines" else name for name in options.estimands)
        )

    @cached_property
    def curved(self) -> Estimator:
        return Curved.of(self.model, [*self.hypotheses, *self.foundations])

    @cached_property
    def asked(self) -> list[tuple[str, Hypothesis]]:
        """Each estimand with each hypothesis that has it, in the result's order. Slopes come with a total."""
        return [
            (name, each)
            for name in ([*self.estimands, "slope"] if "tte" in self.estimands else self.estimands)
            for each in self.hypotheses
            if (name == "ratio") == (each.metric.denominator is not None)
        ]

    @cached_property
    def overall(self) -> list[Hypothesis]:
        """The outcomes that were asked for, over all units, for each arm against control."""
        return [each for each in self.foundations if each.outcome < len(self.model.options.outcome)]

    @cached_property
    def samples(self) -> list[tuple[int, Regressors, tuple[int, ...]]]:
        """Each contrast with each sample that it is estimated on: its regressors and required outcomes."""
        columns = self.model.columns
        found = (
            (contrast, columns.regressors(each.outcome, contrast), columns.required([each.outcome]))
            for each in self.foundations
            for contrast in each.comparison.contrasts
        )
        return list(dict.fromkeys(found))

    @cached_property
    def totals(self) -> list[Target]:
        return list(self.sharpest.values())

    @cached_property
    def sharpest(self) -> dict[Hypothesis, Target]:
        """The totals of the foundations, under the `sharp` estimator."""
        return {each: target_of(self.sharp.ask(each)) for each in self.foundations}

    @property
    def has_same_lift(self) -> bool:
        options = self.model.options
        return (
            options.reduces
            and options.beta == 1
            and "tte" in self.estimands
            and "baselines" not in options.estimands
            and "same-lift" not in self.model.network.design.obstacles
        )

    @cached_property
    def ties(self) -> TieRows:
        first_order = self.model.network.design.is_first_order(self.model.options.beta)
        return TieRows(self.linear, self.foundations, self.overall, first_order and "tte" in self.estimands)

    @cached_property
    def shown(self) -> list[Target]:
        return [target for asked in self.asked for target in self.targets(*asked)]

    def targets(
        self, estimand: str, hypothesis: Hypothesis, estimators: Sequence[Estimator] = ()
    ) -> list[Target]:
        return in_turn(targets_of(each.ask(hypothesis), estimand) for each in estimators or self.estimators)
