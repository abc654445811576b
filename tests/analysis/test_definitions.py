"""Each reported number against its literal definition."""

import math

import numpy as np
import pytest
from scipy import stats

from snipe_spark import Experiment, InputError, estimate_tte
from tests import literal
from tests.cases import random_case


def arrays(edges, units, loops=True):
    return literal.hoods_of(edges, units, loops), units["treatment"].to_numpy(), units["chance"].to_numpy()


@pytest.mark.parametrize("loops", [True, False])
@pytest.mark.parametrize("varied", [False, True])
@pytest.mark.parametrize("beta", [1, 2, 3])
def test_weights_estimates_and_variances(beta, varied, loops, monkeypatch):
    monkeypatch.setattr("snipe_spark.stats.overlaps._CHUNK_PATHS", 100)
    monkeypatch.setattr("snipe_spark.stats.pairs._PLAIN_LOG", 0 if beta == 2 else 600)  # as beside a hub
    edges, units = random_case(beta, n=30, varied=varied)
    edges = (
        edges[edges["dst"] != 103] if loops else edges[(edges["dst"] != 103) & (edges["src"] != edges["dst"])]
    )
    hoods, z, p = arrays(edges, units, loops)
    y, weights = units["outcome"].to_numpy(), literal.weights(hoods, z, p, beta)
    expected = [
        literal.analysis(hoods, z, p, beta, y, [units["before"].to_numpy()], adjust)
        for adjust in (True, False)
    ]
    with Experiment(edges, units, "chance", self_loops=loops, covariates="before", beta=beta) as experiment:
        np.testing.assert_allclose(experiment.weights()["weight"], weights, atol=1e-10)
        for variance in ("score", "conservative", "neighborhood", "robust", "exposure"):
            for row, truth in zip(experiment.tte(variance=variance).rows[1:], expected, strict=False):
                assert (row.estimate, row.std_error**2, row.df) == pytest.approx(
                    (truth["estimate"], truth[variance], truth["df"]), rel=1e-8
                )
                assert (row.ci_lower, row.ci_upper) == pytest.approx(
                    stats.t.interval(0.95, row.df, row.estimate, row.std_error)
                )
                assert row.p_value == pytest.approx(2 * stats.t.sf(abs(row.estimate) / row.std_error, row.df))
        adjusted, plain = experiment.tte().rows[1:3]
        paper = experiment.tte(variance="aronow-samii").rows[2]
    assert [row.variances["pairs"] for row in (adjusted, plain)] == pytest.approx(
        [truth["pairs"] for truth in expected]
    )
    assert adjusted.variance_method == "robust"
    assert adjusted.variances["aronow_samii"] is None
    assert plain.variances["aronow_samii"] == pytest.approx(
        literal.aronow_samii(hoods, z, p, y * weights), rel=1e-10
    )
    assert paper.ci_upper == pytest.approx(
        plain.estimate + 1.959964 * math.sqrt(plain.variances["aronow_samii"])
    )


def test_theorem_bound():
    edges, units = random_case(varied=True)
    hoods, _, p = arrays(edges, units)
    d_in, d_out = max(map(len, hoods)), np.bincount(np.concatenate(hoods)).max()
    result = estimate_tte(edges, units, "chance", 2, variance="bound", y_max=30)
    assert result.rows[2].std_error ** 2 == pytest.approx(
        d_in * d_out * 30**2 / 60 * (math.e * d_in / 2 * max(16, 1 / min(p * (1 - p)))) ** 2
    )
    assert any("only to plain SNIPE" in warning for warning in result.warnings)
    with pytest.raises(InputError, match="must bound every outcome"):
        estimate_tte(edges, units, "chance", variance="bound", y_max=1)


@pytest.mark.parametrize("beta", [1, 2, 3])
def test_scores_of_the_direct_effect(beta):
    edges, units = random_case(2, n=25, varied=True)
    hoods, z, p = arrays(edges, units)
    scores = np.zeros(25)
    for i, hood in enumerate(hoods):
        for subset in literal.subsets(hood, 1, beta):
            if i in subset:
                scores[list(subset)] -= (
                    units["outcome"][i] / p[i] * np.prod([(p[k] - z[k]) / (1 - p[k]) for k in subset])
                )
    row = Experiment(edges, units, "chance").direct_effect(beta=beta, adjust=False).rows[0]
    assert row.variances["score"] == pytest.approx(scores @ scores / 25**2)


