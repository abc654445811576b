import json
from dataclasses import asdict

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from snipe_spark import assign, estimate_tte, plan
from snipe_spark.stats.power import design_variances
from tests import literal
from tests.cases import approximately, assignments, random_case, small_world, subsets
from tests.messages import Messages

QUICK = {"outcome": "before", "variance": "score", "checks": False}


def test_design_variance_equals_enumeration():
    hoods, _, p, outcomes = small_world(0, 7, 1, False)
    y = outcomes(np.zeros(7))
    grams = [
        sum(sum(y[i] for i in range(7) if set(s) <= set(hoods[i])) ** 2 for s in subsets(range(7), m, m))
        for m in (1, 2, 3)
    ]
    true = sum(chance * (literal.weights(hoods, z, p, 3) @ y) ** 2 for z, chance in assignments(p))
    scored = sum(chance * (literal.scores(hoods, z, p, 3, y) ** 2).sum() for z, chance in assignments(p))
    assert design_variances(np.array(grams), 0.3) == pytest.approx((true, scored))


@pytest.mark.parametrize("beta", [1, 2])
def test_planned_error_matches_simulation(beta):
    edges, units = random_case(n=600)
    planned = plan(edges, units, outcome="before", p=0.2, beta=beta).designs[0]
    draws = np.random.default_rng(0).random((160, 600)) < 0.2
    estimates = [estimate_tte(edges, units.assign(treatment=z), 0.2, beta, **QUICK).estimate for z in draws]
    assert planned.std_error == pytest.approx(np.std(estimates), rel=0.15)


def test_without_an_outcome_effects_are_in_standard_deviations():
    ring = pd.DataFrame({"src": range(1000), "dst": np.roll(range(1000), 1)})
    found = plan(ring, p=0.5, beta=1, effect=0.2)
    error = np.sqrt(2 * 4 / 1000)
    assert found.designs[0].std_error == pytest.approx(error)
    assert found.designs[0].detectable_effect == pytest.approx(2.8016 * error, rel=1e-4)
    assert found.designs[0].power == pytest.approx(stats.norm.sf(1.96 - 0.2 / error), abs=1e-3)
    assert "standard deviations" in found.recommendation
    assert json.loads(found.to_json())["designs"][0]["p"] == 0.5


def test_communities_are_randomised_by_cluster():
    found = plan(nx.ring_of_cliques(300, 10))
    assert (found.recommended.design, found.recommended.p) == ("cluster", 0.5)
    assert len(found.plot().axes[0].lines) == 5
    assert len(found.to_pandas()) == 20


def test_a_dense_graph_is_called_too_dense():
    found = plan(nx.gnp_random_graph(300, 0.5, seed=0))
    assert found.recommended is None
    assert "too dense" in found.recommendation


def test_blocks_change_nothing(use_blocks):
    edges, units = random_case(n=300)

    def designs():
        found = plan(
            edges, units.assign(c=units["id"] // 3), outcome="outcome", covariates="before", cluster="c"
        )
        return list(map(asdict, found.designs))

    whole = designs()
    use_blocks(4)
    assert designs() == approximately(whole)


@pytest.mark.parametrize(
    ("planned", "assigned", "analysed"),
    [
        ({"p": 0.5, "strata": "room"}, {"p": 0.5, "strata": "room"}, {"strata": "room"}),
        ({"p": 0.5, "enrolled": 0.3}, {"p": 0.5, "enrolled": 0.3}, {"p": 0.5, "enrolled": 0.3}),
        (*[{"p": {"control": 0.6, "a": 0.1, "b": 0.3}}] * 3,),
        ({"ramp": [0.1, 0.4]}, {"ramp": [0.1, 0.4]}, {"p": "share", "stage": "stage"}),
    ],
)
def test_each_design_is_as_precise_as_planned(planned, assigned, analysed):
    edges, units = random_case(n=1500)
    units = units[["id", "before"]].assign(room=units["id"] // 10)
    units["before"] += units["room"] % 7
    designs = plan(edges, units, outcome="before", **planned).designs
    design = next(each for each in designs if each.design == ("strata" if "strata" in planned else "unit"))

    def table(salt):  # in a slice, the plan counts on everybody's outcome
        drawn = assign(units, salt=str(salt), **assigned)
        return units.merge(drawn[["id", "treatment"]], how="left") if "enrolled" in assigned else drawn

    estimates = [estimate_tte(edges, table(salt), **analysed, **QUICK).estimate for salt in range(90)]
    assert design.std_error == pytest.approx(np.std(estimates), rel=0.17)


def test_a_better_ramp_is_recommended_within_the_highest_share():
    edges, units = random_case(n=50_000)
    alone = units[["id"]].assign(cluster=units["id"])  # so that no clusters are sought
    found = plan(edges, alone, ramp="0.01,0.05,0.25,0.5", max_share=0.9, cluster="cluster")
    given, better = found.designs[:2]
    assert given.ramp == [0.01, 0.05, 0.25, 0.5]
    assert found.recommended == better
    assert max(better.ramp) <= 0.9
    assert better.std_error < given.std_error / 2
    assert "stages of" in str(found)


def test_a_market_is_planned_on_its_measured_side():
    rng = np.random.default_rng(0)
    buyer = rng.integers(3000, size=40_000)
    orders = pd.DataFrame(
        {"id": rng.integers(800, size=(3000, 3))[buyer, rng.integers(3, size=40_000)], "buyer": buyer}
    )
    orders["time"] = pd.Timestamp("2026-03-02") + pd.to_timedelta(rng.integers(-14, 14, 40_000), "D")
    logs = {"events": orders, "measured": "buyer", "metrics": "orders=count", "start": "2026-03-02"}
    sellers = pd.DataFrame({"id": range(800), "treatment": rng.integers(2, size=800)})
    real = estimate_tte(exposures=sellers, p=0.5, **logs)
    assert plan(**logs, effect="1%").recommended.std_error == pytest.approx(real.std_error, rel=0.15)


def test_parties_are_planned_on_a_window_with_no_events_before_it():
    events = Messages(600, 10).events()
    found = plan(events=events, parties="to", metrics="messages=count", start=events["time"].min().floor("D"))
    assert [each.assume for each in found.assumptions] == ["parties", "no-spillover"]
