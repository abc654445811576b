"""From the parties' source table to each part's sum and credits."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.credits import Credits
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
        loadings = defaultdict[tuple[int, EdgeSubset], Value](float)
        for product, c in self.products():
            for contrast, loading in draws.loading(product.factor).items() if product.order == 1 else ():
                loadings[contrast, product.subset] += c * loading
        found = defaultdict[int, Value](float)
        for (contrast, subset), loading in loadings.items():
            found[contrast] += loading * (
                by_role.sum(axis=0) if subset == EDGES else by_role[int(subset.multiplier)]
            )
        return found

    def on_total(self, contrast: int) -> float:
        """Its multiple of the first-order total of a contrast."""
        whole = (x for x in self.products() if x[0].order == 1 and x[0].subset == EDGES)
        return sum(
            c * (x.factor.share or 0)
            for x, c in whole
            if x.factor.contrast == contrast and x.factor.segment is None
        )


def first_order_sums(design: Design, parts: Sequence[Part], block: Fitted) -> Array:
    draws = design.draws(block.sources)
    xi = [draws.xi(contrast) for contrast in range(design.contrasts)]
    slopes = (part.first_order(draws, block.residuals[part.series].values) for part in parts)
    return np.array([math.fsum(xi[contrast] @ slope for contrast, slope in each.items()) for each in slopes])


def credits_of(design: Design, parts: Mapping[Sample, Sequence[Part]], block: Fitted) -> Iterator[Credits]:
    draws = design.draws(block.sources)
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
            if part.weight.constant:
                level[row] = residuals.predicted * (draws.precision(0) > 0)
        for run in (slice(start, start + _RUN) for start in range(0, len(block.sources), _RUN)):
            yield Credits(
                sample, block.sources[run], {k: each[:, run] for k, each in slopes.items()}, level[:, run]
            )
