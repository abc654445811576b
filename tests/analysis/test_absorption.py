"""Where cliques hold the effect, the fit takes some of it for baseline, and the interval allows for that."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from snipe_spark import decide, estimate_tte
from tests.cases import assert_same

QUICK = {"p": 0.5, "undirected": True, "variance": "exposure", "checks": False}
CLIQUES = nx.disjoint_union_all(map(nx.complete_graph, [70, 55, 45, 35, 30, 20, 20] + [10] * 20 + [4] * 600))
EVEN = nx.random_regular_graph(6, 2000, seed=0)


def drawn(graph, seed, sign=1):
    """Each treated neighbour adds as much as the friends in common, scaled so that the total is 2."""
    rng = np.random.default_rng(seed)
    ties = nx.to_scipy_sparse_array(graph, nodelist=range(len(graph)), dtype=float)
    effects = ties + (ties @ ties).multiply(ties)
    z = rng.integers(0, 2, len(graph))
    y = rng.normal(5, 1, len(z)) + sign * 2 * len(z) * (effects @ z) / effects.sum()
    return nx.to_pandas_edgelist(graph).set_axis(["src", "dst"], axis=1), pd.DataFrame(
        {"id": range(len(z)), "treatment": z, "outcome": y}
    )


def beyond_the_margin(row):
    """How far each end lies past estimate ± t × error."""
    margin = stats.t.ppf(0.975, row.df) * row.std_error
    return row.estimate - margin - row.ci_lower, row.ci_upper - row.estimate - margin


def test_the_interval_covers_an_effect_that_cliques_hold():
    """A harsh case: one clique holds two fifths of it."""
    rows = [estimate_tte(*drawn(CLIQUES, seed), **QUICK, reduce_variance=True).rows[0] for seed in range(40)]
    within_the_margin = [row.ci_upper - beyond_the_margin(row)[1] > 2 for row in rows]
    assert np.mean([row.estimate for row in rows]) < 1.5
    assert np.mean(within_the_margin) < 0.75
    assert np.mean([row.ci_lower < 2 < row.ci_upper for row in rows]) >= 0.85


@pytest.mark.parametrize("sign", [1, -1])
def test_only_the_end_of_a_larger_effect_moves_and_a_note_says_why(sign):
    result = estimate_tte(*drawn(CLIQUES, 3, sign), **QUICK, reduce_variance=True)
    near, far = beyond_the_margin(result.rows[0])[::sign]
    plain = next(row for row in result.rows if row.estimator == "snipe")
    assert near == pytest.approx(0, abs=1e-9)
    assert far > result.std_error
    assert beyond_the_margin(plain) == pytest.approx((0, 0), abs=1e-9)
    assert any("cliques or hubs" in note for note in result.notes)


def test_an_even_graph_gets_no_allowance():
    result = estimate_tte(*drawn(EVEN, 0), **QUICK, reduce_variance=True)
    assert beyond_the_margin(result.rows[0]) == pytest.approx((0, 0), abs=1e-9)
    assert not any("cliques or hubs" in note for note in result.notes)


def test_the_allowance_is_the_same_in_blocks_and_whatever_is_asked(use_blocks):
    tables = drawn(CLIQUES, 3)
    whole = estimate_tte(*tables, **QUICK, reduce_variance=True)
    lift = estimate_tte(*tables, **QUICK, reduce_variance=True, estimands="lift").rows[0]
    assert beyond_the_margin(lift)[1] > 0
    assert lift.ci_upper == pytest.approx(whole.rows[0].lift_ci_upper)
    use_blocks(3)
    assert_same(estimate_tte(*tables, **QUICK, reduce_variance=True), whole)


def test_a_guardrail_is_not_passed_on_a_harm_that_the_fit_absorbs():
    edges, units = drawn(CLIQUES, 3, -1)
    row = estimate_tte(edges, units, **QUICK, reduce_variance=True).rows[0]
    margin = row.ci_lower + beyond_the_margin(row)[0] / 2
    units = units.assign(gain=units["treatment"])
    result = decide(edges, units, 0.5, undirected=True, goals="gain", guardrails=f"outcome>{margin}")
    assert result.decision.metrics[1].status == "unclear"
