"""The rows of ratios, means and percentiles. Each effect on one is a function of that on its parts."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from snipe_spark.analysis.analysis_plan import AnalysisPlan
from snipe_spark.analysis.change import Change
from snipe_spark.analysis.derived import Between, Derived, State
from snipe_spark.analysis.estimands import target_of, targets_of
from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.hypotheses import Hypothesis, Metric
from snipe_spark.analysis.questions import Estimator, Question
from snipe_spark.analysis.rows import baseline_row, snipe_row, with_direct, with_lift
from snipe_spark.analysis.targets import Sum, Target, scaled
from snipe_spark.designs.comparisons import Summand
from snipe_spark.experiment.result_rows import Analysis, treated_shares
from snipe_spark.output.row import Row
from snipe_spark.stats.estimands import observed_mean

Effects = Callable[[Question], list[Target]]  # on one part


class DerivedQuestion:
    def __init__(self, metric: Derived, estimator: Estimator, like: Hypothesis):
        """It has the comparison and the segment of the hypothesis that it is `like`."""
        self.metric = metric
        columns = estimator.model.columns
        places = [[y.name for y in columns.measures.outcomes].index(part) for part in metric.parts]
        self._parts = [estimator.ask(replace(like, metric=Metric(k))) for k in places]
        self._required = columns.required(places)
        self._reference = tuple(each.level(None) for each in self._parts)
        self.has_direct = self._parts[0].has_direct

    def _target(self, like: Target, *terms: Between) -> Target:
        label = like.label._replace(outcome=self.metric.name)
        return replace(like, formula=(), derived=terms, required=self._required, label=label, total=False)

    def effects(self, effects: Effects, reference: State | None = None) -> list[Target]:
        """Each is added to the parts as they are in the state that is compared with."""
        lower = reference or self._reference
        found = []
        for alike in zip(*map(effects, self._parts), strict=True):
            upper = tuple(level + each.formula[0].top for level, each in zip(lower, alike, strict=True))
            found.append(self._target(alike[0], Between(self.metric, (upper, lower))))
        return found

    def shares(self, effects: Effects) -> list[Target]:
        """Of effects that make up the total: the mean of adding each first and last, after Shapley."""
        start = self._reference
        end = tuple(level + each.total() for level, each in zip(start, self._parts, strict=True))
        found = []
        for alike in zip(*map(effects, self._parts), strict=True):
            first = tuple(level + each.formula[0].top for level, each in zip(start, alike, strict=True))
            last = tuple(
                level + scaled(each.formula[0].top, -1) for level, each in zip(end, alike, strict=True)
            )
            orders = (first, start), (end, last, start)
            found.append(self._target(alike[0], *(Between(self.metric, each, sign=0.5) for each in orders)))
        return found

    def targets(self, estimand: str) -> list[Target]:
        of_a_part = partial(targets_of, estimand=estimand)
        if estimand == "lift":
            return [_lift_of(self.target("tte"))]
        if estimand == "direct":
            return self.effects(of_a_part, tuple(map(_without_own_treatment, self._parts)))
        if estimand == "spillover":
            terms = *_terms(self.target("tte")), *_negated(self.target("direct"))
            return [self._target(each, *terms) for each in of_a_part(self._parts[0])]
        if estimand != "rollout":
            return self.effects(of_a_part)
        return [
            self._target(alike[0], Between(self.metric, (tuple(each.formula[0].top for each in alike),)))
            for alike in zip(*map(of_a_part, self._parts), strict=True)
        ]

    def target(self, estimand: str) -> Target:
        return self.targets(estimand)[0]

    @property
    def part_totals(self) -> list[Target]:
        return [replace(target_of(each), required=self._required) for each in self._parts]

    def means_row(self, found: Findings, like: Row) -> Row:
        """The metric in one arm, less that in the other."""
        question = self._parts[0]
        against = -1 if question.comparison.against is None else question.comparison.against
        sums = [arms for each in self.part_totals if (arms := found.estimates[each].arms) is not None]
        empty = baseline_row(like, "difference-in-means", None, "an arm has no users or no events")
        if len(sums) < len(self._parts):
            return empty
        centres = np.array(
            [x.model.columns.measures.outcomes[x.hypothesis.outcome].centre for x in self._parts]
        )
        states = [
            arm[:, 1] + centres * arm[:, 0]
            for arm in np.array(sums).swapaxes(0, 1)[[question.comparison.contrast, against]]
        ]
        if not all(abs(each[1]) > 1e-9 * abs(centres[1]) for each in states):
            return empty
        (treated, _), (control, _) = self.metric.values(states)
        lift = float((treated - control) / abs(control)) if control else None
        return replace(empty, estimate=float(treated - control), lift=lift, note=None)


def _without_own_treatment(question: Question) -> Sum:
    """The level that an ordinary test compares with, which takes nobody to affect anybody else."""
    asked = question.comparison
    level = question.mean([Summand(asked.contrast, observed_mean(asked.contrast))])
    shares = treated_shares(question.model.network.people)
    for arm in (each for each in question.model.network.design.comparisons if each.against is None):
        own = replace(question, hypothesis=replace(question.hypothesis, comparison=arm)).direct()
        level += scaled(own, (arm.contrast == asked.against) - shares[arm.arm])
    return level


def _terms(effect: Target) -> list[Between]:
    return [each for each in effect.derived if isinstance(each, Between)]


def _lift_of(effect: Target) -> Target:
    terms = tuple(each._replace(relative=True) for each in _terms(effect))
    return replace(effect, derived=terms, label=effect.label._replace(estimand="lift"))


def _negated(effect: Target) -> tuple[Between, ...]:
    return tuple(each._replace(sign=-each.sign) for each in _terms(effect))


def difference(effect: Target, other: Target) -> Target:
    return replace(effect, derived=(*effect.derived, *_negated(other)))


class DerivedRows:
    def __init__(self, analysis_plan: AnalysisPlan, metrics: Sequence[Derived]):
        self._analysis_plan = analysis_plan
        self.metrics = metrics
        self.targets: list[Target] = []
        self._totals: list[Target] = []
        self._rows: list[Callable[[Findings], Row]] = []

    def questions(self, estimator: Estimator, *metrics: Derived) -> Iterator[DerivedQuestion]:
        """Over all units, for each arm against control."""
        overall = [each for each in self._analysis_plan.overall if each.outcome == 0]
        return (DerivedQuestion(metric, estimator, x) for metric in metrics or self.metrics for x in overall)

    def change(self, estimator: Estimator, first: Derived, second: Derived) -> Change:
        """Between one metric's two stretches: of the lifts, and where those are unknown, of the effects."""
        tests = []
        for one, other in zip(
            self.questions(estimator, first), self.questions(estimator, second), strict=True
        ):
            for estimand in ("tte", "direct")[: 1 + one.has_direct]:
                change = difference(one.target(estimand), other.target(estimand))
                tests.append([_lift_of(change), change])
        return Change(tests)

    def add_asked(self) -> DerivedRows:
        plan = self._analysis_plan
        for metric in self.metrics:
            for estimand, like in plan.asked:
                if like.outcome or estimand == "slope":
                    continue
                questions = [DerivedQuestion(metric, each, like) for each in plan.estimators]
                if estimand != "tte":
                    self.add([x for each in questions for x in each.targets(estimand)], estimand == "direct")
                    continue
                for question in questions:
                    self.add_total(question, with_parts=question is questions[0] and like.segment is None)
                self.targets += questions[-1].part_totals
                self._rows.append(partial(_means_row, questions[-1]))
        return self

    def add(self, effects: Sequence[Target], with_lifts: bool = True) -> None:
        self.targets += [*effects, *(map(_lift_of, effects) if with_lifts else ())]
        self._rows += [partial(_lifted_row if with_lifts else _row, each) for each in effects]

    def add_total(self, question: DerivedQuestion, with_parts: bool = False) -> None:
        total = question.target("tte")
        self.add([total])
        self._totals.append(total)
        if with_parts and question.has_direct:
            parts = [question.target(name) for name in ("direct", "spillover")]
            self.targets += parts
            self._totals.append(parts[0])
            self._rows[-1] = lambda found: with_direct(
                _lifted_row(total, found), *(_row(x, found) for x in parts)
            )

    def rows(self, found: Findings) -> list[Row]:
        return [row(found) for row in self._rows]

    def completed(self, analysis: Analysis, found: Findings) -> Analysis:
        """With each metric's observed value and silences, and the thresholds that its totals lack."""
        means = dict(analysis.means)
        silences = dict(analysis.silences)
        for metric in self.metrics:
            observed = np.array([means[part] for part in metric.parts])
            means[metric.name] = float(metric.values([observed])[0][0]) if observed[1] else 0.0
            logged = metric.parts[metric.sizes[0]]
            silences |= {(metric.name, arm): x for (name, arm), x in silences.items() if name == logged}
        lacking = defaultdict[str, set[int]](set, analysis.lacking)
        for total in self._totals:
            (term,) = _terms(total)
            if (estimate := found.estimates[total]).value is not None and not _doubt(total, found):
                for state in term.means(estimate.means):
                    lacking[term.metric.declared] = lacking[term.metric.declared] | term.metric.lacking(state)
        return analysis._replace(
            means=means, silences=silences, lacking={x: y for x, y in lacking.items() if y}
        )


def _doubt(target: Target, found: Findings) -> str | None:
    estimate = found.estimates[target]
    term = _terms(target)[0]
    return term.metric.doubt(np.mean(term.means(estimate.means), axis=0) * estimate.size)


def _row(target: Target, found: Findings) -> Row:
    estimate = found.estimates[target]
    if estimate.value is not None and (doubt := _doubt(target, found)):
        estimate = replace(estimate, components=None, note=doubt)
    return snipe_row(target, estimate)


def _lifted_row(effect: Target, found: Findings) -> Row:
    return with_lift(_row(effect, found), _row(_lift_of(effect), found))


def _means_row(question: DerivedQuestion, found: Findings) -> Row:
    return question.means_row(found, _row(question.target("tte"), found))
