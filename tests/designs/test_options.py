"""The designs with each other, with the other options, and across blocks."""

import json

import numpy as np
import pandas as pd
import pytest

from snipe_spark import Experiment, InputError, Result, estimate_tte
from tests.cases import assert_same, check_named
from tests.designs.worlds import DESIGNS, RICH, designed


@pytest.mark.parametrize("name", DESIGNS)
def test_every_option_works_and_blocks_change_nothing(name, use_blocks, tmp_path):
    edges, units, options = designed(name)
    whole = Experiment(edges, units, **options).report(tmp_path / "report.html", **RICH)
    assert all(row.std_error for row in whole.rows if row.estimand == "tte")
    assert {row.segment for row in whole.rows} == {None, "north", "south"}
    assert whole.rows[0].lift
    (tmp_path / "result.json").write_text(whole.to_json())
    assert Result.load(tmp_path) == whole
    assert whole.plot().axes
    assert whole.plot("dose").axes
    use_blocks(5)
    settings = json.loads(whole.to_json())["settings"]
    assert_same(Experiment(edges, units[::-1], **settings).report(tmp_path / "again.html"), whole)


def test_large_strata_are_cut_into_parts_without_moving_the_plain_estimate(monkeypatch, use_blocks):
    edges, units, _ = designed("strata")
    whole = estimate_tte(edges, units, strata="region", adjust=False)
    monkeypatch.setattr("snipe_spark.designs.strata.PART_SOURCES", 70)
    parts = estimate_tte(edges, units, strata="region", adjust=False)
    assert parts.estimate == pytest.approx(whole.estimate)
    assert parts.std_error != whole.std_error
    assert parts.std_error == pytest.approx(whole.std_error, rel=0.05)
    use_blocks(4)
    assert_same(estimate_tte(edges, units, strata="region", adjust=False), parts)


def test_under_strata_p_is_only_checked():
    edges, units, _ = designed("strata")
    without, right, wrong = (estimate_tte(edges, units, p, strata="room") for p in (None, 0.5, 0.2))
    assert without.rows == right.rows == wrong.rows
    assert [check_named(r, "treated-share").status for r in (without, right, wrong)] == [
        "skipped",
        "pass",
        "warn",
    ]


def test_strata_that_are_negligible_allow_a_higher_order():
    edges, units, _ = designed("coins", n=3000)
    one, coins = (
        estimate_tte(edges, units.assign(s=1), beta=2, strata="s"),
        estimate_tte(edges, units, 0.5, 2),
    )
    assert one.estimate == pytest.approx(coins.estimate, abs=coins.std_error / 2)


def test_a_stratum_s_level_adds_no_error():
    _, units, options = designed("strata")
    alone = pd.DataFrame({"src": units["id"], "dst": units["id"]})
    results = [
        estimate_tte(alone, table, **options)
        for table in (units, units.assign(outcome=units["outcome"] + 50 * units["room"]))
    ]
    assert (results[1].estimate, results[1].std_error) == pytest.approx(
        (results[0].estimate, results[0].std_error)
    )


def test_everyone_enrolled_and_two_named_arms_are_plain_coins():
    edges, units, _ = designed("coins")
    plain = estimate_tte(edges, units, 0.5, 2, variance="score").rows
    named = units.assign(treatment=np.where(units["treatment"], "New", "old"))
    assert estimate_tte(edges, named, "new=1/2,old=50%", 2, control="old", variance="score").rows == plain
    everyone = estimate_tte(edges, units, 0.5, 2, enrolled=1, variance="score")
    assert (everyone.estimate, everyone.std_error) == pytest.approx((plain[0].estimate, plain[0].std_error))


def test_blank_treatments_in_a_slice_are_outside_the_test():
    edges, units, options = designed("slice")
    others = pd.DataFrame({"id": sorted(set(range(600)) - set(units["id"]))})
    result = estimate_tte(edges, pd.concat([units, others]), **options)
    assert_same(result, estimate_tte(edges, units, **options))
    assert f"{len(others)} rows with no treatment" in result.notes[0]
    assert "at random" in result.notes[0]


def test_arms_follow_the_order_given_and_are_corrected():
    edges, units, _ = designed("arms")
    rows = estimate_tte(edges, units, {"b": 0.25, "control": 0.5, "a": 0.25}).rows
    b, a, contrast = rows[:12:4]
    assert [(row.arm, row.versus) for row in (b, a, contrast)] == [
        ("b", "control"),
        ("a", "control"),
        ("a", "b"),
    ]
    assert contrast.estimate == pytest.approx(a.estimate - b.estimate)
    best = min((b, a, contrast), key=lambda row: row.p_value)
    assert best.p_value_adjusted == pytest.approx(3 * best.p_value)
    means = units.groupby("treatment")["outcome"].mean()
    assert rows[11].estimate == pytest.approx(means["a"] - means["b"])


