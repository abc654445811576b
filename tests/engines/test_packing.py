"""Items must survive being cut into rows, however Spark then batches those."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from snipe_spark.engines import packing
from snipe_spark.engines.packing import ROW_BYTES, grouped, packed, tables, unpacked

SIZES = st.one_of(st.integers(0, 40), st.integers(ROW_BYTES - 40, ROW_BYTES), st.integers(0, 12 * ROW_BYTES))


@given(
    st.lists(st.tuples(st.integers(0, 3), SIZES), min_size=1, max_size=12), st.integers(1, 9), st.booleans()
)
def test_items_come_back_whole_from_any_batches(sizes, rows_in_a_batch, large):
    items = sorted((key, bytes((key + k) % 251 for k in range(size))) for key, size in sizes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "_BATCH_BYTES", 3 * ROW_BYTES)
        rows = pa.Table.from_batches(list(packed(items))).combine_chunks()
    assert max(len(item) for item in rows["item"].to_pylist()) <= ROW_BYTES
    if large:
        rows = rows.set_column(2, "item", rows["item"].cast(pa.large_binary()))
    batches = rows.to_batches(max_chunksize=rows_in_a_batch)
    assert list(unpacked(iter(batches))) == [item for _, item in items]
    assert [(key, item) for key, group in grouped(iter(batches)) for item in group] == items


@pytest.mark.parametrize("rows_in_a_batch", [1, 7, 10_000])
def test_large_arrays_of_any_layout_come_back_whole(rows_in_a_batch, monkeypatch):
    monkeypatch.setattr(packing, "_BATCH_BYTES", 50_000)
    matrix = np.arange(60_000.0).reshape(300, 200)
    arrays = [matrix, matrix.T, matrix[:, ::2], matrix[:0], matrix[0]]
    table = pa.table({"id": np.arange(20_000), "name": [f"user {k}" for k in range(20_000)]})
    rows = pa.Table.from_batches(list(packed([(0, arrays), (1, table)]))).combine_chunks()
    found_arrays, found_table = unpacked(iter(rows.to_batches(max_chunksize=rows_in_a_batch)))
    assert all(map(np.array_equal, found_arrays, arrays))
    assert found_arrays[0].flags.writeable
    assert found_table.equals(table)


def test_wide_rows_are_joined_by_their_bytes():
    batch = pa.RecordBatch.from_pydict({"x": list(range(100))})
    assert [len(table) for table in tables(2000, iter([batch] * 7))] == [300, 300, 100]
