"""The weight of each estimand. `contrast` picks the arm that is compared with control."""

from __future__ import annotations

import math
from collections.abc import Sequence

from numpy.polynomial import Polynomial

from snipe_spark.stats.draws import Factor
from snipe_spark.stats.neighbourhoods import EDGES, OTHERS, EdgeSubset
from snipe_spark.stats.weights import Product, Weight


def total_effect(beta: int, contrast: int = 0, *, above: int = 0, subset: EdgeSubset = EDGES) -> Weight:
    """The weight of SNIPE(β), or what it adds to that of SNIPE(`above`)."""
    ends = ((1.0, 1.0), (0.0, -1.0))
    orders = range(above + 1, beta + 1)
    return Weight(
        tuple((Product(Factor(contrast, share), m, subset), sign) for share, sign in ends for m in orders)
    )


def launch_effect(beta: int, segment: int, contrast: int = 0) -> Weight:
    """Of treating one segment of the sources, and nobody else."""
    ends = ((Factor(contrast, 1.0, segment=segment), 1.0), (Factor(contrast, 0.0), -1.0))
    return Weight(tuple((Product(factor, m), sign) for factor, sign in ends for m in range(1, beta + 1)))


def direct_effect(beta: int, contrast: int = 0, subset: EdgeSubset | None = None) -> Weight:
    """`subset` is for a design in which a unit's own ξ alone does not isolate its own treatment."""
    terms = [Product(Factor(contrast, 0.0), m, OTHERS, own=contrast) for m in range(beta)]
    if subset:
        terms[0] = Product(Factor(contrast), 1, subset)
    return Weight(tuple((term, 1.0) for term in terms))


def mean_outcome(beta: int, rollout: float, contrast: int = 0) -> Weight:
    """μ(π), the mean outcome if each source were treated with probability π."""
    nodes = _nodes(beta)
    shares = [math.prod((rollout - b) / (a - b) for b in nodes if b != a) for a in nodes]
    return _from_nodes(beta, contrast, shares, constant=1.0)


def observed_mean(contrast: int = 0) -> Weight:
    return Weight(((Product(Factor(contrast), 1), 0.0),), constant=1.0)


def effect_of_order(beta: int, order: int, contrast: int = 0) -> Weight:
    """TE(α): the coefficient of π^α in the weight of μ(π)."""
    nodes = _nodes(beta)
    bases = [Polynomial.fromroots([b for b in nodes if b != a]) for a in nodes]
    shares = [basis.coef[order] / basis(a) for basis, a in zip(bases, nodes, strict=True)]
    return _from_nodes(beta, contrast, shares, lowest=order)


def _nodes(beta: int) -> list[float]:
    # The weight of μ(π) has degree β in π, so its values at β + 1 rollouts give it at all others.
    return [step / beta for step in range(beta + 1)]


def _from_nodes(
    beta: int, contrast: int, shares: Sequence[float], constant: float = 0.0, lowest: int = 1
) -> Weight:
    used = [(Factor(contrast, node), float(c)) for node, c in zip(_nodes(beta), shares, strict=True) if c]
    return Weight(
        tuple((Product(factor, m), c) for factor, c in used for m in range(lowest, beta + 1)), constant
    )


def next_visible_order(beta: int, p: float | None) -> int:
    """The lowest order above β that moves the total effect's weight: at p = 0.5 even orders do not."""
    return beta + (2 if p == 0.5 and beta % 2 else 1)
