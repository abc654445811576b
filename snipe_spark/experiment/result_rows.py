"""What every analysis does with its estimates: rows, checks, corrections and the result."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.analysis_plan import AnalysisPlan
from snipe_spark.analysis.baselines import Baselines
from snipe_spark.analysis.derived import Derived
from snipe_spark.analysis.estimands import relative, target_of, targets_of
from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.questions import Estimator, Question
from snipe_spark.analysis.rows import (
    at_any_look,
    means_row,
    per_exposed,
    snipe_row,
    with_correction,
    with_direct,
    with_lift,
)
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Evidence
from snipe_spark.core.arrays import Array
from snipe_spark.designs.base import outsiders
from snipe_spark.designs.comparisons import Comparison
from snipe_spark.inputs.logs.timeline import Stretch, Timeline
from snipe_spark.network.population import Population
from snipe_spark.output.result import Result
from snipe_spark.output.row import Row
from snipe_spark.output.stored import Provenance
from snipe_spark.stats.sketches import as_text


class Extras(NamedTuple):
    """What is wanted beyond the options."""

    diagnose: bool = False
    report: bool = False
    spillover: bool = False  # its test, without the other deep checks
    halves: tuple[float, float] | None = (
        None  # the first two outcomes are stretches, with these shares of time
    )
    derived: Sequence[Derived] = ()  # whose leading parts are among the outcomes
    hidden: Mapping[str, str] = {}  # those parts that were not asked for themselves, with their metrics

    @property
    def deep(self) -> bool:
        return self.diagnose or self.report


class Silence(NamedTuple):
    """Which side of a comparison has nothing but zeros."""

    arm: bool
    control: bool


Silences = dict[tuple[str, str | None], Silence]  # by outcome and arm


class Analysis(NamedTuple):
    result: Result
    means: Mapping[str, float]  # of each outcome, as it was observed
    treated: Mapping[str | None, float]  # by arm: its share of those whom a launch would treat
    silences: Silences
    limits: Sequence[str]  # those of the notes that narrow the model
    change: float | None = None  # the p-value of two stretches having one effect
    over_time: OverTime | None = None
    lacking: Mapping[str, set[int]] = {}  # by percentile: the thresholds that would pin it down


class OverTime(NamedTuple):
    """One metric by the time since exposure."""

    timeline: Timeline
    shares: Mapping[Stretch, float]  # of the window's events
    analysis: Analysis | None  # of its stretches, each under its own name; None where it has no events


def silence(arms: Array, centre: float, comparison: Comparison) -> Silence:
    """From each arm's sums of the outcome less its `centre`."""
    count, total, squares = arms[[comparison.contrast, -1]].T
    rounding = 1e-9 * count * centre**2
    return Silence(*(squares + 2 * centre * total + count * centre**2 <= rounding).tolist())


def silences(estimator: Estimator, hypotheses: Sequence[Hypothesis], found: Findings) -> Silences:
    silent = {}
    for each in hypotheses:
        y = estimator.model.columns.measures.outcomes[each.outcome]
        total = found.estimates.get(target_of(estimator.ask(each)))
        if total and total.arms is not None:
            silent[y.name, each.comparison.arm] = silence(total.arms, y.centre, each.comparison)
    return silent


def treated_shares(people: Population) -> dict[str | None, float]:
    assert people.facts.shares is not None
    users = people.facts.sources * people.launched_share
    if (
        people.design.sampled
        and not people.facts.unexposed
        and people.facts.sources == people.facts.randomised
    ):
        users = people.facts.launched
    return dict(zip(people.design.contrast_labels, (people.facts.shares[:, 0] / users).tolist(), strict=True))


def row_of(found: Findings, target: Target) -> Row:
    return snipe_row(target, found.estimates[target])


def total_row(found: Findings, question: Question) -> Row:
    return with_lift(*(row_of(found, target_of(question, name)) for name in ("tte", "lift")))


def with_lifts(question: Question, effects: Sequence[Target]) -> dict[Target, Target]:
    return {effect: relative(question, effect) for effect in effects}


def lifted_rows(found: Findings, effects: Mapping[Target, Target]) -> list[Row]:
    return [with_lift(row_of(found, effect), row_of(found, lift)) for effect, lift in effects.items()]


