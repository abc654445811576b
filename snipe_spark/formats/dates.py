"""Dates and times in their usual spellings, as days since 1970."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.summary import Summary, largest
from snipe_spark.formats.values import ABSENT, flags, labels

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = "(?P<m>" + "|".join(_MONTHS) + r")[a-z]*\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_TIME = (
    r"(?:[t ,:]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap])?m?"
    r" ?(?:z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<past>\d\d)?)?)?$"
)
_EITHER = rf"(?P<d>\d\d?)[/-](?P<m>\d\d?)[/-]{_YEAR}"  # which of the two is the day depends on the column
_SPELLINGS = (
    r"(?P<y>\d{4})[-/.年] ?(?P<m>\d\d?)[-/.月] ?(?P<d>\d\d?)日?",
    rf"(?P<d>\d\d?)\.(?P<m>\d\d?)\.{_YEAR}",
    rf"{_DAY}[-/ .]*{_NAME}[-/ ,]*{_YEAR}",
    rf"{_NAME} {_DAY},? {_YEAR}",
    _EITHER,
)


@dataclass(frozen=True)
class DateFacts(Summary):
    """Of the values of a column."""

    dates: int
    others: int
    either: int  # spelled so that day and month could be swapped
    day_first: int  # of those: only so readable
    month_first: int
    alone: int  # times that no other row beside them shares
    example: str = largest("")

    @property
    def ambiguous(self) -> bool:
        return bool(self.either) and bool(self.day_first) == bool(self.month_first)

    def refuse_ambiguity(self, name: str) -> None:
        if self.ambiguous:
            fault = (
                "has some dates with the day first and some with the month"
                if self.day_first
                else "has dates whose day and month are ambiguous"
            )
            raise InputError(
                f'Column "{name}" {fault} (for example {self.example}). Save them as 2026-03-31.'
            )


def _parts(text: pa.ChunkedArray) -> tuple[dict[str, Array], Array]:
    """Each field as a number, NaN where a value is no date; and which values are spelled as `_EITHER`."""
    fields = {name: np.full(len(text), np.nan) for name in ("y", "m", "d", "time")}
    rows = np.flatnonzero(flags(pc.is_valid(text)))
    either = np.zeros(len(text), bool)
    text = pc.utf8_lower(text).combine_chunks()
    for spelling in _SPELLINGS:
        if not len(rows):
            break
        found = pc.extract_regex(
            text.take(rows), r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?" + spelling + _TIME
        )
        matched = flags(pc.is_valid(found))
        found = found.drop_null()
        here = rows[matched]
        rows = rows[~matched]
        year = _number(found, "y")
        fields["y"][here] = year + np.where(year < 69, 2000, 1900) * (year < 100)
        fields["d"][here] = _number(found, "d")
        fields["m"][here] = (
            np.asarray(pc.index_in(found.field("m"), pa.array(_MONTHS))) + 1
            if _NAME in spelling
            else _number(found, "m")
        )
        fields["time"][here] = _time_of_day(found)
        either[here] = spelling == _EITHER
    return fields, either


def _number(found: pa.StructArray, field: str) -> Array:
    """0 where it was left out."""
    digits = pc.utf8_ltrim(found.field(field), "+")
    return np.asarray(pc.if_else(pc.equal(digits, ""), "0", digits).cast(pa.float64()))


def _time_of_day(found: pa.StructArray) -> Array:
    """In days from midnight in UTC; NaN where there is no such time."""
    hour = _number(found, "hour")
    minute = _number(found, "minute")
    second = _number(found, "second")
    zone = _number(found, "zone")
    past = _number(found, "past")
    has_half = flags(pc.not_equal(found.field("half"), ""))
    afternoon = flags(pc.equal(found.field("half"), "p"))
    real = (hour * 3600 + minute * 60 + second <= 86_400) & (minute < 60) & (second < 61)
    real &= (np.abs(zone) <= 14) & (past < 60) & (~has_half | (hour <= 12))
    hours = np.where(has_half, hour % 12 + 12 * afternoon, hour) - zone
    minutes = minute - np.copysign(past, zone)
    return np.where(real, (hours + minutes / 60 + second / 3600) / 24, np.nan)


def _distinct(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Array]:
    """Its values, the last of them null, and each row's place among them."""
    text = labels(column)
    encoded = (
        pc.if_else(pc.is_in(pc.utf8_lower(text), value_set=pa.array(ABSENT)), None, text)
        .combine_chunks()
        .dictionary_encode()
    )
    return pa.chunked_array([encoded.dictionary, pa.nulls(1, pa.string())]), np.asarray(
        pc.fill_null(encoded.indices, len(encoded.dictionary))
    )


def date_facts(column: pa.ChunkedArray) -> DateFacts:
    if not pa.types.is_string(column.type) or not flags(pc.match_substring_regex(column[:1000], r"\d")).any():
        return DateFacts(0, len(column) - column.null_count, 0, 0, 0, 0)
    values, place = _distinct(column)
    fields, either = _parts(values)
    rows = np.bincount(place, minlength=len(values))
    dated = ~np.isnan(fields["y"])
    swappable = either & (fields["d"] != fields["m"])
    return DateFacts(
        dates=int(rows[dated].sum()),
        others=int(rows[:-1][~dated[:-1]].sum()),
        either=int(swappable.sum()),
        day_first=int((either & (fields["d"] > 12)).sum()),
        month_first=int((either & (fields["m"] > 12)).sum()),
        alone=int(((rows == 1) & (np.nan_to_num(fields["time"]) != 0)).sum()),
        example=pc.max(values.filter(swappable)).as_py() or "",
    )


def are_dates(samples: Sequence[str]) -> bool:
    if not any(len(each) > 5 and not re.fullmatch(r"-?\d*\.?\d*", each) for each in samples):
        return False
    facts = date_facts(pa.chunked_array([samples], pa.string()))
    return facts.dates > facts.others


def days(column: pa.ChunkedArray, month_first: bool) -> Array:
    """NaN where there is no date, or no such day."""
    values, place = _distinct(column)
    fields, either = _parts(values)
    swap = either & month_first
    month = np.where(swap, fields["d"], fields["m"])
    day = np.where(swap, fields["m"], fields["d"])
    months = np.nan_to_num((fields["y"] - 1970) * 12 + month - 1).astype(np.int64)
    start, following = (
        (months + later).astype("datetime64[M]").astype("datetime64[D]").astype(float) for later in (0, 1)
    )
    real = (month >= 1) & (month <= 12) & (day >= 1) & (start + day <= following)
    return np.asarray(np.where(real, start + day - 1 + fields["time"], np.nan)[place])


def as_labels(column: pa.ChunkedArray, facts: DateFacts) -> pa.ChunkedArray:
    """One spelling for each date. Times that mostly stand alone count as their day."""
    if facts.others or not facts.dates or facts.ambiguous:
        return labels(column)  # whichever is the day, equal text is one group
    found = days(column, bool(facts.month_first))
    seconds = np.nan_to_num(
        np.floor(found) * 86_400 if 2 * facts.alone > facts.dates else np.round(found * 86_400)
    )
    text = pc.replace_substring(pa.array(seconds.astype("datetime64[s]")).cast(pa.string()), " 00:00:00", "")
    return pc.if_else(np.isnan(found), labels(column), text)
