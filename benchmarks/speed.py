"""Times the product beside the yardstick, as whole processes, and prints the ratios.

Usage: python -m benchmarks.speed FOLDER [--repeats N] [--only NAME ...]
The generated data stays in FOLDER and is reused, and so do Spark's event logs.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import shlex
import shutil
import socket
import statistics
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pyspark

from benchmarks.workloads import RUNS, Run, prepare

ROOT = Path(__file__).resolve().parent.parent
BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    "SPARK_LOCAL_IP": "127.0.0.1",
    "SPARK_HOME": str(Path(pyspark.__file__).parent),  # a standalone worker finds its JARs through these
    "SPARK_SCALA_VERSION": "2.13",
}
_EDGES_WITH_LOOPS = 11_020_000


class Timing(NamedTuple):
    seconds: float
    peak: float  # of the largest Python process, in GB
    printed: str


def submit(run: Run, events: Path) -> list[str]:
    settings = {"eventLog.enabled": "true", "eventLog.dir": events, "eventLog.compress": "false"}
    if run.how == "cluster":
        settings |= {"executor.memory": "2g", "scheduler.minRegisteredResourcesRatio": "1"}
    if run.blocks:
        settings["snipe.blockEdges"] = str(math.ceil(_EDGES_WITH_LOOPS / run.blocks))
    master = "local-cluster[2,1,2048]" if run.how == "cluster" else "local[2]"
    words = [word for key, value in settings.items() for word in ("--conf", f"spark.{key}={value}")]
    return [str(BIN / "spark-submit"), "--master", master, "--driver-memory", "4g", *words]


@contextmanager
def connect_server(start: list[str], folder: Path) -> Iterator[dict[str, str]]:
    """A new one for each run. Its start is not timed, as users find it running."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    binding = "spark.connect.grpc.binding"
    start = [*start, "--conf", f"{binding}.address=127.0.0.1", "--conf", f"{binding}.port={port}"]
    start += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    with (
        (folder / "server.log").open("w") as log,
        subprocess.Popen(start, cwd=folder, stdout=log, stderr=log, env=ENVIRONMENT) as server,
    ):
        try:
            while server.poll() is None:
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.2)
            yield {"SPARK_REMOTE": f"sc://127.0.0.1:{port}"}
        finally:
            server.terminate()


def python_peak() -> float:
    """The most memory, in GB, that any Python process started from here has held so far."""
    peaks = [0.0]
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error, OSError, IndexError):
            if process.name().startswith(("python", "snipe")):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peaks.append(int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9)
    return max(peaks)


def execute(words: list[str], log: Path, environment: dict[str, str]) -> Timing:
    start = time.perf_counter()
    peak = 0.0
    with (
        log.open("w") as errors,
        log.with_suffix(".out").open("w") as output,
        subprocess.Popen(words, stdout=output, stderr=errors, env=ENVIRONMENT | environment) as process,
    ):
        while process.poll() is None:
            peak = max(peak, python_peak())
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.5)
    if process.returncode:
        sys.exit(f"{' '.join(words)} failed: see {log}")
    return Timing(time.perf_counter() - start, peak, log.with_suffix(".out").read_text())


def measure(name: str, data: Path) -> Timing:
    run = RUNS[name]
    folder = data.parent
    shutil.rmtree(events := folder / f"{name}.events", ignore_errors=True)
    events.mkdir()
    edges = str(data / ("weighted" if "--weight" in run.flags else "shuffled"))
    units = str(data / "units.parquet")
    flags = [
        *["--edges", edges] * {"--party", "--until"}.isdisjoint(run.flags.split()),
        *["--units", units] * ("--events" not in run.flags),
        "--json",
        *(w.format(folder=folder, data=data) for w in shlex.split(run.flags)),
    ]
    client = [sys.executable, str(ROOT / "benchmarks/connect_client.py"), run.how, "estimate", *flags]
    words = {
        "yardstick": [*submit(run, events), str(ROOT / "benchmarks/yardstick.py"), edges, units, "0.3"],
        "duckdb": [sys.executable, str(ROOT / "benchmarks/duckdb_yardstick.py"), edges, units, "0.3"],
        "by-hand": [
            *submit(run, events),
            str(ROOT / "benchmarks/logs_by_hand.py"),
            str(data),
            str(folder / "by-hand"),
        ],
        "query": [
            *(submit(run, events) if run.flags == "spark" else [sys.executable]),
            str(ROOT / "benchmarks/parties_by_hand.py"),
            run.flags,
            str(data),
        ],
        "memory": [str(BIN / "snipe"), run.command, *flags],
        "connect": client,
        "no-cache": client,
    }.get(run.how, [*submit(run, events), str(ROOT / "snipe_spark/cli/job.py"), run.command, *flags])
    if words is not client:
        return execute(words, folder / f"{name}.log", {})
    with connect_server(submit(run, events), folder) as environment:
        return execute(words, folder / f"{name}.log", environment)


def work(events: Path) -> Counter[str]:
    """Jobs, tasks and shuffled bytes, from Spark's event log."""
    counts: Counter[str] = Counter()
    for log in filter(Path.is_file, events.rglob("[!.]*")):
        for line in log.read_text().splitlines():
            if line.startswith('{"Event":"SparkListenerTaskEnd"'):
                written = json.loads(line).get("Task Metrics", {}).get("Shuffle Write Metrics", {})
                counts.update(tasks=1, bytes=written.get("Shuffle Bytes Written", 0))
            counts["jobs"] += line.startswith('{"Event":"SparkListenerJobStart"')
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    with get_context("spawn").Pool(1) as pool:  # so that its memory is given back before any run
        data = {name: pool.apply(prepare, (folder, RUNS[name].data)) for name in arguments.only}
    timings: dict[str, list[Timing]] = {name: [] for name in data}
    plain = []
    for _ in range(arguments.repeats):
        for name in data:
            timings[name].append(timing := measure(name, data[name]))
            print(f"{name}: {timing.seconds:.1f} s", file=sys.stderr, flush=True)
            if RUNS[name].data == "random" and "--weight" not in RUNS[name].flags:
                printed = json.loads(timing.printed)
                plain.append(
                    printed
                    if name in ("yardstick", "duckdb")
                    else next(x for x in printed["results"] if x["estimator"] == "snipe")["estimate"]
                )
    if plain and np.ptp(plain) > 1e-9:
        sys.exit(f"The runs disagree on plain SNIPE: {plain}")
    median = {name: statistics.median(each.seconds for each in found) for name, found in timings.items()}
    print("| run | median s | range | ÷ | ratio | at most | Python GB | jobs | tasks | shuffled GB |")
    print("|---" * 10 + "|")
    for name, found in timings.items():
        run = RUNS[name]
        seconds, peaks, _ = zip(*found, strict=True)
        counts = work(folder / f"{name}.events")
        ratio = f"{median[name] / median[run.against]:.2f}" if run.against in median else ""
        print(
            f"| {name} | {median[name]:.1f} | {min(seconds):.1f}–{max(seconds):.1f} | {run.against} | "
            f"{ratio} | {run.most or ''} | {max(peaks):.2f} | {counts['jobs']} | {counts['tasks']} | "
            f"{counts['bytes'] / 1e9:.2f} |"
        )


if __name__ == "__main__":
    main()
