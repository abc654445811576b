"""Tests in places with each other option, against known effects."""

import numpy as np
import pandas as pd
import pytest

from snipe_spark import Experiment, InputError, Result, decide, estimate_tte
from snipe_spark.options.durations import HOUR
from snipe_spark.simulation.market import deliveries
from tests.cases import assert_same
from tests.places.worlds import START, Shops, assert_near, check, row


@pytest.fixture(scope="module")
def world():
    return Shops(places=16, periods=96, hourly=4)


@pytest.fixture(scope="module")
def logs(world):
    return world.logs()


def test_the_plain_estimate_is_its_definition():
    logs = Shops(places=3, periods=20).logs(adjust=False, reach="90min", p=0.4)
    events = logs["events"]
    total = 0
    for shop, since, until, z in logs["exposures"].itertuples(index=False):
        reached = events["time"].between(since, until + pd.Timedelta("90min"), inclusive="left")
        total += (z - 0.4) / 0.24 * events["amount"][reached & (events["shop"] == shop)].sum()
    assert row(estimate_tte(**logs)).estimate == pytest.approx(total / 10)


def test_the_headline_its_lift_and_the_ordinary_readout(world, logs):
    result = estimate_tte(**logs)
    found = result.rows[0]
    assert found.estimator == "snipe-places"
    assert_near(found, world.effect)
    assert found.lift_ci_lower < world.effect / world.total(0) < found.lift_ci_upper
    assert found.direct > 1.5 * world.effect
    assert found.std_error < row(estimate_tte(**logs, adjust=False)).std_error / 2
    assert not result.warnings


def test_with_no_reach_the_ordinary_readout_is_the_difference_of_the_periods_means(logs):
    events = logs["events"][logs["events"]["time"] >= START]
    sums = events.groupby(["shop", events["time"].dt.floor("4h")])["amount"].sum()
    periods = logs["exposures"].join(sums, on=["shop", "time"]).fillna(0)
    means = periods.groupby("treatment")["amount"].mean()
    found = next(x for x in estimate_tte(**logs).rows if x.estimator == "difference-in-means")
    assert found.estimate == pytest.approx(6 * (means[1] - means[0]))


def test_blocks_change_nothing(logs, use_blocks):
    expected = estimate_tte(**logs)
    use_blocks(3)
    assert_same(estimate_tte(**logs), expected)


def test_uneven_chances(world):
    p = np.linspace(0.2, 0.7, 16)[:, None]
    assert_near(row(estimate_tte(**world.logs(world.coins(p), {"chance": p}, p="chance"))), world.effect)


def test_arms(world):
    arm = world.rng.integers(3, size=world.shape)
    schedule = world.schedule(np.array(["control", "small", "large"])[arm])
    shares = dict.fromkeys(["control", "small", "large"], 1 / 3)
    result = estimate_tte(**world.logs(arm, exposures=schedule, p=shares))
    assert_near(row(result, arm="small"), world.effect)
    assert_near(row(result, arm="large"), 2 * world.effect)


@pytest.mark.parametrize("in_units", [False, True])
def test_segments_of_places(world, in_units):
    z = world.coins()
    size = np.where(np.arange(16) < 6, "small", "large")
    given = (
        {"units": pd.DataFrame({"shop": range(16), "size": size})}
        if in_units
        else {"columns": {"size": size[:, None]}}
    )
    events = world.events(z * np.where(size == "small", 3, 1)[:, None])
    result = estimate_tte(**world.logs(z, **given, events=events, by="size"))
    assert_near(row(result, segment="small"), world.total(3, range(6)) - world.total(0, range(6)))
    assert_near(row(result, segment="large"), world.total(1, range(6, 16)) - world.total(0, range(6, 16)))


def test_only_some_places(world):
    result = estimate_tte(**world.logs(columns={"number": np.arange(16)[:, None]}, only="number<10"))
    assert_near(row(result), world.total(1, range(10)) - world.total(0, range(10)))


def test_a_wrong_share_is_the_only_warning(logs):
    result = estimate_tte(**logs | {"p": 0.3})
    assert [each.name for each in result.diagnostics if each.status == "warn"] == ["treated-share"]


def test_a_segment_that_changes_within_a_place_is_refused(world):
    with pytest.raises(InputError, match="changes within a place"):
        estimate_tte(**world.logs(columns={"late": np.arange(96) > 50}, by="late"))


def test_looks_widen_the_interval(logs):
    once, often = (row(estimate_tte(**logs, looks=each)) for each in (1, 10))
    assert often.estimate == once.estimate
    assert often.ci_upper > once.ci_upper


def test_every_metric_over_events(world, logs):
    metrics = {
        "big": "count where amount>20",
        "all": "count",
        "mean": "mean:amount",
        "share": "big/all",
        "p80": "p80:amount",
    }
    result = estimate_tte(**logs | {"metrics": metrics})

    def values(z):
        amounts = world.amounts(z)[world.hours >= 0]
        big = amounts > 20
        return pd.Series(
            {
                "big": big.sum() / world.days,
                "mean": amounts.mean(),
                "share": big.mean(),
                "p80": np.quantile(amounts, 0.8),
            }
        )

    for name, truth in (values(1) - values(0)).items():
        assert_near(row(result, outcome=name), truth)


