"""The weight of each estimand, and the functions that join several estimates into one."""

from __future__ import annotations

import math
from collections.abc import Sequence

from numpy.polynomial import Polynomial

from snipe_spark.stats.weights import Weight

ValueAndGradient = tuple[float, Sequence[float]]


def total_effect(beta: int, above: int = 0) -> Weight:
    """The weight of SNIPE(β), or what it adds to that of SNIPE(`above`)."""
    orders = range(above + 1, beta + 1)
    return Weight(terms=tuple((rollout, m, sign) for rollout, sign in ((1.0, 1), (0.0, -1)) for m in orders))


def direct_effect(beta: int) -> Weight:
    return Weight(direct=tuple((m, 1.0) for m in range(1, beta + 1)))


def mean_outcome(beta: int, rollout: float) -> Weight:
    """μ(π), the mean outcome if each source were treated with probability π."""
    nodes = _nodes(beta)
    shares = [math.prod((rollout - b) / (a - b) for b in nodes if b != a) for a in nodes]
    return _from_nodes(beta, shares, constant=1.0)


def effect_of_order(beta: int, order: int) -> Weight:
    """TE(α): the coefficient of π^α in the weight of μ(π)."""
    nodes = _nodes(beta)
    bases = [Polynomial.fromroots([b for b in nodes if b != a]) for a in nodes]
    shares = [basis.coef[order] / basis(a) for basis, a in zip(bases, nodes, strict=True)]
    return _from_nodes(beta, shares, lowest=order)


def _nodes(beta: int) -> list[float]:
    # The weight of μ(π) has degree β in π, so its values at β + 1 rollouts give it at all others.
    return [step / beta for step in range(beta + 1)]


def _from_nodes(beta: int, shares: Sequence[float], constant: float = 0.0, lowest: int = 1) -> Weight:
    used = [(node, float(share)) for node, share in zip(_nodes(beta), shares, strict=True) if share]
    return Weight(constant, tuple((node, m, share) for node, share in used for m in range(lowest, beta + 1)))


def next_visible_order(beta: int, p: float | None) -> int:
    """The lowest order above β that moves the total effect's weight: at p = 0.5 even orders do not."""
    return beta + (2 if p == 0.5 and beta % 2 else 1)


def itself(value: float) -> ValueAndGradient:
    return value, [1.0]


def difference(first: float, second: float) -> ValueAndGradient:
    return first - second, [1.0, -1.0]


def quotient(numerator: float, denominator: float) -> ValueAndGradient:
    return numerator / denominator, [1 / denominator, -numerator / denominator / denominator]


def difference_of_quotients(a: float, b: float, c: float, d: float) -> ValueAndGradient:
    """a/b − c/d."""
    (first, rising), (second, falling) = quotient(a, b), quotient(c, d)
    return first - second, [*rising, *(-slope for slope in falling)]
