"""Intermediate tables in a folder or a schema, and results in a table."""

import json
import random
from datetime import datetime, timedelta
from unittest.mock import patch

import numpy as np
import pytest
from pyspark.sql import functions as F

from snipe_spark import Experiment, InputError, estimate_tte
from snipe_spark.cli.main import main
from tests.cases import assert_same, random_case
from tests.spark.support import frame, listed_frame
from tests.stored import RELEASED, WITH_TABLES

pytestmark = pytest.mark.spark
QUICK = {"variance": "score", "checks": False}


@pytest.fixture(params=["folder", "schema", "remote"])
def place(request, spark, tmp_path, mounted):
    """Where to write, and a function that lists what is there beside something of the user's."""
    folder = mounted / "scratch" if request.param == "remote" else tmp_path / "a [b] c"
    if request.param != "schema":
        folder.mkdir()
        (folder / "mine").write_text("kept")
        name = "viewfs://test/data/scratch" if request.param == "remote" else folder
        yield name, lambda: sorted(entry.name for entry in folder.iterdir())
        return
    spark.sql(f"CREATE SCHEMA spare LOCATION '{tmp_path}'")
    spark.range(1).write.saveAsTable("spare.mine")

    def listed():
        tables = sorted(table.name for table in spark.catalog.listTables("spare"))
        assert tables == sorted(entry.name for entry in tmp_path.iterdir())
        return tables

    yield "spare", listed
    spark.sql("DROP SCHEMA spare CASCADE")


