"""Between items and the Arrow batches in which Spark hands them to a Python worker.

A pickled item is cut into small rows. Spark batches rows by their number, 10,000 by default, so this bounds
a batch's size, and no item meets the limits on a row, an Arrow array or a Spark Connect message.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

PACKED = "key int, last boolean, item binary"
Batches: TypeAlias = "Iterator[pa.RecordBatch]"
TABLE_ROWS = 1_000_000
ROW_BYTES = 2048
_BATCH_BYTES = 4 << 20


class _Part(NamedTuple):
    key: int
    last: bool  # of its item
    data: memoryview


def packed(items: Iterable[tuple[int, object]]) -> Batches:
    """Small items share a batch, as each batch has a fixed cost."""
    held: list[_Part] = []
    size = 0
    for key, item in items:
        data = memoryview(pickle.dumps(item, protocol=5))
        del item
        for start in range(0, len(data), _BATCH_BYTES):
            held.append(_Part(key, start + _BATCH_BYTES >= len(data), data[start : start + _BATCH_BYTES]))
            if (size := size + len(held[-1].data)) >= _BATCH_BYTES:
                yield _batch(held)
                held = []
                size = 0
        del data
    if held:
        yield _batch(held)


def _batch(parts: list[_Part]) -> pa.RecordBatch:
    keys, closing, data = zip(*parts, strict=True)
    sizes = np.array([len(each) for each in data])
    rows = -(-sizes // ROW_BYTES)
    ends = np.cumsum(rows) - 1
    lengths = np.full(rows.sum(), ROW_BYTES)
    lengths[ends] = sizes - (rows - 1) * ROW_BYTES
    last = np.zeros(len(lengths), dtype=bool)
    last[ends] = closing
    offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(data))]
    item = pa.Array.from_buffers(pa.binary(), len(lengths), buffers)
    return pa.RecordBatch.from_pydict(
        {"key": np.repeat(np.array(keys, np.int32), rows), "last": last, "item": item}
    )


def _keyed(batches: Batches) -> Iterator[tuple[int, object]]:
    begun = bytearray()
    for batch in batches:
        item = batch["item"]
        ends = np.flatnonzero(batch["last"].to_numpy(zero_copy_only=False))
        kind = np.int64 if pa.types.is_large_binary(item.type) else np.int32
        offsets = np.frombuffer(item.buffers()[1], kind, len(item) + 1, item.offset * kind().itemsize)
        data = memoryview(item.buffers()[2])
        start = offsets[0]
        for key, end in zip(batch["key"].to_numpy()[ends].tolist(), offsets[ends + 1].tolist(), strict=True):
            if begun:
                begun += data[start:end]
            # Held in a list, so that this frame does not keep the item alive while it is worked on.
            loaded = [pickle.loads(begun or data[start:end])]
            begun = bytearray()
            start = end
            yield key, loaded.pop()
        begun += data[start : offsets[-1]]


def unpacked(batches: Batches) -> Iterator[object]:
    return map(itemgetter(1), _keyed(batches))


def grouped(batches: Batches) -> Iterator[tuple[int, Iterator[object]]]:
    """Of batches that are sorted by key. A key's items must be read before the next key is."""
    return ((key, map(itemgetter(1), group)) for key, group in groupby(_keyed(batches), itemgetter(0)))


def _with_small_offsets(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Spark sends large types under `useLargeVarTypes`."""
    small = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
    if not any(kind in list(small) for kind in batch.schema.types):
        return batch
    columns = [x.cast(small[x.type]) if x.type in list(small) else x for x in batch.columns]
    return pa.RecordBatch.from_arrays(columns, batch.schema.names)


def tables(most_bytes: int, batches: Batches) -> Iterator[pa.Table]:
    """Spark's small batches of rows, joined into tables large enough for NumPy to pay off."""
    held = []
    rows = 0
    size = 0
    for batch in map(_with_small_offsets, batches):
        held.append(batch)
        rows = rows + batch.num_rows
        size = size + batch.nbytes
        if rows >= TABLE_ROWS or size >= most_bytes:
            table = pa.Table.from_batches(held).combine_chunks()
            held = []
            rows = 0
            size = 0
            yield table
    if rows:
        yield pa.Table.from_batches(held).combine_chunks()
