"""Whether the interval covers, or a warning is given, where the adjustment can take an effect for baseline.

Usage: python -m benchmarks.absorbed SOURCE ... [--draws N]
A graph gets effects that go by common friends, and a population hubs that sway their friends more. Each then
gets its usual effects, to show what the allowance costs.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array, diags

from benchmarks.precision import Population
from benchmarks.replay import Record, Replay, in_parallel, load_graph, short_name
from snipe_spark.analysis.passes import Findings
from snipe_spark.checks.base import Evidence
from snipe_spark.checks.cautions import is_concentrated
from snipe_spark.core.arrays import Array
from snipe_spark.simulation.outcomes import without_loops


def _world(
    name: str, graph: csr_array, base: Array, effects: csr_array, covariates: Mapping[str, Array], draws: int
) -> list[Record]:
    rng = np.random.default_rng(2026)
    truth = effects.sum() / len(base)
    replay = Replay(graph, 0.5, ["y"], covariates, reduce_variance=True, variance="exposure")
    found = []
    for _ in range(draws):
        z = 1.0 * (rng.random(len(base)) < 0.5)
        agenda = replay.agenda(z, [base + effects @ z])
        totals = [agenda.totals[0], *agenda.sharpest.values()]
        evidence = Evidence(agenda, Findings().add(totals))
        for total in totals:
            row = evidence.row(total)
            parts = evidence.found.estimates[total].components
            assert parts
            warns = is_concentrated(evidence.found.estimates[total])
            found.append([row.estimate, row.ci_lower, row.ci_upper, abs(parts.loss), warns])
    estimate, lower, upper, loss, warned = np.array(found, dtype=float).reshape(draws, 2, -1).T
    growth = loss / (upper - lower - loss)
    covers = (lower <= truth) & (truth <= upper)
    return [
        {
            "world": name,
            "estimator": estimator,
            "found ÷ truth": estimate[k].mean() / truth,
            "covers": 100 * covers[k].mean(),
            "or warns of hubs": 100 * np.mean(covers[k] | (warned[k] > 0)),
            "widened, %": 100 * np.mean(growth[k]),
        }
        for k, estimator in enumerate(["default", "reduced"])
    ]


def _shares(weights: csr_array, of: Array) -> csr_array:
    """Each row scaled to add up to its entry of `of`."""
    return csr_array(weights.multiply((of / np.maximum(weights.sum(axis=1), 1e-12))[:, None]))


def study(source: str, draws: int) -> list[Record]:
    name = short_name(source)
    if not os.path.isdir(source):
        others = without_loops(graph := load_graph(source))
        common = csr_array((others @ others).multiply(others))
        base = np.random.default_rng(0).normal(5, 1, graph.shape[0])
        worlds = {
            "common friends": common * len(base) / common.sum(),
            "by count": others * len(base) / others.sum(),
            "by share": _shares(others, np.ones(len(base))),
        }
        return [
            x
            for world, each in worlds.items()
            for x in _world(f"{name}, {world}", graph, base, each, {}, draws)
        ]
    people = Population(source)
    swayed = csr_array(people.others.multiply(people.degree[None, :]))
    worlds = {
        "hubs sway, and add up": csr_array(swayed * people.real.sum() / swayed.sum()),
        "hubs sway": _shares(swayed, people.real),
        "5% + 10% lift": csr_array(_shares(people.others, 0.1 * people.real) + diags(0.05 * people.real)),
        "15% from others": _shares(people.others, 0.15 * people.real),
    }
    return [
        record
        for world, effects in worlds.items()
        for record in _world(f"{name}, {world}", people.graph, people.real, effects, people.covariates, draws)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="+")
    parser.add_argument("--draws", type=int, default=200)
    given = parser.parse_args()
    print(in_parallel(study, [(each, given.draws) for each in given.sources]).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
