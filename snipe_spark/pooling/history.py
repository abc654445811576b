"""Stored results, wherever they are kept, as the latest run of each experiment."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.checks.levels import BROKEN
from snipe_spark.core.errors import InputError
from snipe_spark.formats.opening import Inputs
from snipe_spark.formats.table import Variable, positions
from snipe_spark.formats.values import labels, numbers
from snipe_spark.inputs.clock import NEVER, read_times
from snipe_spark.options.conditions import Condition
from snipe_spark.options.definitions import Options, Settings
from snipe_spark.options.specs import listed
from snipe_spark.output.result import Result
from snipe_spark.output.row import Row

_NEEDED = ("outcome", "estimand", "estimator", "estimate", "std_error")
_OF_A_RUN = ("run_id", "run_at", "position", "settings", "checks")


class Run(NamedTuple):
    """Of one experiment."""

    experiment: str | None
    rows: list[Row]
    settings: Settings
    broken: list[str]  # the checks that say so
    at: int = int(NEVER)


def runs_of(result: Result) -> Iterator[Run]:
    broken = defaultdict(list)
    for check in result.diagnostics:
        if check.status == "warn" and check.name in BROKEN:
            broken[check.experiment].append(check.name)
    rows = defaultdict(list)
    for row in result.rows:
        rows[row.experiment].append(row)
    for name, own in rows.items():
        faults = list(dict.fromkeys(broken[None] + broken[name]))
        yield Run(_name(result.settings) if name is None else name, own, result.settings, faults)


def _name(settings: Settings) -> str | None:
    """Of a single analysis: what picks its rows from a log, or else the table that assigned it."""
    conditions = map(Condition.of, map(str, listed(settings.get("only") or [])))
    if picked := [each.value for each in conditions if each.operator == "="]:
        return " ".join(picked)
    path = settings.get("exposures") or settings.get("sources") or settings.get("units")
    column = settings.get("treatment", "treatment")
    return path and " ".join(
        [path, *[column] * (column != "treatment"), *filter(None, [settings.get("start")])]
    )


def read_runs(given: Any) -> Iterator[Run]:
    for each in given if isinstance(given, list | tuple | Iterator) else [given]:
        if isinstance(each, Result):
            yield from runs_of(each)
        elif isinstance(each, str | os.PathLike) and (stored := _stored(Path(each))):
            yield from (run for path in stored for run in runs_of(Result.load(path)))
        else:
            yield from _from_table(each)


def _stored(path: Path) -> list[Path]:
    """A result.json, its folder, or a folder of such folders."""
    if path.suffix == ".json" or (path / "result.json").exists():
        return [path]
    return sorted(path.glob("*/result.json")) if path.is_dir() else []


def _from_table(given: Any) -> Iterator[Run]:
    inputs = Inputs(Options(), results=given)
    names = [item.name for item in fields(Row) if item.name != "variances"]
    with inputs.engine.scope():
        table = inputs.open("results", [*names, *_OF_A_RUN])
        if absent := [name for name in _NEEDED if not positions(table.names, name)]:
            raise InputError(f'This table does not hold results: it has no column "{absent[0]}".')
        known = (name for name in (*names, *_OF_A_RUN) if positions(table.names, name))
        variables = {name: table.variable(name, "results") for name in known}
        parts = table.rows.select({name: each.key for name, each in variables.items()}).reduce(
            lambda rows: [rows]
        )
    if not parts:
        return
    rows = pa.concat_tables(parts)
    numeric = {item.name for item in fields(Row) if not str(item.type).startswith("str")} | {"position"}
    cells = {
        name: (_numbers if name in numeric else _texts)(rows[name], each) for name, each in variables.items()
    }
    times = read_times(rows["run_at"])[0].tolist() if "run_at" in variables else [int(NEVER)] * len(rows)
    runs = defaultdict(list)
    for record, at in zip(pa.table(cells).to_pylist(), times, strict=True):
        runs[record.get("run_id"), at, record.get("experiment")].append(record)
    for (_, at, name), records in runs.items():
        records.sort(key=lambda record: record.get("position") or 0)
        settings = _parsed(records[0].get("settings") or "{}")
        checks = (check for text in {x.get("checks") or "[]" for x in records} for check in _parsed(text))
        broken = sorted({x["name"] for x in checks if x["status"] == "warn" and x["name"] in BROKEN})
        for record in records:
            record["beta"] = int(record.get("beta") or 1)
        own = [Row(**{x: record.get(x) for x in names}) for record in records]
        yield Run(_name(settings) if name is None else name, own, settings, broken, at)


def _numbers(column: pa.ChunkedArray, variable: Variable) -> pa.Array:
    values, unreadable = numbers(column, variable.decimal)
    if variable.name.lower() in _NEEDED:
        unreadable = unreadable | np.isinf(values)
    if unreadable.any():
        row = int(unreadable.argmax())
        raise InputError(
            f'Row {row + 1} of the results has {column[row].as_py()!r} in column "{variable.name}", which '
            "needs a number."
        )
    return pa.array(values, from_pandas=True)


def _texts(column: pa.ChunkedArray, _: Variable) -> pa.Array:
    return pa.array([cell or None for cell in labels(column).to_pylist()], pa.string())


@lru_cache(1024)
def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise InputError(
            f"The results table has a cell that should be JSON, and is not: {text[:60]!r}."
        ) from None


def latest(runs: Iterable[Run]) -> Sequence[Run]:
    """By `run_at`, and else the last given, for each metric. A run with no name is known by its estimates."""
    found: dict[tuple[object, str], Run] = {}
    unnamed: dict[object, str] = {}
    for run in runs:
        if run.experiment is None:
            estimates = run.rows[0].outcome, run.rows[0].estimate
            run = run._replace(experiment=unnamed.setdefault(estimates, f"result {len(unnamed) + 1}"))
        for outcome in dict.fromkeys(row.outcome for row in run.rows):
            earlier = found.get((run.experiment, outcome))
            if not earlier or NEVER in (run.at, earlier.at) or run.at >= earlier.at:
                found[run.experiment, outcome] = run._replace(
                    rows=[x for x in run.rows if x.outcome == outcome]
                )
    return list(found.values())


def paths_of(given: Any) -> list[str]:
    """Those of the results that were given as paths."""
    listing = given if isinstance(given, list | tuple) else [given]
    return [os.fspath(each) for each in listing if isinstance(each, str | os.PathLike)]
