"""Folders, types and partitions, which both engines must read alike."""

import json
import uuid
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest

from snipe_spark import InputError, estimate_tte
from tests.cases import assert_same
from tests.inputs.test_lakes import EDGES, STALE, UNITS, clean, laid_out, plain
from tests.spark.support import frame

pytestmark = pytest.mark.spark
QUICK = {"variance": "score", "checks": False}


def varied_tables(seed, folder):
    """Ids and outcomes of some type, with partitions, nulls, and a column that comes late."""
    rng, n = np.random.default_rng(seed), len(UNITS)
    ids = [
        pa.array([uuid.UUID(int=k * 2**90 + 1).bytes for k in range(n)]),
        pa.array(np.arange(n, dtype=np.uint64) + np.uint64(2**63)),
        pa.array([f"{k:04}" for k in range(n)]).dictionary_encode(),
        pa.array(np.arange(n, dtype=np.int16)),
    ][seed % 4]
    spent = pa.array(np.rint(UNITS["outcome"].to_numpy() * 1000).astype(np.int64), mask=rng.random(n) < 0.1)
    kind = [pa.duration("ms"), pa.float32(), pa.duration("ns"), pa.decimal128(22, 2)][(seed + seed // 4) % 4]
    joined = pa.array(
        np.datetime64("2025-01-01", "ns") + rng.integers(0, 10**16, n).astype("timedelta64[ns]")
    )
    units = pa.table(
        {"id": ids, "treatment": UNITS["treatment"], "outcome": spent.cast(kind), "joined": joined}
    )
    for k, school in enumerate(["007", "7", "2026-01-01", "__HIVE_DEFAULT_PARTITION__"]):
        part = units.take(np.arange(k, n, 4))
        (place := folder / "units" / f"school={school}").mkdir(parents=True)
        parquet.write_table(
            part.append_column("late", pa.array(rng.normal(size=len(part)))) if k == 1 else part,
            place / "0.parquet",
        )
    parquet.write_table(
        pa.table({end: ids.take(EDGES[end].to_numpy()) for end in EDGES}), folder / "edges.parquet"
    )
    options = {
        "by": "school",
        "covariates": ["late"],
        "missing_covariate": "mean",
        "missing_outcome": rng.choice(["zero", "exclude"]) if seed != 5 else "error",
    }
    return QUICK | options


@pytest.mark.parametrize("seed", range(6))
def test_the_engines_give_the_same_result_or_the_same_refusal(spark, tmp_path, seed):
    options, found = varied_tables(seed, tmp_path), []
    for engine in ("local", "spark"):
        # Odd seeds take Spark's own reader, as on Spark Connect.
        with patch("snipe_spark.formats.opening.is_connect", lambda _: seed % 2):
            try:
                dated = {"covariates": ["late", "joined"]} if seed % 2 == 0 else {}
                found.append(
                    estimate_tte(
                        tmp_path / "edges.parquet", tmp_path / "units", 0.5, engine=engine, **options | dated
                    )
                )
            except InputError as error:
                found.append(str(error))
    if seed == 5:
        assert found[0] == found[1]
        assert "no value" in found[0]
    else:
        assert_same(*found)
        assert {row.segment for row in found[1].rows} == {None, "007", "7", "2026-01-01", "(missing)"}


def test_partitions_and_durations_behind_a_uri(spark, mounted):
    units = UNITS.assign(outcome=pd.to_timedelta(UNITS["outcome"].round(), "s"))
    laid_out(
        mounted / "schools", {f"school={name}/0.parquet": units[k::2] for k, name in enumerate(["01", "1"])}
    )
    given = {"p": 0.5, "by": "school"} | QUICK
    assert_same(
        estimate_tte(EDGES, "viewfs://test/data/schools", **given),
        estimate_tte(EDGES, mounted / "schools", **given),
    )


def test_logs_are_found_above_and_below_a_uri(spark, mounted):
    marks = {
        "Delta": "_delta_log/0.json",
        "Hudi": ".hoodie/hoodie.properties",
        "Iceberg": "metadata/v1.metadata.json",
    }
    for kind, mark in marks.items():
        laid_out(mounted / kind / "t", {mark: "{}", "data/d=1/0.parquet": EDGES})
        for path in ("t/data/d=1/", "t/*/*/*.parquet", ""):
            with pytest.raises(InputError, match=f"{kind} table"):
                plain(f"viewfs://test/data/{kind}/{path}")
    laid_out(mounted / "failed", {"part-0-tid-1-a.parquet": STALE, "_started_1": ""})
    with pytest.raises(InputError, match="committed"):
        plain("viewfs://test/data/failed")


def test_what_spark_s_own_writers_leave(spark, tmp_path, mounted):
    laid_out(tmp_path, {"in/0.parquet": EDGES})
    stream = spark.readStream.schema("src long, dst long").parquet(str(tmp_path / "in")).writeStream
    query = stream.option("checkpointLocation", str(tmp_path / "state")).start(
        "viewfs://test/data/sink", "parquet"
    )
    query.processAllAvailable()
    query.stop()
    laid_out(sink := mounted / "sink", {"part-00000-of-a-failed-task.parquet": STALE})
    assert json.loads((sink / "_spark_metadata/0").read_text().splitlines()[1])["action"] == "add"
    found = [
        plain(sink),
        plain(sink, engine="spark", variance="score"),
        plain("viewfs://test/data/sink", variance="score"),
    ]
    assert found == [clean()] * 3
    writer = frame(spark, UNITS.assign(said='a "yes, please" \\')).repartition(2).write.mode("overwrite")
    for _ in range(2):
        writer.csv(str(tmp_path / "units"), header=True)
    assert plain(units=tmp_path / "units") == clean()


def test_one_folder_gives_one_answer_by_path_and_by_uri(spark, mounted):
    files = {
        "0.parquet": EDGES[::3].astype("int32"),
        "late/1.parquet": EDGES[1::3],
        "late/r/2.parquet": EDGES[2::3],
    }
    laid_out(mounted / "nested", files)
    assert plain("viewfs://test/data/nested", variance="score") == clean()
    assert plain(mounted / "nested") == clean()
    laid_out(mounted / "open", {"0.parquet": EDGES, "_temporary/0/1.parquet": STALE})
    laid_out(mounted / "mixed", {"0.parquet": EDGES, "1.csv": "src,dst\n1,2\n"})
    for folder, why in {"open": "_temporary", "mixed": "mixes parquet and text"}.items():
        for path in (mounted / folder, f"viewfs://test/data/{folder}"):
            with pytest.raises(InputError, match=why):
                plain(path)
