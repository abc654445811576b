"""Which rows meet some conditions."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.findings import Finding
from snipe_spark.formats.names import as_typed_alike
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import flags, labels, numbers
from snipe_spark.inputs.clock import NEVER, Bound, read_times
from snipe_spark.options.conditions import Condition

NearMisses = dict[tuple[Condition, str], int]  # how many rows have each value
_MOST_LABELS = 1000
_ORDERS: dict[str, Callable[[Array, float], Array]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class Filter(NamedTuple):
    """A row with no value differs from every value, and is neither below nor above any."""

    conditions: Sequence[Condition]
    variables: Sequence[Variable]

    @staticmethod
    def of(table: Table, conditions: Sequence[Condition], keyword: str) -> Filter:
        return Filter(conditions, [table.variable(each.column, keyword) for each in conditions])

    def holds(self, rows: pa.Table) -> Array:
        found = np.ones(len(rows), dtype=bool)
        for condition, variable in zip(self.conditions, self.variables, strict=True):
            if condition.operator in _ORDERS:
                found &= _ordered(rows[variable.key], variable, condition)
            else:
                found &= _equal(rows[variable.key], condition.value) == (condition.operator == "=")
        return found

    def near_misses(self, rows: pa.Table) -> NearMisses:
        """The values that a condition does not match, though they may be its own typed in another way."""
        found = {}
        for condition, variable in zip(self.conditions, self.variables, strict=True):
            column = rows[variable.key]
            if condition.operator in _ORDERS or column.type != pa.string():
                continue
            counted = pc.value_counts(column)[:_MOST_LABELS]
            values = pa.chunked_array([counted.field("values")])
            others = ~_equal(values, condition.value) & flags(pc.is_valid(values))
            for value, count in (x.values() for x in counted.filter(pa.array(others)).to_pylist()):
                if as_typed_alike(value) == as_typed_alike(condition.value):
                    found[condition, value] = count
        return found

    def __str__(self) -> str:
        said = (
            f'"{value}" in column "{column}"' if sign == "=" else f'column "{column}" {sign} {value}'
            for column, sign, value in self.conditions
        )
        return " and ".join(said)


def judged_near_misses(found: NearMisses, noun: str) -> list[Finding]:
    if not found:
        return []
    (condition, value), count = min(found.items())
    message = (
        f'{count:,} {noun} have {value!a} in column "{condition.column}", which the condition {condition} '
        f"takes to differ from {condition.value!a}. Write them alike if they mean the same."
    )
    return [Finding("condition-values", "warn", message)]


def _equal(column: pa.ChunkedArray, value: str) -> Array:
    """Only distinct values are spelled."""
    given = pa.chunked_array([[value]])
    wanted = labels(given)[0].as_py()
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    distinct = pa.chunked_array([encoded.dictionary])
    text = labels(distinct)
    if wanted is None:
        same = flags(pc.is_null(text))
    elif wanted.lower() in ("true", "false"):
        same = flags(pc.equal(pc.utf8_lower(text), wanted.lower()))
    else:
        same = flags(pc.equal(text, wanted))
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        same = same | (numbers(distinct, "point")[0] == numbers(given, "point")[0])
    return np.asarray(same[np.asarray(encoded.indices)])


def _ordered(column: pa.ChunkedArray, variable: Variable, condition: Condition) -> Array:
    compare = _ORDERS[condition.operator]
    number = numbers(pa.chunked_array([[condition.value]]), "point")[0][0]
    if np.isnan(number) or pa.types.is_temporal(column.type):
        bound = Bound.of(f'What column "{variable.name}" is compared with, if no number,', condition.value)
        assert bound
        times, facts = read_times(column)
        if facts.dates and facts.dates.either:
            raise InputError(f'Save column "{variable.name}" as in 2026-03-31, to compare it in {condition}.')
        unreadable = (times == NEVER) & flags(pc.is_valid(labels(column))) if facts.unreadable else None
        found = compare(times, bound.at) & (times != NEVER)
    else:
        values, unreadable = numbers(column, variable.decimal)
        found = compare(values, number)
    if unreadable is not None and unreadable.any():
        raise InputError(
            f'The condition {condition} compares numbers or times, but column "{variable.name}" holds '
            f"{pc.min(labels(column.filter(unreadable))).as_py()!r}. Fix the values, or use = or !=."
        )
    return np.asarray(found)