def launches(analysis_plan: AnalysisPlan, estimator: Estimator) -> dict[Target, Target]:
    """To each segment of --launch-by, with their lifts."""
    questions = map(estimator.ask, analysis_plan.overall)
    return {x: lift for each in questions for x, lift in with_lifts(each, targets_of(each, "launch")).items()}


def lifts(analysis_plan: AnalysisPlan) -> list[Target]:
    return [
        target
        for name, each in analysis_plan.asked
        if name == "tte"
        for target in analysis_plan.targets("lift", each)
    ]


def rollout_curves(analysis_plan: AnalysisPlan) -> list[Target]:
    return [
        target
        for each in analysis_plan.overall
        for target in analysis_plan.targets("rollout", each, analysis_plan.estimators[:1])
    ]


def asked_rows(
    analysis_plan: AnalysisPlan, found: Findings, baselines: Sequence[Baselines] = ()
) -> Iterator[Row]:
    for estimand, hypothesis in analysis_plan.asked:
        if estimand != "tte":
            yield from (row_of(found, target) for target in analysis_plan.targets(estimand, hypothesis))
            continue
        totals = [total_row(found, estimator.ask(hypothesis)) for estimator in analysis_plan.estimators]
        yield from totals
        arms = found.estimates[target_of(analysis_plan.estimators[-1].ask(hypothesis))].arms
        yield means_row(totals[-1], arms, hypothesis.comparison, analysis_plan.model.options.confidence)
        yield from (row for each in baselines for row in each.rows(totals[-1], hypothesis, found))


def _without_parts(result: Result, hidden: Mapping[str, str]) -> Result:
    """What a check found of a part, it found of the part's metric."""
    return replace(
        result,
        rows=[row for row in result.rows if row.outcome not in hidden],
        diagnostics=[replace(x, outcome=hidden.get(x.outcome or "", x.outcome)) for x in result.diagnostics],
        _illustrations=[row for row in result._illustrations if row.outcome not in hidden],
    )


def completed_result(evidence: Evidence, result: Result, derived: Sequence[Derived]) -> Result:
    """With the allowances for many looks and many rows, and each total among the exposed."""
    analysis_plan = evidence.analysis_plan
    options = analysis_plan.model.options
    people = analysis_plan.model.network.people
    assert people.facts.assignment is not None
    complete = {x: evidence.is_complete(x) for x in options.outcome if x not in analysis_plan.hidden}
    complete |= {each.name: all(map(evidence.is_complete, (each.name, *each.leading))) for each in derived}
    result = _without_parts(result, analysis_plan.hidden)
    result = replace(result, provenance=Provenance(as_text(people.facts.assignment), None, None, complete))
    rows = [at_any_look(row, options.looks) for row in result.rows]
    if correction := options.correction or ("holm" if len(people.design.comparisons) > 1 else None):
        rows = with_correction(rows, analysis_plan.estimands, correction)
    if not people.table.logged or {*options.outcome} <= {*analysis_plan.hidden}:
        return replace(result, rows=rows)
    stands_for = people.design.stands_for
    exposed, reached, units = people.units.total(
        lambda group: np.array(
            [(inside := ~outsiders(group.rows)).sum(), (inside * stands_for(group.rows)).sum(), len(inside)]
        )
    )
    units = reached if people.design.sampled and exposed == units and options.parties else units
    totals = [
        row for row in rows if (row.estimand, row.estimator, row.segment) == ("tte", rows[0].estimator, None)
    ]
    totals = [row for row in totals if row.outcome in options.outcome]  # a ratio is for no one unit
    note = (
        f"{exposed:,.0f} of {units:,.0f} units were exposed. The total is the effect on the average unit, "
        f"exposed or not, and `per-exposed` shares it among the {reached:,.0f} whom a launch would expose. "
        "The difference in means is among the exposed."
    )
    return replace(
        result, rows=rows + [per_exposed(row, units / reached) for row in totals], notes=[*result.notes, note]
    )


def direct_parts(totals: Iterable[Question]) -> dict[Question, list[Target]]:
    """For each total, its direct effect and its spillover."""
    return {each: [target_of(each, name) for name in ("direct", "spillover")] for each in totals}


def with_direct_parts(
    rows: Iterable[Row], found: Findings, parts: Mapping[Question, list[Target]]
) -> list[Row]:
    rows = list(rows)
    for each, pair in parts.items():
        place = rows.index(total_row(found, each))
        rows[place] = with_direct(rows[place], *(row_of(found, target) for target in pair))
    return rows
