"""Which rows meet some conditions, and what the values show of whether those mean what they say."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask, distinct_values, matches
from snipe_spark.core.errors import InputError
from snipe_spark.core.findings import Finding
from snipe_spark.core.summary import Summary, keyed, merge_all
from snipe_spark.core.times import NEVER
from snipe_spark.formats.names import as_typed_alike
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import FALSE, TRUE, labels, numbers
from snipe_spark.inputs.clock import Bound, read_times
from snipe_spark.inputs.faults import Fault, tally
from snipe_spark.options.conditions import Condition

_MOST_LABELS = 1000
_ORDERS: dict[str, Callable[[Array, float], Array]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
# A flag is saved in many ways, and a condition must pick the same rows from each.
_SPELLINGS = {"true": ["1", *TRUE], "false": ["0", *FALSE], "1": ["1", "true"], "0": ["0", "false"]}
_VERSION = re.compile(r"version|build|release|(^|[\W_])(ver|os|sdk)($|[\W_])", re.IGNORECASE)
_TWO_PARTS = re.compile(r"\s*(\d{1,9})\.(\d{1,9})\s*")


@dataclass(frozen=True)
class FilterFacts(Summary):
    near_misses: dict[tuple[Condition, str, str], int] = keyed()  # rows, by the value wanted and that found
    # By comparison: values of text that it would put on the other side if they were versions;
    misordered: dict[Condition, Fault | None] = keyed()
    # and how many end in a zero, as 4.10 does, or have one decimal. Amounts are not written both ways.
    endings: dict[Condition, Array] = keyed()

    def refuse_versions(self) -> None:
        for condition, fault in self.misordered.items():
            if fault and (_VERSION.search(condition.column) or self.endings[condition].all()):
                raise InputError(
                    f'Column "{condition.column}" seems to hold versions, which {condition} would misorder, '
                    f"as the number 4.10 is below 4.9 (for example {fault.example}). List them, as in "
                    f"`{condition.column} in (4.9, 4.10)`. If they are numbers, give all the same decimals."
                )

    def judged(self, noun: str) -> list[Finding]:
        if not self.near_misses:
            return []
        (condition, wanted, value), count = min(self.near_misses.items())
        message = (
            f'{count:,} {noun} have {value!a} in column "{condition.column}", which the condition '
            f"{condition} takes to differ from {wanted!a}. Write them alike if they mean the same."
        )
        return [Finding("condition-values", "warn", message)]


class Filter(NamedTuple):
    """A row with no value differs from every value, and is neither below nor above any."""

    conditions: Sequence[Condition]
    variables: Sequence[Variable]

    @staticmethod
    def of(table: Table, conditions: Sequence[Condition], keyword: str) -> Filter:
        variables = [table.variable(each.column, keyword) for each in conditions]
        for condition, variable in zip(conditions, variables, strict=True):
            _refuse_another_type(condition, variable)
        return Filter(conditions, variables)

    def holds(self, rows: pa.Table) -> Array:
        found = np.ones(len(rows), dtype=bool)
        for condition, variable in zip(self.conditions, self.variables, strict=True):
            if condition.orders:
                found &= _ordered(rows[variable.key], variable, condition)
            else:
                found &= _among(rows[variable.key], condition.values) != condition.excludes
        return found

    def facts(self, rows: pa.Table) -> FilterFacts:
        each = (
            (_versions if condition.orders else _near_misses)(rows[variable.key], condition)
            for condition, variable in zip(self.conditions, self.variables, strict=True)
            if variable.kind == pa.string()
        )
        return merge_all(each) or FilterFacts()

    def __str__(self) -> str:
        def said(each: Condition) -> str:
            if each.operator == "=":
                return f'"{each.values[0]}" in column "{each.column}"'
            listed = ", ".join(each.values)
            return f'column "{each.column}" {each.operator} ' + (f"({listed})" if each.lists else listed)

        return " and ".join(map(said, self.conditions))


def _refuse_another_type(condition: Condition, variable: Variable) -> None:
    """No row could equal such a value, so leaving it out would leave out nothing."""
    if condition.orders or variable.kind == pa.string() or pa.types.is_temporal(variable.kind):
        return
    unreadable = numbers(pa.chunked_array([condition.values]), "point")[1]
    if unreadable.any():
        raise InputError(
            f"The condition {condition} names {condition.values[unreadable.argmax()]!r}, but column "
            f'"{variable.name}" holds numbers or true and false.'
        )


def _near_misses(column: pa.ChunkedArray, condition: Condition) -> FilterFacts:
    """The values that it does not match, though they may be its own typed in another way."""
    counted = pc.value_counts(column.drop_null())
    values = pa.chunked_array([counted.field("values")])
    others = ~_among(values, condition.values)
    if len(counted) > _MOST_LABELS:  # the rest cannot be alike, and would be slow to spell
        others &= _among(_letters(values), _letters(pa.chunked_array([condition.values])).to_pylist())
    wanted = {as_typed_alike(value): value for value in condition.values}
    found = (each.values() for each in counted.filter(pa.array(others)).to_pylist())
    return FilterFacts(
        {(condition, wanted[key], x): count for x, count in found if (key := as_typed_alike(x)) in wanted}
    )


def _letters(text: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(text, "NFKC")), r"[^\pL\pN]", "")


def _versions(column: pa.ChunkedArray, condition: Condition) -> FilterFacts:
    if not (bound := _TWO_PARTS.fullmatch(condition.values[0])):
        return FilterFacts()
    text = pc.utf8_trim_whitespace(pa.chunked_array([column.unique()]))
    text = text.filter(matches(text, f"^{_TWO_PARTS.pattern}$"))
    major, minor = (
        np.asarray(pc.replace_substring_regex(text, _TWO_PARTS.pattern, part).cast(pa.int64()))
        for part in (r"\1", r"\2")
    )
    compare = _ORDERS[condition.operator]
    as_versions = compare(major * 10**9 + minor, int(bound[1]) * 10**9 + int(bound[2]))
    as_numbers = compare(numbers(text, "point")[0], float(bound[0]))
    endings = [matches(text, end).sum() for end in (r"\.[1-9]\d*0$", r"\.\d$")]
    misordered = tally(as_versions != as_numbers, {"version": text})
    return FilterFacts(misordered={condition: misordered}, endings={condition: np.array(endings)})


def _among(column: pa.ChunkedArray, values: Sequence[str]) -> Array:
    """Each value is read as the column's type. Only the column's distinct values are spelled."""
    given = pa.chunked_array([values], pa.string())
    distinct, place = distinct_values(column)
    text = labels(distinct)
    wanted = labels(given).to_pylist()
    same = as_mask(pc.is_in(text, value_set=pa.array(filter(None, wanted), pa.string())))
    if any(each is None or each.lower() == "null" for each in wanted):
        same = same | as_mask(pc.is_null(text))
    if spellings := [x for each in filter(None, wanted) for x in _SPELLINGS.get(each.lower(), ())]:
        same = same | as_mask(pc.is_in(pc.utf8_lower(text), value_set=pa.array(spellings)))
    if pa.types.is_temporal(column.type):
        bounds = (
            Bound.of("What a column of times is compared with", x)
            for x in wanted
            if x and x.lower() != "null"
        )
        same = same | np.isin(read_times(distinct)[0], [bound.at for bound in bounds if bound])
    elif column.type != pa.string():
        sought = numbers(given, "point")[0]
        if pa.types.is_integer(column.type):  # a float cannot hold a large id, which its text has matched
            sought = sought[np.abs(sought) < 2**53]
        elif column.type == pa.float32():
            sought = sought.astype(np.float32)
        same = same | np.isin(numbers(distinct, "point")[0], sought)
    return np.asarray(same[place])


def _ordered(column: pa.ChunkedArray, variable: Variable, condition: Condition) -> Array:
    compare = _ORDERS[condition.operator]
    (value,) = condition.values
    number = numbers(pa.chunked_array([[value]]), "point")[0][0]
    if np.isnan(number) or pa.types.is_temporal(column.type):
        bound = Bound.of(f'What column "{variable.name}" is compared with, if no number,', value)
        assert bound
        times, facts = read_times(column)
        if facts.dates.depend_on_order:
            raise InputError(f'Save column "{variable.name}" as in 2026-03-31, to compare it in {condition}.')
        unreadable = (times == NEVER) & as_mask(pc.is_valid(labels(column))) if facts.unreadable else None
        found = compare(times, bound.at) & (times != NEVER)
    else:
        values, unreadable = numbers(column, variable.decimal)
        found = compare(values, number)
    if unreadable is not None and unreadable.any():
        raise InputError(
            f'The condition {condition} compares numbers or times, but column "{variable.name}" holds '
            f"{pc.min(labels(column.filter(unreadable))).as_py()!r}. "
            "Fix the values, or use =, != or `in (a, b)`."
        )
    return np.asarray(found)
