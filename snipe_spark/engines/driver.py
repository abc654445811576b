"""Small Spark tables are analysed on the driver, as each pass would otherwise cost a job."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from snipe_spark.engines.base import Dataset
from snipe_spark.engines.local import LocalEngine, items_of
from snipe_spark.engines.plans import may_be_small
from snipe_spark.engines.session import is_spark_frame
from snipe_spark.engines.spark import SparkEngine

SMALL_CELLS = 1_000_000  # in each table


def are_small(tables: Iterable[Any]) -> bool:
    """A path, or anything else whose size is not at hand, is not."""
    given = list(tables)
    frames = [table for table in given if is_spark_frame(table)]
    shapes = [getattr(table, "shape", None) for table in given if not is_spark_frame(table)]
    if not all(shape and shape[0] * shape[-1] < SMALL_CELLS for shape in shapes):
        return False
    if any(frame.isStreaming or not may_be_small(frame) for frame in frames):
        return False
    return all(_cells(frame) < SMALL_CELLS for frame in frames)


def _cells(frame: DataFrame) -> int:
    """Up to the limit. Each member of a list counts, and in JSON those are parted by commas."""
    names = [f"c{place}" for place in range(len(frame.columns))]
    head = frame.toDF(*names).limit(SMALL_CELLS // max(len(names), 1) + 1)
    nested = [x.name for x in head.schema if x.dataType.typeName() in ("array", "map", "struct")]
    if not nested:
        return len(names) * head.count()
    members = " + ".join(f"coalesce(regexp_count(to_json({name}), ','), 0)" for name in nested)
    return head.selectExpr(f"sum({len(names)} + {members})").collect()[0][0] or 0


class DriverEngine(LocalEngine):
    """Tables come from Spark, and go back to it."""

    name = "spark"

    def __init__(self, spark: SparkEngine):
        self.session = spark.session
        self._spark = spark

    def watch(self, frame: DataFrame, label: str) -> tuple[DataFrame, int]:
        """Its rows are read once, so they cannot change."""
        return frame, frame.count()

    def from_frame(self, frame: DataFrame, *, any_text: bool = False) -> Dataset[pa.Table]:
        with self._spark.scope():
            given = self._spark.from_frame(frame, any_text=any_text)
            return self.dataset(given.reduce(lambda rows: [rows]) or [])

    def table(self, rows: Dataset[pa.Table], schema: pa.Schema) -> DataFrame:
        return self._spark.table(self._spark.dataset(list(items_of(rows))), schema)
