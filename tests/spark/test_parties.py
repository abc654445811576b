"""Parties, decisions and messy logs on Spark, against the in-memory engine."""

import pandas as pd
import pytest

from snipe_spark import InputError, decide, estimate_tte, pool
from snipe_spark.engines.driver import are_small
from tests.cases import assert_same
from tests.messages import Messages
from tests.parties.test_metrics import ALL, Deliveries

pytestmark = pytest.mark.spark


def test_lists_of_parties_that_no_task_can_hold_whole(spark):
    world = Messages(1500, 10)
    events = world.events()
    events["to"] = [[to, (to + 7) % 1600][: k % 3] for k, to in enumerate(events["to"])]
    units = pd.DataFrame({"id": range(1500), "half": [k % 2 for k in range(1500)]})
    logs = world.logs(events=events, units=units, p=0.48, by="half", launch_by="half")
    spark.conf.set("spark.snipe.blockEdges", 1000)
    assert_same(estimate_tte(**logs, engine="spark"), estimate_tte(**logs))


def test_a_decision_from_messy_frames_and_its_table(spark, tmp_path):
    world = Messages(1500, 10)
    events = world.events().rename_axis("message_id").reset_index()
    events = pd.concat([events, events[::4]]).assign(
        properties=lambda rows: [{"words": x} for x in rows["words"]]
    )
    events.drop(columns="words").to_parquet(tmp_path / "events.parquet", coerce_timestamps="us")
    aliases = pd.DataFrame({"alias": range(9000, 9100), "id": range(100)})
    exposures = world.exposures.assign(id=[*aliases["alias"], *range(100, 1500)])
    logs = world.logs(exposures=exposures, metrics="long=count where properties.words>15")
    logs |= {"goals": "long", "event_id": "message_id", "id_map": aliases}
    expected = decide(**logs | {"events": tmp_path / "events.parquet"})
    found = decide(
        **logs | {"events": spark.read.parquet(str(tmp_path / "events.parquet"))}, output_table="decided"
    )
    assert_same(found, expected)
    assert found.decision.verdict == "launch"
    assert pool(spark.table("decided")).rows[0].units == 1
    spark.sql("DROP TABLE decided")


def test_lists_of_structs_in_a_frame_and_in_files(spark, tmp_path):
    world = Messages(600, 10)
    events = world.events()
    lists = [[int(to), int(to + 7) % 600][: k % 3] for k, to in enumerate(events["to"])]
    expected = estimate_tte(**world.logs(events=events.assign(to=lists)))
    path = tmp_path / "events.parquet"
    structs = [[{"name": "n", "id": each} for each in named] for named in lists]
    events.assign(to=structs).to_parquet(path, coerce_timestamps="us")
    frame = spark.read.parquet(str(path))
    with pytest.raises(InputError, match=r"--party to\.id"):
        estimate_tte(**world.logs(events=frame))
    for given in (frame, path):
        found = estimate_tte(**world.logs(events=given, parties="to.id"), engine="spark")
        assert (found.estimate, found.std_error) == pytest.approx((expected.estimate, expected.std_error))


def test_the_members_of_lists_count_towards_small(spark, monkeypatch):
    monkeypatch.setattr("snipe_spark.engines.driver.SMALL_CELLS", 5000)
    for members, small in ((10, True), (100, False)):
        rows = spark.range(100).selectExpr(
            "id", f"transform(sequence(1, {members}), x -> struct(x)) as `t.o`"
        )
        assert are_small([rows]) == small


def test_every_kind_of_metric_on_both_routes(spark):
    world = Deliveries(800, 10, slower=(0.02, 0.02), contacts=2)
    edges = world.possible[["to", "id"]].drop_duplicates().set_axis(["src", "dst"], axis=1)
    spark.conf.set("spark.snipe.blockEdges", 2000)
    for route in ({"cap": 0.95}, {"edges": edges, "parties": None, "reduce_variance": False}):
        logs = world.logs(**ALL, checks=False) | route
        assert_same(estimate_tte(**logs, engine="spark"), estimate_tte(**logs))
