"""The party route on real logs: its bias, coverage and error, and when its checks and those of logs warn.

Usage: python -m benchmarks.parties STUDY FILE:START:DAYS ... [--draws N]
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.logs import LOGS_HELP, OF_PARTIES, OF_THIRD_PARTIES, Interactions, World
from benchmarks.replay import Record, in_parallel
from snipe_spark import Result, estimate_tte


def _warned(result: Result) -> set[str]:
    return {check.name for check in result.diagnostics if check.status == "warn"}


def _calibration(given: str, draws: int, worlds: Mapping[str, World], p: float, checks: bool) -> list[Record]:
    """The ordinary test is of the senders' own events, with the same adjustment."""
    log = Interactions(given)
    found = []
    for _ in range(draws):
        result = estimate_tte(p=p, checks=checks, **log.tables(worlds, log.coins(p)))
        noticed = {x.outcome for x in result.diagnostics if (x.name, x.status) == ("third-parties", "warn")}
        totals = (x for x in result.rows if (x.estimator, x.estimand) == ("snipe-parties", "tte"))
        found += [vars(row) | {"noticed": row.outcome in noticed} for row in totals]
    records: list[Record] = []
    for name, rows in pd.DataFrame(found).groupby("outcome", sort=False):
        truth = log.truth(worlds[name])
        records.append(
            {
                "log": log.name,
                "world": name,
                "p": p,
                "found ÷ truth": rows["estimate"].mean() / (truth or np.nan),
                "bias ÷ its error": (rows["estimate"].mean() - truth) / rows["estimate"].sem(),
                "covers": 100 * ((rows["ci_lower"] <= truth) & (truth <= rows["ci_upper"])).mean(),
                "error ÷ ordinary": rows["estimate"].std() / rows["direct"].std(),
                "positive": 100 * (rows["ci_lower"] > 0).mean(),
                "noticed": 100 * rows["noticed"].mean(),
            }
        )
    return records


def coverage(given: str, draws: int) -> list[Record]:
    return [record for p in (0.5, 0.2) for record in _calibration(given, draws, OF_PARTIES, p, False)]


def third_parties(given: str, draws: int) -> list[Record]:
    return _calibration(given, draws, OF_THIRD_PARTIES, 0.5, True)


def traps(given: str, draws: int) -> list[Record]:
    """How often the interval covers or a warning is given, where the exposures lack some users."""
    log = Interactions(given)
    worlds = {"y": OF_PARTIES["both_ends"]}
    truth = log.truth(worlds["y"]) * log.n
    safe = Counter[str]()
    alarms = Counter[str]()
    for _ in range(draws):
        tables: dict[str, Any] = log.tables(worlds, log.coins()) | {"metrics": "y=count"}
        warned = _warned(estimate_tte(p=0.5, **tables))
        alarms.update(warned)
        during = tables["events"][tables["events"]["time"] >= log.window["start"]]
        listed = {
            "only the active": np.union1d(during["id"], during["other"]),
            "only senders": during["id"].unique(),
        }
        for trap, ids in listed.items():
            result = estimate_tte(p=0.5, **tables | {"exposures": tables["exposures"].iloc[ids]})
            row = result.rows[0]
            assert row.ci_lower is not None
            assert row.ci_upper is not None
            safe[trap] += bool(result.warnings) or row.ci_lower <= truth / (row.units or 1) <= row.ci_upper
    rates = {trap: 100 * count / draws for trap, count in safe.items()}
    return [{"log": log.name, **rates, "warnings with everybody listed": dict(alarms)}]


def graph_coverage(given: str, _: int) -> list[Record]:
    """The real log is both the events and the dated edges."""
    log = Interactions(given)
    result = estimate_tte(
        log.real.rename(columns={"id": "src", "other": "dst"}),
        p=0.5,
        exposures=log.exposures(log.coins()),
        events=log.real,
        metrics="y=count",
        edge_time="time",
        undirected=True,
        variance="score",
        start=log.window["start"],
        end=log.window["end"],
    )
    check = next(check for check in result.diagnostics if check.name == "graph-coverage")
    return [{"log": log.name, **check.details[0], "warnings": sorted(_warned(result))}]


def main() -> None:
    studies = {
        "coverage": coverage,
        "third-parties": third_parties,
        "traps": traps,
        "graph-coverage": graph_coverage,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("logs", nargs="+", help=LOGS_HELP)
    parser.add_argument("--draws", type=int, default=300)
    given = parser.parse_args()
    table = in_parallel(studies[given.study], [(log, given.draws) for log in given.logs])
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
