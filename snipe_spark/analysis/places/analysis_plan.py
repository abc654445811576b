"""The questions of an analysis by places: the usual estimands, and the total at other reaches."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import cast

from snipe_spark.analysis.analysis_plan import AnalysisPlan
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.places.passes import PlacePasses
from snipe_spark.analysis.places.scores import within
from snipe_spark.analysis.questions import Estimator, Question
from snipe_spark.analysis.targets import Quotient, Sum, Target
from snipe_spark.options.durations import duration_text
from snipe_spark.output.wording import PLACES
from snipe_spark.stats.estimands import total_effect


@dataclass(frozen=True)
class PlaceQuestion(Question):
    @property
    def _own(self) -> int | None:
        return cast(Places, self.estimator).own

    @property
    def has_direct(self) -> bool:
        return self._own is not None

    def direct(self) -> Sum:
        """What an ordinary test would count: a period's events, or a request's own."""
        return self._total(self._own or 0)

    def _total(self, reach: int) -> Sum:
        return self.mean(self.comparison.effect(partial(total_effect, 1, subset=within(reach))))

    def at(self, reach: int) -> list[Target]:
        return [self.target(self.label("tte"), Quotient(self._total(reach)))]


@dataclass(frozen=True, eq=False)
class Places(Estimator):
    own: int | None = None  # the reach of the ordinary readout

    def ask(self, hypothesis: Hypothesis, beta: int | None = None) -> PlaceQuestion:
        return PlaceQuestion(self, hypothesis, 1)


class PlaceAnalysisPlan(AnalysisPlan):
    def __init__(self, passes: PlacePasses, deep: bool, hidden: Mapping[str, str]):
        super().__init__(passes.model, deep=deep, hidden=hidden)
        self.passes = passes
        assumes = (
            "This assumes that a treatment matters only in its own place, and for "
            f"{duration_text(passes.reach)} after its {'period' if passes.coins.period else 'request'}. "
            "Spillover between places is left out."
        )
        self.places = self.sharp = Places(passes.model, PLACES, assumes=assumes, own=passes.own)
        self.estimators = self.linear = [self.places]
