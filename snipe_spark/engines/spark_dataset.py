"""A dataset as a Spark DataFrame plus the Python steps still to be run on it.

Steps fuse into one vectorised UDF. Items that are not rows travel pickled, so Spark moves runs of bytes
and not a row for each edge.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, cast

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from snipe_spark.core.summary import merge, merge_all
from snipe_spark.engines.base import Dataset, Item, T
from snipe_spark.engines.batching import unweighed
from snipe_spark.engines.caching import TableCache
from snipe_spark.engines.packing import PACKED, Batches, packed, unpacked
from snipe_spark.engines.routing import by_sender, placed
from snipe_spark.engines.shipping import shipped

_MOST_COLLECTED = 64
_ITEM = 0
_SUMMARY = 1


@dataclass(frozen=True, eq=False)
class SparkDataset(Dataset[Item]):
    frame: DataFrame
    step: Callable[[Batches], Iterator[Any]]  # from the contents of one partition of `frame` to items
    table_cache: TableCache
    tasks: int
    short_rows: bool = True  # in every table that it comes from

    def _of(self, frame: DataFrame, step: Callable[[Batches], Iterator[Any]]) -> SparkDataset[Any]:
        return SparkDataset(frame, step, self.table_cache, self.tasks, self.short_rows)

    def in_runs(self, function: Callable[[Iterator[Item]], Iterator[T]]) -> SparkDataset[T]:
        earlier = self.step
        return self._of(self.frame, lambda batches: function(earlier(batches)))

    def flat_map(self, function: Callable[[Item], Iterable[T]]) -> SparkDataset[T]:
        # Unlike a loop, `map` lets go of each item before it makes the next.
        return self.in_runs(lambda items: chain.from_iterable(map(function, items)))

    def reduce(self, summarise: Callable[[Item], T]) -> T | None:
        summaries = self.in_runs(lambda items: iter([(0, merge_all(map(summarise, items)))])).keyed()
        if self.tasks > _MOST_COLLECTED:
            # Merge on the cluster first, so that the driver's share does not grow with the graph.
            groups = by_sender(placed(summaries), _MOST_COLLECTED)
            merged = replace(self._of(groups, unpacked), tasks=_MOST_COLLECTED).reduce(lambda found: found)
        else:
            merged = self._collected(summaries)
        return cast("T | None", merged)

    def pin(self, *, afresh: bool = False) -> Dataset[Item]:
        kept = self.table_cache.items(self.flat_map(lambda item: [(0, item)]).keyed(), self.tasks, afresh)
        return self._of(kept, unpacked)

    def pin_with(
        self, summarise: Callable[[Item], T], *, afresh: bool = False
    ) -> tuple[Dataset[Item], T | None]:
        """The summaries are kept beside the items, and Spark picks them out without a trip through Python."""
        if self.tasks > _MOST_COLLECTED:
            return super().pin_with(summarise, afresh=afresh)
        both = self.in_runs(partial(_with_summary, summarise)).keyed()
        kept = self.table_cache.items(both, self.tasks, afresh)
        pinned = self._of(kept.where(f"key = {_ITEM}"), unpacked)
        return pinned, self._collected(kept.where(f"key = {_SUMMARY}"))

    def _collected(self, summaries: DataFrame) -> Any:
        with unweighed(summaries.sparkSession) if self.short_rows else nullcontext():
            rows = summaries.collect()
        columns = dict(zip(("key", "last", "item"), map(list, zip(*rows, strict=True)), strict=False))
        return merge_all(unpacked(iter([pa.RecordBatch.from_pydict(columns)]))) if rows else None

    def keyed(self: SparkDataset[tuple[int, object]]) -> DataFrame:
        """Items (key, value) as a DataFrame of the `PACKED` schema."""
        return self.frame.mapInArrow(shipped(self.frame.sparkSession, self.in_runs(packed).step), PACKED)

    def rows(self: SparkDataset[pa.Table], schema: pa.Schema) -> DataFrame:
        def batches(rows: pa.Table) -> Batches:
            yield from rows.select(schema.names).cast(schema).to_batches(max_chunksize=100_000)

        return self.frame.mapInArrow(
            shipped(self.frame.sparkSession, self.flat_map(batches).step), from_arrow_schema(schema)
        )


def _with_summary(summarise: Callable[[T], object], items: Iterator[T]) -> Iterator[tuple[int, object]]:
    summary = None
    for item in items:
        summary = merge(summary, summarise(item))
        yield _ITEM, item
        del item  # before the next is made
    yield _SUMMARY, summary


class SparkRows(SparkDataset[pa.Table]):
    """The rows of a DataFrame as they are, so that Spark can leave columns unread."""

    def select(self, columns: dict[str, str]) -> Dataset[pa.Table]:
        chosen = self.frame.select([F.col(old).alias(new) for new, old in columns.items()])
        return replace(self, frame=chosen)
