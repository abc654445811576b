"""Requests that each have a coin of their own: that no id has several, and that neighbours share none."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array, kinds
from snipe_spark.core.columns import numbered
from snipe_spark.core.findings import Finding
from snipe_spark.core.summary import Summary
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.inputs.faults import Fault, Refuser
from snipe_spark.inputs.nodes import chance_columns, repeated_ids
from snipe_spark.inputs.places.schedule import independence
from snipe_spark.options.definitions import Options
from snipe_spark.options.durations import HOUR
from snipe_spark.stats.intervals import p_value

_BUCKETS = 1 << 16
_LEAST_BUCKETS = 30
_SKEW = 1.5  # a sum of squares has a longer tail than the normal
_ALIKE = 0.02


@dataclass(frozen=True)
class _Facts(Summary):
    rows: int
    repeated: Fault | None
    sums: Array  # of 1, the coin and its square, by the hour in a place and by the hour


def _once_each(group: Group) -> Group:
    rows = group.rows
    if not repeated_ids(rows):
        return group
    first = kinds(*(numbered(rows[name]) for name in ("id", "place", "since", "z")))[1]
    return Group(group.block, rows.take(first))


def _inspect(chances: Sequence[str], group: Group) -> _Facts:
    rows = group.rows
    p = sum(np.asarray(rows[name]) for name in chances)
    spread = np.sqrt(p * (1 - p))
    coin = np.divide((np.asarray(rows["z"]) > 0) - p, spread, out=np.zeros(len(rows)), where=spread > 0)
    hour = np.asarray(rows["since"]) // HOUR
    buckets = (hour + 7919 * np.asarray(rows["place"], np.int64)) % _BUCKETS, hour % _BUCKETS
    sums = [[np.bincount(each, x, _BUCKETS) for x in (spread > 0, coin, coin**2)] for each in buckets]
    return _Facts(len(rows), repeated_ids(rows), np.array(sums, float))


def checked_requests(
    engine: Engine, rows: Dataset[pa.Table], blocks: int, options: Options
) -> tuple[Dataset[Group], Finding]:
    """Of parsed rows. One that was logged twice counts once."""
    inspect = partial(_inspect, chance_columns(max(len(options.arms) - 1, 1)))
    groups, found = engine.group_rows(rows, "id", blocks).map(_once_each).pin_with(inspect)
    assert found
    Refuser(found.rows, "exposures")(
        found.repeated,
        f'the same value in column "{options.id}" as another request',
        "A user's treatment may change when and where they come back, so their requests cannot be credited "
        "by place. If each request was randomised, name its column with --id. If the rows are a "
        "switchback's periods, name their ends with --until. Otherwise run a switchback, or leave out "
        "--place and --reach and use --assume no-spillover for the ordinary readout.",
    )
    tests = [(1.0, "")]
    for count, total, squares in found.sums:
        pairs = float(count @ (count - 1))
        mean = total.sum() / max(count.sum(), 1)  # a wrong share is for another check to find
        excess = float(((total - mean * count) ** 2).sum() - squares.sum() + mean**2 * count.sum())
        if (count > 1).sum() >= _LEAST_BUCKETS and abs(excess) > _ALIKE * min(pairs, 10 * count.sum()):
            how = f"Requests that come close together are in one arm {'more' if excess > 0 else 'less'}"
            tests.append((2 * p_value(excess / math.sqrt(2 * pairs) / _SKEW), how))
    return groups, independence(*min(tests))
