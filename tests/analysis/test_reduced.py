"""The reduced estimator: what its groups gain, and the rows and advice that come with it."""

from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from benchmarks.replay import communities
from snipe_spark import Experiment, InputError, Result, estimate_tte, plan
from snipe_spark.designs.base import Ties
from snipe_spark.designs.slices import Slice
from snipe_spark.stats.estimands import direct_effect, mean_outcome, total_effect
from tests.cases import assert_same, check_named
from tests.designs.worlds import DESIGNS, RICH, designed


def small_graph(seed, n):
    rng = np.random.default_rng(seed)
    graph = ((rng.random((n, n)) < 0.25) | np.eye(n, dtype=bool)) * 1.0
    return graph, rng.integers(0, 2, n), rng.normal(1, 1, (n, n)) * graph, rng.normal(5, 2, n)


@pytest.mark.parametrize("name", [name for name in DESIGNS if "ramp" not in name and name != "curved"])
def test_it_leads_under_each_design_and_blocks_change_nothing(name, use_blocks):
    edges, units, options = designed(name, n=1500)
    usual = estimate_tte(edges, units, **options | RICH, reduce_variance=False)
    options |= RICH | {"absorb": "room"}
    result = estimate_tte(edges, units, **options)
    assert result.rows[0].estimator == "snipe-reduced"
    assert abs(result.estimate - 2.5) < 3 * result.std_error
    kept = [row.estimate for row in result.rows if row.estimator not in ("snipe-reduced", "same-lift")]
    assert kept == pytest.approx([row.estimate for row in usual.rows])
    assert any(row.estimator == "same-lift" for row in result.rows) == ("cluster" not in name)
    use_blocks(3)
    assert_same(estimate_tte(edges, units.sample(frac=1, random_state=0), **options), result)


class Towns:
    """Neighbours share most of their noise. The lift is 5% direct and 10% through them."""

    def __init__(self, n=12_000, degree=8):
        self.rng, self.n = np.random.default_rng(0), n
        self.graph = communities(n, degree, rng=self.rng)
        self.town = np.arange(n) // (5 * degree)
        self.base = 20 + self.rng.normal(0, 4, n)[self.town] + self.rng.normal(size=n)
        self.truth, pairs = 0.15 * self.base.mean(), self.graph.tocoo()
        self.edges = pd.DataFrame({"src": pairs.col, "dst": pairs.row})

    def units(self, enrolled=1.0, spillover=0.1):
        inside = self.rng.random(self.n) < enrolled
        z = (self.rng.random(self.n) < 0.5) * inside * 1.0
        y = self.base * (1 + 0.05 * z + spillover * (self.graph @ z - z) / (self.graph.sum(axis=1) - 1))
        return pd.DataFrame(
            {"id": range(self.n), "treatment": np.where(inside, z, np.nan), "outcome": y, "town": self.town}
        )


@pytest.fixture(scope="module")
def towns():
    return Towns()


def test_communities_narrow_it_and_known_groups_more(towns):
    with Experiment(towns.edges, towns.units(), 0.5) as experiment:
        usual, found, given = (
            experiment.tte(reduce_variance=False),
            experiment.tte(),
            experiment.tte(absorb="town"),
        )
    assert [each.rows[0].estimator for each in (usual, found)] == ["snipe-adjusted", "snipe-reduced"]
    assert given.std_error < 0.8 * found.std_error < 0.6 * usual.std_error
    assert all(each.ci_lower < towns.truth < each.ci_upper for each in (found, given))
    assert found.rows[-1].estimator == "same-lift"
    assert "at most 8 neighbours" in found.rows[-1].note
    assert abs(found.rows[-1].estimate - towns.truth) < 3 * found.rows[-1].std_error
    assert check_named(found, "same-lift").status == "pass"


