"""The in-memory engine: the whole graph is one block in this process."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.engines.base import Dataset, Engine, Summary, merge


class LocalDataset(Dataset):
    def __init__(self, items: Callable[[], Iterable[Any]]):
        self.items = items

    def flat_map(self, function: Callable[[Any], Iterable[Any]]) -> Dataset:
        return LocalDataset(lambda: (made for item in self.items() for made in function(item)))

    def reduce(self, summarise: Callable[[Any], Summary]) -> Summary:
        return reduce(merge, map(summarise, self.items()), {})

    def pin(self) -> Dataset:
        kept = list(self.items())
        return LocalDataset(lambda: kept)


class LocalEngine(Engine):
    name = "local"

    def dataset(self, items: Sequence[Any]) -> Dataset:
        return LocalDataset(lambda: items)

    def block_count(self, edges: int) -> int:
        return 1

    def shuffle(self, messages: Sequence[Dataset], keys: int) -> Dataset:
        def grouped() -> Iterable[Any]:
            groups = defaultdict(list)
            for dataset in messages:
                for key, message in _items(dataset):
                    groups[key].append(message)
            return groups.items()

        return LocalDataset(grouped)

    def group_rows(self, rows: Dataset, column: str, blocks: int) -> Dataset:
        return LocalDataset(lambda: [(0, _whole(rows))])

    def link(
        self,
        edges: Dataset,
        sources: tuple[Dataset, pa.Schema],
        units: tuple[Dataset, pa.Schema],
        *,
        nodes: int,
        mirror: bool = False,
        loops: bool = False,
    ) -> Dataset:
        def linked() -> Iterable[pa.Table]:
            rows, ends = _whole(edges), {"src": _whole(sources[0]), "dst": _whole(units[0])}
            key = sources[1].field("id").type
            pairs = [(rows["src"], rows["dst"])] + [(rows["dst"], rows["src"])] * mirror
            pairs += [(ends["dst"]["id"], ends["dst"]["id"])] * loops
            joined = pa.concat_tables(pa.table({"src": a.cast(key), "dst": b.cast(key)}) for a, b in pairs)
            joined = joined.append_column("ascending", pc.less(joined["src"], joined["dst"]))
            for end, table in ends.items():
                matched = table.drop_columns("id").take(_positions(joined[end], table["id"]))
                for name in matched.column_names:
                    joined = joined.append_column(name, matched[name])
            yield joined

        return LocalDataset(linked)

    def table(self, rows: Dataset, schema: pa.Schema) -> pa.Table:
        return pa.concat_tables([schema.empty_table(), *(table.cast(schema) for table in _items(rows))])


def _items(dataset: Dataset) -> Iterable[Any]:
    assert isinstance(dataset, LocalDataset)
    return dataset.items()


def _whole(rows: Dataset) -> pa.Table:
    return pa.concat_tables(_items(rows))


def _positions(wanted: pa.ChunkedArray, ids: pa.ChunkedArray) -> pa.Array:
    """Where each wanted id stands in `ids`; null where it does not."""
    if pa.types.is_integer(ids.type) and not wanted.null_count and len(ids) and len(wanted):
        known, values = ids.to_numpy(), wanted.to_numpy()
        if min(known.min(), values.min()) >= 0 and (top := max(known.max(), values.max())) < 8 * len(known):
            # Small ids index a plain array, several times faster than a hash table.
            lookup = np.full(top + 1, -1, dtype=np.int32)
            lookup[known] = np.arange(len(known))
            found = lookup[values]
            return pa.array(found, mask=found < 0)
    return pc.index_in(wanted, value_set=ids.combine_chunks())
