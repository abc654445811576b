"""Finds clusters of bounded size: by Louvain, after label propagation where a graph is too large for it."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import row_sums
from snipe_spark.core.errors import InputError
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.engines.dialects import first_line, is_connect
from snipe_spark.engines.partitioning import hashes, split_rows
from snipe_spark.inputs.edges import Edges
from snipe_spark.network.blocks import Block, Network, codes
from snipe_spark.network.build import build_network
from snipe_spark.network.population import Population
from snipe_spark.options.definitions import Options
from snipe_spark.options.specs import scalar
from snipe_spark.planning.communities import communities

if TYPE_CHECKING:
    from snipe_spark.engines.spark import SparkEngine

log = logging.getLogger(__name__)

_LEAST_CLUSTERS = 200  # the default cap leaves at least this many coin flips
GATHERED_EDGES = 3_000_000  # on Spark, a graph up to this size is clustered on the driver
_PROPAGATION_ROUNDS = 10
_PLUGIN = (
    "--conf spark.connect.extensions.relation.classes=org.apache.spark.sql.graphframes.GraphFramesConnect"
)


class MissingGraphFrames(InputError):
    """Clustering on Spark needs a package and a JAR that this session lacks."""


def size_cap(given: int | None, people: Population) -> int:
    cap = (
        max(2, math.ceil(people.facts.sources / _LEAST_CLUSTERS))
        if given is None
        else scalar("max_cluster_size", int, given)
    )
    if cap < 1:
        raise InputError(f"max_cluster_size must be at least 1, not {cap}.")
    return cap


def for_clustering(engine: Engine, edges: Edges, people: Population, options: Options) -> Network:
    """The graph as it was given, with self-loops and any weights."""
    given = replace(options, self_loops=True, hops=1, strongest=None, min_weight=None)
    return build_network(engine, edges, people, given, carry=("w",))


def find_clusters(network: Network, people: Population, cap: int) -> Dataset[Group]:
    """The groups of `people`, each row with its `cluster`."""
    log.info("Finding clusters of at most %s units", f"{cap:,}")
    engine = network.engine
    count = people.count
    if engine.name == "local" or network.facts.edges <= GATHERED_EDGES:
        parts = network.blocks.total(lambda block: [_edges(count, block)])
        labelled = engine.dataset([communities(pa.concat_tables(parts), cap)])
    else:
        labelled = _distributed(cast("SparkEngine", engine), network, cap)

    def to_blocks(rows: pa.Table) -> Iterator[tuple[int, pa.Table]]:
        return split_rows(rows, np.asarray(rows["id"]) % count, count)

    def joined(group: tuple[int, list[pa.Table | Group]]) -> Group:
        units = next(message.rows for message in group[1] if isinstance(message, Group))
        found = pa.concat_tables(message for message in group[1] if isinstance(message, pa.Table))
        return Group(group[0], units.append_column("cluster", found.sort_by("id")["cluster"]))

    units = people.units.map(lambda group: (group.block, group))
    return engine.shuffle([labelled.flat_map(to_blocks), units], count).map(joined).pin()


def _edges(count: int, block: Block) -> pa.Table:
    """Between codes. A self-loop has the `order` of its unit, which is alike on both engines."""
    edge = block.ties.edge
    is_own = block.ties.is_own
    return pa.table(
        {
            "src": block.source.astype(np.int64),
            "dst": np.repeat(codes(block.index, np.arange(len(block.units)), count), block.degree),
            "w": edge["w"] if "w" in edge.column_names else np.ones(len(is_own)),
            "order": np.repeat(hashes(block.units["id"].cast(pa.string())).view(np.int64), block.degree)
            * is_own,
        }
    )


def _distributed(engine: SparkEngine, network: Network, cap: int) -> Dataset[pa.Table]:
    """Label propagation cuts the graph into regions, and each region's own ties then cut it into clusters."""
    from pyspark.sql import functions as F

    graph_frame = _graph_frame_class(engine)
    count = network.people.count
    schema = pa.schema({"src": pa.int64(), "dst": pa.int64(), "w": pa.float64(), "order": pa.int64()})
    edges = engine.table(network.blocks.map(partial(_edges, count)), schema)
    strong = engine.table(network.blocks.map(partial(_stronger_edges, count)), schema).select("src", "dst")
    vertices = edges.where("src = dst").select(F.col("dst").alias("id"))
    # An edge votes at both its ends. With each tie listed both ways, a unit's self-loop weighs as much
    # as one neighbour, which keeps labels from swapping back and forth for ever.
    ties = strong.union(strong.select("dst", "src")).distinct()
    propagated = graph_frame(vertices, ties).labelPropagation(maxIter=_PROPAGATION_ROUNDS)
    try:
        # Ties may break differently on a second evaluation (SPARK-42856), so the lineage is cut.
        regions = propagated.select("id", "label").localCheckpoint()
    finally:
        propagated.unpersist()
    inside = edges.join(regions.toDF("dst", "label"), "dst").join(
        regions.toDF("src", "label"), ["src", "label"]
    )
    groups = engine.group_rows(engine.from_frame(inside), "label", count)
    return groups.map(lambda group: communities(group.rows, cap, f"{group.block}_"))


def _stronger_edges(count: int, block: Block) -> pa.Table:
    """Propagation knows no weights, so each unit votes only along the ties of at least its mean strength."""
    edges = _edges(count, block)
    weight = np.asarray(edges["w"])
    mean = row_sums(block.ties.indptr, weight) / block.degree
    return edges.filter((weight >= np.repeat(mean, block.degree) * (1 - 1e-9)) | block.ties.is_own)


def _graph_frame_class(engine: SparkEngine) -> Any:
    spark = "spark3_2.12" if engine.session.version.startswith("3") else "spark4_2.13"
    try:
        from importlib.metadata import version

        from graphframes import GraphFrame
    except ImportError:
        raise MissingGraphFrames(
            "Finding clusters on Spark needs GraphFrames. Run `pip install graphframes-py`, and start "
            f"Spark with --packages io.graphframes:graphframes-{spark}:<the version that pip installed>"
        ) from None
    connect = is_connect(engine.session)
    try:
        one = engine.session.range(1)
        graph = GraphFrame(one, one.selectExpr("id as src", "id as dst"))
        if connect:  # where nothing reaches the server until a result is asked for
            graph.labelPropagation(maxIter=1).collect()
    except Exception as error:
        if not (connect or "ClassNotFoundException" in str(error)):
            raise
        package = (
            "--packages "
            f"io.graphframes:graphframes-{'connect-' if connect else ''}{spark}:{version('graphframes-py')}"
        )
        raise MissingGraphFrames(
            "Finding clusters on Spark Connect needs GraphFrames on the server "
            f"({first_line(error)[:200]}). Start it with:\n{package} {_PLUGIN}"
            if connect
            else f"Finding clusters on Spark needs the GraphFrames JAR. Add this to spark-submit:\n{package}"
        ) from None
    return GraphFrame
