"""Schedules as people keep them, and designs that are not independent coins."""

import numpy as np
import pandas as pd
import pytest

from snipe_spark import InputError, estimate_tte
from tests.cases import assert_same
from tests.places.worlds import HOUR, Shops, assert_near, check, row


@pytest.fixture(scope="module")
def logs():
    return Shops().logs()


@pytest.fixture(scope="module")
def clean(logs):
    return estimate_tte(**logs)


def said(result):
    return " ".join([*result.notes, *result.warnings])


def test_files_with_named_places_in_any_order(logs, clean, tmp_path):
    for name in ("exposures", "events"):
        rows = logs[name].assign(shop="shop " + logs[name]["shop"].astype(str))
        rows.sample(frac=1, random_state=0).to_csv(tmp_path / f"{name}.csv", index=False)
    found = estimate_tte(**logs | {name: tmp_path / f"{name}.csv" for name in ("exposures", "events")})
    assert_same(found, clean)


def test_a_period_that_is_listed_twice_counts_once(logs, clean):
    twice = pd.concat([logs["exposures"], logs["exposures"][::5]])
    assert row(estimate_tte(**logs | {"exposures": twice})).estimate == pytest.approx(row(clean).estimate)


@pytest.mark.parametrize(
    ("shift", "message"),
    [
        (1, "overlaps the one before it.*shop 0, from 2026-03-02.16:00"),
        (-4, 'column "until" that is not after'),
    ],
)
def test_periods_that_overlap_or_have_no_length(logs, shift, message):
    schedule = logs["exposures"].copy()
    schedule.loc[3, "until"] += shift * HOUR
    with pytest.raises(InputError, match=message):
        estimate_tte(**logs | {"exposures": schedule})


def test_several_places_need_their_column(logs):
    with pytest.raises(InputError, match="name their column with --place"):
        estimate_tte(**logs | {"place": None})


def test_one_place_needs_no_column():
    logs = Shops(places=1).logs()
    bare = {name: logs[name].drop(columns="shop") for name in ("exposures", "events")}
    assert_same(estimate_tte(**logs | bare | {"place": None}), estimate_tte(**logs))


def test_gaps_are_left_untreated_and_are_said():
    world = Shops(places=12, periods=96)
    covered = np.broadcast_to(np.arange(96) % 6 != 2, world.shape)
    logs = world.logs(world.coins() * covered)
    result = estimate_tte(**logs | {"exposures": logs["exposures"][covered.ravel()]})
    assert_near(row(result), (world.total(covered) - world.total(0)) * 6 / 5)
    assert "gaps of the schedule" in said(result)


def test_a_place_with_events_and_no_schedule(logs, clean):
    events = pd.concat([logs["events"], logs["events"][::9].assign(shop=77)])
    with pytest.raises(
        InputError, match=r"(?s)a place that the exposures do not name.*77.*--unknown-ids ignore"
    ):
        estimate_tte(**logs | {"events": events})
    result = estimate_tte(**logs | {"events": events}, unknown_ids="ignore")
    assert row(result) == row(clean)
    assert "are left out" in said(result)


def test_a_place_with_no_events_counts(logs, clean):
    closed = Shops(places=1, seed=3)
    schedule = pd.concat([logs["exposures"], closed.schedule(closed.coins()).assign(shop=9)])
    found = estimate_tte(**logs | {"exposures": schedule}, adjust=False)
    assert row(found).estimate == pytest.approx(row(estimate_tte(**logs, adjust=False)).estimate * 6 / 7)
    assert "No event happened in 1 of the places" in said(found)


def test_a_place_that_is_spelled_in_two_ways(logs):
    named = {x: logs[x].assign(shop="Shop " + logs[x]["shop"].astype(str)) for x in ("exposures", "events")}
    named["exposures"].loc[5, "shop"] = "SHOP 0"
    with pytest.raises(InputError, match='"SHOP 0", where no event happened, and also "Shop 0"'):
        estimate_tte(**logs | named)


def local(times, zone):
    return times.dt.tz_localize("UTC").dt.tz_convert(zone).map(pd.Timestamp.isoformat)


