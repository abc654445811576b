"""The variances of docs/method.md, in its symbols: S, S̄, E, b, L, κ and P, and how they combine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from snipe_spark.analysis.absorption import Absorbable, possible_loss
from snipe_spark.analysis.adjustment import Adjustment
from snipe_spark.analysis.columns import View
from snipe_spark.analysis.layout import ROUNDING
from snipe_spark.analysis.scores import Scores
from snipe_spark.core.arrays import Array, row_sums, take
from snipe_spark.core.summary import Summary
from snipe_spark.designs.base import Design
from snipe_spark.network.samples import Sample
from snipe_spark.stats.scores import ScoreSummary, sum_of_squares
from snipe_spark.stats.weights import Moment, Weight, scores

NEED_PAIRS = ("robust", "neighborhood", "aronow-samii")
TIGHTENED = ("auto", "robust", "exposure")  # those that use κ, b and L
PLAIN_ONLY = ("aronow-samii", "bound")
COSTLY_PAIRS = 20_000_000
_IDLE = 0.025  # of a variance, and so half as much of an interval


@dataclass
class VarianceComponents:
    """Of one estimate. Each sum is already divided by n²."""

    score: float = 0.0  # S
    expected: float = 0.0  # S̄
    explained: float = 0.0  # E
    fit_bias: float = 0.0  # b
    clear_bias: float = 0.0  # cb
    loss: float = 0.0  # L, which is on the scale of the estimate
    once: float = 1.0  # κ
    pairs: float | None = None  # P
    df: float | None = None
    correction: float = 0.0  # what the correction for a curve adds to each variance
    aronow_samii: float | None = None
    bound: float | None = None

    def _with_bias(self, variance: float) -> float:
        """A b that is noise adds as an error would. One that is a bias moves the interval's end."""
        return variance + self.fit_bias**2 + abs(self.clear_bias) * math.sqrt(variance)

    def variances(self) -> dict[str, float | None]:
        """By name; None where the components were not computed."""
        floor = max(self.score, self.expected)
        pairs = self.pairs
        widened = self.score + math.sqrt(self.score * min(self.explained, self.score))
        first_order = {
            "score": self.score,
            "conservative": 2 * self.score,
            "neighborhood": None if pairs is None else max(self.score, pairs),
            "robust": None if pairs is None else self._with_bias(max(self.once * floor, pairs)),
            "exposure": self._with_bias(self.once * max(floor, widened)),
            "aronow-samii": self.aronow_samii,
            "bound": self.bound,
        }
        return {name: None if each is None else each + self.correction for name, each in first_order.items()}


@dataclass(frozen=True)
class ScoreSums(Summary):
    targets: ScoreSummary
    corrected: ScoreSummary  # of the targets that have a correction, with it
    explained: Array  # E, by target: of the part of the outcome that exposure explains
    part_squares: Array  # S and E, by part
    part_explained: Array
    absorbable: dict[int, Absorbable]  # by part

    @staticmethod
    def of(found: Scores) -> ScoreSums:
        gradients = found.adjustment.gradients
        slopes = {contrast: gradients @ slope for contrast, slope in found.slopes.items()}
        expected = sum_of_squares(gradients @ found.level) + found.sources.variance(slopes)
        return ScoreSums(
            targets=ScoreSummary.of(gradients @ found.parts, expected),
            corrected=ScoreSummary.of(found.adjustment.corrected_gradients @ found.parts),
            explained=sum_of_squares(gradients @ found.explained),
            part_squares=sum_of_squares(found.parts),
            part_explained=sum_of_squares(found.explained),
            absorbable={
                index: Absorbable.of(leverage, found.piece.degree)
                for index, leverage in found.leverages.items()
            },
        )


def rounding(fitted: Adjustment) -> Array:
    """By target: an S below this is what rounding leaves of the unadjusted scores."""
    parts = zip(fitted.layout.parts, fitted.outcomes, strict=True)
    unadjusted = np.array([fitted.gram(part.fit)[y, y] if part.fit else 0 for part, y in parts])
    return np.asarray(ROUNDING * (fitted.gradients.power(2) @ unadjusted))


def components(
    fitted: Adjustment, sums: ScoreSums, pairs: Array | None, own: Mapping[int, Array]
) -> list[VarianceComponents]:
    """By target. `pairs` is P of those that are paired, and `own` comes from `own_terms`."""
    layout = fitted.layout
    n = fitted.units.units
    summary = sums.targets

    def by_target(by_part: Array) -> list[float]:
        return list((fitted.gradients @ by_part / n).tolist())

    part_bias = fitted.weighted(fitted.coefficients.shift)
    part_clear_bias = fitted.weighted(fitted.coefficients.clear_shift)
    fit_bias = by_target(part_bias)
    clear_bias = by_target(part_clear_bias)
    losses = by_target(_losses(fitted, sums, part_bias, part_clear_bias))
    paired = {} if pairs is None else dict(zip(layout.paired, pairs.tolist(), strict=True))
    found = []
    for k, varies in enumerate((summary.squares > rounding(fitted)).tolist()):
        squares = float(summary.squares[k])
        each = VarianceComponents()
        if varies:
            each = VarianceComponents(
                score=squares / n**2,
                expected=float(summary.expected[k]) / n**2,
                explained=float(sums.explained[k]) / n**2,
                fit_bias=fit_bias[k],
                clear_bias=clear_bias[k],
                loss=losses[k],
                df=summary.df(k),
            )
        each.pairs = varies * paired[k] / n**2 if k in paired else None
        if k in own:
            exact, counted = own[k].tolist()
            if k in layout.corrected:
                place = layout.corrected.index(k)
                whole = float(sums.corrected.squares[place])
                each.correction = (exact + max(whole - squares - counted, 0)) / n**2
                each.df = sums.corrected.df(place) if each.correction else each.df
            elif varies:
                each.once = max(1 + (exact - counted) / squares, 1 / layout.targets[k].label.beta)
        found.append(each)
    return found


