"""Per-unit columns, and the sets of units that are analysed together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array, in_order, take

_RUN_UNITS = 1 << 13


class UnitValues(NamedTuple):
    columns: Array  # units × columns
    observed: Array  # units × outcomes
    segment: Array
    groups: Array  # units × groupings: codes

    def of(self, rows: Array | None) -> UnitValues:
        return UnitValues(*(take(each, rows) for each in self))

    def in_runs(self, work: Callable[[UnitValues, slice], Array], threads: int) -> Array:
        """The rows that `work` makes of each run of the units, which stays in the cache meanwhile."""
        runs = [slice(start, start + _RUN_UNITS) for start in range(0, len(self.segment) or 1, _RUN_UNITS)]
        made = in_order(lambda run: work(UnitValues(*(each[run] for each in self)), run), runs, threads)
        found = None
        for run, rows in zip(runs, made, strict=True):
            if found is None:
                found = np.empty((len(self.segment), rows.shape[1]))
            found[run] = rows
        assert found is not None
        return found

    def samples(self, wanted: Iterable[Sample]) -> Iterator[tuple[Sample, Array, Array | None]]:
        """Those that have units here, each with its matrix and its rows."""
        for sample in wanted:
            rows = sample.rows(self)
            if len(matrix := sample.matrix(self, rows)):
                yield sample, matrix, rows


class Sample(NamedTuple):
    """Units that are analysed together, and the columns that their analysis needs."""

    segment: int | None
    required: tuple[int, ...] = ()  # outcomes that they must have
    columns: tuple[int, ...] = ()
    in_sample: bool = False  # it is for checks alone, whose residuals are those of one fit over all its units

    def rows(self, values: UnitValues) -> Array | None:
        """None stands for all."""
        if self.segment is None and not self.required:
            return None
        rows = np.flatnonzero(values.segment == self.segment) if self.segment is not None else None
        observed = take(values.observed, rows)[:, list(self.required)].all(axis=1)
        return np.flatnonzero(observed) if rows is None else rows[observed]

    def matrix(self, values: UnitValues, rows: Array | None = None) -> Array:
        columns = take(values.columns, rows)
        return columns if self.columns == tuple(range(columns.shape[1])) else columns[:, list(self.columns)]
