"""One analysis of events by their parties, from options to a result."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

from snipe_spark.analysis.estimands import target_of
from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.parties.analysis_plan import (
    NAME,
    PartyAnalysisPlan,
    PartyQuestion,
    has_small_strata,
    party_model,
    party_series,
)
from snipe_spark.analysis.parties.passes import Changes, Passes
from snipe_spark.analysis.parties.series import Series, events_of
from snipe_spark.checks.base import Evidence
from snipe_spark.checks.catalogue import PARTY_CHECKS, checks_for, judge
from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Engine, rows_of
from snipe_spark.experiment.derived_rows import DerivedRows
from snipe_spark.experiment.large_effects import LargeEffects, at_both_orders, saturating
from snipe_spark.experiment.result_rows import (
    Analysis,
    Extras,
    asked_rows,
    completed_result,
    direct_parts,
    launches,
    lifted_rows,
    lifts,
    rollout_curves,
    row_of,
    silences,
    total_row,
    treated_shares,
    with_direct_parts,
    with_lifts,
)
from snipe_spark.experiment.stretches import Followed, Stretches
from snipe_spark.inputs.logs.events import Events
from snipe_spark.inputs.logs.periods import Period
from snipe_spark.inputs.logs.timeline import Timeline, during
from snipe_spark.network.population import Population
from snipe_spark.options.definitions import SPECS, Options
from snipe_spark.output.result import Result
from snipe_spark.output.wording import roles_sentence

_OF_A_GRAPH = (
    "cascade",
    "curved",
    "absorb",
    "hops",
    "weight",
    "strongest",
    "min_weight",
    "self_loops",
    "edge_window",
)


def of_parties(options: Options) -> tuple[str, ...]:
    """The outcomes that go by parties. The others take a column of the units, and so need a graph."""
    divisors = {None, *(each.name for each in options.event_metrics)}
    return options.of_events if options.parties and options.denominator in divisors else ()


def refuse_graph_options(options: Options) -> None:
    """For an analysis in which every outcome goes by parties."""
    flags = [SPECS[x].changing_flag(x) for x in _OF_A_GRAPH if getattr(options, x) != SPECS[x].default]
    if options.variance not in ("auto", "robust", "score", "conservative"):
        flags.append(f"--variance {options.variance}")
    if "baselines" in options.estimands:
        flags.append("--estimand baselines")
    if flags:
        raise InputError(
            f"{flags[0]} belongs to a graph, so it does not go with --party, "
            "which needs none. Leave one of them out."
        )


def analyse_parties(
    engine: Engine,
    people: Population,
    events: Events,
    options: Options,
    extras: Extras,
    period: Period | None,
) -> Analysis:
    """With the `period` of the window, the first outcome is also followed over time."""
    analysed = partial(_analysed, engine, people, events, options, extras, period)
    usual, changes = analysed(Changes())
    if changes.unadjusted:
        usual, _ = analysed(changes._replace(orders={}))
    if not changes.orders or usual.lacking:
        return usual
    return at_both_orders(usual, analysed(changes)[0], people)


def _analysed(
    engine: Engine,
    people: Population,
    events: Events,
    options: Options,
    extras: Extras,
    period: Period | None,
    changes: Changes,
) -> tuple[Analysis, Changes]:
    """With the changes that its effects call for."""
    said = options.unused(extras.report)
    design = people.design
    if has_small_strata(people):
        options = replace(options, beta=1)
    timeline = period and Timeline.of(
        period, people.members.map(rows_of), people.table.pending, design.sampled
    )
    followed = Followed(options, extras.derived)
    series = party_series(options, extras.derived) + (followed.series if timeline else [])
    series += (Series(events_of(name)) for name in saturating(options))
    passes = Passes(
        party_model(engine, people, options, series), events, series, timeline, extras.derived, changes
    )
    analysis_plan = PartyAnalysisPlan(passes, extras.deep, extras.hidden)
    stretches = Stretches(analysis_plan, timeline, followed) if timeline else None
    derived = _derived_rows(analysis_plan, extras)
    totals = [
        analysis_plan.parties.ask(each) for each in analysis_plan.overall if "tte" in analysis_plan.estimands
    ]
    roles = {role: lift for each in totals for role, lift in with_lifts(each, each.roles()).items()}
    further = roles | launches(analysis_plan, analysis_plan.parties)
    # In a slice few events have two coins, so the second order is noisy.
    first_order = [replace(each, beta=1) for each in totals if design.sampled and options.beta > 1]
    parts = direct_parts(totals)
    curves = rollout_curves(analysis_plan) if extras.report else []
    large_effects = LargeEffects(analysis_plan)
    found = Findings(passes.credited).add(
        [
            *analysis_plan.shown,
            *analysis_plan.totals,
            *lifts(analysis_plan),
            *further,
            *further.values(),
            *(target_of(each, name) for each in first_order for name in ("tte", "lift")),
            *(target for pair in parts.values() for target in pair),
            *curves,
            *derived.targets,
            *large_effects.targets,
            *(stretches.targets if stretches else ()),
        ]
    )
    rows = with_direct_parts(asked_rows(analysis_plan, found), found, parts)
    rows += lifted_rows(found, further)
    rows += [replace(total_row(found, each), estimator=f"{NAME}-first-order") for each in first_order]
    rows += derived.rows(found)
    said += filter(None, [roles_sentence([row for row in rows if row.outcome not in extras.hidden])])

    table = analysis_plan.passes.whole
    assert table
    assert table.facts.events
    checked, remarks = analysis_plan.passes.events.judged(table.facts.events)
    evidence = Evidence(analysis_plan, found, rows, launch_segments=people.launch_segments, findings=checked)
    warnings, notes, diagnostics = judge(checks_for(analysis_plan, PARTY_CHECKS), evidence)
    units = analysis_plan.passes.units(table, None)
    data = {"units": round(units), "sources": people.facts.sources, "events": table.facts.events.within}
    pictured = [row_of(found, target) for target in curves]
    warnings = [*events.table.notes, *warnings]
    notes += [*events.table.remarks, *remarks, *said]
    result = Result(rows, data, {}, warnings, diagnostics, notes, extras.deep, _illustrations=pictured)
    means = {during(str(x.metric), x.stretch): table.facts.total(x) / units for x in series}
    silent = silences(analysis_plan.parties, analysis_plan.overall, found)
    result = completed_result(evidence, result, extras.derived)
    whole = derived.completed(Analysis(result, means, treated_shares(people), silent, evidence.limits), found)
    return stretches.added_to(whole, found) if stretches else whole, large_effects.changes(found)


def _derived_rows(analysis_plan: PartyAnalysisPlan, extras: Extras) -> DerivedRows:
    derived = DerivedRows(analysis_plan, extras.derived).add_asked()
    for question in derived.questions(analysis_plan.parties):
        if "tte" in analysis_plan.estimands:
            derived.add(question.shares(lambda part: cast(PartyQuestion, part).roles()))
        derived.add(question.targets("launch"))
    return derived
