"""Coverage in the gauntlet's sound worlds, with and without the groups.

Usage: python -m benchmarks.sound GRAPH ... [--draws N] [--effects degree]
"""

import argparse

import numpy as np

from benchmarks.replay import Record, Replay, in_parallel, load_graph, short_name
from benchmarks.worlds import Stage, sound
from snipe_spark.analysis.estimands import target_of
from snipe_spark.checks.base import Evidence
from snipe_spark.simulation.outcomes import without_loops


def study(name: str, p: float, draws: int, seed: int, effects: str) -> list[Record]:
    others = without_loops(graph := load_graph(name, seed))
    others.eliminate_zeros()
    stage = Stage(others, np.random.default_rng([seed, round(100 * p)]), effects)
    found = []
    before = {"before": sound(p, stage).units["before"].to_numpy()}
    replay = Replay(graph, p, ["y"], before, missing_outcome="exclude")
    missing = np.isnan(sound(p, stage).units["outcome"].to_numpy())  # fixed, so that the pairs are found once
    for _ in range(draws):
        analysis_plan = replay.analysis_plan(
            z := stage.coins(p), [np.where(missing, np.nan, stage.outcome(z))]
        )
        totals = [target_of(analysis_plan.adjusted.ask(analysis_plan.overall[0])), *analysis_plan.totals]
        rows = map(Evidence(analysis_plan, replay.findings().add(totals)).row, totals)
        found.append([[row.estimate, row.ci_lower, row.ci_upper] for row in rows])
    error, lower, upper = np.array(found, dtype=float).T - stage.truth()
    return [
        {
            "graph": short_name(name),
            "p": p,
            "estimator": estimator,
            "bias, %": 100 * error[k].mean() / stage.truth(),
        }
        | {"deviation": error[k].std(), "margin": np.median(upper[k] - lower[k]) / 2}
        | {"covers": 100 * np.mean((lower[k] <= 0) & (upper[k] >= 0))}
        for k, estimator in enumerate(["adjusted", "reduced"])
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="+")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--effects", choices=["share", "degree"], default="share")
    given = parser.parse_args()
    tasks = [(graph, p, given.draws, given.seed, given.effects) for graph in given.graphs for p in (0.5, 0.2)]
    print(in_parallel(study, tasks).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
