"""The paper's estimator of each coefficient c_{i,S} of the potential outcomes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from snipe_spark.core.arrays import Array, Value
from snipe_spark.stats.products import factor, products_of_rows, without, xi


def coefficient_weights(z: Array, p: Array, beta: int) -> Iterator[tuple[tuple[int, ...], Array]]:
    """For units of one degree (units × sources): each subset S of positions, and the weight of c_{i,S}.

    The paper's explicit inverse reduces to Π_{k∈S} ξ_k × Σ_{m ≤ β−|S|} e_m(b; N∖S).
    """
    units, degree = z.shape
    contrast = xi(z, p)
    b = factor(0.0, z, p)
    everyone = products_of_rows(np.arange(units + 1) * degree, b.ravel(), beta)
    for size in range(min(beta, degree) + 1):
        for subset in combinations(range(degree), size):
            rest: Sequence[Value] = everyone[: beta - size + 1]
            for position in subset:
                rest = without(rest, b[:, position])
            yield subset, contrast[:, list(subset)].prod(axis=1) * sum(rest)
