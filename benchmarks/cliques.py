"""Whether the default finds the whole effect, and covers it, where cliques or hubs hold it.

Usage: python -m benchmarks.cliques SOURCE ... [--draws N]
A graph gets effects that go by common friends, and a population hubs that sway their friends more, each at
full size and at a third of it. `five-cliques` is a sparse graph in which five cliques hold nearly all.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Mapping

import networkx as nx
import numpy as np
from scipy.sparse import csr_array, identity

from benchmarks.precision import Population
from benchmarks.replay import Record, Replay, in_parallel, load_graph, short_name
from snipe_spark.analysis.rows import snipe_row
from snipe_spark.core.arrays import Array
from snipe_spark.simulation.outcomes import without_loops

_SIZES = {"full": 1.0, "a third": 1 / 3}


def _worlds(
    source: str,
    graph: csr_array,
    base: Array,
    worlds: Mapping[str, csr_array],
    given: Mapping[str, Array],
    draws: int,
) -> list[Record]:
    rng = np.random.default_rng(2026)
    cells = [(world, size) for world in worlds for size in _SIZES]
    replay = Replay(graph, 0.5, list(map(str, range(len(cells)))), given)
    found = []
    for _ in range(draws):
        z = 1.0 * (rng.random(len(base)) < 0.5)
        totals = replay.analysis_plan(
            z, [base + _SIZES[size] * (worlds[world] @ z) for world, size in cells]
        ).totals
        estimates = replay.findings().add(totals).estimates
        rows = (snipe_row(total, estimates[total]) for total in totals)
        found.append([[row.estimate, row.ci_lower, row.ci_upper, row.std_error] for row in rows])
    records: list[Record] = []
    for (world, size), each in zip(cells, np.array(found, dtype=float).transpose(1, 2, 0), strict=True):
        estimate, lower, upper, error = each / (_SIZES[size] * worlds[world].sum() / len(base))
        records.append(
            {
                "graph": short_name(source),
                "world": world,
                "size": size,
                "found ÷ truth": estimate.mean(),
                "its error": estimate.std() / np.sqrt(draws),
                "covers": 100 * np.mean((lower <= 1) & (upper >= 1)),
                "reported ÷ true error": np.median(error) / estimate.std(),
            }
        )
    return records


def _five_cliques() -> csr_array:
    ties = nx.gnm_random_graph(4000, 6000, seed=1)
    for start in range(0, 200, 40):
        ties.update(nx.complete_graph(range(start, start + 40)))
    return csr_array(nx.to_scipy_sparse_array(ties, dtype=float) + identity(len(ties)))


def _shares(weights: csr_array, of: Array) -> csr_array:
    """Each row scaled to add up to its entry of `of`."""
    return csr_array(weights.multiply((of / np.maximum(weights.sum(axis=1), 1e-12))[:, None]))


def study(source: str, draws: int) -> list[Record]:
    if not os.path.isdir(source):
        others = without_loops(graph := _five_cliques() if source == "five-cliques" else load_graph(source))
        common = csr_array((others @ others).multiply(others))
        base = np.random.default_rng(0).normal(5, 1, graph.shape[0])
        return _worlds(source, graph, base, {"common friends": common * len(base) / common.sum()}, {}, draws)
    people = Population(source)
    swayed = csr_array(people.others.multiply(people.degree[None, :]))
    worlds = {
        "hubs sway, and add up": csr_array(swayed * people.real.sum() / swayed.sum()),
        "hubs sway": _shares(swayed, people.real),
    }
    return _worlds(source, people.graph, people.real, worlds, people.covariates, draws)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="+")
    parser.add_argument("--draws", type=int, default=500)
    given = parser.parse_args()
    print(in_parallel(study, [(each, given.draws) for each in given.sources]).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
