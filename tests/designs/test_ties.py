"""Weights, pruning, bands, hops and caps, against literal definitions and enumeration."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.sparse import coo_array

from benchmarks.replay import communities
from benchmarks.worlds import Stage, idle_ties, two_hops
from snipe_spark import Experiment, InputError, estimate_tte, plan
from snipe_spark.simulation.outcomes import without_loops
from tests.cases import assert_same, assignments, check_named, warned
from tests.designs.test_unbiased import PLAIN, within_strata
from tests.designs.worlds import DESIGNS, RICH, designed


def weighted(name="coins", **more):
    """With repeated edges, and many equal weights."""
    edges, units, options = designed(name, **more)
    edges = pd.concat([edges, edges[::4]], ignore_index=True)
    return (
        edges.assign(w=np.random.default_rng(0).integers(1, 7, len(edges))),
        units,
        options | {"weight": "w"},
    )


def summed(edges):
    return edges[edges["src"] != edges["dst"]].groupby(["dst", "src"], as_index=False)["w"].sum()


def part(edges, units, multiplier=1):
    """The plain first-order estimate along some edges."""
    terms = units["outcome"].to_numpy()[edges["dst"]] * (4 * units["treatment"].to_numpy()[edges["src"]] - 2)
    return (terms * multiplier).sum() / len(units)


def plain(result, estimand):
    return [row for row in result.rows if (row.estimand, row.estimator) == (estimand, "snipe")]


def headline(result):
    return pytest.approx((result.estimate, result.std_error)), result.data


@pytest.mark.parametrize("undirected", [False, True])
@pytest.mark.parametrize(("strongest", "least"), [(2, None), (None, 4), (3, 3)])
def test_pruning_is_the_literal_pruned_graph(strongest, least, undirected):
    edges, units, options = weighted()
    ties = summed(
        pd.concat([edges, edges.rename(columns={"src": "dst", "dst": "src"})]) if undirected else edges
    )
    ties = ties.sort_values(["dst", "w", "src"], ascending=[True, False, True])
    kept = (ties.groupby("dst").cumcount() < (strongest or 99)) & (ties["w"] >= (least or 0))
    result = estimate_tte(
        edges, units, strongest=strongest, min_weight=least, undirected=undirected, **options
    )
    assert ((result.estimate, result.std_error), result.data) == headline(
        estimate_tte(ties[kept], units, 0.5)
    )
    assert plain(result, "dropped-ties")[0].estimate == pytest.approx(part(ties[~kept], units))


def test_bands_and_weighted_exposure_are_their_definitions():
    edges, units, options = weighted()
    ties, result = summed(edges), estimate_tte(edges, units, adjust=False, **options)
    bands = plain(result, "band")
    starts = [float(row.band.split()[0]) for row in bands]
    assert len(bands) == 4
    assert starts[0] == 1
    for row, low, high in zip(bands, starts, [*starts[1:], np.inf], strict=True):
        assert row.estimate == pytest.approx(
            part(ties[ties["w"].between(low, high, inclusive="left")], units)
        )
    by_unit = ties.assign(squares=ties["w"] ** 2).groupby("dst").transform("sum")
    own = pd.DataFrame({"src": units["id"], "dst": units["id"]})
    exposure = next(row for row in result.rows if row.estimator == "weighted-exposure")
    assert exposure.estimate == pytest.approx(
        part(own, units) + part(ties, units, ties["w"] * by_unit["w"] / by_unit["squares"])
    )
    assert result.rows[0].estimator == "snipe"
    assert result.estimate == pytest.approx(part(own, units) + part(ties, units))


@pytest.mark.parametrize("name", DESIGNS)
def test_weights_go_with_every_design_and_blocks_change_nothing(name, use_blocks, tmp_path):
    edges, units, options = weighted(name)
    options |= {"strongest": 3, "cap": 0.98}
    whole = Experiment(edges, units, **options).report(tmp_path / "report.html", **RICH)
    assert plain(whole, "dropped-ties")[0].std_error
    assert "changes the estimand" in " ".join(whole.notes)
    if "cluster" not in options:
        split = estimate_tte(edges, units, estimands=["tte", "spillover"], **options)
        for estimator in ("snipe-adjusted", "snipe"):
            rows = [row for row in split.rows if row.estimator == estimator and row.arm == split.rows[0].arm]
            spillover = next(row.estimate for row in rows if row.estimand == "spillover")
            assert sum(row.estimate for row in rows if row.band) == pytest.approx(spillover)
    use_blocks(5)
    assert_same(Experiment(edges[::-1], units, **options).report(tmp_path / "again.html", **RICH), whole)


@pytest.mark.parametrize("strata", [False, True])
def test_each_set_of_ties_is_unbiased_for_its_own_effects(strata):
    src, dst = np.array([1, 2, 4, 0, 5, 6, 3, 7, 2, 1, 6]), np.array([0, 0, 0, 1, 1, 2, 4, 4, 5, 7, 7])
    n = 8 if strata else 6  # coins have many more assignments
    edges = pd.DataFrame({"src": src, "dst": dst, "w": [5, 2, 1, 2, 5, 5, 1, 2, 5, 1, 5]})
    edges = edges[(src < n) & (dst < n)]
    src, dst, effect = edges["src"], edges["dst"], np.linspace(1, 3, len(edges))
    draws = (
        [(z, 1 / 36) for z in within_strata(*[[0, 0, 1, 1]] * 2)] if strata else assignments(np.full(n, 0.4))
    )
    spare, total = pd.DataFrame({"id": [8, 9], "treatment": [0, 1], "s": 2}), 0
    for z, chance in draws:
        outcome = 2 + z + np.bincount(dst, effect * z[src], n)
        units = pd.DataFrame({"id": range(n), "treatment": z, "outcome": outcome, "s": np.arange(n) // 4})
        options = {"strata": "s"} if strata else {"p": 0.4}
        quick = {"weight": "w", **PLAIN, **options}
        whole, pruned = (
            estimate_tte(edges, pd.concat([units, spare]), min_weight=least, **quick) for least in (None, 2)
        )
        total += chance * np.array(
            [row.estimate for row in plain(whole, "band") + plain(pruned, "dropped-ties")]
        )
    np.testing.assert_allclose(total, [effect[edges["w"] == w].sum() / n for w in (1, 2, 5, 1)], atol=1e-10)


@pytest.mark.parametrize(
    ("name", "blocks"), [("coins", 1), ("coins", 4), ("slice", 3), ("arms by cluster", 3)]
)
def test_two_hops_is_the_literal_wider_graph(name, blocks, use_blocks):
    edges, units, options = designed(name)
    paths = edges.merge(edges, left_on="dst", right_on="src", suffixes=("", "2"))
    wider = pd.concat([edges, pd.DataFrame({"src": paths["src"], "dst": paths["dst2"]})])
    expected = estimate_tte(wider, units, checks=False, **options)
    use_blocks(blocks)
    assert_same(estimate_tte(edges, units, hops=2, checks=False, **options), expected)
    with pytest.raises(InputError, match=f"would follow {len(paths):,} paths"):
        estimate_tte(edges, units, hops=2, max_pairs=1000, **options)


def test_two_hops_is_unbiased_and_follows_only_the_kept_ties():
    edges = pd.DataFrame({"src": [0, 1, 2, 3, 4, 0], "dst": [1, 2, 3, 4, 5, 3], "w": [9, 9, 9, 9, 9, 1]})
    effects, total = np.tril(np.triu(np.random.default_rng(0).uniform(1, 2, (6, 6)), -2)), 0
    spare = pd.DataFrame({"id": [8, 9], "treatment": [0, 1]})
    for z, chance in assignments(np.full(6, 0.3)):
        units = pd.concat([pd.DataFrame({"id": range(6), "treatment": z, "outcome": 1 + effects @ z}), spare])
        result = estimate_tte(
            edges, units, 0.3, hops=2, weight="w", min_weight=5, adjust=False, missing_outcome="exclude"
        )
        total += chance * result.estimate
    assert total == pytest.approx(effects.sum() / 6)
    assert result.data["edges"] == np.count_nonzero(effects)


def test_the_two_hop_statistic_is_its_literal_definition():
    edges, units, _ = designed("coins")
    near = np.zeros((600, 600))
    near[edges["dst"], edges["src"]] = 1
    np.fill_diagonal(near, 0)
    z, size = units["treatment"].to_numpy(), near.sum(axis=1) + 1
    once = near @ np.log(size / size.mean()) / np.maximum(size - 1, 1)
    degrees = [np.log(size / size.mean()), once, near @ once / np.maximum(size - 1, 1)]
    products = [a * b for a, b in itertools.combinations_with_replacement(degrees, 2)]
    x = np.column_stack(
        [np.ones(600), size, *degrees, *products, z, (near @ z + z) / size, near @ z + z - size / 2]
    )
    r = units["outcome"] - x @ np.linalg.lstsq(x[size > 1], units["outcome"][size > 1], rcond=None)[0]
    step = near / np.maximum(size - 1, 1)[:, None]
    scores = (4 * z - 2) * (r.to_numpy() @ (step @ step * (near + np.eye(600) == 0)))
    p = 2 * stats.t.sf(
        abs(scores.sum()) / np.sqrt(scores @ scores), (scores @ scores) ** 2 / (scores**4).sum()
    )
    assert check_named(estimate_tte(edges, units, 0.5), "two-hops").p_value == pytest.approx(p, rel=1e-5)
    assert check_named(estimate_tte(edges, units, 0.5, max_pairs=10), "two-hops").p_value == pytest.approx(
        p, rel=1e-5
    )


@pytest.fixture
def stage():
    others = without_loops(communities(12_000, 3, 100, rng=np.random.default_rng(0)))
    others.eliminate_zeros()
    return Stage(others, np.random.default_rng(1))


def test_effects_from_two_hops_away_are_noticed_even_in_a_sample(stage, monkeypatch):
    monkeypatch.setattr("snipe_spark.analysis.feedback.PATHS", 100_000)
    trial = two_hops(stage)
    result = estimate_tte(stage.edges, trial.units, 0.5)
    assert warned(result) == {"two-hops", "cascade"}
    assert "--hops 2" in result.warnings[1]


def test_weak_ties_that_carry_much_are_noticed(stage):
    idle, busy = idle_ties(0, stage), idle_ties(3, stage)
    quiet, told = (estimate_tte(trial.edges, trial.units, **idle.remedy) for trial in (idle, busy))
    assert quiet.warnings == []
    assert abs(quiet.estimate - idle.truth) < 3 * quiet.std_error
    assert "weak-ties" in warned(told)
    assert "--strongest" in check_named(told, "weak-ties").message


def test_plan_prunes_idle_ties(stage):
    edges = idle_ties(0, stage).edges.query("dst < 4000 and messages > 2")
    ids = np.union1d(edges["src"], edges["dst"])
    alone = pd.DataFrame({"id": ids, "cluster": ids})  # so that no clusters are sought
    cubed = edges.assign(messages=edges["messages"] ** 3)
    found = plan(cubed, alone, weight="messages", p=0.5, beta=1, cluster="cluster")
    assert found.recommended.strongest == 3
    assert "--strongest 3" in found.recommendation
    assert found.recommended.expected_error == min(
        design.expected_error for design in found.designs if design.design == "unit"
    )


def test_weighted_exposure_is_compared_with_snipe_and_endangers_only_itself(stage):
    edges, z = stage.edges.assign(w=np.where(stage.edges["src"] % 3, 1, 30)), stage.coins()
    result = estimate_tte(edges, stage.units(z), 0.5, weight="w")
    assert warned(result) == {"weighted-exposure"}
    assert result.warnings == []
    share = np.bincount(edges["dst"], edges["w"] * z[edges["src"]]) / np.bincount(edges["dst"], edges["w"])
    assert warned(estimate_tte(edges, stage.units(z, stage.base + 2 * share), 0.5, weight="w")) == set()


def test_weights_come_from_networkx_a_matrix_and_a_file_with_no_header(tmp_path):
    edges, units, options = weighted()
    expected = estimate_tte(edges, units, strongest=2, **options)
    edges.to_csv(tmp_path / "edges.txt", sep=" ", header=False, index=False)
    graphs = (
        nx.from_pandas_edgelist(edges, "src", "dst", "w", nx.MultiDiGraph),
        coo_array((edges["w"], (edges["dst"], edges["src"]))),
    )
    for graph in (*graphs, tmp_path / "edges.txt"):
        assert_same(estimate_tte(graph, units, strongest=2, **options), expected)


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf])
def test_a_weight_that_is_no_strength_is_refused_with_its_edge(bad):
    edges, units, options = weighted()
    edges = edges.assign(w=edges["w"].astype(float).mask(edges.index == 5, bad))
    with pytest.raises(InputError, match=rf'1 of .* in column "w" \(for example src {edges["src"][5]}, dst'):
        estimate_tte(edges, units, **options)
    with pytest.raises(InputError, match="name it with --weight"):
        estimate_tte(edges, units, 0.5, strongest=3)


@pytest.mark.parametrize("share", [0.5, 0.973, 1])
def test_a_cap_is_the_literal_winsorised_outcome(share, use_blocks):
    edges, units, _ = designed("coins")
    y = (units["gappy"] - 12) ** 3
    expected = estimate_tte(
        edges, units.assign(outcome=y.clip(upper=y.quantile(share))), 0.5, missing_outcome="exclude"
    )
    use_blocks(3)
    assert_same(
        estimate_tte(edges, units.assign(outcome=y), 0.5, cap=share, missing_outcome="exclude"), expected
    )


def test_a_few_huge_outcomes_are_sent_to_the_cap():
    edges, units, _ = designed("coins", n=3000)
    whales = units.assign(outcome=units["outcome"] * np.where(units["id"] % 500, 1, 300))
    assert "--cap" in check_named(estimate_tte(edges, whales, 0.5), "heavy-tails").message
    assert estimate_tte(edges, whales, 0.5, cap=0.99).warnings == []


def test_a_pruned_plan_allows_for_the_noise_of_the_dropped_ties():
    rng = np.random.default_rng(0)
    n = 3000
    dst = np.repeat(np.arange(n), np.where(np.arange(n) < 30, 400, 4))
    edges = pd.DataFrame({"src": rng.integers(0, n, len(dst)), "dst": dst, "w": rng.uniform(1, 2, len(dst))})
    edges = edges.drop_duplicates(["src", "dst"]).query("src != dst")
    units = pd.DataFrame({"id": range(n), "outcome": rng.normal(size=n)})
    options = {"weight": "w", "strongest": 3, "p": 0.5}
    effect = 1.2
    alone = units.assign(cluster=units["id"])
    planned = plan(edges, alone, outcome="outcome", beta=1, effect=effect, cluster="cluster", **options)
    found = []
    for _ in range(60):
        z = rng.integers(0, 2, n)
        lifted = np.bincount(edges["dst"], edges["w"] * z[edges["src"]], n) * effect * n / edges["w"].sum()
        drawn = units.assign(treatment=z, outcome=units["outcome"] + lifted)
        found.append(estimate_tte(edges, drawn, checks=False, **options).ci_lower > 0)
    assert planned.designs[0].power == pytest.approx(np.mean(found), abs=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"hops": 2},
        {"enrolled": 0.5},
        {"strata": "room"},
        {"ramp": "0.2,0.8"},
        {"beta": 2},
        {"reduce_variance": True},
    ],
)
def test_every_pruned_plan_has_less_power_than_its_error_suggests(options):
    edges, units, _ = designed("strata")
    edges = edges.assign(w=1 + edges["src"] % 3)
    units = units[["id", "outcome", "room"]]
    found = plan(edges, units, outcome="outcome", weight="w", strongest=2, effect=1, **options).designs[0]
    assert found.dropped_weight > 0
    assert found.detectable_effect >= 2.8 * found.std_error / (1 - found.dropped_weight)
