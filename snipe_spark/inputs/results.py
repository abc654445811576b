"""A table of stored results, as Python's values."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.core.times import NEVER
from snipe_spark.formats.table import Variable
from snipe_spark.formats.values import labels, numbers
from snipe_spark.inputs.clock import read_times
from snipe_spark.inputs.given import Inputs
from snipe_spark.options.definitions import Options

_NEEDED = ("outcome", "estimand", "estimator", "estimate", "std_error")


def result_rows(given: Any, names: Sequence[str], numeric: Collection[str]) -> list[dict[str, Any]]:
    """With those of the columns that it has. `run_at` is in microseconds."""
    inputs = Inputs(Options(), results=given)
    with inputs.engine.scope():
        table = inputs.open("results", names)
        if absent := [name for name in _NEEDED if not table.matching(name)]:
            raise InputError(f'This table does not hold results: it has no column "{absent[0]}".')
        columns = [table.variable(name, "results") for name in names if table.matching(name)]
        parts = table.rows.reduce(lambda rows: [rows])
    if not parts:
        return []
    rows = pa.concat_tables(parts)
    return list(pa.table({x.name: _values(rows[x.key], x, x.name in numeric) for x in columns}).to_pylist())


def _values(column: pa.ChunkedArray, variable: Variable, numeric: bool) -> pa.Array:
    if variable.name == "run_at":
        times = read_times(column)[0]
        return pa.array(times, mask=times == NEVER)
    if not numeric:
        return labels(column)
    values, unreadable = numbers(column, variable.decimal)
    if variable.name in _NEEDED:
        unreadable = unreadable | np.isinf(values)
    if unreadable.any():
        row = int(unreadable.argmax())
        raise InputError(
            f'Row {row + 1} of the results has {column[row].as_py()!r} in column "{variable.name}", which '
            "needs a number."
        )
    return pa.array(values, from_pandas=True)
