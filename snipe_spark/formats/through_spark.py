"""Files that Spark itself reads, with the values that they have in memory."""

from __future__ import annotations

import glob
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from typing import TYPE_CHECKING, Any, cast
from urllib.parse import unquote

import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.engines.addresses import literal_pattern, on_databricks
from snipe_spark.engines.dialects import is_connect
from snipe_spark.formats.arrow_types import PER_SECOND
from snipe_spark.formats.lakes import MARKS, SINK, TRANSACTION, Lake
from snipe_spark.formats.names import partition_values
from snipe_spark.formats.parquet import beyond_spark, opened, schema_of
from snipe_spark.formats.paths import mixed_formats, unfinished_job

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from snipe_spark.engines.spark import SparkEngine

_FOOTER_BYTES = 1 << 22
_MOST_UNLIKE_FILES = 200
_BY_SUFFIX = {"parquet": "parquet", "parq": "parquet", "pq": "parquet", "orc": "orc"}


def binary_files(engine: SparkEngine, path: str) -> DataFrame:
    reader = engine.session.read.format("binaryFile").option("recursiveFileLookup", True)
    return reader.load(path).where("length > 0")


def remote_files(engine: SparkEngine, path: str) -> tuple[str, list[str]]:
    """The format, and the files that a local path would stand for; none where Spark follows a log.

    Looks for a log at, above and below the path before any file is taken for what it seems.
    """
    path = path.rstrip("/")
    fixed = path if not glob.has_magic(path) else re.split(r"[*?\[]", path)[0].rpartition("/")[0]
    parts = fixed.split("/")
    above = ["/".join(parts[:k]) for k in range(3 if "://" in fixed else 1, len(parts) + 1)]
    sunk = False
    for lake in (lake for folder in above for lake in _lakes(engine, folder)):
        if lake.root != path or lake.kind == "Hudi":
            raise lake.refusal(path)
        if lake.kind != SINK:  # Spark follows a sink's log by itself, when it is given the sink
            return lake.kind.lower(), []
        sunk = True
    if not (files := binary_files(engine, path).inputFiles()):
        raise InputError(f"The table has no rows: {path} is empty.")
    deepest = max(file.rpartition(f"/{parts[-1]}/")[2].count("/") for file in files)
    for lake in (lake for depth in range(1, deepest + 1) for lake in _lakes(engine, fixed + "/*" * depth)):
        if any(f"/{lake.root.rpartition('/')[2]}/" in file for file in files):
            raise lake.refusal(path)
    if not on_databricks():
        _refuse_open_transactions(engine, path, files)
    unfinished = f"{fixed}/{{{','.join('*/' * depth + '_temporary' for depth in range(deepest + 1))}}}"
    if any("/_temporary/" in file for file in files) or _exists(engine, unfinished):
        raise unfinished_job(path)
    formats = {_BY_SUFFIX.get(file.rpartition(".")[2].lower(), "text") for file in files}
    if len(formats) > 1:
        raise mixed_formats(path, formats)
    return formats.pop(), [] if sunk else sorted(map(unquote, files))


def _exists(engine: SparkEngine, pattern: str) -> bool:
    """Spark lists nothing under a hidden folder, but fails only where there is none."""
    try:
        engine.session.read.format("binaryFile").load(pattern).inputFiles()
    except Exception:
        return False
    return True


def _lakes(engine: SparkEngine, folders: str) -> Iterator[Lake]:
    """A folder that cannot be listed has no log that Spark could follow either."""
    try:
        found = (
            engine.session.read.format("binaryFile")
            .load(f"{folders}/{{{','.join(MARKS.values())}}}")
            .inputFiles()
        )
    except Exception as error:
        # Databricks lets no other format list a Delta table.
        if re.search("DELTA_INVALID_FORMAT|Incompatible format", str(error)):
            yield Lake("Delta", folders)
        return
    for kind, mark in MARKS.items():
        if file := next(
            (
                x
                for x in found
                if f"/{mark.partition('/')[0]}/" in x[-200:] and (kind != "Iceberg" or ".metadata.json" in x)
            ),
            None,
        ):
            yield Lake(kind, file.rpartition(f"/{mark.partition('/')[0]}/")[0] if "*" in folders else folders)


