"""Cells that name an event's parties: an id, a list of ids, or nobody."""

from __future__ import annotations

import re
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import matches
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.summary import Summary, summed
from snipe_spark.formats.arrow_types import is_list, simplified
from snipe_spark.formats.nesting import list_lengths
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import ABSENT, is_tidy
from snipe_spark.inputs.faults import Fault, Refuser, tally

SEPARATORS = ",;| "
USUAL_SEPARATORS = ",;"  # where it is not known which of the others the ids hold
_BRACKETED = r"(?s)^\s*(?:\[(.*)\]|\{(.*)\}|\((.*)\))\s*$"
_OBJECT = r"""^\s*(\[\s*)?(\{\s*["'][^"']*["']\s*:|\[\s*\[)"""
_NOBODY = pa.array([*ABSENT, "none"])


def party_column(table: Table, name: str) -> Variable:
    column = table.variable(name, "party", may_be_nested=True)
    kind = column.kind.value_type if is_list(column.kind) else column.kind
    if pa.types.is_struct(kind):
        fields = [field.name for field in kind]
        likely = next((x for x in fields if x.lower().endswith("id")), fields[0] if fields else "id")
        raise InputError(
            f'Column "{name}" of the events holds structs, and not ids. Name the field that is the id, as in '
            f"{option('parties', f'{name}.{likely}')}."
        )
    if pa.types.is_nested(kind):
        raise InputError(
            f'Column "{name}" of the events has the type {column.kind}. A party column holds an id or one '
            "list of ids, so flatten it first."
        )
    return column


@dataclass(frozen=True)
class CellFacts(Summary):
    """Of a party column that is text."""

    objects: Fault | None = None
    thousands: Fault | None = None  # such as 1,085, which may be one id or two
    lists: int = summed(0)  # that cannot be a number

    @staticmethod
    def of(column: pa.ChunkedArray, key: pa.DataType) -> CellFacts:
        if column.type != pa.string() or is_tidy(column):
            return CellFacts()
        marks = ", ." if key == pa.int64() else ", "
        thousands = matches(column, rf"^[1-9]\d{{0,2}}([{marks}]\d{{3}})+$")
        return CellFacts(
            objects=tally(matches(column, _OBJECT), {"the cell": column}),
            thousands=tally(thousands, {"the cell": pc.binary_join_element_wise("`", column, "`", "")}),
            lists=int((matches(column, rf"\S[{SEPARATORS}]+\S") & ~thousands).sum()),
        )

    def refuse(self, name: str, refuse: Refuser) -> None:
        refuse(
            self.objects,
            f'an object or nested lists, and not ids, in column "{name}"',
            f"Name the field that is the id, as in {option('parties', f'{name}.id')}.",
        )
        refuse(
            None if self.lists else self.thousands,
            f'a value in column "{name}" that may be one id or a list of them',
            "Write each id with no thousands separator, and each list in brackets, as in [101, 205].",
        )


def members_of(column: pa.ChunkedArray, separators: str) -> tuple[pa.ChunkedArray, Array | None]:
    """The ids, which may be null, and how many of them each cell has; None where each has one.

    Text is a list if it stands in brackets, as JSON and Python write one, or holds one of the `separators`.
    """
    if column.type == pa.string():
        if is_tidy(column) or not matches(column, rf"[\[{{({re.escape(separators)}]").any():
            return _without_absent(column), None
        column = _split(column, separators)
    if not is_list(column.type):
        return column, None
    return _without_absent(simplified(pc.list_flatten(column))), list_lengths(column)


def _split(text: pa.ChunkedArray, separators: str) -> pa.ChunkedArray:
    inner = pc.replace_substring_regex(text, _BRACKETED, r"\1\2\3")
    inner = pc.replace_substring_regex(inner, r"""np\.\w+\(([^()]*)\)""", r"\1")
    inner = pc.replace_substring_regex(
        inner, r"""["']\s+["']|["']?\s*[,\n]\s*["']?|^\s*["']|["']\s*$""", "\0"
    )
    marked = pc.if_else(pc.match_substring_regex(text, _BRACKETED), inner, text)
    return pc.split_pattern_regex(marked, f"[\\x00{separators}]+")


def _without_absent(items: pa.ChunkedArray) -> pa.ChunkedArray:
    if items.type != pa.string():
        return items
    absent = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(items)), value_set=_NOBODY)
    return pc.if_else(absent, pa.scalar(None, pa.string()), items)
