"""Writes a generated experiment, with its true effect."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from operator import attrgetter

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import BYTES_PER_ROW
from snipe_spark.core.summary import Summary
from snipe_spark.engines.base import Engine
from snipe_spark.engines.budget import memory_available
from snipe_spark.output.folder import Folder
from snipe_spark.output.result import FORMAT_VERSION
from snipe_spark.output.tables import write_table
from snipe_spark.simulation.scenario import Scenario

FILES = ("truth.json", "edges.csv", "units.csv", "edges.parquet", "units.parquet")


@dataclass(frozen=True)
class _Totals(Summary):
    edges: int
    effects: Array


@dataclass(frozen=True)
class Truth:
    """What truth.json holds."""

    format_version: int
    tte: float
    by_outcome: dict[str, float]
    edges: int
    settings: Scenario
    by_arm: dict[str, float]  # each arm's effect on the first outcome, where there are several

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=2)


def simulate(scenario: Scenario, engine: Engine, folder: Folder, kind: str) -> Truth:
    """Writes the edges, the units and truth.json, and returns what that holds."""
    if engine.name == "local" and scenario.nodes * scenario.degree * BYTES_PER_ROW > memory_available():
        raise InputError("A graph of this size does not fit in memory. Use --engine spark.")
    with engine.scope(), folder.draft() as draft:
        chunks = engine.dataset(range(-(-scenario.nodes // scenario.chunk_nodes))).map(scenario.chunk).pin()
        totals = chunks.total(lambda chunk: _Totals(len(chunk.edges), chunk.effects))
        sample = replace(scenario, nodes=20, degree=2, hub_degree=0, strata=min(scenario.strata, 2)).chunk(0)
        for name in ("edges", "units"):
            write_table(
                engine.table(chunks.map(attrgetter(name)), getattr(sample, name).schema),
                f"{draft.address}/{name}.{kind}",
            )
        effects = dict(
            zip(scenario.outcome_names, map(float, totals.effects[0] / scenario.nodes), strict=True)
        )
        by_arm = dict(
            zip(scenario.options.arms[1:], (totals.effects[:, 0] / scenario.nodes).tolist(), strict=False)
        )
        truth = Truth(FORMAT_VERSION, effects["outcome"], effects, totals.edges, scenario, by_arm)
        draft.write("truth.json", truth.to_json().encode())
    return truth
