"""Stored results, wherever they are kept, as runs of experiments."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import fields
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from snipe_spark.core.errors import InputError
from snipe_spark.inputs.results import result_rows
from snipe_spark.options.definitions import Settings
from snipe_spark.output.result import Result
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.output.stored import Provenance, expect, record

_OF_A_RUN = ("run_id", "run_at", "position", "settings", "checks", "provenance")


class Run(NamedTuple):
    """Of one experiment."""

    experiment: str | None  # as a scan names it
    rows: list[Row]
    settings: Settings
    warned: Sequence[Diagnostic]
    provenance: Provenance | None = None  # results of a scan and of earlier releases have none
    at: int | None = None
    events: int | None = None
    place: str | None = None  # of its folder or file


def runs_of(result: Result, place: str | None = None) -> Iterator[Run]:
    """A pool's own result has none."""
    if result.rows[0].estimand == "multiplier":
        return
    warned = defaultdict(list)
    for check in result.diagnostics:
        if check.status == "warn":
            warned[check.experiment].append(check)
    rows = defaultdict(list)
    for row in result.rows:
        rows[row.experiment].append(row)
    for name, own in rows.items():
        checks = warned[None] if name is None else warned[None] + warned[name]
        events = result.data.get("events")
        yield Run(name, own, result.settings, checks, result.provenance, events=events, place=place)


def read_runs(given: Any) -> Iterator[Run]:
    for each in given if isinstance(given, list | tuple | Iterator) else [given]:
        if isinstance(each, Result):
            yield from runs_of(each)
        elif isinstance(each, str | os.PathLike) and (stored := stored_results(Path(each))):
            yield from (run for path in stored for run in runs_of(Result.load(path), str(path)))
        else:
            yield from _from_table(each)


def stored_results(path: Path) -> list[Path]:
    """A result.json, its folder, or a folder of such folders."""
    if path.suffix == ".json" or (path / "result.json").exists():
        return [path]
    return sorted(file.parent for file in path.glob("*/result.json")) if path.is_dir() else []


def _from_table(given: Any) -> Iterator[Run]:
    names = [item.name for item in fields(Row) if item.name != "variances"]
    numeric = {item.name for item in fields(Row) if not str(item.type).startswith("str")} | {"position"}
    runs = defaultdict(list)
    for row in result_rows(given, [*names, *_OF_A_RUN], numeric):
        runs[row.get("run_id"), row.get("run_at"), row.get("experiment")].append(row)
    for (_, at, name), own in runs.items():
        try:
            yield _run_of(own, name, at)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The results table is damaged: {error}.") from None


def _run_of(rows: list[Settings], experiment: str | None, at: int | None) -> Run:
    rows.sort(key=lambda row: row.get("position") or 0)
    settings = expect("settings", _parsed(rows[0].get("settings") or "{}"), "dict")
    texts = dict.fromkeys(row.get("checks") or "[]" for row in rows)
    checks = (record(Diagnostic, check) for text in texts for check in _parsed(text))
    provenance = _parsed(rows[0].get("provenance") or "null")
    required = {"segment": None, "estimate": None}
    own = [record(Row, required | row | {"beta": int(row.get("beta") or 1)}) for row in rows]
    warned = [check for check in checks if check.status == "warn"]
    return Run(experiment, own, settings, warned, provenance and record(Provenance, provenance), at)


@lru_cache(1024)
def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise ValueError(f"a cell that should be JSON is {text[:60]!r}") from None


def paths_of(given: Any) -> list[str]:
    """Those of the results that were given as paths."""
    listing = given if isinstance(given, list | tuple) else [given]
    return [os.fspath(each) for each in listing if isinstance(each, str | os.PathLike)]
