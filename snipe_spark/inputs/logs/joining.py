"""Joins one block of ids: their rows among the units, their first exposures and their sums of events."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask, stacked_columns
from snipe_spark.core.summary import Summary, distinct
from snipe_spark.engines.partitioning import positions_among
from snipe_spark.formats.table import Variable
from snipe_spark.inputs.faults import Fault, tally
from snipe_spark.inputs.ids import SAMPLED_IDS, integer_labels
from snipe_spark.inputs.logs.exposures import ExposureFacts, Exposures
from snipe_spark.inputs.logs.matching import Overlap
from snipe_spark.inputs.logs.sums import COUNT, EVENTS, by_id
from snipe_spark.inputs.logs.timeline import ENTERED

Part = tuple[str, pa.Table]  # the table that it is of, and rows with an `id`


class JoinedColumn(NamedTuple):
    variable: Variable  # in the joined table
    part: str
    key: str  # in that part


@dataclass(frozen=True)
class Strangers(Summary):
    """A log's rows whose ids are not among the units."""

    rows: int
    fault: Fault | None
    sample: tuple[str, ...] = distinct(SAMPLED_IDS)

    @staticmethod
    def of(named: pa.ChunkedArray, rows_each: Array, units: pa.ChunkedArray) -> Strangers:
        unknown = as_mask(pc.is_null(positions_among(named, units))) & (rows_each > 0)
        fault = tally(unknown, {"id": named})
        text = named.filter(unknown).cast(pa.string())
        return Strangers(
            rows=int(rows_each.sum()),
            fault=fault and replace(fault, count=int(rows_each[unknown].sum())),
            sample=tuple(text.take(pc.sort_indices(text)[:SAMPLED_IDS]).to_pylist()),
        )


@dataclass(frozen=True)
class JoinFacts(Summary):
    units: int
    exposures: ExposureFacts | None
    strangers: dict[str, Strangers]
    words: Fault | None  # ids that are no integers, where no table of units vouches for them
    overlap: Overlap | None


@dataclass(frozen=True)
class Join:
    """It can be sent to a worker."""

    columns: Sequence[JoinedColumn]
    exposures: Exposures | None
    flags: Collection[str]  # the sums of which only the sign is wanted
    key: pa.DataType
    listing: Sequence[str]  # without units, the parts whose ids stand for them
    compares: bool  # which tables name each id

    def block(self, group: tuple[int, list[Part]]) -> tuple[pa.Table, JoinFacts]:
        given = {label: [rows for of, rows in group[1] if of == label] for label, _ in group[1]}
        parts = {label: (by_id if label == "events" else pa.concat_tables)(x) for label, x in given.items()}
        exposed = None
        if self.exposures and "exposures" in parts:
            parts["exposures"], exposed = self.exposures.firsts(parts["exposures"])
        units = stacked_columns((parts[x]["id"] for x in self.listing or ["units"] if x in parts), self.key)
        words = None
        if self.listing:
            units = pa.chunked_array([units.unique()])
            parts["ids"] = pa.table({"id": units})
            words = tally(~integer_labels(units), {"id": units}) if self.key == pa.string() else None
        strangers: dict[str, Strangers] = {}
        for label in (each for each in ("exposures", "events") if each in parts):
            rows = parts[label]
            rows_each = np.asarray(rows[COUNT]) if label == "events" else np.ones(len(rows), dtype=int)
            strangers[label] = Strangers.of(rows["id"], rows_each, units)
            parts[label] = rows.take(positions_among(units, rows["id"]))
        for part in (each for each in parts if each.startswith(f"{EVENTS} ")):
            parts[part] = parts[part].take(positions_among(units, parts[part]["id"]))
        columns = {each.variable.key: self._values(each, parts, len(units)) for each in self.columns}
        if self.exposures and self.exposures.timed:
            columns[ENTERED] = parts["exposures"]["at"] if exposed else pa.nulls(len(units), pa.int64())
        overlap = _overlap(units, parts) if self.compares else None
        return pa.table(columns), JoinFacts(len(units), exposed, strangers, words, overlap)

    def _values(self, column: JoinedColumn, parts: dict[str, pa.Table], units: int) -> pa.ChunkedArray:
        variable, part, key = column
        values = parts[part][key] if part in parts else pa.chunked_array([pa.nulls(units, variable.kind)])
        if not part.startswith(EVENTS):
            return values
        return pc.fill_null(pc.sign(values) if key in self.flags else values, 0.0).cast(pa.float64())


def _overlap(units: pa.ChunkedArray, parts: dict[str, pa.Table]) -> Overlap:
    """The logs' rows are those of the units by now."""
    named: dict[str, Array] = {
        label: as_mask(pc.is_valid(parts[label]["id"])) for label in ("exposures", "events") if label in parts
    }
    if "edges" in parts:
        named["edges"] = as_mask(pc.is_valid(positions_among(units, parts["edges"]["id"])))
    return Overlap.of(units, named)
