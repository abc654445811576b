import gc
import os
import sys

import pytest
from hypothesis import settings

from snipe_spark.engines.local import LocalEngine

pytest.register_assert_rewrite("tests.cases")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
# The tests' JVMs are short-lived, so they would spend more on compiling and verifying Spark than on its work.
os.environ["JAVA_TOOL_OPTIONS"] = (
    "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
)
gc.set_threshold(50_000)  # each full collection walks over every module and test
os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]


class BlockedEngine(LocalEngine):
    """Splits the graph as Spark does, in this process: the block logic without a JVM's cost."""

    blocks = 4

    def block_count(self, edges, cells=0):
        return self.blocks


@pytest.fixture
def use_blocks(monkeypatch):
    def switch(count):
        monkeypatch.setattr(BlockedEngine, "blocks", count)
        monkeypatch.setattr("snipe_spark.inputs.given.LocalEngine", BlockedEngine)

    return switch


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a Spark session or a module's fixtures go to one process.

    Those with a JVM are slow and start first, so that no process is left alone with them at the end.
    """
    items.sort(key=lambda item: item.get_closest_marker("spark") is None)
    for item in items:
        shared = "session" in item.fixturenames
        item.add_marker(pytest.mark.xdist_group("spark" if shared else item.module.__name__))
