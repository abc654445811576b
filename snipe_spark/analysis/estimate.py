"""All that the passes found out about one target."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.adjustment import Adjustment
from snipe_spark.analysis.layout import Layout, SourceSums, UnitSums
from snipe_spark.analysis.scores import Influence, Largest, Scores
from snipe_spark.analysis.study import Study
from snipe_spark.analysis.targets import Target
from snipe_spark.analysis.variance import ScoreSums, VarianceComponents, components, rounding
from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary
from snipe_spark.stats.intervals import critical_value, theorem_bound
from snipe_spark.stats.pairs import PairSums
from snipe_spark.stats.scores import sum_of_squares


class Counts(NamedTuple):
    """Of a sample."""

    units: int = 0
    edges: int = 0
    max_in_degree: int = 0
    max_out_degree: int = 0
    pairs: int = 0

    @staticmethod
    def of(units: UnitSums | None, sources: SourceSums | None) -> Counts:
        reach = (sources.max_out_degree, sources.pairs) if sources else (0, 0)
        return Counts(units.units, units.edges, units.max_in_degree, *reach) if units else Counts()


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
    adjustment: Adjustment | None = None


@dataclass(frozen=True)
class SecondPass(Summary):
    """Over the sources, once the adjustment is fitted."""

    sums: ScoreSums
    denominators: Array  # their squared scores
    largest: dict[int, Largest]
    rerandomisations: dict[int, Array]

    @staticmethod
    def of(found: Scores) -> SecondPass:
        denominators = sum_of_squares(found.adjustment.denominator_gradients @ found.parts)
        return SecondPass(ScoreSums.of(found), denominators, found.largest(), found.rerandomised())


def _arms(layout: Layout, units: UnitSums | None, target: Target) -> Array | None:
    column = target.components[0].column
    if units is None or units.arms is None or column not in layout.compared:
        return None
    return np.asarray(units.arms[list(layout.compared).index(column)])


def unreached(layout: Layout, units: UnitSums | None) -> Iterator[Estimate]:
    note = "no source reaches a unit with this outcome"
    return (Estimate(Counts.of(units, None), _arms(layout, units, target), note) for target in layout.targets)


def estimates_of(
    study: Study, fitted: Adjustment, found: SecondPass, pairs: PairSums | None, own: Mapping[int, Array]
) -> Iterator[Estimate]:
    layout = fitted.layout
    options = study.options
    counts = Counts.of(fitted.units, fitted.sources)
    n = counts.units
    least = np.sqrt(rounding(fitted))
    margins = critical_value(options.confidence) * np.sqrt(found.denominators) / n
    weak = {
        bottom: abs(sum(c * fitted.means[part] for part, c in bottom)) <= margin
        for bottom, margin in zip(fitted.denominators, margins, strict=True)
    }
    for k, variance in enumerate(components(fitted, found.sums, pairs.pairs if pairs else None, own)):
        target = layout.targets[k]
        value = fitted.values[k]
        arms = _arms(layout, fitted.units, target)
        parts = target.components
        too_few = any(
            n <= len(x.regressors.covariates) * x.adjusted or not fitted.sizes[fitted.index[x]] for x in parts
        )
        if too_few or value is None:
            note = "there are too few units to fit the adjustment" if too_few else "its denominator is zero"
            yield Estimate(counts, arms, note)
            continue
        if k in layout.paper and pairs:
            variance.aronow_samii = float(pairs.aronow_samii[layout.paper.index(k)]) / n**2
        if k in layout.paper and options.y_max:
            degrees = (counts.max_in_degree, counts.max_out_degree)
            least_pq = study.network.people.facts.least_pq
            variance.bound = theorem_bound(n, *degrees, options.y_max, target.label.beta, least_pq)
        largest = found.largest.get(k) if variance.score else None
        yield Estimate(
            counts,
            arms,
            value=value if variance.score or variance.correction or abs(value) > least[k] / n else 0.0,
            components=variance,
            weak_denominator=any(weak[each] for each in target.denominators),
            largest=largest.shares(float(found.sums.targets.squares[k])) if largest else (),
            rerandomisations=found.rerandomisations.get(k) if variance.score else None,
            adjustment=fitted,
        )
