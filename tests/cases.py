"""Generated experiments, and ways to compare results."""

import itertools
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from snipe_spark import estimate_tte


def random_case(seed=0, n=60, degree=3, varied=False, p=0.3):
    """Edges with repeats and loops, and units with an effect that spills over."""
    rng = np.random.default_rng(seed)
    src, dst = rng.integers(0, n, (2, n * degree))
    chance = rng.uniform(0.2, 0.7, n).round(3) if varied else np.full(n, p)
    z = (rng.random(n) < chance).astype(int)
    z[:2] = 0, 1
    before = rng.normal(10, 2, n).round(3)
    units = pd.DataFrame(
        {
            "id": np.arange(n) + 100,
            "treatment": z,
            "outcome": (before + z + 0.5 * np.bincount(dst, z[src], n) + rng.normal(size=n)).round(3),
            "visits": rng.poisson(5, n) + 1,
            "before": before,
            "region": rng.choice(["north", "south"], n),
            "chance": chance,
        }
    )
    return pd.DataFrame({"src": src + 100, "dst": dst + 100}), units


def small_world(seed, n, beta, varied):
    """A small graph whose outcomes have a random coefficient for every set of at most β sources."""
    rng = np.random.default_rng(seed)
    hoods = [sorted({i, *map(int, rng.choice(n, rng.integers(1, 5)))}) for i in range(n)]
    coefficients = [{s: rng.normal() + 1 for s in subsets(hood, 0, beta)} for hood in hoods]
    p = rng.uniform(0.2, 0.8, n) if varied else np.full(n, 0.3)

    def outcomes(z):
        return np.array(
            [sum(c * np.prod([z[k] for k in s]) for s, c in unit.items()) for unit in coefficients]
        )

    return hoods, coefficients, p, outcomes


def subsets(items, least, most):
    return [s for size in range(least, most + 1) for s in itertools.combinations(items, size)]


def assignments(p):
    """Every assignment, with its probability."""
    for z in itertools.product((0, 1), repeat=len(p)):
        yield np.array(z), np.prod(np.where(z, p, 1 - p))


def edge_table(hoods):
    return pd.DataFrame([(k, i) for i, hood in enumerate(hoods) for k in hood], columns=["src", "dst"])


def with_both_arms(units):
    """Adds two unmeasured, unconnected rows, so that an all-treated assignment is not refused."""
    spare = {"id": [900, 901], "treatment": [0, 1], "p": units["p"].iloc[0]}
    spare |= {name: ["a", "b"] for name in ("cluster", "segment") if name in units}
    return pd.concat([units, pd.DataFrame(spare)], ignore_index=True)


def analyse_world(hoods, z, p, y, extra=None, checks=False, **options):
    """The checks would double the time of an enumeration, and change no estimate."""
    units = pd.DataFrame({"id": range(len(z)), "treatment": z, "p": p, "outcome": y, **(extra or {})})
    options |= {"p": "p", "missing_outcome": "exclude", "checks": checks}
    return estimate_tte(edge_table(hoods), with_both_arms(units), **options)


def approximately(value, tolerance=1e-9):
    if isinstance(value, dict):
        return {key: approximately(item, tolerance) for key, item in value.items()}
    if isinstance(value, list):
        return [approximately(item, tolerance) for item in value]
    return pytest.approx(value, rel=tolerance, abs=tolerance) if isinstance(value, float) else value


def assert_same(result, expected, tolerance=1e-9):
    assert len(result.rows) == len(expected.rows)
    for row, wanted in zip(result.rows, expected.rows, strict=True):
        assert asdict(row) == approximately(asdict(wanted), tolerance)
    assert result.data == expected.data
    assert list(map(asdict, result.diagnostics)) == approximately(
        list(map(asdict, expected.diagnostics)), tolerance
    )


EVERYTHING = {
    "outcome": ["outcome", "visits"],
    "covariates": ["before"],
    "by": "region",
    "estimands": ["baselines", "direct", "spillover", "order", "rollout", "lift", "ratio"],
    "denominator": "visits",
    "rollouts": [0, 0.4, 1],
    "missing_outcome": "exclude",
    "correction": "holm",
}


def rich_case(varied, text_ids=False):
    """A case that gives every option of `EVERYTHING` something to do."""
    edges, units = random_case(5, n=150, varied=varied)
    units.loc[::11, "outcome"] = np.nan
    if text_ids:
        edges, units = (
            relabelled(edges, lambda i: f"u{i}"),
            units.assign(id=units["id"].map(lambda i: f"u{i}")),
        )
    return edges, units


def relabelled(edges, name):
    """pandas 1.5 has no DataFrame.map."""
    return edges.apply(lambda ends: ends.map(name))


def check_named(result, name):
    return next(check for check in result.diagnostics if check.name == name)


def warned(result):
    return {check.name for check in result.diagnostics if check.status == "warn"}
