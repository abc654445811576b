"""Matches the rows of a matrix that has no labels to the units, or refuses where that is in doubt."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.columns import stacked_columns
from snipe_spark.core.errors import InputError
from snipe_spark.formats.table import Positions, Table
from snipe_spark.formats.values import labels
from snipe_spark.inputs.ids import ids, integer_labels
from snipe_spark.options.definitions import Options


def matched_ids(
    matrix: Positions, units: Table | None, options: Options, two_sided: bool
) -> tuple[pa.ChunkedArray | int, str]:
    """The id of each position, or what to add to a position to get it; and a sentence that says so."""
    size = matrix.rows
    first = matrix.first
    by_id = (
        0,
        f"Its rows and columns have no labels, so the first is id {first}, the next id {first + 1}, and so "
        "on.",
    )
    if units is None or (two_sided and matrix.by_convention):
        return by_id
    if matrix.columns != size or two_sided:
        if matrix.by_convention:
            return by_id
        raise InputError(
            f"The matrix has {size:,} rows, {matrix.columns:,} columns and no labels, so they cannot be "
            "matched to two sides. Label its rows and columns with the ids."
        )
    key = units.variable(options.id, "id").key
    parts = units.rows.reduce(lambda rows: [labels(rows[key]).drop_null()]) or []
    names = pa.chunked_array([stacked_columns(parts, pa.string()).unique()])
    if len(names) and integer_labels(names).all():
        numbers = np.asarray(ids(names, pa.int64()))
        low = int(numbers.min())
        high = int(numbers.max())
        rising = bool((np.diff(numbers) > 0).all())
        counted = len(names) == size == high - low + 1 and low in (0, 1)
        if matrix.by_convention and (low == first or (not counted and first <= low and high < first + size)):
            return by_id
        if counted and (rising or matrix.by_convention):
            return (
                low - first,
                f"Its rows and columns have no labels, so they were matched to the ids {low} to {high} in "
                "order.",
            )
    else:
        rising = len(names) < 2 or bool(pc.all(pc.less(names[:-1], names[1:])).as_py()) or _count_up(names)
    if len(names) != size:
        doubt = f"the units table has {len(names):,} ids"
    elif rising:
        return (
            names,
            "Its rows and columns have no labels, so they were matched to the units in the order of their "
            f"rows, from id {names[0]}.",
        )
    else:
        doubt = "the units are not in the order of their ids, so its rows could follow either"
    raise InputError(
        f"The matrix has {size:,} rows and no labels, and {doubt}. Label its rows and columns with the "
        f"ids, or number the units 0 to {size - 1} in the matrix's order and sort them."
    )


def _count_up(names: pa.ChunkedArray) -> bool:
    """As u9, u10 and u11 do."""
    digits = pc.replace_substring_regex(names, r"^\D+0*(\d{1,18})$", r"\1")
    return bool(integer_labels(digits).all() and (np.diff(np.asarray(digits.cast(pa.int64()))) > 0).all())
