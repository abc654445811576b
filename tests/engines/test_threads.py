"""The other tests run on one thread and on small graphs. Users have several, and work that comes in parts."""

import pytest

from snipe_spark import estimate_tte, scan
from snipe_spark.engines.budget import Budget
from snipe_spark.engines.local import LocalEngine
from tests.cases import EVERYTHING, assert_same, rich_case
from tests.company import Company
from tests.designs.worlds import RICH, designed
from tests.inputs.warehouse import Warehouse
from tests.messages import Messages


def on_a_graph(name, **more):
    edges, units, options = designed(name)
    return estimate_tte(edges, units, **options, **more)


def scanned():
    company = Company(2000)
    return scan(**company.tables, **company.options)


ANALYSES = {
    "default": lambda: on_a_graph("coins"),
    "everything": lambda: estimate_tte(*rich_case(True), "chance", 2, **EVERYTHING),
    "arms": lambda: on_a_graph("arms", **RICH),
    "reduced": lambda: on_a_graph("coins", absorb="room"),
    "cascade": lambda: on_a_graph("coins", cascade=True),
    "logs": lambda: estimate_tte(**Warehouse().logs()),
    "parties": lambda: estimate_tte(**Messages().logs()),
    "scan": scanned,
}


@pytest.mark.parametrize("name", ANALYSES)
def test_threads_and_parts_change_nothing(name, monkeypatch):
    monkeypatch.setattr(LocalEngine, "threads", 1)
    expected = ANALYSES[name]()
    monkeypatch.setattr(LocalEngine, "threads", 4)
    monkeypatch.setattr(LocalEngine, "budget", Budget(Budget().memory - Budget().room + 2_000_000))
    monkeypatch.setattr("snipe_spark.core.arrays._ONE_COLUMN_CACHED", range(10**6))
    monkeypatch.setattr("snipe_spark.network.moments._THREADED_EDGES", 0)
    monkeypatch.setattr("snipe_spark.network.rings._RUN_PATHS", 1000)
    monkeypatch.setattr("snipe_spark.network.scatter._PIECE_SOURCES", 250)
    monkeypatch.setattr("snipe_spark.stats.overlaps._CHUNK_PATHS", 4000)
    assert_same(ANALYSES[name](), expected)
