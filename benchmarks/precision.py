"""How wide the interval is on real outcomes, and how small a spillover can be found.

Usage: python -m benchmarks.precision {errors,widths,spillover,slice} FOLDER ... [--draws N]
A folder has edges.parquet, with each undirected tie once, and units.parquet: id, outcome, and covariates.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.replay import Record, Replay, in_parallel, load_population, short_name
from snipe_spark import estimate_tte
from snipe_spark.analysis.estimands import target_of
from snipe_spark.checks.base import Evidence
from snipe_spark.checks.levels import FINDING
from snipe_spark.checks.spillover import spillover_probes, spillover_test
from snipe_spark.core.arrays import Array
from snipe_spark.simulation.outcomes import without_loops

SPILLOVERS = (0, *(0.01 * 2.0 ** np.arange(0, 10)))


class Population:
    """Its real outcome is multiplied by lifts that vary at random between units."""

    def __init__(self, folder: str):
        self.graph, self.real, self.covariates = load_population(folder)
        self.name = short_name(folder)
        self.n = len(self.real)
        self.others = without_loops(self.graph)
        self.degree = self.others.sum(axis=1)
        self.rng = np.random.default_rng(2026)
        self._own, self._spill = self.rng.gamma(4, 1 / 4, (2, self.n))

    def outcome(self, z: Array, spillover: float = 0.1) -> Array:
        share = self.others @ z / np.maximum(self.degree, 1)
        return np.asarray(self.real * (1 + 0.05 * self._own * z + spillover * self._spill * share))

    @property
    def truth(self) -> float:
        return float(np.mean(self.outcome(np.ones(self.n)) - self.real))

    def coins(self, p: float = 0.5) -> Array:
        return np.asarray(self.rng.random(self.n) < p, dtype=float)

    def residuals(self, *columns: Array) -> Array:
        x = np.column_stack([np.ones(self.n), *self.covariates.values(), *columns])
        return np.asarray(self.real - x @ np.linalg.lstsq(x, self.real, rcond=None)[0])


def errors(folder: str, draws: int) -> list[Record]:
    """With no effect: the headline's median standard error, and each estimator's ÷ an ordinary test's."""
    people = Population(folder)
    replay = Replay(people.graph, 0.5, ["y"], people.covariates, variance="exposure")
    found = []
    for _ in range(draws):
        analysis_plan = replay.analysis_plan(people.coins(), [people.real])
        totals = [target_of(each.ask(analysis_plan.overall[0])) for each in analysis_plan.estimators]
        rows = map(Evidence(analysis_plan, replay.findings().add(totals)).row, totals)
        found.append({row.estimator: row.std_error for row in rows})
    medians = pd.DataFrame(found).median()
    ordinary = 2 * people.residuals().std() / np.sqrt(people.n)
    return [{"population": people.name, "error": medians.iloc[0], **(medians / ordinary).to_dict()}]


def widths(folder: str, draws: int) -> list[Record]:
    """Deviations and margins are multiples of an ordinary test's, with the same covariates."""
    people = Population(folder)
    found = []
    replay = Replay(people.graph, 0.5, ["y"], people.covariates, variance="exposure")
    for _ in range(draws):
        analysis_plan = replay.analysis_plan(z := people.coins(), [people.outcome(z)])
        totals = [target_of(analysis_plan.adjusted.ask(analysis_plan.overall[0])), *analysis_plan.totals]
        rows = map(Evidence(analysis_plan, replay.findings().add(totals)).row, totals)
        found.append([[row.estimate, row.ci_lower, row.ci_upper] for row in rows])
    estimate, lower, upper = np.array(found, dtype=float).T
    ordinary = 2 * people.residuals().std() / np.sqrt(people.n)
    size = people.degree + 1
    floor = 2 * np.sqrt(size @ people.residuals(size, np.log(size)) ** 2) / people.n
    deviation = estimate.std(axis=1)
    margin = np.median(upper - lower, axis=1) / 2
    return [
        {
            "population": people.name,
            "estimator": name,
            "floor": floor / ordinary,
            "deviation": deviation[k] / ordinary,
            "margin": margin[k] / (1.96 * ordinary),
            "margin, % of mean": 100 * margin[k] / people.real.mean(),
            "bias ÷ deviation": (estimate[k].mean() - people.truth) / deviation[k],
            "covers": 100 * np.mean((lower[k] <= people.truth) & (people.truth <= upper[k])),
        }
        for k, name in enumerate(["adjusted", "reduced"])
    ]


def spillover(folder: str, draws: int) -> list[Record]:
    """How often the check rejects with no spillover, and the lift at which each test has 80% power."""
    people = Population(folder)
    sharp = list[float]()
    plain = list[float]()
    for levels, count in ((SPILLOVERS[:1], draws), (SPILLOVERS[1:], draws // 10)):
        replay = Replay(people.graph, 0.5, list(map(str, levels)), people.covariates, variance="exposure")
        found = []
        for _ in range(count):
            analysis_plan = replay.analysis_plan(
                z := people.coins(), [people.outcome(z, each) for each in levels]
            )
            probes = [spillover_probes(analysis_plan, each)[0] for each in analysis_plan.foundations]
            evidence = Evidence(analysis_plan, replay.findings().add([*analysis_plan.totals, *probes]))
            tests = [(spillover_test(evidence, each) or [1])[0] for each in analysis_plan.foundations]
            found.append([tests, [evidence.row(probe).p_value for probe in probes]])
        rates = (np.array(found, dtype=float) < FINDING).mean(axis=0)
        sharp = [*sharp, *rates[0]]
        plain = [*plain, *rates[1]]

    def needed(power: list[float]) -> float:
        rising = np.maximum.accumulate(power[1:]) + 1e-9 * np.arange(len(power) - 1)
        return float(100 * np.exp(np.interp(0.8, rising, np.log(SPILLOVERS[1:]), right=np.inf)))

    found_at = {"80% power at, %": needed(sharp), "unweighted test, %": needed(plain)}
    return [{"population": people.name, "rejects with none": 100 * sharp[0], **found_at}]


def sliced(folder: str, draws: int) -> list[Record]:
    """A tenth of the units is enrolled, and the table has everybody's outcome."""
    people = Population(folder)
    found = []
    pairs = people.others.tocoo()
    edges = pd.DataFrame({"src": pairs.col, "dst": pairs.row})
    for _ in range(draws):
        z = np.where(people.coins(0.1), people.coins(), np.nan)
        units = {"id": range(people.n), "treatment": z, "outcome": people.outcome(np.nan_to_num(z))}
        table = pd.DataFrame(units | people.covariates)
        covariates = list(people.covariates)
        rows = estimate_tte(edges, table, 0.5, enrolled=0.1, covariates=covariates, checks=False).rows
        found.append([[row.estimate, row.ci_lower, row.ci_upper] for row in rows[:2]])
    error, lower, upper = np.array(found, dtype=float).T - people.truth
    rmse = np.sqrt((error**2).mean(axis=1))
    covers = 100 * ((lower <= 0) & (upper >= 0)).mean(axis=1)
    return [
        {
            "population": people.name,
            "degree": people.degree.mean(),
            "error ÷ adjusted": rmse[0] / rmse[1],
            "covers": covers[0],
            "adjusted covers": covers[1],
        }
    ]


def main() -> None:
    studies = {"errors": errors, "widths": widths, "spillover": spillover, "slice": sliced}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("folders", nargs="+")
    parser.add_argument("--draws", type=int, default=500)
    given = parser.parse_args()
    table = in_parallel(studies[given.study], [(folder, given.draws) for folder in given.folders])
    print(table.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
