"""Cells that hold an id, a list of ids, or nothing."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.formats.values import ABSENT, flags

SEPARATORS = ",;| "
_BRACKETED = r"(?s)^\s*(?:\[(.*)\]|\{(.*)\}|\((.*)\))\s*$"
_NOBODY = pa.array([*ABSENT, "none"])


def items_of(column: pa.ChunkedArray, separators: str) -> tuple[pa.ChunkedArray, Array | None]:
    """The ids, which may be null, and how many of them each cell has; None where each has one.

    Text is a list if it stands in brackets, as JSON and Python write one, or holds one of the `separators`.
    """
    if pa.types.is_string(column.type):
        if not flags(pc.match_substring_regex(column, rf"[\[{{({re.escape(separators)}]")).any():
            return _without_absent(column), None
        column = _split(column, separators)
    if not pa.types.is_nested(column.type):
        return column, None
    items = pc.list_flatten(column)
    items = items.cast(pa.string()) if "string" in str(items.type) or pa.types.is_null(items.type) else items
    return _without_absent(items), np.asarray(pc.fill_null(pc.list_value_length(column), 0), dtype=np.int64)


def _split(text: pa.ChunkedArray, separators: str) -> pa.ChunkedArray:
    inner = pc.replace_substring_regex(text, _BRACKETED, r"\1\2\3")
    inner = pc.replace_substring_regex(inner, r"""np\.\w+\(([^()]*)\)""", r"\1")
    inner = pc.replace_substring_regex(
        inner, r"""["']\s+["']|["']?\s*[,\n]\s*["']?|^\s*["']|["']\s*$""", "\0"
    )
    marked = pc.if_else(pc.match_substring_regex(text, _BRACKETED), inner, text)
    return pc.split_pattern_regex(marked, f"[\\x00{separators}]+")


def _without_absent(items: pa.ChunkedArray) -> pa.ChunkedArray:
    if not pa.types.is_string(items.type):
        return items
    absent = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(items)), value_set=_NOBODY)
    return pc.if_else(absent, pa.scalar(None, pa.string()), items)
