"""Metrics that are no sums over events: against enumeration, their definitions and known effects."""

import itertools

import numpy as np
import pandas as pd
import pytest

from snipe_spark import InputError, decide, estimate_tte, network_metrics, scan
from snipe_spark.engines.local import LocalEngine
from snipe_spark.inputs.logs.events import Events
from snipe_spark.options.metrics import EventMetric
from tests.cases import assert_same, assignments
from tests.inputs.warehouse import WINDOW, at
from tests.messages import Messages, near

USERS = 4
SPARE = [0, 1, 1]  # users with no event, so that no assignment lacks an arm
METRICS = {"any": "any", "days": "days", "topics": "distinct:topic", "late": "any where time>=2026-03-09"}
DEFINITIONS = {
    "any": lambda rows: rows["id"].nunique(),
    "days": lambda rows: rows.groupby(["id", rows["time"].dt.date]).ngroups,
    "topics": lambda rows: rows.groupby(["id", "topic"]).ngroups,
    "late": lambda rows: rows[rows["time"] >= "2026-03-09"]["id"].nunique(),
}


class Small:
    """Each possible event happens under a random set of its parties' treatments."""

    def __init__(self, parties, each):
        rng = np.random.default_rng(1)
        self.parties = parties = parties * each
        self.happens = rng.random((len(parties), 2, 2, 2)) < 0.4
        self.possible = pd.DataFrame(
            {
                "id": [x[0] for x in parties],
                "other": [list(x[1:]) for x in parties],
                "time": at(rng.choice([1.2, 1.7, 9.5], len(parties))),
                "topic": rng.choice(["a", "b", None], len(parties)),
                "amount": rng.gamma(2, size=len(parties)),
            }
        )
        self.past = self.possible.assign(
            time=at(np.full(len(parties), -3.0)), amount=0.4 + 0.1 * self.possible["id"]
        )
        self.always = self.possible[:1].assign(id=99, other=[[98]], time=at([10.0]))

    def during(self, z):
        z = np.append(np.broadcast_to(z, USERS), np.zeros(100, int))
        happen = [x[(*z[list(who)], 0, 0)[:3]] for x, who in zip(self.happens, self.parties, strict=True)]
        return pd.concat([self.possible[happen], self.always])

    def estimates(self, z, p, **options):
        units = pd.DataFrame({"id": range(USERS + 3), "treatment": [*z, *SPARE], "p": [*p, 0.5, 0.5, 0.5]})
        result = estimate_tte(
            units=units.assign(team=[0, 0, 1, 2, 7, 8, 9]),
            events=pd.concat([self.past, self.during(z)]),
            parties="other",
            p="p",
            adjust=False,
            checks=False,
            estimands=["tte", "rollout"],
            rollouts=[0],
            **WINDOW | options,
        )
        rows = [x for x in result.rows if x.estimator == "snipe-parties" and x.estimand in ("tte", "rollout")]
        return pd.Series({(x.outcome, x.estimand): x.estimate * len(units) for x in rows})

    def expected(self, p, **options):
        return sum(chance * self.estimates(z, p, **options) for z, chance in assignments(np.array(p)))

    def capped(self):
        totals = np.append(
            self.past.groupby("id")["amount"].sum().reindex(range(USERS), fill_value=0), [0] * 3
        )
        cap = np.quantile(totals, 0.7)
        return {"spent": lambda rows: rows.groupby("id")["amount"].sum().clip(upper=cap).sum()}


def cases(world):
    return [
        ({"metrics": METRICS}, DEFINITIONS),
        ({"metrics": "spent=sum:amount", "cap": 0.7}, world.capped()),
    ]


@pytest.mark.parametrize("blocks", [1, 3])
def test_exact_where_each_user_has_one_partner(blocks, use_blocks):
    use_blocks(blocks)
    world = Small([(0, 1), (1, 2), (2, 1), (3, 0), (97, 2)], 4)
    for options, definitions in cases(world):
        found = world.expected([0.2, 0.5, 0.7, 0.4], **options)
        for name, value in definitions.items():
            assert found[name, "rollout"] == pytest.approx(value(world.during(0)))
            assert found[name, "tte"] == pytest.approx(value(world.during(1)) - value(world.during(0)))


