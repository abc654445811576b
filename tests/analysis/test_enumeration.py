"""Expectations over every assignment of a small graph, against the true effects."""

import numpy as np
import pandas as pd
import pytest

from snipe_spark import Experiment, estimate_tte
from tests.cases import analyse_world, assignments, edge_table, small_world, with_both_arms


def expectation(statistic, p):
    return sum(chance * np.array(statistic(z)) for z, chance in assignments(p))


@pytest.mark.parametrize(("beta", "adjust"), [(1, False), (1, True), (2, False), (3, True)])
def test_the_checks_change_no_estimate_and_no_variance(beta, adjust):
    hoods, _, p, outcomes = small_world(beta, 6, beta, varied=True)
    for z in (np.zeros(6, int), np.arange(6) % 2, np.ones(6, int)):
        checked, unchecked = (
            analyse_world(hoods, z, p, outcomes(z), checks=checks, beta=beta, adjust=adjust).rows[0]
            for checks in (True, False)
        )
        assert checked.estimate == pytest.approx(unchecked.estimate)
        assert checked.variances == pytest.approx(unchecked.variances)


@pytest.mark.parametrize("varied", [False, True])
@pytest.mark.parametrize("beta", [1, 2, 3])
def test_every_plain_estimand_is_unbiased(beta, varied):
    n, shares = 6, [0, 0.35, 1]
    hoods, coefficients, p, outcomes = small_world(beta, n, beta, varied)
    segment = np.array(list("aabbab"))
    options = {"estimands": ["tte", "direct", "spillover", "order", "rollout"], "rollouts": shares}

    def rows(z):
        result = analyse_world(
            hoods,
            z,
            p,
            outcomes(z),
            {"segment": segment},
            beta=beta,
            by="segment",
            adjust=False,
            variance="score",
            **options,
        )
        return [row for row in result.rows if row.estimator == "snipe"]

    total = outcomes(np.ones(n)) - outcomes(np.zeros(n))
    direct = np.array([unit[i,] for i, unit in enumerate(coefficients)])

    def truth(row):
        if row.estimand == "order":
            each = np.array([sum(c for s, c in unit.items() if len(s) == row.order) for unit in coefficients])
        elif row.estimand == "rollout":
            each = expectation(outcomes, np.full(n, float(row.rollout)))
        else:
            each = {"tte": total, "direct": direct, "spillover": total - direct}[row.estimand]
        return each.mean() if row.segment is None else each[segment == row.segment].mean()

    expected = [truth(row) for row in rows(np.zeros(n, int))]
    assert len(expected) == 3 * (3 + beta + len(shares))
    np.testing.assert_allclose(
        expectation(lambda z: [row.estimate for row in rows(z)], p), expected, rtol=0, atol=1e-10
    )


@pytest.mark.parametrize(
    ("true_beta", "beta", "p", "biased"), [(2, 1, 0.3, True), (3, 2, 0.3, True), (2, 1, 0.5, False)]
)
def test_too_small_a_beta_is_biased_except_for_even_orders_at_one_half(true_beta, beta, p, biased):
    hoods, _, _, outcomes = small_world(1, 6, true_beta, False)
    p = np.full(6, p)
    mean = expectation(lambda z: analyse_world(hoods, z, p, outcomes(z), beta=beta, adjust=False).estimate, p)
    error = abs(mean - (outcomes(np.ones(6)) - outcomes(np.zeros(6))).mean())
    assert error > 0.01 if biased else error < 1e-10


@pytest.mark.parametrize(("beta", "varied"), [(1, False), (1, True), (2, False), (3, True)])
def test_conservative_variances_are_at_least_the_true_one_on_average(beta, varied):
    hoods, coefficients, p, outcomes = small_world(7, 7, beta, varied)
    y_max = max(sum(map(abs, unit.values())) for unit in coefficients)

    def statistics(z):
        row = analyse_world(hoods, z, p, outcomes(z), beta=beta, adjust=False).rows[0]
        return row.estimate, row.estimate**2, row.variances["aronow_samii"], 2 * row.variances["score"]

    mean, square, paper, conservative = expectation(statistics, p)
    z = np.arange(7) % 2
    bound = analyse_world(hoods, z, p, outcomes(z), beta=beta, adjust=False, variance="bound", y_max=y_max)
    assert square - mean**2 <= min(paper, bound.std_error**2, conservative if beta == 1 else np.inf)


