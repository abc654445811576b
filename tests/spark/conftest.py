from functools import cache

import pytest

from tests.spark import jars

# On small tables, planning and compiling cost more than the work. The oldest lane, and the tests that start
# their own sessions, keep Spark's defaults.
FRUGAL = {
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.dataFrameQueryContext.enabled": "false",
    "spark.sql.ui.explainMode": "simple",
}


@pytest.fixture(scope="session")
def mounted(tmp_path_factory):
    """The folder that Spark alone sees as viewfs://test/data: it stands in for HDFS or a bucket."""
    return tmp_path_factory.mktemp("mounted")


@pytest.fixture(scope="package")
def session(tmp_path_factory, mounted):
    from py4j.java_gateway import JavaPackage, JVMView
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.extraClassPath": ":".join(jars.graphframes() + jars.delta()),
        "spark.driver.memory": "2g",
        "spark.hadoop.fs.viewfs.mounttable.test.link./data": mounted.as_uri(),
        "spark.sql.ansi.enabled": "true",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    if not jars.SPARK_3:
        settings |= FRUGAL
    if jars.HAS_DELTA:
        settings["spark.sql.extensions"] = "io.delta.sql.DeltaSparkSessionExtension"
        settings["spark.sql.catalog.spark_catalog"] = "org.apache.spark.sql.delta.catalog.DeltaCatalog"
        settings["spark.databricks.delta.snapshotPartitions"] = "1"
    started = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    with pytest.MonkeyPatch.context() as patch:
        for names in (JVMView, JavaPackage):  # each lookup of a Java name would search every JAR again
            patch.setattr(names, "__getattr__", cache(names.__getattr__))
        yield started
    started.stop()


@pytest.fixture
def spark(session, monkeypatch):
    """Small tables stand for large ones here, so they stay on the cluster."""
    monkeypatch.setattr("snipe_spark.engines.driver.SMALL_CELLS", 0)
    yield session
    session.conf.unset("spark.snipe.blockEdges")
