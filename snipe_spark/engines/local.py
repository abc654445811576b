"""The in-memory engine: the whole graph is one block in this process."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import pyarrow as pa

from snipe_spark.core.arrays import in_order
from snipe_spark.core.summary import merge_all
from snipe_spark.engines.base import Dataset, Engine, Item, T


class LocalDataset(Dataset[Item]):
    def __init__(self, items: Callable[[], Iterable[Item]]):
        self.items = items

    def flat_map(self, function: Callable[[Item], Iterable[T]]) -> Dataset[T]:
        return LocalDataset(lambda: (made for item in self.items() for made in function(item)))

    def map(self, function: Callable[[Item], T]) -> Dataset[T]:
        return LocalDataset(lambda: in_order(function, self.items(), LocalEngine.threads))

    def in_runs(self, function: Callable[[Iterator[Item]], Iterator[T]]) -> Dataset[T]:
        return LocalDataset(lambda: function(iter(self.items())))

    def reduce(self, summarise: Callable[[Item], T]) -> T | None:
        return merge_all(in_order(summarise, self.items(), LocalEngine.threads))

    def pin(self, *, afresh: bool = False) -> Dataset[Item]:
        kept = list(self.items())
        return LocalDataset(lambda: kept)


class LocalEngine(Engine):
    name = "local"
    threads = min(pa.cpu_count(), 8)

    def dataset(self, items: Sequence[T]) -> Dataset[T]:
        return LocalDataset(lambda: items)

    def block_count(self, edges: int, cells: int = 0) -> int:
        return 1

    def stream(
        self, messages: Sequence[Dataset[tuple[int, T]]], keys: int, tasks: int | None = None
    ) -> Dataset[tuple[int, Iterator[T]]]:
        def grouped() -> Iterable[tuple[int, Iterator[T]]]:
            groups = defaultdict(list)
            for dataset in messages:
                for key, message in items_of(dataset):
                    groups[key].append(message)
            return ((key, iter(groups.pop(key))) for key in list(groups))

        return LocalDataset(grouped)

    def table(self, rows: Dataset[pa.Table], schema: pa.Schema) -> pa.Table:
        return pa.concat_tables(
            [schema.empty_table(), *(table.select(schema.names).cast(schema) for table in items_of(rows))]
        )


def items_of(dataset: Dataset[T]) -> Iterable[T]:
    assert isinstance(dataset, LocalDataset)
    return dataset.items()
