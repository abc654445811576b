"""Each default check is quiet on a sound experiment, and names the remedy on a broken one."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from benchmarks.replay import communities
from benchmarks.worlds import WORLDS, Stage
from snipe_spark import Experiment, InputError, estimate_tte
from snipe_spark.inputs import survey
from snipe_spark.simulation.outcomes import without_loops
from tests.cases import check_named, random_case, warned
from tests.designs.worlds import DESIGNS, designed

NAMES = {
    "design-columns",
    "treated-share",
    "independent-assignment",
    "dropped-edges",
    "covariate-balance",
    "missing-by-arm",
    "estimators-agree",
    "straightness",
}


@pytest.fixture
def stage():
    others = without_loops(communities(12_000, 6, 20, rng=np.random.default_rng(0)))
    others.eliminate_zeros()
    return Stage(others, np.random.default_rng(1))


def covers(result, truth):
    return abs(result.estimate - truth) < 3 * result.std_error


@pytest.mark.parametrize(
    ("world", "check"),
    [
        ("strata of 10", "design-columns"),
        ("strata of 20, not recorded", "independent-assignment"),
        ("forgotten clusters", "design-columns"),
        ("slice of 25%", "dropped-edges"),
        ("split changed", "design-columns"),
        ("wrong p", "treated-share"),
        ("controls drop out", "missing-by-arm"),
        ("covariate after treatment", "covariate-balance"),
        ("curve: any-friend", "straightness"),
    ],
)
def test_a_broken_world_is_named_and_mended(stage, world, check):
    trial = WORLDS[world](stage)
    typed = estimate_tte(stage.edges, trial.units, **trial.typed)
    message = check_named(typed, check).message
    assert check in warned(typed)
    assert trial.named in message
    assert message in typed.warnings
    assert str(typed).startswith("Warning: ")
    assert abs(typed.estimate / trial.truth - 1) > 0.04
    if trial.remedy:
        mended = estimate_tte(stage.edges, trial.units, **trial.remedy)
        assert covers(mended, trial.truth)
        assert mended.warnings == []


@pytest.mark.parametrize("name", DESIGNS)
def test_a_sound_design_gets_no_warning(name):
    edges, units, options = designed(name, n=4000)
    result = estimate_tte(edges, units, covariates="before", by="region", **options)
    assert result.warnings == []
    assert {check.name for check in result.diagnostics} >= NAMES


def test_no_checks_changes_no_row_and_lists_nothing(stage):
    trial = WORLDS["wrong p"](stage)
    checked, unchecked = (estimate_tte(stage.edges, trial.units, 0.5, checks=on) for on in (True, False))
    assert (unchecked.diagnostics, unchecked.warnings) == ([], [])
    assert unchecked.estimate == pytest.approx(checked.estimate)
    assert "estimators-agree" in warned(checked)
    with pytest.raises(InputError, match="--no-checks"):
        Experiment(stage.edges, trial.units, 0.5).diagnose(checks=False)


def test_the_factor_of_dependence_is_its_literal_definition():
    edges, units, _ = designed("coins")
    z = units["treatment"].to_numpy()
    x, hoods = (z - z.mean()) / 0.5, edges.groupby("dst")["src"].apply(set)
    hoods = [list(hoods.get(i, set()) | {i}) for i in range(600)]
    total = sum((x[hood].sum() ** 2 - x[hood] @ x[hood]) / 2 / len(hood) for hood in hoods)
    found = check_named(estimate_tte(edges, units, 0.5), "independent-assignment")
    assert found.details[0]["factor"] == pytest.approx(1 + 2 * total / 600)


def test_a_lottery_with_a_share_for_each_class_is_given_away_by_its_column():
    edges, units, _ = designed("coins")
    matrix = 4 + units["room"] % 12
    lottery = units.assign(treatment=units["id"] % 20 < matrix, chance=matrix / 20).drop(columns="team")
    assert "--strata room" in check_named(estimate_tte(edges, lottery, "chance"), "design-columns").message


def test_columns_that_treatment_moved_prove_nothing(stage):
    z, rng = stage.coins(), stage.rng
    units = stage.units(
        z,
        variant=np.where(z, "new", "old"),
        uses=z * rng.poisson(30, stage.n),
        score=rng.poisson(20, stage.n) + 100 * z,
        last_seen=np.where(rng.random(stage.n) < 0.3 + 0.4 * z, "2026-03-09", "2026-03-02"),
        same=1,
        nested=[[1]] * stage.n,
        odd=[object()] * stage.n,
    )
    assert estimate_tte(stage.edges, units, 0.5).warnings == []


def test_a_column_that_cannot_be_read_refuses_nothing(stage, monkeypatch):
    monkeypatch.setattr("snipe_spark.inputs.survey._groups", None)
    result = estimate_tte(stage.edges, stage.units(stage.coins(), extra=1), 0.5)
    assert check_named(result, "design-columns").status == "skipped"
    assert result.std_error


def test_the_share_is_checked_within_segments(stage):
    north = stage.traits[0] > 0
    units = stage.units(stage.coins(np.where(north, 0.6, 0.4)), half=north)
    assert (
        "--strata half"
        in check_named(estimate_tte(stage.edges, units, 0.5, by="half"), "treated-share").message
    )


def test_a_harmless_departure_does_not_warn_for_being_significant():
    n, rng = 1_500_000, np.random.default_rng(0)
    z = rng.random(n) < 0.5
    units = pd.DataFrame({"id": np.arange(n), "treatment": z, "outcome": rng.normal(5, 1, n) + z})
    units["before"] = rng.normal(0, 1, n) + 0.012 * z
    result = estimate_tte(pd.DataFrame({"src": [1, 5], "dst": [0, 7]}), units, 0.5, covariates="before")
    assert check_named(result, "covariate-balance").p_value < 1e-6
    assert result.warnings == []


def test_missing_outcomes_get_both_rates_and_bounds_that_hold_the_truth(stage):
    trial = WORLDS["controls drop out"](stage)
    found = check_named(estimate_tte(stage.edges, trial.units, **trial.typed), "missing-by-arm").details[0]
    rates = trial.units["outcome"].isna().groupby(trial.units["treatment"]).mean()
    assert (found["missing_in_control"], found["missing_if_treated"]) == pytest.approx(tuple(rates))
    assert found["lower_bound"] < trial.truth < found["upper_bound"]


def test_outcomes_that_go_missing_with_the_neighbours_treatment(stage):
    z = stage.coins()
    gone = stage.rng.random(stage.n) < 0.5 * (stage.others @ z) / stage.degree
    units = stage.units(z, np.where(gone, np.nan, stage.outcome(z)))
    assert "missing-by-arm" in warned(estimate_tte(stage.edges, units, 0.5, missing_outcome="exclude"))


def test_a_moved_covariate_comes_with_the_estimate_without_it(stage):
    trial = WORLDS["covariate after treatment"](stage)
    found = check_named(estimate_tte(stage.edges, trial.units, **trial.typed), "covariate-balance")
    assert found.details[-1]["estimate_without"] == pytest.approx(
        estimate_tte(stage.edges, trial.units, 0.5).estimate
    )


def test_a_slice_that_is_not_random_is_noticed(stage):
    inside = stage.coins(0.25)[np.arange(stage.n) // 20]
    units = stage.units(stage.coins() * inside)[inside == 1]
    assert "dropped-edges" in warned(estimate_tte(stage.edges, units, 0.5, enrolled=0.25))


def test_tied_amounts_that_treatment_moved_are_not_taken_for_clusters():
    edges, units = random_case(n=2000)
    price = np.random.default_rng(0).lognormal(3, 1, 2000).round(1)
    result = estimate_tte(edges, units.assign(paid=price + 0.013 * units["treatment"]), 0.3)
    assert check_named(result, "design-columns").status == "pass"


def test_a_long_column_of_fractions_is_sampled_as_if_it_were_grouped_whole(monkeypatch):
    rng = np.random.default_rng(0)
    column = pa.chunked_array([pa.array(rng.normal(size=120_000).round(4), mask=rng.random(120_000) < 0.01)])
    weights = list(rng.random((3, 120_000)))
    assert survey._among_the_least(column) is not None
    quick = survey._groups(column, weights)
    monkeypatch.setattr(survey, "_among_the_least", lambda _: None)
    whole = survey._groups(column, weights)
    assert np.array_equal(np.sort(quick.hashes), np.sort(whole.hashes))
    assert quick.sums[np.argsort(quick.hashes)] == pytest.approx(whole.sums[np.argsort(whole.hashes)])
