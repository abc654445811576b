"""The seam between a route, which credits each source, and all that follows from the credits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import pyarrow as pa

from snipe_spark.analysis.columns import View
from snipe_spark.analysis.linearised import Linearised
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.residuals import UnitFit
from snipe_spark.analysis.targets import Component, Target
from snipe_spark.analysis.variance import Dependence
from snipe_spark.core.arrays import Array, Value
from snipe_spark.engines.base import Dataset
from snipe_spark.network.samples import Sample
from snipe_spark.stats.draws import Draws
from snipe_spark.stats.neighbourhoods import EdgeSubset
from snipe_spark.stats.weights import Product, Weight

Tally = Callable[[View], object]  # any further summary of a block of units, which rides the first pass


def parts_of(targets: Iterable[Target]) -> list[Component]:
    """In the order of the rows of their credits."""
    return list(dict.fromkeys(part for target in targets for part in target.components))


def first_order_slopes(
    weight: Weight, draws: Draws, credit: Callable[[EdgeSubset], Array]
) -> dict[int, Value]:
    """By contrast: what each source's ξ multiplies, from its credit along each subset of the weight."""
    loadings = defaultdict[tuple[int, EdgeSubset], Value](float)
    for term, c in weight.terms:
        if isinstance(term, Product) and term.order == 1:
            for contrast, loading in draws.loading(term.factor).items():
                loadings[contrast, term.subset] += c * loading
    found = defaultdict[int, Value](float)
    for (contrast, subset), loading in loadings.items():
        found[contrast] += loading * credit(subset)
    return found


class Credits(NamedTuple):
    """Of some sources, less their prediction. A part's score is its constant × `level` + Σ ξ × `slopes`.

    Each array but `reached` is parts × sources.
    """

    sample: Sample
    sources: pa.Table
    slopes: Mapping[int, Array]  # by contrast
    level: Array
    reached: Array | None = None  # how many units each source reaches, where that is known
    explained: Array | None = None  # the scores of what the treatments explain of each part
    unit_scores: Array | None = None  # and those of its residuals from one fit to all units
    weighted: bool = False  # `level` already holds the constant


class Totals(NamedTuple):
    """Of one sample."""

    means: Mapping[Component, float]
    sizes: Array  # by part: how many units it is a mean of
    units: int
    edges: int = 0
    max_in_degree: int = 0
    arms: Mapping[int, Array] = {}  # by column, for a difference in means: (arm, power)
    unit_fit: Callable[[Component], UnitFit | None] = lambda part: None


class Credited(NamedTuple):
    """What a route has found for some samples. One with no unit has no totals."""

    samples: Sequence[Sample]
    totals: Mapping[Sample, Totals]
    credits: Dataset[Credits]
    # By sample and target, given the most pairs of units that share a source in any of them.
    dependence: Callable[[Mapping[Sample, Linearised], int], Mapping[Sample, Mapping[int, Dependence]]]
    tallies: Mapping[Tally, object] = {}


class Route(Protocol):
    def __call__(
        self, model: Model, targets: Mapping[Sample, Sequence[Target]], tallies: Sequence[Tally]
    ) -> Iterable[Credited]:
        """As many samples at a time as there is room for."""
