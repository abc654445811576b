"""Calibration on real outcomes: triggered and sliced logs, repeated looks, and a scan of A/A tests.

Usage: python -m benchmarks.warehouse {logs,looks,scan} FOLDER ... [--draws N]
The folders are as for `benchmarks.precision`.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.precision import Population
from benchmarks.replay import Record, Replay, in_parallel
from snipe_spark import assign, estimate_tte, scan
from snipe_spark.experiment.result_rows import Extras
from snipe_spark.experiment.run import analyse

LOOKS = 28


def _tables(people: Population) -> tuple[pd.DataFrame, pd.DataFrame]:
    pairs = people.others.tocoo()
    units = pd.DataFrame({"id": range(people.n), "outcome": people.real} | people.covariates)
    return pd.DataFrame({"src": pairs.col, "dst": pairs.row}), units


def logs(folder: str, draws: int) -> list[Record]:
    """Users with more neighbours come to the feature more often. A sliced log has a random half of them."""
    people = Population(folder)
    found = []
    edges, units = _tables(people)
    comes = people.rng.random(people.n) < 0.6 * pd.Series(people.degree).rank(pct=True).to_numpy()
    truth = np.mean(people.outcome(comes * 1.0) - people.real)
    for enrolled in (None, 0.5):
        covered = []
        for _ in range(draws):
            z = people.coins()
            seen = comes & (people.coins(enrolled or 1) > 0)
            log = pd.DataFrame({"id": units["id"], "treatment": z})[seen]
            table = units.assign(outcome=people.outcome(z * seen))
            result = estimate_tte(
                edges,
                table,
                0.5,
                exposures=log,
                enrolled=enrolled,
                covariates=list(people.covariates),
                variance="exposure",
                checks=False,
            )
            covered.append(result.ci_lower <= truth <= result.ci_upper)
        found.append(
            {
                "population": people.name,
                "log": "sliced" if enrolled else "triggered",
                "covers": 100 * np.mean(covered),
            }
        )
    return found


def looks(folder: str, draws: int) -> list[Record]:
    """The real outcome accrues at random over the days, and treatment changes nothing."""
    people = Population(folder)
    names = list(map(str, range(LOOKS)))
    days = (people.real[:, None] * people.rng.dirichlet(np.full(LOOKS, 0.3), people.n).cumsum(axis=1)).T
    replay = Replay(
        people.graph, 0.5, names, people.covariates, variance="exposure", checks=False, looks=LOOKS
    )
    least = []
    for _ in range(draws):
        network = replay.model(people.coins(), days).network
        rows = analyse(
            network,
            replace(replay.options, confidence=replay.options.level),
            lambda *_: replay.network,
            Extras(),
        ).result.rows
        least.append(min(row.p_value or 0 for row in rows if row.estimator == rows[0].estimator))
    return [{"population": people.name, "ever rejects": 100 * np.mean(np.array(least) < 0.05)}]


def a_a_tests(folder: str, draws: int) -> list[Record]:
    """Each enrols half of the users by the hash of its own salt."""
    people = Population(folder)
    edges, units = _tables(people)
    log = pd.concat(
        assign(units[["id"]], 0.5, salt=f"test {k}", enrolled=0.5).assign(test=k) for k in range(draws)
    )
    found: Record = {"population": people.name}
    for reduced in (False, True):
        result = scan(
            edges,
            units,
            exposures=log,
            experiment="test",
            p=0.5,
            covariates=list(people.covariates),
            reduce_variance=reduced,
        )
        name = result.rows[0].estimator
        totals = [row.p_value for row in result.rows if (row.estimand, row.estimator) == ("tte", name)]
        spillovers = [check.p_value for check in result.diagnostics if check.name == "spillover"]
        for label, tests in ((name, totals), (f"its spillover{', reduced' * reduced}", spillovers)):
            found[label] = 100 * np.mean(np.array(tests, dtype=float) < 0.05)
    return [found]


def main() -> None:
    studies = {"logs": logs, "looks": looks, "scan": a_a_tests}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("folders", nargs="+")
    parser.add_argument("--draws", type=int, default=1000)
    given = parser.parse_args()
    table = in_parallel(studies[given.study], [(folder, given.draws) for folder in given.folders])
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
