"""The party route on logs of a realistic size: its forms of input, its traps, and the graph's coverage."""

import numpy as np
import pandas as pd
import pytest

from snipe_spark import InputError, decide, estimate_tte, network_metrics, scan
from tests.cases import assert_same, check_named, warned
from tests.inputs.warehouse import WINDOW, at
from tests.messages import Messages, near


@pytest.fixture(scope="module")
def world():
    return Messages()


@pytest.fixture(scope="module")
def result(world):
    return estimate_tte(**world.logs())


def test_it_finds_the_whole_effect_and_each_role(world, result):
    roles = {row.role: row for row in result.rows if row.estimand == "role"}
    assert result.rows[0].estimator == "snipe-parties"
    assert near(result, world.truth)
    assert near(roles["to"], 0.75 * world.truth)
    assert result.lift == pytest.approx(0.4, abs=0.06)
    assert result.warnings == []
    assert "displacement" in repr(result)


def test_the_time_before_the_test_narrows_it(world, result):
    assert result.std_error < 0.6 * estimate_tte(**world.logs(adjust=False)).std_error


def test_blocks_and_settings_change_nothing(world, result, use_blocks, tmp_path):
    world.events().to_csv(tmp_path / "events.csv", index=False)
    world.exposures.to_parquet(tmp_path / "exposures.parquet")
    saved = estimate_tte(
        **world.logs(events=tmp_path / "events.csv", exposures=tmp_path / "exposures.parquet")
    )
    assert_same(estimate_tte(**saved.settings), result)
    use_blocks(3)
    assert_same(estimate_tte(**world.logs()), result)


@pytest.mark.parametrize("written", ["[{}]", '["{}"]', "{};", "{{{}}}", None])
def test_a_list_of_one_is_that_party(world, result, written):
    events = world.events()
    cells = [[each] if written is None else written.format(each) for each in events["to"]]
    assert estimate_tte(**world.logs(events=events.assign(to=cells))).estimate == pytest.approx(
        result.estimate
    )


def test_a_crowd_is_taken_at_the_first_order(world):
    events = world.events()
    crowd = pd.DataFrame({"id": [0], "to": [list(range(world.n))], "time": at([3])})
    crowded = estimate_tte(
        **world.logs(events=pd.concat([events.assign(to=[[x] for x in events["to"]]), crowd]), p=0.5)
    )
    assert near(crowded, world.truth)
    assert any("are taken at order 1" in note for note in crowded.notes)
    assert any("who is in an event" in note for note in crowded.notes)


def test_exposures_of_the_active_alone_lead_with_the_plain_estimate():
    world = Messages(n=20_000, each=2)
    events = world.events()
    active = np.unique(events[events["time"] >= WINDOW["start"]][["id", "to"]])
    found = estimate_tte(**world.logs(exposures=world.exposures.iloc[active]))
    assert "triggered-exposures" in warned(found)
    assert near(found, world.truth * world.n / len(active))


def test_exposures_of_senders_alone_are_warned_of():
    world = Messages(each=3)
    events = world.events()
    senders = events[events["time"] >= WINDOW["start"]]["id"].unique()
    assert "party-coins" in warned(estimate_tte(**world.logs(exposures=world.exposures.iloc[senders])))


def test_displacement_among_lasting_contacts_is_noticed():
    world = Messages(n=6000, each=60, contacts=3, as_sender=0, as_receiver=0)
    rows = world.possible
    treated = world.z[rows["id"]]
    lift = 0.6 * (treated - pd.Series(treated).groupby(rows["to"]).transform("mean"))
    events = rows[rows["luck"] < 0.6 * (1 + rows["during"] * lift)]
    assert "third-parties" in warned(estimate_tte(**world.logs(events=events)))


def test_a_pass_for_third_parties_says_what_it_could_have_missed(result):
    check = check_named(result, "third-parties")
    assert check.status == "pass"
    assert check.unseen_bias[0] < 0 < check.unseen_bias[1]


def test_only_a_column_of_the_units_takes_the_graph_route(world, result):
    units = pd.DataFrame({"id": range(world.n), "minutes": np.random.default_rng(0).normal(size=world.n)})
    logs = world.logs(metrics=["sent=count", "active=any"], outcome=["sent", "active", "minutes"])
    found = estimate_tte(units=units, **logs)
    assert found.estimate == pytest.approx(result.estimate)
    leading = {row.outcome: row.estimator for row in reversed(found.rows)}
    assert (leading["active"], leading["minutes"]) == ("snipe-parties", "snipe-reduced")
    assert any("the events before the start as its graph" in note for note in found.notes)


def test_a_ratio_of_two_sums(world):
    metrics = ["words=sum:words", "sent=count"]
    found = estimate_tte(
        **world.logs(metrics=metrics), outcome="words", estimands="ratio", denominator="sent"
    )
    assert abs(found.estimate) < 3 * found.std_error < 1.5


def test_the_effect_on_each_segment(world):
    units = pd.DataFrame({"id": range(world.n), "half": np.arange(world.n) % 2})
    rows = [
        x for x in estimate_tte(**world.logs(), units=units, by="half").rows if x.estimator == "snipe-parties"
    ]
    assert [near(row, world.truth) for row in rows if row.segment] == [True, True]


