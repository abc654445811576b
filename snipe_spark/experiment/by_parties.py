"""One analysis of events by their parties, from options to a result."""

from __future__ import annotations

from dataclasses import replace

from snipe_spark.analysis.change import Change
from snipe_spark.analysis.estimands import target_of
from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.hypotheses import Metric
from snipe_spark.analysis.parties.agenda import NAME, PartyAgenda, has_small_strata, party_series, party_study
from snipe_spark.analysis.parties.passes import Passes
from snipe_spark.analysis.rows import with_direct
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Evidence
from snipe_spark.checks.catalogue import PARTY_CHECKS, checks_for, judge
from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Engine, rows_of
from snipe_spark.experiment.finishing import (
    Analysis,
    Extras,
    OverTime,
    asked_rows,
    finished,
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
    passes = Passes(party_study(engine, people, options, series), events, series, timeline)
    agenda = PartyAgenda(passes, extras.deep)
    stretches = _Stretches(agenda, timeline) if timeline else None
    totals = [agenda.parties.ask(each) for each in agenda.overall if "tte" in agenda.estimands]
    roles = {role: lift for each in totals for role, lift in with_lifts(each, each.roles()).items()}
    further = roles | launches(agenda, agenda.parties)
    # In a slice few events have two coins, so the second order is noisy.
    first_order = [replace(each, beta=1) for each in totals if design.sampled and options.beta > 1]
    parts = {each: [target_of(each, name) for name in ("direct", "spillover")] for each in totals}
    curves = rollout_curves(agenda) if extras.report else []
    found = Findings(passes.credited).add(
        [
            *agenda.shown,
            *agenda.totals,
            *lifts(agenda),
            *further,
            *further.values(),
            *(target_of(each, name) for each in first_order for name in ("tte", "lift")),
            *(target for pair in parts.values() for target in pair),
            *curves,
            *(stretches.targets if stretches else ()),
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
    notes += [*events.table.remarks, *remarks, *said]
    result = Result(rows, data, {}, warnings, diagnostics, notes, extras.deep, _illustrations=pictured)
    means = {during(str(x.metric), x.stretch): table.facts.total(x) / units for x in series}
    silent = silences(agenda.parties, agenda.overall, found)
    whole = Analysis(finished(evidence, result), means, treated_shares(people), silent, evidence.limits)
    return whole._replace(over_time=stretches.over_time(whole, found)) if stretches else whole


class _Stretches:
    """The study's last two outcomes, which ride the same pass over the events."""

    def __init__(self, agenda: PartyAgenda, timeline: Timeline):
        self._agenda = agenda
        self._timeline = timeline
        last = len(agenda.passes.series) - 1
        first = [each for each in agenda.overall if each.outcome == 0]
        self._hypotheses = [replace(x, metric=Metric(outcome)) for outcome in (last - 1, last) for x in first]
        self._questions = list(map(agenda.parties.ask, self._hypotheses))
        time = timeline.shares(None)
        # The later half has the lift of all the time after exposure just if it has that of the earlier half.
        self._change = Change(agenda.parties, first, (last - 1, last), (time[LATER], time[EXPOSED]))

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
