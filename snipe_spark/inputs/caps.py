"""Winsorising an outcome, and what that takes from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.engines.base import Dataset
from snipe_spark.inputs.quantiles import Column, quantiles
from snipe_spark.options.definitions import Options


class Cap(NamedTuple):
    top: float
    bottom: float | None = None  # with one, zeros stay as they are
    removed: float = 0.0  # how far it moves the values, as a share of their absolute total
    zeros: float = 0.0  # their share of the values
    from_past: bool = False  # its thresholds are quantiles of the pre-period

    def applied(self, values: Array) -> Array:
        if self.bottom is None:
            return np.asarray(np.minimum(values, self.top))
        return np.where(values == 0, 0, np.clip(values, self.bottom, self.top))


def caps(
    rows: Dataset[pa.Table], columns: Sequence[Column], options: Options, references: Sequence[Column] = ()
) -> list[tuple[Cap, float]]:
    """For each column, with its mean once capped. The quantiles are its own, or its reference's."""
    share = options.cap or options.cap_tails or 1
    tails = bool(options.cap_tails)
    cut = [partial(_not_zero, column) if tails else column for column in references or columns]
    counts = rows.total(lambda table: np.array([np.isfinite(column(table)).sum() for column in cut])).tolist()
    some = [k for k, count in enumerate(counts) if count]
    shares = [share, 1 - share][: 1 + tails]
    ends = quantiles(
        rows,
        [cut[k] for k in some for _ in shares],
        [counts[k] for k in some for _ in shares],
        shares * len(some),
    )
    by_column = dict(zip(some, np.reshape(ends, (-1, len(shares))).tolist(), strict=True))
    found = [Cap(*by_column.get(k, [0.0])) for k in range(len(columns))]
    sums = rows.total(
        lambda table: np.array(
            [_sums(cap, column(table)) for cap, column in zip(found, columns, strict=True)]
        )
    )
    return [
        (cap._replace(removed=moved / (size or 1), zeros=zeros / count), total / count)
        for cap, (count, zeros, size, moved, total) in zip(found, sums.tolist(), strict=True)
    ]


def _not_zero(column: Column, rows: pa.Table) -> Array:
    return np.where((values := column(rows)) == 0, math.nan, values)


def _sums(cap: Cap, values: Array) -> list[float]:
    capped = cap.applied(values := values[~np.isnan(values)])
    return [
        len(values),
        (values == 0).sum(),
        np.abs(values).sum(),
        np.abs(values - capped).sum(),
        capped.sum(),
    ]
