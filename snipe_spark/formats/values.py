"""Reading one column as labels or as numbers. Both engines call these on Arrow columns."""

from __future__ import annotations

import re
import string
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask, matches, null_where

Column: TypeAlias = pa.ChunkedArray

ABSENT = ["", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"]
_ABSENT_NUMBER = [*ABSENT, "none", ".", "-"]
# For no value, in surveys.
USUAL_CODES = (
    *(-99999, -9999, -999, -998, -997, -99, -98, -97, -88, -77, -66, -9, -8, -7, -1),
    *(88, 97, 98, 99, 888, 997, 998, 999, 9998, 9999, 99999, 999999),
)
TRUE = ["true", "yes", "t", "y"]
FALSE = ["false", "no", "f", "n"]
_TIDY = (string.ascii_letters + string.digits + "-_:/@").encode()
_SPACE = " \t\n\u00a0\u202f\u200b\ufeff"


def _number_pattern(decimal: str, group: str) -> str:
    grouped = (
        rf"[1-9]\d{{0,2}}(?:[{group} '’\u00a0\u202f]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    pattern = rf"^[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?$"
    return pattern.replace(r"\u00a0", "\u00a0").replace(r"\u202f", "\u202f")


_NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_THOUSANDS = "[,\u00a0\u202f]"  # in an id. A point or a plain space may be a part of it
_SCIENTIFIC = r"^-?\d([.,]\d+)?[eE]\+\d+$"
_UNITS = r"^[$€£¥]\s?|[\s\xa0]?[$€£¥%]$"


def _among(column: Column, words: list[str]) -> Array:
    return as_mask(pc.is_in(column, value_set=pa.array(words)))


def consists_of(text: Column, characters: bytes) -> bool:
    """Whether no value is empty or has another character. Far quicker than a regex."""
    for chunk in filter(len, text.chunks):
        offsets = np.frombuffer(chunk.buffers()[1], np.int32)[chunk.offset : chunk.offset + len(chunk) + 1]
        empty = len(chunk) - np.count_nonzero(np.diff(offsets))
        data = (chunk.buffers()[2] or pa.py_buffer(b""))[int(offsets[0]) : int(offsets[-1])]
        if empty > chunk.null_count or data.to_pybytes().translate(None, characters):
            return False
    return True


def is_tidy(text: Column) -> bool:
    """Whether every value is a label as it stands: no list, no number in some style, and no stray space."""
    return consists_of(text, _TIDY)


def labels(column: Column) -> Column:
    """Values as text, the same however they were stored: 7, "7" and 7.0 agree, and "007" differs."""
    if pa.types.is_floating(column.type):
        values = np.asarray(column, dtype=float)
        whole = (np.abs(values) < 2**63) & (values == np.floor(values))
        as_integers = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(pa.string())
        return null_where(np.isnan(values), pc.if_else(whole, as_integers, column.cast(pa.string())))
    if pa.types.is_integer(column.type):
        return column.cast(pa.string())
    if pa.types.is_timestamp(column.type):
        return _spelled_times(column)
    text = column.cast(pa.string())
    if is_tidy(text):
        return text
    text = pc.utf8_trim(text, _SPACE)
    if (wide := matches(text, "^[０-９]+([．.][０-９]+)?$")).any():
        text = pc.if_else(wide, _plain_digits(text), text)
    if matches(text, "[.,+\"'\u00a0\u202f]").any():
        text = _undo_formatting(text, exact=pa.types.is_decimal(column.type))
    return null_where(as_mask(pc.equal(text, "")), text)


def _spelled_times(column: Column) -> Column:
    """One text for a moment, whatever its zone: in UTC, and with no zeros at its end."""
    text = pc.replace_substring_regex(column.cast(pa.timestamp("us")).cast(pa.string()), r"\.?0*$", "")
    if column.type.tz:
        return pc.binary_join_element_wise(text, "Z", "")
    return pc.replace_substring_regex(text, " 00:00:00$", "")


def _plain_digits(text: Column) -> Column:
    """Full-width digits and signs, and the dashes that stand for a minus, in ASCII."""
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    wide = matches(text, "[！-～￥]")
    return pc.replace_substring_regex(pc.if_else(wide, pc.utf8_normalize(text, "NFKC"), text), "^[−–]", "-")


def without_codes(column: Column, codes: Sequence[str]) -> Column:
    """Null where a value is one of the codes, as a number or as text in any case."""
    if not codes or pa.types.is_boolean(column.type) or pa.types.is_temporal(column.type):
        return column
    spelled = pa.chunked_array([codes], pa.string())
    wanted = numbers(spelled, "point")[0]
    coded = np.isin(numbers(column, "point")[0], wanted[~np.isnan(wanted)])
    if pa.types.is_string(column.type):
        coded |= _among(pc.utf8_lower(labels(column)), [code.strip().lower() for code in codes])
    return null_where(coded, column)


def _undo_formatting(text: Column, exact: bool) -> Column:
    text = pc.replace_substring_regex(text, r'^="(.*)"$', r"\1")
    text = pc.replace_substring_regex(text, r"^'([=+\-@])", r"\1")  # the mark that keeps a formula inert
    # In text, exactly three zeros may be a thousands group: 12.000 is left as it is.
    zeros = "0+" if exact else "0|00|0{4,}"
    text = pc.replace_substring_regex(text, rf"^(-?(?:0|[1-9]\d*))[.,](?:{zeros})$", r"\1")
    grouped = matches(text, rf"^[1-9]\d{{0,2}}({_THOUSANDS}\d{{3}})+$")
    if grouped.any():
        text = pc.if_else(grouped, pc.replace_substring_regex(text, _THOUSANDS, ""), text)
    scientific = matches(text, _SCIENTIFIC)
    return _exact_integers(text, scientific) if scientific.any() else text


def _exact_integers(text: Column, scientific: Array) -> Column:
    """Writes out scientific notation that has lost nothing.

    That is one with every digit, as NumPy saves it, or a round number as R does where that is shorter.
    """
    value = np.asarray(null_where(~matches(text, r"^-?\d(\.\d+)?[eE]\+\d\d?$"), text).cast(pa.float64()))
    digits = np.asarray(pc.fill_null(pc.find_substring(text, "e", ignore_case=True), 0)) - 1 - (value < 0)
    complete = np.abs(value) < 10.0 ** np.clip(digits, 1, 15)
    from_r = matches(text, r"^[1-9](e\+0[5-9]|\.\de\+0[7-9]|\.\d\de\+0[89]|(\.\d\d?)?e\+10)$")
    exact = scientific & (complete | from_r) & (value == np.floor(value))
    return pc.if_else(exact, pa.array(np.where(exact, value, 0).astype(np.int64)).cast(pa.string()), text)


def inexact_ids(column: Column, text: Column) -> Array:
    """Ids that a float or a spreadsheet may have rounded. `text` is their labels."""
    if pa.types.is_floating(column.type):
        return np.asarray(
            np.abs(np.asarray(column, dtype=float)) >= 2.0 ** (53 if column.type == pa.float64() else 24)
        )
    if text.type != pa.string() or is_tidy(text):
        return np.zeros(len(column), dtype=bool)
    return matches(text, _SCIENTIFIC)


def holds_fractions(head: Column) -> bool:
    """By its type, or by the first few values of text."""
    if head.type == pa.string():
        return bool(matches(head[:50], r"^\s*-?\d*[.,]\d*[1-9]\s*$").any())
    return bool(pa.types.is_floating(head.type) or pa.types.is_decimal(head.type))


def decimal_evidence(samples: Iterable[str]) -> set[str]:
    """The decimal marks that some sample needs in order to be a number."""
    needed = set()
    for sample in {re.sub(_UNITS, "", s.strip()) for s in samples if "." in s or "," in s}:
        fitting = [mark for mark, pattern in _NUMBER.items() if re.match(pattern, sample)]
        if len(fitting) == 1:
            needed.add(fitting[0])
    return needed


def numbers(column: Column, decimal: str | None) -> tuple[Array, Array]:
    """Floats, NaN where absent, and which values are not numbers.

    With no known `decimal` mark, a value that the two marks read differently (1,234) is not a number.
    """
    if pa.types.is_temporal(column.type):
        return np.full(len(column), np.nan), as_mask(pc.is_valid(column))
    unreadable = np.zeros(len(column), dtype=bool)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # the direct cast is off in the last digit
        decimal = "point"
    if not pa.types.is_string(column.type) or decimal == "point":
        with suppress(pa.ArrowInvalid):
            return np.asarray(column.cast(pa.float64(), safe=False), dtype=float), unreadable
    text = pc.utf8_lower(pc.utf8_trim(pc.fill_null(column, ""), _SPACE))
    bare = _plain_digits(text)
    # Accountants put a negative in brackets, and some systems put its sign last.
    bare = pc.replace_substring_regex(bare, r"^([$€£¥]?)\s?\(([^-+()]+)\)$|^([^-+]*\d)\s?-$", r"-\1\2\3")
    bare = pc.replace_substring_regex(bare, r"^-[$€£¥]\s?", "-")
    bare = pc.replace_substring_regex(bare, _UNITS, "")
    readings = [_read(bare, mark) for mark in ([decimal] if decimal else _NUMBER)]
    values = np.fmax(readings[0], readings[-1])
    values[values > np.fmin(readings[0], readings[-1])] = np.nan
    values[matches(text, r"[%％]\)?$")] /= 100
    values[_among(text, TRUE)] = 1
    values[_among(text, FALSE)] = 0
    values[matches(text, r"^[+-]?inf(inity)?$")] = np.inf
    return values, np.isnan(values) & ~_among(text, _ABSENT_NUMBER)


def currencies(column: Column) -> dict[str, str]:
    """The signs that its amounts carry, each with an example."""
    if not pa.types.is_string(column.type) or not (signed := matches(column, "[$€£¥￥]")).any():
        return {}
    amounts = column.filter(signed)
    examples = {sign: pc.min(amounts.filter(pc.match_substring(amounts, sign))).as_py() for sign in "$€£¥￥"}
    return {sign.replace("￥", "¥"): example for sign, example in examples.items() if example}


def _read(text: Column, decimal: str) -> Array:
    valid = null_where(~matches(text, _NUMBER[decimal]), text)
    digits = pc.replace_substring_regex(valid, r"[^\de+\-" + (".]" if decimal == "point" else ",]"), "")
    return np.array(pc.replace_substring(digits, ",", ".").cast(pa.float64()), dtype=float)
