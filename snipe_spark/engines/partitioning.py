"""Which block a row belongs to and where it stands there, and which Spark partition holds a block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array

_FIRST_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


def spread(values: pa.ChunkedArray) -> Array:
    """64 well-mixed bits for each value. They seed random draws; nothing is matched by them."""
    return np.asarray(pd.util.hash_array(values.to_numpy(), categorize=False))


def hashes(values: pa.ChunkedArray) -> Array:
    """Like `spread`, and several times faster on text. They place and sample rows."""
    if not pa.types.is_string(values.type):
        return spread(values)
    return np.concatenate(
        [np.empty(0, np.uint64), *(_text_hashes(text) for text in values.chunks if len(text))]
    )


def is_sampled(ids: pa.ChunkedArray, share: float) -> Array:
    """The same ids on either engine, and in any blocks."""
    return hashes(ids) >> np.uint64(11) < share * 2.0**53 if share < 1 else np.ones(len(ids), dtype=bool)


def _text_hashes(text: pa.Array) -> Array:
    """Mixes in eight bytes of every value at a time."""
    offsets = np.frombuffer(text.buffers()[1], np.int32)[text.offset : text.offset + len(text) + 1]
    data = np.zeros(offsets[-1] - offsets[0] + 8, np.uint8)
    data[:-8] = np.frombuffer(text.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
    words: Array = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
    start = offsets[:-1] - offsets[0]
    left = np.diff(offsets)
    mixed = left.astype(np.uint64)
    rows = np.arange(len(text))
    while len(rows):
        word = (mixed[rows] ^ words[start] & _FIRST_BYTES[np.minimum(left, 8)]) * np.uint64(
            0x9E3779B97F4A7C15
        )
        mixed[rows] = word ^ word >> np.uint64(29)
        more = np.flatnonzero(left > 8)
        rows = rows[more]
        start = start[more] + 8
        left = left[more] - 8
    return np.asarray(pd.util.hash_array(mixed))


def positions_by_block(block: Array, blocks: int) -> Iterator[tuple[int, Array]]:
    """Each block that occurs, with its positions in rising order."""
    order = np.argsort(block.astype(np.min_scalar_type(blocks)), kind="stable")
    for index, positions in enumerate(np.split(order, np.cumsum(np.bincount(block))[:-1])):
        if len(positions):
            yield index, positions


def split_rows(rows: pa.Table, block: Array, blocks: int) -> Iterator[tuple[int, pa.Table]]:
    rows = rows.combine_chunks()  # or each take would do so again
    return ((index, rows.take(positions)) for index, positions in positions_by_block(block, blocks))


def split_by_value(column: str, blocks: int, rows: pa.Table) -> Iterator[tuple[int, pa.Table]]:
    """Equal values go to the same block, whichever table they are in. None may be null."""
    if blocks == 1:
        return iter([(0, rows)])
    return split_rows(rows, (hashes(rows[column]) % np.uint64(blocks)).astype(np.int64), blocks)


class Positions:
    """Where ids stand among some that are known. One that is not among them gets their number."""

    def __init__(self, known: pa.ChunkedArray):
        self._known = known.combine_chunks()
        self._lookup = None
        if pa.types.is_integer(known.type) and len(known):
            values = known.to_numpy()
            if values.min() >= 0 and values.max() < 8 * len(known):
                # Small ids index a plain array, several times faster than a hash table.
                self._lookup = np.full(values.max() + 2, len(known), dtype=np.int32)
                self._lookup[values] = np.arange(len(known))

    def of(self, wanted: pa.ChunkedArray) -> Array:
        if self._lookup is None:
            return np.asarray(pc.fill_null(pc.index_in(wanted, value_set=self._known), len(self._known)))
        found = np.empty(len(wanted), np.int32)
        start = 0
        for chunk in wanted.chunks if isinstance(wanted, pa.ChunkedArray) else [wanted]:
            values = np.asarray(pc.fill_null(chunk, -1) if chunk.null_count else chunk)
            if values.min(initial=0) < 0:
                values = np.where(values < 0, len(self._lookup), values)
            self._lookup.take(values, mode="clip", out=found[start : start + len(values)])
            start += len(values)
        return found


def positions_among(wanted: pa.ChunkedArray, ids: pa.ChunkedArray) -> pa.Array:
    """Where each wanted id stands in `ids`; null where it does not."""
    if not pa.types.is_integer(ids.type):
        return pc.index_in(wanted, value_set=ids.combine_chunks())
    found = Positions(ids).of(wanted)
    absent = found == len(ids)
    return pa.array(found, mask=absent if absent.any() else None)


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
