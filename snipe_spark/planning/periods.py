"""The periods of a switchback."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import MAX_SCHEDULE_ROWS
from snipe_spark.inputs.clock import Window
from snipe_spark.options.definitions import Options
from snipe_spark.options.durations import SECOND, duration


class Periods(NamedTuple):
    """All are of one length, on a clock with no summer time, but the last ends with the window."""

    start: int
    end: int
    length: int
    zoned: bool

    @staticmethod
    def of(period: object, options: Options) -> Periods | None:
        start, end = Window.of(options)
        if period is None and not (start or end):
            return None
        if period is None or not (start and end) or start.facts.counted:
            raise InputError(
                "A schedule needs --period, --start and --end, as in --period 2h --start 2026-03-02 --end "
                "2026-03-16."
            )
        length = duration("period", period)
        if not length or length % SECOND or start.at % SECOND:
            raise InputError("--period and --start must be in whole seconds, and the period above 0.")
        if start.zoned != end.zoned:
            raise InputError("Give a zone in both --start and --end, or in neither.")
        return Periods(start.at, end.at, length, start.zoned)

    @property
    def starts(self) -> range:
        return range(self.start, self.end, self.length)

    @property
    def columns(self) -> dict[str, pa.DataType]:
        return dict.fromkeys(("time", "until"), pa.timestamp("us", "UTC" if self.zoned else None))

    def refuse_too_many(self, places: int) -> None:
        if (rows := places * len(self.starts)) > MAX_SCHEDULE_ROWS:
            raise InputError(
                f"That schedule would have {rows:,} rows, and the limit is {MAX_SCHEDULE_ROWS:,}. Use a "
                "longer --period."
            )

    def each(self, places: int) -> Iterator[tuple[str, dict[str, pa.Array]]]:
        """Its start as the hash takes it, and its columns."""
        for since in self.starts:
            ends = zip(self.columns.items(), (since, min(since + self.length, self.end)), strict=True)
            columns = {name: pa.array(np.full(places, at)).cast(kind) for (name, kind), at in ends}
            yield f"{np.datetime64(since // SECOND, 's')}Z", columns
