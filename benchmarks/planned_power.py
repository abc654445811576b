"""The power that `plan` gives a whole decision, beside the share of simulated tests that launch.

Usage: python -m benchmarks.planned_power [--draws N]
"""

from __future__ import annotations

import argparse
import logging
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.replay import Record, in_parallel
from snipe_spark import decide, plan

USERS = 4000
START = pd.Timestamp("2026-03-02")
METRICS = {
    "sent": "count where kind=message",
    "days": "days where kind=message",
    "crashes": "count where kind=crash",
    "delay": "mean:seconds where kind=message",
    "slow": "p90:seconds where kind=message",
}
DECISIONS: dict[str, dict[str, Any]] = {
    "the goal binds": {"goals": "sent", "guardrails": "crashes<40%"},
    "the guardrail binds": {"goals": "sent", "guardrails": "crashes<12%", "assume": "crashes=no-spillover"},
    "days and a mean": {"goals": "days", "guardrails": "delay<3%"},
    "a percentile": {"goals": "sent", "guardrails": "slow<5%"},
}
LIFT = 0.1  # of the messages


def logs(rng: np.random.Generator, z: np.ndarray[Any, Any]) -> dict[str, Any]:
    keen = np.random.default_rng(0).gamma(3, 1 / 3, USERS)
    sender = np.repeat(np.arange(USERS), rng.poisson(24 * keen))
    size = len(sender)
    day = rng.uniform(-14, 14, size)
    other = rng.integers(USERS, size=size)
    is_message = rng.random(size) < 0.8
    lift = LIFT * (0.3 * z[sender] + 0.7 * z[other]) * (day >= 0) * is_message
    events = pd.DataFrame(
        {
            "id": sender,
            "other": other,
            "time": START + pd.to_timedelta(day, "D").round("s"),
            "kind": np.where(is_message, "message", "crash"),
            "seconds": rng.lognormal(0, 0.5, size),
        }
    )
    window = {"start": "2026-03-02", "end": "2026-03-16", "p": 0.5, "parties": "other"}
    return window | {"events": events[2 * rng.random(size) < 1 + lift]}


def compared(name: str, draws: int) -> list[Record]:
    logging.getLogger("snipe_spark").setLevel(logging.ERROR)
    rng = np.random.default_rng(1)
    asked = DECISIONS[name]
    asked = asked | {
        "metrics": {x: y for x, y in METRICS.items() if x in asked["goals"] + asked["guardrails"]}
    }
    results = []
    for _ in range(draws):
        z = rng.integers(2, size=USERS)
        exposures = pd.DataFrame({"id": range(USERS), "treatment": z})
        results.append(decide(exposures=exposures, **logs(rng, z), **asked))
    lift = np.mean([each.rows[0].lift or 0 for each in results]) if asked["goals"] == "days" else LIFT
    planned = plan(**logs(rng, np.zeros(USERS)), **asked, effect=f"{100 * lift}%").decision
    assert planned
    launched = np.mean([each.verdict == "launch" for each in results])
    return [
        {"decision": name, "planned": 100 * planned.power, "launched": 100 * launched, "binds": planned.binds}
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    draws = parser.parse_args().draws
    print(in_parallel(compared, [(name, draws) for name in DECISIONS]).round().to_string(index=False))


if __name__ == "__main__":
    main()
