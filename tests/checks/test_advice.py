"""Tables as a warehouse gives them: each is told what it is, and the remedy leads to the right number."""

import numpy as np
import pandas as pd
import pytest

from snipe_spark import InputError, estimate_tte
from tests.cases import check_named, warned
from tests.designs.worlds import designed
from tests.inputs.warehouse import at

N = 8000


@pytest.fixture(scope="module")
def world():
    edges, units, _ = designed("coins", n=N)
    return edges, units[["id", "treatment", "outcome", "before"]], np.random.default_rng(5)


def covers(result, truth):
    return abs(result.estimate - truth) < 3 * result.std_error and result.warnings == []


def test_assignments_given_as_sources(world):
    edges, units, _ = world
    assigned, measured = units[["id", "treatment"]], units[["id", "outcome"]]
    assert "--exposures" in estimate_tte(edges, measured, 0.5, sources=assigned).warnings[0]
    assert covers(estimate_tte(edges, measured, 0.5, exposures=assigned), 2.5)


def test_absent_users_hear_of_each_cause_and_the_likeliest_first(world):
    edges, units, rng = world
    some = units[rng.random(N) < 0.4]
    with pytest.raises(InputError, match=r"--enrolled.*--exposures.*--events"):
        estimate_tte(edges, some, 0.5)
    with pytest.raises(InputError, match=r"No outcome is 0.*--events.*--enrolled"):
        estimate_tte(edges, some.assign(outcome=rng.lognormal(3, 1, len(some))), 0.5)
    assert (
        "--exposures"
        in check_named(estimate_tte(edges, some, 0.5, unknown_ids="ignore"), "dropped-edges").message
    )
    with pytest.raises(InputError, match="--events"):
        estimate_tte(edges, pd.concat([units, some]), 0.5)


def test_sessions_that_match_the_edges_by_accident(world):
    edges, units, rng = world
    sessions = units.loc[units.index.repeat(rng.integers(1, 4, N))].rename(columns={"id": "user_id"})
    sessions = sessions.drop(columns="before").assign(id=rng.permutation(len(sessions)))
    assert "--id user_id" in estimate_tte(edges, sessions, 0.5).warnings[0]
    sessions["outcome"] /= sessions.groupby("user_id")["id"].transform("size")
    logs = {"events": sessions, "exposures": sessions[["user_id", "treatment"]], "metrics": "y=sum:outcome"}
    assert covers(estimate_tte(edges, p=0.5, id="user_id", **logs), 2.5)


def test_ties_that_the_test_made(world, tmp_path):
    edges, units, rng = world
    active = rng.lognormal(0, 0.6, N)
    met = np.where(units["treatment"], rng.choice(N, N, p=active / active.sum()), rng.permutation(N))
    dated = pd.concat([edges.assign(made=at(-5)), pd.DataFrame({"src": range(N), "dst": met, "made": at(3)})])
    units = units.assign(outcome=5 * active + rng.normal(size=N), before=5 * active + rng.normal(0, 2, N))
    dated.to_csv(tmp_path / "edges.csv", index=False)
    dated.to_parquet(tmp_path / "edges.parquet", index=False)
    for table in (dated, tmp_path / "edges.csv", tmp_path / "edges.parquet"):
        said = estimate_tte(table, units, 0.5, checks=False).warnings[0]
        assert "--edge-time made" in said
        assert "--weight" not in said
    undated = estimate_tte(dated[["src", "dst"]], units, 0.5, covariates="before")
    assert "--edge-time" in check_named(undated, "covariate-balance").message
    cut = estimate_tte(dated, units, 0.5, covariates="before", edge_time="made", start="2026-03-02")
    assert cut.ci_lower < 0 < cut.ci_upper
    assert warned(cut) == {"graph-coverage"}


def test_a_segment_that_friends_move(world):
    edges, units, rng = world
    friends = np.bincount(edges["dst"], units["treatment"].to_numpy()[edges["src"]], N)
    result = estimate_tte(
        edges, units.assign(activated=friends + rng.normal(0, 2, N) > 2), 0.5, by="activated"
    )
    assert "Drop --by activated" in check_named(result, "covariate-balance").message


@pytest.mark.parametrize("kind", ["refunds", "rare"])
def test_both_tails_are_capped_among_the_values_that_are_not_zero(world, kind):
    edges, units, rng = world
    y = units["outcome"].mask(units["id"] < 4, -9000 * rng.uniform(1, 2, N)).to_numpy()
    y = y if kind == "refunds" else (rng.random(N) < 0.008) * rng.lognormal(3, 1, N)
    given = units.assign(outcome=y)
    assert "--cap-tails" in " ".join(estimate_tte(edges, given, 0.5, cap=0.99).warnings)
    capped = np.where(y == 0, 0, np.clip(y, *np.quantile(y[y != 0], [0.01, 0.99])))
    result = estimate_tte(edges, given, 0.5, cap_tails=0.99)
    assert result.estimate == pytest.approx(estimate_tte(edges, units.assign(outcome=capped), 0.5).estimate)
    assert f"removed {np.abs(y - capped).sum() / np.abs(y).sum():.1%} of its total" in " ".join(result.notes)
    assert kind == "rare" or covers(result, 2.5)
