"""The left-out prediction: no bias under enumeration, its literal definition, and what it must withstand."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from snipe_spark import Experiment, decide, estimate_tte, network_metrics, plan, scan
from snipe_spark.analysis.model import Model, read_columns
from snipe_spark.options.definitions import Options
from tests import literal
from tests.cases import assignments, edge_table, random_case, subsets

QUICK = {"checks": False, "variance": "score"}
FITTED = ("snipe-reduced", "snipe-adjusted")
UNITS = 90
COINS = 3
ARMS = {"control": 0.5, "a": 0.3, "b": 0.2}


class World:
    """A few sources with coins hold all of the effect, and many units are there to predict from.

    Two more sources with coins, one in each arm, reach only a unit with no outcome.
    """

    def __init__(self, beta, coins=COINS, seed=0):
        rng = np.random.default_rng(seed)
        ties = rng.random((UNITS, UNITS)) < 0.02
        ties[:, :coins] = rng.random((UNITS, coins)) < 0.25
        self.hoods = [list(np.flatnonzero(row)) for row in ties | np.eye(UNITS, dtype=bool)]
        self.terms = [
            {s: rng.normal(2, 1) for s in subsets([k for k in hood if k < coins], 1, beta)}
            for hood in self.hoods
        ]
        self.edges = edge_table(self.hoods).assign(w=lambda rows: rng.integers(1, 4, len(rows)))
        self.units = pd.DataFrame(
            {"id": range(UNITS), "x": rng.lognormal(size=UNITS), "g": rng.choice(["u", "v"], UNITS)}
        )
        self.base = 5 + self.units["x"].to_numpy() + rng.normal(size=UNITS)
        self.p = rng.uniform(0.2, 0.7, coins)

    def outcome(self, z):
        return self.base + [sum(c * np.prod(np.take(z, s)) for s, c in unit.items()) for unit in self.terms]

    def table(self, z, **more):
        rest = np.zeros(UNITS - len(z))
        units = self.units.assign(treatment=[*z, *rest], p=[*self.p, *rest], outcome=self.outcome(z), **more)
        spare = pd.DataFrame({"id": [900, 901], "treatment": [0, 1], "p": 0.5, "x": 1.0, "g": "u"})
        return pd.concat([units, spare], ignore_index=True).astype({"treatment": int})

    @property
    def effects(self):
        return self.outcome(np.ones(len(self.p))) - self.base


def mean_rows(weighted_results):
    """By what each row is of: the mean of its estimate, and its least and greatest."""
    found = {}
    for chance, result in weighted_results:
        for row in result.rows:
            key = (
                row.estimator,
                row.estimand,
                row.segment,
                row.order,
                row.rollout,
                row.band,
                row.arm,
                row.versus,
            )
            found.setdefault(key, []).append((chance, row.estimate or 0))  # a slice may reach nobody
    return {key: np.array(each, dtype=float).T for key, each in found.items() if key[0] in (*FITTED, "snipe")}


def assert_as_unbiased_as_plain(found):
    """Plain SNIPE is held to the truth elsewhere, for every estimand and design."""
    for (estimator, *subject), (chance, estimates) in found.items():
        plain = found[("snipe", *subject)][1]
        assert chance @ estimates == pytest.approx(chance @ plain, abs=1e-10), (estimator, subject)
        if estimator != "snipe" and plain.std() > 1e-10:  # a segment may have no term of the highest order
            assert np.abs(estimates - plain).max() > 1e-3


def headline_mean(found):
    chance, estimates = next(iter(found.values()))
    assert next(iter(found))[:2] == ("snipe-reduced", "tte")
    return chance @ estimates


@pytest.mark.parametrize(
    ("beta", "blocks", "solved"), [(1, 1, 0.05), (1, 3, np.inf), (2, 1, 0.05), (3, 1, 0.05)]
)
def test_every_estimand_is_unbiased_with_uneven_p_segments_weights_and_gaps(
    beta, blocks, solved, use_blocks, monkeypatch
):
    use_blocks(blocks)
    monkeypatch.setattr("snipe_spark.stats.prediction.SOLVED_LEVERAGE", solved)
    world = World(beta)
    seen = np.arange(UNITS) % 7 > 0
    options = QUICK | {
        "covariates": "x",
        "by": "g",
        "weight": "w",
        "missing_outcome": "exclude",
        "rollouts": [0, 0.9],
    }

    def result(z):
        units = world.table(z)
        units.loc[np.flatnonzero(~seen), "outcome"] = np.nan
        estimands = ["tte", "direct", "spillover", "order", "rollout"]
        return estimate_tte(world.edges, units, "p", beta, estimands=estimands, **options)

    found = mean_rows((chance, result(z)) for z, chance in assignments(world.p))
    assert headline_mean(found) == pytest.approx(world.effects[seen].mean(), abs=1e-10)
    assert_as_unbiased_as_plain(
        {key: each for key, each in found.items() if key[1] != "direct" or key[2] is None}
    )


@pytest.mark.parametrize("beta", [1, 2])
def test_clusters_and_absorbed_groups(beta):
    world = World(beta, coins=6)
    world.p = np.repeat([0.3, 0.5, 0.6], 2)
    options = QUICK | {"cluster": "c", "absorb": "g", "covariates": "x", "missing_outcome": "exclude"}
    found = mean_rows(
        (
            chance,
            estimate_tte(
                world.edges,
                world.table(z.repeat(2)).assign(c=lambda x: x["id"] // 2 + (x["id"] > 900)),
                "p",
                beta,
                **options,
            ),
        )
        for z, chance in assignments(world.p[::2])
    )
    assert headline_mean(found) == pytest.approx(world.effects.mean(), abs=1e-10)
    assert_as_unbiased_as_plain(found)


def two_sided(world, sources, z):
    """The coins as a table of their own, so that any design can be put on them."""
    edges = world.edges[world.edges["src"] < len(z)]
    return {
        "edges": edges,
        "units": world.units.assign(outcome=world.outcome(z)),
        "sources": sources,
        "covariates": "x",
    }


@pytest.mark.parametrize("beta", [1, 2])
def test_three_arms(beta):
    world = World(beta, coins=3)

    def result(arms):
        sources = pd.DataFrame({"id": range(6), "treatment": [*arms, *ARMS]})
        dose = [{"control": 0, "a": 1, "b": -0.5}[arm] for arm in arms]
        return estimate_tte(**two_sided(world, sources, dose), p=ARMS, beta=beta, **QUICK)

    found = mean_rows(
        (np.prod([ARMS[x] for x in arms]), result(arms)) for arms in itertools.product(ARMS, repeat=3)
    )
    assert headline_mean(found) == pytest.approx(world.effects.mean(), abs=1e-10)
    assert_as_unbiased_as_plain(found)


@pytest.mark.parametrize("beta", [1, 2])
def test_a_slice(beta):
    world = World(beta, coins=3)

    def result(state):
        sources = pd.DataFrame({"id": range(5), "treatment": [*(x - 1 for x in state), 0, 1]}).query(
            "treatment >= 0"
        )
        given = two_sided(world, sources, np.array(state) == 2)
        given["edges"] = pd.concat([given["edges"], pd.DataFrame({"src": [3], "dst": [900], "w": 1})])
        given["units"] = pd.concat([given["units"], pd.DataFrame({"id": [900], "x": 1.0})])
        return estimate_tte(**given, p=0.4, beta=beta, enrolled=0.5, missing_outcome="exclude", **QUICK)

    chances = 0.5, 0.3, 0.2
    found = mean_rows(
        (np.prod(np.take(chances, x)), result(x)) for x in itertools.product(range(3), repeat=3)
    )
    assert headline_mean(found) == pytest.approx(world.effects.mean(), abs=1e-10)
    assert_as_unbiased_as_plain(found)


def test_a_ramp():
    """Each of three clusters has one draw for both stages."""
    world = World(2, coins=3)
    cluster = np.r_[range(3), np.random.default_rng(0).integers(0, 3, UNITS - 3)]
    edges = world.edges[world.edges["src"] < 3]
    shares = 0.2, 0.6

    def result(first):
        stages = []
        for week, p in enumerate(shares):
            z = np.array(first) <= week
            units = world.units.assign(
                outcome=world.outcome(z) + 9 * week, treatment=z[cluster] * 1, c=cluster
            )
            spare = pd.DataFrame({"id": [900, 901], "treatment": [0, 1], "x": 1.0, "c": [8, 9]})
            stages.append(pd.concat([units, spare]).assign(week=week, p=p))
        options = {"stage": "week", "cluster": "c", "covariates": "x", "missing_outcome": "exclude"}
        return estimate_tte(edges, pd.concat(stages), "p", **options, **QUICK)

    chances = np.diff([0, *shares, 1])
    found = mean_rows((np.prod(chances[list(x)]), result(x)) for x in itertools.product(range(3), repeat=3))
    assert headline_mean(found) == pytest.approx(world.effects.mean(), abs=1e-10)


def test_under_strata_a_prediction_s_dependence_is_cancelled(monkeypatch):
    """Classes of friends, half of each treated: a class's other members all move against a source."""
    graph = nx.disjoint_union_all([nx.circulant_graph(6, [1])] * 16)
    edges = nx.to_pandas_edgelist(graph).set_axis(["src", "dst"], axis=1)
    ties = nx.to_numpy_array(graph) + np.eye(96)
    ties[6:] = 0  # only the first class responds
    room = np.arange(96) // 6

    def bias():
        found = []
        for treated in itertools.combinations(range(6), 3):
            z = np.r_[np.isin(range(6), treated), np.arange(90) % 2] * 1
            units = pd.DataFrame({"id": range(96), "treatment": z, "outcome": ties @ z, "room": room})
            found.append(
                estimate_tte(edges, units, strata="room", absorb="room", undirected=True, **QUICK).estimate
            )
        return np.mean(found) / (ties.sum() / 96) - 1

    assert abs(bias()) < 0.02
    monkeypatch.setattr("snipe_spark.network.left_out.LeftOut._through_strata", lambda *_: 0)
    assert bias() > 0.1