def test_a_segment_and_an_outcome_with_gaps_keep_all_sources():
    edges, units = random_case(3, n=50)
    units.loc[::7, "outcome"] = np.nan
    hoods, z, p = arrays(edges, units)
    kept = np.flatnonzero(units["outcome"].notna() & (units["region"] == "south"))
    expected = literal.analysis([hoods[i] for i in kept], z, p, 2, units["outcome"].to_numpy()[kept], [])
    result = estimate_tte(
        edges,
        units,
        0.3,
        2,
        outcome=["outcome", "visits"],
        by="region",
        missing_outcome="exclude",
        variance="neighborhood",
    )
    row = next(row for row in result.rows if (row.segment, row.estimator) == ("south", "snipe-adjusted"))
    assert (row.estimate, row.std_error**2, row.units) == pytest.approx(
        (expected["estimate"], expected["neighborhood"], len(kept))
    )
    assert result.data["units"] == 42
    assert result.data["sources"] == 50
    visits = next(row for row in result.rows if row.outcome == "visits")
    assert visits.estimate == pytest.approx(estimate_tte(edges, units, 0.3, 2, outcome="visits").estimate)


def test_estimands_fit_together():
    edges, units = random_case(4, n=400)
    experiment = Experiment(edges, units, 0.3, beta=2, covariates="before")
    total = experiment.tte()

    def adjusted(result):
        return [row.estimate for row in result.rows if row.estimator == "snipe-reduced"]

    none, observed, everyone = adjusted(experiment.rollout_curve(rollouts=[0, 0.3, 1]))
    below = adjusted(experiment.rollout_curve("visits", rollouts=[0, 1]))
    assert observed == pytest.approx(units["outcome"].mean())
    assert everyone - none == pytest.approx(total.estimate)
    assert sum(adjusted(experiment.effect_by_order())) == pytest.approx(total.estimate)
    assert sum(adjusted(experiment.direct_effect())) == pytest.approx(total.estimate)
    assert experiment.relative_lift().estimate == pytest.approx(total.estimate / none) == total.rows[0].lift
    assert experiment.ratio("outcome", "visits").estimate == pytest.approx(
        everyone / below[1] - none / below[0]
    )


def test_a_ratio_over_a_constant_is_the_scaled_total_effect():
    edges, units = random_case(4, n=200)
    experiment = Experiment(edges, units.assign(four=4), 0.3, variance="score")
    ratio, total = experiment.ratio("outcome", "four"), experiment.tte()
    assert (ratio.estimate, ratio.std_error) == pytest.approx((total.estimate / 4, total.std_error / 4))


@pytest.mark.parametrize("beta", [1, 2])
def test_baselines(beta):
    edges, units = random_case(6, n=300, degree=2, p=0.5)
    hoods, z, _ = arrays(edges, units)
    y, others = units["outcome"].to_numpy(), np.array([len(hood) - 1 for hood in hoods])
    treated = np.array([z[hood].sum() for hood in hoods]) - z
    on, off = (z == 1) & (treated == others), (z == 0) & (treated == 0)
    inverse = 2.0 ** (others + 1)

    def regression(x, full):
        def design(z, x):
            return np.column_stack([x**k for k in range(beta + 1)] + [z * x**k for k in range(beta)])

        return np.mean(
            (design(1, full) - design(0, 0 * full)) @ np.linalg.lstsq(design(z, x), y, rcond=None)[0]
        )

    rows = {row.estimator: row for row in Experiment(edges, units, 0.5).baselines(beta=beta).rows[3:]}
    assert {name: row.estimate for name, row in rows.items()} == pytest.approx(
        {
            "difference-in-means": y[z == 1].mean() - y[z == 0].mean(),
            "difference-in-means-0.75": y[(z == 1) & (treated >= 0.75 * others)].mean()
            - y[(z == 0) & (treated <= 0.25 * others)].mean(),
            "least-squares-number": regression(treated, others),
            "least-squares-proportion": regression(treated / np.maximum(others, 1), np.ones(300)),
            "horvitz-thompson": np.mean(y * inverse * (1.0 * on - off)),
            "hajek": np.average(y[on], weights=inverse[on]) - np.average(y[off], weights=inverse[off]),
        }
    )
    assert rows["difference-in-means"].p_value == pytest.approx(
        stats.ttest_ind(y[z == 1], y[z == 0], equal_var=False).pvalue
    )


def test_a_baseline_with_nothing_to_average_is_null_with_its_reason():
    row = Experiment(*random_case(n=80, degree=60, p=0.5), 0.5).baselines().rows[-1]
    assert (row.estimator, row.estimate) == ("hajek", None)
    assert "no unit" in row.note


def test_correction_covers_each_estimators_rows():
    rows = estimate_tte(
        *random_case(n=300), 0.3, outcome=["outcome", "visits"], by="region", correction="holm"
    ).rows
    family = [row for row in rows if row.estimator == "snipe-adjusted"]
    best = min(family, key=lambda row: row.p_value)
    assert len(family) == 6
    assert best.p_value_adjusted == pytest.approx(6 * best.p_value)
