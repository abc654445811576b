"""Times the product beside the yardstick, as whole processes, and prints the ratios.

Usage: python benchmarks/speed.py FOLDER [--repeats N] [--only NAME ...]
The generated data stays in FOLDER, and is reused.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as parquet

ROOT = Path(__file__).resolve().parent.parent
BIN = Path(sys.executable).parent
SUBMIT = [str(BIN / "spark-submit"), "--master", "local[2]", "--driver-memory", "4g"]
MILLION = ["--nodes", "1000000"]
DATA = {
    "random": MILLION,
    "varied": [*MILLION, "--vary-p"],
    "uuid": [*MILLION, "--ids", "uuid"],
    "ten": [*MILLION, "--outcomes", "10"],
    "hubs": [*MILLION, "--graph", "power-law", "--hub-degree", "500000"],
    "large": ["--nodes", "10000000"],
}


class Run(NamedTuple):
    data: str
    flags: list[str]
    against: str
    most: float | None


SCORE = ["--variance", "score"]
TEN = [flag for k in range(1, 11) for flag in ("--outcome", "outcome" if k == 1 else f"outcome_{k}")]
RUNS = {
    "yardstick": Run("random", [], "yardstick", None),
    "score": Run("random", SCORE, "yardstick", 2),
    "default": Run("random", [], "yardstick", 4),
    "report": Run("random", ["--overwrite", "--output"], "yardstick", 4),
    "memory": Run("random", [], "yardstick", 0.5),
    "beta3": Run("varied", [*SCORE, "--beta", "3", "--p", "propensity"], "score", 2.5),
    "uuid": Run("uuid", SCORE, "score", 2),
    "outcomes": Run("ten", [*SCORE, *TEN], "score", 2),
    "hubs": Run("hubs", [], "score", 2),
    "large": Run("large", SCORE, "score", 12),
}


def prepare(folder: Path, name: str) -> Path:
    """Generates on Spark, then shuffles all edges: the generator leaves them grouped by destination."""
    data = folder / name
    if not (data / "shuffled").exists():
        generate = [str(ROOT / "jobs/simulate.py"), *DATA[name], "--p", "0.3", "--format", "parquet"]
        execute([*SUBMIT, *generate, "--output", str(data)], folder / "generate.log")
        edges = parquet.read_table(data / "edges.parquet").combine_chunks()
        (data / "shuffled").mkdir()
        order = np.random.default_rng(0).permutation(len(edges))
        for part, rows in enumerate(np.array_split(order, round(len(edges) / 1.25e6))):
            parquet.write_table(edges.take(rows), data / "shuffled" / f"part-{part:03}.parquet")
    return data


def command(name: str, data: Path) -> list[str]:
    edges, units, flags = str(data / "shuffled"), str(data / "units.parquet"), RUNS[name].flags
    if name == "yardstick":
        return [*SUBMIT, str(ROOT / "benchmarks/yardstick.py"), edges, units, "0.3"]
    start = (
        [str(BIN / "snipe"), "estimate"]
        if name == "memory"
        else [*SUBMIT, str(ROOT / "jobs/estimate_tte.py")]
    )
    output = [str(data.parent / "output")] if name == "report" else []
    return [*start, "--edges", edges, "--units", units, "--p", "0.3", "--json", *flags, *output]


def execute(words: list[str], log: Path) -> tuple[float, float, str]:
    """Wall seconds, the peak memory of the largest process in GB, and standard output."""
    environment = os.environ | {
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    start = time.perf_counter()
    with (
        log.open("w") as errors,
        subprocess.Popen(words, stdout=subprocess.PIPE, stderr=errors, env=environment, text=True) as process,
    ):
        assert process.stdout
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(words)} failed: see {log}")
    return time.perf_counter() - start, usage.ru_maxrss / 1e6, printed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    # In a process of its own, or its memory would count as the peak of every run started from here.
    with get_context("spawn").Pool(1) as pool:
        data = {name: pool.apply(prepare, (folder, RUNS[name].data)) for name in arguments.only}
    seconds: dict[str, list[float]] = {name: [] for name in data}
    peaks, plain = dict.fromkeys(data, 0.0), []
    for _ in range(arguments.repeats):
        for name in data:
            wall, peak, printed = execute(command(name, data[name]), folder / f"{name}.log")
            seconds[name].append(wall)
            peaks[name] = max(peaks[name], peak)
            print(f"{name}: {wall:.1f} s", file=sys.stderr, flush=True)
            if RUNS[name].data == "random":
                plain.append(
                    float(printed) if name == "yardstick" else json.loads(printed)["results"][1]["estimate"]
                )
    if plain and np.ptp(plain) > 1e-9:
        sys.exit(f"The runs disagree on plain SNIPE: {plain}")
    median = {name: statistics.median(times) for name, times in seconds.items()}
    print("| run | median s | range | ÷ | ratio | at most | peak GB |\n|---|---|---|---|---|---|---|")
    for name, times in seconds.items():
        run = RUNS[name]
        ratio = f"{median[name] / median[run.against]:.2f}" if run.against in median else ""
        spread = f"{min(times):.1f}–{max(times):.1f}"
        print(
            f"| {name} | {median[name]:.1f} | {spread} | {run.against} | {ratio} | {run.most or ''} | "
            f"{peaks[name]:.1f} |"
        )


if __name__ == "__main__":
    main()
