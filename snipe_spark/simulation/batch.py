"""Every estimator on one prepared graph, for many assignments at once. Arrays are units × assignments."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.analysis.columns import graph_controls
from snipe_spark.stats.adjustment import regress
from snipe_spark.stats.baselines import (
    arm_sums,
    difference_in_means,
    regression_contrast,
    regression_design,
    regression_effect,
    surrounded_arms,
)
from snipe_spark.stats.estimands import total_effect
from snipe_spark.stats.products import Array, products_from_counts, xi
from snipe_spark.stats.weights import LEVEL, Neighbourhoods, slope_terms


class PreparedGraph:
    """A graph with self-loops, and what does not change between assignments."""

    def __init__(self, graph: csr_array):
        self.graph, self.transposed = graph, csr_array(graph.T)
        self.degree = np.diff(graph.indptr).astype(float)
        self.controls = np.array(graph_controls(self.degree, self.degree.mean()))
        self.control_reach = self.transposed @ self.controls.T


class Assignments:
    def __init__(self, prepared: PreparedGraph, z: Array, p: float, beta: int):
        self.prepared, self.z, self.p = prepared, z, p
        self.treated = prepared.graph @ z
        self.hoods = Neighbourhoods(
            partial(products_from_counts, self.treated, prepared.degree[:, None], p, beta=beta)
        )

    def weights(self, beta: int) -> Array:
        return self.hoods.weight(total_effect(beta))

    def snipe(self, outcomes: list[Array], beta: int) -> dict[str, Array]:
        """Each estimator's estimates, as assignments × outcomes."""
        prepared, weights, signal = self.prepared, self.weights(beta), xi(self.z, self.p)
        terms = {
            moment: signal * by for moment, by in slope_terms(total_effect(beta), self.z, self.p).items()
        }

        def scores(column: Array, reach: Array) -> Array:
            total = terms[LEVEL] * reach
            for moment in terms.keys() - {LEVEL}:
                total += terms[moment] * (prepared.transposed @ (column * self.hoods.moment_factor(moment)))
            return total

        x = [
            scores(column[:, None], reach[:, None])
            for column, reach in zip(prepared.controls, prepared.control_reach.T, strict=True)
        ]
        theta = regress(_products(x, x), _products(x, [scores(y, prepared.transposed @ y) for y in outcomes]))
        plain = _products([weights], outcomes)[:, 0]
        adjusted = plain - np.einsum("cb,bco->bo", prepared.controls @ weights, theta)
        return {"snipe-adjusted": adjusted / len(weights), "snipe": plain / len(weights)}

    def baselines(self, outcomes: list[Array], beta: int) -> dict[str, Array]:
        z, treated = np.ascontiguousarray(self.z.T), np.ascontiguousarray((self.treated - self.z).T)
        y, neighbours = np.ascontiguousarray(np.transpose(outcomes, (0, 2, 1))), self.prepared.degree - 1
        arms = {
            "difference-in-means": (z, 1 - z),
            "difference-in-means-0.75": surrounded_arms(z, treated, neighbours),
        }
        found = {
            name: np.array([difference_in_means(arm_sums(*pair, one)) for one in y]).T
            for name, pair in arms.items()
        }
        exposures = {
            "number": (treated, neighbours),
            "proportion": (treated / np.maximum(neighbours, 1), np.ones_like(neighbours)),
        }
        for name, (exposure, full) in exposures.items():
            design = regression_design(z, exposure, beta)
            gram, cross = design @ design.transpose(0, 2, 1), design @ y.transpose(1, 2, 0)
            found[f"least-squares-{name}"] = regression_effect(
                gram, cross, regression_contrast(full, beta) / len(full)
            )
        return found


def _products(left: list[Array], right: list[Array]) -> Array:
    """Assignments × left × right: the sums over units of each product."""
    return np.array([[np.einsum("nb,nb->b", a, b) for b in right] for a in left]).transpose(2, 0, 1)