def test_the_first_order_is_the_slope_of_the_rollout_curve():
    world = Small([(0, 1), (0, 2), (0, 1, 3), (1, 2, 3), (1, 2), (2,), (3, 0), (3, 99), (3, 1)], 2)
    for options, definitions in cases(world):
        found = world.expected([0.3] * 4, beta=1, **options)
        for name, value in definitions.items():
            # The chance of an assignment has the derivative chance × Σ ξ.
            slope = sum(
                c * ((z - 0.3) / 0.21).sum() * value(world.during(z)) for z, c in assignments(np.full(4, 0.3))
            )
            assert found[name, "tte"] == pytest.approx(slope)


@pytest.mark.parametrize("blocks", [1, 3])
def test_exact_for_several_partners_at_a_higher_order(blocks, use_blocks):
    use_blocks(blocks)
    world = Small([(0, 1), (0, 2), (0, 1, 3), (1, 2, 3), (1, 2), (2,), (3, 0), (3, 99), (3, 1)], 2)
    for options, definitions in cases(world):
        found = world.expected([0.2, 0.5, 0.7, 0.4], beta=4, **options)
        for name, value in definitions.items():
            assert found[name, "rollout"] == pytest.approx(value(world.during(0)))
            assert found[name, "tte"] == pytest.approx(value(world.during(1)) - value(world.during(0)))


def test_a_cluster_is_one_partner():
    world = Small([(2, 0), (2, 1), (0, 1), (0, 3), (3, 2)], 3)
    found = sum(
        chance * world.estimates(z[[0, 0, 1, 2]], [0.3] * 4, metrics=METRICS, cluster="team")
        for z, chance in assignments(np.full(3, 0.3))
    )
    for name, value in DEFINITIONS.items():
        assert found[name, "tte"] == pytest.approx(value(world.during(1)) - value(world.during(0)))


class Deliveries(Messages):
    """Treatment also slows each message down, and a slow one is read less often."""

    def __init__(self, *given, slower=(0.05, 0.25), **options):
        super().__init__(*given, **options)
        self.slower = slower
        count = len(self.possible)
        self.possible = self.possible.assign(
            seconds=self.rng.lognormal(0, 0.5, count),
            draw=self.rng.random(count),
            topic=self.rng.integers(6, size=count),
        )

    def events(self, z=None):
        rows = super().events(z)
        z = self.z if z is None else np.broadcast_to(z, self.n)
        slowed = 1 + (rows["time"] >= WINDOW["start"]) * (
            self.slower[0] * z[rows["id"]] + self.slower[1] * z[rows["to"]]
        )
        return rows.assign(seconds=rows["seconds"] * slowed, read=1 * (rows["draw"] * slowed < 0.7))

    def during(self, z=None):
        rows = self.events(z)
        return rows[rows["time"] >= WINDOW["start"]]

    def lift(self, name, among=slice(None)):
        ends = [
            EVERY[name](rows[rows["id"].isin(np.arange(self.n)[among])]) for rows in map(self.during, (0, 1))
        ]
        return ends[1] / ends[0] - 1


WRITTEN = METRICS | {"mean": "mean:seconds", "p90": "p90:seconds", "rate": "opened/sent", "back": "late/any"}
OPERANDS = {"opened": "sum:read", "sent": "count"}
EVERY = DEFINITIONS | {
    "mean": lambda rows: rows["seconds"].mean(),
    "p90": lambda rows: rows["seconds"].quantile(0.9),
    "rate": lambda rows: rows["read"].mean(),
    "back": lambda rows: DEFINITIONS["late"](rows) / DEFINITIONS["any"](rows),
}
ALL = {"metrics": WRITTEN | OPERANDS, "outcome": list(WRITTEN)}


@pytest.fixture(scope="module")
def world():
    return Deliveries(12_000, 8)


def totals(result, **where):
    rows = [x for x in result.rows if (x.estimand, x.estimator) == ("tte", result.rows[0].estimator)]
    wanted = {"segment": None} | where
    return {x.outcome: x for x in rows if all(getattr(x, key) == value for key, value in wanted.items())}


def holds(row, lift, widest=0.25):
    margin = (row.lift_ci_upper - row.lift_ci_lower) / 2
    assert abs(row.lift - lift) < 1.7 * margin, (row.outcome, row.lift, margin, lift)
    assert margin < widest, (row.outcome, margin)
    return True


class NewFeature(Deliveries):
    """It makes nine in ten of the messages."""

    def events(self, z=None):
        rows = super().events(z)
        z = self.z if z is None else np.broadcast_to(z, self.n)
        kept = self.possible["luck"][rows.index] < 0.04 + 0.12 * z[rows["id"]] + 0.44 * z[rows["to"]]
        return rows[kept | (rows["time"] < WINDOW["start"])]