@pytest.mark.parametrize("design", [{}, {"enrolled": "f"}, {"strata": "half"}])
def test_a_slice_counts_everybody_s_outcome(towns, design, use_blocks):
    units = towns.units(0.2).assign(f=0.2, half=lambda table: table["id"] % 2)
    options = {"p": 0.5, "enrolled": 0.2, "absorb": "town"} | design
    result = estimate_tte(towns.edges, units, **options)
    alone = estimate_tte(towns.edges, units.dropna(), **options)
    assert result.rows[0].units == towns.n
    assert result.std_error < 0.7 * alone.std_error
    assert abs(result.estimate - towns.truth) < 3 * result.std_error
    assert "Add the rows" in " ".join(alone.notes)
    use_blocks(3)
    assert_same(estimate_tte(towns.edges, units, **options), result)


def test_outsiders_are_not_counted_where_they_cannot_be_everybody(towns):
    units, options = (
        towns.units(0.2),
        {"p": 0.5, "enrolled": 0.2, "reduce_variance": True, "missing_outcome": "zero"},
    )
    alone = estimate_tte(towns.edges, units.dropna(), **options)
    blank = units.assign(outcome=units["outcome"].where(units["treatment"].notna()))
    for table, why in (
        (blank, "too few"),
        (units[units["treatment"].notna() | (units["id"] % 2 == 0)], "implies about"),
    ):
        result = estimate_tte(towns.edges, table, **options)
        assert result.estimate == pytest.approx(alone.estimate)
        assert why in " ".join(result.notes)


def test_everybody_s_weights_are_unbiased_over_enrolment_and_treatment():
    graph, _, effects, base = small_graph(1, 5)
    f, design, sums = np.linspace(0.3, 0.9, 5), Slice().for_all_users, np.zeros(3)
    (unit, source), outcome = np.nonzero(graph), lambda z: base + effects @ z + (effects @ z) ** 2
    for state in map(np.array, product(range(3), repeat=5)):
        edge = pa.table({"z": state[source] == 2, "p": 0.4 * (state[source] > 0), "f": f[source]})
        hoods = design.neighbourhoods(
            Ties(np.searchsorted(unit, range(6)), edge, np.flatnonzero(unit == source))
        )
        chance = np.choose(state, [1 - f, 0.6 * f, 0.4 * f]).prod()
        weights = total_effect(2), mean_outcome(2, 0.0), direct_effect(2)
        sums += [chance * np.mean(outcome(state == 2) * (w.values(hoods) + w.constant)) for w in weights]
    direct = np.mean([outcome(np.eye(5)[i])[i] - base[i] for i in range(5)])
    assert sums == pytest.approx([np.mean(outcome(np.ones(5)) - base), base.mean(), direct])


def test_a_wide_interval_says_what_is_known_and_what_would_help(tmp_path):
    towns = Towns(4000, 20)
    experiment = Experiment(towns.edges, towns.units(spillover=0), 0.5, reduce_variance=False)
    result = experiment.report(tmp_path / "report.html")
    text, (noise,) = " ".join(str(result).split()), result.noise
    assert "too uncertain" in text
    assert "No check found a problem" not in text
    assert not result.warnings
    assert "the direct effect is" in text
    assert "no spillover was detected" in text
    assert noise["shared"] > 0.6
    assert noise["step"] == "--reduce-variance"
    assert result.std_error / experiment.tte(reduce_variance=True).std_error > 0.7 * noise["gain"] > 1.5
    assert "Where the noise comes from" in (tmp_path / "report.html").read_text(encoding="utf-8")
    (tmp_path / "result.json").write_text(result.to_json())
    assert Result.load(tmp_path).noise == result.noise


def skewed(seed, spillover):
    edges, units, _ = designed("coins", n=6000, seed=seed)
    rng, z, ties = (
        np.random.default_rng(seed),
        units["treatment"].to_numpy(),
        edges[edges["src"] != edges["dst"]],
    )
    share = np.bincount(ties["dst"], z[ties["src"]], 6000) / np.maximum(
        np.bincount(ties["dst"], minlength=6000), 1
    )
    before = rng.lognormal(0, 1.5, 6000)
    return edges, units.assign(
        before=before, outcome=before * rng.lognormal(0, 0.6, 6000) * (1 + z + spillover * share)
    )


