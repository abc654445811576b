"""Chooses the engine for a set of inputs, and opens each of them on it."""

from __future__ import annotations

import copy
import os
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import scipy.sparse

from snipe_spark.core.errors import InputError, option
from snipe_spark.core.limits import BYTES_PER_ROW
from snipe_spark.engines.base import Engine
from snipe_spark.engines.local import LocalEngine
from snipe_spark.engines.session import is_spark_frame, spark_engine, spark_obstacle
from snipe_spark.formats.files import from_location, read_whole
from snipe_spark.formats.nesting import parents, with_inner_columns
from snipe_spark.formats.paths import Location, locate, memory_available
from snipe_spark.formats.registry import FORMATS
from snipe_spark.formats.table import Request, Table
from snipe_spark.formats.typed import collected, from_memory, from_spark, library
from snipe_spark.options.definitions import Options

if TYPE_CHECKING:
    from snipe_spark.engines.spark import SparkEngine


class Inputs:
    """The tables that a user gave, by label: "edges", "units", "exposures" and so on."""

    def __init__(self, options: Options, **given: Any):
        if library(given.get("edges")) == "graphframes":
            graph = given["edges"]
            given["edges"] = graph.edges
            given["units"] = graph.vertices if given.get("units") is None else given["units"]
        self._kind = library(
            given["edges"] if given.get("units") is None and "edges" in given else given.get("units")
        )
        given = {label: collected(table) for label, table in given.items() if table is not None}
        if options.engine == "local" and options.spark_only:
            raise InputError(
                f"{options.spark_only} is an option of the Spark engine. Leave it out, or use "
                f"{option('engine', 'spark')}."
            )
        on_spark = (
            options.engine == "spark" or bool(options.spark_only) or any(map(is_spark_frame, given.values()))
        )
        self.options = options
        self.paths = {
            label: os.fspath(path) for label, path in given.items() if isinstance(path, str | os.PathLike)
        }
        self.given = given | {
            label: locate(path, label, on_spark=on_spark) for label, path in self.paths.items()
        }
        for label, place in self.given.items():
            if isinstance(place, Location) and place.format in FORMATS:
                same = label != "edges" and self.paths[label] == self.paths.get("edges")
                self.given[label] = self.given["edges"] if same else read_whole(place)
        self.engine = self._engine()
        self._opened: dict[str, Table] = {}

    def under(self, options: Options) -> Inputs:
        """The same tables and engine for other options. A table that has been read is not read again."""
        other = copy.copy(self)
        other.options = options
        other.given = dict(self.given)
        return other

    def default_units(self, edges: Table) -> None:
        """A graph's nodes, or a table of nominations, can be the units too."""
        given = self.given["edges"]
        if {"units", "events"}.isdisjoint(self.given) and (
            library(given) == "networkx" or (edges.layout and not edges.positions)
        ):
            self.given["units"] = given

    def _engine(self) -> Engine:
        tables = self.given.values()
        options = self.options
        wanted = "spark" if options.spark_only else options.engine
        on_spark = any(map(is_spark_frame, tables))
        places = [table for table in tables if isinstance(table, Location)]
        reason = None
        may_move = True
        if on_spark:
            reason = "Spark tables are read through Spark"
        elif place := next((place for place in places if place.needs_spark), None):
            reason = f"{place.path} can be read only by Spark"
            reason += ", as it is a Delta table and the `delta` extra is missing or cannot read it" * (
                place.format == "delta"
            )
        elif wanted != "spark":
            needed = sum(map(_memory_needed, tables)) * (1 + self.options.undirected)
            if needed > (free := memory_available()):
                reason = (
                    f"This analysis needs about {needed / 1e9:.1f} GB of memory, and "
                    f"{free / 1e9:.1f} GB is free"
                )
                may_move = bool(places)
        if reason and (wanted == "local" or not may_move):
            raise InputError(f"{reason}. Use {option('engine', 'spark')}.")
        if reason and not on_spark and (obstacle := spark_obstacle()):
            raise InputError(f"{reason}. {obstacle}")
        if not reason and wanted != "spark":
            return LocalEngine()
        engine = spark_engine(*tables, worker_memory=options.worker_memory, scratch=options.scratch)
        from snipe_spark.engines.driver import DriverEngine, are_small

        free = (
            options.engine == "auto"
            and not (options.worker_memory or options.scratch)
            and engine.has_usual_blocks
        )
        return DriverEngine(engine) if on_spark and free and are_small(tables) else engine

    def open(self, label: str, needed: Collection[str] | None = None) -> Table:
        """`needed` lists the columns that will be asked for, where that is known."""
        options = self.options
        wanted = {
            "edges": (options.src, options.dst),
            "exposures": (options.id, options.treatment, options.exposure_time or options.time),
            "events": tuple(options.event_columns()),
            "id_map": ("alias", "id"),
        }.get(label, (options.id, options.treatment, *options.outcome))
        time = {"edges": options.edge_time, "exposures": wanted[-1], "events": options.time}.get(label)
        named = options.named_columns(label) if needed is None else needed
        request = Request(
            label=label,
            wanted=wanted,
            encoding=options.encoding,
            decimal=options.decimal,
            first_edge_row=options.first_edge_row,
            weight=options.weight,
            edge_format=options.edge_format,
            missing_values=options.missing_values,
            id=options.id,
            treatment=options.treatment,
            time=time,
            nested=[*parents(named), *options.parties * (label == "events")],
        )
        key = repr((request, needed and sorted({*needed})))
        if key not in self._opened:
            table = self._read(request, needed and [*needed, *parents(named)])
            self._opened[key] = with_inner_columns(table, request, named)
        return replace(self._opened[key], notes=list(self._opened[key].notes))

    def _read(self, request: Request, needed: Collection[str] | None) -> Table:
        table = self.given[request.label]
        if isinstance(table, Table):
            return table
        if isinstance(table, Location):
            return from_location(table, request, self.engine, needed)
        if is_spark_frame(table):
            return from_spark(table, request, cast("SparkEngine", self.engine), needed)
        return from_memory(table, request, self.engine, needed)

    def native(self, rows: Any) -> Any:
        """An engine's table as the kind that came in: Spark, Polars, Arrow, and otherwise pandas."""
        if self.engine.name == "spark":
            return rows
        if self._kind == "polars":
            import polars

            return polars.from_arrow(rows)
        return rows if self._kind == "pyarrow" else rows.to_pandas()


def _memory_needed(table: Any) -> int:
    if isinstance(table, Location):
        return table.memory_needed()
    rows = table.nnz if scipy.sparse.issparse(table) else next(iter(getattr(table, "shape", ())), 0)
    return BYTES_PER_ROW * int(rows)
