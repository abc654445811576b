"""The logs of a messaging test whose ordinary readout has the wrong sign.

Suggested replies make treated users send a little more, and their duller messages get far fewer answers.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from snipe_spark.output.folder import Folder
from snipe_spark.output.wording import percent
from snipe_spark.simulation.generated_logs import nodes_and_seed, write_logs

FILES = "truth.json", "exposures.csv", "events.csv"
_START = np.datetime64("2026-03-02", "s")
_SECONDS = 14 * 86_400  # in the test, and before it
_AS_SENDER = 0.04
_AS_RECEIVER = -0.1
_CHANCE = 0.8  # of a message, with nobody treated
_POSSIBLE = 25  # messages for each user
_MOST_USERS = 1_000_000


def simulate(folder: Folder, given: Mapping[str, Any]) -> dict[str, Any]:
    """Gives the contents of truth.json."""
    settings = {"nodes": 20_000, "seed": 0} | dict(given)
    users, seed = nodes_and_seed("logs", settings, 100, _MOST_USERS)
    rng = np.random.default_rng(seed)
    activity = rng.gamma(2, size=users)
    sender, receiver = rng.choice(users, (2, _POSSIBLE * users), p=activity / activity.sum())
    offset = rng.integers(-_SECONDS, _SECONDS, len(sender))
    treated = rng.random(users) < 0.5
    lift = (offset >= 0) * (_AS_SENDER * treated[sender] + _AS_RECEIVER * treated[receiver])
    events = {
        "id": sender,
        "receiver": receiver,
        "time": pa.array(_START + offset).cast(pa.string()),
        "reported": (rng.random(len(sender)) < 0.05) * 1,
    }
    sent = (rng.random(len(sender)) < _CHANCE * (1 + lift)) & (sender != receiver)
    exposures = {"id": np.arange(users), "treatment": np.where(treated, "treatment", "control")}
    tables = pa.table(exposures), pa.table(events).filter(sent)
    return write_logs(folder, FILES, settings | {"logs": True}, _AS_SENDER + _AS_RECEIVER, tables)


def summary(document: Mapping[str, Any], folder: Folder) -> str:
    return (
        f"Wrote the logs of {document['settings']['nodes']:,} users to {folder.path}.\n"
        f"True lift in messages: {percent(document['lift'])}"
    )
