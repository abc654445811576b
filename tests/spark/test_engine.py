"""Spark against memory, whose numbers the other tests hold to their definitions."""

import random

import numpy as np
import pandas as pd
import pytest
from pyspark import TaskContext
from pyspark.sql import functions as F

from snipe_spark import Experiment, InputError, decide, estimate_tte
from snipe_spark.engines.partitioning import slots
from snipe_spark.engines.plans import is_steady
from snipe_spark.engines.spark import SparkEngine
from snipe_spark.network.blocks import GraphFacts
from tests.cases import EVERYTHING, assert_same, check_named, random_case, relabelled, rich_case
from tests.designs.worlds import RICH, designed
from tests.refusals import REFUSALS, refused_case
from tests.spark.support import frame, listed_frame

pytestmark = pytest.mark.spark


def cached(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs())


def state(spark):
    return spark.sql("SET").collect(), spark.catalog.listTables()


@pytest.mark.parametrize(("varied", "beta"), [(False, 2), (True, 3)])
def test_engines_agree_on_everything_and_the_session_is_left_as_found(spark, varied, beta):
    edges, units = rich_case(varied, text_ids=varied)
    spark.conf.set("spark.snipe.blockEdges", 400)
    held = cached(spark)
    before, local = state(spark), Experiment(edges, units, "chance", undirected=varied)
    repeated = frame(spark, pd.concat([edges, edges[:40]])).repartition(3)
    with Experiment(repeated, frame(spark, units[::-1]), "chance", undirected=varied) as experiment:
        result, expected = (each.diagnose(beta=beta, **EVERYTHING) for each in (experiment, local))
        weights = experiment.weights(beta).toPandas()
        assert cached(spark) - held
    assert_same(result, expected)
    assert result.warnings == expected.warnings
    assert state(spark) == before
    assert cached(spark) <= held
    pd.testing.assert_frame_equal(weights.sort_values("id", ignore_index=True), local.weights(beta))


@pytest.mark.parametrize("name", REFUSALS)
def test_refusals_are_word_for_word_the_same(spark, name):
    edges, units, options, _ = refused_case(name)
    held, messages = cached(spark), []
    for tables in ((edges, units), (listed_frame(spark, edges), listed_frame(spark, units))):
        with pytest.raises(InputError) as refusal:
            estimate_tte(*tables, **options)
        messages.append(str(refusal.value))
    assert messages[0] == messages[1]
    assert cached(spark) <= held


