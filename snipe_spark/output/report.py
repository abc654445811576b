"""report.html: one page with no script and no outside resource."""

from __future__ import annotations

import os
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, FunctionLoader, StrictUndefined, Template
from markupsafe import Markup
from matplotlib.figure import Figure

from snipe_spark.core.errors import InputError
from snipe_spark.output.display import as_html, result_grid
from snipe_spark.output.plots import (
    MOST_LINES,
    curve_figure,
    day_figure,
    dose_figure,
    interval_figure,
    noise_figure,
    rendered,
)
from snipe_spark.output.ranking import ranked, ranking_grid, scan_sentence
from snipe_spark.output.result import Result
from snipe_spark.output.row import Row
from snipe_spark.output.staging import check_parent, staged
from snipe_spark.output.wording import comparison, estimand_name, level, sentence, shown_status, too_uncertain

_SIGNATURE = b'<meta name="generator" content="snipe-spark">'
_NAMES = {
    "snipe-cascade": "SNIPE, with cascades",
    "snipe-reduced": "SNIPE, reduced",
    "snipe-adjusted": "SNIPE, adjusted",
    "snipe-curved": "SNIPE, curved",
    "snipe": "SNIPE, plain",
    "weighted-exposure": "If proportional to weight",
    "same-lift": "If all have the same lift",
    "difference-in-means": "Difference in means",
    "tte": "Total effect",
    "direct": "Direct effect",
    "spillover": "Spillover",
    "treated-share": "Treated share",
    "covariate-balance": "Balance of the arms",
    "interaction-order": "Interaction order",
    "beta-sensitivity": "Sensitivity to β",
    "influential-sources": "Influential sources",
    "a-a-test": "A/A test",
}


def _svg(figure: Figure) -> Markup:
    text = rendered(figure, "svg").decode()
    return Markup(text[text.index("<svg") :])  # Matplotlib has escaped the labels


def _section(
    outcome: str, result: Result, illustrations: Sequence[Row], confidence: float
) -> dict[str, object]:
    rows = [row for row in result.rows if row.outcome == outcome]
    more = [row for row in illustrations if row.outcome == outcome]
    headline = rows[0]
    curve = [row for row in more if row.estimand == "rollout"]
    leading = [row for row in rows if row.estimator == headline.estimator and row.segment is None]
    doses = [c for c in result.diagnostics if (c.name, c.outcome) == ("straightness", outcome) and c.details]
    # The panels that follow are of the first comparison.
    rows, more = ([row for row in each if comparison(row) == comparison(headline)] for each in (rows, more))
    totals = [row for row in rows if row.estimand == "tte" and row.segment is None]
    compared = {row.estimator: row for row in totals if row.estimator in _NAMES and row.estimate is not None}
    parts = [row for row in more if row.estimand in ("direct", "spillover")]
    first_order = "snipe-adjusted" if result.settings.get("adjust", True) else "snipe"
    ties = [row for row in rows if row.estimand in ("band", "dropped-ties") and row.estimator == first_order]
    segments = [
        row
        for row in rows
        if row.segment is not None and (row.estimator, row.estimand) == (headline.estimator, "tte")
    ]
    largest = sorted(segments, key=lambda row: -(row.units or 0))[:MOST_LINES]

    def intervals(lines: list[tuple[str, Row]]) -> Markup | None:
        return _svg(interval_figure(lines, outcome)) if lines else None

    noise = next(
        (x for x in result.noise if (x["outcome"], x["arm"]) == (outcome, headline.arm) and "width" in x),
        None,
    )
    return {
        "outcome": outcome,
        "uncertain": too_uncertain(result.noise, headline),
        "noise": noise and {**noise, "figure": _svg(noise_figure(noise))},
        "answer": sentence(headline, confidence),
        "comparison": intervals([(_NAMES[name], row) for name, row in compared.items()]),
        "of": comparison(headline),
        "arms": intervals([(comparison(row), row) for row in leading if row.arm and row.estimand == "tte"]),
        "slopes": intervals(
            [(f"{row.stage}: {level(row.rollout or 0)}", row) for row in leading if row.estimand == "slope"]
        ),
        "bands": intervals([(estimand_name(row).capitalize(), row) for row in ties]),
        "days": _svg(day_figure(days))
        if (days := [row for row in more if row.estimand == "by-day"])
        else None,
        "dose": _svg(dose_figure(doses)) if doses else None,
        "curve": _svg(curve_figure(curve)) if curve else None,
        "parts": intervals([(_NAMES[row.estimand], row) for row in totals[:1] + parts] if parts else []),
        "segments": intervals([(str(row.segment), row) for row in segments if row in largest]),
        "hidden_segments": len(segments) - len(largest),
    }


def _template(name: str) -> Template:
    loader = FunctionLoader(lambda file: files(__package__).joinpath(file).read_text(encoding="utf-8"))
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, loader=loader
    )
    return environment.get_template(f"{name}.html.j2")


def scan_html(result: Result) -> bytes:
    ranking = ranked(result.rows, result.diagnostics)
    answer = scan_sentence(ranking, result.data["experiments"])
    table = Markup(as_html(ranking_grid(ranking)))
    return _template("scan").render(result=result, ranking=ranking, answer=answer, table=table).encode()


def report_html(result: Result, illustrations: Sequence[Row]) -> bytes:
    confidence = result.settings["confidence"]
    outcomes = dict.fromkeys(row.outcome for row in result.rows)
    return (
        _template("report")
        .render(
            result=result,
            sections=[_section(outcome, result, illustrations, confidence) for outcome in outcomes],
            level=level(confidence),
            names=_NAMES,
            shown_status=shown_status,
            table=Markup(as_html(result_grid(result.rows, confidence))),
            doubts=result.warnings,
        )
        .encode()
    )


def write_report(path: str | os.PathLike[str], result: Result, illustrations: Sequence[Row]) -> None:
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
        draft.write_bytes(report_html(result, illustrations))
