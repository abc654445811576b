"""One analysis, from options to a result. Its checks and a report's further estimates share its passes."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from snipe_spark.analysis.agenda import Agenda
from snipe_spark.analysis.baselines import Baselines
from snipe_spark.analysis.cascade_rows import CascadeRows, as_lift
from snipe_spark.analysis.estimands import target_of, targets_of
from snipe_spark.analysis.feedback import Feedback
from snipe_spark.analysis.hypotheses import Hypothesis, Metric
from snipe_spark.analysis.passes import Findings
from snipe_spark.analysis.questions import Estimator, Question
from snipe_spark.analysis.reduced import Reduced
from snipe_spark.analysis.rows import (
    at_any_look,
    means_row,
    per_exposed,
    same_lift_row,
    snipe_row,
    with_correction,
    with_lift,
)
from snipe_spark.analysis.study import Study, read_columns
from snipe_spark.analysis.support import refuse_unsupported
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Evidence
from snipe_spark.checks.catalogue import checks_for, judge
from snipe_spark.core.errors import InputError
from snipe_spark.designs.base import outsiders
from snipe_spark.experiment.everybody import with_everybody
from snipe_spark.network.blocks import Network
from snipe_spark.options.definitions import Options, Settings
from snipe_spark.output.result import Result
from snipe_spark.output.row import Row

log = logging.getLogger(__name__)

_SLACK = 1.2  # that the budget of a block allows


def analyse(
    network: Network,
    options: Options,
    settings: Settings,
    resized: Callable[..., Network],
    *,
    diagnose: bool = False,
    report: bool = False,
) -> tuple[Result, list[Row]]:
    """The result, and with `report` the rows that only the report shows.

    `resized` cuts the graph again, for more columns than its blocks were sized for, or with everybody.
    """
    refuse_unsupported(network, options)
    if diagnose and not options.checks:
        raise InputError("--diagnose adds checks, so it does not go with --no-checks.")
    options = replace(options, confidence=options.level)
    log.info("Checking the outcomes")
    columns = read_columns(network, options)
    width = len(columns.measures.outcomes) + len(columns.measures.covariates)
    widest = replace(options, beta=options.beta + 2) if diagnose or report else options  # as their checks go
    if network.people.load.blocks(network.engine, widest, width) > _SLACK * network.people.count:
        log.info("Cutting the graph into smaller blocks, for %s columns", width)
        network = resized(widest, width)
    study = Study(network, columns, options)
    _refuse_a_false_bound(study)
    sharper = list[Estimator]()
    said = options.unused(report)
    widened = study
    if options.reduces or options.cascade:
        widened, whose = with_everybody(study, partial(resized, widest, width, True))
        sharper = [Reduced.of(widened)] if options.reduces else []
        said = said + whose
    agenda = Agenda(study, sharper, diagnose or report)
    checks = checks_for(agenda)
    baselines = [Baselines(agenda)] if "baselines" in options.estimands else []
    illustrations = _illustrations(agenda) if report and not options.cascade else []
    lifts = [
        target for name, each in agenda.asked if name == "tte" for target in agenda.targets("lift", each)
    ] + [agenda.targets("tte", each)[0] for each in agenda.hypotheses if options.cascade]
    probes = [target for check in checks for target in check.targets()] + [*agenda.sharpest.values()] * (
        options.checks or options.reduces or options.cascade
    )
    tallies = [tally for check in checks for tally in check.tallies()] + [each.tally for each in baselines]
    found = Findings().add(
        [*agenda.shown, *agenda.ties.shown, *lifts, *illustrations, *probes],
        [(study, each) for each in tallies],
    )

    evidence = Evidence(
        agenda, found, [*_rows(agenda, found, baselines), *(_row(found, x) for x in agenda.ties.shown)]
    )
    evidence.rows += _same_lift_rows(evidence) if agenda.has_same_lift else []
    if options.cascade:
        said += _lead_with_cascades(
            evidence, sharper[0] if sharper else replace(agenda.adjusted, study=widened)
        )
    warnings, notes, diagnostics = judge(checks, evidence)
    rows = _with_remedies(agenda, found, list(evidence.rows), evidence.further)
    rows = [at_any_look(row, options.looks) for row in rows]
    if correction := options.correction or ("holm" if len(network.design.comparisons) > 1 else None):
        rows = with_correction(rows, agenda.estimands, correction)
    if network.people.table.logged:
        rows, notes = _with_per_exposed(agenda, rows, notes)
    for warning in warnings:
        log.warning(warning)
    counts = found.estimates[agenda.targets(*agenda.asked[0])[-1]].counts
    data = {"units": counts.units, "sources": network.people.facts.sources} | counts._asdict()
    if network.design.fixed_counts:
        data["unidentified_edges"] = network.facts.unidentified
    result = Result(
        rows, data, settings, warnings, diagnostics, notes + said, diagnose or report, evidence.noise
    )
    return result, [_row(found, target) for target in illustrations]


def _refuse_a_false_bound(study: Study) -> None:
    options = study.options
    size = max(max(-y.least, y.most) for y in study.columns.measures.outcomes)
    if options.variance == "bound" and size > (options.y_max or 0):
        raise InputError(f"y_max ({options.y_max:g}) must bound every outcome, but one is {size:g} in size.")


def _illustrations(agenda: Agenda) -> list[Target]:
    """Under the leading estimator, for each arm against control."""
    targets = [
        target for each in agenda.overall for target in agenda.targets("rollout", each, agenda.estimators[:1])
    ]
    for name in ("direct", "spillover") * agenda.study.network.has_own:
        targets += [agenda.targets(name, each)[0] for each in agenda.overall]
    return targets


def _row(found: Findings, target: Target) -> Row:
    return snipe_row(target, found.estimates[target])


def _total_row(found: Findings, question: Question) -> Row:
    return with_lift(*(_row(found, target_of(question, name)) for name in ("tte", "lift")))


def _rows(agenda: Agenda, found: Findings, baselines: Sequence[Baselines]) -> Iterator[Row]:
    for estimand, hypothesis in agenda.asked:
        if estimand != "tte":
            yield from (_row(found, target) for target in agenda.targets(estimand, hypothesis))
            continue
        yield from (
            totals := [_total_row(found, estimator.ask(hypothesis)) for estimator in agenda.estimators]
        )
        arms = found.estimates[target_of(agenda.plain.ask(hypothesis))].arms
        yield means_row(totals[-1], arms, hypothesis.comparison, agenda.study.options.confidence)
        yield from (row for each in baselines for row in each.rows(totals[-1], hypothesis, found))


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
    evidence.given_feedback = Feedback(estimator, agenda.foundations, evidence.pairs, True)
    cascade = CascadeRows(evidence.given_feedback)
    for name, each in agenda.asked:
        if each not in evidence.leading:
            evidence.leading[each] = cascade.total(_row(evidence.found, agenda.targets("tte", each)[0]), each)
        row = as_lift(evidence.leading[each]) if name == "lift" else evidence.leading[each]
        if (
            place := next((k for k, x in enumerate(rows) if x.subject == row.subject), None)
        ) is not None and name != "slope":
            rows.insert(place, row)
    firsts = {each.outcome: each for each in reversed(agenda.overall)}
    rows += [cascade.feedback(evidence.leading[each], each) for _, each in sorted(firsts.items())]
    return cascade.assumptions()


def _with_per_exposed(agenda: Agenda, rows: list[Row], notes: list[str]) -> tuple[list[Row], list[str]]:
    """Each leading total again, shared among those whom a launch would expose."""
    people = agenda.study.network.people
    stands_for = people.design.stands_for
    exposed, reached, units = people.units.total(
        lambda group: np.array(
            [(inside := ~outsiders(group.rows)).sum(), (inside * stands_for(group.rows)).sum(), len(inside)]
        )
    )
    totals = [
        row for row in rows if (row.estimand, row.estimator, row.segment) == ("tte", rows[0].estimator, None)
    ]
    note = (
        f"{exposed:,.0f} of {units:,.0f} units were exposed. The total is the effect on the average unit, "
        f"exposed or not, and `per-exposed` shares it among the {reached:,.0f} whom a launch would expose. "
        "The difference in means is among the exposed."
    )
    return rows + [per_exposed(row, units / reached) for row in totals], [*notes, note]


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
    for row in (_total_row(found, question) for question in totals):
        alike = (
            k for k, other in enumerate(rows) if (other.subject, other.estimator) == (row.subject, "snipe")
        )
        rows.insert(next(alike, len(rows) - 1) + 1, row)
    return rows + [_row(found, target) for target in others]
