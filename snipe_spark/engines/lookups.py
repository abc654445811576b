"""Works on items beside the rows of a table that they name: a join that keeps each item whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.partitioning import hashes, positions_among, split_by_value

Made = TypeVar("Made")
Work = Callable[[pa.Table, Iterator[pa.Table]], Iterator[Made]]


class _Asking(NamedTuple):
    group: int
    ids: pa.ChunkedArray


class _Rows(NamedTuple):
    rows: pa.Table


def looked_up(
    engine: Engine,
    items: Dataset[pa.Table],
    named: Callable[[pa.Table], pa.ChunkedArray],
    table: Dataset[pa.Table],
    size: int,
    work: Work[Made],
) -> Dataset[Made]:
    """`work` gets runs of the items, after at least those rows of the table whose `id` they have `named`.

    A table of a small `size` goes whole to every task. Otherwise each item asks for its rows.
    """
    if engine.can_share(size):
        whole = pa.concat_tables(table.total(lambda rows: [rows])).combine_chunks()
        return items.in_runs(partial(work, whole))
    keys = 1 + 4 * max(size, items.reduce(len) or 0) // engine.budget.edges + engine.block_count(size)
    join = _Join(keys, named, work, table.total(lambda rows: [rows.schema])[0])
    asked = engine.stream([table.flat_map(join.placed), items.flat_map(join.asking)], keys)
    return engine.shuffle([asked.flat_map(join.answered)], keys).flat_map(join.worked)


@dataclass(frozen=True)
class _Join(Generic[Made]):
    keys: int
    named: Callable[[pa.Table], pa.ChunkedArray]
    work: Work[Made]
    schema: pa.Schema
    _ROWS = 100_000  # in an item that travels: many of them then share a group evenly

    def placed(self, rows: pa.Table) -> Iterator[tuple[int, Any]]:
        return ((key, _Rows(part)) for key, part in split_by_value("id", self.keys, rows))

    def asking(self, item: pa.Table) -> Iterator[tuple[int, Any]]:
        """The group follows from the contents, so that a task that is run again picks the same."""
        for start in range(0, len(item), self._ROWS):
            part = item.take(np.arange(start, min(start + self._ROWS, len(item))))
            ids = pa.table({"id": self.named(part).drop_null().unique()})
            group = (int(hashes(ids["id"]).sum()) + start // self._ROWS) % self.keys
            yield group, part
            yield from ((key, _Asking(group, x["id"])) for key, x in split_by_value("id", self.keys, ids))

    def answered(self, group: tuple[int, Iterator[Any]]) -> Iterator[tuple[int, Any]]:
        key, messages = group
        known = self.schema.empty_table()
        for message in messages:
            if isinstance(message, _Rows):
                known = pa.concat_tables([known, message.rows])
            elif isinstance(message, _Asking):
                known = known.combine_chunks()
                yield message.group, _Rows(known.take(positions_among(message.ids, known["id"]).drop_null()))
            else:
                yield key, message

    def worked(self, group: tuple[int, list[Any]]) -> Iterator[Made]:
        answers = (each.rows for each in group[1] if isinstance(each, _Rows))
        known = pa.concat_tables([self.schema.empty_table(), *answers]).combine_chunks()
        distinct = known.take(positions_among(pa.chunked_array([known["id"].unique()]), known["id"]))
        return self.work(distinct, (each for each in group[1] if isinstance(each, pa.Table)))
