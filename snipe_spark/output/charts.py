"""The figures of a decision, of pooled tests, and of the data's health."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from snipe_spark.output.decision import Standing
from snipe_spark.output.plots import BLUE, GREY, INK, ORANGE, WIDTH, ShownFigure, short, style
from snipe_spark.output.row import Detail, Diagnostic, Row

_STATUS = {"better": "#15803d", "within": "#15803d", "worse": "#b91c1c", "past": "#b91c1c", "unclear": BLUE}


def standing_figure(each: Standing) -> Figure:
    """Its interval, against zero and its margin, with the ordinary readout below it."""
    given = [0, each.threshold, each.estimate, each.ci_lower, each.ci_upper, each.ordinary]
    finite = [value for value in given if value is not None and np.isfinite(value)]
    pad = (max(finite) - min(finite)) / 10 or 1
    ends = min(finite) - pad, max(finite) + pad
    with style():
        figure = ShownFigure(figsize=(WIDTH, 0.85))
        axes = figure.add_axes((0.04, 0.34, 0.92, 0.64))
        axes.axvline(0, color=GREY, linewidth=1)
        if each.threshold:
            axes.axvline(each.threshold, color=INK, linewidth=1.2, linestyle="--")
        if each.ci_lower is not None and each.ci_upper is not None:
            interval = np.clip([each.ci_lower, each.ci_upper], *ends)
            axes.plot(
                interval, [1, 1], color=_STATUS[each.status], linewidth=7, alpha=0.35, solid_capstyle="butt"
            )
        axes.plot(np.array([each.estimate], float), [1], "o", color=_STATUS[each.status])
        axes.plot(np.array([each.ordinary], float), [0], "D", color=ORANGE, markersize=5)
        axes.set(xlim=ends, ylim=(-0.7, 1.7), yticks=[])
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(5))
        if each.relative:
            axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def multiplier_figure(totals: Sequence[Row], found: Detail) -> Figure:
    """Each test's total against its direct effect."""
    direct, total, error = np.array([(x.direct, x.estimate, x.std_error) for x in totals], dtype=float).T
    span = np.array([min(direct.min(), 0), max(direct.max(), 0)])
    slope, lower, upper = (float(found[name] or 0) for name in ("multiplier", "ci_lower", "ci_upper"))
    with style():
        figure = ShownFigure(figsize=(WIDTH, 3.6), layout="constrained")
        axes = figure.subplots()
        axes.errorbar(direct, total, error, fmt="o", color=BLUE, markersize=3, elinewidth=0.6, alpha=0.6)
        axes.plot(span, span, "--", color=GREY, label="no spillover")
        axes.plot(span, slope * span, color=ORANGE, label=f"× {slope:.2f}")
        through = np.array([span[0], 0, span[1]])
        axes.fill_between(through, lower * through, upper * through, color=ORANGE, alpha=0.15, linewidth=0)
        axes.set(xlabel=f"Direct effect on {short(totals[0].outcome, 22)}", ylabel="Total effect")
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.legend(frameon=False, fontsize=9)
    return figure


def health_figure(checks: Sequence[Diagnostic]) -> Figure | None:
    """Users by arm and events for each day, and how many ids match between tables."""
    drawn = {"exposure-days": _arrivals, "event-days": _events, "id-match": _matches, "party-coins": _coins}
    details = {x.name: x.details for x in checks if x.name in drawn and x.details and x.experiment is None}
    if "party-coins" in details:
        details.pop("id-match", None)
    if not details:
        return None
    with style():
        figure = ShownFigure(figsize=(WIDTH, 1.9 * len(details)), layout="constrained")
        names = [name for name in drawn if name in details]
        for axes, name in zip(figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True):
            drawn[name](axes, details[name])
    return figure


def _by_day(axes: Axes, title: str, series: Mapping[str, Mapping[str, float]]) -> None:
    days = list(dict.fromkeys(day for each in series.values() for day in each))
    width = 0.8 / len(series)
    for place, (name, counts) in enumerate(series.items()):
        colour = (GREY, BLUE, ORANGE)[place] if place < 3 else f"C{place}"
        axes.bar(
            np.arange(len(days)) + place * width,
            [counts.get(day, 0) for day in days],
            width,
            color=colour,
            label=f" {short(name, 12)}",
        )
    shown = np.unique(np.linspace(0, len(days) - 1, 3).astype(int))
    axes.set_xticks(shown, [days[k][:10] for k in shown])
    axes.set_title(title, loc="left", fontsize=10.5)
    axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    if len(series) > 1:
        axes.margins(y=0.35)
        axes.legend(frameon=False, fontsize=8, ncols=3, loc="upper right", borderaxespad=0)


def _arrivals(axes: Axes, details: Sequence[Detail]) -> None:
    series: dict[str, dict[str, float]] = defaultdict(dict)
    for each in details:
        series[str(each["arm"])][str(each["day"])] = float(each["users"] or 0)
    _by_day(axes, "New users, by arm", series)


def _events(axes: Axes, details: Sequence[Detail]) -> None:
    _by_day(
        axes,
        "Events, before the test and in it",
        {"": {str(x["day"]): float(x["events"] or 0) for x in details}},
    )
    axes.axvline(len(details) / 2 - 0.5, color=INK, linewidth=1, linestyle="--")


def _shares(axes: Axes, title: str, counted: Mapping[str, tuple[object, object]]) -> None:
    shares = [float(str(part)) / max(float(str(whole)), 1) for part, whole in counted.values()]
    axes.barh(range(len(shares)), shares, color=BLUE)
    axes.set_yticks(range(len(shares)), [short(name, 24) for name in counted], fontsize=8)
    axes.set(xlim=(0, 1), ylim=(len(shares) - 0.4, -0.6))
    axes.set_title(title, loc="left", fontsize=10.5)
    axes.xaxis.set_major_formatter(PercentFormatter(1))


def _matches(axes: Axes, details: Sequence[Detail]) -> None:
    _shares(
        axes, "Ids that match", {f"{x['table']} in {x['other']}": (x["matched"], x["ids"]) for x in details}
    )


def _coins(axes: Axes, details: Sequence[Detail]) -> None:
    _shares(
        axes, "Parties among the exposed", {str(x["role"]): (x["with_coin"], x["parties"]) for x in details}
    )
