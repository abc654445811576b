"""Keeps tables by writing them to a folder or a schema, under new names that it alone removes."""

from __future__ import annotations

import os
import re
import shutil
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from snipe_spark.core.errors import InputError
from snipe_spark.engines.addresses import literal_pattern, local_path, on_databricks, spark_address
from snipe_spark.engines.caching import TableCache
from snipe_spark.engines.dialects import first_line, is_connect
from snipe_spark.engines.routing import by_sender, placed
from snipe_spark.engines.unfinished import discard, removals

_PROBES = 32
_SETTLING_SECONDS = 2  # a cancelled task can write a little longer


class Scratch(TableCache, ABC):
    copies = True

    def __init__(self, session: SparkSession, place: str):
        """`place` is what the names of the tables start with."""
        super().__init__()
        self.session = session
        self._place = place
        self._writing = ""

    @abstractmethod
    def _written(self, frame: DataFrame, name: str) -> DataFrame: ...

    @abstractmethod
    def _delete(self, name: str) -> None: ...

    def _new_name(self) -> str:
        name = f"{self._place}snipe_scratch_{uuid.uuid4().hex}"
        removals[name] = partial(self._remove, name)
        self.releases.append(partial(discard, name))
        return name

    def rows(self, frame: DataFrame) -> DataFrame:
        self._writing = name = self._new_name()
        with _tagged(self.session, name[-32:]):
            written = self._written(frame, name)
        self._writing = ""
        return written

    def items(self, frame: DataFrame, tasks: int, afresh: bool) -> DataFrame:
        return by_sender(self.rows(placed(frame)), tasks)

    def _remove(self, name: str) -> None:
        if name == self._writing:
            with suppress(Exception):  # Ctrl-C may have ended Spark too
                _cancel(self.session, name[-32:])
            time.sleep(_SETTLING_SECONDS)
        self._delete(name)


@contextmanager
def _tagged(session: Any, tag: str) -> Iterator[None]:
    context = None if is_connect(session) else session.sparkContext
    (context.addJobTag if context else session.addTag)(tag)
    try:
        yield
    finally:
        with suppress(Exception):
            (context.removeJobTag if context else session.removeTag)(tag)


def _cancel(session: Any, tag: str) -> None:
    (session.interruptTag if is_connect(session) else session.sparkContext.cancelJobsWithTag)(tag)


class _Schema(Scratch):
    def _written(self, frame: DataFrame, name: str) -> DataFrame:
        try:  # made first, so that dropping it removes the files of a write that was cut short
            self.session.catalog.createTable(name, schema=frame.schema)
        except Exception as error:
            raise InputError(
                f"--scratch cannot make a table in {self._place[:-1]}: {first_line(error)}"
            ) from None
        frame.write.insertInto(name)
        return self.session.table(name)

    def _delete(self, name: str) -> None:
        self.session.sql(f"DROP TABLE IF EXISTS {name}")


class _RemoteFolder(Scratch):
    def _address(self, name: str) -> str:
        return name

    def _written(self, frame: DataFrame, name: str) -> DataFrame:
        self._make_private(name)
        address = f"{self._address(name)}/rows"
        frame.write.option("parquet.enable.dictionary", False).parquet(address)
        return self.session.read.schema(frame.schema).parquet(literal_pattern(address))

    def _at(self, name: str) -> tuple[Any, Any]:
        """Its file system and its path."""
        session: Any = self.session
        path = session._jvm.org.apache.hadoop.fs.Path(name)
        return path.getFileSystem(session._jsparkSession.sessionState().newHadoopConf()), path

    def _make_private(self, name: str) -> None:
        """The tables hold users' rows, and pickles that the workers will load."""
        session: Any = self.session
        files, path = self._at(name)
        files.mkdirs(path, session._jvm.org.apache.hadoop.fs.permission.FsPermission("700"))

    def _delete(self, name: str) -> None:
        files, path = self._at(name)
        files.delete(path, True)


class _MountedFolder(_RemoteFolder):
    def __init__(self, session: SparkSession, place: str):
        """Executors that wrote to disks of their own would lose rows in silence, so that is tested first."""
        super().__init__(session, place)
        probe = Path(self._new_name())
        try:
            self._make_private(str(probe))
            for number in range(_PROBES):
                (probe / f"{number}.txt").write_text("seen")
            if session.read.text(literal_pattern(spark_address(str(probe)))).count() != _PROBES:
                raise OSError("some files were not found")
        except Exception as error:
            raise InputError(
                "--scratch needs a folder that this machine can write and all of Spark's can see, and "
                f"{place} is not one ({first_line(error)}). The tables are private, so Spark must run as "
                "this user. Name a shared folder, or a schema."
            ) from None
        finally:
            self.release(0)

    def _address(self, name: str) -> str:
        return spark_address(name)

    def _make_private(self, name: str) -> None:
        Path(name).mkdir(mode=0o700, parents=True)

    def _delete(self, name: str) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            shutil.rmtree(name)


def scratch_at(session: SparkSession, place: str) -> Scratch:
    """A name with no slash is a schema, unless only a folder has it."""
    name = re.sub("^(table|schema):", "", place)
    if name != place or "/" not in place:
        try:
            schema = session.catalog.getDatabase(name)
            parts = filter(None, (schema.catalog, schema.name))
            return _Schema(session, "".join(f"`{part.replace('`', '``')}`." for part in parts))
        except Exception as error:
            if name != place or not os.path.isdir(place):
                raise InputError(
                    f"--scratch names no schema that Spark finds ({first_line(error)}). For a new folder, "
                    f"give a path, such as ./{name}."
                ) from None
    if (local := local_path(place)) is not None:
        if on_databricks() and not os.path.isabs(local):
            raise InputError(
                f"On Databricks the working folder is not fixed, so --scratch {place} could be anywhere. "
                "Give a schema, or a path under /Volumes."
            )
        return _MountedFolder(session, os.path.join(os.path.abspath(local), ""))
    if is_connect(session):
        raise InputError(
            f"Spark Connect could not remove what it writes at {place}. Give --scratch a schema, or a "
            "mounted path such as /Volumes/...."
        )
    return _RemoteFolder(session, place.rstrip("/") + "/")
