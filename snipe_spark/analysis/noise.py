"""Where a total's variance comes from, and how much each step would narrow its interval."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.estimate import Estimate
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.residuals import UnitFit
from snipe_spark.analysis.targets import Target
from snipe_spark.core.arrays import Array
from snipe_spark.network.blocks import Block
from snipe_spark.stats.weights import Weight

_STEPS = 400
CAP = 0.99


class Noise(NamedTuple):
    """Variances, each of which holds the one before."""

    ordinary: float  # of an A/B test with the same covariates
    even: float  # if neighbours' noise were independent, and alike for all
    floor: float  # if it were only independent
    total: float
    hubs: float  # the share of the total that its ten largest scores carry
    capped: float  # the floor, were the outcome capped

    def shares(self) -> dict[str, float]:
        ordinary, even, floor = (min(each / self.total, 1) for each in self[:3])
        even = min(max(even, ordinary), floor)
        ordinary = min(ordinary, floor)
        hubs = min(self.hubs, 1 - floor)
        return {
            "ordinary": ordinary,
            "degree": even - ordinary,
            "heavy_users": floor - even,
            "hubs": hubs,
            "shared": 1 - floor - hubs,
        }


def ordinary_variance(model: Model, fit: UnitFit, contrast: int) -> float:
    facts = model.network.people.facts
    assert facts.shares is not None
    spread = float(facts.shares[contrast, 2]) / facts.sources
    return fit.deviation(fit.residual) ** 2 / fit.units / spread


def unexplained(estimate: Estimate) -> float:
    """The score variance, less what treatment's own effects put into it."""
    found = estimate.components
    return max(found.score - found.explained, found.score / 4) if found else 0.0


def measure_noise(model: Model, asked: Mapping[Target, tuple[UnitFit, Estimate, int]]) -> dict[Target, Noise]:
    """For totals, each with its contrast. Takes a pass over the units."""
    wanted = [(fit, total.components[0].weight) for total, (fit, _, _) in asked.items()]
    sums = model.network.blocks.total(partial(_by_size, model.columns, wanted))
    found = {}
    for k, (total, (fit, estimate, contrast)) in enumerate(asked.items()):
        units, degrees, weights, squares = sums[k]
        deviation = fit.deviation(fit.residual)
        stages = sum(c * c for _, c in total.formula[0].top)
        scale = stages * weights.sum() / max(degrees.sum(), 1) / fit.units**2
        top = int(np.searchsorted(np.cumsum(units), CAP * units.sum()))
        cap = math.sinh((top - _STEPS // 2) / 20) / 10  # in deviations
        capped = squares[: top + 1].sum() + (cap * deviation) ** 2 * degrees[top + 1 :].sum()
        found[total] = Noise(
            ordinary_variance(model, fit, contrast),
            scale * deviation**2 * degrees.sum(),
            scale * squares.sum(),
            unexplained(estimate),
            sum(source.square for source in estimate.largest),
            scale * (capped if cap > 0.25 else squares.sum()),  # a lower cap would erase a rare outcome
        )
    return found


def _by_size(columns: Columns, wanted: list[tuple[UnitFit, Weight]], block: Block) -> dict[int, Array]:
    """By the size of the residual: units, and their sums of d, w² and d r²."""
    view = columns.view(block)
    found = {}
    for k, (fit, weight) in enumerate(wanted):
        counted, residual = fit.values(view.values, fit.unit(fit.intercept), fit.residual)
        step = np.rint(20 * np.arcsinh(10 * residual / fit.deviation(fit.residual))) + _STEPS // 2
        step = np.clip(step, 0, _STEPS - 1).astype(int)
        degree = block.degree * (counted > 0)
        each = counted > 0, degree, (counted > 0) * weight.values(view.hoods) ** 2, degree * residual**2
        found[k] = np.array([np.bincount(step, values, _STEPS) for values in each])
    return found