def test_scratch_gives_the_same_result_and_is_left_as_found(spark, place):
    (edges, units), (name, listed) = random_case(n=900), place
    spark.conf.set("spark.snipe.blockEdges", 2500)
    spark.conf.set("spark.sql.files.maxPartitionBytes", 4000)
    with (
        patch.object(type(spark.range(1)), "persist") as persist,
        Experiment(listed_frame(spark, edges), units, 0.3, scratch=name, **QUICK) as experiment,
    ):
        held = listed()
        result = experiment.tte()
        assert held != ["mine"]
        assert set(held) < set(listed())
        assert len(listed()) == len(held) + 2  # the surroundings and the sums are kept for the next call
    spark.conf.unset("spark.sql.files.maxPartitionBytes")
    assert_same(result, estimate_tte(edges, units, 0.3, **QUICK))
    assert listed() == ["mine"]
    assert not persist.called
    with pytest.raises(InputError, match="same value"):
        estimate_tte(edges, units.assign(id=units["id"] // 2), 0.3, scratch=name)
    assert listed() == ["mine"]


def test_scratch_fixes_an_input_that_changes(spark, tmp_path):
    edges, units = random_case()
    coin = F.udf(lambda: random.random() < 0.3, "boolean").asNondeterministic()
    table = frame(spark, units).withColumn("treatment", coin())
    with Experiment(edges, table, 0.3, scratch=tmp_path / "new", **QUICK) as experiment:
        assert {path.stat().st_mode & 0o077 for path in (tmp_path / "new").iterdir()} == {0}
        weights = experiment.weights().toPandas().merge(units)
        assert experiment.tte(adjust=False).estimate == pytest.approx(
            np.mean(weights["weight"] * weights["outcome"])
        )


def test_places_that_cannot_be_scratch(spark, tmp_path):
    (tmp_path / "file").touch()
    for name, words in [
        ("nowhere", "no schema"),
        ("table:a;b", "no schema"),
        (tmp_path / "file", "can write"),
    ]:
        with pytest.raises(InputError, match=words):
            estimate_tte(*random_case(), 0.3, scratch=name)
    with (
        patch("snipe_spark.engines.scratch.spark_address", "file:///elsewhere{}".format),
        pytest.raises(InputError, match="can see"),
    ):
        estimate_tte(*random_case(), 0.3, scratch=tmp_path)
    assert [entry.name for entry in tmp_path.iterdir()] == ["file"]


def test_a_small_budget_gives_the_same_result(spark):
    edges, units = random_case(n=15_000)
    with Experiment(edges, units, 0.3, worker_memory="250MB", **QUICK) as experiment:
        assert experiment._network.people.count > 1
        assert_same(experiment.tte(), estimate_tte(edges, units, 0.3, **QUICK))


def test_runs_are_appended_to_the_output_table(spark, tmp_path):
    edges, units = random_case()
    units["region"] = units["region"].str.replace("a", "'); DROP TABLE runs; --")
    first = estimate_tte(edges, units, 0.3, by="region", output_table="default.runs", **QUICK)
    spark.sql("ALTER TABLE runs ADD COLUMNS (remark string)")
    edges.to_csv(tmp_path / "e.csv", index=False)
    units.to_csv(tmp_path / "u.csv", index=False)
    words = f"estimate --edges {tmp_path}/e.csv --units {tmp_path}/u.csv --p 0.3 --output-table runs"
    assert main([*words.split(), "--outcome", "absent"]) == 2
    assert main(words.split()) == 0
    rows = spark.table("runs").orderBy("run_at", "position").collect()
    spark.sql("DROP TABLE runs")
    earlier, later = rows[: len(first.rows)], rows[len(first.rows) :]
    assert [(row.segment, row.estimator, row.estimate) for row in earlier] == [
        (row.segment, row.estimator, row.estimate) for row in first.rows
    ]
    assert len({row.run_id for row in rows}) == 2
    assert [row.position for row in later] == [0, 1, 2, 3, 4]
    assert json.loads(rows[0].settings) == first.settings
    assert "treated-share" in {check["name"] for check in json.loads(later[0].checks)}
    assert timedelta(0) < datetime.now() - rows[0].run_at < timedelta(minutes=30)


def test_tables_that_cannot_take_results_are_refused_before_the_work(spark):
    spark.range(2).write.saveAsTable("others")
    spark.range(2).createOrReplaceTempView("glimpse")
    refusals = {
        "others": 'no column "run_id"',
        "glimpse": "is a view",
        "nowhere.runs": "no schema",
        "a; b": "cannot append",
    }
    for name, words in refusals.items():
        with pytest.raises(InputError, match=words):
            estimate_tte(random_case()[0], random_case()[1][:0], 0.3, output_table=name)
    assert spark.table("others").count() == 2
    spark.sql("DROP TABLE others")
    spark.catalog.dropTempView("glimpse")


def test_a_table_s_own_defaults_and_zoneless_times_are_kept(spark):
    case = (*random_case(), 0.3)
    spark.conf.set("spark.sql.timestampType", "TIMESTAMP_NTZ")
    try:
        estimate_tte(*case, output_table="made", **QUICK)
        columns = ", ".join(f"`{name}` {kind}" for name, kind in spark.table("made").dtypes)
        columns = columns.replace("`run_at` timestamp,", "`run_at` timestamp_ntz,")
        spark.sql(f"CREATE TABLE own (team string DEFAULT 'growth', {columns}) USING parquet")
        for name in ("made", "own"):
            result = estimate_tte(*case, output_table=name, **QUICK)
        assert spark.table("made").count() == 2 * len(result.rows)
        assert {row.team for row in spark.table("own").collect()} == {"growth"}
    finally:
        spark.conf.unset("spark.sql.timestampType")
        for name in ("made", "own"):
            spark.sql(f"DROP TABLE IF EXISTS {name}")


def test_a_table_that_a_release_made_takes_new_rows(spark):
    commit = WITH_TABLES[0]  # it has the fewest columns
    table = RELEASED[commit]["table"]
    schema = ", ".join(
        f"{name} {'string' if name == 'run_at' else kind}" for name, kind in table["columns"].items()
    )
    stored = spark.createDataFrame(table["rows"], schema)
    stored.withColumn("run_at", stored["run_at"].cast("timestamp")).write.saveAsTable("released")

    result = estimate_tte(*random_case(), 0.3, output_table="released", **QUICK)
    assert spark.table("released").count() == len(table["rows"]) + len(result.rows)
