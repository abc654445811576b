"""From the parties' source table to each part's sum and credits."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.credits import Credits, first_order_slopes
from snipe_spark.analysis.parties.prediction import Fitted
from snipe_spark.analysis.parties.series import Series, Term
from snipe_spark.core.arrays import Array, Value
from snipe_spark.designs.base import Design
from snipe_spark.network.samples import Sample
from snipe_spark.stats.draws import Draws
from snipe_spark.stats.neighbourhoods import EDGES, EdgeSubset
from snipe_spark.stats.weights import Product, Weight

_RUN = 1 << 15  # sources, whose scores then stay in the cache


def role_subset(role: int) -> EdgeSubset:
    return EdgeSubset("all", str(role))


class Part(NamedTuple):
    """The sum over events of a series × a weight."""

    series: Series
    weight: Weight
    whole: bool = False  # a source's score is all of its events' terms, and not only what its own coin adds

    def products(self) -> Iterator[tuple[Product, float]]:
        return ((term, c) for term, c in self.weight.terms if isinstance(term, Product))

    def joint_terms(self, draws: Draws) -> dict[Term, float]:
        """As multiples of the terms that are summed. `draws` may be any of the design's."""
        found = defaultdict[Term, float](float)
        for product, c in self.products():
            if product.order > 1:
                factor, scale = draws.as_multiple(product.factor)
                found[factor, product.order] += c * scale**product.order
        return found

    def first_order(self, draws: Draws, by_role: Array) -> dict[int, Value]:
        """By contrast: the slope of each source."""
        return first_order_slopes(
            self.weight, draws, lambda x: by_role.sum(axis=0) if x == EDGES else by_role[int(x.multiplier)]
        )

    def on_total(self, contrast: int) -> float:
        """Its multiple of the first-order total of a contrast."""
        if self.whole:  # its scores already count what two parties share twice
            return 0.0
        totals = (x for x in self.products() if x[0].order == 1 and x[0].subset == EDGES)
        return sum(
            c * (x.factor.share or 0)
            for x, c in totals
            if x.factor.contrast == contrast and x.factor.segment is None
        )


def runs_of(design: Design, block: Fitted) -> Iterator[Fitted]:
    return map(block.among, design.batches(block.sources, _RUN))


def first_order_sums(design: Design, parts: Sequence[Part], block: Fitted) -> Array:
    draws = design.draws(block.sources)
    xi = [draws.xi(contrast) for contrast in range(design.contrasts)]
    slopes = (part.first_order(draws, block.residuals[part.series].values) for part in parts)
    return np.array([math.fsum(xi[contrast] @ slope for contrast, slope in each.items()) for each in slopes])


def _without_own_coin(part: Part, draws: Draws, block: Fitted) -> Array:
    """Each source's events, weighted by the other parties' coins. An event with no weight adds no noise."""
    found = part.weight.constant * block.residuals[part.series].values.sum(axis=0)
    for product, c in part.products():
        if product.subset == EDGES:
            factor, scale = draws.as_multiple(product.factor)
            found += (
                c * scale**product.order * block.summed(part.series, "joint", (factor, product.order + 1))
            )
    return np.asarray(found)


def credits_of(design: Design, parts: Mapping[Sample, Sequence[Part]], block: Fitted) -> list[Credits]:
    draws = design.draws(block.sources)
    found = []
    for sample, own in parts.items():
        slopes = {contrast: np.zeros((len(own), len(block.sources))) for contrast in range(design.contrasts)}
        level = np.zeros((len(own), len(block.sources)))
        for row, part in enumerate(own):
            residuals = block.residuals[part.series]
            for contrast, slope in part.first_order(draws, residuals.slopes).items():
                slopes[contrast][row] += slope
            for term, multiple in part.joint_terms(draws).items():
                if not multiple:
                    continue
                joint = design.centred(block.sources, block.summed(part.series, "joint", term))
                for contrast, loading in draws.loading(term[0]).items():
                    slopes[contrast][row] += multiple * loading * joint
            if part.whole:
                level[row] = design.centred(block.sources, _without_own_coin(part, draws, block))
                for contrast, slope in slopes.items():
                    level[row] += draws.xi(contrast) * slope[row]
                    slope[row] = 0
            elif part.weight.constant:
                level[row] = part.weight.constant * residuals.predicted
        found.append(Credits(sample, block.sources, slopes, level * (draws.precision(0) > 0), weighted=True))
    return found