@pytest.mark.parametrize("beta", [1, 2])
def test_the_headline_is_its_literal_definition(beta):
    edges, units = random_case(1, n=39, varied=True)
    experiment = Experiment(edges, units, "chance", covariates="before", absorb="region")
    options = Options().updated({"covariates": "before", "absorb": "region"})
    model = Model(experiment._network, read_columns(experiment._network, options), options).surrounded()
    groups = model.network.blocks.total(lambda block: model.columns.values(block, None).groups).T
    hoods = literal.hoods_of(edges, units)

    residuals, _ = literal.left_out(hoods, units["outcome"].to_numpy(), [units["before"]], groups)
    estimate, scores = literal.by_source(hoods, units["treatment"], units["chance"], beta, residuals)
    row = experiment.tte(beta=beta).rows[0]
    assert all(1 < len(set(codes)) < 39 for codes in groups)
    assert (row.estimate, row.variances["score"]) == pytest.approx((estimate, scores @ scores / 39**2))


def test_a_source_in_a_clique_is_credited_with_all_of_its_effect():
    """On a graph of any size, the mean over all assignments rests on this alone."""
    graph = nx.disjoint_union_all(map(nx.complete_graph, [50, 40, 30] + [10] * 10 + [4] * 150))
    edges = nx.to_pandas_edgelist(graph).set_axis(["src", "dst"], axis=1)
    base = np.random.default_rng(0).normal(5, 1, len(graph))

    for k in (0, 130, 500):  # solved, and by the shortcut
        effect = 30.0 * np.isin(range(len(graph)), [k, *graph[k]])
        found = []
        for z in (0, 1):
            units = pd.DataFrame(
                {"id": range(len(graph)), "outcome": base + z * effect, "treatment": 0, "p": 0.0}
            )
            units.loc[k, ["treatment", "p"]] = z, 0.5
            units.loc[len(graph) - 1, ["treatment", "p"]] = 1, 1.0
            found.append(estimate_tte(edges, units, "p", undirected=True, **QUICK).estimate)
        assert np.mean(found) == pytest.approx(effect.mean(), abs=1e-10)


