"""The checks of an analysis by places: whether the reach is long enough, and what the design leaves out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from snipe_spark.analysis.analysis_plan import AnalysisPlan
from snipe_spark.analysis.places.analysis_plan import PlaceAnalysisPlan
from snipe_spark.analysis.places.passes import PlacePasses
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Check, Evidence, Verdict
from snipe_spark.checks.cautions import FEW_SOURCES, Caution
from snipe_spark.checks.levels import LEVELS
from snipe_spark.core.privacy import private
from snipe_spark.options.durations import duration_text
from snipe_spark.output.row import Detail
from snipe_spark.output.wording import number

_FEW_DEGREES = 15
_GAPS = 0.01  # of the events


def _passes(check: Check) -> PlacePasses:
    return cast(PlaceAnalysisPlan, check.analysis_plan).passes


class ReachCurve(NamedTuple):
    """Of one metric and arm."""

    totals: Mapping[int, Target]  # by reach
    further: Target  # what the next stretch adds


class Reach(Check):
    """Credits each coin with the stretch after its reach alone."""

    name = "reach"

    def __init__(self, analysis_plan: AnalysisPlan, curves: Mapping[str, Sequence[ReachCurve]]):
        super().__init__(analysis_plan)
        self._curves = curves

    def targets(self) -> list[Target]:
        return [
            x for own in self._curves.values() for each in own for x in (*each.totals.values(), each.further)
        ]

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        passes = _passes(self)
        reach, longer = duration_text(passes.reach), duration_text(passes.longer)
        tests = sum(map(len, self._curves.values()))
        for name, curves in self._curves.items():
            points = {
                x: evidence.row(each) for x, each in curves[0].totals.items() if passes.is_identified(x)
            }
            details: list[Detail] = [
                {
                    "reach": duration_text(x),
                    "estimate": row.estimate,
                    "ci_lower": row.ci_lower,
                    "ci_upper": row.ci_upper,
                }
                for x, row in points.items()
            ]
            rows = [row for each in curves if (row := evidence.row(each.further)).p_value is not None]
            if evidence.design_in_doubt or not (rows and passes.is_identified(passes.longer)):
                why = "that needs a sound design, events that vary, and blocks longer than twice the reach"
                yield Verdict("skipped", f"The reach was not tested: {why}.", outcome=name, details=details)
                continue
            row = min(rows, key=lambda each: each.p_value or 0)
            p = min(1.0, (row.p_value or 0) * tests)
            if p >= LEVELS[self.name]:
                finding = f"No effect was found beyond the reach of {reach}, up to {longer}."
                unseen = row.ci_lower or 0, row.ci_upper or 0
                yield Verdict("pass", finding, p_value=p, outcome=name, details=details, unseen=unseen)
                continue
            finding = (
                f'Treatment still changes "{name}" after the reach of {reach}, by {number(row.estimate)}, '
                "which the estimate leaves out."
            )
            yield Verdict("warn", finding, f"Use --reach {longer}.", p, name, details)


class PlaceCautions(Caution):
    name = "places"

    def sentences(self, evidence: Evidence) -> Iterator[str | Verdict]:
        passes = _passes(self)
        yield from (Verdict("note", each, narrows=True) for each in passes.coins.limits)
        if elsewhere := passes.seen.elsewhere:
            said = f"{elsewhere.count:,} events in places that the exposures do not name are left out."
            yield Verdict("note", said, narrows=True)
        if len(empty := np.flatnonzero(passes.seen.events == 0)):
            example = private(f" (for example {passes.coins.places[empty[0]]})", "")
            said = (
                f"No event happened in {len(empty):,} of the places{example}. They count towards the average."
            )
            yield Verdict("note", said, narrows=True)
        whole = np.abs(passes.of_the_window(np.arange(passes.line.places)))
        gaps = np.abs(whole - np.abs(passes.observed()[0])) / np.where(whole == 0, 1, whole)
        if (share := float(gaps.max())) > _GAPS:
            said = (
                f"{share:.0%} of the events fall in gaps of the schedule. The effect and the lift are for "
                "the time that it covers, with what that carries over into the gaps."
            )
            yield Verdict("note", said, narrows=True)
        coins = self.network.people.facts.randomised
        df = min((row.df for row in evidence.rows[:1] if row.df), default=None)
        if df and (coins < FEW_SOURCES or df < _FEW_DEGREES):
            few = (
                f"There were only {coins} random assignments"
                if coins < FEW_SOURCES
                else "A few assignments carry most of the noise"
            )
            said = f"{few}, so the interval uses Student's t with {df:.0f} degrees of freedom."
            yield Verdict("note", said, narrows=True)
        yield from self.columns.measures.notes
