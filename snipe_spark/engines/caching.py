"""Keeps tables that several passes read: in Spark's cache where that is allowed, and otherwise not at all."""

from __future__ import annotations

import logging
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from snipe_spark.engines.dialects import is_connect

log = logging.getLogger(__name__)


class TableCache:
    copies = False  # what it keeps can never be computed again, and so cannot change

    def __init__(self) -> None:
        self.releases: list[Callable[[], object]] = []
        self.refused = False

    def rows(self, frame: DataFrame) -> DataFrame:
        """The cache keeps its lineage, so a lost executor costs only time."""
        # The cache matches by plan, and a plan names a path, not its contents. So each plan must differ.
        frame = frame.where(F.lit(uuid.uuid4().hex).isNotNull())
        try:
            cached = frame.persist(StorageLevel.DISK_ONLY)
            self.releases.append(lambda: cached.unpersist(blocking=True))
        except Exception as refusal:
            if not self.refused:
                log.info("Spark refuses to cache, so each pass repeats the join. --scratch avoids that.")
                log.debug("%s", refusal)
            self.refused = True
        return frame

    def items(self, frame: DataFrame, tasks: int, afresh: bool) -> DataFrame:
        """Of packed rows, which must stay with their task and in their order."""
        if not afresh:
            return self.rows(frame)
        session: Any = frame.sparkSession
        with suppress(Exception):
            if is_connect(session):  # the server frees it when the frame is dropped
                return frame.localCheckpoint()
            # Through an RDD, which ends the plan and keeps the lineage.
            java: Any = self.rows(frame)._jdf
            return DataFrame(session._jsparkSession.createDataFrame(java.javaRDD(), java.schema()), session)
        return frame  # a plan grows only in step with the rounds, as long as none is cached

    def release(self, kept: int) -> None:
        while len(self.releases) > kept:
            with suppress(Exception):  # a stopped session holds nothing
                self.releases.pop()()
