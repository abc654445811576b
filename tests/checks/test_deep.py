"""Each check passes on sound data and fires on data built to break it. benchmarks/ measures the rates."""

import numpy as np
import pandas as pd
import pytest

from snipe_spark import Experiment, estimate_tte
from tests.cases import check_named, random_case

N = 4000


@pytest.fixture(scope="module")
def sound():
    edges, units = random_case(1, n=N)
    noise = np.random.default_rng(1).normal(size=N)
    return edges, units.assign(outcome=units["before"] + units["treatment"] + noise)


def warned(edges, units, p=0.3):
    checks = Experiment(edges, units, p).diagnose(covariates="before").diagnostics
    assert len(checks) >= 13
    return {check.name for check in checks if check.status == "warn"}


def treated_neighbours(edges, units):
    return np.bincount(edges["dst"] - 100, units["treatment"].to_numpy()[edges["src"] - 100], N)


def test_sound_data_passes(sound):
    checks = Experiment(*sound, 0.3).diagnose(covariates="before").diagnostics
    assert {check.status for check in checks} == {"pass"}
    assert estimate_tte(*sound, 0.3).warnings == []


def test_wrong_p(sound):
    assert "treated-share" in warned(*sound, p=0.35)
    assert "implausible" in estimate_tte(*sound, 0.35).warnings[0]
    varied = sound[1].assign(chance=np.linspace(0.3, 0.4, N))
    assert "implausible" in estimate_tte(sound[0], varied, "chance").warnings[0]


def test_covariate_changed_by_treatment(sound):
    edges, units = sound
    assert "covariate-balance" in warned(
        edges, units.assign(before=units["before"] + 0.5 * units["treatment"])
    )


def test_linear_spillover_is_found_and_needs_no_higher_order(sound):
    edges, units = sound
    assert warned(edges, units.assign(outcome=units["outcome"] + treated_neighbours(edges, units))) == {
        "spillover",
        "same-lift",  # each neighbour adds as much, so the lift differs
    }


def test_interactions(sound):
    edges, units = sound
    joint = 10 * units["treatment"] * treated_neighbours(edges, units)
    assert {"interaction-order", "beta-sensitivity"} <= warned(
        edges, units.assign(outcome=units["outcome"] + joint)
    )


def test_one_unit_with_a_huge_outcome(sound):
    edges, units = sound
    skewed = units.assign(outcome=units["outcome"].mask(units.index == 7, 1e4))
    check = check_named(Experiment(edges, skewed, 0.3).diagnose(), "influential-sources")
    assert check.status == "warn"
    assert int(check.details[0]["id"]) in {107, *edges["src"][edges["dst"] == 107]}
    assert any("A few randomised users" in warning for warning in estimate_tte(edges, skewed, 0.3).warnings)


def test_rare_outcome_at_a_small_p_fails_the_redraws():
    edges, units = random_case(2, n=N, p=0.03)
    assert "a-a-test" in warned(edges, units.assign(outcome=units.index < 6), p=0.03)


def test_at_one_half_the_next_visible_order_is_three():
    result = Experiment(*random_case(n=500, p=0.5), 0.5).diagnose()
    assert "order 3" in check_named(result, "interaction-order").message


def test_warnings_about_the_graph(sound, caplog):
    edges, units = sound
    once = pd.DataFrame(np.sort(edges[edges["src"] != edges["dst"]], axis=1), columns=["src", "dst"])
    assert "--undirected" in estimate_tte(once, units, 0.3).warnings[0] in caplog.text
    assert estimate_tte(once, units, 0.3, undirected=True).warnings == []
    assert "weights are not used" in estimate_tte(edges.assign(weight=2), units, 0.3).warnings[0]
    assert "dense" in estimate_tte(*random_case(n=100, degree=30), 0.3).warnings[0]
    few = units.assign(cluster=units["id"] % 20, treatment=units["id"] % 20 < 6)
    assert "Only 20 clusters" in " ".join(estimate_tte(edges, few, 0.3, cluster="cluster").warnings)