@pytest.mark.parametrize("solved", [0.05, np.inf])
def test_a_constant_changes_nothing_even_with_a_category_of_one(solved, monkeypatch):
    monkeypatch.setattr("snipe_spark.stats.prediction.SOLVED_LEVERAGE", solved)
    edges, units = random_case(n=500)
    units.loc[7, "region"] = "west"
    low, high = (
        estimate_tte(
            edges, units.assign(outcome=units["outcome"] + shift), 0.3, covariates=["region", "before"]
        )
        for shift in (0, 1e6)
    )
    assert high.estimate == pytest.approx(low.estimate, abs=1e-6 * low.std_error)


@pytest.mark.parametrize(("n", "bot"), [(300, 1e6), (3000, 1e9), (3000, -1e4)])
def test_one_bot_in_a_covariate_costs_little(n, bot):
    edges, units = random_case(n=n)
    clean = estimate_tte(edges, units, 0.3, covariates="before", **QUICK)
    units.loc[5, "before"] = bot
    assert estimate_tte(edges, units, 0.3, covariates="before", **QUICK).std_error < 1.1 * clean.std_error


def test_a_source_that_reaches_everybody_is_named_and_can_be_held():
    edges, units = random_case(n=2000, p=0.5)
    truth = 1 + 0.5 * len(edges) / 2000
    edges = pd.concat([edges, pd.DataFrame({"src": 100, "dst": units["id"]})])
    told = Experiment(edges, units, 0.5).diagnose()
    assert told.std_error > 10
    assert any("id 100, reaches 100% of the units" in each and "0 or 1" in each for each in told.warnings)

    units.loc[0, "chance"] = units.loc[0, "treatment"]
    held = estimate_tte(edges, units, "chance")
    assert held.ci_lower < truth < held.ci_upper < truth + 1.5


