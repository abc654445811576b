"""A dataset as a Spark DataFrame plus the Python steps still to be run on it.

Steps fuse into one vectorised UDF. Items that are not rows travel pickled, so Spark moves runs of bytes
and not a row for each edge.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import cast

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from snipe_spark.core.summary import merge_all
from snipe_spark.engines.base import Dataset, Item, T
from snipe_spark.engines.keeping import Keeper
from snipe_spark.engines.packing import PACKED, Batches, packed, unpacked
from snipe_spark.engines.routing import by_sender, placed
from snipe_spark.engines.shipping import shipped

_MOST_COLLECTED = 64


class SparkDataset(Dataset[Item]):
    def __init__(
        self, frame: DataFrame, step: Callable[[Batches], Iterator[Item]], keeper: Keeper, tasks: int
    ):
        """`step` turns the contents of one partition of `frame` into items."""
        self.frame = frame
        self._step = step
        self._keeper = keeper
        self._tasks = tasks

    def in_runs(self, function: Callable[[Iterator[Item]], Iterator[T]]) -> SparkDataset[T]:
        earlier = self._step
        return SparkDataset(self.frame, lambda batches: function(earlier(batches)), self._keeper, self._tasks)

    def flat_map(self, function: Callable[[Item], Iterable[T]]) -> SparkDataset[T]:
        # Unlike a loop, `map` lets go of each item before it makes the next.
        return self.in_runs(lambda items: chain.from_iterable(map(function, items)))

    def reduce(self, summarise: Callable[[Item], T]) -> T | None:
        summaries = self.in_runs(lambda items: iter([(0, merge_all(map(summarise, items)))])).keyed()
        if self._tasks > _MOST_COLLECTED:
            # Merge on the cluster first, so that the driver's share does not grow with the graph.
            groups = by_sender(placed(summaries), _MOST_COLLECTED)
            merged = SparkDataset(groups, unpacked, self._keeper, _MOST_COLLECTED).reduce(lambda found: found)
        else:
            rows = summaries.collect()
            columns = dict(zip(("key", "last", "item"), map(list, zip(*rows, strict=True)), strict=False))
            merged = merge_all(unpacked(iter([pa.RecordBatch.from_pydict(columns)]))) if rows else None
        return cast("T | None", merged)

    def pin(self, *, afresh: bool = False) -> Dataset[Item]:
        kept = self._keeper.items(self.flat_map(lambda item: [(0, item)]).keyed(), self._tasks, afresh)
        return cast("Dataset[Item]", SparkDataset(kept, unpacked, self._keeper, self._tasks))

    def keyed(self: SparkDataset[tuple[int, object]]) -> DataFrame:
        """Items (key, value) as a DataFrame of the `PACKED` schema."""
        return self.frame.mapInArrow(shipped(self.frame.sparkSession, self.in_runs(packed)._step), PACKED)

    def rows(self: SparkDataset[pa.Table], schema: pa.Schema) -> DataFrame:
        def batches(rows: pa.Table) -> Batches:
            yield from rows.select(schema.names).cast(schema).to_batches(max_chunksize=100_000)

        return self.frame.mapInArrow(
            shipped(self.frame.sparkSession, self.flat_map(batches)._step), from_arrow_schema(schema)
        )


class SparkRows(SparkDataset[pa.Table]):
    """The rows of a DataFrame as they are, so that Spark can leave columns unread."""

    def select(self, columns: dict[str, str]) -> Dataset[pa.Table]:
        chosen = self.frame.select([F.col(old).alias(new) for new, old in columns.items()])
        return SparkRows(chosen, self._step, self._keeper, self._tasks)
