"""Every experiment of a log."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from snipe_spark.analysis.rows import with_correction
from snipe_spark.checks.levels import FINDING
from snipe_spark.checks.spillover import NOT_FOUND, finding
from snipe_spark.core.errors import InputError
from snipe_spark.experiment.prepared import announced
from snipe_spark.experiment.result_rows import Extras
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.tables import Tables
from snipe_spark.options.definitions import SCAN_OPTIONS
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import ScanOptions, Unpack
from snipe_spark.output.catalog import check_output_table, recorded
from snipe_spark.output.redaction import without_ids
from snipe_spark.output.result import Result
from snipe_spark.output.row import Diagnostic
from snipe_spark.pooling.pool import with_multipliers
from snipe_spark.scanning.checks import as_diagnostic
from snipe_spark.scanning.listing import Listing, Scanned
from snipe_spark.scanning.loading import opened
from snipe_spark.scanning.one_by_one import analysed_alone, one_by_one
from snipe_spark.scanning.shared import from_one_table, serves
from snipe_spark.stats.multiplicity import corrected

log = logging.getLogger(__name__)


@documented
def scan(
    edges: Any = None,
    units: Any = None,
    *,
    exposures: Any,
    experiment: str,
    p: float | str | Mapping[str, float] | None = None,
    events: Any = None,
    id_map: Any = None,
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
    tables = {"edges": edges, "units": units, "exposures": exposures, "events": events, "id_map": id_map}
    inputs = scan_inputs({"p": p, **options}, **tables)
    return recorded(inputs.engine, scanned(inputs, experiment))


def scan_inputs(given: Mapping[str, object], **tables: Any) -> Inputs:
    inputs = opened(given, ("p", *SCAN_OPTIONS), **tables)
    check_output_table(inputs.engine, inputs.options, scan=True)
    return inputs


def scanned(inputs: Inputs, experiment: str) -> Result:
    options = inputs.options
    with inputs.engine.scope():
        log.info("Reading the experiments")
        listing = Listing(Tables(inputs, [experiment]), experiment)
        found = from_one_table(listing) if serves(options) else one_by_one(listing)
        if serves(options):
            found.add_checks(map(as_diagnostic, listing.log.table.findings))
        if serves(options) and options.checks and len(listing.splits) == 1:
            _check_in_full(listing, found)
    method = options.correction or "bh"
    result = Result(
        rows=with_correction(found.rows, ["tte"], method),
        data=found.data | {"experiments": len(listing.splits)},
        settings=listing.settings,
        warnings=list(dict.fromkeys([*listing.log.table.notes, *found.warnings])),
        diagnostics=_judged(found.checks, method),
        notes=[*found.notes, *listing.log.table.remarks],
        _detailed=False,
    )
    return announced(without_ids(with_multipliers(result)))


def _check_in_full(listing: Listing, found: Scanned) -> None:
    """For one experiment, its own checks cost about as much as the scan did."""
    (split,) = listing.splits
    if found.rows[0].estimate is None:
        return
    try:
        alone = analysed_alone(listing, split, Extras()).result
    except InputError as refusal:
        found.notes.append(f"The further checks of the single analysis were left out. {refusal.marked}")
        return
    made = {check.name for check in found.checks}
    warned = {check.name for check in found.checks if check.status == "warn"}
    said = {check.message for check in alone.diagnostics if check.name in warned}
    failed = {check.name for check in alone.diagnostics if check.status == "warn"} - warned
    found.checks = [check for check in found.checks if check.name not in failed]
    found.checks += [check for check in alone.diagnostics if check.name not in made - failed]
    for warning in alone.warnings:
        if warning not in said and warning not in found.warnings:
            found.warn(split.name, warning)


def _judged(checks: list[Diagnostic], method: str) -> list[Diagnostic]:
    """The tests of spillover are one family."""
    tested = {
        k: check.p_value
        for k, check in enumerate(checks)
        if check.name == "spillover" and check.p_value is not None
    }
    for k, p in zip(tested, corrected(list(tested.values()), method) if tested else (), strict=True):
        details = checks[k].details[0] | {"p_value_adjusted": p}
        said = finding(float(details["sign"] or 0)) if p < FINDING else NOT_FOUND
        checks[k] = replace(
            checks[k], status="warn" if p < FINDING else "pass", message=said, details=[details]
        )
    return checks
