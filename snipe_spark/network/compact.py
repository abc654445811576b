"""A matrix in few bytes, and exact to the bit: moving a byte between tasks costs more than any sum of it.

Columns that follow from a unit's degree and treatments take few values together, and travel as one code.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array, kinds, narrowed

_LOOKED_AT = 16_000  # rows, which rule most columns out
_ROWS_A_KIND = 8  # with fewer, the kinds' own rows would cost about what their codes save
_RUN_ROWS = 2048


class _Columns(NamedTuple):
    places: Array
    values: Array


class Compact(NamedTuple):
    shared: Array  # a whole row for each kind of row, which is right in the columns that are not `apart`
    kind: Array
    apart: tuple[_Columns, ...]

    @staticmethod
    def of(matrix: Array, taken: int) -> Compact:
        """Of floats, from which about so many rows at a time will be `taken`. The kinds go with each lot."""
        bits = matrix.view(f"i{matrix.itemsize}")
        step = len(matrix) // _LOOKED_AT + 1
        kind = np.zeros(len(matrix), np.int64)
        first = np.zeros(1, np.int64)
        single = list[int]()
        whole = list[int]()
        for place in range(matrix.shape[1]):
            finer = None
            if 2 * step * len(kinds(kind[::step], bits[::step, place])[1]) <= len(matrix):
                column = bits[:, place].copy()
                is_implied = (column.take(first).take(kind) == column).all()
                finer = (kind, first) if is_implied else kinds(kind, column)
            if finer and len(finer[1]) * _ROWS_A_KIND <= taken:
                kind, first = finer
            elif _are_single(matrix[::step, place]) and _are_single(matrix[:, place]):
                single.append(place)
            else:
                whole.append(place)
        apart = (
            _Columns(np.array(places), matrix.take(places, axis=1).astype(precision, copy=False))
            for places, precision in ((single, np.float32), (whole, matrix.dtype))
            if places
        )
        return Compact(matrix[first], narrowed(kind), tuple(apart))

    def take(self, rows: Array) -> Compact:
        apart = (_Columns(places, values.take(rows, axis=0)) for places, values in self.apart)
        return Compact(self.shared, self.kind.take(rows), tuple(apart))

    @property
    def nbytes(self) -> int:
        """As a matrix."""
        return len(self.kind) * self.shared[:1].nbytes

    @staticmethod
    def joined(parts: Sequence[Compact]) -> Array:
        """As one matrix. It is filled a run of rows at a time, which stays in the cache."""
        ends = np.cumsum([len(part.kind) for part in parts])
        matrix = np.empty((ends[-1], parts[0].shared.shape[1]), parts[0].shared.dtype)
        for part, rows in zip(parts, np.split(matrix, ends[:-1]), strict=True):
            for start in range(0, len(rows), _RUN_ROWS):
                run = slice(start, start + _RUN_ROWS)
                part.shared.take(part.kind[run], axis=0, out=rows[run], mode="clip")
                for places, values in part.apart:
                    rows[run, places] = values[run]
        return matrix


def _are_single(values: Array) -> bool:
    """Whether single precision holds them. It keeps a zero's sign, and a NaN equals nothing."""
    with np.errstate(all="ignore"):
        return bool((values.astype(np.float32) == values).all())
