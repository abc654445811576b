"""Over every assignment, the parties' estimates average to what they estimate."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from snipe_spark import estimate_tte
from tests.cases import assignments, subsets

PAIRS = [(0, 1), (1, 0), (1, 2), (2, 3), (3, 0), (0, 2)]
SPARE = 3  # users with no event, one in each arm, so that no assignment is refused


class World:
    """An event's amount has a random coefficient for each arm and set of at most `order` of its parties."""

    def __init__(self, events, order, n=4):
        rng = np.random.default_rng(0)
        self.events = events
        self.n = n
        self.coefficients = [
            {s: rng.normal(2, 1, 3) for s in subsets(sorted({*each} & {*range(n)}), 0, order)}
            for each in events
        ]

    def amounts(self, arms):
        return np.array(
            [
                sum(
                    c[max((arms[k] for k in s), default=0)]
                    for s, c in each.items()
                    if all(arms[k] for k in s)
                )
                for each in self.coefficients
            ]
        )

    def mean(self, arms):
        return self.amounts(np.broadcast_to(arms, self.n)).sum() / (self.n + SPARE)

    def analysed(self, arms, treatments=None, columns=None, spare=(0, 1, 1), **options):
        units = pd.DataFrame({"id": range(self.n + len(spare)), **(columns or {})})
        units["treatment"] = [*(arms if treatments is None else treatments), *spare]
        events = pd.DataFrame(
            {
                "id": [each[0] for each in self.events],
                "other": [
                    each[1] if {*map(len, self.events)} == {2} else list(each[1:]) for each in self.events
                ],
                "amount": self.amounts(arms),
            }
        )
        return estimate_tte(
            units=units,
            events=events,
            parties="other",
            metrics="y=sum:amount",
            adjust=False,
            checks=False,
            **options,
        )


def named(result):
    rows = (row for row in result.rows if row.estimator == "snipe-parties")
    return pd.Series(
        {
            " ".join(
                str(x)
                for x in (r.estimand, r.role, r.launched_to, r.rollout, r.arm, r.versus)
                if x is not None
            ): r.estimate
            for r in rows
        },
        dtype=float,
    )


def averaged(draws):
    return sum(chance * named(result) for result, chance in draws)


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize(
    ("events", "order"),
    [
        pytest.param(PAIRS, 2, id="two parties"),
        pytest.param([*PAIRS, (1, 1)], 2, id="named twice"),
        pytest.param([*PAIRS, (1, 99), (99, 2), (98, 99)], 2, id="outside the test"),
        pytest.param([(0, 1, 2), (1, 2, 3), (3,), (2, 0, 0), (3, 99, 1)], 3, id="three parties in lists"),
    ],
)
def test_the_total_the_baseline_and_a_rollout_under_uneven_p(events, order, blocks, use_blocks):
    use_blocks(blocks)
    world = World(events, order)
    p = [0.2, 0.5, 0.7, 0.4]
    options = {"p": "p", "beta": order, "estimands": ["tte", "rollout"], "rollouts": [0, 0.3]}
    columns = {"p": p + [0.5] * SPARE}
    found = averaged((world.analysed(z, columns=columns, **options), c) for z, c in assignments(np.array(p)))
    at_30 = sum(chance * world.mean(z) for z, chance in assignments(np.full(4, 0.3)))
    assert found["tte"] == pytest.approx(world.mean(1) - world.mean(0))
    assert found["rollout 0.0"] == pytest.approx(world.mean(0))
    assert found["rollout 0.3"] == pytest.approx(at_30)
    assert found.filter(like="role").sum() == pytest.approx(found["tte"])


@pytest.mark.parametrize("p", [0.3, 0.5])
def test_each_role_is_what_an_ordinary_test_of_it_would_find(p):
    world = World(PAIRS, 2)
    found = averaged((world.analysed(z, p=p), c) for z, c in assignments(np.full(4, p)))
    for role, slot in {"id": 0, "other": 1}.items():
        slope = sum(
            each[(event[slot],)][1] + p * each[tuple(sorted(event))][1]
            for event, each in zip(PAIRS, world.coefficients, strict=True)
        )
        assert found[f"role {role}"] == pytest.approx(slope / (4 + SPARE))


def test_a_slice():
    world = World(PAIRS, 2)
    chances = {None: 0.6, 0: 0.4 * 0.7, 1: 0.4 * 0.3}
    options = {
        "p": 0.3,
        "enrolled": 0.4,
        "estimands": ["tte", "rollout"],
        "rollouts": [0],
        "spare": (0, 1, None),
    }
    found = averaged(
        (world.analysed([x or 0 for x in states], states, **options), np.prod([chances[x] for x in states]))
        for states in itertools.product(chances, repeat=4)
    )
    assert found["tte"] == pytest.approx(world.mean(1) - world.mean(0))
    assert found["rollout 0.0"] == pytest.approx(world.mean(0))


