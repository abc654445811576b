"""Every kind of metric by parties, on real logs: the share of its lift that is found, and its coverage.

Usage: python -m benchmarks.metrics FILE:START:DAYS ... [--world NAME] [--p 0.5 0.2] [--draws N]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.logs import LOGS_HELP, USUAL, Interactions
from benchmarks.replay import Record, in_parallel
from snipe_spark import estimate_tte
from snipe_spark.core.arrays import Array

CAP = 0.99
WORLDS: dict[str, Callable[[Array, Array], Array]] = {  # the lift, from the sender's and the receiver's coin
    "both_ends": lambda own, theirs: 0.1 * own + 0.4 * theirs,
    "needs_both": lambda own, theirs: 0.5 * own * theirs,
    "most_events": lambda own, theirs: -0.9 + 0.3 * own + 1.2 * theirs,
}


class Study:
    """Each message also has a delay, which treatment lengthens, and may be read."""

    def __init__(self, given: str, world: str):
        self.log = log = Interactions(given)
        self.world = WORLDS[world]
        slowness = log.rng.lognormal(0, 0.2, log.n)
        self.before, self.possible = (
            rows.assign(
                seconds=log.rng.lognormal(0, 0.5, len(rows)) * slowness[rows["id"]],
                draw=log.rng.random(len(rows)),
            )
            for rows in (log.before, log.possible)
        )
        start, end = (pd.Timestamp(log.window[name]) for name in ("start", "end"))
        self.half = start + (end - start) // 2
        recent = self.before[self.before["time"] >= start - (end - start)]
        self.cap = np.quantile(np.bincount(recent["id"], minlength=log.n), CAP)

    def during(self, z: Array) -> pd.DataFrame:
        own, theirs = z[self.log.sender], z[self.log.receiver]
        slowed = 1 + 0.05 * own + 0.25 * theirs
        rows = self.possible.assign(
            seconds=self.possible["seconds"] * slowed, read=1 * (self.possible["draw"] * slowed < 0.7)
        )
        return rows[self.log.luck < USUAL * (1 + self.world(own, theirs))]

    def values(self, z: int) -> pd.Series:
        rows = self.during(np.full(self.log.n, z))
        totals = {
            "any": rows["id"].nunique(),
            "retained": rows[rows["time"] >= self.half]["id"].nunique(),
            "days": rows.groupby(["id", rows["time"].dt.date]).ngroups,
            "distinct": rows.groupby(["id", "other"]).ngroups,
            "capped": rows.groupby("id").size().clip(upper=self.cap).sum(),
        }
        derived = {
            "mean": rows["seconds"].mean(),
            "ratio": rows["read"].mean(),
            "p90": rows["seconds"].quantile(0.9),
        }
        return pd.Series({name: total / self.log.n for name, total in totals.items()} | derived)

    def rows(self, p: float) -> list[Record]:
        z = self.log.coins(p)
        events = pd.concat([self.before.assign(read=1 * (self.before["draw"] < 0.7)), self.during(z)])
        given: dict[str, Any] = self.log.window | {
            "exposures": self.log.exposures(z),
            "events": events,
            "parties": "other",
        }
        metrics = {
            "any": "any",
            "retained": f"any where time>={self.half.isoformat()}",
            "days": "days",
            "distinct": "distinct:other",
            "mean": "mean:seconds",
            "ratio": "opened/sent",
            "p90": "p90:seconds",
        }
        operands = {"opened": "sum:read", "sent": "count"}
        results = [
            estimate_tte(p=p, checks=False, metrics=metrics | operands, outcome=list(metrics), **given),
            estimate_tte(p=p, checks=False, metrics="capped=count", cap=CAP, **given),
        ]
        return [
            vars(x)
            for each in results
            for x in each.rows
            if (x.estimator, x.estimand) == ("snipe-parties", "tte")
        ]


def coverage(given: str, world: str, p: float, draws: int) -> list[Record]:
    study = Study(given, world)
    truths = study.values(1) - study.values(0)
    found = pd.DataFrame([row for _ in range(draws) for row in study.rows(p)])
    return [
        {
            "log": study.log.name,
            "p": p,
            "metric": name,
            "found ÷ truth": rows["estimate"].mean() / truths[name],
            "covers": 100 * ((rows["ci_lower"] <= truths[name]) & (truths[name] <= rows["ci_upper"])).mean(),
            "has an interval": 100 * rows["ci_lower"].notna().mean(),
            "deviation ÷ ordinary": rows["estimate"].std() / rows["direct"].std(),
            "error ÷ ordinary": (rows["std_error"] / rows["direct_std_error"]).median(),
            "error ÷ deviation": rows["std_error"].median() / rows["estimate"].std(),
        }
        for name, rows in found.groupby("outcome", sort=False)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="+", help=LOGS_HELP)
    parser.add_argument("--world", choices=WORLDS, default="both_ends")
    parser.add_argument("--p", type=float, nargs="+", default=[0.5, 0.2])
    parser.add_argument("--draws", type=int, default=300)
    given = parser.parse_args()
    table = in_parallel(coverage, [(log, given.world, p, given.draws) for log in given.logs for p in given.p])
    print(table.round(2).to_string(index=False))
    by_metric = table.drop(columns="log").groupby(["p", "metric"], sort=False)
    print(by_metric.agg(["min", "median", "max"]).round(2).to_string())


if __name__ == "__main__":
    main()