def test_horvitz_thompson_is_unbiased_at_any_order():
    hoods, _, p, outcomes = small_world(3, 6, 5, True)

    def estimate(z):
        rows = analyse_world(hoods, z, p, outcomes(z), estimands="baselines", variance="score").rows
        return next(row.estimate or 0 for row in rows if row.estimator == "horvitz-thompson")

    assert expectation(estimate, p) == pytest.approx(
        (outcomes(np.ones(6)) - outcomes(np.zeros(6))).mean(), abs=1e-10
    )


@pytest.mark.parametrize("beta", [1, 2])
def test_cluster_design_is_unbiased(beta):
    hoods, _, _, outcomes = small_world(4, 10, beta, False)
    cluster, p = np.array([0, 0, 1, 1, 1, 2, 3, 3, 4, 4]), np.array([0.3, 0.5, 0.4, 0.6, 0.2])

    def estimate(flips):
        z, labels = flips[cluster], {"cluster": cluster.astype(str)}
        return analyse_world(
            hoods, z, p[cluster], outcomes(z), labels, cluster="cluster", beta=beta, adjust=False
        ).estimate

    assert expectation(estimate, p) == pytest.approx(
        (outcomes(np.ones(10)) - outcomes(np.zeros(10))).mean(), abs=1e-10
    )


def test_two_sided_design_is_unbiased_from_one_table_or_two():
    hoods, _, p, outcomes = small_world(5, 6, 2, True)
    edges = edge_table(hoods)

    def estimates(z):
        sellers = with_both_arms(pd.DataFrame({"id": range(6), "treatment": z, "p": p}))
        buyers = pd.DataFrame({"id": range(6), "outcome": outcomes(z)})  # the sides may reuse ids
        apart = estimate_tte(edges, buyers, "p", 2, sources=sellers, adjust=False)
        everyone = pd.concat([sellers, buyers.assign(id=buyers["id"] + 50)])
        joined = estimate_tte(
            edges.assign(dst=edges["dst"] + 50), everyone, "p", 2, two_sided=True, adjust=False
        )
        assert apart.rows[1].estimate is None
        assert "no treatment" in apart.rows[1].note
        return apart.estimate, joined.estimate

    truth = (outcomes(np.ones(6)) - outcomes(np.zeros(6))).mean()
    np.testing.assert_allclose(expectation(estimates, p), truth, rtol=0, atol=1e-10)


def test_coefficients_are_unbiased():
    hoods, coefficients, p, outcomes = small_world(6, 5, 2, True)

    def table(z):
        units = with_both_arms(pd.DataFrame({"id": range(5), "treatment": z, "p": p, "outcome": outcomes(z)}))
        return Experiment(edge_table(hoods), units, "p").coefficients(beta=2, missing_outcome="exclude")

    named = table(np.zeros(5, int))
    expected = [
        coefficients[i][tuple(int(k) for k in s.split(" & ") if k)]
        for i, s in zip(named["id"], named["sources"], strict=True)
    ]
    assert len(expected) == sum(map(len, coefficients))
    np.testing.assert_allclose(
        expectation(lambda z: table(z)["coefficient"], p), expected, rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("beta", [1, 2])
def test_a_launch_to_one_segment_is_unbiased(beta):
    hoods, _, p, outcomes = small_world(3, 5, beta, varied=True)
    segment = np.array(list("abbab"))
    found = {"a": 0.0, "b": 0.0}
    for z, chance in assignments(p):
        options = {"beta": beta, "launch_by": "segment", "adjust": False}
        for row in analyse_world(hoods, z, p, outcomes(z), {"segment": segment}, **options).rows:
            if row.estimand == "launch":
                found[row.launched_to] += chance * row.estimate
    truths = {name: (outcomes(1 * (segment == name)) - outcomes(np.zeros(5))).mean() for name in found}
    assert found == pytest.approx(truths)
