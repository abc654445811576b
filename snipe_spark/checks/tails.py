"""Do a few units' outcomes carry the variance?"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from snipe_spark.analysis.columns import Columns, View
from snipe_spark.analysis.credits import Tally
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.residuals import UnitFit
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import (
    Evidence,
    HypothesisCheck,
    Verdict,
    status,
)
from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary, top
from snipe_spark.network.blocks import Block

_FEW = 10
_SHARE = 2 / 3
_LEAST_UNITS = 200


@dataclass(frozen=True)
class _Squares(Summary):
    total: float
    zeros: int
    largest: Sequence[tuple[float, bool]] = top(_FEW)  # and whether each lies below the mean

    @staticmethod
    def of(values: Array, centre: float) -> _Squares:
        few = values[np.argpartition(np.abs(values), -_FEW)[-_FEW:]] if len(values) > _FEW else values
        largest = sorted(((value * value, value < 0) for value in few.tolist()), reverse=True)
        return _Squares(float(values @ values), int((values == -centre).sum()), largest)


def _squares(centres: Mapping[int, float], view: View) -> dict[int, _Squares]:
    return {column: _Squares.of(view.values.columns[:, column], centre) for column, centre in centres.items()}


def _residual_squares(columns: Columns, fit: UnitFit, block: Block) -> _Squares:
    return _Squares.of(fit.values(columns.view(block).values, fit.residual)[0], 0.0)


class HeavyTails(HypothesisCheck):
    name = "heavy-tails"
    by_arm = False

    def _column(self, hypothesis: Hypothesis) -> int:
        return self.columns.outcome(hypothesis.outcome, hypothesis.comparison.contrast)

    @cached_property
    def _tally(self) -> Callable[[View], dict[int, _Squares]]:
        return partial(
            _squares, {k: self.columns.centres[k] for k in map(self._column, self.analysis_plan.foundations)}
        )

    def tallies(self) -> list[Tally]:
        return [self._tally]

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        found = evidence.found.tally(self._tally)[self._column(hypothesis)]
        if not found.total or self.network.facts.units < _LEAST_UNITS:
            return Verdict("skipped", "There are too few units, or the outcome does not vary.")
        share, below = (
            sum(x for x, low in found.largest if low or every) / found.total for every in (True, False)
        )
        if share > _SHARE and self.options.adjust and (fit := evidence.fits.get(hypothesis)):
            model = self.analysis_plan.sharp.model
            left = model.network.blocks.total(partial(_residual_squares, model.columns, fit))
            if sum(square for square, _ in left.largest) <= _SHARE * left.total / 2:
                finding = (
                    f"The {_FEW} most extreme units carry {share:.0%} of the variance, but the adjustment "
                    "explains them."
                )
                return Verdict("pass", finding, details=[{"share": share}])
        flag = "--cap-tails" if below > share / 4 or found.zeros > self.network.facts.units / 2 else "--cap"
        remedy = (
            f"Check those values, or limit them with {flag} 0.99, which estimates the effect on the capped "
            "outcome."
        )
        if self.options.cap and flag == "--cap":
            remedy = "Only a lower --cap, or more units, would help."
        if self.options.cap_tails:
            remedy = "Only a lower --cap-tails, or more units, would help."
        if self.outcome_name(hypothesis) in self.network.people.table.uncapped:
            remedy = "Check those values, and leave out faulty events with a condition on the metric."
        if found.largest[0] == found.largest[1] and not self.options.cap_tails and not below:
            remedy = "So rare an outcome needs more units; --cap cannot mend it."
        return Verdict(
            status(share > _SHARE),
            f"The {_FEW} most extreme units carry {share:.0%} of the variance of "
            f'"{self.outcome_name(hypothesis)}".',
            f"The interval is wide and may be too narrow all the same. {remedy}",
            details=[{"share": share}],
        )
