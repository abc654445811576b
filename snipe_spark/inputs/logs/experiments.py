"""A log of many experiments: its variants, and each row's by number."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import distinct_values
from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import MAX_VARIANTS
from snipe_spark.core.summary import Summary, largest, merge, smallest
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.engines.partitioning import hashes
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import labels, numbers
from snipe_spark.inputs.clock import Clock, Window
from snipe_spark.inputs.faults import Fault, Refuser, tally
from snipe_spark.inputs.ids import tidy_ids
from snipe_spark.inputs.logs.exposure_log import ExposureLog
from snipe_spark.inputs.treatments import treatment_labels
from snipe_spark.options.definitions import Options


class Variant(NamedTuple):
    experiment: str
    label: str  # empty where there is none


@dataclass(frozen=True)
class Stated(Summary):
    """The range of one column over a variant's rows. A value that is no number counts as −1."""

    least: float = smallest(np.inf)
    most: float = largest(-np.inf)


@dataclass(frozen=True)
class _Listing(Summary):
    rows: int
    unnamed: Fault | None
    variants: dict[Variant, dict[str, Stated]]


@dataclass(frozen=True)
class ExperimentLog:
    """It can be sent to a worker."""

    id: Variable
    experiment: Variable | None  # None for a log of one
    treatment: Variable
    stated: Mapping[str, Variable]  # "p" and "enrolled", where they are columns
    clock: Clock | None
    window: Window

    @staticmethod
    def of(log: ExposureLog, experiment: str | None, options: Options) -> ExperimentLog:
        table = log.table
        columns = {"p": options.p, "enrolled": options.enrolled}
        return ExperimentLog(
            id=table.variable(options.id, "id"),
            experiment=table.variable(experiment, "experiment") if experiment else None,
            treatment=table.variable(options.treatment, "treatment"),
            stated={x: table.variable(name, x) for x, name in columns.items() if isinstance(name, str)},
            clock=log.timed and log.timed.clock,
            window=Window.as_far_as_known(options),
        )

    def _variants(self, rows: pa.Table) -> tuple[list[Variant], Array]:
        """Those that occur, and each row's place among them. Only distinct values are spelled."""
        experiments = (
            rows[self.experiment.key] if self.experiment else pa.chunked_array([np.ones(len(rows), int)])
        )
        names, of_name = distinct_values(experiments)
        arms, of_arm = distinct_values(self.treatment.labelled(rows))
        cells, place = distinct_values(pa.chunked_array([of_name.astype(np.int64) * len(arms) + of_arm]))
        name, arm = np.divmod(np.asarray(cells[: MAX_VARIANTS + 1]), max(len(arms), 1))
        spelled = labels(names).take(name), treatment_labels(arms).take(arm)
        found = list(map(Variant, *(pc.fill_null(each, "").to_pylist() for each in spelled)))
        if len(found) > MAX_VARIANTS:
            raise self._too_many()
        return found, place

    def _too_many(self) -> InputError:
        return InputError(
            f'Columns "{self.experiment and self.experiment.name}" and "{self.treatment.name}" make more '
            "than the limit of "
            f"{MAX_VARIANTS:,} variants."
        )

    def _listed(self, rows: pa.Table) -> _Listing:
        variants, place = self._variants(rows)
        found = dict[Variant, dict[str, Stated]]()
        ranges = {}
        for name, variable in self.stated.items():
            values = np.nan_to_num(numbers(rows[variable.key], variable.decimal)[0], nan=-1)
            ranges[name] = (
                pa.table({"k": place, "x": values})
                .group_by("k")
                .aggregate([("x", "min"), ("x", "max")])
                .sort_by("k")
                .to_pydict()
            )
        for k, variant in enumerate(variants):
            stated = {name: Stated(x["x_min"][k], x["x_max"][k]) for name, x in ranges.items()}
            found[variant] = merge(found.get(variant, {}), stated)
        unnamed = np.array([not each.experiment for each in variants], dtype=bool)[place]
        return _Listing(len(rows), tally(unnamed, {"id": rows[self.id.key]}), found)

    def listing(self, rows: Dataset[pa.Table]) -> tuple[dict[Variant, dict[str, Stated]], int]:
        """In the order of their names, and with the number of rows."""
        found = rows.reduce(self._listed)
        if not (found and found.rows):
            raise InputError("The exposures table has no rows.")
        Refuser(found.rows, "exposures")(
            found.unnamed,
            f'no value in column "{self.experiment and self.experiment.name}"',
            "Every row needs its experiment.",
        )
        if len(found.variants) > MAX_VARIANTS:
            raise self._too_many()
        return dict(sorted(found.variants.items())), found.rows

    def typed(
        self, user: Variable, numbering: Mapping[Variant, int], key: pa.DataType, rows: pa.Table
    ) -> pa.Table:
        """Those before the window's end: the `id`, the `variant`'s number and any time `at`."""
        variants, place = self._variants(rows)
        variant = np.array([numbering[each] for each in variants], np.int32)[place]
        found = pa.table({"id": tidy_ids(rows[user.key], key), "variant": variant})
        if not self.clock:
            return found
        at = self.clock.read(rows)[0]
        found = found.append_column("at", pa.array(at))
        return found.filter(at < self.window.end.at) if self.window.end else found

    def counts(self, engine: Engine, table: Table, unit: Variable, numbering: Mapping[Variant, int]) -> Array:
        """By variant: how many values of `unit`, a user or a cluster, saw it."""

        def seen(stored: pa.Table) -> pa.Table:
            rows = self.typed(unit, numbering, pa.string(), stored)
            return pa.table(
                {"id": hashes(pc.fill_null(rows["id"], "")).view(np.int64), "variant": rows["variant"]}
            )

        def distinct(group: Group) -> Array:
            rows = group.rows.group_by(["id", "variant"]).aggregate([])
            return np.bincount(np.asarray(rows["variant"]), minlength=len(numbering))

        found = engine.group_rows(table.rows.map(seen), "id", engine.block_count(table.size)).reduce(distinct)
        return np.zeros(len(numbering)) if found is None else found
