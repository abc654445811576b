"""A smaller budget changes how the work is cut up, and never the answer."""

import math

import pytest

from snipe_spark import Experiment, InputError, estimate_tte
from snipe_spark.designs.choice import design_of
from snipe_spark.engines.budget import Budget
from snipe_spark.engines.spark import SparkEngine
from snipe_spark.network.pairing import _bands
from snipe_spark.network.scatter import _Receiver
from snipe_spark.network.sizing import Load
from snipe_spark.options.definitions import Options
from tests.cases import EVERYTHING, assert_same, random_case, rich_case
from tests.conftest import BlockedEngine
from tests.designs.worlds import RICH, designed


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        ("1g", 2**30),
        ("512M", 2**29),
        ("1.5 GB", 15 * 10**8),
        ("2GiB", 2**31),
        (10**9, 10**9),
        ("256mb", 256 * 10**6),
    ],
)
def test_sizes(size, expected):
    options = Options().updated({"worker_memory": size})
    assert options.worker_memory == expected == Options().updated(options.settings()).worker_memory


@pytest.mark.parametrize("size", ["plenty", "-1g", "512", "100m", True, ""])
def test_sizes_that_are_refused(size):
    with pytest.raises(InputError, match="worker_memory must be"):
        Options().updated({"worker_memory": size})


@pytest.mark.parametrize(
    "option", [{"worker_memory": "1g"}, {"scratch": "/tmp"}, {"output_table": "results"}]
)
def test_the_options_of_spark_are_not_ignored_in_memory(option):
    with pytest.raises(
        InputError, match=f"--{next(iter(option)).replace('_', '-')} is an option of the Spark"
    ):
        estimate_tte(*random_case(), 0.3, engine="local", **option)


@pytest.mark.parametrize("memory", [400 * 10**6, 512 * 10**6, 10**9, 4 * 10**9])
@pytest.mark.parametrize(("units", "degree"), [(10**6, 10), (10**6, 100), (10**7, 3), (10**8, 10)])
def test_a_block_has_room_for_all_whom_its_predictions_need(units, degree, memory):
    bytes_a_unit = 470  # the most that was measured, with three columns
    options = Options().updated({"p": 0.3, "reduce_variance": True})
    engine = SparkEngine(None, memory)
    engine.cores = 2
    blocks = Load(units * degree, units, design_of(options, []), 0, is_plain=True).blocks(engine, options, 3)
    reached = units * -math.expm1(-(degree + 1) / blocks)
    assert reached * bytes_a_unit < engine.budget.room


def test_an_experiment_in_memory_has_no_output_table():
    with pytest.raises(InputError, match="--engine spark"):
        Experiment(*random_case(), 0.3).tte(output_table="results")


@pytest.mark.parametrize("name", ["coins", "stratified slice", "arms", "ramp", "everything"])
def test_tiles_that_are_summed_as_they_arrive(name, use_blocks, monkeypatch):
    if name == "everything":
        (edges, units), options = rich_case(True), {"p": "chance", "beta": 2, **EVERYTHING}
    else:
        edges, units, options = designed(name)
        options |= RICH
    expected, folds, fold = estimate_tte(edges, units, **options), [], _Receiver._fold
    use_blocks(5)
    monkeypatch.setattr(BlockedEngine, "budget", Budget(Budget().memory - Budget().room + 40_000))
    monkeypatch.setattr(Budget, "cells", 10_000)  # or each piece has a few sources, and they take long
    monkeypatch.setattr("snipe_spark.network.scatter.sums_of_a_source", lambda _: 1)
    monkeypatch.setattr(_Receiver, "_fold", lambda *given: (folds.append(1), fold(*given)))
    assert_same(estimate_tte(edges, units, **options), expected)
    assert len(folds) > 5


def test_an_analysis_that_is_wider_than_its_table_gets_smaller_blocks(use_blocks, monkeypatch, caplog):
    edges, units = random_case(n=400)
    units = units[["id", "treatment", "outcome"]].assign(kind=[f"k{k % 40}" for k in range(len(units))])
    expected = Experiment(edges, units, 0.3).tte(covariates="kind")
    use_blocks(1)
    monkeypatch.setattr(BlockedEngine, "block_count", lambda _, edges, cells=0: cells // 4000 + 1)
    experiment = Experiment(edges, units, 0.3)
    with caplog.at_level("INFO", "snipe_spark"):
        experiment.tte()
        assert "smaller blocks" not in caplog.text
        assert_same(experiment.tte(covariates="kind"), expected)
    assert "smaller blocks, for 40 columns" in caplog.text


def test_a_ramp_is_cut_into_blocks_once_whatever_its_order(use_blocks, monkeypatch, caplog):
    edges, units, options = designed("ramp")
    use_blocks(1)
    monkeypatch.setattr(BlockedEngine, "block_count", lambda _, edges, cells=0: cells // 10_000 + 1)
    with caplog.at_level("INFO", "snipe_spark"):
        assert estimate_tte(edges, units, **options).rows[0].beta == 3
    assert "Checking the outcomes" in caplog.text
    assert "smaller blocks" not in caplog.text


def test_costly_pairs_are_summed_only_on_request(use_blocks, monkeypatch):
    edges, units = random_case()
    options = {"p": 0.3, "reduce_variance": False}
    robust, linear = (estimate_tte(edges, units, variance=name, **options) for name in ("robust", "exposure"))
    assert estimate_tte(edges, units, **options).rows[0] == robust.rows[0]
    limited = estimate_tte(edges, units, max_pairs=10, **options)
    assert limited.std_error == pytest.approx(linear.std_error)
    assert any("falls back" in warning for warning in limited.warnings)

    monkeypatch.setattr("snipe_spark.analysis.dependence.COSTLY_PAIRS", robust.data["pairs"] - 1)
    use_blocks(20)
    assert_same(estimate_tte(edges, units, **options), linear)
    assert_same(estimate_tte(edges, units, variance="robust", **options), robust)


@pytest.mark.parametrize(
    ("room", "cores", "expected"), [(10**9, 2, 2), (10**9, 8, 4), (10**9, 99, 8), (10, 2, 8)]
)
def test_pairs_are_summed_in_as_few_bands_as_fit_and_keep_the_cores_busy(
    room, cores, expected, use_blocks, monkeypatch
):
    tables = random_case(n=200)
    whole = estimate_tte(*tables, 0.3)
    use_blocks(8)
    monkeypatch.setattr(BlockedEngine, "budget", Budget(Budget().memory - Budget().room + room))
    monkeypatch.setattr(BlockedEngine, "cores", cores)
    experiment = Experiment(*tables, 0.3)
    assert _bands(experiment._network, 4) == expected
    assert_same(experiment.tte(), whole)
