"""Tests in markets with limited stock: the error and the coverage of each estimate of the lift.

Usage: python -m benchmarks.markets MARKET:DESIGN ... [--trips FILE] [--draws N] [--no-effect]

A market is `bikes`, `deliveries`, or `rentals-3` at a demand of 3. A design is a switchback's period, as in
`1d`, or `request-2h` for a coin for each request at that reach. `bikes` needs `--trips`, a Parquet file of
Bay Area Bike Share's trips in 2014 with their `station`, `time` and `seconds`.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.replay import Record, in_parallel
from snipe_spark import decide, estimate_tte
from snipe_spark.core.arrays import Array
from snipe_spark.core.times import DAY
from snipe_spark.options.durations import HOUR, SECOND, duration
from snipe_spark.simulation.market import START, Market, deliveries

Lift = tuple[str, float, float, float]  # a method, its estimate and its interval


def rentals(demand: float, rng: np.random.Generator) -> Market:
    """After Johari, Li, Liskovich and Weintraub (2022), with their utilities: 150 towns of 6 listings."""
    towns = rng.gamma(9, 1 / 9, (150, 1))
    counts = rng.poisson(6 * demand * towns * rng.gamma(25, 1 / 25, (150, 35)))
    place, day = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 35)
    time = START + ((day - 7 + rng.random(len(day))) * DAY).astype(np.int64)
    order = np.lexsort((time, place))

    def chance(treated: Array, free: Array) -> Array:
        return np.asarray(1 - 1 / (1 + np.where(treated, 0.3937, 0.315) * free))

    stays = rng.exponential(DAY, len(time)).astype(np.int64)
    return Market(place[order], time[order], stays, 6, chance, START, START + 28 * DAY)


def bikes(path: str) -> Market:
    """The real trips are the requests. A station has two bikes, and each is back an hour after its trip."""
    start = int(np.datetime64("2014-06-02", "us").astype(np.int64))
    trips = pd.read_parquet(path)
    trips["time"] = trips["time"].to_numpy("datetime64[us]").astype(np.int64) + np.arange(len(trips))
    trips = trips[trips["time"].between(start - 14 * DAY, start + 56 * DAY - 1)].sort_values(
        ["station", "time"]
    )
    away = trips["seconds"].clip(upper=7200).to_numpy(np.int64) * SECOND + HOUR
    place = pd.factorize(trips["station"])[0]
    return Market(
        place, trips["time"].to_numpy(), away, 2, lambda z, _: 0.6 + 0.15 * z, start, start + 56 * DAY
    )


def market_named(name: str, trips: str, rng: np.random.Generator) -> Market:
    if name.startswith("rentals-"):
        return rentals(float(name.removeprefix("rentals-")), rng)
    return bikes(trips) if name == "bikes" else deliveries(40, 14, rng)


def usual_lift(method: str, schedule: pd.DataFrame, events: pd.DataFrame, washout: float) -> Lift:
    """The ratio of the arms' mean periods, after leaving out a share of each."""
    rows = schedule.reset_index(names="period").rename(columns={"time": "since"}).sort_values("since")
    met = pd.merge_asof(
        events.sort_values("time"), rows, left_on="time", right_on="since", by="place"
    ).dropna()
    kept = met[met["time"] >= met["since"] + washout * (met["until"] - met["since"])]
    arms = pd.Series(np.bincount(kept["period"].astype(int), minlength=len(schedule))).groupby(
        schedule["treatment"]
    )
    ratio = arms.mean()[1] / arms.mean()[0]
    error = ratio * np.hypot(*arms.sem() / arms.mean())
    return method, ratio - 1, ratio - 1 - 1.96 * error, ratio - 1 + 1.96 * error


def logs(market: Market, design: str, rng: np.random.Generator) -> dict[str, Any]:
    given: dict[str, Any] = {"place": "place", "p": 0.5, "metrics": "bookings=count"}
    if design.startswith("request-"):
        given["reach"] = design.removeprefix("request-")
        exposures, events = market.by_request(rng)
    else:
        given["until"] = "until"
        exposures, events = market.switchback(duration("period", design), rng)
    return given | {"exposures": exposures.to_pandas(), "events": events.to_pandas()}


def lifts(given: dict[str, Any]) -> Iterator[Lift]:
    row = estimate_tte(**given, checks=False).rows[0]
    assert row.lift is not None
    yield "snipe-places", row.lift, row.lift_ci_lower or np.nan, row.lift_ci_upper or np.nan
    exposures, events = given["exposures"], given["events"]
    if "until" in given:
        yield usual_lift("plain", exposures, events, 0)
        yield usual_lift("washout of half", exposures, events, 0.5)
    else:
        rates = exposures["id"].isin(events["id"]).groupby(exposures["treatment"]).mean()
        yield "ordinary", rates[1] / rates[0] - 1, np.nan, np.nan


def errors(case: str, trips: str, draws: int) -> list[Record]:
    name, design = case.split(":")
    rng = np.random.default_rng(0)
    market = market_named(name, trips, rng)
    truth = market.true_lift(rng, 20)
    found = pd.DataFrame(
        [each for _ in range(draws) for each in lifts(logs(market, design, rng))],
        columns=["method", "lift", "lower", "upper"],
    )
    return [
        {
            "case": case,
            "truth": truth,
            "method": method,
            "mean": rows["lift"].mean(),
            "deviation": rows["lift"].std(),
            "RMSE": np.sqrt(((rows["lift"] - truth) ** 2).mean()),
            "covers": ((rows["lower"] <= truth) & (truth <= rows["upper"]))
            .where(rows["lower"].notna())
            .mean(),
        }
        for method, rows in found.groupby("method", sort=False)
    ]


def false_launches(case: str, trips: str, draws: int) -> list[Record]:
    name, design = case.split(":")
    rng = np.random.default_rng(0)
    real = market_named(name, trips, rng)
    market = replace(real, chance=lambda treated, free: real.chance(0 * treated, free))
    decisions = [decide(**logs(market, design, rng), goals="bookings").decision for _ in range(draws)]
    verdicts = [each.verdict for each in decisions if each]
    return [{"case": case, **pd.Series(verdicts).value_counts(normalize=True)}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--trips")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument(
        "--no-effect", action="store_true", help="count the verdicts where treatment does nothing"
    )
    given = parser.parse_args()
    study = false_launches if given.no_effect else errors
    table = in_parallel(study, [(case, given.trips, given.draws) for case in given.cases])
    print(table.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
