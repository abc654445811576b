"""A verdict with its reasons, and how it is printed."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

from snipe_spark.output.display import Grid, Lines, Part
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.output.wording import FINDINGS, NOTHING, comparison, number, percent

VERDICTS = {
    "launch": "Launch.",
    "do-not-launch": "Do not launch.",
    "undecided": "Undecided.",
    "invalid": "Invalid.",
}
_NAME_WIDTH = 18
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
    stretch: str | None = None  # "after exposure" or "later half", where it is not the whole window
    doubt: str | None = None  # why its interval is no evidence
    assume: str | None = None

    @property
    def is_goal(self) -> bool:
        return self.role.startswith("goal")

    @property
    def sign(self) -> int:
        """Of a change for the better."""
        return -1 if self.role.endswith("down") or self.role.startswith("<") else 1

    @property
    def criterion(self) -> tuple[str, str]:
        return self.metric, self.role

    def shown(self, value: float | None) -> str:
        return percent(value) if self.relative else number(value)

    @property
    def effect(self) -> str:
        if self.ci_lower is None:
            return self.shown(self.estimate)
        return f"{self.shown(self.estimate)} [{self.shown(self.ci_lower)}, {self.shown(self.ci_upper)}]"

    @property
    def finding(self) -> str:
        if self.doubt:
            return "no verdict"
        return {"within": "within margin", "past": "past margin"}.get(self.status, self.status)


@dataclass(frozen=True)
class Decision:
    verdict: str
    reason: str
    assume: str  # of the metrics that have none of their own
    assumption: str  # as a sentence
    metrics: list[Standing]
    arm: str | None = None  # to launch, of several
    settle: list[str] = field(default_factory=list)  # what would settle an undecided answer
    source: str | None = None  # where the first goal's effect comes from
    over_time: list[Standing] = field(default_factory=list)  # the further stretches that must pass too
    limits: list[str] = field(default_factory=list)  # what narrows the model, and how the tables were read

    @property
    def standings(self) -> list[Standing]:
        """Each over the window, and then over its further stretches."""
        return [
            each
            for whole in self.metrics
            for each in (whole, *self.over_time)
            if (each.criterion, each.arm) == (whole.criterion, whole.arm)
        ]

    @property
    def headline(self) -> str:
        opening = f"Launch {self.arm}." if self.arm and self.verdict == "launch" else VERDICTS[self.verdict]
        return f"{opening} {self.reason}"

    def grid(self) -> Grid:
        standings = self.standings
        columns = {
            "metric": [f"  {x.stretch}" if x.stretch else _cut(x.metric, _NAME_WIDTH) for x in standings],
            "arm": [_cut(each.arm or NOTHING, _NAME_WIDTH // 2) for each in standings],
            "role": [each.role for each in standings],
            "launch effect": [each.effect for each in standings],
            "ordinary readout": [each.shown(each.ordinary) for each in standings],
            "finding": [each.finding for each in standings],
        }
        if len({each.assume for each in standings}) > 1:
            columns["assumes"] = [each.assume or NOTHING for each in standings]
        if not any(each.arm for each in standings):
            del columns["arm"]
        return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]

    def further_warnings(self, warnings: Sequence[str]) -> list[str]:
        """Those that its reason does not give already."""
        return [each for each in warnings if each not in self.reason]

    def parts(self, rows: Sequence[Row], warnings: Sequence[str], checks: Sequence[Diagnostic]) -> list[Part]:
        """What a sound test fits into one screen. The result holds the rest."""
        lines = [
            *(self.settle or filter(None, [self.source])),
            *_parts_of_a_launch([row for row in rows if row.outcome == self.metrics[0].metric]),
            *(f"Warning: {each}" for each in self.further_warnings(warnings)),
            _tally(checks),
        ]
        return [Lines([self.headline, self.assumption, *self.limits]), self.grid(), Lines(lines)]


def _tally(checks: Sequence[Diagnostic]) -> str:
    """A check that runs for each metric counts once, and has passed only if it could have failed for each."""
    names = {check.name for check in checks} - {*FINDINGS} - {x.name for x in checks if x.status == "warn"}
    untested = {x.name for x in checks if x.name in names and (x.status == "skipped" or not x.could_fail)}
    passed = len(names - untested)
    said = f"{passed} {'check' if passed == 1 else 'checks'} passed"
    said += f", and {len(untested)} had too little to test." if untested else "."
    if any((check.name, check.status) == ("treated-share", "skipped") for check in checks):
        said += " The split went unchecked, as no p was given."
    return said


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
    arm = f" ({comparison(row)})" if row.arm else ""
    return f"{name}{arm}: {number(row.estimate)} [{number(row.ci_lower)}, {number(row.ci_upper)}]"
