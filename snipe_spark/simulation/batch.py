"""Every estimator on one prepared graph, for many assignments at once. Arrays are assignments × units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.analysis.columns import UNITS_A_COLUMN, graph_covariates, surrounding_covariates
from snipe_spark.analysis.predictors import importance
from snipe_spark.core.arrays import Array
from snipe_spark.network.fans import Fans
from snipe_spark.simulation.outcomes import each_times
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
from snipe_spark.stats.prediction import Regression

_AT_ONCE = 10  # assignments. Each one's weights meet all their outcomes, so more would waste work


class PreparedGraph:
    """A graph with self-loops, and what does not change between assignments."""

    def __init__(self, graph: csr_array):
        self.graph = graph
        self.transposed = csr_array(graph.T)
        self.degree = np.diff(graph.indptr).astype(float)
        self.fans = list(
            Fans(graph.indptr, graph.indices, graph.shape[1], np.zeros(graph.nnz, bool), {}).of(slice(None))
        )
        given = graph_covariates(self.degree, self.degree.mean())
        once = self._neighbours_mean(given[-1][:, None])
        further = surrounding_covariates(given[-1], [], once, self._neighbours_mean(once))
        self.covariates = np.column_stack(
            [given[0], given[-1], *further[: len(self.degree) // UNITS_A_COLUMN]]
        )
        self.importance = importance(self.degree.mean(), np.column_stack(given))

    def _neighbours_mean(self, values: Array) -> Array:
        return np.asarray((self.graph @ values - values) / np.maximum(self.degree - 1, 1)[:, None])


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
        plain = (outcomes @ self.weights(beta)[..., None])[..., 0]
        multipliers = total_effect(beta).shared.multipliers(sources := Draws([self.z], [self.p]))
        terms = [
            (sources.xi(0) * multiplier, np.broadcast_to(by.values(self.hoods) if by else 1.0, self.z.shape))
            for (_, (_, by)), multiplier in multipliers.items()
        ]
        runs = (slice(start, start + _AT_ONCE) for start in range(0, len(outcomes), _AT_ONCE))
        adjusted = [self._left_out(outcomes[run], [(a[run], b[run]) for a, b in terms]) for run in runs]
        return {"snipe-adjusted": np.vstack(adjusted) / self.z.shape[1], "snipe": plain / self.z.shape[1]}

    def _left_out(self, outcomes: Array, terms: Sequence[tuple[Array, Array]]) -> Array:
        """An edge's weight is a sum of `terms`: a value of its source × one of its unit."""
        prepared = self.prepared
        units = np.hstack([prepared.covariates, outcomes.reshape(-1, outcomes.shape[2]).T])
        gram = (units.T * prepared.importance) @ units
        regression = Regression.of(
            gram, np.zeros(outcomes[..., 0].size), np.ones(prepared.covariates.shape[1])
        )
        leverages = regression.leverages(units, prepared.importance)
        totals = np.zeros(outcomes.shape[:2])
        for sources, reach, reached, *_ in prepared.fans:
            rows = units[reach] * reached[..., None]
            weights = np.asarray(sum(a[:, sources, None] * b[:, reach] for a, b in terms)).swapaxes(0, 1)
            leverage = (leverages[reach] * reached).sum(axis=1)
            credits, _ = regression.left_out(weights @ rows, rows, prepared.importance[reach], leverage)
            totals += np.einsum("aao->ao", credits.sum(axis=0).reshape(len(totals), *totals.shape))
        return totals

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
