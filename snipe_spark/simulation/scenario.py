"""A graph and an experiment of any size, made in independent chunks: the same data on both engines."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import MAX_OUTCOMES
from snipe_spark.options.definitions import Options, Settings
from snipe_spark.options.specs import ramp_shares
from snipe_spark.simulation.outcomes import SHAPES, ProductMetric
from snipe_spark.stats.rerandomisation import random_words

_CHUNK_EDGES = 1_000_000
_COMMUNITY = 50
_REGIONS = np.array(["north", "south", "east", "west"])


class Chunk(NamedTuple):
    edges: pa.Table
    units: pa.Table
    effects: Array  # arms × outcomes, summed over the units


@dataclass(frozen=True)
class Scenario:
    nodes: int = 50_000
    degree: float = 10
    graph: str = "random"  # or "power-law", "communities"
    hub_degree: int = 0
    p: float | str | dict[str, float] = 0.5
    vary_p: bool = False
    beta: int = 1
    outcomes: int = 1
    ids: str = "integer"  # or "uuid"
    seed: int = 0
    strata: int = 0  # their size
    enrolled: float | None = None
    shape: str | None = None
    ramp: tuple[float, ...] = ()
    trend: float = 0.0

    @staticmethod
    def of(given: Settings) -> Scenario:
        if "ramp" in given and given.keys() & {"p", "vary_p", "strata", "enrolled"}:
            raise InputError(
                "--ramp sets the shares by itself: it does not go with --p, --vary-p, --strata or --enrolled."
            )
        scenario = Scenario(**given)
        scenario = replace(
            scenario, p=scenario.options.p or 0.5, ramp=ramp_shares(given["ramp"]) if "ramp" in given else ()
        )
        scenario.check()
        return scenario

    @property
    def options(self) -> Options:
        given = {"p": self.p, "beta": self.beta, "outcome": self.outcome_names, "enrolled": self.enrolled}
        return Options().updated(given)

    def check(self) -> None:
        clashes = {
            "Give --p as a number, or as the arms": isinstance(self.p, str),
            "--vary-p does not go with --strata or several arms": self.vary_p
            and (self.strata or self.options.arms),
            "--shape and --beta both set the curve: give one": self.shape and self.beta > 1,
            "--trend is the rise between stages, so it needs --ramp": self.trend and not self.ramp,
            "--strata is their size: from 2 to the number of nodes": not (
                self.strata == 0 or 1 < self.strata <= self.nodes
            ),
        }
        for message, clash in clashes.items():
            if clash:
                raise InputError(message + ".")
        if not (
            20 <= self.nodes <= 10**10
            and 0 < self.degree <= min(self.nodes / 2, 10_000)
            and 0 <= self.hub_degree < self.nodes
            and self.seed >= 0
        ):
            raise InputError(
                "A simulation needs at least 20 nodes, a degree of at most half of them, a hub degree "
                "below their number, and a seed of 0 or more."
            )

    @property
    def outcome_names(self) -> list[str]:
        return [
            "outcome" if k == 1 else f"outcome_{k}"
            for k in range(1, min(self.outcomes, MAX_OUTCOMES + 1) + 1)
        ]

    @property
    def chunk_nodes(self) -> int:
        return int(_CHUNK_EDGES / max(self.degree, 4))

    def _words(self, nodes: Array, stream: int) -> Array:
        """Random bits that any chunk can work out for any node."""
        salt = random_words(np.array([self.seed % 2**63]), stream, 1)[0, 0]
        return random_words(nodes.astype(np.uint64) ^ salt, 0, 1)[:, 0]

    def _inside(self, nodes: Array) -> Array:
        return self._words(nodes, 4) / 2.0**64 < self.enrolled if self.enrolled else np.ones(len(nodes), bool)

    def _draws(self, nodes: Array) -> Array:
        """Each node's uniform number. Within strata, its place in its stratum's order; 1 if not enrolled."""
        if not self.strata:
            return np.where(self._inside(nodes), self._words(nodes, 1) / 2.0**64, 1)
        strata, place = np.unique(nodes // self.strata, return_inverse=True)
        members = (strata[:, None] * self.strata + np.arange(self.strata)).ravel()
        inside = (self._inside(members) & (members < self.nodes)).reshape(-1, self.strata)
        rank = (
            np.where(inside, self._words(members, 1).reshape(inside.shape) / 2.0**64, 2).argsort().argsort()
        )
        draws = (rank + 0.5) / np.maximum(inside.sum(axis=1, keepdims=True), 1)
        return np.asarray(np.where(inside, draws, 1)[place, nodes % self.strata])

    def _design(self, nodes: Array, share: float | None) -> tuple[Array, Array]:
        """Each node's arm, from 0 for control, and its p; or those at a stage with this `share`."""
        chances = (share,) if share else self.options.chances or ()
        draws = self._draws(nodes)
        if len(chances) > 1:
            return (np.searchsorted(np.cumsum(chances), draws, side="right") + 1) % (len(chances) + 1), draws
        slack = min(chances[0], 1 - chances[0]) / 2 * self.vary_p
        p = np.round(chances[0] + slack * (self._words(nodes, 0) / 2.0**63 - 1), 9)
        return (draws < p).astype(np.int64), p

    def _outcome(
        self, metric: ProductMetric, own: Array, treated: Sequence[Array], neighbours: Array
    ) -> Array:
        """`treated` counts the neighbours in each arm. The k-th arm's effects are 1/k of the first's."""
        gains = [
            metric.responding(own == arm, SHAPES[self.shape](count, neighbours))
            if self.shape
            else metric.outcomes(own == arm, count / np.maximum(neighbours, 1), self.beta)
            for arm, count in enumerate(treated, 1)
        ]
        return np.asarray(
            gains[0] + sum((each - metric.baseline) / arm for arm, each in enumerate(gains[1:], 2))
        )

    def _names(self, nodes: Array) -> pa.Array:
        if self.ids == "integer":
            return pa.array(nodes)
        distinct, position = np.unique(nodes, return_inverse=True)
        halves = zip(self._words(distinct, 2).tolist(), self._words(distinct, 3).tolist(), strict=True)
        return pa.array([str(uuid.UUID(int=high << 64 | low)) for high, low in halves], pa.string()).take(
            position
        )

    def _edges(self, units: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The distinct edges into `units`. Node 0 is the hub, if there is one."""
        n = self.nodes
        degree = max(self.degree - 2 * self.hub_degree / self.nodes, 1)
        # Under a power law with exponent 3, a node's share of the edges falls as its rank^(−1/2).
        weight = (
            np.sqrt(n) * (np.sqrt(units + 1) - np.sqrt(units))
            if self.graph == "power-law"
            else np.ones(len(units))
        )
        dst = np.repeat(units, rng.poisson(degree * weight))
        src = (n * rng.random(len(dst)) ** (2 if self.graph == "power-law" else 1)).astype(np.int64)
        if self.graph == "communities":
            src = np.where(rng.random(len(dst)) < 0.9, (dst - dst % _COMMUNITY + src % _COMMUNITY) % n, src)
        followers = units[rng.random(len(units)) < self.hub_degree / n]
        followed = rng.choice(n, self.hub_degree if units[0] == 0 else 0, replace=False)
        cells = np.unique(np.concatenate([(dst - units[0]) * n + src, (followers - units[0]) * n, followed]))
        row, src = np.divmod(rng.permutation(cells), n)
        return src[src != row + units[0]], row[src != row + units[0]]

    def chunk(self, index: int) -> Chunk:
        rng = np.random.default_rng([self.seed, index])
        units = np.arange(index * self.chunk_nodes, min((index + 1) * self.chunk_nodes, self.nodes))
        src, row = self._edges(units, rng)
        neighbours = np.bincount(row, minlength=len(units))
        labels = self.options.arms
        arms = range(1, max(len(labels), 2))
        metrics = [ProductMetric.draw(neighbours, rng) for _ in self.outcome_names]
        traits = {
            "before": metrics[0].baseline * rng.lognormal(0, 0.15, len(units)),
            "region": rng.choice(_REGIONS, len(units)),
        }
        stages = []
        for stage, share in enumerate(self.ramp or [None]):
            own, p = self._design(units, share)
            others = self._design(src, share)[0]
            treated = [np.bincount(row, others == arm, len(units)) for arm in arms]
            columns = {"id": self._names(units), "treatment": pa.array(labels).take(own) if labels else own}
            columns |= (
                {"propensity": p} if self.vary_p else {"stratum": units // self.strata} if self.strata else {}
            )
            columns |= {"stage": np.full(len(units), stage + 1), "share": p} if share else {}
            for name, metric in zip(self.outcome_names, metrics, strict=True):
                columns[name] = self._outcome(metric, own, treated, neighbours) + self.trend * stage
            stages.append(pa.table(columns | traits).filter(self._inside(units)))
        launched = [
            [
                (
                    self._outcome(
                        m, np.full(len(units), arm), [neighbours * (k == arm) for k in arms], neighbours
                    )
                    - m.baseline
                ).sum()
                for m in metrics
            ]
            for arm in arms
        ]
        edges = pa.table({"src": self._names(src), "dst": self._names(units).take(row)})
        return Chunk(edges, pa.concat_tables(stages), np.array(launched))
