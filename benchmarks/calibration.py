"""False alarms with no true effect, the accuracy of `plan`, and the gain from clusters.

Usage: python -m benchmarks.calibration {null,plan,clusters} [EDGES[:undirected] ...] [--assignments N]
"""

from __future__ import annotations

import argparse
import logging

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, identity

from benchmarks.replay import DESIGNS, Record, Replay, in_parallel, load_graph, short_name
from snipe_spark import Experiment, assign, estimate_tte, plan
from snipe_spark.simulation.outcomes import ProductMetric, without_loops
from snipe_spark.simulation.scenario import Scenario


def null(name: str, beta: int, p: float, assignments: int) -> list[Record]:
    """How often each estimand's test and each diagnostic fires when treatment does nothing."""
    graph = load_graph(name)
    rng = np.random.default_rng(beta)
    n = graph.shape[0]
    before = ProductMetric.draw(np.diff(graph.indptr), rng).baseline
    units = pd.DataFrame({"id": range(n), "outcome": before * rng.lognormal(0, 0.5, n), "before": before})
    units = units.assign(views=rng.poisson(5, n) + 1, segment=rng.choice(["a", "b"], n))
    fired = []
    for _ in range(assignments):
        result = Experiment(graph, units.assign(treatment=rng.random(n) < p), p).diagnose(
            beta=beta,
            covariates="before",
            by="segment",
            denominator="views",
            estimands=["tte", "direct", "spillover", "order", "lift", "ratio"],
        )
        fired.append(
            {
                (r.estimator, r.estimand, r.order, r.segment): (r.p_value or 1) < 0.05
                for r in result.rows
                if r.estimator.startswith("snipe")
            }
            | {("check", check.name, None, None): check.status == "warn" for check in result.diagnostics}
        )
    rates = {key: 100 * np.mean([draw[key] for draw in fired]) for key in fired[0]}
    return [
        {"graph": short_name(name), "beta": beta, "p": p, "test": f"{key[0]} {key[1]}", "rate": rate}
        for key, rate in rates.items()
    ]


def planned(name: str, beta: int, p: float, assignments: int) -> list[Record]:
    """`plan`'s standard error against that of the adjusted estimate, with effects of 1% and 2%."""
    graph = load_graph(name)
    rng = np.random.default_rng(beta)
    others = without_loops(graph)
    n = graph.shape[0]
    neighbours = others.sum(axis=1)
    metric = ProductMetric.draw(neighbours, rng)
    metric = ProductMetric(metric.baseline, metric.direct / 5, metric.spillover / 5)
    units = pd.DataFrame({"id": range(n), "before": metric.baseline})
    expected = plan(graph, units, outcome="before", p=p, beta=beta).designs[0].std_error
    replay = Replay(graph, p, ["outcome"], beta=beta, variance="score")

    draws = (rng.random(n) < p for _ in range(assignments))
    estimates = []
    for z in draws:
        outcome = metric.outcomes(z, others @ z / np.maximum(neighbours, 1), beta)
        estimates.append(replay.estimates(z, [outcome])[0].value)
    return [
        {
            "graph": short_name(name),
            "beta": beta,
            "p": p,
            "planned ÷ simulated": expected / np.std(np.array(estimates)),
        }
    ]


def clustered(design: str, beta: int, p: float, assignments: int) -> list[Record]:
    """On 10,000 units in communities of 50, with nine ties in ten inside them."""
    logging.getLogger("snipe_spark").setLevel(logging.ERROR)
    n = 10_000
    rng = np.random.default_rng(beta)
    edges = Scenario(nodes=n, graph="communities").chunk(0).edges.to_pandas()
    others = without_loops(
        csr_array((np.ones(len(edges)), (edges["dst"], edges["src"])), (n, n)) + identity(n)
    )
    neighbours = others.sum(axis=1)
    units = pd.DataFrame({"id": range(n)})
    metric = ProductMetric.draw(neighbours, np.random.default_rng(0))
    truth = (metric.outcomes(1, neighbours > 0, beta) - metric.baseline).mean()
    found = assign(units, p, salt="any", edges=edges, find_clusters=True)["cluster"].astype(int).to_numpy()
    source = found if design == "cluster" else np.arange(n)
    rows = []
    for _ in range(assignments):
        z = (rng.random(n) < p)[source]
        table = units.assign(
            treatment=z,
            source=source,
            outcome=metric.outcomes(z, others @ z / np.maximum(neighbours, 1), beta),
        )
        rows.append(
            estimate_tte(edges, table, p, beta, cluster="source" if design == "cluster" else None).rows[0]
        )
    frame = pd.DataFrame(rows)
    covered = 100 * ((frame["ci_lower"] <= truth) & (truth <= frame["ci_upper"])).mean()
    return [
        {
            "design": design,
            "sources": len(set(source)),
            "beta": beta,
            "p": p,
            "variance": frame["estimate"].var(),
            "coverage": covered,
        }
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["null", "plan", "clusters"])
    parser.add_argument("graphs", nargs="*", default=["erdos-renyi"])
    parser.add_argument("--assignments", type=int, default=1000)
    given = parser.parse_args()
    names = ["unit", "cluster"] if given.study == "clusters" else given.graphs
    study = {"null": null, "plan": planned, "clusters": clustered}[given.study]
    found = in_parallel(study, [(name, *design, given.assignments) for name in names for design in DESIGNS])
    if given.study == "null":
        found = found.pivot_table("rate", "test", ["graph", "beta", "p"], "max", sort=False).reset_index()
    print(found.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
