"""Dates and times, as microseconds since 1970 in UTC. Arrow reads ISO 8601, and pandas other spellings.

A column has one order of day, month and year. It is never guessed: the orders that fit must agree.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask, distinct_values, matches
from snipe_spark.core.errors import InputError
from snipe_spark.core.summary import Summary, merged_by, summed
from snipe_spark.core.times import DAY, NEVER
from snipe_spark.formats.values import ABSENT, labels

# Dates are matched with a dot or a bar between their fields.
_IN_ANY_ORDER = ("%Y|%m|%d", "%Y.%m.%d", "%d.%m.%Y", "%d|%b|%Y", "%d|%b|%y", "%b|%d|%Y", "%b|%d|%y")
ORDERS = {
    "day": ("%d|%m|%Y", "%d|%m|%y", "%d.%m.%y"),
    "month": ("%m|%d|%Y", "%m|%d|%y"),
    "year": ("%y|%m|%d", "%y.%m.%d"),
}
_CLOCKS = ("%H:%M:%S", "%H:%M:%S.%f", "%H:%M", "%I:%M:%S%p", "%I:%M:%S.%f%p", "%I:%M%p")
_PARTS = (
    r"^(?P<date>.*?)(?:[t ,:]+(?P<clock>\d\d?:\d\d[\d:.]*(?: ?[ap]m)?) ?(?P<zone>z|utc|gmt|[+-][\d:]+)?)?$"
)
_DATE_TIDYING = (
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |日$", ""),
    (r"(\d)(?:st|nd|rd|th)\b", r"\1"),
    (r"[-/ .]*([a-z]{3})[a-z]*[-/ .,]*", r" \1 "),
    (r"^ ", ""),
    (r"\. ", "."),
    (r"[-/ ,年月]+", "|"),
)
_ZONE_TIDYING = ((r"^(z|utc|gmt)$", "+00"), (r"^(...)$", r"\100"))
_UTC = r"(?i)^(etc/)?(utc|gmt|z|zulu|universal|[+-]00:?00)$"
_YEAR_1900 = -25_567 * DAY  # the date of a time that has none


def _last_examples(left: dict[Any, str], right: dict[Any, str]) -> dict[Any, str]:
    return {key: max(left.get(key, ""), right.get(key, "")) for key in left | right}


@dataclass(frozen=True)
class DateFacts(Summary):
    """Of the values of a column."""

    dates: int = summed(0)
    others: int = summed(0)
    zoneless: int = summed(0)
    local: int = summed(0)  # in a zone other than UTC
    misfits: dict[str, str] = merged_by(_last_examples, {})  # by order: a date that only others read
    disputed: dict[tuple[str, str], str] = merged_by(
        _last_examples, {}
    )  # by two: one that they read differently

    @property
    def fitting(self) -> list[str]:
        return [order for order in ORDERS if order not in self.misfits]

    @property
    def depend_on_order(self) -> bool:
        return bool(self.disputed or self.misfits)

    @property
    def order(self) -> str | None:
        """None if no order fits, or if several do and they disagree."""
        agreed = self.disputed.keys().isdisjoint(combinations(self.fitting, 2))
        return self.fitting[0] if self.fitting and agreed else None

    def settled_order(self, column: str) -> str:
        if order := self.order:
            return order
        if self.fitting:
            pair = next(each for each in combinations(self.fitting, 2) if each in self.disputed)
            fault = f"dates whose {' and '.join(pair)} are ambiguous (for example {self.disputed[pair]})"
        else:
            examples = f"{self.misfits['month']} and {self.misfits['day']}"
            fault = (
                f"some dates with the day first and some with the month or the year (for example {examples})"
            )
        raise InputError(f'Column "{column}" has {fault}. Save them as 2026-03-31.')


def read_dates(column: pa.ChunkedArray, order: str = "day") -> tuple[Array, DateFacts]:
    """Of dates, times or text. A time with no zone counts as UTC."""
    present = len(column) - column.null_count
    if pa.types.is_temporal(column.type):
        zone = getattr(column.type, "tz", None)
        is_local = zone and not matches(pa.array([zone]), _UTC)[0]
        facts = DateFacts(present, zoneless=0 if zone else present, local=present if is_local else 0)
        return _microseconds(column.cast(pa.timestamp("us", zone), safe=False)), facts
    if column.type != pa.string():
        return np.full(len(column), NEVER), DateFacts(others=present)
    with suppress(pa.ArrowInvalid):
        return read_dates(column.cast(pa.timestamp("us")))
    with suppress(pa.ArrowInvalid):
        times = _microseconds(column.cast(pa.timestamp("us", "UTC")))
        return times, DateFacts(present, local=present - int(matches(column, r"(Z|[+-]00:?(00)?)$").sum()))
    return _from_other_spellings(column, order)


def read_days(column: pa.ChunkedArray, order: str) -> Array:
    """Since 1970, and NaN where there is no date."""
    times = read_dates(column, order)[0]
    return np.where(times == NEVER, np.nan, times / DAY)


def holds_dates(head: pa.ChunkedArray) -> bool:
    """Whether most of the first few values are dates."""
    if head.type != pa.string():
        return bool(pa.types.is_temporal(head.type))
    head = head[:1000].drop_null()[:50]
    if not matches(head, r"\d.*[-/.年 a-zA-Z].*\d\d|\d\.\d\d?\.\d").any():
        return False
    facts = read_dates(head)[1]
    return facts.dates > facts.others


def _microseconds(times: pa.ChunkedArray) -> Array:
    whole = times.cast(pa.int64())
    return np.asarray(pc.fill_null(whole, NEVER) if whole.null_count else whole)


def _from_other_spellings(column: pa.ChunkedArray, order: str) -> tuple[Array, DateFacts]:
    """Dates, times of day and zones are each parsed by their distinct values, which are few."""
    text = pc.fill_null(pc.utf8_lower(labels(column)), "")
    parts = pc.extract_regex(text, "(?s)" + _PARTS)
    (dates, of_date), (clocks, of_clock), (zones, of_zone) = (
        distinct_values(pc.struct_field(parts, [place])) for place in range(3)
    )
    tidy = _tidied(dates, _DATE_TIDYING)
    in_any_order = _parsed(tidy, _IN_ANY_ORDER)
    readings = {name: np.maximum(in_any_order, _parsed(tidy, formats)) for name, formats in ORDERS.items()}
    clock = _parsed(_tidied(clocks, [(" ", ""), ("^$", "00:00")]), _CLOCKS)[of_clock]
    offset = _parsed(_tidied(zones, [*_ZONE_TIDYING, ("^$", "+0000")]), ["%z"])[of_zone]
    zoneless = as_mask(pc.equal(zones, ""))[of_zone]
    is_date = np.max([*readings.values()], axis=0) != NEVER
    dated = is_date[of_date] & (clock != NEVER) & (offset != NEVER)
    day = readings[order][of_date]
    times = np.where(dated & (day != NEVER), day + (clock - _YEAR_1900) + (offset - _YEAR_1900), NEVER)
    disputes = {
        (a, b): (readings[a] != readings[b]) & (np.minimum(readings[a], readings[b]) != NEVER)
        for a, b in combinations(ORDERS, 2)
    }

    def examples(rows: dict[Any, Array]) -> dict[Any, str]:
        return {key: pc.max(dates.filter(each)).as_py() for key, each in rows.items() if each.any()}

    return times, DateFacts(
        dates=int(dated.sum()),
        others=int((~dated & ~as_mask(pc.is_in(text, value_set=pa.array(ABSENT)))).sum()),
        zoneless=int((dated & zoneless).sum()),
        local=int((dated & (offset != _YEAR_1900)).sum()),
        misfits=examples({name: is_date & (each == NEVER) for name, each in readings.items()}),
        disputed=examples(disputes),
    )


def _tidied(text: pa.ChunkedArray, replacements: Sequence[tuple[str, str]]) -> pa.ChunkedArray:
    for pattern, replacement in replacements:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _parsed(text: pa.ChunkedArray, formats: Sequence[str]) -> Array:
    """No value fits two of the formats. A leading mark keeps pandas from taking one for ISO 8601, loosely."""
    found = np.full(len(text), NEVER)
    marked = pc.binary_join_element_wise("@", text, "").to_numpy()
    unread = np.flatnonzero(matches(text, r"^.{0,20}\d.{0,20}$"))
    for each in formats:
        if not len(unread):
            break
        times = pd.to_datetime(marked[unread], format="@" + each, errors="coerce", utc=True)
        found[unread] = times.tz_localize(None).to_numpy().astype("datetime64[us]").view(np.int64)
        unread = unread[found[unread] == NEVER]
    return found
