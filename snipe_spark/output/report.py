"""report.html: one page with no script and no outside resource."""

from __future__ import annotations

import os
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, FunctionLoader, StrictUndefined, Template
from markupsafe import Markup

from snipe_spark.core.errors import InputError
from snipe_spark.output.charts import health_figure, multiplier_figure, standing_figure
from snipe_spark.output.decision import Decision
from snipe_spark.output.display import as_html, result_grid
from snipe_spark.output.panels import TITLES, outcome_panels, svg
from snipe_spark.output.ranking import ranked, ranking_grid, scan_sentence
from snipe_spark.output.record import ResultRecord
from snipe_spark.output.staging import check_parent, staged
from snipe_spark.output.wording import (
    level,
    shown_status,
)

_SIGNATURE = b'<meta name="generator" content="snipe-spark">'


def _template(name: str) -> Template:
    loader = FunctionLoader(lambda file: files(__package__).joinpath(file).read_text(encoding="utf-8"))
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, loader=loader
    )
    return environment.get_template(f"{name}.html.j2")


def _multipliers(result: ResultRecord) -> list[dict[str, object]]:
    """Of a scan, with each test's own total; of a pool, with its pooled one."""
    found: list[dict[str, object]] = []
    for check in (check for check in result.diagnostics if check.name == "multiplier"):
        totals = [row for row in result.rows if row.outcome == check.outcome and row.direct is not None]
        figure = svg(multiplier_figure(totals, check.details[0])) if check.details and totals else None
        found.append({"sentence": check.message, "figure": figure})
    return found


def _scorecard(decision: Decision) -> list[dict[str, object]]:
    return [{"standing": each, "figure": svg(standing_figure(each))} for each in decision.standings]


def report_html(result: ResultRecord) -> bytes:
    confidence = result._confidence
    if result._is_pool or result._is_scan:
        ranking = ranked(result.rows, result.diagnostics)
        pooled = [row for row in result.rows if row.estimator == "snipe-pooled"]
        grid = result_grid(pooled, confidence) if pooled else ranking_grid(ranking)
        page = _template("scan").render(
            result=result,
            ranking=ranking,
            multipliers=_multipliers(result),
            answer=scan_sentence(ranking, result.data["experiments"]) if result.rows[0].experiment else None,
            table=Markup(as_html(grid)) if grid[1] else None,
        )
        return page.encode()
    outcomes = list(dict.fromkeys(row.outcome for row in result.rows))
    health = health_figure(result.diagnostics)
    page = _template("decision" if result.decision else "report").render(
        result=result,
        scorecard=result.decision and _scorecard(result.decision),
        sections=[outcome_panels(outcome, result) for outcome in outcomes],
        health=health and svg(health),
        level=level(confidence),
        names=TITLES,
        shown_status=shown_status,
        table=Markup(as_html(result_grid(result.rows, confidence))),
        doubts=result.decision.further_warnings(result.warnings) if result.decision else result.warnings,
    )
    return page.encode()


def write_report(path: str | os.PathLike[str], result: ResultRecord) -> None:
    """Replaces an earlier report, and nothing else."""
    target = Path(path).expanduser().resolve()

    def may_replace() -> bool:
        if target.exists() and not (
            target.is_file() and (not target.stat().st_size or _SIGNATURE in target.read_bytes()[:500])
        ):
            raise InputError(f"{path} exists and is not a snipe-spark report. Name another file.")
        return target.exists()

    check_parent(target)
    with staged(target, may_replace) as draft:
        draft.write_bytes(report_html(result))
