"""Opens a located file, folder or catalog table on an engine, with the reader of its format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa

from snipe_spark.core.errors import InputError, option
from snipe_spark.core.limits import BYTES_PER_TEXT_BYTE, MAX_REMOTE_TEXT_BYTES
from snipe_spark.engines import versions
from snipe_spark.engines.addresses import spark_address
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.budget import memory_available
from snipe_spark.engines.dialects import first_line, is_connect
from snipe_spark.engines.packing import TABLE_ROWS
from snipe_spark.formats.arrow_types import is_list
from snipe_spark.formats.edge_shapes.detection import may_be_shaped
from snipe_spark.formats.edge_shapes.text import text_shape, unfolded_text
from snipe_spark.formats.frames import from_columns
from snipe_spark.formats.graph_files import is_numpy
from snipe_spark.formats.lake_tables import LIBRARIES
from snipe_spark.formats.objects import from_memory
from snipe_spark.formats.paths import Location, format_of
from snipe_spark.formats.registry import FORMATS
from snipe_spark.formats.spark_frames import from_spark
from snipe_spark.formats.stored import Rows, StoredTable
from snipe_spark.formats.table import Request
from snipe_spark.formats.text.rows import describe
from snipe_spark.formats.text.streams import File, first_bytes, refuse_unpacking_past
from snipe_spark.formats.text.tables import TextFiles
from snipe_spark.formats.text.workbook import as_text_file, is_workbook
from snipe_spark.formats.through_spark import (
    binary_files,
    lake_table,
    remote_files,
    stored_schema,
    typed_files,
    unreadable,
)

if TYPE_CHECKING:
    from snipe_spark.engines.spark import SparkEngine

SPAN_BYTES = 64 << 20  # of a text file, for each task
_EVENTS_A_TASK = 16 * TABLE_ROWS  # more than other rows, as they are summed while they are read


def from_location(location: Location, request: Request, engine: Engine) -> StoredTable:
    if location.files and location.format in ("text", "parquet"):
        engine.watch_files(partial(versions.of_local_files, location.files), request.label)
    if location.format == "text":
        return _local_text(location, request, engine)
    if location.format == "parquet" and engine.name == "local":
        files = location.parquet
        return from_columns(
            files.schema.empty_table(), partial(files.columns, engine.threads), request, engine
        )
    if location.format == "iceberg" or (location.format == "delta" and engine.name == "local"):
        return _lake_in_memory(location, request, engine)
    from pyspark.errors import PySparkException

    try:
        return _on_spark(location, request, cast("SparkEngine", engine))
    except PySparkException as error:
        if type(error).__name__ not in ("AnalysisException", "ParseException"):
            raise
        raise InputError(
            f"Spark cannot open the {request.label} at {location.path}: {first_line(error)}"
        ) from None


def read_whole(name: str, files: Sequence[File]) -> Any:
    """A file in one of `FORMATS`, as the table or the graph that it holds."""
    kind = FORMATS[name]
    file = files[0]
    if len(files) > 1:
        raise InputError(f"{file.path} is one of several {kind.name} files, which are not joined. Name one.")
    refuse_unpacking_past(file, memory_available() // kind.growth, "Save it as CSV or Parquet.")
    with file.raw() as raw:
        stored = raw.read()
    content = stored if is_numpy(stored) else first_bytes(file)  # NumPy unpacks its own zips
    try:
        return kind.read(content, file.path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(f"{file.path} is not readable as {kind.name}: {error}") from None


def _lake_in_memory(location: Location, request: Request, engine: Engine) -> StoredTable:
    if location.memory_needed() > memory_available():
        raise InputError(f"{location.path} does not fit in memory. Name it as table:catalog.schema.name.")
    schema, _, read = location.snapshot

    def columns(places: Sequence[int]) -> list[Any]:
        names = [schema.names[place] for place in places]
        return list(read(names or schema.names[:1]).select(names).columns)

    return from_columns(schema.empty_table(), columns, request, engine)


def _as_text(file: File, request: Request) -> File:
    return as_text_file(file, request.wanted) if is_workbook(file) else file


def _local_text(location: Location, request: Request, engine: Engine) -> StoredTable:
    budget = memory_available() // BYTES_PER_TEXT_BYTE
    in_memory = engine.name == "local"
    for file in map(File, location.files):
        if is_workbook(file):
            refuse_unpacking_past(file, budget, "Save it as CSV.")
        elif in_memory:
            refuse_unpacking_past(file, budget, f"Use {option('engine', 'spark')}.")
    files = [_as_text(File(path), request) for path in location.files]
    by_size = sorted(files, key=lambda file: -os.path.getsize(file.path))
    if shape := text_shape(by_size[0], request):
        return unfolded_text(shape, by_size, request, engine, budget)
    pieces = engine.dataset(files if in_memory else [span for file in files for span in _spans(file)])
    texts = TextFiles(
        pieces, by_size[0].path, location.path, location.text_bytes(), budget if in_memory else None
    )
    return texts.table(describe(by_size[0], request), request)


def _spans(file: File) -> list[File]:
    if file.content is not None:
        return [file]
    return [File(file.path, (start, start + SPAN_BYTES)) for start in range(0, file.size, SPAN_BYTES)]


def _remote_text(path: str, request: Request, engine: SparkEngine) -> StoredTable:
    """Spark fetches each file whole. Those that are no plain table are brought to the driver."""
    listing = binary_files(engine, path)
    engine.watch_files(partial(versions.of_files, listing), request.label)
    total, most, largest = listing.selectExpr("sum(length)", "max(length)", "max_by(path, length)").collect()[
        0
    ]
    if most > MAX_REMOTE_TEXT_BYTES:
        raise InputError(
            f"{largest} is text of {most:,} bytes; the limit for one remote text file is "
            f"{MAX_REMOTE_TEXT_BYTES:,}. Split it, or read it with Spark and pass the DataFrame."
        )

    def files(frame: Any) -> Dataset[File]:
        rows = engine.from_frame(frame.select("path", "content"))
        return rows.flat_map(lambda each: (_as_text(File(**row), request) for row in each.to_pylist()))

    first = files(listing.where(listing["path"] == largest))
    ((kind, shape),) = first.total(
        lambda file: [(x := format_of(file), x == "text" and text_shape(file, request))]
    )
    if kind in FORMATS or shape:
        budget = memory_available() // BYTES_PER_TEXT_BYTE
        if total > budget:
            raise InputError(
                f"{path} is no plain table, and is too large to read whole. Pass it as a DataFrame."
            )
        fetched = sorted(files(listing).total(lambda file: [file]), key=lambda file: file.path != largest)
        if shape:
            return unfolded_text(shape, fetched, request, engine, budget)
        return from_memory(read_whole(kind, fetched), request, engine)
    root = largest.partition("=")[0].rpartition("/")[0] + "/"
    described = first.reduce(partial(describe, request=request))
    return TextFiles(files(listing), largest, root, total, None).table(described, request)


def _on_spark(location: Location, request: Request, engine: SparkEngine) -> StoredTable:
    if location.format == "catalog":
        return from_spark(engine.session.read.table(location.path), request, engine)
    if location.format == "parquet":
        return _local_parquet(location, request, engine)
    if location.format == "remote":
        path = location.path
        kind, files = remote_files(engine, path)
    else:
        path = spark_address(location.path)
        kind = location.format
        files = list(map(spark_address, location.files))
    if kind == "text":
        return _remote_text(path, request, engine)
    if kind in LIBRARIES:
        return from_spark(lake_table(engine, path, kind), request, engine)
    stored = stored_schema(engine, path) if kind == "parquet" else pa.schema([])
    frame = typed_files(engine, kind, path, files, stored)
    engine.watch_files(partial(versions.of_files, frame), request.label)
    return from_spark(frame, request, engine, frame.count(), unreadable(stored))


def _local_parquet(location: Location, request: Request, engine: SparkEngine) -> StoredTable:
    files = location.parquet
    schema = files.schema

    def by_spark() -> StoredTable:
        path = spark_address(location.path)
        frame = typed_files(engine, "parquet", path, list(map(spark_address, files.paths)), schema)
        return from_spark(frame, request, engine, files.values(), unreadable(schema))

    # On Spark Connect a worker may be barred from files that Spark itself can read.
    if is_connect(engine.session) or may_be_shaped(schema.names, request, any(map(is_list, schema.types))):
        return by_spark()

    def by_workers(keys: Sequence[str]) -> Rows:
        return files.by_workers(engine, keys, _EVENTS_A_TASK if request.label == "events" else TABLE_ROWS)

    def load(keys: Sequence[str]) -> Rows:
        if files.suit_workers(engine, keys):
            return by_workers(keys)
        other = by_spark()  # its columns may stand in another order
        own = {key: other.matching(schema.names[int(key[1:])])[0].key for key in keys}
        rows = other.load(list(own.values()))
        renamed = pa.schema((key, rows.schema.field(stored).type) for key, stored in own.items())
        return rows._replace(dataset=rows.dataset.select(own), schema=renamed)

    table = from_columns(schema.empty_table(), partial(files.columns, 1), request, engine)
    return replace(table, load=load, peek=lambda keys: by_workers(list(keys)).dataset)
