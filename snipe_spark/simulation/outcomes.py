"""Potential-outcome models: polynomials of degree β in the treatments, whose true effect is exact."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags

from snipe_spark.core.arrays import Array, Value


def _of_share(shape: Callable[[Array], Array]) -> Callable[[Array, Array], Array]:
    return lambda treated, neighbours: shape(treated / np.maximum(neighbours, 1))


# How much of its full spillover a unit gets, from how many of its neighbours are treated and how many it has.
SHAPES: dict[str, Callable[[Array, Array], Array]] = {
    "straight": _of_share(lambda share: share),
    "any-friend": _of_share(np.sign),
    "square-root": _of_share(np.sqrt),
    "square": _of_share(np.square),
    "cube": _of_share(lambda share: share**3),
    "saturating": lambda treated, _: -np.expm1(-treated / 3),
    "majority": _of_share(lambda share: 1.0 * (share > 0.5)),
}


def erdos_renyi(nodes: int, degree: float, rng: np.random.Generator) -> csr_array:
    """Units × sources: each directed edge with probability degree/nodes, and every self-loop."""
    cells = rng.choice(nodes * nodes, rng.binomial(nodes * nodes, degree / nodes), replace=False)
    cells = np.concatenate([cells[cells % (nodes + 1) > 0], np.arange(nodes) * (nodes + 1)])
    # Products with 32-bit indices are nearly twice as fast.
    return csr_array((np.ones(len(cells)), np.array(np.divmod(cells, nodes), np.int32)), shape=(nodes, nodes))


def each_times(matrix: csr_array, vectors: Array) -> Array:
    """The square `matrix` times each vector along the last axis."""
    return np.reshape([matrix @ vector for vector in vectors.reshape(-1, vectors.shape[-1])], vectors.shape)


def without_loops(graph: csr_array) -> csr_array:
    return csr_array(graph - diags(graph.diagonal()))


class PaperModel:
    """Y = c_0 + Σ c_ij z_j + Σ_{l=2..β} (Σ c_ij z_j / Σ c_ij)^l. Units lie along the last axis."""

    def __init__(self, graph: csr_array, rng: np.random.Generator, scale: float = 10):
        baseline, direct, influence = rng.uniform(size=(3, graph.shape[0]))
        others = without_loops(graph)
        degree = graph.sum(axis=1)
        shares = scale * influence / np.maximum(others.T @ degree, 1)
        self._baseline = baseline
        self._direct = scale * direct
        self._spill = csr_array(diags(degree) @ others @ diags(shares))
        self._most = self.exposure(np.ones_like(baseline))

    def exposure(self, z: Array) -> tuple[Array, Array]:
        """The direct part, and the spillover at r = 1."""
        return self._direct * z, each_times(self._spill, z)

    def outcomes(self, exposure: tuple[Array, Array], ratio: float, beta: int) -> Array:
        linear = exposure[0] + ratio * exposure[1]
        outcomes = self._baseline + linear
        for order in range(2, beta + 1):
            outcomes += (linear / (self._most[0] + ratio * self._most[1])) ** order
        return np.asarray(outcomes)

    def launched(self, ratio: float, beta: int) -> Array:
        """The outcomes with everyone treated. No coefficient is negative, so their largest is Y_max."""
        return self.outcomes(self._most, ratio, beta)

    def effect(self, ratio: float, beta: int) -> float:
        return float((self.launched(ratio, beta) - self._baseline).mean())


@dataclass
class ProductMetric:
    """A skewed baseline that grows with degree. A unit's treatment lifts it by 5%, its neighbours' by 10%."""

    baseline: Array
    direct: Array
    spillover: Array

    @staticmethod
    def draw(neighbours: Array, rng: np.random.Generator) -> ProductMetric:
        units = len(neighbours)
        baseline = rng.lognormal(1, 0.7, units) * (1 + np.log1p(neighbours) / 3)
        return ProductMetric(baseline, rng.normal(0.05, 0.05, units), rng.normal(0.1, 0.05, units))

    def outcomes(self, z: Value, treated_share: Value, beta: int) -> Array:
        response = sum(treated_share**order for order in range(1, beta + 1)) / beta
        return self.responding(z, response)

    def responding(self, z: Value, response: Value) -> Array:
        return np.asarray(self.baseline * (1 + self.direct * z + self.spillover * response))
