"""For each world: how often the interval covers, how often a warning names the remedy, and how that does.

Usage: python -m benchmarks.gauntlet [GRAPH ...] [--worlds PATTERN] [--draws N] [--csv FILE]
A graph is communities:UNITS:DEGREE, erdos-renyi, power-law, or a path with :undirected or not.
"""

from __future__ import annotations

import argparse
import re
from collections import Counter

import numpy as np
import pandas as pd

from benchmarks.replay import Record, in_parallel, load_graph, short_name
from benchmarks.worlds import WORLDS, Stage, Trial
from snipe_spark import InputError, estimate_tte
from snipe_spark.options.definitions import Settings
from snipe_spark.simulation.outcomes import without_loops


def _attempt(stage: Stage, trial: Trial, options: Settings) -> Record:
    try:
        result = estimate_tte(stage.edges if trial.edges is None else trial.edges, trial.units, **options)
    except InputError as refusal:
        return {
            "covers": False,
            "said": str(refusal),
            "warned": ["refused"],
            "error": np.nan,
            "margin": np.nan,
        }
    lower, upper = (np.nan if end is None else end for end in (result.ci_lower, result.ci_upper))
    return {
        "covers": lower <= trial.truth <= upper,
        "said": " ".join(result.warnings),
        "warned": [check.name for check in result.diagnostics if check.status == "warn"],
        "error": (result.estimate or 0) - trial.truth,
        "margin": (upper - lower) / 2,
    }


def _interpolated(trial: Trial) -> float:
    """The rival of a ramp's estimate: the polynomial through the stage means, read at its ends."""
    means = trial.units.groupby("share")["outcome"].mean()
    curve = np.polynomial.Polynomial.fit(means.index, means, len(means) - 1)
    return float(curve(1) - curve(0))


def run(graph: str, world: str, draws: int, seed: int, effects: str, more: Settings) -> list[Record]:
    others = without_loops(load_graph(graph, seed))
    others.eliminate_zeros()
    stage = Stage(others, np.random.default_rng([seed, *world.encode()]), effects)
    typed = []
    mended = []
    rival = []
    for _ in range(draws):
        trial = WORLDS[world](stage)
        if trial.typed is not None and not (trial.remedy and more.get("only_remedy")):
            typed.append(_attempt(stage, trial, trial.typed | more["options"]))
        if trial.remedy is not None:
            mended.append(_attempt(stage, trial, trial.remedy | more["options"]))
        if "share" in trial.units:
            rival.append(_interpolated(trial) - trial.truth)
    record: Record = {"graph": short_name(graph), "world": world, "truth": trial.truth}
    if typed:
        first = pd.DataFrame(typed)
        told = (
            first["said"].str.contains(trial.named, regex=False) if trial.named else first["warned"].map(bool)
        )
        record |= {
            "bias": first["error"].mean(),
            "covers": 100 * first["covers"].mean(),
            "warns": 100 * told.mean(),
        }
        record["either"] = 100 * (first["covers"] | told).mean()
    if mended:
        second = pd.DataFrame(mended)
        record |= {"mended bias": second["error"].mean(), "mended covers": 100 * second["covers"].mean()}
        record["mended warns"] = 100 * second["warned"].map(bool).mean()
        record["mended width"] = second["margin"].median() / second["error"].abs().quantile(0.95)
        if typed and first["margin"].notna().any():
            record["widening"] = second["margin"].median() / first["margin"].median()
            record["mse cut"] = (first["error"] ** 2).mean() / (second["error"] ** 2).mean()
    if rival:
        record["bias of stage means"] = np.mean(rival)
    alarms = Counter(name for names in (second if mended else first)["warned"] for name in names)
    return [record | {"last warned by": " ".join(f"{name}:{count}" for name, count in alarms.most_common(3))}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="*", default=["communities:30000:10"])
    parser.add_argument("--worlds", default="", help="a regular expression")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--effects", choices=["share", "degree"], default="share")
    parser.add_argument("--variance", default="auto")
    parser.add_argument(
        "--only-remedy", action="store_true", help="skip the newcomer's run where there is a remedy"
    )
    parser.add_argument("--csv")
    given = parser.parse_args()
    more = {"only_remedy": given.only_remedy, "options": {"variance": given.variance}}
    worlds = [world for world in WORLDS if re.search(given.worlds, world)]
    tasks = [
        (graph, world, given.draws, given.seed, given.effects, more)
        for graph in given.graphs
        for world in worlds
    ]
    table = in_parallel(run, tasks).round(2)
    if given.csv:
        table.to_csv(given.csv, index=False)
    print(table.to_string(index=False, na_rep=""))


if __name__ == "__main__":
    main()
