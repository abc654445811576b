"""A verdict with its reasons, and how it is printed."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

from snipe_spark.output.display import Grid, Lines, Part
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.output.wording import NOTHING, number, percent

VERDICTS = {
    "launch": "Launch.",
    "do-not-launch": "Do not launch.",
    "undecided": "Undecided.",
    "invalid": "Invalid.",
}
_NAME_WIDTH = 18
_WARNING_WIDTH = 280
_SEGMENTS_WIDTH = 190


@dataclass(frozen=True)
class Standing:
    """One goal or guardrail, for one arm. Its numbers are lifts if `relative`, and else in its units."""

    metric: str
    role: str  # "goal", "goal, down", or the guardrail's margin
    status: str  # "better", "worse", "within", "past" or "unclear"
    relative: bool
    threshold: float
    estimate: float | None
    ci_lower: float | None
    ci_upper: float | None
    ordinary: float | None  # the readout of an ordinary test
    estimator: str
    arm: str | None = None

    def shown(self, value: float | None) -> str:
        return percent(value) if self.relative else number(value)

    @property
    def effect(self) -> str:
        if self.ci_lower is None:
            return self.shown(self.estimate)
        return f"{self.shown(self.estimate)} [{self.shown(self.ci_lower)}, {self.shown(self.ci_upper)}]"

    @property
    def finding(self) -> str:
        return {"within": "within margin", "past": "past margin"}.get(self.status, self.status)


@dataclass(frozen=True)
class Decision:
    verdict: str
    reason: str
    assume: str
    assumption: str  # as a sentence
    metrics: list[Standing]
    arm: str | None = None  # to launch, of several
    settle: list[str] = field(default_factory=list)  # what would settle an undecided answer
    source: str | None = None  # where the first goal's effect comes from

    @property
    def headline(self) -> str:
        opening = f"Launch {self.arm}." if self.arm and self.verdict == "launch" else VERDICTS[self.verdict]
        return f"{opening} {self.reason}"

    def grid(self) -> Grid:
        columns = {
            "metric": [_cut(each.metric, _NAME_WIDTH) for each in self.metrics],
            "arm": [_cut(each.arm or NOTHING, _NAME_WIDTH // 2) for each in self.metrics],
            "role": [each.role for each in self.metrics],
            "launch effect": [each.effect for each in self.metrics],
            "ordinary readout": [each.shown(each.ordinary) for each in self.metrics],
            "finding": [each.finding for each in self.metrics],
        }
        if not any(each.arm for each in self.metrics):
            del columns["arm"]
        return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]

    def parts(self, rows: Sequence[Row], warnings: Sequence[str], checks: Sequence[Diagnostic]) -> list[Part]:
        """What fits one screen. The result holds the rest."""
        others = [each for each in warnings if each not in self.reason]
        status = [check.status for check in checks]
        unsplit = any((check.name, check.status) == ("treated-share", "skipped") for check in checks)
        skipped = status.count("skipped")
        tally = f"{status.count('pass')} checks passed" + (
            f", and {skipped} could not run." if skipped else "."
        )
        tally += " The split went unchecked, as no p was given." * unsplit
        tally += f" See {len(others) - 1} more in `warnings`." * (len(others) > 1)
        lines = [
            *(self.settle or filter(None, [self.source])),
            *_parts_of_a_launch([row for row in rows if row.outcome == self.metrics[0].metric]),
            *(f"Warning: {textwrap.shorten(each, _WARNING_WIDTH, placeholder=' …')}" for each in others[:1]),
            tally,
        ]
        return [Lines([self.headline, self.assumption]), self.grid(), Lines(lines)]


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _parts_of_a_launch(rows: Sequence[Row]) -> list[str]:
    overall = [row for row in rows if row.segment is None]
    kinds = {
        "Launched only to": [_named(x.launched_to, x) for x in overall if x.estimand == "launch"],
        "At a rollout of": [_named(f"{x.rollout:.0%}", x) for x in overall if x.estimand == "gain"],
        "The effect on": [_named(row.segment, row) for row in rows if row.estimand == "tte" and row.segment],
    }
    return [
        textwrap.shorten(f"{opening} {'; '.join(named)}.", _SEGMENTS_WIDTH, placeholder=" …")
        for opening, named in kinds.items()
        if named
    ]


def _named(name: str | None, row: Row) -> str:
    arm = f" ({row.arm})" if row.arm else ""
    return f"{name}{arm}: {number(row.estimate)} [{number(row.ci_lower)}, {number(row.ci_upper)}]"
