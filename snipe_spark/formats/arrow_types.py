"""From Arrow's many types to a few: numbers, booleans, text, dates, times and nested values."""

from __future__ import annotations

import binascii
import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
COLLECTIONS = (list, tuple, set, np.ndarray)
_UUID = "^(.{8})(.{4})(.{4})(.{4})(.{12})$"
_PANDAS_TYPES = ("pandas.period", "pandas.interval")
_KEPT = (
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_boolean,
    pa.types.is_decimal,
    pa.types.is_date,
    pa.types.is_nested,
)


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def simplified(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Times are in microseconds, and durations in seconds."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        chunks = column.chunks or [pa.nulls(0, kind)]
        parts = [simplified(pa.chunked_array([each.dictionary])).take(each.indices) for each in chunks]
        return pa.chunked_array([chunk for part in parts for chunk in part.chunks], parts[0].type)
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name in _PANDAS_TYPES:
            return _spelled_objects(pa.table({"cells": column}).to_pandas()["cells"])
        return simplified(pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type))
    if pa.types.is_timestamp(kind):
        return column.cast(pa.timestamp("us", kind.tz), safe=False)
    if pa.types.is_interval(kind):
        return _seconds(column)
    if pa.types.is_duration(kind):
        return pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), float(PER_SECOND[kind.unit]))
    if pa.types.is_float16(kind):
        return pa.chunked_array([np.asarray(column).astype(np.float32)])
    if re.fullmatch(r"(large_|fixed_size_)?binary(_view|\[\d+\])?", str(kind)):
        return pa.chunked_array([_hexadecimal(x.cast(pa.large_binary())) for x in column.chunks], pa.string())
    return column if any(test(kind) for test in _KEPT) else column.cast(pa.string())


def from_objects(values: Any) -> pa.ChunkedArray:
    """Of a pandas column or a list. Values of several types become text."""
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return _spelled_objects(values)
    # Python integers beside a float have been widened to floats, and large ids have lost digits.
    if pa.types.is_floating(array.type) and getattr(values, "dtype", "object") == "object":
        return _spelled_objects(values)
    return simplified(array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]))


def _seconds(intervals: pa.ChunkedArray) -> pa.ChunkedArray:
    """One that counts months has no fixed length, and stays text that is no number."""
    cells = intervals.to_pylist()
    if any(each and each.months for each in cells):
        return _spelled_objects(
            x and f"{x.months} months {x.days} days {x.nanoseconds / 1e9:g} s" for x in cells
        )
    return pa.chunked_array([[x and x.days * 86_400 + x.nanoseconds / 1e9 for x in cells]], pa.float64())


def _spelled_objects(values: Iterable[Any]) -> pa.ChunkedArray:
    def spelled(value: Any) -> str | None:
        if isinstance(value, (dict, *COLLECTIONS)):
            return json.dumps(value if isinstance(value, dict) else list(value), default=str)
        return None if pd.isna(value) else str(value)

    return pa.chunked_array([list(map(spelled, values))], pa.string())


def _hexadecimal(values: pa.Array) -> pa.Array:
    """Sixteen bytes are spelled as a UUID."""
    offsets = np.frombuffer(values.buffers()[1], np.int64)[values.offset : values.offset + len(values) + 1]
    digits = binascii.hexlify(memoryview(values.buffers()[2] or b"")[offsets[0] : offsets[-1]])
    text = pa.LargeStringArray.from_buffers(
        len(values), pa.py_buffer(2 * (offsets - offsets[0])), pa.py_buffer(digits)
    )
    text = pc.replace_substring_regex(text.cast(pa.string()), _UUID, r"\1-\2-\3-\4-\5")
    return pc.if_else(pc.is_null(values), pa.scalar(None, pa.string()), text)
