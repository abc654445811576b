"""Published outcome models on real graphs: our headline and our advice, beside three usual estimators.

Usage: python -m benchmarks.cascades STUDY GRAPH ... [--draws N] [--no-reduce-variance] [--csv FILE]
A graph is as for `benchmarks.coverage`, or a population's folder. `variants` has other constants,
the study `one-hop` counts false alarms,
and `one-hop-remedies` shows what the remedies cost where they are not needed.
"""

import argparse
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from benchmarks.published import Outcome, Published
from benchmarks.replay import Record, Replay, in_parallel, load_graph, load_population, short_name
from snipe_spark import Result
from snipe_spark.checks.base import HypothesisCheck
from snipe_spark.core.arrays import Array
from snipe_spark.experiment.result_rows import Extras
from snipe_spark.experiment.run import analyse
from snipe_spark.network.rings import Rings
from snipe_spark.output.row import Row
from snipe_spark.simulation.outcomes import without_loops

_PAIRS = 2e7  # past these, the pair stage would be most of the study's time
REMEDIES = {"cascade": "cascade", "straightness": "curved"}  # by check; the first that warns is followed


@contextmanager
def _as_if_alone(replay: Replay) -> Iterator[None]:
    """The models share each run, uncorrected for their number. What only the graph decides is kept."""
    kept = dict[object, tuple[csr_array, csr_array]]()
    matrices = Rings.matrices

    def remembered(rings: Rings, run: slice) -> tuple[csr_array, csr_array]:
        if (key := (run.start, run.stop, rings.onward.nnz, len(rings.means))) not in kept:
            kept[key] = matrices(rings, run)
        return kept[key]

    with ExitStack() as stack:
        stack.enter_context(patch.object(Rings, "matrices", remembered))
        stack.enter_context(patch.object(HypothesisCheck, "corrected", lambda _, p: min(p, 1.0)))
        stack.enter_context(patch("snipe_spark.experiment.run.Findings", lambda _: replay.findings()))
        yield


def _rivals(world: Published, z: Array, y: Array) -> dict[str, float]:
    """Each regression's total is the sum of its coefficients, each times its column's mean at a launch."""

    def total(count: int) -> float:
        x, launched = (
            [each, world.share(each), world.share(world.share(each))][:count] for each in (z, np.ones(len(z)))
        )
        return float(
            np.linalg.lstsq(np.column_stack([np.ones(len(z)), *x]), y, rcond=None)[0][1:]
            @ np.mean(launched, axis=1)
        )

    return {"difference in means": total(1), "share": total(2), "two-hop share": total(3)}


def _headline(result: Result, name: str) -> Row:
    return next(row for row in result.rows if row.outcome == name)


def _covers(row: Row, truth: float, least: float = 0, most: float = 0) -> bool:
    return (
        row.ci_lower is not None
        and row.ci_upper is not None
        and row.ci_lower + least <= truth <= row.ci_upper + most
    )


def _judged(results: Mapping[str, Result], name: str, truth: float) -> Record:
    row = _headline(results[""], name)
    checks = [x for x in results[""].diagnostics if x.outcome in (name, None)]
    warned = [check.name for check in checks if check.status == "warn"]
    reaches = any(_covers(row, truth, *check.unseen_bias) for check in checks if check.unseen_bias)
    covers = _covers(row, truth)
    told = bool({*REMEDIES, "two-hops"} & set(warned))
    found: Record = {"model": name, "truth": truth, "bias": (row.estimate or 0) - truth}
    found |= {
        "covers": covers,
        "warns": told and not covers,
        "unseen": reaches and not (covers or told),
        "any check": bool(warned),
    } | {f"{check} check": check in warned for check in REMEDIES}
    if len(results) == 1:
        return found
    advised = results[next((flag for check, flag in REMEDIES.items() if check in warned), "")]
    cascade = _headline(results["cascade"], name)
    again = any((x.outcome, x.status) == (name, "warn") for x in results["curved"].diagnostics)
    return found | {
        "cascade covers": _covers(cascade, truth),
        "too wide": any(x["outcome"] == name and x["too_uncertain"] for x in results["cascade"].noise),
        "curved covers or warns": again or _covers(_headline(results["curved"], name), truth),
        "error: default": (row.estimate or 0) - truth,
        "error: advised": (_headline(advised, name).estimate or 0) - truth,
        "error: cascade": (cascade.estimate or 0) - truth,
    }


def study(kind: str, name: str, draws: int, seed: int, reduced: bool) -> list[Record]:
    graph = load_population(name)[0] if os.path.isdir(name) else load_graph(name, seed)
    (others := without_loops(graph)).eliminate_zeros()
    rng = np.random.default_rng(seed)
    n = graph.shape[0]
    found = []
    world = Published(others, rng)
    models: dict[str, Outcome] = {"published": world.models, "variants": world.variants}.get(
        kind, world.one_hop
    )()
    variance = "auto" if np.square(graph.sum(axis=0)).sum() < _PAIRS else "exposure"
    truths = {model: float(np.mean(y(np.ones(n)) - y(np.zeros(n)))) for model, y in models.items()}
    replay = Replay(graph, 0.5, list(models), variance=variance, reduce_variance=reduced)
    flags = ["", *REMEDIES.values()][: 3 if kind != "one-hop" else 1]
    with _as_if_alone(replay):
        for _ in range(draws):
            z = (rng.random(n) < 0.5) * 1.0
            outcomes = [y(z) for y in models.values()]
            network = replay.model(z, outcomes).network
            results = {}
            for flag in flags:
                options = replace(
                    replay.options, cascade=flag == "cascade", curved=flag == "curved", checks=True
                )
                options = replace(options, variance="exposure", checks=False) if options.cascade else options
                results[flag] = analyse(network, options, lambda *_: replay.network, Extras()).result
            for (model, truth), y in zip(truths.items(), outcomes, strict=True):
                rivals = {f"error: {rival}": total - truth for rival, total in _rivals(world, z, y).items()}
                found.append(_judged(results, model, truth) | (rivals if len(flags) > 1 else {}))
    return [
        {"graph": short_name(name), "model": model} | _summary(cell)
        for model, cell in pd.DataFrame(found).groupby("model", sort=False)
    ]


def _summary(cell: pd.DataFrame) -> Record:
    """Shares are in %, and errors are root mean squares."""
    return {
        str(name): float(
            np.sqrt(np.mean(column**2))
            if "error" in str(name)
            else column.mean() * (100 if column.dtype == bool else 1)
        )
        for name, column in cell.drop(columns="model").items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["published", "variants", "one-hop", "one-hop-remedies"])
    parser.add_argument("graphs", nargs="+")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--no-reduce-variance", dest="reduce_variance", action="store_false")
    parser.add_argument("--csv")
    given = parser.parse_args()
    tasks = [(given.study, graph, given.draws, given.seed, given.reduce_variance) for graph in given.graphs]
    table = in_parallel(study, tasks).round(2)
    if given.csv:
        table.to_csv(given.csv, index=False)
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
