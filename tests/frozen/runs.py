"""Command lines on generated inputs, and all that a user gets from each.

`python -m tests.frozen.runs FILE` records them with whichever release is installed. The records in
tests/data come from released code, and are not to be made again.
"""

import contextlib
import csv
import functools
import io
import json
import lzma
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from snipe_spark.cli.main import main
from tests.cases import approximately

DATA = "--edges edges.csv --units units.csv"
ESTIMATE = f"estimate --json {DATA}"
STRANGERS = "estimate --json --edges strangers.csv --units units.csv --p 0.3"
ESTIMANDS = " ".join(
    f"--estimand {name}" for name in ("baselines", "direct", "spillover", "order", "rollout", "lift", "ratio")
)
EVERYTHING = (
    f"{ESTIMANDS} --denominator visits --rollout 0 --rollout 0.4 --outcome gappy --outcome outcome "
    "--missing-outcome exclude --covariate before --by region --correction holm"
)
RUNS = {
    "default": f"{ESTIMATE} --p 0.3",
    **{
        f"variance {name}": f"{ESTIMATE} --p 0.3 --beta 2 --variance {name} --y-max 99"
        for name in ("robust", "exposure", "neighborhood", "score", "conservative", "aronow-samii", "bound")
    },
    "everything": f"{ESTIMATE} --p 0.3 {EVERYTHING} --diagnose",
    "everything at order 2": f"{ESTIMATE} --p 0.3 --beta 2 {EVERYTHING} --diagnose",
    "a p for each": f"{ESTIMATE} --p chance --treatment varied --beta 3 {EVERYTHING} --diagnose",
    "one half": f"{ESTIMATE} --p 0.5 --treatment half --undirected --diagnose --confidence 0.9",
    "plain": f"{ESTIMATE} --p 0.3 --no-adjust --no-self-loops --correction bh --by region --diagnose",
    "filled": f"{ESTIMATE} --p 0.3 --outcome gappy --missing-outcome zero --covariate region",
    "filled covariate": f"{ESTIMATE} --p 0.3 --covariate gappy --missing-covariate mean",
    "labels": f"{ESTIMATE} --p 0.3 --treatment label --treated-value B",
    "clusters": f"{ESTIMATE} --p 0.4 --treatment by_team --cluster team --beta 2 --diagnose",
    "few clusters": f"{ESTIMATE} --p 0.4 --treatment by_town --cluster town --estimand baselines",
    "two tables": f"{ESTIMATE} --sources units.csv --p 0.3 --beta 2 --diagnose",
    "two sides": "estimate --json --edges market.csv --units sides.csv --two-sided --p 0.3",
    "fixed sources": f"{ESTIMATE} --p partly --beta 2",
    "past the pair budget": f"{ESTIMATE} --p 0.3 --max-pairs 10",
    "wrong p": f"{ESTIMATE} --p 0.5",
    "constant": f"{ESTIMATE} --p 0.3 --outcome flat",
    "skewed": f"{ESTIMATE} --p 0.3 --outcome skewed --diagnose",
    "text ids": "estimate --json --edges named.txt --units named.parquet --p 0.3",
    "listed once": "estimate --json --edges once.csv --units units.csv --p 0.3",
    "strangers ignored": f"{STRANGERS} --unknown-ids ignore",
    "stored": f"{ESTIMATE} --p 0.3 --covariate before --by region --output out --coefficients out.csv",
    "config": "estimate --config run.toml --json",
    "plan": f"plan --json {DATA} --outcome outcome --covariate before --cluster team --output out",
    "plan without an outcome": f"plan --json {DATA} --cluster team --beta 3 --p 0.2 --effect 0.3",
    "assign": "assign --units people.csv --p chance --salt a --output out.csv",
    "assign clusters": "assign --units people.csv --p 0.5 --salt b --cluster team --output out.csv",
    "simulate": "simulate --json --nodes 60 --degree 3 --graph communities --vary-p --beta 2 --output out",
    "no p": ESTIMATE,
    "no outcome": f"{ESTIMATE} --p 0.3 --outcome gappy",
    "no column": f"{ESTIMATE} --p 0.3 --by nothing",
    "strangers": STRANGERS,
    "mixed clusters": f"{ESTIMATE} --p 0.3 --cluster team",
    "too many pairs": f"{ESTIMATE} --p 0.3 --variance robust --max-pairs 10",
    "no direct effect": f"{ESTIMATE} --p 0.3 --no-self-loops --estimand direct",
}


