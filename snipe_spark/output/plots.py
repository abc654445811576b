"""The figures of a result. They are narrow, so that they stay readable on a phone."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from snipe_spark.output.row import Detail, Diagnostic, Row
from snipe_spark.output.wording import NOISE_SOURCES, comparison, estimand_name, number, percent

BLUE = "#1f62b5"
ORANGE = "#c2570c"
GREY = "#6b7280"
INK = "#1f2937"
WIDTH = 4.6
MOST_LINES = 30
Line = tuple[str, Row]


class ShownFigure(Figure):
    """Shows itself in a notebook without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


@contextmanager
def style() -> Iterator[None]:
    settings = {
        "font.size": 10.5,
        "text.parse_math": False,  # a $ in a user's label is a dollar sign
        "text.color": INK,
        "axes.edgecolor": GREY,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "svg.fonttype": "none",
        "svg.hashsalt": "snipe",
    }
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in SVG the reader's own fonts draw the text
        yield


def rendered(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    with style():
        figure.savefig(
            image,
            format=kind,
            dpi=130,
            metadata=dict.fromkeys(["Date", "Creator", "Type", "Format"]) if kind == "svg" else None,
        )
    return image.getvalue()


def short(text: str, most: int = 28) -> str:
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def draw_intervals(axes: Axes, lines: Sequence[Line], outcome: str) -> None:
    ends = np.array(
        [0, *(end or 0 for _, row in lines for end in (row.ci_lower, row.estimate, row.ci_upper))]
    )
    ends = ends[np.isfinite(ends)]
    edges = ends.min() - np.ptp(ends) / 4, ends.max() + np.ptp(ends) / 4  # where an unbounded end is cut off
    as_lifts = all(row.estimand == "lift" for _, row in lines)
    shown = percent if as_lifts else number
    for height, (label, row) in enumerate(lines):
        # Zero is marked beside each interval alone: one line down the plot would cross the labels.
        axes.plot([0, 0], [height - 0.17, height + 0.3], color=GREY, linewidth=1)
        colour = BLUE if row.estimator.startswith("snipe") else ORANGE
        if row.ci_lower is not None and row.ci_upper is not None:
            for end, edge, arrow in zip((row.ci_lower, row.ci_upper), edges, "<>", strict=True):
                if np.isinf(end):
                    axes.plot([edge], [height], arrow, color=colour)
            axes.plot(
                np.clip([row.ci_lower, row.ci_upper], *edges),
                [height, height],
                color=colour,
                linewidth=3,
                alpha=0.55,
                solid_capstyle="butt",
            )
        if row.estimate is not None:
            axes.plot([row.estimate], [height], "o", color=colour)
        beside = {
            "transform": axes.get_yaxis_transform(),
            "va": "bottom",
        }
        axes.text(0, height - 0.2, short(label), **beside)  # type: ignore[arg-type]
        axes.text(1, height - 0.2, shown(row.estimate), ha="right", color=colour, weight="bold", **beside)  # type: ignore[arg-type]
    axes.set(ylim=(len(lines) - 0.6, -0.8), yticks=[], xlabel=f"Change in {short(outcome)}")
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if as_lifts:
        axes.xaxis.set_major_formatter(PercentFormatter(1))


def draw_curve(axes: Axes, rows: Sequence[Row]) -> None:
    arms = list(dict.fromkeys(row.arm for row in rows))
    for index, arm in enumerate(arms):
        points = sorted(
            (row.rollout or 0.0, row.estimate, row.ci_lower, row.ci_upper)
            for row in rows
            if row.ci_lower is not None and row.arm == arm
        )
        if points:
            shares, means, lower, upper = zip(*points, strict=True)
            colour = f"C{index}" if index else BLUE
            axes.fill_between(shares, lower, upper, color=colour, alpha=0.18, linewidth=0)
            axes.plot(shares, means, color=colour, marker="o", markersize=3.5, label=" " + short(arm or ""))
    if len(arms) > 1 and axes.lines:
        axes.legend(frameon=False, fontsize=9)
    axes.set(xlabel="Share treated", ylabel=f"Mean {short(rows[0].outcome, 24)}", xlim=(-0.02, 1.02))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_locator(MaxNLocator(5))


def draw_dose(axes: Axes, check: Diagnostic) -> None:
    share, mean, margin, line, units = (
        np.array([point[name] for point in check.details], dtype=float)
        for name in ("share", "mean", "margin", "line", "units")
    )
    slope = (line[-1] - line[0]) / (share[-1] - share[0]) if len(share) > 1 else 0.0
    axes.plot(
        [0, 1], line[0] + slope * (np.array([0, 1]) - share[0]), "--", color=ORANGE, label="straight line"
    )
    axes.errorbar(share, mean, margin, fmt="o", color=BLUE, markersize=4, label="observed")
    # The bars show where the units are, and so how far the two ends of a launch lie from the data.
    beneath = {"transform": axes.get_xaxis_transform(), "color": GREY, "alpha": 0.25, "linewidth": 7}
    axes.vlines(share, 0, 0.22 * units / units.max(), label="units", **beneath)  # type: ignore[arg-type]
    low, high = axes.get_ylim()
    axes.set(xlabel="Share of neighbours treated", ylabel=f"Mean {short(str(check.outcome), 24)}")
    axes.set(xlim=(-0.05, 1.05), ylim=(low - 0.25 * (high - low), high))
    axes.set_xticks([0, 0.25, 0.5, 0.75, 1], ["none", "25%", "50%", "75%", "all"])
    axes.yaxis.set_major_locator(MaxNLocator(5))
    axes.legend(
        frameon=False, fontsize=9, ncols=3, loc="lower center", bbox_to_anchor=(0.45, 1), columnspacing=1
    )


def dose_figure(checks: Sequence[Diagnostic]) -> Figure:
    with style():
        figure = ShownFigure(figsize=(WIDTH, 3.2 * len(checks)), layout="constrained")
        for axes, check in zip(figure.subplots(len(checks), squeeze=False)[:, 0], checks, strict=True):
            draw_dose(axes, check)
    return figure


def _height(lines: int) -> float:
    return 0.75 + 0.52 * lines


def interval_figure(lines: Sequence[Line], outcome: str) -> Figure:
    with style():
        height = _height(len(lines))
        figure = ShownFigure(figsize=(WIDTH, height))
        draw_intervals(figure.add_axes((0.04, 0.55 / height, 0.92, 1 - 0.6 / height)), lines, outcome)
    return figure


def curve_figure(rows: Sequence[Row]) -> Figure:
    with style():
        figure = ShownFigure(figsize=(WIDTH, 2.9), layout="constrained")
        draw_curve(figure.subplots(), rows)
    return figure


def result_figure(rows: Sequence[Row]) -> Figure:
    """One panel for each outcome. With segments or several estimands it shows the headline estimator."""
    panels = []
    for outcome in dict.fromkeys(row.outcome for row in rows):
        own = [row for row in rows if row.outcome == outcome]
        if tests := [row for row in own if row.experiment is not None]:
            leading = [row for row in tests if (row.estimand, row.estimator) == ("tte", tests[0].estimator)]
            panels.append(
                [(": ".join(filter(None, (row.experiment, comparison(row)))), row) for row in leading]
            )
        elif all(row.estimand == "tte" and row.segment is None and row.arm is None for row in own):
            panels.append([(row.estimator, row) for row in own])
        else:
            leading = [row for row in own if row.estimator == own[0].estimator]
            panels.append(
                [
                    (": ".join(filter(None, (estimand_name(row), row.segment, comparison(row)))), row)
                    for row in leading
                ]
            )
    curves = [
        [row for _, row in lines if row.estimand == "rollout" and row.segment is None] for lines in panels
    ]
    heights = [
        2.9 if curve else _height(min(len(lines), MOST_LINES))
        for lines, curve in zip(panels, curves, strict=True)
    ]
    with style():
        figure = ShownFigure(figsize=(WIDTH, sum(heights)), layout="constrained")
        every = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
        for axes, lines, curve in zip(every, panels, curves, strict=True):
            if curve:
                draw_curve(axes, curve)
            else:
                draw_intervals(axes, lines[:MOST_LINES], lines[0][1].outcome)
    return figure


def noise_figure(noise: Detail) -> Figure:
    """The shares of one total's variance."""
    shares = [float(noise[name] or 0) for name in NOISE_SOURCES]
    with style():
        figure = ShownFigure(figsize=(WIDTH, 2.9), layout="constrained")
        axes = figure.subplots()
        axes.barh(range(len(shares)), shares, 0.35, color=[GREY] + [BLUE] * (len(shares) - 1))
        for height, (name, share) in enumerate(zip(NOISE_SOURCES.values(), shares, strict=True)):
            axes.text(0.005, height - 0.22, f"{name[0].upper()}{name[1:]}: {share:.0%}", va="bottom")
        axes.set(xlim=(0, 1), ylim=(len(shares) - 0.6, -0.8), yticks=[], xlabel="Share of the variance")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def day_figure(rows: Sequence[Row], label: str = "End of the window") -> Figure:
    """The total over the window up to each day, on each day, or at each reach."""
    lower, estimate, upper = np.array([(x.ci_lower, x.estimate, x.ci_upper) for x in rows], dtype=float).T
    with style():
        figure = ShownFigure(figsize=(WIDTH, 2.9), layout="constrained")
        axes = figure.subplots()
        days = np.arange(len(rows))
        axes.axhline(0, color=GREY, linewidth=1)
        axes.fill_between(days, lower, upper, color=BLUE, alpha=0.18, linewidth=0)
        axes.plot(days, estimate, color=BLUE, marker="o", markersize=3.5)
        shown = np.unique(
            np.linspace(0, len(rows) - 1, 3 if len(rows[-1].stage or "") > 6 else 5).astype(int)
        )
        axes.set_xticks(shown, [(rows[k].stage or "")[:10] for k in shown])
        axes.set(xlabel=label, ylabel=f"Change in {short(rows[0].outcome, 24)}")
        axes.yaxis.set_major_locator(MaxNLocator(5))
        if rows[0].estimand == "lift":
            axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