def test_a_feature_that_makes_most_of_the_events_is_found_whole():
    world = NewFeature(20_000, 8)
    result = estimate_tte(**world.logs(**ALL))
    for name, row in totals(result).items():
        ends = [EVERY[name](world.during(z)) / (world.n if name in DEFINITIONS else 1) for z in (0, 1)]
        assert near(row, ends[1] - ends[0], 3), name
    (usual,) = (x for x in result.rows if (x.outcome, x.estimator) == ("any", "snipe-parties-order-2"))
    assert usual.ci_upper < totals(result)["any"].estimate


def test_a_guardrail_must_pass_at_both_orders_where_they_may_differ():
    world = NewFeature(20_000, 8)
    world.z = 1 * (world.rng.random(world.n) < 0.3)
    logs = world.logs(metrics=["sent=count", "any=any"], p=0.3)
    result = decide(**logs, goals="sent", guardrails="any<5")
    assert any("snipe-parties-order-3" in each for each in result.warnings)
    both = [x for x in result.decision.standings if x.stretch in (None, "at order 3") and x.metric == "any"]
    assert result.decision.verdict == "launch"
    assert both[0].ci_upper != both[1].ci_upper
    margin = (both[0].ci_upper + both[1].ci_upper) / 2
    assert decide(**logs, goals="sent", guardrails=f"any<{margin}").decision.verdict == "undecided"


def test_every_metric_finds_its_lift_with_roles_and_an_ordinary_readout(world):
    result = estimate_tte(**world.logs(**ALL))
    found = totals(result)
    assert list(found) == list(WRITTEN) == list(dict.fromkeys(row.outcome for row in result.rows))
    assert not result.warnings
    for name, row in found.items():
        assert holds(row, world.lift(name), 0.06), name
        roles = [x for x in result.rows if (x.outcome, x.estimand) == (name, "role")]
        assert sum(x.lift or 0 for x in roles) == pytest.approx(row.lift)
        assert abs(row.direct) < abs(row.estimate) / 2


def test_a_ratio_changes_no_other_metric(world):
    alone = totals(estimate_tte(**world.logs()))["sent"]
    beside = totals(estimate_tte(**world.logs(metrics=OPERANDS | {"rate": "opened/sent"})))["sent"]
    assert (beside.estimate, beside.std_error) == pytest.approx((alone.estimate, alone.std_error))