def test_arms():
    world = World(PAIRS, 2)
    p = {"control": 0.5, "a": 0.2, "b": 0.3}
    names = list(p)
    found = averaged(
        (
            world.analysed(arms, [names[k] for k in arms], p=p, spare=names),
            np.prod([p[names[k]] for k in arms]),
        )
        for arms in itertools.product(range(3), repeat=4)
    )
    assert found["tte a control"] == pytest.approx(world.mean(1) - world.mean(0))
    assert found["tte b control"] == pytest.approx(world.mean(2) - world.mean(0))


def test_clusters():
    world = World(PAIRS, 2)
    cluster = [0, 0, 1, 2]
    options = {"p": 0.3, "cluster": "team", "columns": {"team": [*cluster, 7, 8, 9]}}
    found = averaged((world.analysed(z[cluster], **options), c) for z, c in assignments(np.full(3, 0.3)))
    assert found["tte"] == pytest.approx(world.mean(1) - world.mean(0))


@pytest.mark.parametrize(("order", "small"), [(1, 50), (2, 0)])
def test_strata(order, small, monkeypatch):
    monkeypatch.setattr("snipe_spark.analysis.parties.analysis_plan._SMALL_STRATUM", small)
    world = World([*PAIRS, (4, 5), (5, 0), (6, 2)], order, n=7)
    options = {"strata": "school", "columns": {"school": ["a"] * 7 + ["b"] * SPARE}}
    chosen = list(itertools.combinations(range(7), 3))
    found = averaged((world.analysed(1 * np.isin(range(7), x), **options), 1 / len(chosen)) for x in chosen)
    assert found["tte"] == pytest.approx(world.mean(1) - world.mean(0))


def test_a_stratum_in_a_slice():
    """Each of four users is drawn by a coin. Six idle ones give the stratum room for a pair in each arm."""
    world = World(PAIRS, 2)
    draws = []
    for drawn, chance in assignments(np.full(4, 0.5)):
        inside = [*np.flatnonzero(drawn), *range(4, 10)]
        chosen = list(itertools.combinations(inside, 3))
        for own, ways in Counter(tuple(k for k in each if k < 4) for each in chosen).items():
            z = 1 * np.isin(range(4), own)
            states = [z[k] if drawn[k] else None for k in range(4)]
            idle = [*(1 * (np.arange(6) < 3 - len(own))), None]
            result = world.analysed(z, states, {"school": "a"}, idle, strata="school", enrolled=0.5)
            draws.append((result, chance * ways / len(chosen)))
    assert averaged(draws)["tte"] == pytest.approx((world.mean(1) - world.mean(0)) * (4 + SPARE) / 11)


@pytest.mark.parametrize("order", [1, 2])
def test_a_launch_to_one_segment(order):
    world = World(PAIRS, order)
    options = {"p": 0.3, "beta": order, "launch_by": "plan", "columns": {"plan": list("aabbabb")}}
    found = averaged((world.analysed(z, **options), c) for z, c in assignments(np.full(4, 0.3)))
    assert found["launch a"] == pytest.approx(world.mean([1, 1, 0, 0]) - world.mean(0))
    assert found["launch b"] == pytest.approx(world.mean([0, 0, 1, 1]) - world.mean(0))


@pytest.mark.parametrize(("order", "blocks", "followed"), [(1, 1, 1.0), (2, 3, 1.0), (2, 1, 0.6)])
def test_the_prediction_holds_none_of_a_party_s_events(order, blocks, followed, use_blocks, monkeypatch):
    """Four users with coins make all of the effect, so a fit to their partners' sums would absorb some."""
    use_blocks(blocks)
    monkeypatch.setattr("snipe_spark.analysis.parties.passes.Passes.share", followed)
    world = World([*PAIRS, (0, 1, 2)], order)
    past = pd.DataFrame(
        {"id": [0, 0, 1, 2, 3, 3], "other": [[1], [2], [3], [0], [1], [2]], "amount": range(1, 7)}
    )
    p = np.array([0.3, 0.5, 0.6, 0.4])

    def estimates(z):
        events = {"id": [x[0] for x in world.events], "other": [list(x[1:]) for x in world.events]}
        window = pd.DataFrame(events | {"amount": world.amounts(z), "time": "2026-03-03"})
        found = [
            estimate_tte(
                units=pd.DataFrame(
                    {"id": range(7), "treatment": [*z, 0, 1, spare], "p": [*p, 0.0, 1.0, 0.5]}
                ),
                events=pd.concat([past.assign(time="2026-02-27"), window]),
                p="p",
                parties="other",
                metrics="y=sum:amount",
                start="2026-03-01",
                end="2026-03-08",
                checks=False,
                adjust=adjust,
            ).estimate
            for spare, adjust in ((0, True), (1, True), (0, False))
        ]
        return np.array([np.mean(found[:2]), found[2]])

    chances, found = zip(*((chance, estimates(z)) for z, chance in assignments(p)), strict=True)
    adjusted, plain = np.transpose(found)
    assert adjusted @ chances == pytest.approx(world.mean(1) - world.mean(0), abs=1e-10)
    assert np.abs(adjusted - plain).max() > 1
