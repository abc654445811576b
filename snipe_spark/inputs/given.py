"""The tables that a user gave, and the engine that suits them."""

from __future__ import annotations

import copy
import os
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, cast

import scipy.sparse

from snipe_spark.core.errors import InputError, option
from snipe_spark.core.limits import BYTES_PER_ROW
from snipe_spark.engines.base import Engine
from snipe_spark.engines.budget import memory_available
from snipe_spark.engines.local import LocalEngine
from snipe_spark.engines.session import is_spark_frame, spark_engine, spark_obstacle
from snipe_spark.formats.frames import collected, like
from snipe_spark.formats.objects import from_memory, is_networkx
from snipe_spark.formats.opening import from_location, read_whole
from snipe_spark.formats.paths import Location, locate
from snipe_spark.formats.registry import FORMATS
from snipe_spark.formats.spark_frames import from_spark
from snipe_spark.formats.stored import StoredTable
from snipe_spark.formats.table import Request, Table
from snipe_spark.formats.text.streams import File
from snipe_spark.options.definitions import Options

if TYPE_CHECKING:
    from snipe_spark.engines.spark import SparkEngine


class Inputs:
    """By label: "edges", "units", "exposures" and so on."""

    def __init__(self, options: Options, **given: Any):
        graph: Any = given.get("edges")
        if _is_graph_frame(graph):
            given["edges"] = graph.edges
            given["units"] = graph.vertices if given.get("units") is None else given["units"]
        if options.engine == "local" and options.spark_only:
            raise InputError(
                f"{options.spark_only} is an option of the Spark engine. Leave it out, or use "
                f"{option('engine', 'spark')}."
            )
        given = {label: table for label, table in given.items() if table is not None}
        self.options = options
        self._example = given.get("units", given.get("edges"))
        self.paths = {label: os.fspath(x) for label, x in given.items() if isinstance(x, str | os.PathLike)}
        self.given = {label: collected(table) for label, table in given.items() if label not in self.paths}
        on_spark = options.engine == "spark" or options.spark_only or any(map(is_spark_frame, given.values()))
        for label, path in self.paths.items():
            self.given[label] = self._located(label, path, bool(on_spark))
        self.engine = _engine_for(list(self.given.values()), options)
        self._stored: dict[str, StoredTable] = {}
        self._opened: dict[str, Table] = {}

    def _located(self, label: str, path: str, on_spark: bool) -> Any:
        location = locate(path, label, on_spark=on_spark)
        if location.format not in FORMATS:
            return location
        if "edges" in self.given and path == self.paths.get("edges"):
            return self.given["edges"]
        return read_whole(location.format, list(map(File, location.files)))

    def under(self, options: Options) -> Inputs:
        """The same tables and engine for other options. A table that has been read is not read again."""
        other = copy.copy(self)
        other.options = options
        other.given = dict(self.given)
        return other

    def default_units(self) -> None:
        """A graph's nodes, or a table of nominations, can be the units too."""
        edges = self.given["edges"]
        layout = self.stored("edges").edge_layout
        has_a_row_for_each = layout and layout.description and not layout.positions
        if {"units", "events"}.isdisjoint(self.given) and (is_networkx(edges) or has_a_row_for_each):
            self.given["units"] = edges

    def stored(self, label: str) -> StoredTable:
        """Before any of its columns is loaded."""
        request = _request(label, self.options)
        if repr(request) not in self._stored:
            self._stored[repr(request)] = self._read(request)
        return self._stored[repr(request)]

    def open(
        self, label: str, names: Collection[str], lists: Collection[str] = (), *, every: bool = False
    ) -> Table:
        """With the columns that `StoredTable.select` loads for these arguments."""
        if isinstance(made := self.given[label], Table):
            return made
        key = repr((_request(label, self.options), sorted({*names}), lists, every))
        if key not in self._opened:
            self._opened[key] = self.stored(label).select(names, lists, every=every)
        return self._opened[key]

    def _read(self, request: Request) -> StoredTable:
        table = self.given[request.label]
        if isinstance(table, Location):
            return from_location(table, request, self.engine)
        if is_spark_frame(table):
            return from_spark(table, request, cast("SparkEngine", self.engine))
        return from_memory(table, request, self.engine)

    def native(self, rows: Any) -> Any:
        """An engine's table as the kind that came in: Spark, Polars, Arrow, and otherwise pandas."""
        return rows if self.engine.name == "spark" else like(self._example, rows)


def _is_graph_frame(table: Any) -> bool:
    return any(kind.__module__.startswith("graphframes") for kind in type(table).__mro__)


def _request(label: str, options: Options) -> Request:
    wanted = {
        "edges": (options.src, options.dst),
        "exposures": (options.id, options.treatment, options.exposure_time or options.time),
        "events": tuple(options.event_columns()),
        "id_map": ("alias", "id"),
    }
    return Request(
        label=label,
        wanted=wanted.get(label, (options.id, options.treatment, *options.totals)),
        encoding=options.encoding,
        decimal=options.decimal,
        first_edge_row=options.first_edge_row,
        weight=options.weight,
        edge_format=options.edge_format,
        missing_values=options.missing_values,
        id=options.id,
        treatment=options.treatment,
    )


def _engine_for(tables: list[Any], options: Options) -> Engine:
    has_frames = any(map(is_spark_frame, tables))
    asked_for = options.engine == "spark" or options.spark_only
    reason = "Spark tables are read through Spark" if has_frames else _only_spark_reads(tables)
    if not (reason or asked_for):
        reason = _too_large(tables, options)
        if not reason:
            return LocalEngine()
    may_move = has_frames or any(isinstance(table, Location) for table in tables)
    if reason and (options.engine == "local" or not may_move):
        raise InputError(f"{reason}. Use {option('engine', 'spark')}.")
    if reason and not has_frames and (obstacle := spark_obstacle()):
        raise InputError(f"{reason}. {obstacle}")
    engine = spark_engine(*tables, worker_memory=options.worker_memory, scratch=options.scratch)
    from snipe_spark.engines.driver import DriverEngine, are_small

    is_free = (
        options.engine == "auto"
        and not (options.worker_memory or options.scratch)
        and engine.has_usual_blocks
    )
    return DriverEngine(engine) if has_frames and is_free and are_small(tables) else engine


def _only_spark_reads(tables: list[Any]) -> str | None:
    for place in tables:
        if isinstance(place, Location) and place.needs_spark:
            why = ", as it is a Delta table and the `delta` extra is missing or cannot read it"
            return f"{place.path} can be read only by Spark{why if place.format == 'delta' else ''}"
    return None


def _too_large(tables: list[Any], options: Options) -> str | None:
    def memory_needed(table: Any) -> int:
        if isinstance(table, Location):
            return table.memory_needed(options.parties)
        rows = table.nnz if scipy.sparse.issparse(table) else next(iter(getattr(table, "shape", ())), 0)
        return BYTES_PER_ROW * int(rows)

    needed = sum(map(memory_needed, tables)) * (2 if options.undirected else 1)
    if needed <= (free := memory_available()):
        return None
    return f"This analysis needs about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free"
