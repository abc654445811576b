"""A short table for a terminal or a notebook. Users' text stays text in both."""

from __future__ import annotations

import html
import io
import textwrap
from collections.abc import Callable, Sequence

from snipe_spark.output.row import Row
from snipe_spark.output.wording import NOTHING, comparison, estimand_name, level, number, p_text, percent

Grid = tuple[list[str], list[list[str]]]  # headings and rows


class Lines(list[str]):
    """Paragraphs with no blank line between them."""


Part = Grid | Lines | str
_LEFT = {
    "metric",
    "role",
    "arm",
    "assume",
    "experiment",
    "spillover",
    "outcome",
    "estimand",
    "segment",
    "arms",
    "stage",
    "estimator",
    "check",
    "status",
    "finding",
    "design",
    "sweep",
}


def result_grid(rows: Sequence[Row], confidence: float) -> Grid:
    def shown(row: Row, value: float | None) -> str:
        return percent(value) if row.estimand == "lift" else number(value)

    def between(low: str, high: str) -> str:
        return NOTHING if low == NOTHING else f"[{low}, {high}]"

    def lift(row: Row) -> str:
        return (
            NOTHING
            if row.lift is None
            else f"{percent(row.lift)} {between(percent(row.lift_ci_lower), percent(row.lift_ci_upper))}"
        )

    columns: dict[str, Callable[[Row], str]] = {
        "experiment": lambda row: row.experiment or NOTHING,
        "outcome": lambda row: row.outcome,
        "estimand": lambda row: (
            estimand_name(row) if any(other.estimand != "tte" for other in rows) else NOTHING
        ),
        "segment": lambda row: (
            ("(all)" if any(o.segment is not None for o in rows) else NOTHING)
            if row.segment is None
            else row.segment
        ),
        "arms": lambda row: comparison(row) or NOTHING,
        "stage": lambda row: row.stage or NOTHING,
        "estimator": lambda row: row.estimator,
        "estimate": lambda row: shown(row, row.estimate),
        f"{level(confidence)} interval": lambda row: between(
            shown(row, row.ci_lower), shown(row, row.ci_upper)
        ),
        "p-value": lambda row: p_text(row.p_value),
        "corrected": lambda row: p_text(row.p_value_adjusted),
        "lift": lift,
    }
    cells = {heading: [cell(row) for row in rows] for heading, cell in columns.items()}
    cells = {heading: column for heading, column in cells.items() if set(column) != {NOTHING}}
    return list(cells), [list(row) for row in zip(*cells.values(), strict=True)]


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def as_text(*parts: Part) -> str:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    blocks = []
    for part in parts:
        if isinstance(part, str | Lines):
            lines = [part] if isinstance(part, str) else part
            blocks.append("\n".join(textwrap.fill(_printable(x), 100, break_on_hyphens=False) for x in lines))
            continue
        table = Table(box=None, pad_edge=False)
        page = io.StringIO()
        for heading in part[0]:
            table.add_column(
                Text(heading), justify="left" if heading in _LEFT else "right", max_width=70, overflow="fold"
            )
        for row in part[1]:
            table.add_row(*(Text(_printable(cell)) for cell in row))
        Console(file=page, width=400, color_system=None, force_jupyter=False).print(table)
        blocks.append("\n".join(line.rstrip() for line in page.getvalue().splitlines()))
    return "\n\n".join(blocks)


def as_html(*parts: Part) -> str:
    def line(tag: str, headings: list[str], cells: list[str]) -> str:
        sides = ("left" if heading in _LEFT else "right" for heading in headings)
        return (
            "<tr>"
            + "".join(
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
            + "</tr>"
        )

    def block(part: Part) -> str:
        if isinstance(part, Lines):
            return "".join(map(block, part))
        if isinstance(part, str):
            style = ' style="background:#fef3c7;color:#1f2937;padding:.5em"' * part.startswith("Warning: ")
            return f"<p{style}>{html.escape(part)}</p>"
        return (
            "<table>"
            + line("th", part[0], part[0])
            + "".join(line("td", part[0], row) for row in part[1])
            + "</table>"
        )

    return "\n".join(map(block, parts))
