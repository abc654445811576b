"""How often each interval covers the true effect, and how wide it is.

Usage: python -m benchmarks.coverage [EDGES[:undirected] ...] [--assignments N] [--no-reduce-variance]
    [--csv FILE]
Two generated graphs are always included.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from benchmarks.replay import DESIGNS, GENERATED, Record, Replay, in_parallel, load_graph, short_name
from snipe_spark.checks.cautions import is_concentrated
from snipe_spark.core.arrays import Array
from snipe_spark.simulation.outcomes import PaperModel, ProductMetric, without_loops
from snipe_spark.stats.estimands import total_effect
from snipe_spark.stats.intervals import critical_value
from snipe_spark.stats.neighbourhoods import Counted

OUTCOMES = ("paper", "product", "shared noise", "rare", "revenue")
VARIANCES = ("robust", "exposure", "neighborhood", "score", "conservative")


def outcome_models(graph: csr_array, beta: int, rng: np.random.Generator) -> Callable[[Array], list[Array]]:
    """The five `OUTCOMES` as a function of the assignment. Each has degree at most β."""
    n = graph.shape[0]
    others = without_loops(graph)
    neighbours = others.sum(axis=1)
    degree = np.diff(graph.indptr)
    paper = PaperModel(graph, rng)
    product = ProductMetric.draw(neighbours, rng)
    shock = graph @ rng.normal(size=n) / np.sqrt(degree)
    shared = ProductMetric(5 + 2 * shock + rng.normal(0, 0.5, n), product.direct, product.spillover)
    revenue = ProductMetric(
        (rng.random(n) < 0.2) * rng.lognormal(2, 1.5, n), product.direct, product.spillover
    )
    # 2% convert anyway, and 1% more if one particular source of theirs is treated.
    propensity = rng.random(n)
    persuader = graph.indices[graph.indptr[:-1] + rng.integers(0, degree)]

    def outcomes(z: Array) -> list[Array]:
        share = others @ z / np.maximum(neighbours, 1)
        return [
            paper.outcomes(paper.exposure(z), 2, beta),
            product.outcomes(z, share, beta),
            shared.outcomes(z, share, beta),
            (propensity < 0.02 + 0.01 * z[persuader]).astype(float),
            revenue.outcomes(z, share, beta),
        ]

    return outcomes


def study(name: str, beta: int, p: float, assignments: int, seed: int, reduced: bool) -> list[Record]:
    graph = load_graph(name, seed)
    rng = np.random.default_rng([seed, beta, round(100 * p)])
    n = graph.shape[0]
    model = outcome_models(graph, beta, rng)
    replay = Replay(
        graph, p, OUTCOMES, beta=beta, reduce_variance=reduced, variance="exposure" if reduced else "robust"
    )
    truth = np.mean(model(np.ones(n)), axis=1) - np.mean(model(np.zeros(n)), axis=1)

    def draw(z: Array) -> list[Record]:
        outcomes = model(z.astype(float))
        hoods = Counted(graph @ z, np.diff(graph.indptr), p)
        records = []
        for outcome, y, effect, found in zip(
            OUTCOMES, outcomes, truth, replay.estimates(z, outcomes), strict=True
        ):
            assert found.components
            variances = found.components.variances()
            quantile = critical_value(0.95, found.components.df)
            records.append(
                {"outcome": outcome, "error": found.value - effect, "warned": is_concentrated(found)}
                | {"plain": np.mean(y * total_effect(beta).values(hoods)) - effect}
                | {
                    kind: quantile * np.sqrt(each)
                    for kind in VARIANCES
                    if (each := variances[kind]) is not None
                }
            )
        return records

    draws = pd.DataFrame([record for _ in range(assignments) for record in draw(rng.random(n) < p)])
    return [
        {"graph": short_name(name), "beta": beta, "p": p, "outcome": outcome} | summary(cell)
        for outcome, cell in draws.groupby("outcome", sort=False)
    ]


def summary(cell: pd.DataFrame) -> Record:
    miss = cell["error"].abs()
    kinds = [kind for kind in VARIANCES if kind in cell]
    return (
        {
            "mse gain": (cell["plain"] ** 2).mean() / (miss**2).mean(),
            "bias/sd": cell["error"].mean() / cell["error"].std(),
            "warned": cell["warned"].mean(),
        }
        | {f"{kind} coverage": 100 * (miss <= cell[kind]).mean() for kind in kinds}
        | {f"{kind} width": cell[kind].median() / miss.quantile(0.95) for kind in kinds}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="*")
    parser.add_argument("--assignments", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2023)
    parser.add_argument("--no-reduce-variance", dest="reduce_variance", action="store_false")
    parser.add_argument("--csv")
    given = parser.parse_args()
    cells = in_parallel(
        study,
        [
            (name, *design, given.assignments, given.seed, given.reduce_variance)
            for name in (*given.graphs, *GENERATED)
            for design in DESIGNS
        ],
    )
    if given.csv:
        cells.round(3).to_csv(given.csv, index=False)
    print(cells.iloc[:, 4:].agg(["min", "median", "max"]).T.round(2))
    print(
        "\nMedian MSE gain on the paper and product outcomes: "
        f"{cells[cells['outcome'].isin(OUTCOMES[:2])]['mse gain'].median():.1f}"
    )
    kind = "exposure" if given.reduce_variance else "robust"
    short = cells[cells[f"{kind} coverage"] < 93][["graph", "beta", "p", "outcome", f"{kind} coverage"]]
    print(
        f"\nCells where {kind} covers less than 93%:",
        "none" if short.empty else f"\n{short.to_string(index=False)}",
    )


if __name__ == "__main__":
    main()