def test_a_scan_and_the_table_of_metrics(world, result):
    other = world.exposures.assign(treatment=1 * (world.rng.random(world.n) < 0.5), test="idle")
    log = pd.concat([world.exposures.assign(test="real"), other])
    scanned = scan(**world.logs(exposures=log), experiment="test")
    totals = {x.experiment: x for x in scanned.rows if (x.estimand, x.estimator) == ("tte", "snipe-parties")}
    assert totals["real"].estimate == pytest.approx(result.estimate)
    assert near(totals["idle"], 0)
    table = network_metrics(
        units=world.exposures[["id"]], events=world.events(), parties="to", metrics="sent=count", **WINDOW
    )
    means = table.merge(world.exposures).groupby("treatment")["sent_network"].mean()
    assert means[1] - means[0] == pytest.approx(result.estimate, abs=result.std_error / 2)


@pytest.mark.parametrize("option", [{"cascade": True}, {"curved": True}, {"absorb": "id"}, {"hops": 2}])
def test_an_option_of_the_graph_is_refused(world, option):
    with pytest.raises(InputError, match="does not go with --party"):
        estimate_tte(**world.logs(**option))


def on_the_graph(world, edges, **options):
    edges = edges.rename(columns={"id": "src", "to": "dst"})[["src", "dst", "time"]]
    return estimate_tte(edges, **world.logs(parties=None), edge_time="time", undirected=True, **options)


def test_a_stale_graph_names_the_party_route(world):
    check = check_named(on_the_graph(world, world.events()), "graph-coverage")
    assert check.status == "warn"
    assert "--party" in check.message


def test_lasting_contacts_and_friendships_raise_no_alarm(world):
    lasting = Messages(contacts=3)
    assert check_named(on_the_graph(lasting, lasting.events()), "graph-coverage").status == "pass"
    friends = world.possible.drop_duplicates(["id", "to"])
    friends = friends.assign(time=at(world.rng.uniform(-400, 14, len(friends))))
    assert check_named(on_the_graph(world, friends), "graph-coverage").status == "pass"


def test_the_ties_of_the_test_are_a_graph_only_if_treatment_cannot_move_them(world):
    fixed = on_the_graph(world, world.possible, edge_window="during")
    assert "edges-by-arm" not in warned(fixed)
    assert abs(fixed.estimate - world.truth) < 3 * fixed.std_error
    assert "edges-by-arm" in warned(on_the_graph(world, world.events(), edge_window="during"))


def test_a_market_from_its_logs():
    world = Messages(n=6000, contacts=3, as_sender=0.4, as_receiver=0)
    orders = world.events().assign(to=lambda rows: "shop" + rows["to"].astype(str))
    found = estimate_tte(**world.logs(events=orders, parties=None), measured="to")
    ordinary = next(row for row in found.rows if row.estimator == "difference-in-means")
    assert near(found, world.truth)
    assert near(ordinary, world.truth)
    assert found.warnings == []


@pytest.mark.parametrize(("kept", "status"), [(1, "pass"), (0.75, "warn"), (0.4, "warn")])
def test_a_market_s_edges_are_held_against_its_orders(kept, status):
    world = Messages(n=6000, contacts=3, as_sender=0.4, as_receiver=0)
    edges = world.possible[["id", "to"]].drop_duplicates().set_axis(["src", "dst"], axis=1)
    edges = edges.sample(frac=kept, random_state=0)
    users = pd.DataFrame({"id": range(world.n)})
    found = estimate_tte(edges, users, **world.logs(parties=None), measured="to")
    check = check_named(found, "graph-coverage")
    ordinary = next(row for row in found.rows if row.estimator == "difference-in-means")
    assert check.status == status
    assert check.details[0]["share"] == pytest.approx(kept, abs=0.02)
    assert near(found, kept * world.truth)
    assert near(ordinary, world.truth)


def test_friends_are_held_against_the_events_only_for_a_metric_of_those_events(world):
    friends = pd.DataFrame({"src": range(world.n), "dst": np.roll(range(world.n), 1)})
    units = pd.DataFrame({"id": range(world.n), "minutes": world.rng.normal(size=world.n)})
    logs = world.logs(metrics=["sent=count", "active=any"])
    assert "graph-coverage" in warned(decide(friends, units, **logs, goals="active", assume="graph"))
    assert "graph-coverage" not in warned(estimate_tte(friends, units, **logs, outcome=["sent", "minutes"]))


def test_more_users_than_a_short_integer_can_number_in_each_period():
    """NumPy 1 gives a product the least type that holds its factors."""
    world = Messages(20_000, 2)
    found = estimate_tte(**world.logs(checks=False, adjust=False, beta=1, p=0.5))
    events = world.events()
    events = events[events["time"] >= WINDOW["start"]]
    xi = 4 * (world.z - 0.5)
    others = xi[events["to"]] * (events["to"] != events["id"])
    assert found.estimate == pytest.approx((xi[events["id"]] + others).sum() / 20_000)
