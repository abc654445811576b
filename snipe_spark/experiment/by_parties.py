"""One analysis of events by their parties, from options to a result."""

from __future__ import annotations

from dataclasses import replace

from snipe_spark.analysis.estimands import target_of
from snipe_spark.analysis.parties.agenda import NAME, PartyAgenda, party_study
from snipe_spark.analysis.parties.credits import Series
from snipe_spark.analysis.passes import Findings
from snipe_spark.analysis.rows import with_direct
from snipe_spark.checks.base import Evidence
from snipe_spark.checks.catalogue import PARTY_CHECKS, checks_for, judge
from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Engine
from snipe_spark.experiment.finishing import (
    Analysis,
    Extras,
    asked_rows,
    finished,
    launches,
    lifted_rows,
    lifts,
    rollout_curves,
    row_of,
    total_row,
    treated_shares,
    with_lifts,
)
from snipe_spark.inputs.logs.events import Events
from snipe_spark.network.population import Population
from snipe_spark.options.definitions import SPECS, Options
from snipe_spark.output.result import Result
from snipe_spark.output.wording import roles_sentence

_SMALL_STRATUM = 50  # sources. In smaller ones, two parties are too seldom in one arm
_OF_A_GRAPH = (
    "cascade",
    "curved",
    "reduce_variance",
    "absorb",
    "hops",
    "weight",
    "strongest",
    "min_weight",
    "self_loops",
    "edge_window",
)


def sums_of_events(options: Options) -> tuple[str, ...]:
    """The outcomes that go by parties. The others are no sums over events, and need a graph."""
    sums = {each.name for each in options.event_metrics if each.kind != "any"}
    possible = (
        options.parties and not (options.cap or options.cap_tails) and {options.denominator} <= {None, *sums}
    )
    return tuple(name for name in options.outcome if possible and name in sums)


def refuse_graph_options(options: Options) -> None:
    """For an analysis in which every outcome goes by parties."""
    flags = [SPECS[x].changing_flag(x) for x in _OF_A_GRAPH if getattr(options, x) != SPECS[x].default]
    flags += [f"--variance {options.variance}"] * (
        options.variance not in ("auto", "robust", "score", "conservative")
    )
    flags += ["--estimand baselines"] * ("baselines" in options.estimands)
    if flags:
        raise InputError(
            f"{flags[0]} belongs to a graph, so it does not go with --party, "
            "which needs none. Leave one of them out."
        )


def analyse_parties(
    engine: Engine, people: Population, events: Events, options: Options, extras: Extras
) -> Analysis:
    said = options.unused(extras.report)
    design = people.design
    small = people.facts.sources - people.facts.unexposed < _SMALL_STRATUM * people.facts.strata
    if options.beta > 1 and design.fixed_counts and (small or design.sampled):
        options = replace(options, beta=1)
        said.append(
            "Under small strata, or strata in a slice, the parties' total is of order 1: their effects are "
            "taken to add up."
        )
    agenda = PartyAgenda(party_study(engine, people, options), events, extras.deep)
    totals = [agenda.parties.ask(each) for each in agenda.overall if "tte" in agenda.estimands]
    roles = {role: lift for each in totals for role, lift in with_lifts(each, each.roles()).items()}
    further = roles | launches(agenda, agenda.parties)
    # In a slice few events have two coins, so the second order is noisy.
    first_order = [replace(each, beta=1) for each in totals if design.sampled and options.beta > 1]
    parts = {each: [target_of(each, name) for name in ("direct", "spillover")] for each in totals}
    curves = rollout_curves(agenda) if extras.report else []
    found = Findings()
    found.estimates = agenda.passes.estimates(
        [
            *agenda.shown,
            *agenda.totals,
            *lifts(agenda),
            *further,
            *further.values(),
            *(target_of(each, name) for each in first_order for name in ("tte", "lift")),
            *(target for pair in parts.values() for target in pair),
            *curves,
        ]
    )
    rows = list(asked_rows(agenda, found))
    for each, pair in parts.items():
        place = rows.index(total_row(found, each))
        rows[place] = with_direct(rows[place], *(row_of(found, target) for target in pair))
    rows += lifted_rows(found, further)
    rows += [replace(total_row(found, each), estimator=f"{NAME}-first-order") for each in first_order]
    said += filter(None, [roles_sentence(rows)])

    table = agenda.passes.whole
    assert table
    assert table.facts.events
    checked, remarks = agenda.passes.events.judged(table.facts.events)
    evidence = Evidence(agenda, found, rows, launch_segments=people.launch_segments, findings=checked)
    warnings, notes, diagnostics = judge(checks_for(agenda, PARTY_CHECKS), evidence)
    units = agenda.passes.units(table, None)
    data = {"units": round(units), "sources": people.facts.sources, "events": table.facts.events.within}
    pictured = [row_of(found, target) for target in curves]
    warnings = [*events.table.notes, *warnings]
    result = Result(
        rows, data, {}, warnings, diagnostics, notes + remarks + said, extras.deep, _illustrations=pictured
    )
    means = {name: table.facts.totals[Series(name), None] / units for name in options.outcome}
    return Analysis(finished(agenda, result), means, treated_shares(people))
