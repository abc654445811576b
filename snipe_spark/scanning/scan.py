"""Every experiment of a log, from one pass over the edges."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from snipe_spark.analysis.rows import with_correction
from snipe_spark.analysis.source_table import source_table
from snipe_spark.analysis.study import Study, read_columns
from snipe_spark.checks.spillover import ALPHA, NOT_FOUND, finding
from snipe_spark.core.errors import option
from snipe_spark.formats.opening import Inputs
from snipe_spark.inputs.faults import Fault
from snipe_spark.network.build import build_network
from snipe_spark.options.definitions import SCAN_OPTIONS, Options
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import ScanOptions, Unpack
from snipe_spark.output.catalog import append_result, check_table
from snipe_spark.output.ranking import full_command
from snipe_spark.output.result import Result
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.scanning.loading import everybody, opened
from snipe_spark.scanning.log import Flaws, Log
from snipe_spark.scanning.readout import Readout, headline_name
from snipe_spark.scanning.splits import Split, splits_of
from snipe_spark.scanning.sums import Sums, variant_sums
from snipe_spark.stats.multiplicity import corrected

log = logging.getLogger(__name__)
_NOTE = (
    "Each total is the effect on the average unit, exposed or not, and each difference in means is among the "
    "exposed. A scan runs only the checks that need no further pass, and its intervals are too narrow where "
    "the spillover is large beside the noise: analyse an experiment in full before you decide on it."
)


@documented
def scan(
    edges: Any = None,
    units: Any = None,
    *,
    exposures: Any,
    experiment: str,
    p: float | str | Mapping[str, float] | None = None,
    events: Any = None,
    **options: Unpack[ScanOptions],
) -> Result:
    """The total, the direct effect and the ordinary readout of every experiment in a log.

    Args:
        experiment: the column of the exposures that names each row's experiment
        p: as for one experiment, or a column. Without it, each experiment's counts stand for its shares

    >>> log = units[["id", "treatment"]].assign(test="checkout")
    >>> result = snipe_spark.scan(edges, units, exposures=log, experiment="test", p=0.5)
    >>> result.rows[0].experiment, round(result.estimate)
    ('checkout', 2)
    """
    inputs = scan_inputs({"p": p, **options}, edges=edges, units=units, exposures=exposures, events=events)
    return recorded(inputs, scanned(inputs, experiment))


def scan_inputs(given: Mapping[str, object], **tables: Any) -> Inputs:
    inputs = opened(given, ("p", *SCAN_OPTIONS), **tables)
    if inputs.options.output_table is not None:
        check_table(inputs.engine, inputs.options.output_table, scan=True)
    return inputs


def recorded(inputs: Inputs, result: Result) -> Result:
    if inputs.options.output_table is not None:
        append_result(inputs.engine, inputs.options.output_table, result)
    return result


def scanned(inputs: Inputs, experiment: str) -> Result:
    options = inputs.options
    engine = inputs.engine
    with engine.scope():
        log.info("Reading the experiments")
        needed = [options.id, experiment, options.treatment, options.p, options.enrolled, options.time]
        table = inputs.open("exposures", [name for name in needed if isinstance(name, str)])
        listing = (many := Log.of(table, experiment, options)).listing(table.rows)
        splits, arms = splits_of(listing, options)
        edges, people = everybody(inputs, table)
        people, flaws = many.attached(engine, table.rows, people, list(listing), arms)
        network = build_network(engine, edges, people, options)
        values, study = source_table(Study(network, read_columns(network, options), options), sharp=True)
        log.info("Summing over each variant")
        sums = values.total(partial(variant_sums, len(listing)))
    outcomes = study.columns.measures.outcomes
    rows = list[Row]()
    checks = list[Diagnostic]()
    warnings = [*table.notes, *network.notes, *study.columns.measures.notes]
    notes = [*network.remarks, _NOTE]
    settings = inputs.paths | options.settings() | {"engine": engine.name, "experiment": experiment}
    for number, split in enumerate(splits):
        errors = (
            [split.error]
            if split.error
            else list(_errors(split, sums[split.variants, -1].tolist(), flaws, number, options))
        )
        if errors:
            warnings.append(f'Experiment "{split.name}" was not analysed. {errors[0]}')
            rows += [
                Row(y.name, "tte", None, headline_name(study), 1, None, note=errors[0], experiment=split.name)
                for y in outcomes
            ]
            continue
        readout = Readout(study, split, Sums.of(sums[split.variants], len(outcomes)))
        groups, tests = zip(*readout.results(), strict=True)
        rows += (own := [row for group in groups for row in group])
        found = (
            [replace(check, experiment=split.name) for check in readout.checks(len(splits), own)]
            if options.checks
            else []
        )
        warnings += [
            f'Experiment "{split.name}": {check.message}' for check in found if check.status == "warn"
        ]
        command = full_command(settings, split.name, split.options(readout.sums.users))
        checks += [
            *found,
            *(replace(test, details=[test.details[0] | {"command": command}]) for test in tests),
        ]
    notes += _left_out(flaws, options)
    for warning in warnings:
        log.warning(warning)
    method = options.correction or "bh"
    facts = network.facts
    data = {
        "units": facts.units,
        "sources": people.facts.sources,
        "edges": facts.edges,
        "experiments": len(splits),
    }
    return Result(
        with_correction(rows, ["tte"], method),
        data,
        settings,
        warnings,
        _judged(checks, method),
        notes,
        False,
    )


def _errors(split: Split, users: list[float], flaws: Flaws, number: int, options: Options) -> Iterator[str]:
    def said(fault: Fault, what: str) -> str:
        return f"{fault.count:,} of its {what} (for example {fault.example})."

    if (fault := flaws.unknown.get(number)) and (options.unknown_ids == "error" or not sum(users)):
        yield (
            said(fault, "exposures have an id that is not among the units")
            + f" Add them, or use {option('unknown_ids', 'ignore')}."
        )
    if (fault := flaws.mixed.get(number)) and options.mixed == "error":
        yield (
            said(fault, "users saw more than one variant")
            + f" {option('mixed', 'first')} keeps each in their first."
        )
    if fault := flaws.tied.get(number):
        yield (
            said(fault, "users saw two variants at their first time") + " Give each exposure its exact time."
        )
    if min(users) < 2:
        yield f"Its variant {split.labels[users.index(min(users))]} has fewer than two users."


def _left_out(flaws: Flaws, options: Options) -> Iterator[str]:
    for faults, holds, what in (
        (
            flaws.unknown,
            options.unknown_ids == "ignore",
            "exposures have an id that is not among the units, and were ignored",
        ),
        (flaws.mixed, options.mixed == "first", "users saw more than one variant, and count in their first"),
    ):
        if holds and faults:
            yield (
                f"In {len(faults):,} of the experiments, {sum(x.count for x in faults.values() if x):,} "
                f"{what}."
            )


def _judged(checks: list[Diagnostic], method: str) -> list[Diagnostic]:
    """The tests of spillover are one family."""
    tested = {
        k: check.p_value
        for k, check in enumerate(checks)
        if check.name == "spillover" and check.p_value is not None
    }
    for k, p in zip(tested, corrected(list(tested.values()), method) if tested else (), strict=True):
        details = checks[k].details[0] | {"p_value_adjusted": p}
        said = finding(float(details["sign"] or 0)) if p < ALPHA else NOT_FOUND
        checks[k] = replace(
            checks[k], status="warn" if p < ALPHA else "pass", message=said, details=[details]
        )
    return checks