def test_zones_and_summer_time(logs, clean):
    """New York's clocks go forward on 8 March."""
    schedule = logs["exposures"]
    schedule = schedule.assign(**{x: local(schedule[x], "America/New_York") for x in ("time", "until")})
    assert {each[-6:] for each in schedule["time"]} == {"-05:00", "-04:00"}
    events = logs["events"].assign(time=local(logs["events"]["time"], "Asia/Kolkata"))
    assert row(estimate_tte(**logs | {"exposures": schedule, "events": events})) == row(clean)
    with pytest.raises(InputError, match=r"times with a zone, and .* has times with none"):
        estimate_tte(**logs | {"exposures": schedule})


def test_a_schedule_that_runs_on_after_the_events_ends_with_them():
    world = Shops(periods=96)
    logs = world.logs()
    so_far = logs["events"][logs["events"]["time"] < "2026-03-12"]
    found, expected = estimate_tte(**logs | {"events": so_far}), estimate_tte(**logs, end="2026-03-12")
    assert row(found).lift == pytest.approx(row(expected).lift, rel=0.02)


@pytest.mark.parametrize("places", [1, 6])
@pytest.mark.parametrize("run", [1, 3])
def test_taking_turns_is_refused(places, run):
    z = (np.arange(48) // run + np.arange(places)[:, None]) % 2
    with pytest.raises(InputError, match="takes its arms in turn"):
        estimate_tte(**Shops(places).logs(z))


def test_a_schedule_that_every_place_shares():
    world = Shops(periods=240)
    z = world.coins()[0]
    found = estimate_tte(**world.logs(z))
    assert row(found) == row(estimate_tte(**world.logs(z, {"turn": np.arange(240)}, cluster="turn")))
    assert_near(row(found), world.effect)
    assert "one random draw for each period of all places" in said(found)


def test_rows_that_are_shorter_than_the_coin():
    world = Shops(places=8, periods=192, period=1, carry=4)
    z = np.repeat(world.coins()[:, :48], 4, axis=1)
    whole = world.schedule(z)[::4].assign(until=lambda rows: rows["time"] + 4 * HOUR)
    found, expected = (estimate_tte(**world.logs(z, adjust=False) | x) for x in ({}, {"exposures": whole}))
    assert row(found).estimate == pytest.approx(row(expected).estimate)
    assert row(found).std_error == pytest.approx(row(expected).std_error)


def shuffled(world, size):
    blocks = np.tile(np.arange(size) % 2, (np.prod(world.shape) // size, 1))
    return world.rng.permuted(blocks, axis=1).reshape(world.shape)


@pytest.mark.parametrize(("size", "found"), [(4, "each 4 periods of a place"), (14, "each place")])
def test_a_fixed_count_is_analysed_as_strata(size, found):
    world = Shops(places=60, periods=14 if size == 14 else 28, hourly=10)
    z = shuffled(world, size)
    result = estimate_tte(**world.logs(z))
    named = world.logs(z, {"block": np.arange(z.size).reshape(z.shape) // size}, strata="block", p=None)
    assert row(result).estimate == pytest.approx(row(estimate_tte(**named)).estimate)
    assert_near(row(result), world.effect)
    assert f"a fixed number in {found}" in said(result)


def test_pairs_hide_what_carries_over():
    world = Shops(carry=0)
    logs = world.logs(shuffled(world, 2))
    with pytest.raises(InputError, match=r"takes in a whole block.*--reach 0"):
        estimate_tte(**logs)
    assert_near(row(estimate_tte(**logs, reach=0)), world.effect)


def test_a_fixed_number_of_places_in_each_period():
    world = Shops(places=8, periods=96)
    z = world.rng.permuted(np.tile(np.arange(8)[:, None] % 2, 96), axis=0)
    result = estimate_tte(**world.logs(z))
    assert_near(row(result), world.effect)
    assert "a fixed number in each period" in said(result)


def test_periods_that_tend_to_stay_in_their_arm_warn():
    world = Shops()
    result = estimate_tte(**world.logs(world.coins(0.2).cumsum(axis=1) % 2))
    assert check(result, "independent-assignment").status == "warn"


def test_independent_coins_are_taken_as_such():
    world = Shops(places=4, periods=14, hourly=0.3)
    for _ in range(25):
        result = estimate_tte(**world.logs())
        assert "analysed so" not in said(result)
        assert check(result, "independent-assignment").status == "pass"


def test_few_coins_take_students_t():
    result = estimate_tte(**Shops(places=1, periods=14, period=24).logs())
    found = row(result)
    assert found.ci_upper - found.estimate > 2.14 * found.std_error
    assert "Student's t" in said(result)