def test_a_column_named_before_is_the_past():
    edges, units = random_case(n=800)
    named = estimate_tte(edges, units, 0.3, covariates="before")
    units = units.rename(columns={"before": "outcome_before"})
    found = estimate_tte(edges, units, 0.3)
    assert (found.estimate, found.std_error) == pytest.approx((named.estimate, named.std_error))
    assert any('"outcome_before" is taken to be from before the test' in note for note in found.notes)

    newcomers = estimate_tte(
        edges, units.assign(outcome_before=units["outcome_before"].mask(units.index < 30)), 0.3
    )
    assert newcomers.std_error == pytest.approx(found.std_error, rel=0.15)
    assert any("30 units with no value" in note for note in newcomers.notes)
    text = estimate_tte(edges, units.assign(outcome_before="unknown value"), 0.3)
    assert text.estimate == estimate_tte(edges, units.drop(columns="outcome_before"), 0.3).estimate
    assert any("not used as a past" in note for note in text.notes)


def test_every_entry_point_leads_with_the_same_estimator(tmp_path):
    edges, units = random_case(n=1500, p=0.5)
    units = units.rename(columns={"before": "outcome_before"})
    units.to_csv(path := tmp_path / "units.csv", index=False)
    alone = estimate_tte(edges, path, 0.5)
    log = units[["id", "treatment"]].assign(test="one")
    outcomes = units.drop(columns="treatment")
    others = [
        Experiment(edges, units, 0.5).tte(),
        decide(edges, units, 0.5, goals="outcome"),
        scan(edges, outcomes, exposures=log, experiment="test", p=0.5),
    ]
    assert {each.rows[0].estimator for each in (alone, *others)} == {"snipe-reduced"}
    assert [each.estimate for each in others] == pytest.approx([alone.estimate] * 3)

    credits = network_metrics(edges, outcomes)["outcome_network"]
    scores = (4 * units["treatment"] - 2) * (credits - credits.mean())
    assert scores.mean() == pytest.approx(alone.estimate, abs=0.01 * alone.std_error)
    planned = plan(edges, outcomes, outcome="outcome", p=0.5, beta=1).designs[0]
    assert planned.std_error == pytest.approx(alone.rows[0].variances["score"] ** 0.5)


def test_the_direct_effect_of_a_triggered_test_is_as_sharp_as_an_ordinary_readout():
    """Only the exposed are active, so a fit to everybody would predict them badly."""
    edges, units = random_case(n=3000, p=0.5)
    exposed = units.index % 5 == 0
    units["outcome"] = exposed * (units["before"] + units["treatment"])
    log = units.loc[exposed, ["id", "treatment"]]
    result = estimate_tte(edges, units.drop(columns="treatment"), 0.5, exposures=log)
    means = next(row for row in result.rows if row.estimator == "difference-in-means")
    assert result.rows[0].direct_std_error == pytest.approx(means.std_error / 5, rel=0.15)
    assert result.rows[0].direct == pytest.approx(0.2, abs=3 * result.rows[0].direct_std_error)