def test_a_reach_that_is_too_short_warns_and_decide_takes_a_longer_one():
    world = Shops(places=16, periods=96, hourly=4, carry=8)
    logs = world.logs()
    short = check(estimate_tte(**logs), "reach")
    assert short.status == "warn"
    assert "--reach 8h" in short.message
    longer = estimate_tte(**logs, reach="8h")
    assert abs(row(longer).estimate - world.effect) < 3 * row(longer).std_error
    assert check(longer, "reach").status == "pass"
    assert "could" in check(longer, "reach").message
    assert row(decide(**logs, goals="sales")).estimate == pytest.approx(row(longer).estimate)


def test_a_decision_is_stored_repeated_and_reported(logs, tmp_path):
    given = logs | {"metrics": {"sales": "sum:amount", "visits": "count"}, "goals": "sales"}
    result = decide(**given, guardrails="visits>-20%", report=tmp_path / "report.html")
    assert result.decision.verdict == "launch"
    assert "Reach" in (tmp_path / "report.html").read_text()
    assert_same(decide(**result.settings | {name: logs[name] for name in ("exposures", "events")}), result)
    (tmp_path / "result.json").write_text(result.to_json())
    assert_same(Result.load(tmp_path / "result.json"), result)
    assert decide(**given, guardrails="sales<2%").decision.verdict == "do-not-launch"


def test_no_spillover_is_contradicted_by_what_carries_over(logs):
    assert decide(**logs, goals="sales", assume="no-spillover").decision.verdict != "launch"


def test_an_experiment_answers_again(logs):
    with Experiment(**logs) as experiment:
        assert row(experiment.tte()) == row(estimate_tte(**logs))
        assert experiment.relative_lift().rows[0].estimate == pytest.approx(row(experiment.tte()).lift)


@pytest.fixture(scope="module")
def market():
    return deliveries(60, 14, np.random.default_rng(0))


def by_request(market, **options):
    exposures, events = (each.to_pandas() for each in market.by_request(np.random.default_rng(1)))
    return {
        "exposures": exposures,
        "events": events,
        "metrics": "orders=count",
        "place": "place",
        "p": 0.5,
    } | options


def test_requests_in_a_market_with_limited_stock(market):
    found = row(estimate_tte(**by_request(market, reach="1h")))
    truth = market.true_lift(np.random.default_rng(2))
    assert found.lift_ci_lower < truth < found.lift_ci_upper < found.direct * found.lift / found.estimate


def test_a_switchback_in_a_market_with_limited_stock(market):
    schedule, events = market.switchback(HOUR // 2, np.random.default_rng(1))
    given = {"metrics": "orders=count", "place": "place", "until": "until"}
    found = row(decide(exposures=schedule, events=events, goals="orders", **given))
    truth = market.true_lift(np.random.default_rng(2))
    assert found.lift_ci_lower < truth < found.lift_ci_upper < found.direct * found.lift / found.estimate


def test_requests_that_bring_further_requests():
    """A request that fails is made again, with a new coin. So treatment changes how many others arrive."""
    rng = np.random.default_rng(0)
    waiting = pd.DataFrame(
        {
            "place": rng.integers(200, size=20_000),
            "time": START + pd.to_timedelta(rng.integers(14 * 86_400, size=20_000), "s"),
        }
    )
    rounds = []
    for _ in range(2):
        z = rng.integers(2, size=len(waiting))
        rounds.append(waiting.assign(treatment=z, booked=rng.random(len(z)) < 0.4 + 0.3 * z))
        waiting = waiting[~rounds[-1]["booked"]].assign(time=lambda rows: rows["time"] + pd.Timedelta("5min"))
    requests = pd.concat(rounds, ignore_index=True).reset_index(names="id")
    given = {"metrics": "orders=count", "place": "place", "reach": "10min", "p": 0.5}
    found = row(estimate_tte(exposures=requests, events=requests[requests["booked"]], **given))
    assert_near(found, (0.6**2 - 0.3**2) * 20_000 / (200 * 14))


def test_a_user_with_several_requests_is_refused(market):
    logs = by_request(market, reach="1h")
    logs["exposures"]["id"] //= 3
    with pytest.raises(InputError, match="A user's treatment may change when and where they come back"):
        estimate_tte(**logs)


def test_requests_that_share_a_switchbacks_coins_warn(market):
    logs = by_request(market, reach="1h")
    rows = logs["exposures"]
    rows["treatment"] = rows.groupby(["place", rows["time"].dt.floor("2h")])["treatment"].transform("first")
    assert check(estimate_tte(**logs), "independent-assignment").status == "warn"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": "buyers=any"}, "counts each user once"),
        ({"parties": "shop"}, "--party belongs to a graph or to parties"),
        ({"covariates": "amount"}, "own past takes the noise out"),
        ({"reach": "2"}, "such as 90min, 2h or 1d"),
        ({"reach": "-1h"}, "such as 90min, 2h or 1d"),
        ({"until": None}, "say how long a request goes on mattering"),
        ({"until": "ends"}, '"ends"'),
        ({"place": "city"}, '"city"'),
    ],
)
def test_refusals(logs, options, message):
    with pytest.raises(InputError, match=message):
        estimate_tte(**logs | options)
