"""Tests in places on Spark, against the in-memory engine."""

import numpy as np
import pandas as pd
import pytest

from snipe_spark import assign, decide, estimate_tte
from snipe_spark.simulation.market import deliveries
from tests.cases import assert_same
from tests.places.worlds import Shops

pytestmark = pytest.mark.spark


def test_a_switchback_from_frames_with_segments_and_a_percentile(spark):
    metrics = {"sales": "sum:amount", "large": "p80:amount"}
    logs = Shops().logs(columns={"half": np.arange(6)[:, None] % 2}, by="half", metrics=metrics)
    logs |= {"goals": "sales", "guardrails": "large>-5%"}
    frames = {name: spark.createDataFrame(logs[name]).repartition(3) for name in ("exposures", "events")}
    assert_same(decide(**logs | frames), decide(**logs))


def test_requests_of_one_place_that_no_task_can_hold_whole(spark):
    rng = np.random.default_rng(0)
    exposures, events = deliveries(1, 28, rng).by_request(rng)
    logs = {"exposures": exposures, "events": events, "metrics": "orders=count", "reach": "1h", "p": 0.5}
    spark.conf.set("spark.snipe.blockEdges", 10_000)
    assert_same(estimate_tte(**logs, engine="spark"), estimate_tte(**logs))


def test_a_schedule(spark):
    cities = pd.DataFrame({"id": ["Oslo", "Lima"]})
    given = {"p": 0.5, "salt": "fees", "period": "6h", "start": "2026-03-02", "end": "2026-03-05"}
    found = assign(spark.createDataFrame(cities), **given).toPandas()
    assert sorted(found.to_numpy().tolist()) == sorted(assign(cities, **given).to_numpy().tolist())
