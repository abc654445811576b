"""Counting bad rows where they lie, and refusing them with one example."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError, shell_word
from snipe_spark.core.privacy import private
from snipe_spark.core.summary import Summary, smallest, summed
from snipe_spark.formats.values import labels

_SUMMARY = re.compile(r"\S+ (grand |sub)?(totals?|sum|mean|average|summe|gesamt)\b", re.IGNORECASE)
NOT_A_NUMBER = "Fix the values."  # a refusal says more, where its example shows what would


@dataclass(frozen=True)
class Fault(Summary):
    """How many rows are bad, and the one that sorts first: the same example however the rows are split."""

    count: int = summed(0)
    example: str = smallest("")


def tally(bad: Array, shown: Mapping[str, pa.ChunkedArray]) -> Fault | None:
    if not bad.any():
        return None
    rows = np.flatnonzero(bad)
    parts = [
        pc.binary_join_element_wise(name, _spelled(name, column.take(rows)), " ")
        for name, column in shown.items()
    ]
    return Fault(len(rows), pc.min(pc.binary_join_element_wise(*parts, ", ")).as_py())


def _spelled(name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The value at fault keeps its commas, which may be the fault."""
    text = labels(column)
    if name == "with" and pa.types.is_string(column.type):
        text = pc.if_else(pc.match_substring(column, ","), column, text)
    return pc.utf8_slice_codeunits(pc.fill_null(text, "(empty)"), 0, 60)


@dataclass(frozen=True)
class Refuser:
    """Refuses faults among `total` rows, which are called `noun`."""

    total: int
    noun: str

    def __call__(self, found: Fault | None, fault: str, remedy: str) -> None:
        if found:
            raise self.error(found, fault, remedy)

    def error(self, found: Fault, fault: str, remedy: str) -> InputError:
        verb = "has" if found.count == 1 else "have"
        if found.count <= 3 and _SUMMARY.match(found.example):
            remedy = "That row looks like a summary of the others. Remove it."
        elif remedy == NOT_A_NUMBER:
            remedy = number_remedy(found)
        return InputError(
            f"{found.count:,} of {self.total:,} {self.noun} {verb} {fault} "
            f"(for example {private(found.example)}).\n{remedy}"
        )


def number_remedy(found: Fault) -> str:
    value = found.example.rpartition(", with ")[2]
    if re.fullmatch(r"\W*\d[\d\s]*[.,][\d.,\s]*\d\W*", value) and not re.fullmatch(
        r"\d\d?\.\d\d?\.\d+", value
    ):
        return "If these are numbers, name their decimal mark: --decimal point or --decimal comma."
    if re.fullmatch(r"#[A-Z/0_]+[!?]?|#+|Err:\d+", value, re.IGNORECASE):
        return (
            "That is a spreadsheet's error, or a column too narrow for its value. Mend the cell, and save "
            "it again."
        )
    if re.fullmatch(
        r"\.[a-z_]|\?+|-+|x|dk|nr|n\.a\.?|missing|refused|unknown|don.t know|no answer", value, re.IGNORECASE
    ):
        return f"If that means no value, say so with --missing-value {shell_word(value)}."
    return NOT_A_NUMBER
