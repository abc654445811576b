"""Events that were delivered twice, told from honest repeats on a sample of the rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import shell_word
from snipe_spark.core.findings import Finding
from snipe_spark.core.summary import Summary, merged_by
from snipe_spark.core.times import DAY
from snipe_spark.engines.partitioning import hashes
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import labels
from snipe_spark.inputs.ids import is_int64

NAME = "repeated-events"
_SAMPLED = 20_000
_MOST_NAMED = 20_000_000  # events whose own ids are read unasked. They can be most of a table's bytes
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_IDENTIFIER = re.compile(
    r"(event|order|insert|message|msg|transaction|txn|purchase|payment|request|row|record|log|dedup\w*)"
    r"\W*_?(id|key|no|number)$|uuid|guid",
    re.IGNORECASE,
)
_OF_ONE_EVENT = re.compile(r"^\W*((event|insert|message|dedup\w*)\W*_?(id|uuid|key)|uuid)$", re.IGNORECASE)
_OF_A_DELIVERY = re.compile(
    r"receiv(ed|e_t)|sent_?at|ingest|(^|[\W_]|up)load(ed|_t)|insert(ed|ion)|process(ed|ing)|collector|"
    r"etl_|offset|batch_?id|partition|retry|server_?t",
    re.IGNORECASE,
)
_LEAST_USERS = 20  # on a day whose rows all come in pairs
_PAIRED = 0.9
_MOST_COPIES = 3  # of a usual event. With more, the column names a kind of event
_HARMLESS = 0.002  # share of the rows
_UNLIKELY = 0.05  # share that repeats to the second and to the cent


def _lowest(left: pa.Table, right: pa.Table) -> pa.Table:
    both = pa.concat_tables([left, right])
    return both.take(np.argsort(np.asarray(both["key"]), kind="stable")[:_SAMPLED])


@dataclass(frozen=True)
class Sampled(Summary):
    """The rows with the lowest keys, however they are split. A row's copy has its key."""

    rows: pa.Table = merged_by(_lowest, None)

    @staticmethod
    def of(rows: pa.Table, ids: pa.ChunkedArray, times: Array) -> Sampled:
        who = (
            np.asarray(ids).astype(np.int64, copy=False)
            if is_int64(ids.type) and not ids.null_count
            else hashes(pc.fill_null(labels(ids), ""))
        )
        key = who.view(np.uint64) * _MIXER
        key += times.view(np.uint64)
        key *= _MIXER
        low = (
            np.flatnonzero(key < min(1.2 * _SAMPLED / max(len(key), 1), 1) * 2.0**64)
            if len(key) > 2 * _SAMPLED
            else np.zeros(0, int)
        )
        low = low if len(low) >= _SAMPLED else np.arange(len(key))
        low = low[np.argsort(key[low], kind="stable")[:_SAMPLED]]
        plain = [x.name for x in rows.schema if not pa.types.is_nested(x.type)]
        found = rows.take(low)
        lists = {
            x: pa.array(map(str, found[x].to_pylist()), pa.string())
            for x in rows.column_names
            if x not in plain
        }
        return Sampled(pa.table({**{x: found[x] for x in plain}, **lists, "key": key[low], "at": times[low]}))

    def copies(self) -> pd.DataFrame:
        """Each distinct row, with its number of `copies`."""
        names = self.rows.column_names
        return (
            self.rows.group_by(names, use_threads=False)
            .aggregate([([], "count_all")])
            .to_pandas()
            .rename(columns={"count_all": "copies"})
        )


def event_name(table: Table) -> Variable | None:
    """The column, if any, whose name leaves no doubt that each event has a value of its own."""
    named = (each for each in table.columns if _OF_ONE_EVENT.search(each.name) and not each.is_nested)
    return next(named, None) if table.size <= _MOST_NAMED else None


def lasting_columns(table: Table) -> list[Variable]:
    """All but those that describe the delivery, in which two copies of an event differ."""
    return [each for each in table.columns if not (_OF_A_DELIVERY.search(each.name) or each.is_nested)]


def has_copies(sample: Sampled, name: Variable) -> bool:
    """Whether rows repeat, while that column tells all the others apart."""
    rows = sample.copies()
    is_name = rows[name.key].nunique() > 0.99 * len(rows) and rows["copies"].median() <= _MOST_COPIES
    return bool(len(rows) and is_name and _share(rows) > _HARMLESS)


def _share(rows: pd.DataFrame) -> float:
    return float(1 - len(rows) / max(rows["copies"].sum(), 1))


def _are_paired(rows: pd.DataFrame, user: str) -> bool:
    """Whether on some day nearly every row comes twice. Honest repeats leave most rows single."""
    days = rows.assign(even=rows["copies"] % 2 == 0, several=rows["copies"] > 1).groupby(rows["at"] // DAY)
    found = days.agg(even=("even", "mean"), several=("several", "mean"), users=(user, "nunique"))
    timed = (rows["at"] % DAY != 0).any()
    return bool(((found["several" if timed else "even"] > _PAIRED) & (found["users"] >= _LEAST_USERS)).any())


def suspicion(sample: Sampled, table: Table, user: str, amounts: Sequence[str]) -> str | None:
    """What to put after --event-id, if these repeats look like copies. `amounts` are the summed columns."""
    rows = sample.copies()
    if _share(rows) <= _HARMLESS:
        return None
    for column in (each for each in table.columns if _IDENTIFIER.search(each.name)):
        if column.key not in rows or rows[column.key].nunique() > 0.99 * len(rows):
            return shell_word(column.name)
    exact = (rows["at"] % DAY != 0).any() and any(
        rows[key].nunique() > len(rows) / 20 + 50 for key in amounts
    )
    if _are_paired(rows, user) or (exact and _share(rows) > _UNLIKELY):
        return "and the column that names each event"
    return None


def judged_repeats(sample: Sampled, remedy: str | None) -> Finding:
    share = _share(sample.copies())
    if not remedy:
        return Finding(NAME, "pass", "No events look as if they were delivered twice.")
    message = (
        f"About {share:.1%} of the events repeat another, as when they are delivered twice, "
        f"and the effect counts them again. Use --event-id {remedy}, or remove the copies."
    )
    return Finding(NAME, "warn", message, [{"share": share}])
