"""The data that speed is measured on, and the runs."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from snipe_spark import assign
from snipe_spark.cli.main import main as snipe
from snipe_spark.core.arrays import Array

_ARRIVAL_DAYS = 3
_SEGMENTS = 50
_PLACES = 1000


class Data(NamedTuple):
    flags: str = ""  # of `snipe simulate`
    weights: bool = False
    outcomes: int = 1
    covariates: int = 0
    experiments: int = 0  # of 100,000 users each
    events: int = 0
    parties: bool = False  # each event names another user, and a place
    small: bool = False  # the effect is a hundredth of the noise


DATA = {
    "random": Data(weights=True),
    "varied": Data("--vary-p"),
    "uuid": Data("--ids uuid"),
    "hubs": Data("--graph power-law --hub-degree 500000"),
    "dense": Data("--graph communities --degree 50"),
    "strata": Data("--strata 100"),
    "ramp": Data("--ramp 0.1,0.5,0.9"),
    "wide": Data(outcomes=50, covariates=20),
    "small": Data(small=True),
    "many": Data(outcomes=20, experiments=100),
    "most": Data(outcomes=20, experiments=1000),
    "logs": Data(events=100_000_000),
    "parties": Data(events=30_000_000, parties=True),
    "more-parties": Data(events=300_000_000, parties=True),
    "tiny": Data("--nodes 5000"),
    "widest": Data("--hub-degree 500000", outcomes=100, covariates=200),
    "large": Data("--nodes 10000000"),
}


class Run(NamedTuple):
    data: str
    flags: str = "--p 0.3"
    against: str = "yardstick"
    most: float | None = None
    how: str = "submit"  # or yardstick, duckdb, by-hand, query, memory, cluster, connect or no-cache
    blocks: int | None = None
    command: str = "estimate"


def _columns(data: str) -> str:
    outcomes = DATA[data].outcomes
    covariates = DATA[data].covariates
    flags = [f"--outcome y{k}" for k in range(outcomes)] + [f"--covariate x{k}" for k in range(covariates)]
    return " ".join(["--p 0.3", *flags])


SCAN = "--exposures {data}/exposures.parquet --experiment experiment"
LOGS = (
    "--p 0.3 --exposures {data}/exposures.parquet --events {data}/events --metric spend=sum:amount "
    "--start 2026-03-02 --end 2026-03-16"
)
DECISION = f"{LOGS} --party other --goal spend"
BY_PARTIES = LOGS.replace("--metric spend=sum:amount", "--party other")
METRICS = {
    "count": "count",
    "any": "any",
    "days": "days",
    "distinct": "distinct:other",
    "mean": "mean:amount",
    "p95": "p95:amount",
}
_FURTHER = (
    "spend=sum:amount",
    "ratio=spend/count",
    "'large=count where amount>30'",
    "'late=any where time>=2026-03-09'",
)
TEN = " ".join(f"--metric {each}" for each in (*map("=".join, METRICS.items()), *_FURTHER))
IN_PLACES = "--p 0.3 --events {data}/events --metric m=count --until until --exposures {data}/"
SCHEDULES = {
    "places": "schedule.parquet --place place",
    "long-reach": "schedule.parquet --place place --reach 2d",
    "one-place": "one-place.parquet",
}
SCORE = "--p 0.3 --variance score"
RUNS = {
    "yardstick": Run("random", how="yardstick"),
    "default": Run("random", most=1.25),
    "report": Run("random", "--p 0.3 --overwrite --output {folder}/output", most=1.9),
    "duckdb": Run("random", against="duckdb", how="duckdb"),
    "memory": Run("random", against="duckdb", most=4, how="memory"),
    "small": Run("small", most=1.25),
    "small-memory": Run("small", against="duckdb", most=3, how="memory"),
    "scan": Run("many", f"{_columns('many')} {SCAN}", most=3, command="scan"),
    "scan-memory": Run("many", f"{_columns('many')} {SCAN}", "duckdb", 8, "memory", command="scan"),
    "scan-1000": Run("most", f"{_columns('most')} {SCAN}", "scan", 10, command="scan"),
    "by-hand": Run("logs", against="by-hand", how="by-hand"),
    "logs": Run("logs", LOGS, "by-hand", 1.3),
    "parties-duckdb": Run("parties", "duckdb", "parties-duckdb", how="query"),
    "parties-memory": Run("parties", DECISION, "parties-duckdb", 4, "memory", command="decide"),
    "parties-segments": Run("parties", f"{DECISION} --by country", how="memory", command="decide"),
    **{
        f"{name}{suffix}": Run("parties", f"{BY_PARTIES} --metric m={metric}", f"count{suffix}", 2, how)
        for name, metric in METRICS.items()
        for suffix, how in (("-memory", "memory"), ("-spark", "submit"))
    },
    **{
        f"ten{suffix}": Run("parties", f"{BY_PARTIES} {TEN}", f"count{suffix}", 5, how)
        for suffix, how in (("-memory", "memory"), ("-spark", "submit"))
    },
    **{
        f"{name}{suffix}": Run("parties", IN_PLACES + schedule, f"count{suffix}", 2, how)
        for name, schedule in SCHEDULES.items()
        for suffix, how in (("-memory", "memory"), ("-spark", "submit"))
    },
    "parties-query": Run("parties", "spark", "parties-query", how="query"),
    "parties": Run("parties", DECISION, "parties-query", 2, command="decide"),
    "more-parties": Run("more-parties", DECISION, "parties", 10, command="decide"),
    "adjusted": Run("random", "--p 0.3 --no-reduce-variance", "default", 1),
    "adjusted-memory": Run("random", "--p 0.3 --no-reduce-variance", "memory", 1, "memory"),
    "unchecked": Run("random", "--p 0.3 --no-checks", how="memory"),
    "score": Run("random", SCORE),
    "beta3": Run("varied", "--p propensity --variance score --beta 3", "score", 2.5),
    "uuid": Run("uuid", SCORE, "score", 2),
    "hubs": Run("hubs", against="score", most=2),
    "strongest": Run("random", "--p 0.3 --weight weight --strongest 5"),
    "strata": Run("strata", "--strata stratum"),
    "ramp": Run("ramp", "--p share --stage stage"),
    "wide": Run("wide", _columns("wide"), most=4),
    "widest": Run("widest", _columns("widest")),
    "dense-yardstick": Run("dense", against="dense-yardstick", how="yardstick"),
    "dense": Run("dense", against="dense-yardstick", most=1),
    "connect": Run("random", how="connect"),
    "scratch": Run("random", "--p 0.3 --scratch {folder}/scratch", "connect", 1.5, "no-cache"),
    "blocks-6": Run("random", how="cluster", blocks=6),
    "blocks-50": Run("random", against="blocks-6", most=1.5, how="cluster", blocks=50),
    "blocks-500": Run("random", against="blocks-6", most=4, how="cluster", blocks=500),
    "large": Run("large", against="default", most=8),
}


def _more_tables(place: Path, data: Data, rng: np.random.Generator) -> None:
    units = parquet.read_table(place / "units.parquet")
    if data.small:
        noisy = pa.array(units["outcome"] + rng.normal(0, 100, len(units)))
        parquet.write_table(
            units.drop_columns("outcome").append_column("outcome", noisy), place / "units.parquet"
        )
    if data.experiments:
        users = np.concatenate(
            [rng.choice(units["id"], 100_000, replace=False) for _ in range(data.experiments)]
        )
        names = pa.array([f"test {k}" for k in range(data.experiments)]).take(
            np.arange(len(users)) // 100_000
        )
        log = pa.table({"id": users, "experiment": names, "treatment": (rng.random(len(users)) < 0.3) * 1})
        parquet.write_table(log.take(rng.permutation(len(log))), place / "exposures.parquet")
    if data.events:
        _write_logs(place, data, units, rng)
    if data.parties:
        for name, count in (("schedule", _PLACES), ("one-place", 1)):
            places = pa.table({"place": np.arange(count)})
            schedule = assign(
                places, 0.3, id="place", salt=name, period="1h", start="2026-03-02", end="2026-03-16"
            )
            parquet.write_table(schedule, place / f"{name}.parquet")


def _write_logs(place: Path, data: Data, units: pa.Table, rng: np.random.Generator) -> None:
    """In order of time, with a file for each day: two weeks before the test, and its own two."""

    def moments(day: int, days: int, size: int) -> Array:
        seconds = np.sort(rng.integers(day * 86_400, (day + days) * 86_400, size))
        return np.asarray(np.datetime64("2026-03-02", "us") + seconds.astype("timedelta64[s]"))

    exposures = units.select(["id", "treatment"]).take(rng.permutation(len(units)))
    exposures = exposures.append_column("time", pa.array(moments(0, _ARRIVAL_DAYS, len(units))))
    exposures = exposures.append_column("country", pa.array(rng.integers(0, _SEGMENTS, len(units))))
    parquet.write_table(exposures, place / "exposures.parquet")
    (place / "events").mkdir()
    days = range(-14, 14)
    for day, size in zip(days, rng.multinomial(data.events, [1 / len(days)] * len(days)), strict=True):
        events = {
            "id": rng.choice(units["id"], size),
            "time": moments(day, 1, size),
            "amount": rng.gamma(2, 9, size).round(2),
        }
        if data.parties:
            events["other"] = rng.choice(units["id"], size)
            events["place"] = rng.integers(_PLACES, size=size)
        date = np.datetime64("2026-03-02") + day
        parquet.write_table(pa.table(events), place / "events" / f"{date}.parquet")


def prepare(folder: Path, name: str) -> Path:
    """Generates, then shuffles all edges: the generator leaves them grouped by destination."""
    data = DATA[name]
    place = folder / name
    rng = np.random.default_rng(0)
    if (place / "shuffled").exists():
        return place
    design = "" if "--ramp" in data.flags else "--p 0.3"
    words = f"simulate --nodes 1000000 {design} --format parquet {data.flags}".split()
    assert not snipe([*words, "--output", str(place)])
    _more_tables(place, data, rng)
    if data.outcomes > 1:
        units = parquet.read_table(place / "units.parquet")
        shapes = [("y", data.outcomes, units["outcome"]), ("x", data.covariates, units["before"])]
        for prefix, count, like in shapes:
            for k in range(count):
                units = units.append_column(f"{prefix}{k}", pa.array(like + rng.normal(size=len(units))))
        parquet.write_table(units, place / "units.parquet", row_group_size=50_000)
    edges = parquet.read_table(place / "edges.parquet").combine_chunks()
    if data.weights:
        (place / "weighted").mkdir()
    (place / "shuffled").mkdir()
    for part, rows in enumerate(
        np.array_split(rng.permutation(len(edges)), max(1, round(len(edges) / 1.25e6)))
    ):
        parquet.write_table(table := edges.take(rows), place / "shuffled" / f"part-{part:03}.parquet")
        if data.weights:
            table = table.append_column("weight", pa.array(rng.geometric(0.05, len(rows))))
            parquet.write_table(table, place / "weighted" / f"part-{part:03}.parquet")
    return place