def test_the_sharp_test_finds_what_the_total_cannot_and_a_cap_helps_as_promised():
    experiment = Experiment(*skewed(0, -0.3), 0.5, covariates="before")
    result = experiment.diagnose(estimands=["tte", "spillover"])
    found = check_named(result, "spillover")
    assert found.p_value < 1e-4 < 0.01 < result.rows[4].p_value
    assert "lower" in found.message
    assert result.noise[0]["step"] == "--cap 0.99"
    assert experiment.tte(cap=0.99).std_error < result.std_error / 1.2


def test_a_large_direct_effect_is_not_taken_for_spillover():
    results = (Experiment(*skewed(seed, 0), 0.5, covariates="before").diagnose() for seed in range(12))
    assert sum(check_named(result, "spillover").p_value < 0.05 for result in results) <= 2


def test_the_check_rejects_one_lift_for_all_where_each_friend_adds_to_a_heavy_user():
    edges, units = skewed(1, 0)
    heavy, z = units["before"] > 4, units["treatment"].to_numpy()
    units["outcome"] += 30 * heavy * np.bincount(edges["dst"], z[edges["src"]], 6000)
    result = estimate_tte(edges, units, 0.5, covariates="before", reduce_variance=True)
    assert check_named(result, "same-lift").status == "warn"
    assert "See the check same-lift" in " ".join(str(result).split())


def test_what_it_cannot_do_is_refused_or_said():
    edges, units, options = designed("coins")
    with pytest.raises(InputError, match="--curved does not go with"):
        estimate_tte(edges, units, **options, absorb="room", curved=True)
    with pytest.raises(InputError, match="one stage at a time"):
        estimate_tte(*designed("ramp")[:2], **DESIGNS["ramp"], absorb="room")
    with pytest.raises(InputError, match=r'no value in column "room" \(for example id 3\)'):
        estimate_tte(edges, units.assign(room=units["room"].mask(units["id"] == 3)), **options, absorb="room")
    higher = estimate_tte(edges, units, **options, beta=2, reduce_variance=True, variance="robust")
    assert higher.rows[0].variance_method == "robust"
    assert abs(higher.estimate - 2.5) < 3 * higher.std_error


def test_plan_foresees_its_error_and_the_units_needed(towns):
    table = pd.DataFrame({"id": range(towns.n), "before": towns.base, "town": towns.town})
    options = {"outcome": "before", "p": 0.5, "beta": 1, "cluster": "town", "effect": 0.5}
    usual, reduced = (plan(towns.edges, table, **options, reduce_variance=flag) for flag in (False, True))
    design, units = usual.designs[0], towns.units().assign(outcome=towns.base)
    found = estimate_tte(towns.edges, units, 0.5, reduce_variance=True, variance="score")
    assert (
        design.reduced_std_error == reduced.designs[0].std_error == pytest.approx(found.std_error, rel=0.05)
    )
    assert design.units_needed == pytest.approx(towns.n * (2.8016 * design.std_error / 0.5) ** 2, rel=1e-3)
    assert "units like these" in usual.recommendation


def test_calls_share_their_communities_while_the_covariates_stay(caplog):
    edges, units, options = designed("coins")
    options |= {"reduce_variance": True, "checks": False}
    asked = [{}, {"outcome": "f"}, {"covariates": "before"}]
    with caplog.at_level("INFO", "snipe_spark"), Experiment(edges, units, **options) as experiment:
        found = [experiment.tte(**each) for each in asked]
    assert caplog.messages.count("Finding communities") == 2
    for result, each in zip(found, asked, strict=True):
        assert_same(result, estimate_tte(edges, units, **options | each))