def write_inputs(n=400):
    rng = np.random.RandomState(0)  # the one generator whose stream NumPy promises never to change
    src, dst = rng.randint(0, n, (2, 3 * n))
    index, chance, before = np.arange(n), rng.uniform(0.2, 0.7, n).round(3), rng.normal(10, 2, n).round(3)
    z = (rng.rand(n) < 0.3) * 1
    outcome = (before + z + 0.5 * np.bincount(dst, z[src], n) + rng.normal(size=n)).round(3)
    people = pd.DataFrame({"id": index, "chance": chance, "team": index // 4, "town": index // 20})
    units = people.assign(
        treatment=z,
        varied=(rng.rand(n) < chance) * 1,
        half=rng.rand(n) < 0.5,
        label=np.where(z, "B", "A"),
        by_team=(rng.rand(n) < 0.4)[index // 4],
        by_town=(rng.rand(n) < 0.4)[index // 20],
        partly=np.where(index < 9, z, 0.3),
        outcome=outcome,
        gappy=np.where(index % 11, outcome + rng.normal(size=n).round(3), np.nan),
        flat=2.5,
        skewed=np.where(index == 7, 1e4, outcome),
        visits=rng.poisson(5, n) + 1,
        before=before,
        region=rng.choice(["north", "south"], n),
    )
    edges, measured = pd.DataFrame({"src": src, "dst": dst}), units[["id", "treatment", "outcome"]]
    tables = {
        "edges": edges,
        "units": units,
        "people": people,
        "market": edges.assign(dst=dst + n),
        "sides": pd.concat(
            [measured.assign(outcome=np.nan), measured.assign(id=index + n, treatment=np.nan)]
        ),
        "once": edges[src < dst].assign(weight=2),
        "strangers": edges.assign(src=np.where(dst % 9, src, 5000)),
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    measured.assign(id=[f"u{i}" for i in index]).to_parquet("named.parquet")
    Path("named.txt").write_text("".join(f"u{a}\tu{b}\n" for a, b in zip(src, dst, strict=True)))
    Path("run.toml").write_text(
        'edges = "edges.csv"\nunits = "units.csv"\np = 0.3\ncovariate = ["before"]\nno-adjust = true\n'
    )


def _cell(text):
    try:
        return float(text)
    except ValueError:
        return text


def _contents(path):
    if path.suffix == ".json":
        return json.loads(path.read_text())
    if path.suffix == ".csv":
        rows = csv.DictReader(io.StringIO(path.read_text()))
        return [{name: _cell(text) for name, text in row.items()} for row in rows]
    return path.stat().st_size > 1000  # a picture or a page


@functools.cache
def _written(write):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write()
        return {path: path.read_bytes() for path in Path().iterdir()}


def observe(line, write=write_inputs):
    """Runs a line in the current folder, which is to hold the inputs and nothing more."""
    for path, contents in _written(write).items():
        path.write_bytes(contents)
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(line.split())
    printed = out.getvalue().replace(os.getcwd(), ".")
    stored = sorted([*Path().glob("out.*"), *Path().glob("out/*")])
    return {
        "status": status,
        "printed": json.loads(printed) if "--json" in line and not status else printed,
        "error": err.getvalue().partition("error: ")[2],
        "files": {path.as_posix(): _contents(path) for path in stored},
    }


def record(runs, write=write_inputs):
    target, found = Path(sys.argv[1]).resolve(), {}
    for name, line in runs.items():
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            found[name] = observe(line, write)
    target.write_bytes(lzma.compress(json.dumps(found).encode()))


def recorded(name):
    return json.loads(lzma.decompress((Path(__file__).parent.parent / "data" / name).read_bytes()))


def differences(found, frozen, path=""):
    if path.endswith("/notes"):  # more may be said
        yield from (f"{path}: no longer {note!r}" for note in frozen if note not in found)
    elif path.endswith("/recommendation"):
        yield from differences(found[: len(frozen)], frozen, f"{path} opens with")
    elif isinstance(found, dict) and isinstance(frozen, dict):
        for key, value in frozen.items():
            yield from differences(found.get(key, "(absent)"), value, f"{path}/{key}")
    elif isinstance(found, list) and isinstance(frozen, list) and len(found) == len(frozen):
        for index, pair in enumerate(zip(found, frozen, strict=True)):
            yield from differences(*pair, f"{path}/{index}")
    elif found != approximately(frozen):
        yield f"{path}: {found!r}, and not {frozen!r}"


if __name__ == "__main__":
    record(RUNS)
