"""What an id is: a 64-bit integer or text, which no float has rounded."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask, matches, null_where
from snipe_spark.core.summary import Summary, top
from snipe_spark.engines.partitioning import hashes
from snipe_spark.formats.table import Variable
from snipe_spark.formats.values import consists_of, inexact_ids, is_tidy, labels
from snipe_spark.inputs.faults import Fault, Refuser, tally

ROUNDED_ID = "Its digits are lost: export the ids again as text or integers."
SAMPLED_IDS = 200


def is_int64(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) and kind != pa.uint64())


def key_of(*columns: Variable) -> pa.DataType:
    """The type on which they can be joined, without a look at their values."""
    return pa.int64() if all(is_int64(each.kind) for each in columns) else pa.string()


def integer_labels(text: pa.ChunkedArray) -> Array:
    """Which labels are 64-bit integers written in the one usual way."""
    if consists_of(text, b"0123456789"):
        length = np.asarray(pc.fill_null(pc.binary_length(text), 0))
        if length.max(initial=0) < 19:
            return np.asarray((length == 1) | ((length > 1) & ~as_mask(pc.starts_with(text, "0"))))
    fits = matches(text, r"^(0|-?[1-9]\d{0,17})$")
    if not fits.all():
        fits = fits | matches(text, r"^[1-9]\d{18}$") & as_mask(pc.less_equal(text, str(2**63 - 1)))
        fits = fits | matches(text, r"^-[1-9]\d{18}$") & as_mask(pc.less_equal(text, str(-(2**63))))
    return fits


def ids(column: pa.ChunkedArray, key: pa.DataType) -> pa.ChunkedArray:
    """As the `key` type, int64 or string. One that cannot be such a key is null: it matches nothing."""
    if key == pa.int64() and is_int64(column.type):
        return column.cast(key)
    if key == pa.int64() and column.type == pa.float64():  # as pandas holds integers with gaps
        values = np.asarray(column)
        whole = (np.abs(values) < 2**53) & (values == np.floor(values))
        return pa.chunked_array([pa.array(np.where(whole, values, 0).astype(np.int64), mask=~whole)])
    text = column
    if column.type != pa.string() or not is_tidy(column):
        text = labels(column)
        text = null_where(inexact_ids(column, text), text)
    return text if key == pa.string() else null_where(~integer_labels(text), text).cast(key)


def tidy_ids(column: pa.ChunkedArray, key: pa.DataType) -> pa.ChunkedArray:
    """Like `ids`, but text stays text, so that one that matches nothing can still be counted and shown."""
    return ids(column, key if is_int64(column.type) or column.type == pa.float64() else pa.string())


def lost_ids(column: pa.ChunkedArray, tidy: pa.ChunkedArray) -> Fault | None:
    """Of a column that may have gaps: the values that `tidy_ids` could make no id of."""
    if tidy.null_count == column.null_count:
        return None
    gaps = column.filter(pc.is_null(tidy))
    return tally(as_mask(pc.is_valid(labels(gaps))), {"id": gaps})


@dataclass(frozen=True)
class IdFaults(Summary):
    absent: Fault | None = None
    rounded: Fault | None = None

    @staticmethod
    def of(column: pa.ChunkedArray, shown: Mapping[str, pa.ChunkedArray]) -> IdFaults:
        """A faulty row is described by the columns that are `shown`."""
        if is_int64(column.type) and not column.null_count:
            return IdFaults()
        text = labels(column)
        return IdFaults(tally(as_mask(pc.is_null(text)), shown), tally(inexact_ids(column, text), shown))

    @staticmethod
    def among(rows: pa.Table, column: Variable, *beside: Variable) -> IdFaults:
        return IdFaults.of(rows[column.key], {each.name: rows[each.key] for each in (column, *beside)})

    def refuse(self, name: str, refuse: Refuser, remedy: str = "Every row needs an id.") -> None:
        refuse(self.absent, f'no value in column "{name}"', remedy)
        refuse(self.rounded, f'a rounded number in column "{name}"', ROUNDED_ID)


@dataclass(frozen=True)
class IdSample(Summary):
    """The same ids, however the rows are split."""

    ids: Sequence[Any] = top(SAMPLED_IDS)  # with their hashes, by which they are picked

    @staticmethod
    def of(distinct: pa.ChunkedArray) -> IdSample:
        mixed = hashes(distinct)
        few = (
            np.argpartition(mixed, -SAMPLED_IDS)[-SAMPLED_IDS:]
            if len(mixed) > SAMPLED_IDS
            else np.arange(len(mixed))
        )
        picked = zip(mixed[few].tolist(), map(str, distinct.take(few).to_pylist()), strict=True)
        return IdSample(sorted(picked, reverse=True))

    @property
    def names(self) -> list[str]:
        return [name for _, name in self.ids]
