"""The one pipeline: from any route's credits to all that is known about each target."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar, cast

from snipe_spark.analysis.columns import View
from snipe_spark.analysis.credits import Credited, Route, Tally, Totals
from snipe_spark.analysis.linearised import Linearised
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.residuals import UnitFit
from snipe_spark.analysis.scores import Influence, ScoreSums, score_sums
from snipe_spark.analysis.targets import Component, Target, value_of
from snipe_spark.analysis.variance import Dependence, VarianceComponents
from snipe_spark.core.arrays import Array
from snipe_spark.network.samples import Sample
from snipe_spark.stats.intervals import critical_value, theorem_bound

T = TypeVar("T")
_ROUNDING = 1e-22  # a sum of squares this far below those that it was taken from is zero
_UNREACHED = "no randomised user affects a unit with this outcome"


class Counts(NamedTuple):
    """Of a sample."""

    units: int = 0
    edges: int = 0
    max_in_degree: int = 0
    max_out_degree: int = 0
    pairs: int = 0


@dataclass(frozen=True)
class Estimate:
    counts: Counts
    arms: Array | None = None  # for the difference in means: (arm, power)
    note: str | None = None  # why there is no value
    value: float | None = None
    components: VarianceComponents | None = None
    weak_denominator: bool = False
    largest: Sequence[Influence] = ()  # each `square` as a share of the variance
    rerandomisations: Array | None = None
    size: float = 0.0  # how many units it is a mean of, with the weights of their rows
    unit_fit: Callable[[], UnitFit | None] = lambda: None
    means: Mapping[Component, float] = field(default_factory=dict)  # of its sample's parts


class Findings:
    """What the passes have found so far."""

    def __init__(self, route: Route):
        self.estimates: dict[Target, Estimate] = {}
        self._tallies: dict[Tally, object] = {}
        self._route = route

    def tally(self, tally: Callable[[View], T]) -> T:
        return cast(T, self._tallies[tally])

    def add(self, targets: Iterable[Target], tallies: Sequence[tuple[Model, Tally]] = ()) -> Findings:
        """The targets and tallies of one model share their passes."""
        by_study: dict[Model, dict[Sample, list[Target]]] = defaultdict(lambda: defaultdict(list))
        for target in dict.fromkeys(targets):
            if target.model and target not in self.estimates:
                by_study[target.model][target.sample].append(target)
        for model, by_sample in by_study.items():
            for credited in self._route(model, by_sample, [tally for of, tally in tallies if of is model]):
                self._tallies |= credited.tallies
                self.estimates |= _estimates(model, by_sample, credited)
        return self


def _estimates(
    model: Model, targets: Mapping[Sample, Sequence[Target]], credited: Credited
) -> Iterator[tuple[Target, Estimate]]:
    linear = {x: Linearised(targets[x], totals.means, totals.sizes) for x, totals in credited.totals.items()}
    sums = credited.credits.reduce(partial(score_sums, model.network.design, linear)) or {}
    pairs = max((each.pairs for each in sums.values()), default=0)
    dependence = credited.dependence({sample: linear[sample] for sample in sums}, pairs)

    for sample in credited.samples:
        totals = credited.totals.get(sample)
        if totals and sample in sums:
            found = _of_a_sample(model, totals, linear[sample], sums[sample], dependence.get(sample, {}))
        else:
            counts = Counts(totals.units, totals.edges, totals.max_in_degree) if totals else Counts()
            found = (Estimate(counts, _arms(totals, target), _UNREACHED) for target in targets[sample])
        yield from zip(targets[sample], found, strict=True)


def _arms(totals: Totals | None, target: Target) -> Array | None:
    return totals.arms.get(target.components[0].column) if totals else None


def _of_a_sample(
    model: Model, totals: Totals, linear: Linearised, sums: ScoreSums, dependence: Mapping[int, Dependence]
) -> Iterator[Estimate]:
    options = model.options
    counts = Counts(totals.units, totals.edges, totals.max_in_degree, sums.max_out_degree, sums.pairs)
    rounding = _ROUNDING * (linear.gradients.power(2) @ sums.parts)
    critical = critical_value(options.confidence)
    weak = {
        bottom: abs(value_of(bottom, linear.means)) <= critical * math.sqrt(variance)
        for bottom, variance in zip(linear.denominators, sums.denominators, strict=True)
    }

    for k, (target, value) in enumerate(zip(linear.targets, linear.values, strict=True)):
        arms = _arms(totals, target)
        sizes = [totals.sizes[linear.index[part]] for part in target.components]
        if value is None or not all(sizes):
            yield Estimate(counts, arms, "its denominator is zero" if all(sizes) else _UNREACHED)
            continue

        varies = bool(sums.targets.squares[k] > rounding[k])
        variance = _components(linear, sums, k, dependence.get(k, Dependence()), varies)
        if (
            target.plain_total
            and target.paired
            and options.y_max
            and "paper" not in model.network.design.obstacles
        ):
            degrees = (counts.max_in_degree, counts.max_out_degree)
            least_pq = model.network.people.facts.least_pq
            variance.bound = theorem_bound(counts.units, *degrees, options.y_max, target.label.beta, least_pq)
        yield Estimate(
            counts,
            arms,
            value=value if varies or variance.correction or value**2 > rounding[k] else 0.0,
            components=variance,
            weak_denominator=any(weak[each] for each in target.denominators),
            largest=sums.influences[k].shares(variance.score) if varies and k in sums.influences else (),
            rerandomisations=sums.rerandomisations.get(k) if varies else None,
            size=float(sizes[0]),
            means=linear.means,
            unit_fit=partial(totals.unit_fit, target.components[0]),
        )


def _components(
    linear: Linearised, sums: ScoreSums, k: int, known: Dependence, varies: bool
) -> VarianceComponents:
    summary = sums.targets
    squares = float(summary.squares[k])
    unit_squares = float(sums.unit_squares[k])
    found = VarianceComponents(aronow_samii=known.aronow_samii)
    if varies:
        found.score = squares
        found.expected = float(summary.expected[k])
        found.explained = float(sums.explained[k])
        found.df = summary.df(k)
    if known.pairs is not None:  # what it adds to the S of its own residuals is the scores' covariance
        found.pairs = varies * (known.pairs + (squares - unit_squares))
    if known.covariance is not None:
        found.pairs = varies * (summary.variance(k) + known.covariance)
    if known.own and k in linear.corrected:
        exact, counted = known.own
        place = linear.corrected.index(k)
        found.correction = exact + max(float(sums.corrected.squares[place]) - squares - counted, 0)
        found.df = sums.corrected.df(place) if found.correction else found.df
    elif known.own and varies:
        exact, counted = known.own
        found.once = max(1 + (exact - counted) / max(squares, unit_squares), 1 / linear.targets[k].label.beta)
    return found
