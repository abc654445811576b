from dataclasses import asdict

import networkx as nx
import pandas as pd
import pytest
from graphframes import GraphFrame

from snipe_spark import assign, estimate_tte, plan
from snipe_spark.cli.main import main
from tests.cases import approximately, assert_same, random_case
from tests.spark.support import frame

pytestmark = pytest.mark.spark

EDGES, UNITS = random_case(n=200, varied=True)


def test_assignment_is_the_same_on_both_engines(spark, tmp_path):
    units = UNITS.drop(columns="treatment").assign(region="=1+1")
    spark.conf.set("spark.snipe.blockEdges", 400)
    found = assign(frame(spark, units).repartition(3), "chance", salt="s").toPandas()
    pd.testing.assert_frame_equal(
        found.sort_values("id", ignore_index=True), assign(units, "chance", salt="s")
    )
    units.to_parquet(tmp_path / "u")
    assert (
        main(
            (
                f"assign --units {tmp_path}/u --p chance --salt s --engine spark --output {tmp_path}/a.csv"
            ).split()
        )
        == 0
    )
    assert "'=1+1" in next((tmp_path / "a.csv").glob("part-*")).read_text()
    assert_same(
        estimate_tte(EDGES, tmp_path / "a.csv", "chance", by="region"),
        estimate_tte(EDGES, found, "chance", by="region"),
    )


def test_plan_is_the_same_on_both_engines(spark):
    units = UNITS.assign(school=UNITS["id"] // 3)
    plans = [plan(EDGES, table, outcome="before", cluster="school") for table in (frame(spark, units), units)]
    assert list(map(asdict, plans[0].designs)) == approximately(list(map(asdict, plans[1].designs)))


def test_a_graph_frame_brings_its_vertices(spark):
    graph = GraphFrame(frame(spark, UNITS), frame(spark, EDGES))
    assert_same(estimate_tte(graph, p="chance"), estimate_tte(EDGES, UNITS, "chance"))


def test_graphframes_finds_clusters_within_the_cap(spark, monkeypatch):
    monkeypatch.setattr("snipe_spark.planning.clustering.GATHERED_EDGES", 0)
    edges = nx.to_pandas_edgelist(nx.disjoint_union(nx.ring_of_cliques(12, 6), nx.complete_graph(range(18))))
    spark.conf.set("spark.snipe.blockEdges", 500)
    found = assign(p=0.5, salt="s", edges=frame(spark, edges), max_cluster_size=6).toPandas()
    groups = found.assign(clique=(found["id"].astype(int) // 6).clip(upper=12)).groupby("cluster")
    assert len(found) == 90
    assert groups.size().max() == 6
    assert 15 <= groups.ngroups <= 20
    assert (groups["treatment"].nunique() == 1).all()
    assert (groups["clique"].nunique() == 1).mean() > 0.7


def test_a_small_graph_has_the_same_clusters_on_both_engines(spark):
    edges = EDGES.assign(strength=EDGES["src"] % 7)
    spark.conf.set("spark.snipe.blockEdges", 300)
    options = {"p": 0.5, "salt": "s", "max_cluster_size": 9, "weight": "strength"}
    tables = assign(edges=frame(spark, edges), **options).toPandas(), assign(edges=edges, **options)
    pd.testing.assert_frame_equal(*(table.sort_values("id", ignore_index=True) for table in tables))
