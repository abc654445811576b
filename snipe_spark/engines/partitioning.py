"""Which block a row belongs to, and which Spark partition a block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from snipe_spark.stats.products import Array


def spread(values: pa.ChunkedArray) -> Array:
    """64 well-mixed bits for each value. They place and seed rows; nothing is matched by them."""
    return pd.util.hash_array(values.to_numpy(), categorize=False)


def positions_by_block(block: Array, blocks: int) -> Iterator[tuple[int, Array]]:
    """Each block that occurs, with its positions in rising order."""
    order = np.argsort(block.astype(np.min_scalar_type(blocks)), kind="stable")
    for index, positions in enumerate(np.split(order, np.cumsum(np.bincount(block))[:-1])):
        if len(positions):
            yield index, positions


def split_rows(rows: pa.Table, block: Array, blocks: int) -> Iterator[tuple[int, pa.Table]]:
    if blocks == 1:
        yield 0, rows
    else:
        yield from ((index, rows.take(positions)) for index, positions in positions_by_block(block, blocks))


def slots(partitions: int) -> list[int]:
    """For each partition, an integer that Spark's hash sends there.

    Hashing the few block numbers themselves would leave a third of the tasks idle and overload others.
    Only the balance depends on this copy of Spark's hash (Murmur3, seed 42), never a result.
    """

    def rotated(value: Array, bits: int) -> Array:
        return (value << np.uint32(bits)) | (value >> np.uint32(32 - bits))

    candidates = np.arange(40 * partitions, dtype=np.uint32)
    mixed = rotated(candidates * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)
    mixed = (rotated(mixed ^ np.uint32(42), 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        mixed = (mixed ^ (mixed >> np.uint32(shift))) * np.uint32(multiplier)
    _, first = np.unique(mixed.view(np.int32) % partitions, return_index=True)
    return [int(slot) for slot in np.resize(first, partitions)]
