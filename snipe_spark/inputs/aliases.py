"""A table of aliases, each of which stands for an id wherever it occurs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_lists, as_mask, stacked_columns
from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.engines.lookups import looked_up
from snipe_spark.engines.partitioning import positions_among
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import labels
from snipe_spark.inputs.faults import Fault, Refuser, tally
from snipe_spark.inputs.ids import IdFaults
from snipe_spark.inputs.lists import USUAL_SEPARATORS, members_of


@dataclass(frozen=True)
class Aliases:
    engine: Engine
    rows: Dataset[pa.Table]  # `id` is the alias, and `meant` what it stands for
    size: int

    @staticmethod
    def of(engine: Engine, table: Table) -> Aliases:
        if not all(table.matching(name) for name in ("alias", "id")):
            raise InputError(
                f'The table of --id-map needs the columns "alias" and "id", and has '
                f"{', '.join(table.names[:30])}. Rename them."
            )
        alias, meant = (table.variable(name, "id-map") for name in ("alias", "id"))
        size = table.rows.reduce(len)
        if not size:
            raise InputError("The table of --id-map has no rows.")
        refuse = Refuser(size, "rows of --id-map")
        faults = table.rows.total(
            lambda rows: {
                "alias": IdFaults.among(rows, alias, meant),
                "id": IdFaults.among(rows, meant, alias),
            }
        )
        for name, found in faults.items():
            found.refuse(name, refuse)
        pairs = table.rows.map(partial(_pairs, alias.key, meant.key))
        rows = engine.group_rows(pairs, "id", engine.block_count(size)).map(_distinct).pin()
        refuse(rows.reduce(_ambiguous), "an alias that stands for two ids", "Keep one id for each alias.")
        chained = looked_up(engine, rows, lambda each: each["meant"], rows, size, _chained)
        refuse(
            chained.reduce(lambda fault: fault),
            "an id that is itself an alias",
            "Give each alias the id at the end of its chain.",
        )
        return Aliases(engine, rows, size)

    def resolved(self, table: Table, columns: Sequence[Variable], lists: Sequence[Variable] = ()) -> Table:
        """Those columns become text, and the `lists` lists of text."""
        kinds = {x.key: pa.string() for x in columns} | {x.key: pa.list_(pa.string()) for x in lists}

        def change(rows: Dataset[pa.Table]) -> Dataset[pa.Table]:
            return looked_up(
                self.engine, rows, partial(_named, kinds), self.rows, self.size, partial(_resolved, kinds)
            )

        changed = table.mapped(change, *columns, *lists)
        return replace(
            changed,
            rows=changed.rows if table.label == "events" else changed.rows.pin(),
            columns=[each._replace(kind=kinds.get(each.key, each.kind)) for each in table.columns],
        )


def _pairs(alias: str, meant: str, rows: pa.Table) -> pa.Table:
    pairs = pa.table({"id": labels(rows[alias]), "meant": labels(rows[meant])})
    return pairs.filter(pc.not_equal(pairs["id"], pairs["meant"]))


def _distinct(group: Group) -> pa.Table:
    return group.rows.group_by(["id", "meant"], use_threads=False).aggregate([]).combine_chunks()


def _ambiguous(rows: pa.Table) -> Fault | None:
    first = np.asarray(positions_among(rows["id"], rows["id"]))
    return tally(first != np.arange(len(rows)), {"alias": rows["id"]})


def _chained(aliases: pa.Table, parts: Iterator[pa.Table]) -> Iterator[Fault | None]:
    for rows in parts:
        yield tally(
            as_mask(pc.is_valid(positions_among(rows["meant"], aliases["id"]))), {"id": rows["meant"]}
        )


def _ids(column: pa.ChunkedArray, kind: pa.DataType) -> tuple[pa.ChunkedArray, Array | None]:
    items, counts = members_of(column, USUAL_SEPARATORS) if pa.types.is_list(kind) else (column, None)
    return labels(items), counts


def _named(kinds: dict[str, pa.DataType], rows: pa.Table) -> pa.ChunkedArray:
    return stacked_columns((_ids(rows[key], kind)[0] for key, kind in kinds.items()), pa.string())


def _resolved(
    kinds: dict[str, pa.DataType], aliases: pa.Table, parts: Iterator[pa.Table]
) -> Iterator[pa.Table]:
    for rows in parts:
        for key, kind in kinds.items():
            given, counts = _ids(rows[key], kind)
            column = pc.coalesce(aliases["meant"].take(positions_among(given, aliases["id"])), given)
            if pa.types.is_list(kind):
                column = as_lists(column, np.ones(len(rows), np.int64) if counts is None else counts)
            rows = rows.set_column(rows.column_names.index(key), key, column)
        yield rows
