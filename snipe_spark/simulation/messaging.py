"""The logs of a messaging test whose ordinary readout has the wrong sign.

Suggested replies make treated users send a little more, and their duller messages get far fewer answers.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.options.specs import scalar
from snipe_spark.output.folder import Folder
from snipe_spark.output.result import FORMAT_VERSION
from snipe_spark.output.spreadsheet import csv_bytes
from snipe_spark.output.wording import percent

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
    if other := settings.keys() - {"nodes", "seed"}:
        raise InputError(f"--logs takes only --nodes and --seed, and not --{min(other).replace('_', '-')}.")
    users, seed = (scalar(name, int, settings[name]) for name in ("nodes", "seed"))
    if not (100 <= users <= _MOST_USERS and seed >= 0):
        raise InputError(f"--logs needs 100 to {_MOST_USERS:,} nodes, and a seed of 0 or more.")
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
    document = {
        "format_version": FORMAT_VERSION,
        "settings": settings | {"logs": True},
        "lift": _AS_SENDER + _AS_RECEIVER,
    }
    tables = csv_bytes(pa.table(exposures)), csv_bytes(pa.table(events).filter(sent))
    folder.write(dict(zip(FILES, (json.dumps(document, indent=2).encode(), *tables), strict=True)))
    return document


def summary(document: Mapping[str, Any], folder: Folder) -> str:
    return (
        f"Wrote the logs of {document['settings']['nodes']:,} users to {folder.path}.\n"
        f"True lift in messages: {percent(document['lift'])}"
    )
