"""How much of what happens during a test follows the ties from before it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from snipe_spark.core.columns import as_mask
from snipe_spark.core.summary import Summary
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.partitioning import hashes, split_by_value
from snipe_spark.inputs.ids import ids

_SAMPLED = 1_000_000  # rows, by pair


@dataclass(frozen=True)
class Coverage(Summary):
    older: int
    older_pairs: int
    during: int
    followed: int  # of those, the ones whose pair has an older row


@dataclass(frozen=True)
class Meetings:
    """The ties of the graph, beside the pairs that met during the test."""

    rows: Sequence[Dataset[pa.Table]]  # src, dst, and whether the row is `older` than the test
    size: int
    undirected: bool
    of_events: bool = False  # the test's pairs come from its events, and not from dated edges

    def coverage(self, engine: Engine, key: pa.DataType, blocks: int) -> Coverage | None:
        share = min(1.0, _SAMPLED / max(self.size, 1))
        sent = partial(_sampled_pairs, key, self.undirected, share, blocks)
        return engine.shuffle([each.flat_map(sent) for each in self.rows], blocks).reduce(_coverage)


def _sampled_pairs(
    key: pa.DataType, undirected: bool, share: float, blocks: int, rows: pa.Table
) -> Iterator[tuple[int, pa.Table]]:
    ends = {"src": ids(rows["src"], key), "dst": ids(rows["dst"], key), "older": rows["older"]}
    known = pa.table(ends).drop_null()
    src = hashes(known["src"])
    dst = hashes(known["dst"])
    pair = src + (dst if undirected else dst * np.uint64(3))
    sampled = (src != dst) & (pair >> np.uint64(11) < share * 2.0**53)
    found = pa.table({"pair": pair[sampled].view(np.int64), "older": known["older"].filter(sampled)})
    return split_by_value("pair", blocks, found)


def _coverage(group: tuple[int, list[pa.Table]]) -> Coverage:
    rows = pa.concat_tables(group[1])
    pair = np.asarray(rows["pair"])
    older = as_mask(rows["older"])
    known = np.unique(pair[older])
    return Coverage(
        int(older.sum()), len(known), int((~older).sum()), int(np.isin(pair[~older], known).sum())
    )
