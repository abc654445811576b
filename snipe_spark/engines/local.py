"""The in-memory engine: the whole graph is one block in this process."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.engines.base import Dataset, Engine, Summary, merge
from snipe_spark.engines.partitioning import positions_among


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
    threads = min(pa.cpu_count(), 8)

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
        self, edges: Dataset, sources: Dataset, schema: pa.Schema, *, nodes: int, mirror: bool = False
    ) -> Dataset:
        def linked() -> Iterable[pa.Table]:
            rows, known, key = _whole(edges), _whole(sources), schema.field("id").type
            pairs = [(rows["src"], rows["dst"])] + [(rows["dst"], rows["src"])] * mirror
            joined = pa.concat_tables(pa.table({"src": a.cast(key), "dst": b.cast(key)}) for a, b in pairs)
            joined = joined.append_column("ascending", pc.less(joined["src"], joined["dst"]))
            matched = known.drop_columns("id").take(positions_among(joined["src"], known["id"]))
            yield pa.table(joined.columns + matched.columns, joined.column_names + matched.column_names)

        return LocalDataset(linked)

    def table(self, rows: Dataset, schema: pa.Schema) -> pa.Table:
        return pa.concat_tables([schema.empty_table(), *(table.cast(schema) for table in _items(rows))])


def _items(dataset: Dataset) -> Iterable[Any]:
    assert isinstance(dataset, LocalDataset)
    return dataset.items()


def _whole(rows: Dataset) -> pa.Table:
    return pa.concat_tables(_items(rows))
