"""Runs the product's own analysis on one graph under many assignments, preparing the graph only once."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import csr_array, identity

from snipe_spark import Experiment, assign
from snipe_spark.analysis.analysis_plan import AnalysisPlan
from snipe_spark.analysis.estimate import Estimate, Findings
from snipe_spark.analysis.model import Model, read_columns
from snipe_spark.analysis.passes import along_the_graph
from snipe_spark.analysis.questions import Estimator
from snipe_spark.analysis.targets import Less
from snipe_spark.core.arrays import Array, adjacency
from snipe_spark.engines.base import Group
from snipe_spark.options.definitions import Options
from snipe_spark.simulation.outcomes import erdos_renyi
from snipe_spark.simulation.reproduce import worker_pool
from snipe_spark.stats.overlaps import Overlap, overlaps

DESIGNS = ((1, 0.5), (1, 0.2), (2, 0.3))  # β and p
Record = dict[str, object]
GENERATED = ("erdos-renyi", "power-law")


def communities(units: int, degree: int, size: int = 0, *, rng: np.random.Generator) -> csr_array:
    """Four ties in five stay within a group of consecutive units, by default five degrees in size."""
    row = np.repeat(np.arange(units), degree)
    size = size or 5 * degree
    near = (row // size * size + rng.integers(0, size, len(row))) % units
    column = np.where(rng.random(len(row)) < 0.8, near, rng.integers(0, units, len(row)))
    return csr_array(
        (csr_array((np.ones(len(row)), (row, column)), (units, units)) + identity(units) > 0) * 1.0
    )


def load_graph(name: str, seed: int = 1) -> csr_array:
    """Units × sources, with self-loops. `name` is a generated kind, or a path with :undirected or not."""
    logging.getLogger("snipe_spark").setLevel(logging.ERROR)  # a study starts here, and counts its warnings
    if name == "erdos-renyi":
        return erdos_renyi(5000, 10, np.random.default_rng(seed))
    if name.startswith("communities:"):
        return communities(*map(int, name.split(":")[1:]), rng=np.random.default_rng(seed))
    path = name.removesuffix(":undirected")
    edges = nx.powerlaw_cluster_graph(5000, 5, 0.3, seed=seed) if name == "power-law" else path
    units = assign(p=0.5, salt="any", edges=edges).sort_values("id")
    block = Experiment(edges, units, 0.5, undirected=name != path)._network.blocks.total(lambda one: one)
    return adjacency(block.ties.indptr, block.source, len(units))


def load_population(folder: str) -> tuple[csr_array, Array, dict[str, Array]]:
    """From undirected edges.parquet, and units.parquet with ids from 0: the graph, outcome and covariates."""
    logging.getLogger("snipe_spark").setLevel(logging.ERROR)
    edges, units = (pd.read_parquet(f"{folder}/{name}.parquet") for name in ("edges", "units"))
    ties = csr_array((np.ones(len(edges)), (edges["dst"], edges["src"])), (len(units),) * 2)
    columns = {
        name: column.to_numpy(float) for name, column in units.sort_values("id").drop(columns="id").items()
    }
    return csr_array((ties + ties.T + identity(len(units)) > 0) * 1.0), columns.pop("outcome"), columns


class Replay:
    def __init__(
        self,
        graph: csr_array,
        p: float,
        outcomes: Sequence[str],
        covariates: Mapping[str, Array] = {},
        **options: object,
    ):
        n = graph.shape[0]
        units = {"id": range(n), "treatment": np.arange(n) % 2, **dict.fromkeys(outcomes, 0.0), **covariates}
        self.options = Options().updated(
            {"p": p, "outcome": outcomes, "covariates": list(covariates), **options}
        )
        self.network = Experiment(graph, pd.DataFrame(units), p)._network
        self._overlaps: list[Overlap] | None = None
        self._surrounded = Model(
            self.network, read_columns(self.network, self.options), self.options
        ).surrounded()
        self.network = self._surrounded.network

    def find(self, graph: csr_array, threads: int) -> list[Overlap]:
        """The pairs of units that share sources, which are the same in every draw."""
        if self._overlaps is None:
            self._overlaps = list(overlaps(graph, threads=threads))
        return self._overlaps

    def model(self, z: Array, outcomes: Iterable[Array]) -> Model:
        old = self.network.blocks.total(lambda one: one)
        dataset = self.network.engine.dataset
        columns = {f"c{2 + index}": y for index, y in enumerate(outcomes)} | {"c1": z * 1, "z": z > 0}
        rows = pa.table({name: columns.get(name, old.units[name]) for name in old.units.column_names})
        block = replace(
            old, units=rows, rows=rows, ties=old.ties._replace(edge=pa.table({"z": z[old.source] > 0}))
        )
        groups = dataset([Group(0, rows)])
        design = self.network.design
        people = replace(self.network.people, units=groups, members=groups, facts=design.facts(rows))
        network = replace(self.network, people=people, blocks=dataset([block]))
        measures = read_columns(network, self.options).measures
        return Model(network, replace(self._surrounded.columns, measures=measures), self.options)

    def analysis_plan(self, z: Array, outcomes: Iterable[Array]) -> AnalysisPlan:
        model = self.model(z, outcomes)
        return AnalysisPlan(
            model, [Estimator(model, "snipe-reduced", Less.GROUPS)] if self.options.reduces else []
        )

    def findings(self) -> Findings:
        return Findings(partial(along_the_graph, find=self.find))

    def estimates(self, z: Array, outcomes: Iterable[Array]) -> list[Estimate]:
        """The leading total effect of each outcome."""
        totals = self.analysis_plan(z, outcomes).sharpest.values()
        return list(map(self.findings().add(totals).estimates.__getitem__, totals))


def in_parallel(function: Callable[..., list[Record]], tasks: Iterable[tuple[object, ...]]) -> pd.DataFrame:
    with worker_pool() as pool:
        return pd.DataFrame([record for records in pool.starmap(function, tasks, 1) for record in records])


def short_name(graph: str) -> str:
    return os.path.basename(graph.removesuffix(":undirected"))
