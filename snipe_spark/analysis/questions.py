"""A hypothesis put to an estimator: the weighted means from which its estimands are put together."""

from __future__ import annotations

from dataclasses import dataclass

from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.targets import Component, Label, Less, Quotient, Sum, Target
from snipe_spark.designs.comparisons import Comparison, Formula
from snipe_spark.stats.weights import Weight


@dataclass(frozen=True, eq=False)
class Estimator:
    model: Model
    name: str
    less: Less = Less.REGRESSION
    paired: bool = True  # the sum over pairs of units is a variance of it
    corrects: bool = False  # it adds a `correction` to the total, which belongs to no one order
    assumes: str = ""  # beyond what SNIPE does, as a sentence

    def ask(self, hypothesis: Hypothesis, beta: int | None = None) -> Question:
        return Question(self, hypothesis, beta or self.model.options.beta)

    def part(self, outcome: int, contrast: int, weight: Weight) -> Component:
        columns = self.model.columns
        return Component(
            columns.outcome(outcome, contrast), weight, columns.regressors(outcome, contrast), self.less
        )

    def correction(self, hypothesis: Hypothesis, outcome: int, share: float, since: float | None) -> Sum:
        """What it adds to the mean outcome at a rollout `share`, or to its rise `since` another."""
        return ()


@dataclass(frozen=True)
class Question:
    estimator: Estimator
    hypothesis: Hypothesis
    beta: int

    @property
    def model(self) -> Model:
        return self.estimator.model

    @property
    def comparison(self) -> Comparison:
        return self.hypothesis.comparison

    @property
    def has_direct(self) -> bool:
        return self.model.network.has_own

    def mean(self, formula: Formula, outcome: int | None = None) -> Sum:
        outcome = self.hypothesis.outcome if outcome is None else outcome
        return tuple((self.estimator.part(outcome, k, weight), c) for k, weight, c in formula)

    def total(self) -> Sum:
        correction = self.estimator.correction(self.hypothesis, self.hypothesis.outcome, 1.0, 0.0)
        return self.mean(self.comparison.total(self.beta)) + correction

    def direct(self) -> Sum:
        """Only the exposed have one. They may be unlike the rest, so they alone predict it."""
        terms = self.mean(self.comparison.direct(self.beta))
        flag = self.model.columns.unexposed_flag
        if flag is None or not (
            self.model.network.people.facts.unexposed and self.estimator.less.is_left_out
        ):
            return terms
        return tuple(
            (part._replace(regressors=part.regressors._replace(unfitted=flag), less=Less.REGRESSION), c)
            for part, c in terms
        )

    def level(self, share: float | None, outcome: int | None = None) -> Sum:
        """The mean outcome at this share of the arm. None stands for what the arm is compared with."""
        outcome = self.hypothesis.outcome if outcome is None else outcome
        asked = self.comparison
        formula = asked.reference(self.beta) if share is None else asked.level(self.beta, share)
        return self.mean(formula, outcome) + self.estimator.correction(
            self.hypothesis, outcome, share or 0.0, None
        )

    def label(self, estimand: str) -> Label:
        name = " / ".join(
            self.model.columns.measures.outcomes[k].name for k in self.hypothesis.metric.outcomes
        )
        arms = self.comparison
        return Label(name, estimand, self.estimator.name, self.beta, arm=arms.arm, versus=arms.versus)

    def target(self, label: Label, *formula: Quotient, total: bool = False) -> Target:
        required = self.model.columns.required(self.hypothesis.metric.outcomes)
        segment = self.hypothesis.segment
        return Target(self.model, formula, required, segment, label, self.estimator.paired, total)

    def probe(self, terms: Sum | Component) -> Target:
        """A target for a check, over the same units."""
        top = ((terms, 1.0),) if isinstance(terms, Component) else terms
        required = self.model.columns.required(self.hypothesis.metric.outcomes)
        return Target(self.model, (Quotient(top),), required, self.hypothesis.segment)
