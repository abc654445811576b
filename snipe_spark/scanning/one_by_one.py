"""Every experiment of a log by the single analysis, for the options that one shared table cannot serve."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.experiment.prepared import Prepared
from snipe_spark.experiment.result_rows import Analysis, Extras
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.scanning.checks import UNCHECKED_SPLIT
from snipe_spark.scanning.listing import Listing, Scanned
from snipe_spark.scanning.readout import spillover_test
from snipe_spark.scanning.splits import Split
from snipe_spark.stats.intervals import p_value

log = logging.getLogger(__name__)
_NOTE = (
    "These options need each experiment's own pass, so each was analysed alone, with every check at its "
    "usual level: among many experiments, a few will warn by chance."
)


def _users(listing: Listing, split: Split) -> Array:
    return listing.counts[split.variants] if split.shares is None else np.ones(len(split.variants))


def with_unchecked_split(checks: list[Diagnostic]) -> list[Diagnostic]:
    """Where the counts stood for the shares."""
    skipped = Diagnostic("treated-share", None, "skipped", UNCHECKED_SPLIT)
    return [skipped if check.name == skipped.name and check.status == "pass" else check for check in checks]


def analysed_alone(listing: Listing, split: Split, extras: Extras) -> Analysis:
    """Everybody is as in the whole scan."""
    inputs = listing.tables.inputs
    design = listing.alone(split, _users(listing, split))
    options = inputs.options.updated(design)
    if inputs.options.strata and inputs.options.p is None and not options.arms:
        options = replace(options, p=None)
    with inputs.engine.scope():
        found = Prepared(inputs.under(options), scanned=listing.log).analysed(options, extras)
    checks = (
        found.result.diagnostics
        if split.shares is not None
        else with_unchecked_split(found.result.diagnostics)
    )
    return found._replace(
        result=replace(found.result, diagnostics=[replace(x, experiment=split.name) for x in checks])
    )


def one_by_one(listing: Listing) -> Scanned:
    options = listing.tables.inputs.options
    found = Scanned(notes=[_NOTE])
    refusals = []
    for number, split in enumerate(listing.splits, 1):
        log.info("Experiment %s of %s", number, len(listing.splits))
        if split.error:
            found.add_error(split.name, split.error, options)
            continue
        try:
            analysis = analysed_alone(listing, split, Extras(spillover=options.checks))
        except InputError as refusal:
            refusals.append(refusal)
            found.add_error(split.name, " ".join(refusal.marked.splitlines()), options)
            continue
        result = analysis.result
        rows = [replace(row, experiment=split.name, p_value_adjusted=None) for row in result.rows]
        tests = list(_spillover_tests(rows, analysis, options.looks))
        found.add_experiment(listing, split, _users(listing, split), rows, [], tests)
        found.checks += [check for check in result.diagnostics if check.name != "spillover"]
        for warning in result.warnings:
            found.warn(split.name, warning)
        found.notes += (
            [f'Experiment "{split.name}": {note}' for note in result.notes] if not found.data else []
        )
        found.data = found.data or result.data
    if refusals and not found.data:  # then the fault is in the options or the other tables
        raise refusals[0]
    return found


def _spillover_tests(rows: list[Row], analysis: Analysis, looks: int) -> Iterator[Diagnostic]:
    tested = {x.outcome: x.p_value for x in analysis.result.diagnostics if x.name == "spillover"}
    leading: dict[object, Row] = {}
    for row in rows:
        if row.estimand == "tte" and row.segment is None and row.arm in analysis.treated:
            leading.setdefault((row.outcome, row.arm), row)
    among = {(row.outcome, row.arm): row.estimate for row in reversed(rows) if row.estimand == "per-exposed"}
    for total in leading.values():
        rest = total.spillover
        p = tested.get(total.outcome) if len(analysis.treated) == 1 else None
        p = min(1.0, looks * p_value(rest[0] / rest[1], total.df)) if p is None and rest else p
        scale = (among.get((total.outcome, total.arm)) or 0) / total.estimate if total.estimate else 0
        missed = rest[0] if rest else 0.0
        yield spillover_test(
            total, p, float(np.sign(missed)), missed * (scale or 1), analysis.means.get(total.outcome, 0)
        )
