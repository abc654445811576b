"""The Spark engine. It uses the DataFrame API alone and changes no setting, so it runs on Spark Connect."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial, reduce
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from snipe_spark.core.errors import InputError
from snipe_spark.engines import versions
from snipe_spark.engines.base import Dataset, Engine, T
from snipe_spark.engines.batching import has_short_rows
from snipe_spark.engines.budget import LIGHT, Budget
from snipe_spark.engines.caching import TableCache
from snipe_spark.engines.dialects import OLD_ARROW
from snipe_spark.engines.packing import PACKED, Batches, grouped, packed, tables, unpacked
from snipe_spark.engines.plans import is_steady
from snipe_spark.engines.routing import by_key, placed
from snipe_spark.engines.scratch import scratch_at
from snipe_spark.engines.shipping import worker_refusals
from snipe_spark.engines.spark_dataset import SparkDataset, SparkRows

_CARRIED_BYTES = 1 << 20  # items that come to less travel with the code of every task
_LEAST_TASKS = 6


class _Watched(NamedTuple):
    version: Callable[[], object]
    first: object
    refusal: str


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, session: SparkSession, worker_memory: int | None = None, scratch: str | None = None):
        self.session = session
        self._memory = worker_memory
        self.budget = Budget(worker_memory) if worker_memory else Budget()
        self._table_cache = scratch_at(session, scratch) if scratch else TableCache()
        self._watched: list[_Watched] = []
        self._depth = 0  # of the scopes that are open
        self._outliving: list[Callable[[], object]] = []
        self._blocks = self._tasks = 1

    @cached_property
    def _block_edges(self) -> int:
        with suppress(Exception):  # serverless refuses to read settings that it does not know
            if (edges := int(self.session.conf.get("spark.snipe.blockEdges", None) or 0)) > 0:
                return min(edges, self.budget.edges) if self._memory else edges
        return self.budget.edges

    @property
    def has_usual_blocks(self) -> bool:
        return self._block_edges == Budget().edges

    @cached_property
    def cores(self) -> int:
        try:
            return self.session.sparkContext.defaultParallelism
        except Exception:  # Spark Connect does not say
            return 16

    def watch(self, frame: DataFrame, label: str) -> tuple[DataFrame, int]:
        """Pins an input unless it only reads files, notes its contents, and counts its rows."""
        if is_steady(frame) and self.watch_files(partial(versions.of_files, frame), label):
            return frame, frame.count()
        kept = self._table_cache.rows(frame)
        if self._table_cache.copies:
            return kept, kept.count()
        contents = versions.of_rows(kept)
        refusal = (
            f"The {label} table gave different rows each time it was read, and could not be kept in the "
            "cache. It is being written to, or is built with something non-deterministic such as rand, "
            "sample or limit. Write it to a table first and analyse that, or use --scratch."
        )
        self._watched.append(_Watched(partial(versions.of_rows, kept), contents, refusal))
        return kept, contents[0]

    def watch_files(self, version: Callable[[], object], label: str) -> bool:
        refusal = (
            f"The files of the {label} changed after they were first read, so the passes would not see the "
            "same rows. Run it again, with a new Experiment if one is open, when nothing is writing to them."
        )
        if (first := version()) is not None:
            self._watched.append(_Watched(version, first, refusal))
        return first is not None

    def _refuse_changed_inputs(self) -> None:
        """Once for a whole piece of work, as it can take a pass over each."""
        for version, first, refusal in self._watched if self._depth == 1 else ():
            if version() != first:
                raise InputError(refusal) from None

    @contextmanager
    def scope(self, *, keep: bool = False) -> Iterator[None]:
        before = len(self._table_cache.releases)
        self._depth += 1
        try:
            try:
                with worker_refusals():
                    yield
            except Exception as error:
                if "sun.misc.Unsafe or java.nio.DirectByteBuffer" in str(error):
                    raise InputError(OLD_ARROW) from None
                self._refuse_changed_inputs()  # a changing input breaks other steps in misleading ways
                raise
            self._refuse_changed_inputs()
            if keep:
                before = len(self._table_cache.releases)
        finally:
            self._depth -= 1
            self._table_cache.release(before)
            self._table_cache.releases += self._outliving
            self._outliving = []

    @contextmanager
    def shared(self) -> Iterator[Callable[[], None]]:
        releases = self._table_cache.releases
        before = len(releases)
        apart = TableCache()
        release = partial(apart.release, 0)
        yield release
        apart.releases += releases[before:]
        del releases[before:]
        self._outliving.append(release)

    def close(self) -> None:
        self._table_cache.release(0)

    def from_frame(self, frame: DataFrame, *, any_text: bool = False) -> Dataset[pa.Table]:
        """With `any_text`, it may have columns that nobody has asked for."""
        step = partial(tables, self.budget.batch)
        return SparkRows(frame, step, self._table_cache, self._tasks, has_short_rows(frame, any_text))

    def dataset(self, items: Sequence[T]) -> Dataset[T]:
        tasks = max(len(items), 1)
        if len(carried := pickle.dumps(items)) <= _CARRIED_BYTES:
            return SparkDataset(
                self.session.range(0, len(items), 1, tasks),
                partial(_picked, carried),
                self._table_cache,
                tasks,
            )
        del carried
        rows = [
            row for batch in packed(enumerate(items)) for row in zip(*batch.to_pydict().values(), strict=True)
        ]
        frame = self.session.createDataFrame(
            [(*row, place) for place, row in enumerate(rows)], f"{PACKED}, place long"
        )
        return SparkDataset(by_key(frame, tasks), unpacked, self._table_cache, tasks)

    def block_count(self, edges: int, cells: int = 0) -> int:
        self._blocks = _count(edges / self._block_edges, cells / self.budget.cells)
        # A task has a fixed cost, so small blocks share one, and it works on one of them at a time.
        usual = _count(edges / Budget().edges, cells / Budget().cells)
        self._tasks = min(self._blocks, max(usual, 2 * self.cores, _LEAST_TASKS))
        return self._blocks

    def light_block_count(self, edges: int, cells: int) -> int:
        most = self.block_count(edges, cells)
        if self._block_edges == self.budget.edges:  # and is not the user's choice
            fewest = _count(LIGHT * edges / self._block_edges, LIGHT * cells / self.budget.cells)
            self._blocks = min(most, max(fewest, self.cores))
            self._tasks = min(self._tasks, self._blocks)
        return self._blocks

    def can_share(self, rows: int) -> bool:
        return rows <= self._block_edges

    def stream(
        self, messages: Sequence[Dataset[tuple[int, T]]], keys: int, tasks: int | None = None
    ) -> Dataset[tuple[int, Iterator[T]]]:
        sides = (placed(_own(dataset).keyed(), side) for side, dataset in enumerate(messages))
        tasks = min(keys, tasks) if tasks else math.ceil(keys * self._tasks / self._blocks)
        frame = by_key(reduce(lambda a, b: a.union(b), sides), tasks)
        short_rows = all(_own(dataset).short_rows for dataset in messages)
        return SparkDataset(frame, grouped, self._table_cache, tasks, short_rows)

    def table(self, rows: Dataset[pa.Table], schema: pa.Schema) -> DataFrame:
        return _own(rows).rows(schema)


def _count(*needed: float) -> int:
    blocks = max(1, math.ceil(max(needed)))
    return blocks + blocks % 2 * (blocks > 1)  # cores come in pairs


def _own(dataset: Dataset[T]) -> SparkDataset[T]:
    assert isinstance(dataset, SparkDataset)
    return dataset


def _picked(carried: bytes, batches: Batches) -> Iterator[T]:
    items = pickle.loads(carried)
    return (items[place] for batch in batches for place in batch["id"].to_pylist())