def _losses(fitted: Adjustment, sums: ScoreSums, fit_bias: Array, clear_bias: Array) -> Array:
    """L of each part's sum. It rests on that part alone, so it is the same whatever else is asked."""
    losses = np.zeros(len(fitted.layout.parts))
    for index, absorbable in sums.absorbable.items():
        alone = VarianceComponents(
            score=sums.part_squares[index],
            explained=sums.part_explained[index],
            fit_bias=fit_bias[index],
            clear_bias=clear_bias[index],
        )
        error = math.sqrt(alone.variances()["exposure"] or 0) * fitted.per_unit[index]
        losses[index] = possible_loss(fitted, index, absorbable, error) * fitted.sizes[index]
    return losses


def pairs_are_idle(fitted: Adjustment, sums: ScoreSums) -> bool:
    """Whether P is costly, and could exceed S by so little that `exposure` does as well.

    At the first order it adds a covariance of at most √(SE), and a noise that grows with the pairs of a unit.
    """
    layout = fitted.layout
    pairs = fitted.sources.pairs
    paired = fitted.layout.paired
    return bool(
        pairs > COSTLY_PAIRS
        and math.sqrt(2 * pairs) / fitted.units.units < _IDLE
        and not any(layout.targets[k].joint for k in paired)
        and (sums.explained[paired] <= _IDLE**2 * sums.targets.squares[paired]).all()
    )


def overcounted(fitted: Adjustment, tighten: bool) -> dict[int, dict[Weight, Array]]:
    """The targets whose scores count a term more than once: for each weight, the columns that it multiplies.

    Of a corrected target, only the correction's weights count.
    """
    layout = fitted.layout
    rows = [
        (k, row, True) for k, row in zip(layout.corrected, fitted.corrected_gradients.toarray(), strict=True)
    ]
    rows += [
        (k, fitted.gradients[[k]].toarray()[0], False)
        for k in layout.paired
        if tighten and layout.targets[k].joint
    ]
    return {
        k: {
            weight: fitted.coefficients.slope[:, using] @ row[using]
            for (weight, over_units), using in layout.groups.items()
            if over_units == correction and row[using].any()
        }
        for k, row, correction in rows
        if fitted.values[k] is not None
    }


def own_terms(
    design: Design, targets: Mapping[Sample, Mapping[int, Mapping[Weight, Array]]], view: View
) -> dict[Sample, dict[int, Array]]:
    """For κ, by sample and target: Σ X_i², and the squares of the same units' edge terms, which S holds."""
    block, values, hoods = view
    ties = view.block.ties
    edges = design.draws(ties.edge)
    is_own = ties.is_own

    def along(moment: Moment) -> Array:
        (part, multiplier), by = moment
        each = np.repeat(np.broadcast_to(by.values(hoods) if by else 1.0, len(block.units)), hoods.degree)
        each = each * ties.multipliers.get(multiplier, 1.0)
        return np.asarray(each if part == "all" else each * (is_own == (part == "own")))

    @cache
    def products(a: Weight, b: Weight) -> Array:
        terms = [scores(edges, weight.slopes(edges, along)) for weight in dict.fromkeys([a, b])]
        return row_sums(ties.indptr, terms[0] * terms[-1])

    found: dict[Sample, dict[int, Array]] = {sample: {} for sample in targets}
    for sample, matrix, rows in values.samples(targets):
        for k, by_weight in targets[sample].items():
            residuals = {weight: matrix @ coefficients for weight, coefficients in by_weight.items()}
            whole = sum(
                (take(w.values(hoods), rows) * r for w, r in residuals.items()), np.zeros(len(matrix))
            )
            counted = sum(
                (1 + (a != b)) * float((residuals[a] * residuals[b]) @ take(products(a, b), rows))
                for a, b in combinations_with_replacement(residuals, 2)
            )
            found[sample][k] = np.array([whole @ whole, counted])
    return found


def pair_terms(
    fitted: Adjustment, matrix: Array, weights: Mapping[Weight, Array], rows: Array | None
) -> tuple[Array, Array]:
    """For P: X − X̄ of each paired target. And X of those that have the paper's variance."""
    layout = fitted.layout
    slope, level, *_ = fitted.coefficients
    gradients = fitted.gradients[layout.paired].toarray().T
    terms = matrix @ (level * fitted.constants @ gradients)
    for (weight, _), using in layout.groups.items():
        coefficients = slope[:, using] @ gradients[using]
        if (touched := np.flatnonzero(coefficients.any(axis=0))).size:
            terms[:, touched] += take(weights[weight], rows)[:, None] * (matrix @ coefficients[:, touched])
    raw = np.ascontiguousarray(terms[:, [layout.paired.index(k) for k in layout.paper]])
    totals = fitted.weighted(slope) + fitted.constants * (fitted.units.columns @ level)
    means = np.zeros_like(level)
    means[fitted.intercepts, np.arange(len(totals))] = totals * fitted.per_unit
    return terms - matrix @ (means @ gradients), raw
