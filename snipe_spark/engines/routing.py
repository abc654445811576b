"""Moves packed rows between Spark's tasks, and keeps the rows of each item together and in order."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from snipe_spark.engines.partitioning import slots

_TASK_BITS = 33
_SIDE_BITS = 58  # Spark's ids count rows in their low 33 bits


def placed(frame: DataFrame, side: int = 0) -> DataFrame:
    """With `place`, which rises with the side, the task and the row. So sums repeat to the last digit."""
    return frame.withColumn("place", F.monotonically_increasing_id() + (side << _SIDE_BITS))


def by_key(frame: DataFrame, tasks: int) -> DataFrame:
    return frame.repartition(tasks, _slot("key", tasks)).sortWithinPartitions("key", "place").drop("place")


def by_sender(frame: DataFrame, tasks: int) -> DataFrame:
    sender = _slot(f"shiftright(place, {_TASK_BITS})", tasks)
    return frame.repartition(tasks, sender).sortWithinPartitions("place").drop("place")


def _slot(number: str, tasks: int) -> Column:
    return F.expr(f"array({','.join(map(str, slots(tasks)))})[cast({number} % {tasks} as int)]")
