"""The likely causes of ids that the edges name and the units lack, each tested on a sample of them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask
from snipe_spark.core.errors import shell_word
from snipe_spark.core.privacy import private
from snipe_spark.core.summary import Summary, largest, merged_by, smallest
from snipe_spark.engines.base import Dataset
from snipe_spark.formats.table import Table
from snipe_spark.formats.values import ABSENT, USUAL_CODES, labels
from snipe_spark.inputs.ids import ids

_EXPLAINED = 0.9  # of the sample, for a cause to be named
_MOST_COLUMNS = 60


def _replaced(pattern: str, by: str = "") -> Callable[[pa.ChunkedArray], pa.ChunkedArray]:
    return lambda text: pc.replace_substring_regex(text, pattern, by)


_SPELLINGS: dict[str, Callable[[pa.ChunkedArray], pa.ChunkedArray]] = {
    "letter case": pc.utf8_lower,
    "white space": _replaced(r"[\s\p{Z}\x{200b}]+"),
    "leading zeros": _replaced(r"^(\D*)0+(\d)", r"\1\2"),
    # An id may begin with letters itself, so both sides lose all up to their first digit that counts.
    "a prefix": _replaced(r"^(?:.*[_:/\-])?(?:[\D0]*([1-9].*)|(.+))$", r"\1\2"),
}


@dataclass(frozen=True)
class IdRange(Summary):
    """Of the ids that are integers."""

    least: float = smallest(np.inf)
    most: float = largest(-np.inf)

    @staticmethod
    def of(text: pa.ChunkedArray) -> IdRange:
        ends = pc.min_max(ids(text, pa.int64())).as_py()
        return IdRange() if ends["min"] is None else IdRange(ends["min"], ends["max"])


@dataclass(frozen=True)
class _Matches(Summary):
    span: IdRange
    # By cause and stranger: the unit's id that it would then be.
    found: dict[tuple[str, str], str] = merged_by(lambda left, right: left | right, {})

    def twins(self, cause: str) -> dict[str, str]:
        return {stranger: unit for (of, stranger), unit in self.found.items() if of == cause}


def _matches(
    strangers: Sequence[str], known: pa.ChunkedArray, causes: dict[str, pa.ChunkedArray]
) -> dict[tuple[str, str], str]:
    found: dict[tuple[str, str], str] = {}
    for cause, wanted in causes.items():
        place = pc.index_in(
            wanted, value_set=_SPELLINGS.get(cause, lambda text: text)(known).combine_chunks()
        )
        pairs = zip(strangers, known.take(place).to_pylist(), strict=True)
        found |= {(cause, stranger): unit for stranger, unit in pairs if unit is not None}
    return found


def _against_ids(strangers: Sequence[str], rows: pa.Table) -> _Matches:
    known = rows["id"].cast(pa.string())
    sample = pa.chunked_array([strangers], pa.string())
    causes = {cause: spelled(sample) for cause, spelled in _SPELLINGS.items()}
    causes |= {str(step): pc.subtract(ids(sample, pa.int64()), step).cast(pa.string()) for step in (1, -1)}
    for bits in (64, 32):
        other = [
            str(int(x) + (2**bits if x[0] == "-" else -(2**bits))) if re.fullmatch(r"-?\d{6,20}", x) else None
            for x in strangers
        ]
        causes[f"{bits} bits"] = pa.chunked_array([other], pa.string())
    return _Matches(IdRange.of(known), _matches(strangers, known, causes))


def _against_columns(strangers: Sequence[str], rows: pa.Table) -> dict[str, Array]:
    """By column that has many values: which of the strangers it holds, and last whether any repeats."""
    sample = pa.array(strangers, pa.string())
    columns = {key: labels(rows[key]) for key in rows.column_names}
    return {
        key: np.append(as_mask(pc.is_in(sample, value_set=text.combine_chunks())), distinct < len(text)) * 1
        for key, text in columns.items()
        if (distinct := len(text.unique())) > len(text) / 50
    }


def spelling_cause(strangers: Sequence[str], known: Dataset[pa.Table]) -> tuple[str, str, str] | None:
    """How most of these ids differ from some that are `known`, with one of them and its twin."""
    matches = known.total(partial(_against_ids, strangers))
    for cause in _SPELLINGS:
        twins = matches.twins(cause)
        if len(twins) >= len(strangers) / 2:
            return cause, *min(twins.items())
    return None


def cause_of(strangers: Sequence[str], edges: IdRange, known: Dataset[pa.Table], table: Table) -> str | None:
    """What to say of a sample of unknown ids, if a slip explains them. `known` has the column `id`."""
    if cause := _no_ids(strangers):
        return cause
    matches = known.total(partial(_against_ids, strangers))
    return (
        _off_by_one(strangers, edges, matches)
        or _written_otherwise(strangers, matches)
        or _code_for_no_one(strangers)
        or _wrong_column(strangers, table)
    )


def _no_ids(strangers: Sequence[str]) -> str | None:
    for name in strangers:
        if name.casefold() in (*ABSENT, "none", ".", "-"):
            return (
                f"{name} means no value, and every edge needs both its ends. Remove those rows, or fill them "
                "in."
            )
    if all(re.fullmatch(r"(?i)(grand )?total|sum|src|dst|source|target|from|to", name) for name in strangers):
        return "That row is a header or a total, and not an edge. Remove it."
    return None


def _off_by_one(strangers: Sequence[str], edges: IdRange, matches: _Matches) -> str | None:
    units = matches.span
    if edges.least > units.least and edges.most == units.most + 1:
        twins = matches.twins("1")
        remedy = "subtract 1 from"
    elif edges.most < units.most and edges.least == units.least - 1:
        twins = matches.twins("-1")
        remedy = "add 1 to"
    else:
        return None
    if len(twins) < len(strangers):
        return None
    ranges = (
        f": the edges run from {edges.least} to {edges.most}, and the units from {units.least} to "
        f"{units.most}"
    )
    return (
        f"The ids look off by one{private(ranges, '')}. If one table counts from 0 and the other from 1, "
        f"every edge is wrong: {remedy} the edges' ids."
    )


def _written_otherwise(strangers: Sequence[str], matches: _Matches) -> str | None:
    for cause in ("64 bits", "32 bits", *_SPELLINGS):
        if len(twins := matches.twins(cause)) < _EXPLAINED * len(strangers):
            continue
        stranger, unit = min(twins.items())
        if cause in _SPELLINGS:
            example = private(f": the edges have {stranger!r} where the units have {unit!r}", "")
            return f"The ids differ only in {cause}{example}. Write them alike in both tables."
        example = private(f": the edges have {stranger} where the units have {unit}", "")
        return (
            f"The ids are one hash of {cause} that is signed in one table and unsigned in the "
            f"other{example}. Cast them to one type."
        )
    return None


def _code_for_no_one(strangers: Sequence[str]) -> str | None:
    if len(strangers) > 2 or not {*strangers} <= {"0", *map(str, USUAL_CODES)}:
        return None
    remedy = (
        "" if "0" in strangers else f" In a table of nominations, --missing-value={strangers[0]} does that."
    )
    return f"{strangers[0]} looks like a code for no one. If it is, leave those entries out.{remedy}"


def _wrong_column(strangers: Sequence[str], table: Table) -> str | None:
    others = [each for each in table.columns if not (each.fractional or each.is_nested)][:_MOST_COLUMNS]
    held: dict[str, Array] = {}
    with suppress(Exception):  # a column that cannot be read is no cause
        held = table.rows_of(others).reduce(partial(_against_columns, strangers)) or {}
    for column in (each for each in others if each.key in held):
        *found, repeats = held[column.key]
        if np.count_nonzero(found) >= max(_EXPLAINED * len(strangers), 20 if repeats else 3):
            more = ", and as it repeats, give the table as --events" if repeats else ""
            return (
                f'They are in the units\' column "{column.name}", so the ids may come from the wrong column. '
                f"Use --id {shell_word(column.name)}{more}."
            )
    return None