def _refuse_open_transactions(engine: SparkEngine, path: str, files: Sequence[str]) -> None:
    """Spark hides Databricks' markers, and outside Databricks does not heed them."""
    by_folder = defaultdict(set)
    for folder, _, name in (file.rpartition("/") for file in files):
        by_folder[folder].update(TRANSACTION.findall(name))
    session: Any = engine.session
    for folder, numbers in by_folder.items():
        unfinished = False
        if len(numbers) == 1 and not is_connect(session):
            started, done = (
                session._jvm.org.apache.hadoop.fs.Path(f"{folder}/_{x}_{min(numbers)}")
                for x in ("started", "committed")
            )
            system = started.getFileSystem(session._jsparkSession.sessionState().newHadoopConf())
            unfinished = system.exists(started) and not system.exists(done)
        if unfinished or len(numbers) > 1:
            raise InputError(
                f"{path} has files that Databricks may not have committed, or has replaced. Read it on "
                "Databricks, or through a mounted path, where its commit markers are followed."
            )


def stored_schema(engine: SparkEngine, path: str) -> pa.Schema:
    """As Arrow wrote the smallest Parquet file. Spark reads a duration as a bare number."""
    with suppress(Exception):
        listing = binary_files(engine, path)
        smallest = listing.selectExpr("min_by(path, length)").collect()[0][0]
        tail = listing.where(listing["path"] == smallest).selectExpr(
            f"substring(content, -least(length, {_FOOTER_BYTES}))"
        )
        with opened(pa.BufferReader(bytes(tail.collect()[0][0]))) as file:
            return schema_of(file)
    return pa.schema([])


def unreadable(stored: pa.Schema) -> list[str]:
    return [each.name for each in stored if beyond_spark(each)]


def typed_files(
    engine: SparkEngine, kind: str, root: str, files: Sequence[str], stored: pa.Schema
) -> DataFrame:
    """Parquet or ORC: these `files`, or with none all under `root`. `stored` is what Arrow knows of them."""
    from pyspark.sql import functions as F
    from pyspark.sql import types as T
    from pyspark.sql.pandas.types import from_arrow_type

    top = root.rstrip("/").rpartition("/")[2] + "/"

    def reader() -> Any:
        partitioned = files and top in files[0] and partition_values(files[0].rpartition(top)[2], "")
        options = {"mergeSchema": True} | ({"basePath": root} if partitioned else {})
        return engine.session.read.format(kind).options(**options)

    paths = list(map(literal_pattern, files)) or [root]
    odd = unreadable(stored)
    # Spark would fail on the odd columns while it works the schema out.
    plain = (
        T.StructField(x.name, from_arrow_type(_as_spark_reads(x.type), True))
        for x in stored
        if x.name not in odd
    )
    schema = T.StructType(list(plain)) if odd else None

    def loaded(paths: list[str]) -> Any:
        frame = (reader().schema(schema) if schema else reader()).load(paths)
        # Spark would read school=007 as the number 7.
        in_paths = {
            x for file in frame.inputFiles()[:1] for x in partition_values(file.rpartition(top)[2], "")
        }
        fields = [T.StructField(x.name, T.StringType()) if x.name in in_paths else x for x in frame.schema]
        return reader().schema(T.StructType(fields)).load(paths) if in_paths else frame

    try:
        frame = loaded(paths)
    except Exception as error:
        if "CANNOT_MERGE" not in str(error):
            raise
        if len(paths) > _MOST_UNLIKE_FILES:
            raise InputError(
                f"The files of {root} store a column in different types. Write them again."
            ) from None
        # A union widens the types, where the reader will not.
        frame = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), (loaded([x]) for x in paths))
    durations = {x.name: PER_SECOND[x.type.unit] for x in stored if pa.types.is_duration(x.type)}
    seconds = {name: F.col(f"`{name.replace('`', '``')}`") / float(each) for name, each in durations.items()}
    return cast("DataFrame", frame.withColumns(seconds) if seconds else frame)


def _as_spark_reads(kind: pa.DataType) -> pa.DataType:
    if kind == pa.uint64():
        return pa.decimal128(20, 0)
    if pa.types.is_unsigned_integer(kind):
        return {8: pa.int16(), 16: pa.int32(), 32: pa.int64()}[kind.bit_width]
    if pa.types.is_dictionary(kind):
        return kind.value_type
    return pa.int64() if pa.types.is_duration(kind) else kind


def lake_table(engine: SparkEngine, path: str, kind: str) -> DataFrame:
    try:
        frame = engine.session.read.format(kind).load(path)
        frame.columns  # noqa: B018 (Spark Connect resolves a source only when asked)
    except Exception as error:
        if "DATA_SOURCE_NOT_FOUND" not in str(error):
            raise
        remedy = (
            "Start it with --packages io.delta:delta-spark_<Scala version>:<Delta version> and the two "
            "settings in docs/spark.md."
        )
        raise InputError(
            f"{path} is a table of {kind.title()}, and this Spark session has no {kind.title()}. "
            + (
                remedy
                if kind == "delta"
                else "Add Iceberg's Spark runtime, and name it as table:catalog.schema.name."
            )
        ) from None
    return frame
