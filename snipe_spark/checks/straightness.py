"""Is the outcome straight in the number of treated neighbours, as β = 1 assumes?"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import chdtrc, comb, ndtr, ndtri

from snipe_spark.analysis.columns import View
from snipe_spark.analysis.credits import Tally
from snipe_spark.analysis.dose import DoseSums, dose_points, dose_sums
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.support import curve_obstacle, order_obstacle
from snipe_spark.analysis.targets import Less, Target
from snipe_spark.checks.base import (
    Evidence,
    HypothesisCheck,
    Verdict,
)
from snipe_spark.checks.gaps import NEGLIGIBLE_GAP
from snipe_spark.checks.levels import LEVELS
from snipe_spark.checks.spillover import spillover_probes
from snipe_spark.core.arrays import Value
from snipe_spark.stats.curves import (
    ANY_FRIEND,
    Curves,
    missed_by_polynomial,
    missed_by_saturation,
)
from snipe_spark.stats.draws import Draws, Factor
from snipe_spark.stats.intervals import critical_value, p_value
from snipe_spark.stats.neighbourhoods import EdgeSubset, Neighbourhoods
from snipe_spark.stats.weights import Product, Slope, Term, Weight

_SUBSET = EdgeSubset("others", "plain")
_ORDERS = (2, 3)
_POLYNOMIAL_SHARE = 0.18
_SATURATION_SHARE = 0.77
_ANY_FRIEND_SHARE = 0.05  # of that level
_HARMLESS_CURVATURE = 0.02  # of the estimate
_ANY_AMOUNT = 1000  # times the spillover


@dataclass(frozen=True)
class _Uncorrelated:
    """Takes from e_2/d² the mean that strata give it. Being fixed, it adds to no score."""

    def values(self, hoods: Neighbourhoods) -> Value:
        return np.asarray(-hoods.dependence[1] / np.maximum(hoods.size(_SUBSET), 1.0) ** 2)

    def slopes(self, sources: Draws) -> Iterator[Slope]:
        return iter(())


class CurveCheck(HypothesisCheck):
    """Its probes are terms in several neighbours' treatments, on the residuals over the units."""

    def _probe(self, asked: Hypothesis, *terms: Term) -> Target:
        weight = Weight(tuple((term, 1.0) for term in terms))
        adjusted = self.analysis_plan.adjusted
        part = adjusted.part(asked.outcome, asked.comparison.contrast, weight)
        return adjusted.ask(asked).probe(part._replace(less=Less.IN_SAMPLE))

    def _z(self, evidence: Evidence, target: Target, order: float) -> float | None:
        """As a normal deviate. The scores count each term `order` times, and hubs leave few scores."""
        found = evidence.found.estimates[target]
        if not (found.components and found.components.score and found.value is not None):
            return None
        t = found.value / math.sqrt(found.components.score / order)
        df = found.components.df
        return math.copysign(float(ndtri(max(p_value(t, df and df / order) / 2, 1e-300))), t)


