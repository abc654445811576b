"""What must not change a result, and graphs at the edges of what can be analysed."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from snipe_spark import Experiment, InputError, estimate_tte
from tests import literal
from tests.cases import EVERYTHING, assert_same, random_case, relabelled, rich_case


@given(st.integers(0, 10_000), st.integers(1, 3), st.booleans(), st.sampled_from(["large", "text"]))
def test_row_order_ids_and_repeated_edges_change_nothing(seed, beta, varied, kind):
    edges, units = random_case(seed, varied=varied)
    codes = np.random.default_rng(seed).permutation(200) + 2**62  # neighbours in one float
    relabel = dict(enumerate(codes.tolist() if kind == "large" else [f"user {code}" for code in codes]))
    other_edges = relabelled(pd.concat([edges, edges[::3]]).sample(frac=1, random_state=seed), relabel.get)
    other_units = units.assign(id=units["id"].map(relabel)).sample(frac=1, random_state=seed)
    options = {"p": "chance", "beta": beta}
    assert_same(estimate_tte(other_edges, other_units, **options), estimate_tte(edges, units, **options))


@pytest.mark.parametrize("blocks", [2, 7])
@pytest.mark.parametrize("varied", [False, True])
def test_blocks_change_nothing(use_blocks, blocks, varied):
    edges, units = rich_case(varied, text_ids=varied)
    whole = Experiment(edges, units, "chance").diagnose(beta=2, **EVERYTHING)
    use_blocks(blocks)
    assert_same(Experiment(edges, units, "chance").diagnose(beta=2, **EVERYTHING), whole)


def test_blocks_change_nothing_in_cluster_and_two_sided_designs(use_blocks):
    edges, units = random_case(n=120)
    clustered = units.assign(cluster=units["id"] // 4, treatment=units["id"] // 4 % 3 == 0)

    def results():
        return estimate_tte(edges, clustered, 0.3, 2, cluster="cluster"), estimate_tte(
            edges, units[["id", "outcome"]], 0.3, 2, sources=clustered, cluster="cluster"
        )

    whole = results()
    use_blocks(30)  # some of them empty
    for result, expected in zip(results(), whole, strict=True):
        assert_same(result, expected)


@pytest.mark.parametrize("shift", [-50, 1e6])
def test_a_constant_added_to_the_outcomes_leaves_the_adjusted_estimate(shift):
    edges, units = random_case()
    before, after = (
        estimate_tte(edges, table, 0.3, 2)
        for table in (units, units.assign(outcome=units["outcome"] + shift))
    )
    assert (after.estimate, after.std_error) == pytest.approx((before.estimate, before.std_error), abs=1e-8)
    assert after.rows[2].estimate != pytest.approx(before.rows[2].estimate)


def test_undirected_equals_listing_both_directions():
    edges, units = random_case()
    both = pd.concat([edges, edges.rename(columns={"src": "dst", "dst": "src"})])
    assert_same(estimate_tte(edges, units, 0.3, undirected=True), estimate_tte(both, units, 0.3))


def test_regular_graph_and_a_repeated_covariate_survive_collinearity():
    _, units = random_case(n=39)
    ring = pd.DataFrame({"src": units["id"], "dst": np.roll(units["id"], 1)})
    arrays = literal.hoods_of(ring, units), units["treatment"].to_numpy(), units["chance"].to_numpy()
    expected = literal.analysis(*arrays, 1, units["outcome"].to_numpy(), [units["before"].to_numpy()])
    result = estimate_tte(
        ring,
        units.assign(twice=2 * units["before"], flat=0.1),
        0.3,
        covariates=["before", "twice", "flat"],
        reduce_variance=False,
    )
    assert (result.estimate, result.rows[0].variances["score"]) == pytest.approx(
        (expected["estimate"], expected["score"])
    )


# The groups' totals are single precision.
@pytest.mark.parametrize(("reduce_variance", "tolerance"), [(False, 1e-9), (True, 1e-6)])
def test_text_covariates_are_categories_and_gaps_get_a_flag(reduce_variance, tolerance):
    edges, units = random_case(n=39)  # too few for a covariate's log, which a filled gap would move
    gaps = units.assign(before=units["before"].mask(units.index % 5 == 0))
    spelled = gaps.assign(
        south=gaps["region"] == "south", gap=gaps["before"].isna(), before=gaps["before"].fillna(3)
    )
    options = {"checks": False, "reduce_variance": reduce_variance}
    assert_same(
        estimate_tte(edges, gaps, 0.3, covariates=["before", "region"], missing_covariate="mean", **options),
        estimate_tte(edges, spelled, 0.3, covariates=["before", "gap", "south"], **options),
        tolerance,
    )


@pytest.mark.parametrize("level", [0, 0.1, -7e12])
def test_constant_outcome_has_no_effect_and_says_so(level):
    edges, units = random_case()
    result = Experiment(edges, units.assign(outcome=level), 0.3).diagnose()
    assert (result.estimate, result.std_error, result.p_value) == (0, 0, None)
    assert any("constant outcome" in warning for warning in result.warnings)
    assert json.loads(result.to_json())["results"][0]["df"] is None


def test_sources_that_were_not_randomised_count_for_nothing():
    edges, units = random_case(varied=True)
    units.loc[:9, "chance"] = units.loc[:9, "treatment"]
    expected = literal.weights(literal.hoods_of(edges, units), units["treatment"], units["chance"], 2)
    result = estimate_tte(edges, units, "chance", 2)
    assert result.rows[2].estimate == pytest.approx(np.mean(expected * units["outcome"]))
    assert any("p of 0 or 1" in warning for warning in result.warnings)


def test_a_segment_that_no_source_reaches_is_null_with_its_reason():
    edges, units = random_case()
    units.loc[0, "region"] = "island"
    rows = estimate_tte(edges[edges["dst"] != 100], units, 0.3, self_loops=False, by="region").rows
    island = next(row for row in rows if row.segment == "island")
    assert island.estimate is None
    assert "no randomised user" in island.note


@pytest.mark.parametrize("varied", [False, True])
def test_hub_of_degree_100_000(varied):
    _, units = random_case(n=100_001, varied=varied)
    star = pd.DataFrame({"src": units["id"][1:], "dst": 100})
    inward = estimate_tte(star, units, "chance", 1)
    xi = (units["treatment"] - units["chance"]) / (units["chance"] * (1 - units["chance"]))
    assert inward.rows[2].estimate == pytest.approx(
        (units["outcome"][1:] @ xi[1:] + units["outcome"][0] * xi.sum()) / len(xi)
    )
    assert inward.rows[2].variances["aronow_samii"] is None
    assert "aronow" not in " ".join(inward.warnings)
    both = estimate_tte(star, units, "chance", 3, undirected=True)
    assert both.rows[0].variance_method == "exposure"
    assert both.data["max_out_degree"] == 100_001
    assert "NaN" not in both.to_json()
    assert both.std_error > 0
    with pytest.raises(InputError, match="10,000,600,001 pairs"):
        estimate_tte(star, units, "chance", undirected=True, variance="neighborhood")


def test_a_lift_over_a_level_near_zero_has_no_interval():
    edges, units = random_case(n=300)
    noise = units.assign(outcome=np.random.default_rng(0).normal(size=300))
    row = Experiment(edges, noise, 0.3).relative_lift().rows[0]
    assert row.ci_lower is None
    assert "denominator" in row.note
    assert estimate_tte(edges, noise, 0.3).rows[0].lift is None


def test_settings_repeat_the_run():
    edges, units = rich_case(True)
    result = estimate_tte(edges, units, "chance", 2, **EVERYTHING)
    assert_same(estimate_tte(edges, units, **json.loads(result.to_json())["settings"]), result)
