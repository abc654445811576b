"""Truncated products: the elementary symmetric polynomials e_0..e_β of each neighbourhood."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from snipe_spark.core.arrays import Array, Value, row_sums


def precision(p: Value) -> Array:
    """1/(pq), the variance of ξ; 0 for a source that was not randomised."""
    spread = np.asarray(p * (1 - p), dtype=float)
    return np.asarray(np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0))


def xi(z: Value, p: Value) -> Array:
    return (z - p) * precision(p)


def factor(rollout: float, z: Value, p: Value) -> Array:
    """(π − p)ξ: the method's a at π = 1 and its b at π = 0."""
    return (rollout - p) * xi(z, p)


def log_probability(z: Value, p: Value) -> Array:
    """Log of the probability of the observed treatment."""
    return np.log(np.where(z, p, 1 - p)) if np.ndim(p) else np.where(z, np.log(p), np.log(1 - p))


def products_from_counts(treated: Array, degree: Array, p: float, rollout: float, beta: int) -> list[Array]:
    """e_0..e_β when all sources share one p.

    This is the three-term recurrence of (1 + xs)^treated (1 + ys)^untreated. Unlike the binomial sum
    that it equals, it does not cancel on hubs.
    """
    x = factor(rollout, 1, p)
    y = factor(rollout, 0, p)
    first = (x - y) * (treated - p * degree)
    products = [np.ones_like(first), first]
    for m in range(1, beta):
        following = (first - m * (x + y)) * products[m] + x * y * (degree - m + 1) * products[m - 1]
        products.append(following * ((degree > m) / (m + 1)))
    return products


def products_of_rows(indptr: Array, x: Array, beta: int) -> list[Array]:
    """e_0..e_β of each row's values `x[indptr[i]:indptr[i + 1]]`, multiplied out one value at a time."""
    degree = np.diff(indptr)
    if beta == 1:
        return [np.ones(len(degree)), row_sums(indptr, x)]
    products = [np.ones(len(degree))] + [np.zeros(len(degree)) for _ in range(beta)]
    # Rows of like degree are padded with zeros to one rectangle, so a hub widens only its own.
    size_class = np.ceil(3 * np.log(np.maximum(degree, 1))).astype(int)
    for size in np.unique(size_class[degree > 0]):
        rows = np.flatnonzero((size_class == size) & (degree > 0))
        offset = np.arange(degree[rows].max())
        values = x.take(indptr[rows, None] + offset, mode="clip") * (offset < degree[rows, None])
        running = np.ones_like(values)
        for m in range(1, min(beta, len(offset)) + 1):
            running = np.cumsum(values[:, m - 1 :] * running[:, : len(offset) - m + 1], axis=1)
            products[m][rows] = running[:, -1]
    return products


def products_of_few(factors: Array, beta: int) -> list[Value]:
    """e_0..e_β over the first axis, which is short."""
    products: list[Value] = [1.0]
    for x in factors:
        raised = [x, *(x * each for each in products[1:beta])]
        products = [1.0, *map(np.add, products[1:], raised), *raised[len(products) - 1 :]]
    return products + [0.0] * (beta + 1 - len(products))


def without(products: Sequence[Value], x: Value) -> list[Value]:
    """The products of a neighbourhood after one source, whose factor is `x`, has left it."""
    remaining = [products[0]]
    for product in products[1:]:
        remaining.append(product - x * remaining[-1])
    return remaining
