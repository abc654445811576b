"""What each command does. It returns the text for standard output, and imports what it alone needs."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from snipe_spark.cli.arguments import Given
from snipe_spark.core.errors import InputError
from snipe_spark.engines.local import LocalEngine
from snipe_spark.engines.session import spark_engine
from snipe_spark.experiment.facade import SingleRun
from snipe_spark.experiment.prepared import announced
from snipe_spark.experiment.result_rows import Extras
from snipe_spark.inputs.given import Inputs
from snipe_spark.options.definitions import METRICS_OPTIONS, Options
from snipe_spark.options.specs import listed
from snipe_spark.output.catalog import recorded
from snipe_spark.output.display import as_text
from snipe_spark.output.folder import Folder
from snipe_spark.output.plan import shares_text
from snipe_spark.output.result import FORMAT_VERSION, Result, result_csv
from snipe_spark.output.spreadsheet import csv_bytes
from snipe_spark.output.tables import check_new, write_table
from snipe_spark.output.wording import number

_RESULT_FILES = "result.json", "result.csv", "report.html"
_TABLES = "edges", "units", "sources", "exposures", "events", "id_map"


class Doubted(str):
    """The text of a result that is to fail a pipeline."""


def _require(given: Given, *names: str) -> None:
    if missing := [f"--{name}" for name in names if name not in given]:
        raise InputError(f"This command needs {' and '.join(missing)}.")


def _output(given: Given, *names: str) -> tuple[Folder | None, bool]:
    """Takes the output flags out of `given`: the folder, if there is one, and whether to print JSON."""
    path = given.pop("output", None)
    overwrite = given.pop("overwrite", False)
    return None if path is None else Folder(path, names, overwrite), given.pop("json", False)


def _tables(given: Given, names: Sequence[str] = _TABLES) -> Given:
    return {name: given.pop(name, None) for name in names}


@contextmanager
def _written(folder: Folder | None, result: Result) -> Iterator[None]:
    """The folder stays a draft until the block ends, so that a failure in it leaves none."""
    if not folder:
        yield
        return
    from snipe_spark.output.report import report_html

    with folder.draft() as draft:
        draft.write("result.json", result.to_json().encode())
        draft.write("result.csv", result_csv(result))
        draft.write("report.html", report_html(result))
        yield


def _printed(result: Result, as_json: bool, strict: bool = False) -> str:
    text = result.to_json() if as_json else str(result)
    return Doubted(text) if strict and result.warnings else text


def _refuse_to_replace(folder: Folder | None, inputs: Sequence[object]) -> None:
    for path in map(str, inputs):
        if folder and folder.holds(path):
            raise InputError(
                f"--output {folder.path} would replace {path}, which is an input. Name another folder."
            )


def _is_a_test(stored: Path) -> bool:
    """A folder of results may also hold an earlier pool of them, which is no input."""
    return not (stored / "result.json").exists() or Result.load(stored).rows[0].estimand != "multiplier"


def decide(given: Given) -> str:
    from snipe_spark.deciding.decide import Request

    folder, as_json = _output(given, *_RESULT_FILES)
    strict = given.pop("fail_on_warning", False)
    asked = _tables(given, ("goals", "guardrails", "assume", "history"))
    _refuse_to_replace(folder, listed(asked["history"] or ()))
    request = Request(**asked, tables=_tables(given), given=given)
    result = request.decided(for_a_report=folder is not None)
    if as_json:  # otherwise the verdict's screen shows them
        announced(result)
    with _written(folder, result):
        recorded(request.inputs.engine, result)
    return _printed(result, as_json, strict)


def pool(given: Given) -> str:
    from snipe_spark.pooling.history import stored_results
    from snipe_spark.pooling.pool import pool as pooled

    if "results" not in given:
        raise InputError("Name the results to pool, as in: snipe pool results/*")
    folder, as_json = _output(given, *_RESULT_FILES)
    named = [Path(each) for each in map(str, listed(given["results"]))]
    stored = (x for each in named for x in stored_results(each) or [each])
    _refuse_to_replace(folder, [x for x in stored if folder and folder.holds(str(x)) and _is_a_test(x)])
    result = pooled(**given)
    with _written(folder, result):
        return _printed(result, as_json)


def estimate(given: Given) -> str:
    if {"units", "parties", "measured", "place", "until", "reach"}.isdisjoint(given):
        _require(given, "edges")
    folder, as_json = _output(given, *_RESULT_FILES)
    diagnose = given.pop("diagnose", False)
    coefficients_path = given.pop("coefficients", None)
    strict = given.pop("fail_on_warning", False)
    if coefficients_path:
        check_new(coefficients_path)
        if folder and folder.holds(coefficients_path):
            raise InputError(f"{folder.path} is written whole. Name a place outside it for --coefficients.")
    with SingleRun(**given) as experiment:
        result = experiment.run(Extras(diagnose, report=folder is not None))
        with _written(folder, result):
            if coefficients_path:
                write_table(experiment.coefficients(), coefficients_path)
            experiment.record(result)
    return _printed(result, as_json, strict)


def scan(given: Given) -> str:
    from snipe_spark.scanning.scan import scan_inputs, scanned

    _require(
        given,
        *["edges"] if {"parties", "measured"}.isdisjoint(given) else [],
        "exposures",
        "experiment",
    )
    folder, as_json = _output(given, *_RESULT_FILES)
    experiment = given.pop("experiment")
    tables = _tables(given)
    inputs = scan_inputs(given, **tables)
    result = scanned(inputs, experiment)
    with _written(folder, result):
        recorded(inputs.engine, result)
    return _printed(result, as_json)


def metrics(given: Given) -> str:
    from snipe_spark.scanning.loading import opened
    from snipe_spark.scanning.metrics import metrics_table

    path = given.pop("output", None)
    tables = _tables(given)
    return _table_out(
        "network metrics", path, partial(opened, given, METRICS_OPTIONS, **tables), metrics_table
    )


def _table_out(noun: str, path: str | None, load: Callable[[], Inputs], make: Callable[[Inputs], Any]) -> str:
    if path:
        check_new(path)
    inputs = load()
    if not path and inputs.engine.name == "spark":
        raise InputError(f"On Spark no table is collected. Name a place for the {noun} with --output.")
    with inputs.engine.scope():
        table = make(inputs)
        if not path:
            return csv_bytes(table).decode().rstrip("\n")
        write_table(table, path)
    return f"Wrote the {noun} to {path}."


def plan(given: Given) -> str:
    from snipe_spark.planning.plan import plan as make_plan

    _require(
        given, *["edges"] if {"parties", "measured", "goals", "place", "reach"}.isdisjoint(given) else []
    )
    folder, as_json = _output(given, "plan.json", "plan.csv", "plan.png")
    found = make_plan(**given)
    if folder:
        from snipe_spark.output.plots import rendered

        ramps = [shares_text(design) if design.ramp else None for design in found.designs]
        table = csv_bytes(pa.Table.from_pandas(found.to_pandas().assign(ramp=ramps)))
        folder.write(
            {
                "plan.json": found.to_json().encode(),
                "plan.csv": table,
                "plan.png": rendered(found.plot(), "png"),
            }
        )
    return found.to_json() if as_json else str(found)


def assign(given: Given) -> str:
    from snipe_spark.planning.assignment import assignment

    _require(given, "salt")
    path = given.pop("output", None)
    salt = given.pop("salt")
    tables = {name: given.pop(name, None) for name in ("edges", "units")}
    clustering = given.pop("find_clusters", False), given.pop("max_cluster_size", None)
    stages = given.pop("ramp", None), given.pop("period", None)
    return _table_out(
        "assignment",
        path,
        lambda: Inputs(Options().updated(given), **tables),
        lambda inputs: assignment(inputs, salt, *clustering, *stages),
    )


def simulate(given: Given) -> str:
    from snipe_spark.simulation import generate, market, messaging
    from snipe_spark.simulation.scenario import Scenario

    _require(given, "output")
    for flag, maker in (("logs", messaging), ("market", market)):
        if given.pop(flag, False):
            folder, as_json = _output(given, *maker.FILES)
            document = maker.simulate(folder, given)
            return json.dumps(document) if as_json else str(maker.summary(document, folder))
    folder, as_json = _output(given, *generate.FILES)
    kind = given.pop("format", "csv")
    on = given.pop("engine", "local")
    assert folder
    scenario = Scenario.of(given)
    truth = generate.simulate(scenario, spark_engine() if on == "spark" else LocalEngine(), folder, kind)
    summary = (
        f"Wrote {scenario.nodes:,} units and {truth.edges:,} edges to {folder.path}.\nTrue total "
        f"effect: {number(truth.tte)}"
    )
    return truth.to_json() if as_json else summary


def reproduce(given: Given) -> str:
    from snipe_spark.output.plots import rendered
    from snipe_spark.simulation.figures import sweep_figure, variance_grid
    from snipe_spark.simulation.reproduce import reproduce as run

    given.setdefault("output", "reproduction")
    folder, as_json = _output(given, "reproduction.json", "figures.csv", "table.csv", "bias.png", "mse.png")
    settings: Given = {"quick": False, "seed": 0} | given
    if settings["seed"] < 0:
        raise InputError("The seed must be 0 or more.")
    assert folder
    records = run(**settings)
    document = json.dumps(
        {"format_version": FORMAT_VERSION, "settings": settings} | records, indent=2, allow_nan=False
    )
    files = {f"{name}.csv": csv_bytes(pa.Table.from_pylist(rows)) for name, rows in records.items()}
    files |= {
        f"{name}.png": rendered(sweep_figure(records["figures"], name), "png") for name in ("bias", "mse")
    }
    folder.write({"reproduction.json": document.encode()} | files)
    legend = "Plain SNIPE's variance, the adjusted estimator's, the paper's variance estimate and its bound."
    return (
        document
        if as_json
        else as_text(variance_grid(records["table"]), f"{legend} The figures are in {folder.path}.")
    )
