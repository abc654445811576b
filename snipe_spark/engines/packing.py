"""Between items and the Arrow batches in which Spark hands them to a Python worker.

A pickled item is cut into small rows. Spark batches rows by their number, 10,000 by default, so this bounds
a batch's size, and no item meets the limits on a row, an Arrow array or a Spark Connect message.
Large arrays follow their item's pickle as they are, so that each side copies them once.
"""

from __future__ import annotations

import pickle
import struct
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

PACKED = "key int, last boolean, item binary"
Batches: TypeAlias = "Iterator[pa.RecordBatch]"
TABLE_ROWS = 1_000_000
ROW_BYTES = 2048
_BATCH_BYTES = 4 << 20
_LARGE_BYTES = 1 << 16
_NUMBER = struct.Struct("<Q")


class _Part(NamedTuple):
    key: int
    last: bool  # of its item
    data: memoryview


def packed(items: Iterable[tuple[int, object]]) -> Batches:
    """Small items share a batch, as each batch has a fixed cost."""
    held: list[_Part] = []
    size = 0
    for key, item in items:
        parts = _parts(key, item)
        del item
        while parts:
            held.append(parts.pop())
            if (size := size + len(held[-1].data)) >= _BATCH_BYTES:
                yield _batch(held)
                held = []
                size = 0
    if held:
        yield _batch(held)


def _parts(key: int, item: object) -> list[_Part]:
    """Last first: how many runs of bytes there are and their sizes, the pickle, and the large arrays."""
    large = list[memoryview]()

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes >= _LARGE_BYTES:
            large.append(raw)
        return raw.nbytes < _LARGE_BYTES

    pickled = pickle.dumps(item, protocol=5, buffer_callback=is_small)
    sizes = map(_NUMBER.pack, [1 + len(large), len(pickled), *map(len, large)])
    runs = [memoryview(b"".join([*sizes, pickled])), *large]
    cut = [run[start : start + _BATCH_BYTES] for run in runs for start in range(0, len(run), _BATCH_BYTES)]
    return [_Part(key, not place, data) for place, data in enumerate(reversed(cut))]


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


def _stretches(batches: Batches) -> Iterator[tuple[int, memoryview]]:
    """Of bytes that belong to one item, with its key."""
    for batch in filter(len, batches):
        item = batch["item"]
        ends = np.append(np.flatnonzero(batch["last"].to_numpy(zero_copy_only=False)[:-1]), len(item) - 1)
        kind = np.int64 if pa.types.is_large_binary(item.type) else np.int32
        offsets = np.frombuffer(item.buffers()[1], kind, len(item) + 1, item.offset * kind().itemsize)
        data = memoryview(item.buffers()[2]).cast("B")
        bounds = pairwise(offsets[np.append(0, ends + 1)].tolist())
        for key, (start, end) in zip(batch["key"].to_numpy()[ends].tolist(), bounds, strict=True):
            yield key, data[start:end]


class _Reader:
    """Of one item, from its first stretch on."""

    def __init__(self, first: memoryview, stretches: Iterator[tuple[int, memoryview]]):
        self._left = first
        self._stretches = stretches

    def item(self) -> object:
        sizes = [self._number() for _ in range(self._number())]
        pickled, *large = map(self._run, sizes)
        return pickle.loads(pickled, buffers=large)

    def _number(self) -> int:
        return int(_NUMBER.unpack(self._run(_NUMBER.size))[0])

    def _run(self, size: int) -> memoryview:
        run = np.empty(size, np.uint8).data  # NumPy asks for large pages, which are quicker to get
        filled = 0
        while filled < size:
            self._left = self._left or next(self._stretches)[1]
            more = self._left[: size - filled]
            run[filled : filled + len(more)] = more
            self._left = self._left[len(more) :]
            filled += len(more)
        return run


def _keyed(batches: Batches) -> Iterator[tuple[int, object]]:
    stretches = _stretches(batches)
    return ((key, _Reader(first, stretches).item()) for key, first in stretches)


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
