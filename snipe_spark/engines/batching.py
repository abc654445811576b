"""Spark 4 weighs a batch after each row that it adds: a third of the cost of handing rows to Python."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from snipe_spark.engines.plans import may_call_python

_LIMIT = "spark.sql.execution.arrow.maxBytesPerBatch"
_NO_LIMIT = str(2**31 - 1)
_SHORT = T.NumericType, T.BooleanType, T.DateType, T.TimestampType, T.TimestampNTZType


def has_short_rows(frame: DataFrame, any_text: bool) -> bool:
    """So that their number bounds a batch. Text is taken for ids and labels, unless it is `any_text`."""
    kinds = _SHORT if any_text else (*_SHORT, T.StringType)
    return all(isinstance(field.dataType, kinds) for field in frame.schema) and not may_call_python(frame)


@contextmanager
def unweighed(session: Any) -> Iterator[None]:
    """For the jobs of this thread alone. A limit that the session sets still wins."""
    context = None
    with suppress(Exception):  # Spark Connect and shared clusters have no context
        if session.sparkContext.getLocalProperty(_LIMIT) is None:
            session.sparkContext.setLocalProperty(_LIMIT, _NO_LIMIT)
            context = session.sparkContext
    try:
        yield
    finally:
        if context:
            with suppress(Exception):  # Ctrl-C may have ended Spark too
                context.setLocalProperty(_LIMIT, None)
