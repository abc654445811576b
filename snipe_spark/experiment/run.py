"""One analysis, from options to a result. Its checks and a report's further estimates share its passes."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from snipe_spark.analysis.agenda import ESTIMATORS, Agenda
from snipe_spark.analysis.baselines import Baselines
from snipe_spark.analysis.cascade_rows import CascadeRows, as_lift
from snipe_spark.analysis.change import Change
from snipe_spark.analysis.estimands import target_of, targets_of
from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.hypotheses import Hypothesis, Metric
from snipe_spark.analysis.passes import along_the_graph
from snipe_spark.analysis.questions import Estimator
from snipe_spark.analysis.recall import FORGETFUL, Recall
from snipe_spark.analysis.rows import (
    same_lift_row,
    with_direct,
)
from snipe_spark.analysis.study import Study, read_columns
from snipe_spark.analysis.support import refuse_unsupported
from snipe_spark.analysis.targets import Less, Target
from snipe_spark.checks.base import Evidence
from snipe_spark.checks.catalogue import checks_for, judge
from snipe_spark.checks.spillover import Spillover, spillover_probes
from snipe_spark.core.errors import InputError
from snipe_spark.experiment.everybody import with_everybody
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
    silences,
    total_row,
    treated_shares,
)
from snipe_spark.experiment.markets import with_randomised_side
from snipe_spark.network.blocks import Network
from snipe_spark.options.definitions import Options
from snipe_spark.output.result import Result
from snipe_spark.output.row import Row

log = logging.getLogger(__name__)

_SLACK = 1.2  # that the budget of a block allows


def analyse(
    network: Network,
    options: Options,
    resized: Callable[..., Network],
    extras: Extras,
    recall: Recall = FORGETFUL,
    *,
    will_recur: bool = False,
) -> Analysis:
    """`resized` cuts the graph again: for more columns than its blocks were sized for, with everybody, or
    with the segments of a launch.

    `recall` keeps the communities. If analyses of the same outcomes `will_recur`, it also keeps their sums.
    """
    refuse_unsupported(network, options)
    log.info("Checking the outcomes")
    columns = read_columns(network, options)
    width = len(columns.measures.outcomes) + len(columns.measures.covariates)
    widest = replace(options, beta=options.beta + 2) if extras.deep else options  # as their checks go
    if network.people.load.blocks(network.engine, widest, width) > _SLACK * network.people.count:
        log.info("Cutting the graph into smaller blocks, for %s columns", width)
        network = resized(widest, width)
        recall = FORGETFUL  # this network does not outlive the call
    study = Study(network, columns, options, recall if will_recur else FORGETFUL)
    _refuse_a_false_bound(study)
    said = options.unused(extras.report)
    study = widened = study.surrounded(recall)
    if options.reduces or options.cascade:
        widened, whose = with_everybody(study, partial(resized, widest, width, with_outsiders=True))
        said += whose
    sharper = [estimator for make in ESTIMATORS if (estimator := make(study))]
    if options.reduces:
        sharper.append(Estimator(widened, "snipe-reduced", Less.GROUPS, paired=widened is study))
    agenda = Agenda(study, sharper, extras.deep)
    checks = checks_for(agenda)
    checks += [Spillover(agenda)] * (extras.spillover and not extras.deep)
    baselines = [Baselines(agenda)] if "baselines" in options.estimands else []
    illustrations = _illustrations(agenda) if extras.report and not options.cascade else []
    parts = _parts(agenda)
    targets = [*agenda.shown, *agenda.ties.shown, *lifts(agenda), *illustrations]
    targets += [agenda.targets("tte", each)[0] for each in agenda.hypotheses if options.cascade]
    targets += [target for check in checks for target in check.targets()]
    targets += [*agenda.sharpest.values()] * (options.checks or options.reduces or options.cascade)
    targets += [target for pair in parts.values() for target in pair]
    first = [each for each in agenda.overall if each.outcome == 0]
    change = Change(agenda.sharp, first, (0, 1), extras.halves) if extras.halves else None
    targets += change.targets if change else []
    tallies = [tally for check in checks for tally in check.tallies()] + [each.tally for each in baselines]
    found = Findings(along_the_graph).add(targets, [(study, each) for each in tallies])

    evidence = Evidence(agenda, found, list(asked_rows(agenda, found, baselines)))
    evidence.rows += [row_of(found, target) for target in agenda.ties.shown]
    evidence.rows += _same_lift_rows(evidence) if agenda.has_same_lift else []
    if options.cascade:
        said += _lead_with_cascades(
            evidence, sharper[-1] if options.reduces else replace(agenda.adjusted, study=widened)
        )
    if options.launch_by:
        counted = widened if options.reduces else study
        segmented = resized(widest, width, with_outsiders=counted is not study, launch=True)
        _add_launches(evidence, counted.on(segmented).surrounded())
    silent = silences(agenda.plain, agenda.overall, found)
    if network.people.two_sided:
        evidence.rows, silent = with_randomised_side(network.people, evidence.rows, options.confidence)
    warnings, notes, diagnostics = judge(checks, evidence)
    rows = _with_remedies(agenda, found, _with_parts(evidence, parts), evidence.further)
    counts = found.estimates[agenda.targets(*agenda.asked[0])[-1]].counts
    data = {"units": counts.units, "sources": network.people.facts.sources} | counts._asdict()
    if network.design.fixed_counts:
        data["unidentified_edges"] = network.facts.unidentified
    pictured = [row_of(found, target) for target in illustrations]
    result = Result(
        rows,
        data,
        {},
        warnings,
        diagnostics,
        notes + said,
        extras.deep,
        evidence.noise,
        _illustrations=pictured,
    )
    means = {y.name: y.centre for y in columns.measures.outcomes}
    shares = treated_shares(network.people)
    p_value = change.p_value(found) if change else None
    return Analysis(finished(evidence, result), means, shares, silent, evidence.limits, p_value)


def _parts(agenda: Agenda) -> dict[Hypothesis, list[Target]]:
    """The spillover and the direct effect, which the checks estimate anyway, and which pooling needs."""
    study = agenda.study
    wanted = study.options.checks and study.network.has_own and "tte" in agenda.estimands
    return {each: spillover_probes(agenda, each) for each in agenda.overall if wanted}


def _with_parts(evidence: Evidence, parts: Mapping[Hypothesis, Sequence[Target]]) -> list[Row]:
    rows = list(evidence.rows)
    for each, targets in parts.items():
        headline = evidence.headline(each)
        spillover, direct = map(evidence.row, targets)
        adds_up = (headline.estimator, headline.beta) == (evidence.agenda.sharp.name, 1)
        place = next(place for place, row in enumerate(rows) if row.subject == headline.subject)
        rows[place] = with_direct(rows[place], direct, spillover if adds_up else None)
    return rows


def _add_launches(evidence: Evidence, study: Study) -> None:
    estimator = replace(evidence.agenda.estimators[0], study=study, paired=False)
    wanted = launches(evidence.agenda, estimator)
    evidence.found.add([*wanted, *wanted.values()])
    evidence.rows += lifted_rows(evidence.found, wanted)
    evidence.launch_segments = study.network.people.launch_segments


def _refuse_a_false_bound(study: Study) -> None:
    options = study.options
    size = max(max(-y.least, y.most) for y in study.columns.measures.outcomes)
    if options.variance == "bound" and size > (options.y_max or 0):
        raise InputError(f"y_max ({options.y_max:g}) must bound every outcome, but one is {size:g} in size.")


def _illustrations(agenda: Agenda) -> list[Target]:
    """Under the leading estimator, for each arm against control."""
    targets = rollout_curves(agenda)
    for name in ("direct", "spillover") * agenda.study.network.has_own:
        targets += [agenda.targets(name, each)[0] for each in agenda.overall]
    return targets


def _same_lift_rows(evidence: Evidence) -> Iterator[Row]:
    for each in (agenda := evidence.agenda).overall:
        yield same_lift_row(
            evidence.row(agenda.sharpest[each]),
            evidence.same_lifts.get(each),
            agenda.study.options.confidence,
        )


def _lead_with_cascades(evidence: Evidence, estimator: Estimator) -> list[str]:
    """Puts each total before its one-hop rows, and the feedback last. Gives what they assume."""
    agenda = evidence.agenda
    rows = evidence.rows
    evidence.given_feedback = evidence.feedback_of(estimator, every=True)
    cascade = CascadeRows(evidence.given_feedback)
    for name, each in agenda.asked:
        if each not in evidence.leading:
            evidence.leading[each] = cascade.total(
                row_of(evidence.found, agenda.targets("tte", each)[0]), each
            )
        row = as_lift(evidence.leading[each]) if name == "lift" else evidence.leading[each]
        if (
            place := next((k for k, x in enumerate(rows) if x.subject == row.subject), None)
        ) is not None and name != "slope":
            rows.insert(place, row)
    firsts = {each.outcome: each for each in reversed(agenda.overall)}
    rows += [cascade.feedback(evidence.leading[each], each) for _, each in sorted(firsts.items())]
    return cascade.assumptions()


def _with_remedies(
    agenda: Agenda, found: Findings, rows: list[Row], wanted: Sequence[tuple[Estimator, Hypothesis]]
) -> list[Row]:
    """Adds what failed checks ask for: each total after its headline, and other estimands last."""
    means = dict.fromkeys((by, replace(each, metric=Metric(each.outcome))) for by, each in wanted)
    totals = [estimator.ask(each) for estimator, each in means]
    others = [
        target
        for name, asked in agenda.asked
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
