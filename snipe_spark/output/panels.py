"""The panels of one outcome in the report."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from markupsafe import Markup
from matplotlib.figure import Figure

from snipe_spark.output.plots import (
    MOST_LINES,
    Line,
    curve_figure,
    day_figure,
    dose_figure,
    interval_figure,
    noise_figure,
    rendered,
)
from snipe_spark.output.record import ResultRecord
from snipe_spark.output.row import Row, as_lift
from snipe_spark.output.wording import (
    PLACES,
    comparison,
    estimand_name,
    level,
    role_phrase,
    roles_sentence,
    sentence,
    too_uncertain,
)

T = TypeVar("T")
TITLES = {
    "snipe-parties": "SNIPE, by parties",
    PLACES: "SNIPE, by places",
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


def svg(figure: Figure) -> Markup:
    text = rendered(figure, "svg").decode()
    return Markup(text[text.index("<svg") :])  # Matplotlib has escaped the labels


def _per_unit(ordinary: Row, rows: Sequence[Row]) -> Row:
    """The difference in means is among the exposed, and the total is for everybody."""
    among = next((row for row in rows if row.estimand == "per-exposed" and row.std_error), None)
    scale = (rows[0].std_error or 0) / (among.std_error or 1) if among else 1.0
    scale = (ordinary.units or 1) / (rows[0].units or 1) if ordinary.note else scale
    ends = {name: getattr(ordinary, name) for name in ("estimate", "ci_lower", "ci_upper")}
    return replace(ordinary, **{name: value and value * scale for name, value in ends.items()})


def _as_lifts(rows: Sequence[Row]) -> list[Row]:
    """Where all that have an interval have one."""
    if not any(row.lift for row in rows) or any(row.lift is None and row.std_error for row in rows):
        return list(rows)
    return list(map(as_lift, rows))


def _parts(rows: Sequence[Row]) -> list[Line]:
    """The total and its roles, or else its direct part and the rest."""
    total = rows[0]
    if roles := [(role_phrase(x)[0].upper() + role_phrase(x)[1:], x) for x in rows if x.role and x.std_error]:
        labels, parts = zip(("Total effect", total), *roles, strict=True)
        return list(zip(labels, _as_lifts(parts), strict=True))
    if not (total.spillover and total.std_error):
        return []
    critical = ((total.ci_upper or 0) - (total.estimate or 0)) / total.std_error
    own, rest = (
        ("Ordinary readout", "Carry-over") if total.estimator == PLACES else ("Direct effect", "Spillover")
    )
    halves = {own: (total.direct or 0, total.direct_std_error or 0), rest: total.spillover}
    return [("Total effect", total)] + [
        (name, replace(total, estimate=x, ci_lower=x - critical * error, ci_upper=x + critical * error))
        for name, (x, error) in halves.items()
    ]


def outcome_panels(outcome: str, result: ResultRecord) -> dict[str, object]:
    """By their names in the template. A panel with nothing to show is None."""
    rows = [row for row in result.rows if row.outcome == outcome]
    illustrations = [row for row in result._illustrations if row.outcome == outcome]
    headline = rows[0]
    # Most panels are of the first comparison alone.
    first, illustrated = (
        [x for x in each if comparison(x) == comparison(headline)] for each in (rows, illustrations)
    )
    days = _of("by-day", illustrated)
    segments = _segments(first)
    largest = sorted(segments, key=lambda row: -(row.units or 0))[:MOST_LINES]
    intervals = {
        **_intervals_of_all_comparisons(rows),
        **_intervals_of_first_comparison(first, illustrated, result.settings.get("adjust", True)),
        "segments": [(str(row.segment), row) for row in segments if row in largest],
    }
    return {
        "outcome": outcome,
        "of": comparison(headline),
        "answer": sentence(headline, result._confidence, result._is_derived(outcome)),
        "uncertain": too_uncertain(result.noise, headline),
        "roles": roles_sentence(first),
        "hidden_segments": len(segments) - len(largest),
        "noise": _noise(result, headline),
        "days": _drawn(partial(day_figure, label="Day"), _as_lifts(days))
        if result.decision
        else _drawn(day_figure, days),
        "reach": _drawn(partial(day_figure, label="Reach"), _by_reach(headline, result)),
        "curve": _drawn(curve_figure, _of("rollout", illustrations)),
        "dose": _drawn(
            dose_figure,
            [x for x in result.diagnostics if (x.name, x.outcome) == ("straightness", outcome) and x.details],
        ),
        **{
            name: svg(interval_figure(lines, outcome)) if lines else None for name, lines in intervals.items()
        },
    }


def _by_reach(headline: Row, result: ResultRecord) -> list[Row]:
    checks = (x for x in result.diagnostics if (x.name, x.outcome) == ("reach", headline.outcome))
    points = [point for check in checks for point in check.details if point["ci_lower"] is not None]
    ends = "estimate", "ci_lower", "ci_upper"
    return [replace(headline, stage=str(x["reach"]), **{name: x[name] for name in ends}) for x in points]  # type: ignore[arg-type]


def _of(estimand: str, rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.estimand == estimand]


def _drawn(figure: Callable[[list[T]], Figure], items: list[T]) -> Markup | None:
    return svg(figure(items)) if items else None


def _segments(rows: Sequence[Row]) -> list[Row]:
    return [row for row in _of("tte", rows) if row.segment is not None and row.estimator == rows[0].estimator]


def _noise(result: ResultRecord, headline: Row) -> dict[str, object] | None:
    for each in result.noise:
        if (each["outcome"], each["arm"]) == (headline.outcome, headline.arm) and "width" in each:
            return {**each, "figure": svg(noise_figure(each))}
    return None


def _intervals_of_all_comparisons(rows: Sequence[Row]) -> dict[str, list[Line]]:
    leading = [row for row in rows if row.estimator == rows[0].estimator and row.segment is None]
    return {
        "arms": [(comparison(row), row) for row in _of("tte", leading) if row.arm],
        "slopes": [(f"{row.stage}: {level(row.rollout or 0)}", row) for row in _of("slope", leading)],
    }


def _intervals_of_first_comparison(
    rows: Sequence[Row], illustrations: Sequence[Row], adjusted: bool
) -> dict[str, list[Line]]:
    totals = [row for row in _of("tte", rows) if row.segment is None]
    compared = {row.estimator: row for row in totals if row.estimator in TITLES and row.estimate is not None}
    if "difference-in-means" in compared:
        compared["difference-in-means"] = _per_unit(compared["difference-in-means"], rows)
    parts = [row for row in illustrations if row.estimand in ("direct", "spillover")]
    first_order = [row for row in rows if row.estimator == ("snipe-adjusted" if adjusted else "snipe")]
    return {
        "comparison": [(TITLES[name], row) for name, row in compared.items()],
        "parts": [(TITLES[row.estimand], row) for row in totals[:1] + parts] if parts else _parts(rows),
        "bands": [
            (estimand_name(x).capitalize(), x) for x in first_order if x.estimand in ("band", "dropped-ties")
        ],
        "launches": [(str(row.launched_to), row) for row in _of("launch", rows)],
        "gains": [(level(x.rollout or 0), x) for x in _of("gain", rows) if x.estimator == rows[0].estimator],
    }
