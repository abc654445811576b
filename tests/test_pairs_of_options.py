"""Any two options give the true effect together, or are refused with a reason."""

import itertools

import numpy as np
import pandas as pd
import pytest

from snipe_spark import InputError, estimate_tte
from tests.messages import Messages

DESIGNS = {
    "uneven p": {"p": "chance"},
    "clusters": {"cluster": "team"},
    "strata": {"strata": "school"},
    "slice": {"enrolled": 0.6},
    "arms": {"p": {"control": 0.4, "new": 0.4, "idle": 0.2}},
    "labels": {"control": "old"},
    "triggered": {},
}
OF_ANY_ROUTE = {
    "segments": {"by": "region"},
    "launches": {"launch_by": "region"},
    "covariate": {"covariates": "before"},
    "looks": {"looks": 3},
    "plain": {"adjust": False},
}
OF_A_GRAPH = {
    "reduced": {"reduce_variance": True},
    "absorb": {"absorb": "region"},
    "cascade": {"cascade": True},
    "curved": {"curved": True},
    "order 2": {"beta": 2},
    "weights": {"weight": "strength", "strongest": 3},
}
OPTIONS = DESIGNS | OF_ANY_ROUTE | OF_A_GRAPH
N = 4000


def assigned(names, rng):
    """The units, who is treated, and whom a launch would treat."""
    index = np.arange(N)
    units = pd.DataFrame(
        {"id": index, "team": index // 4, "school": index // 400, "before": rng.normal(size=N)}
    )
    units["region"] = np.where(units["team"] % 2, "north", "south")
    units["chance"] = np.where(units["school"] % 2, 0.3, 0.6)
    size = 4 if "clusters" in names else 1
    inside = rng.random(N) < (0.6 if "slice" in names else 1)
    launched = (index // 4) % 3 > 0 if "triggered" in names else np.ones(N, bool)
    luck = pd.Series(rng.random(N // size)[index // size]).where(inside & launched)
    if "strata" in names:
        luck = luck.groupby(units["school"]).rank(method="dense", pct=True) - 1e-9
    z = (luck < (units["chance"] if "uneven p" in names else 0.4)).to_numpy()
    labels = ("old", "new") if "labels" in names else ("control", "new" if "arms" in names else "treatment")
    arm = np.where(z, labels[1], np.where((luck > 0.8) & ("arms" in names), "idle", labels[0]))
    units["treatment"] = pd.Series(arm).where(inside & launched)
    return units, 1 * z, 1 * launched


def options_of(names, units):
    options = {"p": 0.4, "checks": False} | OPTIONS[names[0]] | OPTIONS[names[1]]
    if "strata" in names and "arms" not in names:
        options["p"] = None
    if "labels" in names and "arms" in names:
        options["p"] = {"old": 0.4, "new": 0.4, "idle": 0.2}
    if "triggered" not in names:
        return options | {"units": units}
    return options | {
        "units": units.drop(columns="treatment"),
        "exposures": units.dropna()[["id", "treatment"]],
    }


def pairs(*groups):
    names = [name for group in groups for name in group]
    found = [
        each for each in itertools.combinations(names, 2) if each != ("uneven p", "arms")
    ]  # both are --p
    return pytest.mark.parametrize("names", found, ids=" + ".join)


def holds(truth, options):
    try:
        rows = estimate_tte(**options).rows
    except InputError as refusal:
        assert {"curved", "cascade"} & {*options} or {"cluster", "enrolled"} <= {*options}
        assert "does not go with" in str(refusal)
        return
    total = next(row for row in rows if row.arm in (None, "new"))
    assert abs(total.estimate - truth) < 4 * total.std_error
    if options.get("adjust", True):
        assert total.std_error < truth / 2
    parts = [row.estimate for row in rows if row.estimand == "launch" and row.arm in (None, "new")]
    assert len(parts) == 2 * ("launch_by" in options)
    assert not parts or abs(sum(parts) - truth) < 4 * total.std_error


@pairs(DESIGNS, OF_ANY_ROUTE, OF_A_GRAPH)
def test_on_a_graph(names):
    rng = np.random.default_rng(0)
    units, z, launched = assigned(names, rng)
    dst = np.repeat(np.arange(N), 2)
    edges = pd.DataFrame(
        {"src": (dst + rng.integers(1, N, 2 * N)) % N, "dst": dst, "strength": rng.integers(1, 9, 2 * N)}
    )

    def effect(treated):
        return 2 * treated + np.bincount(dst, treated[edges["src"]])

    units["outcome"] = 1 + units["before"] / 2 + effect(z) + rng.normal(0, 0.5, N)
    holds(effect(launched).mean(), options_of(names, units) | {"edges": edges})


@pytest.fixture(scope="module")
def messages():
    return Messages(N, as_sender=0.2, as_receiver=0.4)


@pairs(DESIGNS, OF_ANY_ROUTE)
def test_by_parties(names, messages):
    units, z, launched = assigned(names, np.random.default_rng(0))
    logs = messages.logs(events=messages.events(z), exposures=None)
    holds(messages.gain(launched), logs | options_of(names, units))
