"""Experiments on a real log of interactions. Treatment moves the chance that each real event happens."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snipe_spark.core.arrays import Array

USUAL = 0.6  # the chance of an event with nobody treated
LOGS_HELP = "FILE:START:DAYS, of a Parquet file with user, other and time"


class Interactions:
    def __init__(self, given: str, seed: int = 0):
        logging.getLogger("snipe_spark").setLevel(logging.ERROR)
        path, start, days = given.split(":")
        self.name = Path(path).stem
        self.rng = np.random.default_rng(seed)
        end = pd.Timestamp(start) + pd.Timedelta(days=int(days))
        self.window = {"start": start, "end": str(end.date())}
        rows = pd.read_parquet(path)
        rows = rows[(rows["time"] < end) & (rows["user"] != rows["other"])]
        users, codes = np.unique(rows[["user", "other"]], return_inverse=True)
        self.n = len(users)
        self.real = pd.DataFrame(codes.reshape(-1, 2), columns=["id", "other"]).assign(
            time=rows["time"].to_numpy()
        )
        older = self.real["time"] < start
        self.before = self.real[older & (self.rng.random(len(older)) < USUAL)]
        self.possible = self.real[~older]
        self.sender = self.possible["id"].to_numpy()
        self.receiver = self.possible["other"].to_numpy()
        self.luck = self.rng.random(len(self.possible))
        self.answered = self.rng.random(len(self.possible)) < 0.5

    def coins(self, p: float = 0.5) -> Array:
        return np.asarray(self.rng.random(self.n) < p, dtype=int)

    def exposures(self, z: Array) -> pd.DataFrame:
        return pd.DataFrame({"id": range(self.n), "treatment": z})

    def happen(self, lift: Array | float) -> Array:
        """For each possible event, and then for an answer to each: whether it does."""
        return np.append(self.luck < USUAL * (1 + lift), np.zeros(len(self.luck), bool))

    def mean_by(self, user: Array, values: Array) -> Array:
        """For each event, the mean over those of the same user."""
        return np.asarray((np.bincount(user, values) / np.maximum(np.bincount(user), 1))[user])

    def truth(self, world: World) -> float:
        return float(world(self, np.ones(self.n)).sum() - world(self, np.zeros(self.n)).sum()) / self.n

    def tables(self, worlds: Mapping[str, World], z: Array) -> dict[str, Any]:
        """The options of one analysis, with a metric for each world."""
        answers = self.possible.rename(columns={"id": "other", "other": "id"})
        counted = {name: 1.0 * world(self, z) for name, world in worlds.items()}
        during = pd.concat([self.possible, answers]).assign(**counted)[np.any([*counted.values()], axis=0)]
        return self.window | {
            "exposures": self.exposures(z),
            "events": pd.concat([self.before.assign(**dict.fromkeys(worlds, 1.0)), during]),
            "metrics": [f"{name}=sum:{name}" for name in worlds],
            "parties": "other",
        }


World = Callable[[Interactions, Array], Array]


def at_both_ends(as_sender: float, as_receiver: float) -> World:
    return lambda log, z: log.happen(as_sender * z[log.sender] + as_receiver * z[log.receiver])


def needs_both(log: Interactions, z: Array) -> Array:
    return log.happen(0.5 * z[log.sender] * z[log.receiver])


def replies(log: Interactions, z: Array) -> Array:
    sent = log.happen(0.4 * z[log.sender])[: len(log.luck)]
    return np.append(sent, sent & log.answered)


def passing_on(log: Interactions, z: Array) -> Array:
    """Whoever hears from treated users writes more to everybody."""
    heard = np.zeros(log.n)
    heard[log.receiver] = log.mean_by(log.receiver, z[log.sender])
    return log.happen(0.4 * z[log.sender] + 0.2 * heard[log.sender])


def crowding_out(log: Interactions, z: Array) -> Array:
    """Each receiver's attention is fixed."""
    return log.happen(0.4 * (z[log.sender] - log.mean_by(log.receiver, z[log.sender])))


def rivals(log: Interactions, z: Array) -> Array:
    """Each sender's effort is fixed."""
    return log.happen(0.4 * (z[log.receiver] - log.mean_by(log.sender, z[log.receiver])))


OF_PARTIES: dict[str, World] = {
    "both_ends": at_both_ends(0.1, 0.4),
    "needs_both": needs_both,
    "replies": replies,
}
OF_THIRD_PARTIES: dict[str, World] = {
    "passing_on": passing_on,
    "crowding_out": crowding_out,
    "rivals": rivals,
}
