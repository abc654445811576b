"""The figures of a result. They are narrow, so that they stay readable on a phone."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from snipe_spark.output.row import Row
from snipe_spark.output.wording import estimand_name, number

BLUE, ORANGE, GREY, INK = "#1f62b5", "#c2570c", "#6b7280", "#1f2937"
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


def _short(text: str, most: int = 28) -> str:
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def draw_intervals(axes: Axes, lines: Sequence[Line], outcome: str) -> None:
    axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    for height, (label, row) in enumerate(lines):
        colour = BLUE if row.estimator.startswith("snipe") else ORANGE
        if row.ci_lower is not None and row.ci_upper is not None:
            axes.plot(
                [row.ci_lower, row.ci_upper],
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
            "bbox": {"color": "white", "pad": 1},
        }
        axes.text(0, height - 0.2, _short(label), **beside)  # type: ignore[arg-type]
        axes.text(1, height - 0.2, number(row.estimate), ha="right", color=colour, weight="bold", **beside)  # type: ignore[arg-type]
    axes.set(ylim=(len(lines) - 0.6, -0.8), yticks=[], xlabel=f"Change in {_short(outcome)}")
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(5))


def draw_curve(axes: Axes, rows: Sequence[Row]) -> None:
    points = sorted(
        (row.rollout or 0.0, row.estimate, row.ci_lower, row.ci_upper)
        for row in rows
        if row.ci_lower is not None
    )
    if points:
        shares, means, lower, upper = zip(*points, strict=True)
        axes.fill_between(shares, lower, upper, color=BLUE, alpha=0.18, linewidth=0)
        axes.plot(shares, means, color=BLUE, marker="o", markersize=3.5)
    axes.set(xlabel="Share treated", ylabel=f"Mean {_short(rows[0].outcome, 24)}", xlim=(-0.02, 1.02))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_locator(MaxNLocator(5))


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
        if all(row.estimand == "tte" and row.segment is None for row in own):
            panels.append([(row.estimator, row) for row in own])
        else:
            leading = [row for row in own if row.estimator == rows[0].estimator]
            panels.append(
                [(estimand_name(row) + (f": {row.segment}" if row.segment else ""), row) for row in leading]
            )
    curves = [
        [row for _, row in lines if row.rollout is not None and row.segment is None] for lines in panels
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
