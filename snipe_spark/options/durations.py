"""A length of time, as it is written after --reach or --period."""

from __future__ import annotations

import re
from datetime import timedelta
from fractions import Fraction

from snipe_spark.core.errors import InputError
from snipe_spark.core.times import DAY

SECOND = DAY // 86_400
HOUR = 3600 * SECOND
_UNITS = {
    7 * DAY: "w|weeks?",
    DAY: "d|days?",
    HOUR: "h|hrs?|hours?",
    60 * SECOND: "m|mins?|minutes?",
    SECOND: "s|secs?|seconds?",
}
_LONGEST = 3650 * DAY


def duration(name: str, value: object) -> int:
    """In microseconds."""
    text = str(value).strip().lower()
    found = None
    if isinstance(value, timedelta):
        found = value // timedelta(microseconds=1)
    elif re.fullmatch(r"0+(\.0*)?", text):
        found = 0
    for size, unit in _UNITS.items():
        if written := re.fullmatch(rf"(\d{{1,12}}(?:\.\d+)?) ?(?:{unit})", text):
            found = round(Fraction(written[1]) * size)
    if found is None or not 0 <= found <= _LONGEST:
        raise InputError(f"--{name} must be a length of time, such as 90min, 2h or 1d, not {value!r}.")
    return found


def duration_text(length: int) -> str:
    """As `duration` reads it."""
    for size, unit in ((DAY, "d"), (HOUR, "h"), (60 * SECOND, "min")):
        if length and not length % size:
            return f"{length // size}{unit}"
    return f"{length / SECOND:.6f}".rstrip("0").rstrip(".") + "s"
