"""One analysis of events by their parties, from options to a result."""

from __future__ import annotations

from dataclasses import replace

from snipe_spark.analysis.change import Change
from snipe_spark.analysis.estimands import target_of
from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.hypotheses import Metric
from snipe_spark.analysis.parties.analysis_plan import (
    NAME,
    PartyAnalysisPlan,
    has_small_strata,
    party_model,
    party_series,
)
from snipe_spark.analysis.parties.passes import Passes
from snipe_spark.analysis.rows import with_direct
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Evidence
from snipe_spark.checks.catalogue import PARTY_CHECKS, checks_for, judge
from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Engine, rows_of
from snipe_spark.experiment.result_rows import (
    Analysis,
    Extras,
    OverTime,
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
    with_lifts,
)
from snipe_spark.inputs.logs.events import Events
from snipe_spark.inputs.logs.periods import Period
from snipe_spark.inputs.logs.timeline import EXPOSED, LATER, Timeline, during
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
    said = options.unused(extras.report)
    design = people.design
    if has_small_strata(people):
        options = replace(options, beta=1)
    timeline = period and Timeline.of(
        period, people.members.map(rows_of), people.table.pending, design.sampled
    )
    series = party_series(options, (LATER, EXPOSED) if timeline else ())
    passes = Passes(party_model(engine, people, options, series), events, series, timeline)
    analysis_plan = PartyAnalysisPlan(passes, extras.deep)
    stretches = _Stretches(analysis_plan, timeline) if timeline else None
    totals = [
        analysis_plan.parties.ask(each) for each in analysis_plan.overall if "tte" in analysis_plan.estimands
    ]
    roles = {role: lift for each in totals for role, lift in with_lifts(each, each.roles()).items()}
    further = roles | launches(analysis_plan, analysis_plan.parties)
    # In a slice few events have two coins, so the second order is noisy.
    first_order = [replace(each, beta=1) for each in totals if design.sampled and options.beta > 1]
    parts = {each: [target_of(each, name) for name in ("direct", "spillover")] for each in totals}
    curves = rollout_curves(analysis_plan) if extras.report else []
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
            *(stretches.targets if stretches else ()),
        ]
    )
    rows = list(asked_rows(analysis_plan, found))
    for each, pair in parts.items():
        place = rows.index(total_row(found, each))
        rows[place] = with_direct(rows[place], *(row_of(found, target) for target in pair))
    rows += lifted_rows(found, further)
    rows += [replace(total_row(found, each), estimator=f"{NAME}-first-order") for each in first_order]
    said += filter(None, [roles_sentence(rows)])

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
    whole = Analysis(
        completed_result(evidence, result), means, treated_shares(people), silent, evidence.limits
    )
    return whole._replace(over_time=stretches.over_time(whole, found)) if stretches else whole


class _Stretches:
    """The model's last two outcomes, which ride the same pass over the events."""

    def __init__(self, analysis_plan: PartyAnalysisPlan, timeline: Timeline):
        self._agenda = analysis_plan
        self._timeline = timeline
        last = len(analysis_plan.passes.series) - 1
        first = [each for each in analysis_plan.overall if each.outcome == 0]
        self._hypotheses = [replace(x, metric=Metric(outcome)) for outcome in (last - 1, last) for x in first]
        self._questions = list(map(analysis_plan.parties.ask, self._hypotheses))
        time = timeline.shares(None)
        # The later half has the lift of all the time after exposure just if it has that of the earlier half.
        self._change = Change(analysis_plan.parties, first, (last - 1, last), (time[LATER], time[EXPOSED]))

    @property
    def targets(self) -> list[Target]:
        own = [target_of(each, name) for each in self._questions for name in ("tte", "lift", "direct")]
        return own + self._change.targets

    def over_time(self, whole: Analysis, found: Findings) -> OverTime:
        rows = [total_row(found, each) for each in self._questions]
        rows += [row_of(found, target_of(each, "direct")) for each in self._questions]
        analysis = whole._replace(
            result=Result(rows, {}, {}, []),
            silences=silences(self._agenda.parties, self._hypotheses, found),
            change=self._change.p_value(found),
        )
        table = self._agenda.passes.whole
        assert table
        return OverTime(self._timeline, self._timeline.shares(table.gathered.control_events), analysis)
