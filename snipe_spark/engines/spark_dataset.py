"""A dataset as a Spark DataFrame plus the Python steps still to be run on it.

Steps fuse into one vectorised UDF. Items that are not rows travel as one pickled value each, so Spark
moves a few large rows and not one per edge.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from snipe_spark.engines.base import Dataset, Summary, merge
from snipe_spark.engines.shipping import Step, shipped

PACKED = "key int, item binary"
_TABLE_ROWS = 1_000_000
_MOST_COLLECTED = 64


class SparkDataset(Dataset):
    def __init__(
        self,
        frame: DataFrame,
        keep: Callable[[DataFrame], DataFrame],
        *,
        packed: bool,
        tasks: int,
        step: Step | None = None,
    ):
        """`frame` holds pickled items if `packed`, else rows; `step` turns its contents into the items."""
        self.frame, self._keep, self._packed, self._tasks, self._step = frame, keep, packed, tasks, step

    def _then(self, later: Step) -> SparkDataset:
        earlier = self._step or (_items if self._packed else _tables)
        return self._like(self.frame, packed=self._packed, step=lambda contents: later(earlier(contents)))

    def _like(self, frame: DataFrame, *, packed: bool, step: Step | None = None) -> SparkDataset:
        return SparkDataset(frame, self._keep, packed=packed, tasks=self._tasks, step=step)

    def flat_map(self, function: Callable[[Any], Iterable[Any]]) -> SparkDataset:
        return self._then(lambda items: (made for item in items for made in function(item)))

    def select(self, columns: dict[str, str]) -> Dataset:
        if self._step or self._packed:
            return super().select(columns)
        return self._like(self.frame.select([F.col(a).alias(b) for b, a in columns.items()]), packed=False)

    def reduce(self, summarise: Callable[[Any], Summary]) -> Summary:
        summaries = self._then(lambda items: iter([(0, reduce(merge, map(summarise, items), {}))])).keyed()
        if self._tasks > _MOST_COLLECTED:
            # Merge on the cluster first, so that the driver's share does not grow with the graph.
            groups = summaries.repartition(_MOST_COLLECTED, F.spark_partition_id())
            return SparkDataset(groups, self._keep, packed=True, tasks=_MOST_COLLECTED).reduce(dict)
        return reduce(merge, (pickle.loads(row.item) for row in summaries.collect()), {})

    def pin(self) -> Dataset:
        return self._like(self._keep(self.flat_map(lambda item: [(0, item)]).keyed()), packed=True)

    def keyed(self) -> DataFrame:
        """Items (key, value) as a DataFrame of the `PACKED` schema."""
        step = self._then(
            lambda items: ((key, pickle.dumps(value, protocol=5)) for key, value in items)
        )._step
        assert step
        if self._packed:

            def with_pandas(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
                rows = (row for frame in frames for row in zip(frame["key"], frame["item"], strict=True))
                return (pd.DataFrame({"key": [key], "item": [item]}) for key, item in step(rows))

            return self.frame.mapInPandas(shipped(with_pandas), PACKED)

        def with_arrow(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for key, item in step(batches):
                yield pa.RecordBatch.from_pydict({"key": pa.array([key], pa.int32()), "item": [item]})

        return self.frame.mapInArrow(shipped(with_arrow), PACKED)

    def rows(self, schema: pa.Schema) -> DataFrame:
        """Rows as a DataFrame, without a trip through Python where they already are one."""
        types, packed = from_arrow_schema(schema), self._packed
        if not self._step and not packed:
            return self.frame.select([F.col(field.name).cast(field.dataType) for field in types])
        step = self._step or _items

        def with_arrow(batches: Iterator[Any]) -> Iterator[pa.RecordBatch]:
            if packed:
                batches = (
                    (k.as_py(), v.as_buffer()) for b in batches for k, v in zip(*b.columns, strict=True)
                )
            for table in step(batches):
                yield from table.select(schema.names).cast(schema).to_batches(max_chunksize=100_000)

        return self.frame.mapInArrow(shipped(with_arrow), types)


def _items(rows: Iterator[tuple[int, bytes]]) -> Iterator[Any]:
    return (pickle.loads(item) for _, item in rows)


def _tables(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Spark's small batches, joined into tables large enough for NumPy to pay off."""
    held, rows = [], 0
    for batch in batches:
        held.append(batch)
        rows += batch.num_rows
        if rows >= _TABLE_ROWS:
            yield pa.Table.from_batches(held).combine_chunks()
            held, rows = [], 0
    if rows:
        yield pa.Table.from_batches(held).combine_chunks()
