"""Schedules from `assign`, and plans for tests in places."""

import hashlib

import numpy as np
import pandas as pd
import pytest

from snipe_spark import InputError, assign, estimate_tte, plan
from snipe_spark.options.durations import duration
from snipe_spark.simulation.market import deliveries
from tests.places.worlds import Shops, assert_near, row

WINDOW = {"start": "2026-03-02", "end": "2026-03-18"}


def test_a_service_can_repeat_a_schedule():
    cities = pd.DataFrame({"city": ["Oslo", "Lima"]})
    schedule = assign(cities, id="city", p=0.3, salt="fees", period="7h", **WINDOW)
    assert list(schedule) == ["city", "time", "until", "treatment"]
    assert len(schedule) == 2 * 55
    assert schedule["until"].max() == pd.Timestamp(WINDOW["end"])
    for city, since, _, treatment in schedule.itertuples(index=False):
        digest = hashlib.sha256(f"fees:{city}:{since:%Y-%m-%dT%H:%M:%SZ}".encode()).hexdigest()
        assert treatment == (int(digest[:13], 16) / 2**52 < 0.3)


def test_a_schedule_leads_to_the_effect():
    world = Shops(places=12, periods=96)
    schedule = assign(pd.DataFrame({"shop": range(12)}), id="shop", p=0.5, salt="x", period="4h", **WINDOW)
    z = schedule.pivot_table("treatment", "shop", "time").to_numpy()
    result = estimate_tte(**world.logs(z, exposures=schedule))
    assert_near(row(result), world.effect)
    assert not result.warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "2h"}, "needs --period, --start and --end"),
        ({"period": "0", **WINDOW}, "above 0"),
        ({"period": "1s", **WINDOW}, "the limit is 2,000,000"),
    ],
)
def test_refused_schedules(options, message):
    with pytest.raises(InputError, match=message):
        assign(pd.DataFrame({"id": range(3)}), p=0.5, salt="x", **options)


def test_a_plan_foresees_the_error_of_the_design_that_it_recommends():
    rng = np.random.default_rng(0)
    market = deliveries(30, 14, rng, lift=0.05)
    requests, events = deliveries(30, 14, np.random.default_rng(0), lift=0).by_request(rng)
    given = {"metrics": "orders=count", "place": "place", "reach": "2h"}
    found = plan(events=events, exposures=requests, effect="3%", start="2026-03-02", **given)
    assert {each.design for each in found.designs} == {"request", "switchback"}
    best = found.recommended
    assert best.design == "switchback"
    schedule, events = market.switchback(duration("period", best.period), rng)
    real = row(estimate_tte(exposures=schedule, events=events, until="until", p=0.5, **given))
    assert best.std_error == pytest.approx(real.std_error, rel=0.15)


def test_a_plan_tries_several_reaches_and_takes_a_decision():
    events = Shops(periods=84, before=0).events(0)
    metrics = {"sales": "sum:amount", "basket": "mean:amount"}
    found = plan(events=events, place="shop", metrics=metrics, goals="sales", guardrails="basket>-2%")
    assert {each.reach for each in found.designs} == {"1h", "6h", "1d"}
    assert "places" in str(found)
    assert found.plot().axes
