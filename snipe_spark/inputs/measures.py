"""What an analysis reads from the units, as arrays: outcomes, covariates and segments."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core import limits
from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask
from snipe_spark.engines.partitioning import hashes
from snipe_spark.formats.dates import read_days
from snipe_spark.formats.table import Variable
from snipe_spark.formats.values import labels, numbers
from snipe_spark.inputs.caps import Cap

NO_SEGMENT = "(missing)"
KEPT_LABELS = limits.MAX_SEGMENTS + 1  # so that too many shows
_STRAIGHT = 0.25  # a covariate's log is nearly straight up to this share of its mean


@dataclass(frozen=True)
class Outcome:
    variable: Variable
    centre: float = 0.0  # subtracted, so that a large level costs no digits
    least: float = 0.0
    most: float = 0.0
    missing: int = 0  # how many units it leaves out
    zero_fill: bool = False
    cap: Cap | None = None

    @staticmethod
    def of_events(name: str) -> Outcome:
        """One that is no column of the units."""
        return Outcome(Variable(name, name, pa.float64()))

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def scale(self) -> float:
        """A power of two near its range. A regressor made of it is divided by this, to have no unit."""
        return 2.0 ** math.frexp(self.most - self.least)[1]

    def values(self, rows: pa.Table) -> Array:
        """NaN where a unit is left out."""
        values, _ = numbers(rows[self.variable.key], self.variable.decimal)
        values = np.where(np.isnan(values), 0, values) if self.zero_fill else values
        return values if self.cap is None else self.cap.applied(values)


class Categories(NamedTuple):
    """A column of labels, such as segments. Rows with no value have one of their own."""

    variable: Variable

    @property
    def name(self) -> str:
        return self.variable.name

    def labels(self, rows: pa.Table) -> pa.ChunkedArray:
        return pc.fill_null(labels(self.variable.labelled(rows)), NO_SEGMENT)

    def codes(self, rows: pa.Table, known: Sequence[str]) -> Array:
        """Each row's place among the `known` labels, or −1."""
        place = pc.index_in(self.labels(rows), value_set=pa.array(known, pa.string()))
        return np.asarray(pc.fill_null(place, -1), dtype=np.int16)

    def distinct(self, rows: pa.Table, kept: Array) -> tuple[str, ...]:
        return tuple(sorted(self.labels(rows).filter(kept).unique()[:KEPT_LABELS].to_pylist()))


class Tail(NamedTuple):
    """A covariate × `sign` that lies past the `fence` counts as the `percentile`."""

    sign: int
    fence: float
    percentile: float


@dataclass(frozen=True)
class Covariate:
    """One column of the adjustment: a centred number, a category's indicator, or the flag of a gap."""

    name: str
    variable: Variable
    centre: float = 0.0
    scale: float = 1.0
    category: str | None = None
    flags_missing: bool = False
    date_order: str | None = None  # set for a date
    origin: float = 0.0  # of its log: the value nearest to 0
    tails: tuple[Tail, ...] = ()

    @property
    def is_a_number(self) -> bool:
        return self.category is None and not self.flags_missing

    def log(self, rows: pa.Table) -> Array:
        """Of its distance from the origin, with its sign, and 0 at the mean. It is the same in any unit."""
        distance = np.append(self.values(rows) * self.scale, 0) + (self.centre - self.origin)
        usual = max(abs(self.centre - self.origin), self.scale / 100)
        logs = np.sign(distance) * np.log1p(np.abs(distance) / (_STRAIGHT * usual))
        return np.asarray(logs[:-1] - logs[-1])

    def values(self, rows: pa.Table) -> Array:
        column = rows[self.variable.key]
        if self.category is not None:
            return as_mask(pc.equal(Categories(self.variable).labels(rows), self.category)).astype(float)
        values = (
            numbers(column, self.variable.decimal)[0]
            if self.date_order is None
            else read_days(column, self.date_order)
        )
        for tail in self.tails:
            values = np.where(tail.sign * values > tail.fence, tail.sign * tail.percentile, values)
        absent = np.isnan(values)
        return (
            absent.astype(float)
            if self.flags_missing
            else np.where(absent, 0, (values - self.centre) / self.scale)
        )


@dataclass(frozen=True)
class Measures:
    outcomes: Sequence[Outcome]
    covariates: Sequence[Covariate]
    by: Variable | None
    segments: Sequence[str]
    notes: Sequence[str]
    absorbed: Sequence[Variable] = ()
    remarks: Sequence[str] = ()  # worth knowing, where `notes` endanger the answer

    @property
    def caps(self) -> dict[str, Cap]:
        return {y.name: y.cap for y in self.outcomes if y.cap}

    def group_codes(self, rows: pa.Table) -> list[Array]:
        return [hashes(Categories(x).labels(rows)).view(np.int64) for x in self.absorbed]

    def segment_codes(self, rows: pa.Table) -> Array:
        if self.by is None:
            return np.zeros(len(rows), dtype=np.int16)
        return Categories(self.by).codes(rows, self.segments)