def test_cluster_and_two_sided_designs_and_coefficients(spark):
    edges, units = random_case(n=90)
    sellers = units.assign(cluster=units["id"] // 3, treatment=units["id"] // 3 % 3 == 0)
    spark.conf.set("spark.snipe.blockEdges", 200)
    options = {"p": 0.3, "cluster": "cluster", "beta": 2}
    local = Experiment(edges, units[["id", "outcome"]], sources=sellers, **options)
    with Experiment(
        edges, frame(spark, units[["id", "outcome"]]), sources=frame(spark, sellers), **options
    ) as experiment:
        assert_same(experiment.tte(), local.tte())
        tables = experiment.coefficients().toPandas(), local.coefficients()
    pd.testing.assert_frame_equal(
        *(table.sort_values(["id", "sources"], ignore_index=True) for table in tables)
    )


def test_types_awkward_names_and_ids_above_2_to_the_53(spark):
    edges, units = random_case()
    typed = frame(spark, units).select(
        (F.col("id") + 2**60).cast("decimal(22,2)").alias("user.id"),
        F.col("treatment").cast("boolean").alias("z"),
        F.col("outcome").cast("decimal(10,3)").alias("re`venue ($)"),
        F.col("visits").cast("tinyint").alias("c0"),
        F.array("id").alias("nested"),
    )
    untidy = frame(spark, relabelled(edges + 2**60, " {} ".format))
    result = estimate_tte(
        untidy, typed, 0.3, id="user.id", treatment="z", outcome="re`venue ($)", covariates="c0"
    )
    named = units.rename(columns={"outcome": "re`venue ($)", "visits": "c0"})
    assert_same(result, estimate_tte(edges, named, 0.3, outcome="re`venue ($)", covariates="c0"))


def test_text_ids_that_need_tidying_are_joined_again(spark):
    edges, units = rich_case(False, text_ids=True)
    result = estimate_tte(
        frame(spark, relabelled(edges, " {}".format)), units, 0.3, outcome="visits", variance="score"
    )
    assert_same(result, estimate_tte(edges, units, 0.3, outcome="visits", variance="score"))


def test_hub_of_degree_100_000(spark):
    _, units = random_case(n=100_001, varied=True)
    star = pd.DataFrame({"src": units["id"][1:], "dst": 100})
    results = [
        estimate_tte(star, units, "chance", 2, undirected=True, engine=engine)
        for engine in ("spark", "local")
    ]
    assert (results[0].estimate, results[0].std_error) == pytest.approx(
        (results[1].estimate, results[1].std_error), rel=1e-9
    )
    assert results[0].warnings == results[1].warnings


def test_a_non_deterministic_input_is_pinned(spark):
    edges, units = random_case()
    coin = F.udf(lambda: random.random() < 0.3, "boolean").asNondeterministic()
    with Experiment(edges, frame(spark, units).withColumn("treatment", coin()), 0.3) as experiment:
        weights = experiment.weights().toPandas().merge(units)
        assert experiment.tte(adjust=False).estimate == pytest.approx(
            np.mean(weights["weight"] * weights["outcome"])
        )


def test_each_block_gets_a_task_of_its_own(spark):
    placed = spark.createDataFrame([(slot,) for slot in slots(21)], "slot int").select(
        F.pmod(F.hash("slot"), F.lit(21))
    )
    assert [row[0] for row in placed.collect()] == list(range(21))


def test_many_summaries_are_merged_on_the_cluster(spark, monkeypatch):
    monkeypatch.setattr("snipe_spark.engines.spark_dataset._MOST_COLLECTED", 2)
    assert SparkEngine(spark).dataset(range(6)).reduce(lambda k: GraphFacts(edges=k, max_multiplier=k)) == (
        GraphFacts(edges=15, max_multiplier=5)
    )


@pytest.mark.parametrize("name", ["curved", "stratified clusters", "stratified slice", "arms", "ramp"])
def test_engines_agree_on_each_design(spark, name):
    edges, units, options = designed(name)
    spark.conf.set("spark.snipe.blockEdges", 4000 if name == "ramp" else 1300)
    result, expected = (
        estimate_tte(edges, table, **options, **RICH) for table in (frame(spark, units), units)
    )
    assert_same(result, expected)


def test_an_unused_column_is_looked_at_and_can_refuse_nothing(spark):
    edges, units, _ = designed("strata")
    table = listed_frame(spark, units).withColumn("noise", F.rand())
    assert "--strata room" in estimate_tte(edges, table, 0.5, variance="score").warnings[0]
    broken = estimate_tte(
        edges, table.withColumn("class", F.expr("raise_error('no') is null")), 0.5, variance="score"
    )
    assert check_named(broken, "design-columns").status == "skipped"


def test_engines_agree_on_ties(spark):
    edges, units, _ = designed("coins")
    edges = edges.assign(w=edges["src"] % 3)
    spark.conf.set("spark.snipe.blockEdges", 1300)
    for options in ({"strongest": 2, "cap": 0.9}, {"hops": 2, "variance": "score"}):
        found = (
            estimate_tte(table, units, 0.5, weight="w", **options) for table in (frame(spark, edges), edges)
        )
        assert_same(*found)


def test_small_blocks_share_tasks(spark):
    edges, units = random_case(n=300)
    spark.conf.set("spark.snipe.blockEdges", 80)
    with Experiment(edges, units, 0.3, engine="spark") as experiment:
        network = experiment._network
        assert network.people.count > 2 * network.blocks.frame.rdd.getNumPartitions()
        assert_same(experiment.tte(), estimate_tte(edges, units, 0.3))


def test_a_list_of_neighbours_in_each_row(spark):
    edges, units = random_case()
    lists = frame(spark, edges).groupBy(F.col("dst").alias("id")).agg(F.collect_list("src").alias("friends"))
    result = estimate_tte(lists, units, 0.3, variance="score")
    assert result.rows[0].estimate == pytest.approx(estimate_tte(edges, units, 0.3).estimate)
    assert "--reverse" in result.notes[0]


def test_items_far_larger_than_a_batch_of_rows(spark):
    engine, items = SparkEngine(spark), [np.arange(3_000_000) + k for k in range(2)]
    sent = engine.dataset(items).flat_map(lambda item: [(0, item), (1, item[::-1])])
    found = engine.shuffle([sent], 2).pin().total(lambda group: {group[0]: np.concatenate(group[1])})
    engine.close()
    assert np.array_equal(np.sort(found[0]), np.sort(np.concatenate(items)))
    assert found[1].sum() == found[0].sum()


def test_engines_agree_on_the_reduced_estimator(spark):
    spark.conf.set("spark.snipe.blockEdges", 3000)
    edges, units, options = designed("slice", n=1200)
    outsiders = pd.DataFrame({"id": sorted(set(range(1200)) - set(units["id"])), "outcome": 11.0, "room": 3})
    units = pd.concat([units[["id", "treatment", "outcome", "room"]], outsiders], ignore_index=True)
    result = estimate_tte(edges, units, **options, absorb="room", engine="spark")
    assert result.rows[0].units == 1200
    assert_same(result, estimate_tte(edges, units, **options, absorb="room"))


def test_metrics_share_their_communities_which_are_then_released(spark, caplog):
    edges, units, options = designed("coins")
    options |= {"goals": ["outcome", "before"]}
    cached = spark.sparkContext._jsc.getPersistentRDDs().size()
    with caplog.at_level("INFO", "snipe_spark"):
        result = decide(edges, units, **options, engine="spark")
    assert caplog.messages.count("Finding communities") == 1
    assert spark.sparkContext._jsc.getPersistentRDDs().size() == cached
    assert_same(result, decide(edges, units, **options))


def test_small_frames_take_few_jobs_and_give_the_same(session):
    edges, units = random_case(n=300)
    frames = frame(session, edges), frame(session, units)
    session.sparkContext.setJobGroup("small", "small frames")
    result = estimate_tte(*frames, 0.3, reduce_variance=True)
    assert len(session.sparkContext.statusTracker().getJobIdsForGroup("small")) <= 12
    assert result.settings["engine"] == "spark"
    assert_same(result, estimate_tte(edges, units, 0.3, reduce_variance=True))
    with Experiment(*frames, 0.3) as experiment:
        assert experiment.weights().count() == 300


def test_only_a_plain_read_of_files_is_taken_to_be_steady(spark, tmp_path):
    random_case()[0].to_parquet(tmp_path / "edges.parquet")
    read = spark.read.parquet(str(tmp_path / "edges.parquet"))
    assert is_steady(read.where("src > 3").selectExpr("cast(src as string)", "dst"))
    by_function = read.select(F.udf(lambda x: x, "long")("src"))
    by_clock = read.where("src < unix_micros(current_timestamp())")
    for changing in (read.sample(0.5), read.limit(5), read.where("rand() < 0.5"), by_clock, by_function):
        assert not is_steady(changing)


def test_batches_go_unweighed_only_for_short_rows_and_only_in_our_jobs(spark):
    limit = "spark.sql.execution.arrow.maxBytesPerBatch"
    engine = SparkEngine(spark)
    rows = spark.range(10).selectExpr("id", "cast(id as string) as text")

    def seen(given, **options):
        name = limit
        return engine.from_frame(given, **options).total(
            lambda _: [TaskContext.get().getLocalProperty(name)]
        )[0]

    assert seen(rows) == str(2**31 - 1)
    assert spark.sparkContext.getLocalProperty(limit) is None
    assert seen(rows, any_text=True) is None
    assert seen(rows.selectExpr("cast(text as binary)")) is None
    assert seen(rows.mapInArrow(lambda batches: batches, rows.schema)) is None
    spark.conf.set(limit, "1048576")
    chosen = seen(rows)
    spark.conf.unset(limit)
    assert chosen == "1048576"


def test_a_plain_graph_gets_fewer_blocks_unless_cores_would_idle_or_their_size_is_set(session):
    def blocks(cores, block_edges=None):
        engine = SparkEngine(session)
        engine.cores = cores
        engine._block_edges = block_edges or engine.budget.edges
        return engine.light_block_count(11_000_000, 0)

    assert blocks(cores=2) == 2
    assert blocks(cores=64) == SparkEngine(session).block_count(11_000_000) == 6
    assert blocks(cores=2, block_edges=1_100_000) == 10


def test_an_experiment_keeps_only_its_last_sums_and_releases_them(spark):
    edges, units = random_case(n=300)

    def cached():
        return spark.sparkContext._jsc.getPersistentRDDs().size()

    before = cached()
    with Experiment(edges, units, 0.3, engine="spark", checks=False) as experiment:
        experiment.tte("before")
        after_one = cached()
        experiment.tte()
        assert cached() == after_one
        assert_same(experiment.relative_lift(), Experiment(edges, units, 0.3, checks=False).relative_lift())
    assert cached() == before
