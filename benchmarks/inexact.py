"""The bias that remains under strata and with a cascade, where cliques hold the effect.

Usage: python -m benchmarks.inexact GRAPH ... [--draws N]
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, identity
from scipy.sparse.linalg import factorized

from benchmarks.replay import Record, in_parallel, load_graph, short_name
from snipe_spark import estimate_tte
from snipe_spark.simulation.outcomes import without_loops

_WORLDS = {"strata of 10": (10, 0.0), "strata of 100": (100, 0.0), "a cascade": (0, 0.3)}  # size, feedback


def study(source: str, world: str, draws: int) -> list[Record]:
    size, feedback = _WORLDS[world]
    others = without_loops(graph := load_graph(source))
    n = graph.shape[0]
    common = csr_array((others @ others).multiply(others))
    effects = common * n / common.sum()
    averaging = csr_array(others.multiply(1 / np.maximum(others.sum(axis=1), 1)[:, None]))
    settled = factorized((identity(n) - feedback * averaging).tocsc())
    truth = settled(effects @ np.ones(n)).mean()

    rng = np.random.default_rng(2026)
    base = rng.normal(5, 1, n)
    stratum = np.minimum(np.arange(n) // (size or n), n // (size or n) - 1)
    found = []
    for _ in range(draws):
        lots = pd.Series(rng.random(n))
        z = 1 * ((lots.groupby(stratum).rank(pct=True) if size else lots) <= 0.5)
        units = pd.DataFrame({"id": range(n), "treatment": z, "outcome": settled(base + effects @ z)})
        if size:
            result = estimate_tte(graph, units.assign(stratum=stratum), strata="stratum", checks=False)
        else:
            result = estimate_tte(graph, units, 0.5, cascade=True, checks=False)
        found.append([result.estimate, result.ci_lower, result.ci_upper])
    estimate, lower, upper = np.array(found, dtype=float).T / truth
    return [
        {
            "graph": short_name(source),
            "world": world,
            "found ÷ truth": estimate.mean(),
            "its error": estimate.std() / np.sqrt(draws),
            "covers": 100 * np.mean(~((lower > 1) | (upper < 1))),  # an end that is null is unbounded
        }
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="+")
    parser.add_argument("--draws", type=int, default=300)
    given = parser.parse_args()
    tasks = [(graph, world, given.draws) for graph in given.graphs for world in _WORLDS]
    print(in_parallel(study, tasks).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
