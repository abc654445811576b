"""The gauntlet's worlds: experiments as people run them, and as a newcomer would analyse them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from snipe_spark.core.arrays import Array
from snipe_spark.options.definitions import Settings
from snipe_spark.simulation.outcomes import SHAPES, without_loops


@dataclass(frozen=True)
class Trial:
    units: pd.DataFrame
    truth: float
    typed: Settings | None  # a newcomer's options; None if the remedy is the only way to run it
    named: str | None = None  # what a warning should say; None in a sound world
    remedy: Settings | None = None
    edges: pd.DataFrame | None = None  # if not the graph's own


@dataclass
class Stage:
    """A graph, and outcomes on it that stay the same from draw to draw."""

    others: csr_array  # row i lists those who affect i
    rng: np.random.Generator
    effects: str = "share"  # or "degree": baselines and effects that grow with degree
    base: Array = field(init=False)

    def __post_init__(self) -> None:
        self.n = self.others.shape[0]
        self.degree = np.diff(self.others.indptr)
        fixed = np.random.default_rng(0)
        pairs = self.others.tocoo()
        self.edges = pd.DataFrame({"src": pairs.col, "dst": pairs.row})
        growth = np.log1p(self.degree) / np.log1p(self.degree).mean() if self.effects == "degree" else 1.0
        self.base = fixed.normal(5, 1, self.n) * growth
        self.spill = fixed.gamma(4, 1.5 / 4, self.n) * growth
        self.traits = fixed.normal(size=self.n), fixed.choice(["north", "south", "east"], self.n)

    def coins(self, p: float | Array = 0.5) -> Array:
        return np.asarray((self.rng.random(self.n) < p) * 1)

    def outcome(self, z: Array, shape: str = "straight") -> Array:
        return np.asarray(self.base + 0.5 * z + self.spill * SHAPES[shape](self.others @ z, self.degree))

    def truth(self, shape: str = "straight") -> float:
        return float((self.outcome(np.ones(self.n), shape) - self.outcome(np.zeros(self.n), shape)).mean())

    def units(self, z: Array, y: Array | None = None, **columns: object) -> pd.DataFrame:
        table = {"id": np.arange(self.n), "treatment": z, "outcome": self.outcome(z) if y is None else y}
        return pd.DataFrame(table | columns)


def sound(p: float, stage: Stage) -> Trial:
    """With a covariate, segments, outcomes missing at random, and columns that are not the design's."""
    z = stage.coins(p)
    index = np.arange(stage.n)
    y = np.where(stage.rng.random(stage.n) < 0.05, np.nan, stage.outcome(z))
    joined = np.datetime_as_string(np.datetime64("2026-03-01") + index % 14)
    units = stage.units(z, y, before=stage.base + stage.traits[0], region=stage.traits[1], joined=joined)
    units = units.assign(team=index // 12, uses=z * stage.rng.poisson(6, stage.n))
    return Trial(
        units, stage.truth(), {"p": p, "covariates": "before", "by": "region", "missing_outcome": "exclude"}
    )


def classes(size: int, recorded: bool, stage: Stage) -> Trial:
    group = np.minimum(np.arange(stage.n) // size, stage.n // size - 1)
    rank = pd.Series(stage.rng.random(stage.n)).groupby(group).rank().to_numpy()
    z = (rank <= np.bincount(group)[group] // 2) * 1
    if not recorded:
        return Trial(stage.units(z), stage.truth(), {"p": 0.5}, "--strata")
    return Trial(stage.units(z, room=group), stage.truth(), {"p": 0.5}, "--strata room", {"strata": "room"})


def forgotten_clusters(stage: Stage) -> Trial:
    team = np.arange(stage.n) // 20
    units = stage.units(stage.coins()[team], team=team)
    return Trial(units, stage.truth(), {"p": 0.5}, "--cluster team", {"p": 0.5, "cluster": "team"})


def traffic(share: float, stage: Stage) -> Trial:
    inside = stage.coins(share)
    units = stage.units(stage.coins() * inside)[inside == 1]
    return Trial(
        units, stage.truth(), {"p": 0.5, "unknown_ids": "ignore"}, "--enrolled", {"p": 0.5, "enrolled": share}
    )


def split_changed(stage: Stage) -> Trial:
    late = stage.traits[0] > 0
    z = stage.coins(np.where(late, 0.5, 0.1))
    units = stage.units(z, stage.outcome(z) + 3 * late, entered=np.where(late, "2026-03-09", "2026-03-02"))
    return Trial(units, stage.truth(), {"p": 0.3}, "--strata entered", {"strata": "entered"})


def three_arms(stage: Stage) -> Trial:
    shares = {"control": 0.5, "a": 0.25, "b": 0.25}
    arm = stage.rng.choice(list(shares), stage.n, p=list(shares.values()))
    units = stage.units(arm, stage.outcome((arm == "a") - 0.5 * (arm == "b")))
    return Trial(units, stage.truth(), {"p": 0.25}, "control=", {"p": shares})


def wrong_p(stage: Stage) -> Trial:
    return Trial(stage.units(stage.coins(0.3)), stage.truth(), {"p": 0.5}, "--p", {"p": 0.3})


def controls_drop_out(stage: Stage) -> Trial:
    y = stage.outcome(z := stage.coins())
    units = stage.units(z, np.where((z == 0) & (y < 5.5), np.nan, y))
    return Trial(units, stage.truth(), {"p": 0.5, "missing_outcome": "exclude"}, "--missing-outcome")


def moved_covariate(stage: Stage) -> Trial:
    y = stage.outcome(z := stage.coins())
    units = stage.units(z, y, visits=y + stage.rng.normal(0, 0.3, stage.n))
    return Trial(units, stage.truth(), {"p": 0.5, "covariates": "visits"}, "--covariate visits", {"p": 0.5})


def curved(shape: str, p: float, stage: Stage) -> Trial:
    z = stage.coins(p)
    units = stage.units(z, stage.outcome(z, shape))
    return Trial(units, stage.truth(shape), {"p": p}, "--curved", {"p": p, "curved": True})


def ramp(shape: str, trend: float, stage: Stage) -> Trial:
    draw = stage.rng.random(stage.n)
    weeks = []
    for week, share in enumerate((0.1, 0.5, 0.9)):
        z = (draw < share) * 1
        y = stage.outcome(z, shape) + trend * week + stage.rng.normal(0, 0.3, stage.n)
        weeks.append(stage.units(z, y, week=week, share=share))
    return Trial(pd.concat(weeks), stage.truth(shape), None, remedy={"p": "share", "stage": "week"})


def two_hops(stage: Stage) -> Trial:
    reach = without_loops(csr_array((stage.others + stage.others @ stage.others > 0) * 1.0))
    reach.eliminate_zeros()
    wide = Stage(reach, stage.rng, stage.effects)
    return Trial(wide.units(wide.coins()), wide.truth(), {"p": 0.5}, "--hops", {"p": 0.5, "hops": 2})


def idle_ties(weak_share: float, stage: Stage) -> Trial:
    """The graph's own ties are the strong ones, and weak ones make the degree up to 100."""
    fixed = np.random.default_rng(1)
    most = int(stage.degree.max())
    row = np.repeat(np.arange(stage.n), 100 - most)
    weak = csr_array(
        (np.ones(len(row)), (row, (row + fixed.integers(1, stage.n, len(row))) % stage.n)), stage.others.shape
    )
    pairs = weak.tocoo()
    z = stage.coins()
    strong = stage.edges.assign(messages=20 + fixed.integers(0, 30, len(stage.edges)))
    edges = pd.concat(
        [
            strong,
            pd.DataFrame({"src": pairs.col, "dst": pairs.row, "messages": fixed.integers(1, 4, weak.nnz)}),
        ]
    )
    y = stage.outcome(z) + weak_share * stage.spill * (
        weak @ z / (100 - most) - stage.others @ z / np.maximum(stage.degree, 1)
    )
    whole = {"p": 0.5, "weight": "messages"}
    pruned = {"p": 0.5, "weight": "messages", "strongest": most}
    if weak_share:
        return Trial(stage.units(z, y), stage.truth(), pruned, "--strongest", edges=edges)
    return Trial(stage.units(z, y), stage.truth(), whole, None, pruned, edges)


def straight(p: float, stage: Stage) -> Trial:
    return Trial(stage.units(stage.coins(p)), stage.truth(), {"p": p})


CURVES = ("any-friend", "square-root", "square", "saturating", "majority")
WORLDS: dict[str, Callable[[Stage], Trial]] = {
    **{f"sound, p = {p}": partial(sound, p) for p in (0.5, 0.2)},
    "straight": partial(straight, 0.5),
    **{f"strata of {size}": partial(classes, size, True) for size in (10, 20, 100)},
    "strata of 20, not recorded": partial(classes, 20, False),
    "forgotten clusters": forgotten_clusters,
    **{f"slice of {share:.0%}": partial(traffic, share) for share in (0.1, 0.25, 0.5)},
    "split changed": split_changed,
    "three arms": three_arms,
    "wrong p": wrong_p,
    "controls drop out": controls_drop_out,
    "covariate after treatment": moved_covariate,
    **{f"curve: {shape}": partial(curved, shape, 0.5) for shape in CURVES},
    **{f"curve at p = 0.2: {shape}": partial(curved, shape, 0.2) for shape in CURVES[:2]},
    "two hops": two_hops,
    "idle ties": partial(idle_ties, 0.0),
    "weak ties carry half": partial(idle_ties, 0.5),
    **{f"ramp with a trend: {shape}": partial(ramp, shape, 4) for shape in ("cube", "saturating")},
}
