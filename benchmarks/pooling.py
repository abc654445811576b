"""Pools whole scans of simulated tests on real populations and logs.

Usage: python -m benchmarks.pooling {totals,multiplier,parties,speed} SOURCE ... [--draws N]
Sources are as for `benchmarks.decisions`. A draw is one company's history.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.decisions import OnAGraph
from benchmarks.logs import Interactions, at_both_ends
from benchmarks.replay import Record, in_parallel
from snipe_spark import Result, estimate_tte, pool, scan
from snipe_spark.core.arrays import Array

KAPPA = 0.5
Effects = Callable[[np.random.Generator, Array], tuple[Array, Array]]  # from direct effects to both parts


def _scattered(scatter: float) -> Effects:
    return lambda rng, d: (d, d * (KAPPA + scatter * rng.normal(size=len(d))))


WORLDS: dict[str, Effects] = {
    "scatter 0.3": _scattered(0.3),
    "scatter 1.5": _scattered(1.5),
    "heavy tails": lambda rng, d: (d, d * (KAPPA + 0.5 * rng.standard_t(2, len(d)))),
    "two kinds": lambda rng, d: (d, d * rng.choice([-2.0, 2.0], len(d))),
    "some all spillover": lambda _, d: (
        d * (some := np.arange(len(d)) % 10 > 0),
        d * np.where(some, KAPPA, 1.5),
    ),
    "no spillover": lambda _, d: (d, 0 * d),
    "no spillover, most idle": lambda _, d: (d * (np.arange(len(d)) % 5 == 0), 0 * d),
}


def history(source: OnAGraph, tests: int) -> tuple[Result, pd.DataFrame]:
    """One scan with a metric for each world, and its true effects. Direct ones are 3 ordinary errors × t₄."""
    people = source.people
    rng = people.rng
    ordinary = 2 * people.residuals().std() / np.sqrt(people.n)
    z = 1.0 * (rng.random((people.n, tests)) < 0.5)
    share = np.where(people.degree[:, None] > 0, people.others @ z / np.maximum(people.degree, 1)[:, None], z)
    units = pd.DataFrame({"id": range(people.n), **people.covariates})
    truths = []
    for world, effects in WORLDS.items():
        direct, spillover = effects(rng, 3 * ordinary * rng.standard_t(4, tests))
        units[world] = people.real + (z - 0.5) @ direct + (share - 0.5) @ spillover
        truths.append(
            pd.DataFrame({"outcome": world, "test": range(tests), "own": direct, "truth": direct + spillover})
        )
    log = pd.DataFrame(
        {"id": np.repeat(units["id"], tests), "test": np.tile(range(tests), people.n), "treatment": z.ravel()}
    )
    result = scan(
        source.edges,
        units,
        exposures=log,
        experiment="test",
        p=0.5,
        outcome=list(WORLDS),
        covariates=list(people.covariates),
    )
    return result, pd.concat(truths).assign(experiment=lambda rows: rows["test"].astype(str))


def _frame(result: Result, estimator: str) -> pd.DataFrame:
    return pd.DataFrame(vars(row) for row in result.rows if row.estimator == estimator).dropna(
        axis=1, how="all"
    )


def totals(folder: str, draws: int) -> list[Record]:
    source = OnAGraph(folder)
    found = []
    for _ in range(draws):
        result, truths = history(source, 100)
        alone = _frame(result, "snipe-reduced")[["outcome", "experiment", "estimate"]]
        rows = _frame(pool(result), "snipe-pooled").merge(truths)
        found.append(rows.merge(alone.rename(columns={"estimate": "alone"})))
    records: list[Record] = []
    for world, rows in pd.concat(found).groupby("outcome", sort=False):
        covers = 100.0 * rows["truth"].between(rows["ci_lower"], rows["ci_upper"])
        errors = rows[["estimate", "alone"]].sub(rows["truth"], axis=0).pow(2).mean() ** 0.5
        records.append(
            {
                "population": source.name,
                "world": world,
                "RMSE ÷ alone": errors["estimate"] / errors["alone"],
                "covers": covers.mean(),
                "if direct is clear": covers[rows["direct"].abs() > 1.96 * rows["direct_std_error"]].mean(),
                "if all spillover": covers[(rows["own"] == 0) & (rows["truth"] != 0)].mean(),
            }
        )
    return records


def _coverage(name: str, tests: int, multipliers: list[pd.DataFrame]) -> list[Record]:
    """A history that gives no number makes no claim."""
    records: list[Record] = []
    columns = ["outcome", "estimate", "ci_lower", "ci_upper"]
    for world, rows in pd.concat(multipliers).reindex(columns=columns).groupby("outcome", sort=False):
        truth = 1 if str(world).startswith("no spillover") else 1 + KAPPA
        given = rows.dropna(subset="estimate")
        missed = ((given["ci_lower"] > truth) | (given["ci_upper"] < truth)).sum()
        rates = {"gives a number": 100 * len(given) / len(rows), "misses": 100 * missed / max(len(given), 1)}
        records.append({"source": name, "tests": tests, "world": world, **rates})
    return records


def multiplier(folder: str, draws: int) -> list[Record]:
    """A scan of 100 tests also gives three histories of 30, and ten of 10."""
    source = OnAGraph(folder)
    found: dict[int, list[pd.DataFrame]] = {10: [], 30: [], 100: []}
    wanted = ["scatter 0.3", "scatter 1.5", "no spillover", "no spillover, most idle"]
    for _ in range(draws):
        result = history(source, 100)[0]
        for tests, multipliers in found.items():
            for part in range(100 // tests):
                rows = [row for row in result.rows if int(row.experiment or 0) // tests == part]
                multipliers.append(_frame(pool(replace(result, rows=rows), outcome=wanted), "pooled"))
    return [record for tests, each in found.items() for record in _coverage(source.name, tests, each)]


def parties(given: str, draws: int) -> list[Record]:
    """Histories of 30 tests with no spillover. Each test has its own coins and its own luck."""
    log = Interactions(given)
    found = []
    for _ in range(draws):
        results = []
        for test in range(30):
            lift = log.rng.uniform(-0.5, 0.5)
            log.luck = log.rng.random(len(log.luck))
            worlds = {
                "no spillover": at_both_ends(lift, 0),
                "no spillover, most idle": at_both_ends(lift * (test % 5 == 0), 0),
            }
            results.append(estimate_tte(p=0.5, checks=False, **log.tables(worlds, log.coins())))
        found.append(_frame(pool(results), "pooled"))
    return _coverage(log.name, 30, found)


def speed(folder: str, _: int) -> list[Record]:
    """Of 10,000 folders, each with the result of one analysis."""
    source = OnAGraph(folder)
    results = [estimate_tte(p=0.5, outcome="y", **source.drawn({"y": (0.1, 0.05)})) for _ in range(20)]
    with tempfile.TemporaryDirectory() as root:
        for k in range(10_000):
            stored = replace(results[k % 20], settings=results[0].settings | {"only": f"test={k}"})
            Path(root, str(k)).mkdir()
            Path(root, str(k), "result.json").write_text(stored.to_json())
        start = time.perf_counter()
        tests = pool(root).rows[0].units
        return [{"tests": tests, "seconds": time.perf_counter() - start}]


def main() -> None:
    studies = {"totals": totals, "multiplier": multiplier, "parties": parties, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("sources", nargs="+")
    parser.add_argument("--draws", type=int, default=60)
    given = parser.parse_args()
    table = in_parallel(studies[given.study], [(source, given.draws) for source in given.sources])
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
