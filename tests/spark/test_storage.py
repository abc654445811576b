"""Files, catalogs and output folders on Spark."""

import gzip
import json
import subprocess
import sys
from functools import partial

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest
from pyspark import cloudpickle

from snipe_spark import InputError, Result, estimate_tte
from snipe_spark.cli.main import main
from snipe_spark.engines.shipping import shipped
from snipe_spark.formats.text.streams import File, chunks
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.tables import Tables
from snipe_spark.options.definitions import Options
from snipe_spark.output.folder import Folder
from tests.cases import assert_same
from tests.savings import BOTH, EDGES, EDGES_ONLY, UNITS, save
from tests.spark import jars
from tests.spark.support import frame
from tests.typed_tables import as_read, random_table

pytestmark = pytest.mark.spark

CLEAN = estimate_tte(EDGES, UNITS, 0.3, by="region", variance="score")


def estimate(edges, units, **options):
    result = estimate_tte(edges, units, 0.3, by="region", variance="score", **options)
    assert result.settings["engine"] == "spark"
    return result


def test_every_saving_of_the_edges_gives_the_same_rows(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("snipe_spark.formats.opening.SPAN_BYTES", 2000)
    contents = {name: write(EDGES) for name, write in BOTH.items()} | EDGES_ONLY
    for index, (name, content) in enumerate(contents.items()):
        inputs = Inputs(Options(engine="spark"), edges=save(tmp_path, f"e{index}", content))
        rows = Tables(inputs).edges.typed(pa.int64())
        found = inputs.engine.table(rows, pa.schema({"src": pa.int64(), "dst": pa.int64()})).collect()
        assert sorted(map(tuple, found)) == sorted(map(tuple, EDGES.to_numpy().tolist())), name


def test_a_european_file_too_large_for_memory_goes_to_spark(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("snipe_spark.inputs.given.memory_available", lambda: 1000)
    units = save(tmp_path, "u [1].csv", BOTH["german thousands"](UNITS).encode("cp1252"))
    assert_same(estimate(save(tmp_path, "e [1]*.bin", EDGES.to_parquet()), units), CLEAN)


def test_a_fault_found_on_a_worker_is_an_input_error(spark, tmp_path):
    with pytest.raises(InputError, match=r"^\S+ has a row of 2 values where 7"):
        estimate(EDGES, save(tmp_path, "u.csv", UNITS.to_csv(index=False) + "9,1\n"), engine="spark")
    with pytest.raises(InputError, match="cannot open the edges"):
        estimate("table:no_such_table", UNITS)
    with pytest.raises(InputError, match="cannot open the edges"):
        estimate(str(tmp_path / "nothing.csv"), UNITS, engine="spark")


def test_orc_and_catalog_tables(spark, tmp_path):
    frame(spark, EDGES).write.orc(str(tmp_path / "e"))
    frame(spark, UNITS).write.saveAsTable("units")
    assert_same(estimate(tmp_path / "e", "table:spark_catalog.default.units"), CLEAN)
    spark.sql("DROP TABLE units")


@pytest.mark.skipif(not jars.HAS_DELTA, reason="delta-spark has no release for this PySpark")
def test_delta_tables_leave_out_deleted_rows(spark, mounted):
    stale = pd.concat([EDGES, pd.DataFrame({"src": [1], "dst": [2]})])
    frame(spark, stale).write.format("delta").save(str(mounted / "delta"))
    spark.sql(f"DELETE FROM delta.`{mounted / 'delta'}` WHERE src = 1")
    frame(spark, UNITS).write.format("delta").saveAsTable("delta_units")
    assert_same(estimate(mounted / "delta", "table:delta_units"), CLEAN)
    assert Inputs(Options(), edges="viewfs://test/data/delta").open("edges", ["src"]).size == len(EDGES)
    spark.sql("DROP TABLE delta_units")


@pytest.mark.skipif(jars.HAS_DELTA, reason="this session has Delta")
def test_a_delta_folder_is_never_read_as_plain_parquet(spark, mounted):
    (mounted / "delta/_delta_log").mkdir(parents=True)
    save(mounted / "delta/_delta_log", "0.json", "{}")
    save(mounted / "delta", "part-0.parquet", EDGES.to_parquet())
    for path in (mounted / "delta", "viewfs://test/data/delta"):
        with pytest.raises(InputError, match=r"--packages io\.delta"):
            estimate(path, UNITS)


def test_input_and_output_on_another_file_system(spark, mounted):
    frame(spark, EDGES).write.parquet("viewfs://test/data/edges")
    frame(spark, UNITS).write.csv("viewfs://test/data/units", header=True, compression="gzip")
    line = (
        "estimate --edges viewfs://test/data/edges --units viewfs://test/data/units --p 0.3 --by region "
        "--variance score --output viewfs://test/data/out"
    )
    assert main(line.split()) == 0
    assert main(line.split()) == 2
    assert Result.load(mounted / "out").rows[0].estimate == pytest.approx(CLEAN.estimate)
    assert_same(estimate_tte(mounted / "edges", mounted / "units", 0.3, by="region", variance="score"), CLEAN)
    names = ["result.json", "result.csv", "report.html"]
    Folder("viewfs://test/data/out", names, True).write({"result.json": b"new"})
    assert [path.read_bytes() for path in (mounted / "out").glob("[!.]*")] == [b"new"]
    assert not list(mounted.glob(".out*"))


def test_simulate_makes_the_same_data_on_both_engines(spark, tmp_path):
    for engine in ("spark", "local"):
        assert (
            main(f"simulate --nodes 500 --ids uuid --engine {engine} --output {tmp_path / engine}".split())
            == 0
        )
    assert (
        len(
            {
                json.dumps(json.loads((tmp_path / engine / "truth.json").read_text()))
                for engine in ("spark", "local")
            }
        )
        == 1
    )
    assert_same(
        *(
            estimate_tte(tmp_path / engine / "edges.csv", tmp_path / engine / "units.csv", 0.5)
            for engine in ("spark", "local")
        )
    )


@pytest.mark.parametrize("large", ["false", "true"])
def test_typed_columns_by_every_route(spark, mounted, large):
    table, texts = random_table(large == "true")
    parquet.write_table(table, mounted / f"typed-{large}.parquet")
    read = spark.read.parquet(str(mounted / f"typed-{large}.parquet"))
    read.write.parquet(str(written := mounted / f"by-spark-{large}"))  # with INT96 times
    spark.conf.set("spark.sql.execution.arrow.useLargeVarTypes", large)
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        for given in (read, written, f"viewfs://test/data/{written.name}"):
            assert as_read(given, list(texts), engine="spark") == texts, given
    finally:
        spark.conf.unset("spark.sql.execution.arrow.useLargeVarTypes")
        spark.conf.unset("spark.sql.session.timeZone")
    assert as_read(written, list(texts)) == texts


def test_a_column_of_uuids_behind_a_uri(spark, mounted, monkeypatch):
    # As in a wide table, which Spark's own reader would take.
    monkeypatch.setattr("snipe_spark.formats.parquet._NARROW", 0)
    monkeypatch.setattr("snipe_spark.formats.parquet._BYTES_A_COLUMN", 10**12)
    token = "01234567-89ab-cdef-0123-456789abcdef"
    duckdb.sql(f"select 0 as id, '{token}'::uuid as token").write_parquet(str(mounted / "uuid.parquet"))
    assert as_read(mounted / "uuid.parquet", ["id", "token"], engine="spark")["token"] == [token]
    assert as_read("viewfs://test/data/uuid.parquet", ["id"]) == {"id": ["0"]}
    with pytest.raises(InputError, match='Column "token"'):
        as_read("viewfs://test/data/uuid.parquet", ["id", "token"])


def test_graph_files_and_shapes_behind_a_uri(spark, mounted):
    for name, content in (("e.mtx", EDGES_ONLY["Matrix Market"]), ("e.txt", EDGES.T.to_csv())):
        save(mounted, name, content)
        assert_same(estimate(f"viewfs://test/data/{name}", UNITS), CLEAN)


BARE_WORKER = """
import pickle, sys
from importlib.machinery import PathFinder

class WithoutLibraries(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        absent = name.partition(".")[0] in ("snipe_spark", "xopen", "charset_normalizer", "backports", "isal")
        return None if absent else super().find_spec(name, path, target)

sys.meta_path[:] = [*sys.meta_path[:2], WithoutLibraries]
run, files = pickle.load(sys.stdin.buffer)
print(ascii(list(run(iter(files)))))
"""


def test_a_worker_needs_none_of_the_libraries_that_read_text():
    step = shipped(None, partial(map, lambda content: list(chunks(File("t", content=content), None))))
    task = cloudpickle.dumps((step, [gzip.compress("Zürich".encode("cp1252"))]))
    ran = subprocess.run([sys.executable, "-c", BARE_WORKER], input=task, capture_output=True)
    assert ran.stdout.decode().strip() == ascii([["Zürich\n"]]), ran.stderr.decode()
