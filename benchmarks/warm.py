"""Times the product beside the yardstick in a session that is already running, with DataFrames as inputs.

Usage: python -m benchmarks.warm FOLDER [--repeats N] [--only NAME ...]
FOLDER is as for `benchmarks.speed`. The first round of each run is not timed.
"""

from __future__ import annotations

import argparse
import os
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

from benchmarks.workloads import prepare
from benchmarks.yardstick import plain_snipe
from snipe_spark import Experiment, estimate_tte

Work = Callable[[DataFrame, DataFrame], object]
RUNS: dict[str, tuple[str, Work]] = {
    "join": ("random", partial(plain_snipe, p=0.3)),
    "default": ("random", lambda edges, units: estimate_tte(edges, units, 0.3)),
    "adjusted": ("random", lambda edges, units: estimate_tte(edges, units, 0.3, reduce_variance=False)),
    "plain": ("random", lambda edges, units: estimate_tte(edges, units, 0.3, adjust=False, checks=False)),
    "tiny-join": ("tiny", partial(plain_snipe, p=0.3)),
    "tiny": ("tiny", lambda edges, units: estimate_tte(edges, units, 0.3)),
}


def later_call(edges: DataFrame, units: DataFrame, reduce_variance: bool) -> str:
    """Of an experiment that has given its total, beside that first call."""
    with Experiment(edges, units, 0.3, reduce_variance=reduce_variance) as experiment:
        times = [time.perf_counter()]
        for call in (experiment.tte, experiment.relative_lift):
            call()
            times.append(time.perf_counter())
    return f"the total {times[1] - times[0]:.1f} s, and then the lift {times[2] - times[1]:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    given = parser.parse_args()
    places = {RUNS[name][0]: prepare(given.folder.resolve(), RUNS[name][0]) for name in given.only}
    os.environ |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    builder = SparkSession.builder.master("local[2]").config("spark.driver.memory", "4g")
    spark = (
        builder.config("spark.sql.shuffle.partitions", 8)
        .config("spark.ui.showConsoleProgress", False)
        .getOrCreate()
    )
    seconds: dict[str, list[float]] = {name: [] for name in given.only}
    jobs = {}
    for round_ in range(1 + given.repeats):
        for name in given.only:
            data, work = RUNS[name]
            tables = [spark.read.parquet(str(places[data] / each)) for each in ("shuffled", "units.parquet")]
            spark.sparkContext.setJobGroup(f"{name} {round_}", name)
            start = time.perf_counter()
            work(*tables)
            seconds[name].append(time.perf_counter() - start)
            jobs[name] = len(spark.sparkContext.statusTracker().getJobIdsForGroup(f"{name} {round_}"))
            print(f"{name}: {seconds[name][-1]:.1f} s", file=sys.stderr, flush=True)
    median = {name: statistics.median(each[1:]) for name, each in seconds.items()}
    for name, each in median.items():
        join = median.get("tiny-join" if RUNS[name][0] == "tiny" else "join", each)
        print(f"{name}: {each:.1f} s, {each / join:.2f} times the join, {jobs[name]} jobs")
    for name in sorted({"default", "adjusted"} & {*given.only}):
        tables = [spark.read.parquet(str(places["random"] / each)) for each in ("shuffled", "units.parquet")]
        print(f"{name}, as an Experiment: {later_call(tables[0], tables[1], name == 'default')}")


if __name__ == "__main__":
    main()
