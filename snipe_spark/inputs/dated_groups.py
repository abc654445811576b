"""Strata and stages that are dates get one label for each, however they are spelled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.summary import Summary, summed
from snipe_spark.core.times import DAY, NEVER
from snipe_spark.formats.dates import DateFacts, holds_dates, read_dates
from snipe_spark.formats.values import labels


@dataclass(frozen=True)
class GroupDates(Summary):
    dates: DateFacts
    alone: int = summed(0)  # times that no other row beside them shares

    @staticmethod
    def of(column: pa.ChunkedArray) -> GroupDates:
        if not holds_dates(column):
            return GroupDates(DateFacts(others=len(column) - column.null_count))
        times, dates = read_dates(column)
        moments, rows = np.unique(times[times != NEVER], return_counts=True)
        return GroupDates(dates, int(((rows == 1) & (moments % DAY != 0)).sum()))

    def labels(self, column: pa.ChunkedArray) -> pa.ChunkedArray:
        """Times that mostly stand alone count as their day."""
        order = self.dates.order
        if self.dates.others or not self.dates.dates or not order:
            return labels(column)  # whichever is the day, equal text is one group
        times = read_dates(column, order)[0]
        kept = times // DAY * DAY if 2 * self.alone > self.dates.dates else times
        spelled = labels(pa.chunked_array([pa.array(kept, pa.timestamp("us"), mask=times == NEVER)]))
        return pc.coalesce(spelled, labels(column))