class Straightness(CurveCheck):
    name = "straightness"

    @cached_property
    def _dose(self) -> Callable[[View], dict[int, DoseSums]]:
        outcomes = range(len(self.columns.measures.outcomes))
        return partial(dose_sums, self.columns, outcomes, self.design.comparisons[0].contrast)

    def tallies(self) -> list[Tally]:
        return [self._dose]

    def _polynomials(self, asked: Hypothesis) -> list[Target]:
        second, third = (
            Product(Factor(asked.comparison.contrast, standard=True), m, _SUBSET, m) for m in _ORDERS
        )
        return [self._probe(asked, second, _Uncorrelated()), self._probe(asked, third)]

    def _saturations(self, asked: Hypothesis) -> list[Target]:
        if (p := self.network.one_p) is None or self.options.beta > 1:
            return []
        by_count = Product(Factor(0, standard=True), 2, _SUBSET, decay=1 - 0.3 * p)  # as in 1 − 0.7^t
        return [self._probe(asked, by_count), self._probe(asked, ANY_FRIEND)]

    def _joint(self, asked: Hypothesis) -> list[Target]:
        """A unit's own treatment acting with its neighbours'. At p = 0.5 that biases nothing."""
        network = self.network
        contrast = asked.comparison.contrast
        if not network.has_own or network.one_p == 0.5 or order_obstacle(network, 2) or self.options.beta > 1:
            return []
        return [self._probe(asked, Product(Factor(contrast, standard=True), 1, _SUBSET, 1, own=contrast))]

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        """First the spillover that a straight line implies."""
        line = spillover_probes(self.analysis_plan, hypothesis)[0]
        if "straightness" in self.design.obstacles:
            return [line]
        return [
            line,
            *self._polynomials(hypothesis),
            *self._saturations(hypothesis),
            *self._joint(hypothesis),
        ]

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        """With the dose picture of the first arm."""
        first = [
            each for each in self.analysis_plan.foundations if each.comparison == self.design.comparisons[0]
        ]
        for verdict, each in zip(super().verdicts(evidence), first, strict=True):
            sums = evidence.found.tally(self._dose)[each.outcome]
            y = self.columns.measures.outcomes[each.outcome]
            spillover = evidence.found.estimates[self._probes[each][0]].value or 0.0
            slope = spillover / self.network.people.launched_share  # a launch may treat only some neighbours
            yield replace(verdict, details=dose_points(sums, y.centre, slope, self.options.confidence))

    def _curvature(self, evidence: Evidence, asked: Hypothesis) -> tuple[float, float] | None:
        """The p-value, and roughly how far the curve leaves the line."""
        units_by_degree = self.network.units_by_neighbours
        facts = self.network.people.facts
        degree, units = np.maximum(np.array(list(units_by_degree.items()), dtype=float).T, 1)
        assert facts.shares is not None
        pq = facts.shares[asked.comparison.contrast, 2] / facts.sources
        squares = []
        curvature = 0.0
        for order, target in zip(_ORDERS, self._polynomials(asked), strict=True):
            spread = units @ (comb(degree, order) / degree ** (2 * order))  # Σ var(e_m/d^m)
            if order > self.options.beta and spread and (z := self._z(evidence, target, order)) is not None:
                total = (evidence.found.estimates[target].value or 0) * units.sum()
                squares.append(z * z)
                curvature += abs(total) / spread / math.factorial(order) / pq ** (order / 2) / 4
        return (float(chdtrc(len(squares), sum(squares))), curvature) if squares else None

    def _saturation(self, evidence: Evidence, asked: Hypothesis, spillover: float) -> float:
        """The p-value of the two shapes that sums over shares are slow to see, with their weights."""
        if not (targets := self._saturations(asked)):
            return 1.0
        curves = Curves(self.network.units_by_neighbours, self.network.one_p or 0)
        found = [1.0]
        # Each further friend adds less: a curvature against the spillover's own sign.
        if (z := self._z(evidence, targets[0], 2)) is not None:
            found.append(float(ndtr(z * math.copysign(1, spillover))) / _SATURATION_SHARE)
        if (
            curves.shows_no_friend
            and (z := self._z(evidence, targets[1], curves.mean_order(ANY_FRIEND))) is not None
        ):
            found.append(p_value(z) / _ANY_FRIEND_SHARE)
        return min(found)

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        options = self.options
        name = self.outcome_name(hypothesis)
        if reason := self.design.obstacles.get("straightness"):
            return Verdict("skipped", reason)
        if evidence.design_in_doubt:
            return Verdict("skipped", "Straightness cannot be judged until the design is described rightly.")
        if not (found := self._curvature(evidence, hypothesis)):
            return Verdict("skipped", f"The data cannot show a curve beyond β = {options.beta}.")
        p, curvature = found
        spillover = evidence.found.estimates[probes[0]].value or 0.0
        p = self.corrected(min(p / _POLYNOMIAL_SHARE, self._saturation(evidence, hypothesis, spillover)))
        if p < LEVELS[self.name] and curvature > _HARMLESS_CURVATURE * abs(spillover):
            if options.curved:
                allowed = f'The spillover on "{name}" is curved, which the headline allows for.'
                return Verdict("pass", allowed, p_value=p, could_fail=False)
            return Verdict("warn", self._finding(name), self._remedy(evidence, hypothesis), p)
        joint = max(
            (abs(self._z(evidence, target, 2) or 0) for target in self._joint(hypothesis)), default=0.0
        )
        matters = joint > NEGLIGIBLE_GAP * math.sqrt(self.network.facts.units)
        if (joint_p := self.corrected(p_value(joint))) < LEVELS["own-with-neighbours"] and matters:
            finding = (
                f'The effect of treated neighbours on "{name}" depends on a '
                "unit's own treatment, so the headline is the slope at the tested share and not the effect "
                "of a launch."
            )
            return Verdict("warn", finding, "Use --beta 2, or a ramp (--stage).", joint_p)
        unseen = None if options.curved else self._unseen(evidence, hypothesis, spillover)
        return Verdict(
            "pass", "No curve was found in the effect of treated neighbours.", p_value=p, unseen=unseen
        )

    def _unseen(self, evidence: Evidence, asked: Hypothesis, spillover: float) -> tuple[float, float] | None:
        """The widest that any one shape could add, at a strength that its probe does not reject."""
        facts = self.network.people.facts
        if self.design.sampled or facts.shares is None:
            return None
        degree, units = np.maximum(np.array(list(self.network.units_by_neighbours.items()), dtype=float).T, 1)
        p = float(facts.shares[asked.comparison.contrast, 1]) / facts.sources
        ends = [0.0]
        shapes = [
            (target, order, missed_by_polynomial(order, degree, units, p))
            for order, target in zip(_ORDERS, self._polynomials(asked), strict=True)
            if order > self.options.beta
        ]
        shapes += [
            (target, 2, missed_by_saturation(degree, units, p)) for target in self._saturations(asked)[:1]
        ]
        for target, order, missed in shapes:
            if (found := evidence.found.estimates[target]).components and found.value is not None:
                quantile = critical_value(self.options.confidence, found.components.df)
                margin = quantile * math.sqrt(found.components.score / order)
                ends += [missed * (found.value - margin), missed * (found.value + margin)]
        most = _ANY_AMOUNT * (abs(spillover) + (evidence.row(self.probes(asked)[0]).std_error or 0))
        least, greatest = (
            end if abs(end) <= most else math.copysign(math.inf, end) for end in (min(ends), max(ends))
        )
        return least, greatest

    def _finding(self, name: str) -> str:
        what = "is the slope at the tested share and not" if self.options.beta == 1 else "may not be"
        return (
            f'The spillover on "{name}" is curved: each further treated neighbour does not add the same '
            f"amount. So the headline {what} the effect of a launch."
        )

    def _remedy(self, evidence: Evidence, asked: Hypothesis) -> str:
        ramp = "ramp the test through several shares and use --stage"
        if reason := curve_obstacle(self.network, self.options):
            higher = "" if order_obstacle(self.network, 3) else "use --beta 3, or "
            return f"To allow for it, {higher}{ramp}. --curved does not apply here: {reason}."
        evidence.further += [
            (self.analysis_plan.curved, each)
            for each in self.analysis_plan.hypotheses
            if asked.outcome in each.metric.outcomes
        ]
        lead = "with the estimand tte, " if self.analysis_plan.estimands[0] in ("direct", "order") else ""
        lead += "without --absorb, " if self.options.absorb else ""
        return (
            f"The row snipe-curved allows for it if it is smooth, and {lead}--curved tests that and makes "
            f"it the headline. For a narrower interval, {ramp}."
        )
