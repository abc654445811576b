"""One analysis, from options to a result. Its checks and a report's further estimates share its passes."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

from snipe_spark.analysis.analysis_plan import ESTIMATORS, AnalysisPlan
from snipe_spark.analysis.baselines import Baselines
from snipe_spark.analysis.caching import NO_CACHE, AnalysisCache
from snipe_spark.analysis.cascade_rows import CascadeRows
from snipe_spark.analysis.change import Change, change_in_total
from snipe_spark.analysis.estimands import target_of, targets_of
from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.hypotheses import Hypothesis, Metric
from snipe_spark.analysis.model import Model, read_columns
from snipe_spark.analysis.passes import along_the_graph
from snipe_spark.analysis.questions import Estimator
from snipe_spark.analysis.rows import (
    same_lift_row,
    with_direct,
)
from snipe_spark.analysis.support import refuse_unsupported
from snipe_spark.analysis.targets import Less, Target
from snipe_spark.checks.base import Check, Evidence
from snipe_spark.checks.catalogue import checks_for, judge
from snipe_spark.checks.spillover import Spillover, spillover_probes
from snipe_spark.core.errors import InputError
from snipe_spark.experiment.derived_rows import DerivedRows
from snipe_spark.experiment.markets import with_randomised_side
from snipe_spark.experiment.non_enrolled import with_non_enrolled
from snipe_spark.experiment.result_rows import (
    Analysis,
    Extras,
    asked_rows,
    completed_result,
    launches,
    lifted_rows,
    lifts,
    rollout_curves,
    row_of,
    silences,
    total_row,
    treated_shares,
)
from snipe_spark.network.blocks import Network
from snipe_spark.options.definitions import Options
from snipe_spark.output.result import Result
from snipe_spark.output.row import Row, as_lift

log = logging.getLogger(__name__)

_SLACK = 1.2  # that the budget of a block allows


def analyse(
    network: Network,
    options: Options,
    rejoined: Callable[..., Network],
    extras: Extras,
    cache: AnalysisCache = NO_CACHE,
    *,
    will_recur: bool = False,
) -> Analysis:
    """`rejoined` cuts the graph again: for more columns, with those outside a slice, or with segments.

    The cache keeps the communities. If analyses of the same outcomes `will_recur`, it also keeps their sums.
    """
    # What predicts each unit, and what is asked of it.
    models = _Models.of(network, options, rejoined, extras, cache, will_recur)
    analysis_plan = AnalysisPlan(models.enrolled, models.sharper_estimators(), extras.deep, extras.hidden)
    checks = _checks(analysis_plan, extras)
    further = _Further.of(analysis_plan, extras)

    # Credits, less their prediction, times the coins: one set of passes for all the targets.
    targets = [
        *analysis_plan.shown,
        *further.targets(analysis_plan),
        *(x for check in checks for x in check.targets()),
    ]
    tallies = [x for check in checks for x in check.tallies()] + [x.tally for x in further.baselines]
    found = Findings(along_the_graph).add(targets, [(analysis_plan.model, each) for each in tallies])

    # Rows, and the checks that judge them.
    evidence = Evidence(analysis_plan, found, _asked_rows(analysis_plan, found, further))
    assumed = _add_other_estimates(evidence, models, extras)
    silent = silences(analysis_plan.plain, analysis_plan.overall, found)
    if network.people.two_sided:
        evidence.rows, silent = with_randomised_side(network.people, evidence.rows, options.confidence)
    evidence.rows += further.derived.rows(found)
    warnings, notes, diagnostics = judge(checks, evidence)

    result = Result(
        rows=_with_remedies(analysis_plan, found, _with_parts(evidence, further.parts), evidence.further),
        data=_sizes(analysis_plan, found),
        settings={},
        warnings=warnings,
        diagnostics=diagnostics,
        notes=[*notes, *options.unused(extras.report), *models.notes, *assumed],
        noise=evidence.noise,
        _detailed=extras.deep,
        _illustrations=[row_of(found, target) for target in further.illustrations],
    )
    means = {y.name: y.centre for y in analysis_plan.model.columns.measures.outcomes}
    change = further.change.p_value(found) if further.change else None
    shares = treated_shares(analysis_plan.model.network.people)
    result = completed_result(evidence, result, extras.derived)
    return further.derived.completed(Analysis(result, means, shares, silent, evidence.limits, change), found)


@dataclass(frozen=True)
class _Models:
    enrolled: Model
    counted: Model  # for the headline. In a slice it may also have the outcomes of those not enrolled
    notes: list[str]
    rejoined: Callable[..., Network]

    @staticmethod
    def of(
        network: Network,
        options: Options,
        rejoined: Callable[..., Network],
        extras: Extras,
        cache: AnalysisCache,
        will_recur: bool,
    ) -> _Models:
        refuse_unsupported(network, options)
        log.info("Checking the outcomes")
        columns = read_columns(network, options)
        width = len(columns.measures.outcomes) + len(columns.measures.covariates)
        widest = replace(options, beta=options.beta + 2) if extras.deep else options  # as their checks go
        rejoined = partial(rejoined, widest, width)
        if network.people.load.blocks(network.engine, widest, width) > _SLACK * network.people.count:
            log.info("Cutting the graph into smaller blocks, for %s columns", width)
            network = rejoined()
            cache = NO_CACHE  # this network does not outlive the call
        model = Model(network, columns, options, cache if will_recur else NO_CACHE)
        _refuse_a_false_bound(model)
        model = model.surrounded(cache)
        if not (options.reduces or options.cascade):
            return _Models(model, model, [], rejoined)
        return _Models(model, *with_non_enrolled(model, partial(rejoined, with_outsiders=True)), rejoined)

    def sharper_estimators(self) -> list[Estimator]:
        found = [estimator for make in ESTIMATORS if (estimator := make(self.enrolled))]
        if self.enrolled.options.reduces:
            found.append(self.reduced)
        return found

    @cached_property
    def reduced(self) -> Estimator:
        return Estimator(self.counted, "snipe-reduced", Less.GROUPS, paired=self.counted is self.enrolled)


def _checks(analysis_plan: AnalysisPlan, extras: Extras) -> list[Check]:
    checks = checks_for(analysis_plan)
    return [*checks, Spillover(analysis_plan)] if extras.spillover and not extras.deep else checks


class _Further(NamedTuple):
    """What shares the passes, beside the rows that were asked for and the checks."""

    baselines: list[Baselines]
    illustrations: list[Target]
    parts: dict[Hypothesis, list[Target]]
    change: Change | None  # of the effect, between two stretches of time
    derived: DerivedRows

    @staticmethod
    def of(analysis_plan: AnalysisPlan, extras: Extras) -> _Further:
        options = analysis_plan.model.options
        first = [each for each in analysis_plan.overall if each.outcome == 0]
        derived = DerivedRows(analysis_plan, extras.derived).add_asked()
        change = None
        if extras.halves and extras.derived:
            change = derived.change(analysis_plan.sharp, *extras.derived[:2])
        elif extras.halves:
            change = change_in_total(analysis_plan.sharp, first, (0, 1), extras.halves)
        return _Further(
            baselines=[Baselines(analysis_plan)] if "baselines" in options.estimands else [],
            illustrations=_illustrations(analysis_plan) if extras.report and not options.cascade else [],
            parts=_parts(analysis_plan),
            change=change,
            derived=derived,
        )

    def targets(self, analysis_plan: AnalysisPlan) -> Iterator[Target]:
        options = analysis_plan.model.options
        yield from (
            *analysis_plan.ties.shown,
            *lifts(analysis_plan),
            *self.illustrations,
            *self.derived.targets,
        )
        if options.cascade:
            yield from (analysis_plan.targets("tte", each)[0] for each in analysis_plan.hypotheses)
        if options.checks or options.reduces or options.cascade:
            yield from analysis_plan.totals
        yield from (target for pair in self.parts.values() for target in pair)
        if self.change:
            yield from self.change.targets


def _asked_rows(analysis_plan: AnalysisPlan, found: Findings, further: _Further) -> list[Row]:
    return [
        *asked_rows(analysis_plan, found, further.baselines),
        *(row_of(found, x) for x in analysis_plan.ties.shown),
    ]


def _add_other_estimates(evidence: Evidence, models: _Models, extras: Extras) -> list[str]:
    """Those that take passes of their own: the same lift, cascades and launches. Gives what they assume."""
    analysis_plan = evidence.analysis_plan
    options = analysis_plan.model.options
    assumed = []
    if analysis_plan.has_same_lift:
        evidence.rows += _same_lift_rows(evidence)
    if options.cascade:
        leading = models.reduced if options.reduces else replace(analysis_plan.adjusted, model=models.counted)
        assumed = _lead_with_cascades(evidence, leading)
    if options.launch_by:
        counted = models.counted if options.reduces else models.enrolled
        segmented = models.rejoined(with_outsiders=counted is not models.enrolled, launch=True)
        _add_launches(evidence, counted.on(segmented).surrounded(), extras)
    return assumed


def _sizes(analysis_plan: AnalysisPlan, found: Findings) -> dict[str, int]:
    network = analysis_plan.model.network
    counts = found.estimates[analysis_plan.targets(*analysis_plan.asked[0])[-1]].counts
    sizes = {"units": counts.units, "sources": network.people.facts.sources} | counts._asdict()
    if network.design.fixed_counts:
        sizes["unidentified_edges"] = network.facts.unidentified
    return sizes


def _parts(analysis_plan: AnalysisPlan) -> dict[Hypothesis, list[Target]]:
    """The spillover and the direct effect, which the checks estimate anyway, and which pooling needs."""
    model = analysis_plan.model
    wanted = model.options.checks and model.network.has_own and "tte" in analysis_plan.estimands
    return {each: spillover_probes(analysis_plan, each) for each in analysis_plan.overall if wanted}


def _with_parts(evidence: Evidence, parts: Mapping[Hypothesis, Sequence[Target]]) -> list[Row]:
    rows = list(evidence.rows)
    for each, targets in parts.items():
        headline = evidence.headline(each)
        spillover, direct = map(evidence.row, targets)
        adds_up = (headline.estimator, headline.beta) == (evidence.analysis_plan.sharp.name, 1)
        place = next(place for place, row in enumerate(rows) if row.subject == headline.subject)
        rows[place] = with_direct(rows[place], direct, spillover if adds_up else None)
    return rows


def _add_launches(evidence: Evidence, model: Model, extras: Extras) -> None:
    estimator = replace(evidence.analysis_plan.estimators[0], model=model, paired=False)
    wanted = launches(evidence.analysis_plan, estimator)
    derived = DerivedRows(evidence.analysis_plan, extras.derived)
    derived.add([x for question in derived.questions(estimator) for x in question.targets("launch")])
    evidence.found.add([*wanted, *wanted.values(), *derived.targets])
    evidence.rows += lifted_rows(evidence.found, wanted) + derived.rows(evidence.found)
    evidence.launch_segments = model.network.people.launch_segments


def _refuse_a_false_bound(model: Model) -> None:
    options = model.options
    size = max(max(-y.least, y.most) for y in model.columns.measures.outcomes)
    if options.variance == "bound" and size > (options.y_max or 0):
        raise InputError(f"y_max ({options.y_max:g}) must bound every outcome, but one is {size:g} in size.")


def _illustrations(analysis_plan: AnalysisPlan) -> list[Target]:
    """Under the leading estimator, for each arm against control."""
    targets = rollout_curves(analysis_plan)
    if analysis_plan.model.network.has_own:
        targets += [
            analysis_plan.targets(name, each)[0]
            for name in ("direct", "spillover")
            for each in analysis_plan.overall
        ]
    return targets


def _same_lift_rows(evidence: Evidence) -> Iterator[Row]:
    for each in (analysis_plan := evidence.analysis_plan).overall:
        yield same_lift_row(
            evidence.row(analysis_plan.sharpest[each]),
            evidence.same_lifts.get(each),
            analysis_plan.model.options.confidence,
        )


def _lead_with_cascades(evidence: Evidence, estimator: Estimator) -> list[str]:
    """Puts each total before its one-hop rows, and the feedback last. Gives what they assume."""
    analysis_plan = evidence.analysis_plan
    rows = evidence.rows
    evidence.given_feedback = evidence.feedback_of(estimator, every=True)
    cascade = CascadeRows(evidence.given_feedback)
    for name, each in analysis_plan.asked:
        if each not in evidence.leading:
            evidence.leading[each] = cascade.total(
                row_of(evidence.found, analysis_plan.targets("tte", each)[0]), each
            )
        row = as_lift(evidence.leading[each]) if name == "lift" else evidence.leading[each]
        if (
            place := next((k for k, x in enumerate(rows) if x.subject == row.subject), None)
        ) is not None and name != "slope":
            rows.insert(place, row)
    firsts = {each.outcome: each for each in reversed(analysis_plan.overall)}
    rows += [cascade.feedback(evidence.leading[each], each) for _, each in sorted(firsts.items())]
    return cascade.assumptions()


def _with_remedies(
    analysis_plan: AnalysisPlan,
    found: Findings,
    rows: list[Row],
    wanted: Sequence[tuple[Estimator, Hypothesis]],
) -> list[Row]:
    """Adds what failed checks ask for: each total after its headline, and other estimands last."""
    means = dict.fromkeys((by, replace(each, metric=Metric(each.outcome))) for by, each in wanted)
    totals = [estimator.ask(each) for estimator, each in means]
    others = [
        target
        for name, asked in analysis_plan.asked
        for estimator, each in dict.fromkeys(wanted)
        if each == asked and name != "tte"
        for target in targets_of(estimator.ask(each), name)
    ]
    found.add([*(target_of(question, name) for question in totals for name in ("tte", "lift")), *others])
    for row in (total_row(found, question) for question in totals):
        alike = (
            k for k, other in enumerate(rows) if (other.subject, other.estimator) == (row.subject, "snipe")
        )
        rows.insert(next(alike, len(rows) - 1) + 1, row)
    return rows + [row_of(found, target) for target in others]
