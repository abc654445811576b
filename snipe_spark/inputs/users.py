"""A table with a row for each user: the units or the sources, as given or as joined from logs."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.formats.table import Table
from snipe_spark.formats.values import numbers

_SKEWED = 1.15  # the mean square ÷ the squared mean. Counts and amounts lie above it, and test scores below


@dataclass(frozen=True, kw_only=True)
class UserTable(Table):
    logged: bool = False  # the treatments come from a log, so a row with none was not exposed
    pasts: Mapping[str, str] = field(default_factory=dict)  # by outcome: its column from before the test
    uncapped: Collection[str] = ()  # the metrics of events that --cap leaves alone
    companions: Mapping[str, Sequence[str]] = field(
        default_factory=dict
    )  # by outcome: what is measured with it
    pending: int = 0  # users whom the log of exposures shows only after the window
    control_events: Array | None = None  # by phase of the window, where the events were split by those

    @staticmethod
    def of(table: Table) -> UserTable:
        return UserTable(**{each.name: getattr(table, each.name) for each in fields(table)})

    def is_text(self, name: str) -> bool:
        return bool(self.variable(name, "id").kind == pa.string())

    def lacks_zeros(self, outcome: str) -> bool:
        """Whether it looks like a sum of events with no zero: all above 0, and piled up near the least."""
        if len(self.matching(outcome)) != 1:
            return False
        y = self.variable(outcome, "outcome")

        def sums(rows: pa.Table) -> Array:
            values = numbers(rows[y.key], y.decimal)[0]
            return np.array([(values <= 0).sum(), *(np.nansum(values**power) for power in range(3))])

        others, count, total, squares = self.rows.total(sums)
        return bool(not others and squares * count > _SKEWED * total**2)
