"""Every estimator on one prepared graph, for many assignments at once. Arrays are assignments × units."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.analysis.columns import graph_covariates
from snipe_spark.core.arrays import Array, Value
from snipe_spark.simulation.outcomes import each_times
from snipe_spark.stats.adjustment import residual_coefficients
from snipe_spark.stats.baselines import (
    arm_sums,
    difference_in_means,
    regression_contrast,
    regression_design,
    regression_effect,
    surrounded_arms,
)
from snipe_spark.stats.draws import Draws
from snipe_spark.stats.estimands import total_effect
from snipe_spark.stats.neighbourhoods import Counted
from snipe_spark.stats.weights import Moment, scores


class PreparedGraph:
    """A graph with self-loops, and what does not change between assignments."""

    def __init__(self, graph: csr_array):
        self.graph = graph
        self.transposed = csr_array(graph.T)
        self.degree = np.diff(graph.indptr).astype(float)
        self.covariates = np.array(graph_covariates(self.degree, self.degree.mean()))
        self.control_reach = each_times(self.transposed, self.covariates)


class Assignments:
    """Its methods take outcomes as assignments × outcomes × units, and estimate assignments × outcomes."""

    def __init__(
        self,
        prepared: PreparedGraph,
        z: Array,
        p: float,
    ):
        self.prepared = prepared
        self.z = z
        self.p = p
        self.treated = each_times(prepared.graph, z)
        self.hoods = Counted(self.treated, prepared.degree, p)

    def weights(self, beta: int) -> Array:
        return total_effect(beta).values(self.hoods)

    def snipe(self, outcomes: Array, beta: int) -> dict[str, Array]:
        prepared = self.prepared
        weights = self.weights(beta)[..., None]
        covariates = len(prepared.covariates)
        sources = Draws([self.z[:, None]], [self.p])

        def sums(moment: Moment) -> Array:
            """Assignments × columns × sources."""
            if moment.by is None:
                by: Value = 1.0
                known = np.broadcast_to(prepared.control_reach, (len(outcomes), *prepared.covariates.shape))
            else:
                by = np.asarray(moment.by.values(self.hoods))[:, None]
                known = each_times(prepared.transposed, by * prepared.covariates)
            return np.hstack([known, each_times(prepared.transposed, by * outcomes)])

        scored = scores(sources, total_effect(beta).slopes(sources, sums))
        each = np.eye(scored.shape[1])[:, covariates:]
        residuals = residual_coefficients(_gram(scored, scored), each, range(covariates))
        means = np.hstack([prepared.covariates @ weights, outcomes @ weights]) / weights.shape[1]
        return {"snipe-adjusted": (means * residuals).sum(axis=1), "snipe": means[:, covariates:, 0]}

    def baselines(self, outcomes: Array, beta: int) -> dict[str, Array]:
        z = self.z
        treated = self.treated - self.z
        neighbours = self.prepared.degree - 1
        arms = {
            "difference-in-means": (z, 1 - z),
            "difference-in-means-0.75": surrounded_arms(z, treated, neighbours),
        }
        found = {
            name: difference_in_means(arm_sums([one[:, None], other[:, None]], outcomes))
            for name, (one, other) in arms.items()
        }
        exposures = {
            "number": (treated, neighbours),
            "proportion": (treated / np.maximum(neighbours, 1), np.ones_like(neighbours)),
        }
        for name, (exposure, full) in exposures.items():
            design = regression_design(z, exposure, beta)
            found[f"least-squares-{name}"] = regression_effect(
                _gram(design, design), _gram(design, outcomes), regression_contrast(full, beta) / len(full)
            )
        return found


def _gram(left: Array, right: Array) -> Array:
    """Assignments × left × right: the sums over units of each product."""
    return left @ right.transpose(0, 2, 1)
