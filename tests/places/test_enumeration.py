"""Over every assignment, the estimates in places average to what they estimate."""

import itertools

import numpy as np
import pandas as pd
import pytest

from snipe_spark import estimate_tte
from tests.cases import assignments
from tests.places.worlds import Shops, after, row


def held_but(world, free, chances):
    """The other periods are held in a fixed arm, which gives the prediction much to be fitted on."""
    held = world.coins().astype(float)
    held[0, -2:] = 0, 1
    p = held.copy()
    p[free] = chances

    def given(some):
        z = held.astype(int)
        z[free] = some
        return z

    return given, p


@pytest.mark.parametrize(
    ("shape", "free", "options"),
    [
        pytest.param({"places": 9, "periods": 30}, ([1, 1, 1, 2, 2], [8, 9, 14, 9, 0]), {}, id="many places"),
        pytest.param({"places": 2, "periods": 180}, ([0, 0, 1, 1], [90, 91, 96, 133]), {}, id="two places"),
        pytest.param(
            {"places": 1, "periods": 14, "period": 24, "carry": 24, "before": 28},
            ([0] * 5, [0, 1, 2, 8, 9]),
            {},
            id="one place",
        ),
        pytest.param(
            {"places": 3, "carry": 7, "before": 0},
            ([0, 0, 0, 1, 2], [0, 1, 7, 0, 47]),
            {"reach": "7h"},
            id="no past",
        ),
        pytest.param({"places": 3}, ([0, 0, 1], [0, 1, 47]), {"adjust": False}, id="plain"),
    ],
)
def test_a_schedule(shape, free, options):
    world = Shops(**shape)
    chances = np.linspace(0.3, 0.6, len(free[0]))
    given, p = held_but(world, free, chances)
    options = options | {"p": "p", "checks": False}
    mean = sum(
        chance * row(estimate_tte(**world.logs(given(z), {"p": p}, **options))).estimate
        for z, chance in assignments(chances)
    )
    assert mean == pytest.approx(world.total(given(1)) - world.total(given(0)), abs=1e-9)


def test_the_baseline_of_the_lift():
    world = Shops(places=3)
    free = [0, 0, 1], [10, 11, 11]
    given, p = held_but(world, free, 0.3)
    draws = [
        (row(estimate_tte(**world.logs(given(z), {"p": p}, p="p"))), x)
        for z, x in assignments(np.full(3, 0.3))
    ]
    assert sum(chance * x.estimate / x.lift for x, chance in draws) == pytest.approx(world.total(given(0)))


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("adjust", [True, False])
def test_blocks_with_a_fixed_count(blocks, adjust, use_blocks):
    use_blocks(blocks)
    world = Shops(places=1, periods=8, period=24, carry=20, before=28)
    halves = [each for each in itertools.product((0, 1), repeat=4) if sum(each) == 2]
    options = {"strata": "week", "reach": "20h", "adjust": adjust, "checks": False, "p": None}
    logs = (
        world.logs(np.array(a + b), {"week": np.arange(8) // 4}, **options) for a in halves for b in halves
    )
    assert np.mean([row(estimate_tte(**each)).estimate for each in logs]) == pytest.approx(world.effect)


def test_a_coin_that_all_places_share():
    world = Shops(places=3, periods=40)
    turns = [20, 21, 22, 27]
    held = world.coins()[0]
    p = held.astype(float)
    p[turns] = 0.4

    def given(some):
        z = held.copy()
        z[turns] = some
        return z

    columns = {"p": p, "turn": np.arange(40)}
    mean = sum(
        chance
        * row(estimate_tte(**world.logs(given(z), columns, p="p", cluster="turn", checks=False))).estimate
        for z, chance in assignments(np.full(4, 0.4))
    )
    assert mean == pytest.approx(world.total(given(1)) - world.total(given(0)))


@pytest.mark.parametrize("blocks", [1, 3])
def test_requests(blocks, use_blocks):
    """Each takes from the sales of the next two hours in its shop."""
    use_blocks(blocks)
    rng = np.random.default_rng(0)
    hours = np.sort(rng.uniform(-48, 96, 900)).round(2)
    hours[600:604] = hours[600] + np.array([0, 0, 0.5, 1.9])
    shop = rng.integers(3, size=900)
    shop[600:603] = 1
    later = hours[:, None] - hours
    effects = np.eye(900) * 5 - rng.random((900, 900)) * (shop[:, None] == shop) * (later >= 0) * (
        later < 1.995
    )
    usual = rng.normal(20, 3, 900)
    held = rng.integers(2, size=900) * (hours >= 0)
    free = [600, 601, 602, 603, 899]
    p = held.astype(float)
    p[free] = 0.3, 0.4, 0.5, 0.6, 0.7
    requests = pd.DataFrame({"id": range(900), "shop": shop, "time": after(hours)})
    mean = 0
    for some, chance in assignments(p[free]):
        z = held.copy()
        z[free] = some
        result = estimate_tte(
            exposures=requests.assign(treatment=z, p=p)[hours >= 0],
            events=requests.assign(amount=usual + effects @ z),
            metrics="sales=sum:amount",
            place="shop",
            reach="2h",
            p="p",
            start="2026-03-02",
            end="2026-03-06",
            estimands=["tte", "direct"],
            checks=False,
        )
        mean += chance * np.array([row(result).estimate, row(result, "direct").estimate])
    assert mean[0] == pytest.approx(effects[:, free].sum() / 12)
    assert mean[1] == pytest.approx(np.diag(effects)[free].sum() / 12, rel=0.01)
