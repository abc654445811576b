"""The experiments of a log, and what a scan has found out about them so far."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from snipe_spark.core.arrays import Array
from snipe_spark.inputs.logs.experiments import ExperimentLog
from snipe_spark.inputs.logs.exposure_log import ExposureLog
from snipe_spark.inputs.tables import Tables
from snipe_spark.inputs.treatments import stray_labels
from snipe_spark.options.conditions import Condition
from snipe_spark.options.definitions import Options, Settings
from snipe_spark.output.ranking import full_command
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.scanning.checks import as_diagnostic
from snipe_spark.scanning.readout import headline_name
from snipe_spark.scanning.splits import Split, splits_of


class Listing:
    def __init__(self, tables: Tables, experiment: str | None):
        """Without an `experiment` column, the log is of one."""
        self.tables = tables
        self.experiment = experiment
        options = tables.inputs.options
        self.log = ExposureLog.of(tables.open("exposures"), options, lenient=True)
        self.columns = ExperimentLog.of(self.log, experiment, options)
        stated, self.rows = self.columns.listing(self.log.table.rows)
        self.variants = list(stated)
        self.splits, arms = splits_of(stated, options)
        self.numbering = dict(
            zip(self.variants, arms.tolist(), strict=True)
        )  # two spellings of an arm share one

    @cached_property
    def settings(self) -> Settings:
        inputs = self.tables.inputs
        return (
            inputs.paths
            | inputs.options.settings()
            | {"engine": inputs.engine.name, "experiment": self.experiment}
        )

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """By experiment, as they are written."""
        found: dict[str, list[str]] = {}
        for experiment, label in self.variants:
            found.setdefault(experiment, []).append(label)
        return found

    @cached_property
    def counts(self) -> Array:
        """By variant: how many were randomised into it. Takes a pass."""
        options = self.tables.inputs.options
        unit = self.log.table.variable(options.cluster, "cluster") if options.cluster else self.columns.id
        return self.columns.counts(self.tables.engine, self.log.table, unit, self.numbering)

    def alone(self, split: Split, users: Array) -> Settings:
        """The options that differ in an analysis of one experiment."""
        options = self.tables.inputs.options
        conditions = [x for x in options.conditions if (x.column, x.operator) != (self.experiment, "=")]
        if self.experiment:
            conditions.append(Condition(self.experiment, "=", (split.name,)))
        return split.options(users, options) | {"only": list(map(str, conditions)) or None}


@dataclass
class Scanned:
    rows: list[Row] = field(default_factory=list)
    checks: list[Diagnostic] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    data: dict[str, int] = field(default_factory=dict)

    def warn(self, experiment: str | None, warning: str) -> None:
        self.warnings.append(warning if experiment is None else f'Experiment "{experiment}": {warning}')

    def add_checks(self, checks: Iterable[Diagnostic]) -> None:
        for check in checks:
            self.checks.append(check)
            if check.status == "warn":
                self.warn(check.experiment, check.message)

    def add_error(self, experiment: str, error: str, options: Options) -> None:
        self.warnings.append(f'Experiment "{experiment}" was not analysed. {error}')
        name = headline_name(options)
        self.rows += [
            Row(y, "tte", None, name, 1, None, note=error, experiment=experiment) for y in options.outcome
        ]

    def add_experiment(
        self,
        listing: Listing,
        split: Split,
        users: Array,
        rows: Sequence[Row],
        checks: Sequence[Diagnostic],
        tests: Sequence[Diagnostic],
    ) -> None:
        """Each test of spillover gets the command for a full analysis."""
        strays = stray_labels(listing.labels[split.name], listing.columns.treatment.name)
        self.rows += rows
        self.add_checks(replace(x, experiment=split.name) for x in (*checks, *map(as_diagnostic, strays)))
        command = full_command(listing.settings, listing.alone(split, users))
        self.checks += [replace(test, details=[test.details[0] | {"command": command}]) for test in tests]