def test_segments_whose_percentiles_lie_far_apart():
    world = Deliveries(12_000, 8)
    world.possible["seconds"] *= np.where(world.possible["id"] % 2, 8, 1)
    units = pd.DataFrame({"id": range(world.n), "device": ["desk", "phone"] * (world.n // 2)})
    result = estimate_tte(**world.logs(**ALL, units=units, by="device"))
    for first, segment in enumerate(["desk", "phone"]):
        for name, row in totals(result, segment=segment).items():
            assert holds(row, world.lift(name, slice(first, None, 2)), 0.1), (name, segment)


def test_a_percentile_that_grows_tenfold():
    world = Deliveries(12_000, 8, slower=(0, 9))
    assert holds(totals(estimate_tte(**world.logs(metrics="p90=p90:seconds")))["p90"], world.lift("p90"), 3)


def test_arms_clusters_and_a_slice():
    world = Deliveries(20_000, 8, seed=2)
    users = np.arange(world.n)
    arm = world.rng.integers(3, size=world.n)
    drawn = world.rng.random(world.n) < 0.6
    z = world.z
    designs = [
        (
            1 * (arm == 2),
            np.array(["control", "a", "b"])[arm],
            {"p": dict.fromkeys(["control", "a", "b"], 1 / 3)},
        ),
        (z[users // 4], z[users // 4], {"cluster": "team"}),
        (z * drawn, np.where(drawn, z, np.nan), {"enrolled": 0.6}),
    ]
    for treated, shown, design in designs:
        units = pd.DataFrame({"id": users, "treatment": shown, "team": users // 4})
        result = estimate_tte(
            **world.logs(**ALL, exposures=None, units=units, events=world.events(treated)) | design
        )
        for name, row in totals(
            result, **({"arm": "b", "versus": "control"} if "p" in design else {})
        ).items():
            assert holds(row, world.lift(name)), (name, design)


def test_every_metric_on_a_graph():
    world = Deliveries(12_000, 8, contacts=2)
    edges = world.possible[["to", "id"]].drop_duplicates().set_axis(["src", "dst"], axis=1)
    result = estimate_tte(edges, **world.logs(**ALL, parties=None))
    assert result.rows[0].estimator == "snipe-reduced"
    for name, row in totals(result).items():
        assert holds(row, world.lift(name), 0.12), name


@pytest.mark.parametrize("parties", ["to", None])
def test_the_difference_in_means_is_each_metric_s_definition(world, parties):
    edges = None if parties else pd.DataFrame({"src": [0], "dst": [1]})
    result = estimate_tte(edges, **world.logs(**ALL, parties=parties, checks=False))
    rows = world.during()
    for row in (x for x in result.rows if x.estimator == "difference-in-means"):
        control, treated = (
            EVERY[row.outcome](rows[world.z[rows["id"]] == z])
            / ((world.z == z).sum() if row.outcome in METRICS else 1)
            for z in (0, 1)
        )
        assert row.estimate == pytest.approx(treated - control, abs=0.01 if row.outcome == "p90" else 1e-9)


def test_each_is_a_goal_and_a_guardrail(world):
    logs = world.logs(metrics=WRITTEN | OPERANDS)
    assert decide(**logs, goals="any", guardrails=["p90<45%", "rate>-30%"]).verdict == "launch"
    assert decide(**logs, goals="mean", guardrails="days>-5%").verdict == "launch"
    assert decide(**logs, goals="topics", guardrails="p90<10%").verdict == "do-not-launch"


@pytest.mark.parametrize("parties", ["to", None])
def test_a_percentile_is_judged_after_exposure(parties):
    """Nine users in ten enter on day 11, so the window shows a part of the 40% by which treatment slows."""
    world = Deliveries(12_000, 12, slower=(0, 0), as_sender=0.3, as_receiver=0)
    entered = at(np.where(np.arange(world.n) % 10, 11.0, 0.0))
    events = world.events()
    events["seconds"] *= 1 + 0.4 * world.z[events["id"]] * (events["time"] >= entered[events["id"]])
    logs = world.logs(events=events, exposures=world.exposures.assign(time=entered), parties=parties)
    logs["metrics"] = ["sent=count", "p90=p90:seconds"]
    decision = decide(**logs, goals="sent", guardrails="p90<25%", assume="no-spillover").decision
    assert decision.metrics[1].status == "within"
    assert decision.verdict != "launch"
    assert decision.over_time[0].estimate == pytest.approx(0.4, abs=0.1)


def test_whole_milliseconds_raise_no_false_alarms():
    """The true median lies at a step between two values, so the arms' own medians often differ by one."""
    rng = np.random.default_rng(0)
    rows = []
    for _ in range(40):
        units = pd.DataFrame({"id": range(2000), "treatment": rng.integers(2, size=2000)})
        events = pd.DataFrame(
            {"id": rng.integers(2000, size=20_000), "ms": rng.integers(4, size=20_000), "to": -1}
        )
        rows.append(
            estimate_tte(
                units=units, events=events, p=0.5, parties="to", metrics="m=p50:ms", checks=False
            ).rows[0]
        )
    assert sum(row.estimate != 0 for row in rows) > 10
    assert sum(not row.ci_lower <= 0 <= row.ci_upper for row in rows) <= 4


def test_a_scan_has_them_too(world):
    logs = world.logs(**ALL, exposures=world.exposures.assign(test="a"))
    for name, row in totals(scan(**logs, experiment="test")).items():
        assert holds(row, world.lift(name)), name


def test_retention_has_a_past():
    world = Messages(6000, 8)
    world.possible = world.possible[world.possible["id"] % 2 == 0]
    errors = [
        estimate_tte(**world.logs(metrics="m=any where time>=2026-03-09", events=events))
        .rows[0]
        .direct_std_error
        for events in (world.events(), world.events().query("time >= '2026-03-02'"))
    ]
    assert errors[0] < 0.85 * errors[1]


def test_days_follow_the_zone_of_the_start():
    times = pd.to_datetime(["2026-03-03T21:00Z", "2026-03-03T23:00Z", "2026-03-03T12:00Z"])
    logs = {
        "events": pd.DataFrame({"id": [1, 1, 0], "to": -1, "time": times}),
        "parties": "to",
        "metrics": "m=days",
    }
    units = pd.DataFrame({"id": range(4), "treatment": [0, 1, 0, 1]})
    for zone, more in (("Z", 0), ("+02:00", 0.5)):
        rows = estimate_tte(units=units, p=0.5, start=f"2026-03-02T00:00{zone}", **logs).rows
        assert next(x.estimate for x in rows if x.estimator == "difference-in-means") == more


def test_a_ratio_of_columns_is_the_ratio_estimand():
    rng = np.random.default_rng(0)
    units = pd.DataFrame(
        {"id": range(500), "treatment": rng.integers(2, size=500), "views": 1 + rng.poisson(9, 500)}
    )
    units["clicks"] = rng.binomial(units["views"], 0.2 + 0.1 * units["treatment"])
    edges = pd.DataFrame(rng.integers(500, size=(600, 2)), columns=["src", "dst"])
    found = estimate_tte(edges, units, 0.5, metrics="rate=clicks/views")
    expected = estimate_tte(edges, units, 0.5, outcome="clicks", denominator="views", estimands="ratio")
    assert (found.estimate, found.std_error) == pytest.approx((expected.estimate, expected.std_error))


def test_too_few_events_beyond_a_percentile():
    world = Deliveries(1000, 8)
    result = estimate_tte(**world.logs(metrics="m=p99.9:seconds"))
    assert result.rows[0].ci_lower is None
    assert any("too few events lie beyond" in warning for warning in result.warnings)
    assert estimate_tte(**world.logs(metrics="m=p90:seconds")).rows[0].ci_lower > 0


def test_a_cap_says_where_it_is_from(world):
    for events, from_past in ((world.events(), True), (world.during(), False)):
        note = next(x for x in estimate_tte(**world.logs(events=events, cap=0.9)).notes if "--cap 0.9" in x)
        assert ("from the pre-period" in note) == from_past


def test_events_with_no_value_are_refused_or_left_out_of_a_mean(world):
    events = world.events()
    gaps = events.assign(seconds=events["seconds"].where(events["topic"] > 0))
    metrics = ["mean=mean:seconds", "p90=p90:seconds"]
    with pytest.raises(InputError, match="missing-outcome zero"):
        estimate_tte(**world.logs(events=gaps, metrics=metrics))
    found = totals(estimate_tte(**world.logs(events=gaps, metrics=metrics, missing_outcome="zero")))
    for name, row in totals(estimate_tte(**world.logs(events=gaps.dropna(), metrics=metrics))).items():
        assert found[name].estimate == pytest.approx(row.estimate)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("m=avg:seconds", "m=mean:seconds"),
        ("m=mean(seconds)", "m=mean:seconds"),
        ("m=median:seconds", "m=p50:seconds"),
        ("m=p100:seconds", "m=p99.9:seconds"),
        ("m=q0.95:seconds", "m=p95:seconds"),
        ("m=nunique:to", "m=distinct:to"),
        ("m=distinct", "m=distinct:COLUMN"),
        ("m=day where a=b", "m=days"),
    ],
)
def test_a_malformed_metric_is_shown_its_spelling(written, meant):
    with pytest.raises(InputError, match=f"Did you mean {meant}\\?"):
        EventMetric.of(written)
    assert str(EventMetric.of(meant)) == meant


def test_what_a_derived_metric_cannot_do_is_refused():
    logs = Deliveries(300, 8).logs(metrics=WRITTEN | OPERANDS, outcome="mean")
    for change, cause in (
        ({"estimands": "order"}, "for a total of the users"),
        ({"metrics": {"a": "mean:seconds", "b": "count", "mean": "a/b"}}, "divides totals"),
        ({"metrics": {"b": "count", "mean": "a/b where topic=1"}}, "no metric of events"),
    ):
        with pytest.raises(InputError, match=cause):
            estimate_tte(**logs | change)
    with pytest.raises(InputError, match="no value for each user"):
        network_metrics(
            events=logs["events"], units=logs["exposures"], parties="to", metrics="m=mean:seconds"
        )
    lists = logs["events"].assign(to=list(itertools.repeat("1;2", len(logs["events"]))))
    with pytest.raises(InputError, match="holds lists"):
        estimate_tte(**logs | {"events": lists, "metrics": "mean=distinct:to"})


def test_reading_the_events_again_for_each_few_metrics_changes_nothing(monkeypatch):
    logs = Deliveries(1500, 8).logs(**ALL)
    expected = estimate_tte(**logs)
    passes = []
    beside = Events.beside
    monkeypatch.setattr(Events, "beside", lambda *given: passes.append(1) or beside(*given))
    monkeypatch.setattr(LocalEngine, "can_share", lambda _, rows: rows <= 3200)
    assert_same(estimate_tte(**logs), expected)
    assert len(passes) > 4
