"""One analysis of events by their places, from options to a result."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import cast

from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.parties.analysis_plan import party_model, party_series
from snipe_spark.analysis.places.analysis_plan import PlaceAnalysisPlan, PlaceQuestion
from snipe_spark.analysis.places.credits import OWN
from snipe_spark.analysis.places.passes import PlacePasses
from snipe_spark.analysis.questions import Question
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Evidence
from snipe_spark.checks.catalogue import PLACE_CHECKS, checks_for, judge
from snipe_spark.checks.places import Reach, ReachCurve
from snipe_spark.core.errors import InputError
from snipe_spark.designs.choice import design_of
from snipe_spark.engines.base import Engine
from snipe_spark.experiment.derived_rows import DerivedRows, difference
from snipe_spark.experiment.result_rows import (
    Analysis,
    Extras,
    asked_rows,
    completed_result,
    direct_parts,
    lifts,
    rollout_curves,
    row_of,
    silences,
    treated_shares,
    with_direct_parts,
)
from snipe_spark.inputs.logs.events import Events
from snipe_spark.inputs.places.coins import Coins
from snipe_spark.inputs.survey import Survey
from snipe_spark.network.population import Population, source_facts
from snipe_spark.network.sizing import Load
from snipe_spark.options.definitions import SPECS, Options
from snipe_spark.options.specs import Topic
from snipe_spark.output.result import Result

_OF_A_GRAPH = "belongs to a graph or to parties"
_OBSTACLES = {
    **{
        name: _OF_A_GRAPH
        for name, spec in SPECS.items()
        if spec.topic is Topic.GRAPH and name != "unknown_ids"
    },
    **dict.fromkeys(["parties", "measured", "two_sided", "edge_time", "cascade", "curved"], _OF_A_GRAPH),
    **dict.fromkeys(["covariates", "absorb"], "is for users; here each place's own past takes the noise out"),
    **dict.fromkeys(["cap", "cap_tails"], "caps a user's total, which no stretch of time holds"),
    **dict.fromkeys(["enrolled", "stage", "mixed"], "is for a test of users"),
    "beta": "is for effects that need several treatments at once, and here they are taken to add up",
    "launch_by": "gives what --by does, as places do not affect each other",
}


def refuse_other_options(options: Options, tables: Collection[str]) -> None:
    """Those that an analysis by places has no sound use for."""
    flag = "--until" if options.until else "--reach" if options.reach else "--place"
    found = {
        SPECS[x].changing_flag(x): why
        for x, why in _OBSTACLES.items()
        if getattr(options, x) != SPECS[x].default
    }
    found |= {
        f"--{x}".replace("_", "-"): "is for a test of users"
        for x in ("edges", "sources", "id_map")
        if x in tables
    }
    if options.variance not in ("auto", "exposure", "score", "conservative"):
        found[f"--variance {options.variance}"] = _OF_A_GRAPH
    if "baselines" in options.estimands:
        found["--estimand baselines"] = _OF_A_GRAPH
    if not options.until:
        found |= {
            f"--{x}": "needs a schedule, with --until" for x in ("cluster", "strata") if getattr(options, x)
        }
    for other, why in found.items():
        raise InputError(f"{other} {why}, so it does not go with {flag}. Leave one of them out.")
    if not ({"exposures", "events"} <= {*tables} and options.metrics):
        raise InputError(
            f"{flag} needs --exposures with their times, --events, and a --metric such as orders=count."
        )
    if not (options.until or options.reach):
        raise InputError(
            "If each request was randomised, say how long a request goes on mattering in its place, as in "
            "--reach 2h. If the exposures are a switchback's schedule, name the periods' ends with --until."
        )
    for name in options.outcome:
        if name not in options.of_events:
            raise InputError(
                f'"{name}" is not made from the events alone, as {flag} requires. Define it with --metric.'
            )
    for each in options.event_metrics:
        if each.counts_once and each.name in options.totals:
            raise InputError(
                f'"{each.name}" counts each user once, and a user meets many periods and places, '
                f"so it does not go with {flag}. Use a count, a sum, a mean, a percentile or a ratio of "
                "those."
            )


def population_of(engine: Engine, coins: Coins) -> Population:
    design = design_of(coins.options)
    members = design.arranged(engine, coins.groups, coins.blocks)
    facts = source_facts(design, members)
    if not facts.randomised:
        raise InputError(design.unrandomised(coins.options))
    return Population(
        table=coins.table,
        randomised=coins.table,
        units=members,
        members=members,
        count=coins.blocks,
        load=Load(0, coins.table.size, design, 0),
        key=coins.key,
        two_sided=False,
        treated=True,
        design=design.settled(facts),
        facts=facts,
        notes=coins.table.notes,
        survey=partial(Survey, None),
        outcome=coins.options.outcome[0],
        called="assignments" if design.grouped else "periods" if coins.period else "requests",
    )


def analyse_places(
    engine: Engine,
    people: Population,
    coins: Coins,
    events: Events,
    requests: str | None,
    options: Options,
    extras: Extras,
) -> Analysis:
    model = party_model(engine, people, options, party_series(options, extras.derived))
    passes = PlacePasses(model, coins, events, requests, extras.derived)
    analysis_plan = PlaceAnalysisPlan(passes, extras.deep, extras.hidden)
    derived = DerivedRows(analysis_plan, extras.derived).add_asked()
    checks = checks_for(analysis_plan, PLACE_CHECKS)
    if options.checks and passes.longer > passes.reach:
        checks.append(Reach(analysis_plan, _reach_curves(analysis_plan, derived)))
    totals = [
        analysis_plan.places.ask(each) for each in analysis_plan.overall if "tte" in analysis_plan.estimands
    ]
    parts = direct_parts(each for each in totals if each.has_direct)
    curves = rollout_curves(analysis_plan) if extras.report else []
    found = Findings(passes.credited).add(
        [
            *analysis_plan.shown,
            *analysis_plan.totals,
            *lifts(analysis_plan),
            *(target for pair in parts.values() for target in pair),
            *curves,
            *derived.targets,
            *(target for check in checks for target in check.targets()),
        ]
    )
    rows = with_direct_parts(asked_rows(analysis_plan, found), found, parts)
    rows += derived.rows(found)

    assert passes.seen.facts
    checked, remarks = events.judged(passes.seen.facts)
    evidence = Evidence(analysis_plan, found, rows, findings=checked)
    warnings, notes, diagnostics = judge(checks, evidence)
    observed, days = passes.observed()
    data = {
        "units": round(days),
        "places": len(coins.places),
        "sources": people.facts.sources,
        "events": passes.seen.facts.within,
    }
    notes += [*events.table.remarks, *remarks, *options.unused(extras.report)]
    pictured = [row_of(found, target) for target in curves]
    warnings = [*events.table.notes, *warnings]
    result = Result(rows, data, {}, warnings, diagnostics, notes, extras.deep, _illustrations=pictured)
    means = {
        y.name: total / days
        for y, total in zip(model.columns.measures.outcomes, observed.tolist(), strict=True)
    }
    silent = silences(analysis_plan.places, analysis_plan.overall, found)
    result = completed_result(evidence, result, extras.derived)
    return derived.completed(Analysis(result, means, treated_shares(people), silent, evidence.limits), found)


def _reach_curves(analysis_plan: PlaceAnalysisPlan, derived: DerivedRows) -> dict[str, list[ReachCurve]]:
    passes = analysis_plan.passes
    reaches = [each for each in passes.reaches if each != OWN]
    found: dict[str, list[ReachCurve]] = {}
    for each in map(analysis_plan.places.ask, analysis_plan.overall):
        if (name := each.label("tte").outcome) not in analysis_plan.hidden:
            totals = {reach: each.at(reach)[0] for reach in reaches}
            further = replace(totals[passes.longer] - totals[passes.reach], label=each.label("tte"))
            found.setdefault(name, []).append(ReachCurve(totals, further))
    for question in derived.questions(analysis_plan.places):
        totals = {x: question.effects(partial(_at, x))[0] for x in reaches}
        further = difference(totals[passes.longer], totals[passes.reach])
        found.setdefault(question.metric.name, []).append(ReachCurve(totals, further))
    return found


def _at(reach: int, part: Question) -> list[Target]:
    return cast(PlaceQuestion, part).at(reach)