def test_a_ramp_gives_each_stage_its_own_slope():
    edges, units, options = designed("ramp")
    result = estimate_tte(edges, units, **options)
    slopes = [row for row in result.rows if (row.estimand, row.estimator) == ("slope", "snipe-reduced")]
    assert result.settings["beta"] == 3
    assert [row.stage for row in slopes] == ["0", "1", "2"]
    for row in slopes:
        alone = estimate_tte(edges, units[units["week"] == int(row.stage)], row.rollout)
        assert row.estimate == pytest.approx(alone.estimate)
        assert row.variances == pytest.approx(alone.rows[0].variances)
        assert row.std_error == pytest.approx(alone.std_error)
    trend = estimate_tte(edges, units.assign(outcome=units["outcome"] + 90 * units["week"]), **options)
    assert (trend.estimate, trend.std_error) == pytest.approx((result.estimate, result.std_error))


def test_units_that_are_absent_from_a_stage_do_not_shrink_the_spillover():
    edges, units, options = designed("ramp", n=20_000)
    whole, thinned = (
        estimate_tte(edges, table, beta=1, **options)
        for table in (units, units[(units["week"] == 0) | (units["f"] < 0.64)])
    )
    assert abs(thinned.estimate - whole.estimate) < 2.5 * thinned.std_error < 0.25 * whole.estimate
    assert "absent at random" in " ".join(thinned.notes)
    assert thinned.warnings == []


def test_a_unit_that_leaves_treatment_is_reported_and_a_full_launch_adds_nothing():
    edges, units, options = designed("ramp")
    launched = pd.concat([units, units[units["week"] == 0].assign(week=9, share=1.0, treatment=1)])
    assert estimate_tte(edges, launched, **options).estimate == pytest.approx(
        estimate_tte(edges, units, **options).estimate
    )
    first = units["id"][units["treatment"] == 1].iloc[0]
    left = units.assign(treatment=units["treatment"] * ((units["id"] != first) | (units["week"] != 2)))
    assert (
        f"1 of 600 units leave treatment as the share rises (for example id {first})"
        in Experiment(edges, left, **options).diagnose().warnings[0]
    )


@pytest.mark.parametrize(
    ("name", "options", "pattern"),
    [
        ("strata", {"beta": 2}, "exact at β = 1 only"),
        ("strata", {"variance": "robust"}, "treatments are independent"),
        ("strata", {"curved": True}, "treatments are independent"),
        ("strata", {"strata": "id"}, "--cluster id"),
        ("strata", {"cluster": "treatment"}, 'differ in column "room"'),
        ("slice", {"cluster": "room"}, "cannot be scaled"),
        ("slice", {"self_loops": False}, "no-self-loops"),
        ("slice", {"estimands": "baselines"}, "slice holds only some"),
        ("slice", {"enrolled": 25}, "at most 1"),
        ("slice", {"enrolled": "treatment"}, "not whether it was"),
        ("arms", {"p": 0.25}, "--p control=1/3,a=1/3,b=1/3"),
        ("arms", {"p": "control=0.5,a=0.25,b=0.5"}, "add up to 1"),
        ("arms", {"p": "control=0.5,a=0.5"}, "none of the arms in p.*with b"),
        ("arms", {"p": {"control": 0.4, "a": 0.2, "b": 0.2, "c": 0.2}}, "no row is in c"),
        ("arms", {"p": "x=0.5,a=0.25,b=0.25"}, "--control"),
        ("arms", {"treated_value": "a"}, "names every label"),
        ("arms", {"variance": "aronow-samii"}, "two arms"),
        ("coins", {"control": "old"}, "no row is in old"),
        ("coins", {"curved": True, "beta": 2}, "corrects β = 1"),
        ("coins", {"curved": True, "p": "f"}, "one p"),
        ("ramp", {"p": 0.5}, "column that holds"),
        ("ramp", {"beta": 4}, "this one has 3"),
        ("ramp", {"p": "f"}, "stages|same p"),
        ("ramp", {"stage": "region"}, "same p"),
        ("ramp", {"by": "week"}, "stay in one segment"),
        ("ramp", {"strata": "room"}, "one stage at a time"),
        ("ramp", {"curved": True}, "by itself"),
        ("ramp", {"stage": None}, "one row for each id"),
    ],
)
def test_what_cannot_work_is_refused_with_its_reason(name, options, pattern):
    edges, units, given = designed(name)
    with pytest.raises(InputError, match=pattern):
        estimate_tte(edges, units, **given | options)


def test_strata_that_hide_most_edges_are_refused():
    _, units, _ = designed("strata")
    partners = pd.DataFrame({"src": units["id"], "dst": units["id"] ^ 1})
    with pytest.raises(InputError, match="1,200 of 1,200 edges cannot be identified"):
        estimate_tte(partners, units.assign(pair=units["id"] // 2, treatment=units["id"] % 2), strata="pair")


def test_lift_has_the_sign_of_the_effect_and_is_null_on_no_baseline():
    edges, units, _ = designed("coins", n=3000)
    up, below_zero = (
        estimate_tte(edges, units.assign(outcome=units["outcome"] - drop), 0.5).rows[0] for drop in (0, 20)
    )
    baseline = up.estimate / up.lift
    assert below_zero.lift == pytest.approx(up.estimate / (20 - baseline))
    assert below_zero.lift_ci_lower > 0
    none = estimate_tte(edges, units.assign(outcome=units["outcome"] - baseline), 0.5)
    assert none.rows[0].lift is None
    assert "cannot be told from zero" in none.rows[0].note
    assert none.warnings == []
    assert "95% interval" in str(none)
