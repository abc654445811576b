"""How much of what happens during a test follows the ties from before it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from snipe_spark.core.summary import Summary
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.engines.partitioning import hashes
from snipe_spark.formats.values import flags, ids
from snipe_spark.inputs.clock import FOREVER, Clock, Window

_SAMPLED = 1_000_000  # rows, by pair


@dataclass(frozen=True)
class Coverage(Summary):
    older: int
    older_pairs: int
    during: int
    followed: int  # of those, the ones whose pair has an older row


@dataclass(frozen=True)
class DatedEdges:
    rows: Dataset[pa.Table]  # src, dst and `at`
    clock: Clock
    window: Window
    size: int
    undirected: bool

    def coverage(self, engine: Engine, key: pa.DataType, blocks: int) -> Coverage | None:
        share = min(1.0, _SAMPLED / max(self.size, 1))
        pairs = self.rows.flat_map(partial(_pairs, self.clock, self.window, key, self.undirected, share))
        return engine.group_rows(pairs, "pair", blocks).reduce(_coverage)


def _pairs(
    clock: Clock, window: Window, key: pa.DataType, undirected: bool, share: float, rows: pa.Table
) -> Iterator[pa.Table]:
    assert window.start
    ends = pa.table(
        {"src": ids(rows["src"], key), "dst": ids(rows["dst"], key), "at": rows["at"]}
    ).drop_null()
    src = hashes(ends["src"])
    dst = hashes(ends["dst"])
    pair = src + (dst if undirected else dst * np.uint64(3))
    sampled = (src != dst) & (pair >> np.uint64(11) < share * 2.0**53)
    times = clock.read(ends["at"].filter(sampled))[0]
    found = pa.table({"pair": pair[sampled].view(np.int64), "older": times < window.start.at})
    yield found.filter(times < (window.end.at if window.end else FOREVER))


def _coverage(group: Group) -> Coverage:
    pair = np.asarray(group.rows["pair"])
    older = flags(group.rows["older"])
    known = np.unique(pair[older])
    return Coverage(
        int(older.sum()), len(known), int((~older).sum()), int(np.isin(pair[~older], known).sum())
    )
