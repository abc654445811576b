"""One analysis, from options to a result. A report's further estimates share its passes."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from snipe_spark.analysis.baselines import Cell, baseline_rows, baseline_sums
from snipe_spark.analysis.cautions import design_cautions, estimate_cautions
from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.diagnostics import Diagnosis
from snipe_spark.analysis.passes import Estimate, estimate_all
from snipe_spark.analysis.rows import means_row, snipe_row, with_correction, with_lift
from snipe_spark.analysis.targets import Target, targets_for
from snipe_spark.errors import InputError
from snipe_spark.inputs.measures import read_measures
from snipe_spark.network.blocks import Network
from snipe_spark.options import Options
from snipe_spark.output.result import Result
from snipe_spark.output.row import Row

log = logging.getLogger(__name__)


def read_columns(network: Network, options: Options) -> Columns:
    measures = read_measures(network.table, network.units, options)
    return Columns(measures, network.facts["edges"] / network.facts["units"])


def analyse(
    network: Network,
    options: Options,
    settings: dict[str, Any],
    *,
    diagnose: bool = False,
    report: bool = False,
) -> tuple[Result, list[Row]]:
    """The result, and with `report` the rows that only the report shows."""
    log.info("Checking the outcomes")
    plan = _Plan(network, read_columns(network, options), options)
    measures = plan.columns.measures
    if options.variance == "bound" and max(measures.largest) > (options.y_max or 0):
        raise InputError(
            f"y_max ({options.y_max:g}) must bound every outcome, but one is "
            f"{max(measures.largest):g} in size."
        )
    diagnosis = Diagnosis(network, plan.columns, options) if diagnose or report else None
    illustrations = plan.illustrations() if report else []
    targets = plan.targets() + illustrations + (diagnosis.targets if diagnosis else [])
    estimates = dict(zip(targets, estimate_all(network, plan.columns, targets, options), strict=True))

    made = {
        target: snipe_row(estimates[target], measures.segments, options)
        for target in plan.targets() + illustrations
    }
    rows = list(plan.rows(made, estimates))
    rows = with_correction(rows, options.correction) if options.correction else rows
    shown = [(estimates[target], made[target]) for target in plan.targets(lifts=False)]
    warnings = [*design_cautions(network), *measures.notes, *estimate_cautions(shown, rows, options)]
    for warning in warnings:
        log.warning(warning)
    counts = estimates[targets[0]].cohort
    data = {"units": counts["units"], "sources": network.facts["sources"]} | counts
    checks = list(diagnosis.checks(estimates)) if diagnosis else []
    return Result(rows, data, settings, warnings, checks), [made[target] for target in illustrations]


class _Plan:
    """Which rows a result has, and in what order: by estimand, outcome, segment and estimator."""

    def __init__(self, network: Network, columns: Columns, options: Options):
        self.network, self.columns, self.options = network, columns, options
        segments = [None, *range(len(columns.measures.segments))]
        self.cells: list[Cell] = [
            (outcome, segment) for outcome in range(len(options.outcome)) for segment in segments
        ]
        self.compared = "baselines" in options.estimands
        self.estimands = list(
            dict.fromkeys("tte" if name == "baselines" else name for name in options.estimands)
        )
        self.estimators = [True, False] if options.adjust else [False]

    def _of(self, estimand: str, cell: Cell, estimators: Sequence[bool]) -> list[Target]:
        each = (
            targets_for(
                estimand, cell[0], self.columns, self.options, adjusted=a, has_own=self.network.has_own
            )
            for a in estimators
        )
        return [replace(target, segment=cell[1]) for group in zip(*each, strict=True) for target in group]

    def targets(self, lifts: bool = True) -> list[Target]:
        estimands = self.estimands + ["lift"] * (lifts and "tte" in self.estimands)
        return [
            target
            for name in estimands
            for cell in self.cells
            for target in self._of(name, cell, self.estimators)
        ]

    def illustrations(self) -> list[Target]:
        estimands = ["rollout"] + ["direct", "spillover"] * self.network.has_own
        overall = [cell for cell in self.cells if cell[1] is None]
        return [
            target
            for name in estimands
            for cell in overall
            for target in self._of(name, cell, self.estimators[:1])
        ]

    def rows(self, made: Mapping[Target, Row], estimates: Mapping[Target, Estimate]) -> Iterator[Row]:
        sums = (
            baseline_sums(self.network, self.columns, self.cells, self.options.beta) if self.compared else {}
        )
        for estimand in self.estimands:
            for cell in self.cells:
                targets = self._of(estimand, cell, self.estimators)
                if estimand != "tte":
                    yield from (made[target] for target in targets)
                    continue
                for target, lift in zip(targets, self._of("lift", cell, self.estimators), strict=True):
                    yield with_lift(made[target], made[lift])
                yield means_row(made[targets[0]], estimates[targets[0]].arms, self.options.confidence)
                if self.compared:
                    yield from baseline_rows(made[targets[0]], sums[cell])
