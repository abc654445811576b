"""The ids on which logs and tables are joined."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.summary import Summary
from snipe_spark.formats.table import Variable
from snipe_spark.formats.values import flags, inexact_ids, is_int64, labels
from snipe_spark.inputs.faults import ROUNDED_ID, Fault, Refuser, tally


@dataclass(frozen=True)
class IdFaults(Summary):
    rows: int
    absent: Fault | None
    rounded: Fault | None

    @staticmethod
    def of(rows: pa.Table, variable: Variable) -> IdFaults:
        column = rows[variable.key]
        if is_int64(column.type) and not column.null_count:
            return IdFaults(len(rows), None, None)
        text = labels(column)
        others = (x.name for x in rows.schema if x.name != variable.key and not pa.types.is_nested(x.type))
        other = next(others, variable.key)
        return IdFaults(
            len(rows),
            tally(flags(pc.is_null(text)), {"the row with": rows[other]}),
            tally(inexact_ids(column, text), {"id": column}),
        )

    def refuse(self, variable: Variable, refuse: Refuser) -> None:
        refuse(
            self.absent,
            f'no value in column "{variable.name}"',
            "Every row needs an id. Leave out those that have none.",
        )
        refuse(self.rounded, f'a rounded number in column "{variable.name}"', ROUNDED_ID)


def key_of(*ids: Variable) -> pa.DataType:
    return pa.int64() if all(is_int64(each.kind) for each in ids) else pa.string()
