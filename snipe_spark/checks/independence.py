"""Are neighbours' treatments as alike as the design says, and no more?"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from snipe_spark.analysis.columns import Regressors, View
from snipe_spark.analysis.credits import Tally
from snipe_spark.analysis.targets import Component, Less, Quotient, Target
from snipe_spark.checks.base import Check, Evidence, Verdict
from snipe_spark.checks.levels import LEVELS
from snipe_spark.core.arrays import Array, take
from snipe_spark.network.samples import Sample
from snipe_spark.output.row import Detail
from snipe_spark.stats.draws import Factor
from snipe_spark.stats.intervals import p_value
from snipe_spark.stats.neighbourhoods import EdgeSubset
from snipe_spark.stats.weights import Product, Weight

_SUBSET = EdgeSubset("all", "plain")
_LARGE = 0.05
_SLIGHT = 0.01  # shares by which the estimate is off: one always matters, and the other never


def _pairs(contrast: int) -> Product:
    return Product(Factor(contrast, standard=True), 2, _SUBSET, power=1)


def _corrections(samples: Sequence[tuple[int, Regressors, tuple[int, ...]]], view: View) -> Array:
    """For each: what the design expects of the statistic, and its slope and curvature in a shift of x."""
    hoods = view.hoods
    degree = np.maximum(view.hoods.degree, 1)
    sums = []
    for contrast, regressors, required in samples:
        first = hoods.product(Factor(contrast, standard=True), _SUBSET, 1)
        rows = Sample(None, required).rows(view.values)
        each = np.array([hoods.dependence[0] / degree, first * (degree - 1) / degree, (degree - 1) / 2])
        sums.append(take(view.values.columns[:, regressors.intercept], rows) @ take(each.T, rows))
    return np.array(sums)


class IndependentAssignment(Check):
    name = "independent-assignment"
    of_design = True

    @cached_property
    def _tally(self) -> Callable[[View], Array]:
        return partial(_corrections, self.analysis_plan.samples)

    def tallies(self) -> list[Tally]:
        return [self._tally]

    def targets(self) -> list[Target]:
        targets = []
        for contrast, (one, *_), required in self.analysis_plan.samples:
            part = Component(one, Weight(((_pairs(contrast), 1.0),)), Regressors(one), Less.IN_SAMPLE)
            targets.append(Target(self.model, (Quotient(((part, 1.0),)),), required))
        return targets + self.analysis_plan.totals

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        tests = []
        each = zip(
            self.analysis_plan.samples, self.targets(), evidence.found.tally(self._tally), strict=False
        )
        for (contrast, *_), target, (expected, slope, curvature) in each:
            found = evidence.found.estimates[target]
            shift = self.design.imbalance(self.network.people.facts, contrast)  # another check's to report
            if found.components and found.components.score and found.value is not None:
                excess = float(found.value + (shift**2 * curvature - shift * slope - expected) / found.size)
                # At a small p the drawn scores fall short of their expectation, unless treated units meet.
                variance = max(found.components.score, found.components.expected) / 2
                tests.append((p_value(excess / math.sqrt(variance)), 2 * excess))
        if not tests:
            yield Verdict(
                "skipped",
                "No unit depends on two randomised users, so neighbours' treatments cannot be compared.",
            )
            return
        p, off = min(tests)
        totals = map(evidence.row, self.analysis_plan.totals)
        p = min(1.0, p * len(tests))
        felt = any(abs(off * (total.estimate or 0)) > (total.std_error or 0) / 2 for total in totals)
        details: list[Detail] = [{"factor": 1 + off}]
        if p >= LEVELS[self.name] or abs(off) < (_SLIGHT if felt else _LARGE):
            finding = "Neighbours' treatments are about as alike as the design implies."
            yield Verdict("pass", finding, p_value=p, details=details)
        elif off > 0:
            yield Verdict(
                "warn",
                "Neighbours are in the same arm more often than the design allows, so the estimate "
                f"overstates the effect, by a factor of roughly {1 + off:.2f}.",
                self._remedy(
                    "If whole groups were treated together, name their column with --cluster; if groups had "
                    "different shares treated, with --strata."
                ),
                p,
                details=details,
            )
        else:
            yield Verdict(
                "warn",
                "Neighbours are in the same arm less often than the design allows, so the estimate "
                f"understates the effect, by roughly {-off:.0%}.",
                self._remedy(
                    "If a fixed number was treated in each class or block, name its column with --strata."
                ),
                p,
                details=details,
            )

    def _remedy(self, for_coins: str) -> str:
        if column := self.options.cluster or self.options.strata:
            return f'Column "{column}" does not explain that, so check which groups the assignment used.'
        return for_coins
