"""Appends a result's rows to a table of Spark's catalog."""

from __future__ import annotations

import json
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from datetime import datetime, timezone
from functools import cache
from typing import TYPE_CHECKING, cast

from snipe_spark.core.errors import InputError, option
from snipe_spark.engines.base import Engine
from snipe_spark.engines.dialects import first_line
from snipe_spark.options.definitions import Options
from snipe_spark.output.result import Result, bounded, flat
from snipe_spark.output.row import Row

if TYPE_CHECKING:
    from snipe_spark.engines.spark import SparkEngine

_TYPES = {"str": "string", "int": "bigint", "float": "double"}
_BLANK = Row("", "", None, "", 1, None)
COLUMNS = {
    "run_id": "string",
    "run_at": "timestamp",
    "position": "bigint",
    **{item.name: _TYPES[str(item.type).split()[0]] for item in fields(Row) if item.name != "variances"},
    **{f"variance_{name}": "double" for name in _BLANK.variances},
    **dict.fromkeys(("settings", "warnings", "checks", "provenance"), "string"),
}
# Tables that earlier releases made lack these.
_LATER = (
    "experiment",
    "role",
    "launched_to",
    "direct",
    "direct_std_error",
    "direct_covariance",
    "provenance",
)
_NO_ZONE = "timestamp_ntz"  # what a session may take `timestamp` to mean


@contextmanager
def _refusals(name: str) -> Iterator[None]:
    from pyspark.errors import PySparkException

    try:
        yield
    except PySparkException as error:
        raise InputError(f"Spark cannot append to the table {name}: {first_line(error)}") from None


def check_output_table(engine: Engine, options: Options, scan: bool = False) -> None:
    """Before the work, so that none is lost."""
    wanted = {"experiment": scan, "role": options.parties, "launched_to": options.launch_by}
    if options.output_table is not None:
        check_table(engine, options.output_table, [column for column, needed in wanted.items() if needed])


def recorded(engine: Engine, result: Result) -> Result:
    if (name := result.settings["output_table"]) is not None:
        append_result(engine, name, result)
    return result


def check_table(engine: Engine, name: str, needed: Collection[str] = ()) -> list[tuple[str, str]] | None:
    """Its columns and their types; None if it is yet to be made. Raises if it could not take a result."""
    if engine.name != "spark":
        raise InputError(f"--output-table is written through Spark. Use {option('engine', 'spark')}.")
    session = cast("SparkEngine", engine).session
    with _refusals(name):
        if not session.catalog.tableExists(name):
            schema = name.rpartition(".")[0]
            if schema and not schema.count("`") % 2 and not session.catalog.databaseExists(schema):
                raise InputError(f"The output table cannot be made: there is no schema {schema}.")
            return None
        if (table := session.catalog.getTable(name)).isTemporary or table.tableType == "VIEW":
            raise InputError(f"{name} is a view, so results cannot be appended to it. Name a table.")
        present = [(column.lower(), kind) for column, kind in session.table(name).dtypes]
    for column, kind in COLUMNS.items():
        found = (column, kind) in present or (kind == "timestamp" and (column, _NO_ZONE) in present)
        if not found and (column not in _LATER or column in needed):
            raise InputError(
                f'The table {name} has no column "{column}" of type {kind}, so it does not hold results. '
                f"Name a new table{', or add that column' if column in _LATER else ''}."
            )
    return present


def append_result(engine: Engine, name: str, result: Result) -> None:
    """In one file and one commit, so that a run's rows are all there or none is."""
    from pyspark.sql import functions as F

    present = check_table(engine, name)
    checks = defaultdict(list)
    for each in result.diagnostics:
        checks[each.experiment].append(
            {key: value for key, value in asdict(each).items() if key != "details"}
        )
    of_run = {
        "run_id": str(uuid.uuid4()),
        "settings": json.dumps(result.settings),
        "warnings": json.dumps(result.warnings),
        "provenance": json.dumps(result.provenance and asdict(result.provenance)),
    }
    own = {column: kind for column, kind in COLUMNS.items() if column not in of_run}
    now = datetime.now(timezone.utc)
    own["run_at"] = "timestamp_ltz"
    if ("run_at", _NO_ZONE) in (present or ()):
        now = now.replace(tzinfo=None)
        own["run_at"] = _NO_ZONE
    as_type = {"double": float, "bigint": int}
    # A row of a scan has the checks of its experiment and outcome, as all of them would be too many.
    text = cache(
        lambda experiment, outcome: json.dumps(
            bounded([x for x in checks[experiment] if not experiment or x["outcome"] in (None, outcome)])
        )
    )
    rows = [
        flat(row) | {"run_at": now, "position": position, "checks": text(row.experiment, row.outcome)}
        for position, row in enumerate(result.rows)
    ]
    cells = [
        [
            value if (value := row.get(column)) is None or kind not in as_type else as_type[kind](value)
            for column, kind in own.items()
        ]
        for row in rows
    ]
    schema = ", ".join(f"`{column}` {kind}" for column, kind in own.items())
    session = cast("SparkEngine", engine).session
    frame = session.createDataFrame(cells, schema)
    frame = frame.withColumns({column: F.lit(text) for column, text in of_run.items()}).coalesce(1)
    with _refusals(name):
        if present is None:
            frame.select(*COLUMNS).write.mode("append").saveAsTable(name)
        else:  # by name, so that the table's other columns take their defaults
            columns = ", ".join(f"`{column}`" for column, _ in present if column in COLUMNS)
            table = name.replace("{", "{{").replace("}", "}}")  # Spark has parsed it as a table's name
            session.sql(f"INSERT INTO {table} ({columns}) SELECT {columns} FROM {{rows}}", rows=frame)
