"""What an engine offers: a collection of items to map, shuffle and sum, and one join.

All statistics are NumPy functions of one item, so both engines run the same code. Items and summaries
travel between processes, so they are plain data: dicts, tuples, arrays and Arrow tables.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

Summary = dict[Any, Any]
KEPT_LARGEST = 10
KEPT_DISTINCT = 1001  # one more than the most segments, so that too many shows


def merge(left: Summary, right: Summary) -> Summary:
    """Adds summaries key by key. Keys that start with min_, max_, top_ or set_ merge as they are named."""
    merged = dict(left)
    for key, value in right.items():
        kind = key[:4] if isinstance(key, str) else ""
        if key not in merged:
            merged[key] = value
        elif isinstance(value, dict):
            merged[key] = merge(merged[key], value)
        elif kind == "min_":
            merged[key] = min(merged[key], value)
        elif kind == "max_":
            merged[key] = max(merged[key], value)
        elif kind == "top_":
            merged[key] = sorted(merged[key] + value, reverse=True)[:KEPT_LARGEST]
        elif kind == "set_":
            merged[key] = sorted({*merged[key], *value})[:KEPT_DISTINCT]
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                merged[key] = merged[key] + value
    return merged


class Dataset(ABC):
    """A lazy collection of items. A dataset of *rows* is one whose items are Arrow tables."""

    @abstractmethod
    def flat_map(self, function: Callable[[Any], Iterable[Any]]) -> Dataset: ...

    def map(self, function: Callable[[Any], Any]) -> Dataset:
        return self.flat_map(lambda item: [function(item)])

    def select(self, columns: dict[str, str]) -> Dataset:
        """Of rows: the columns `{new name: present name}`."""
        return self.map(lambda rows: pa.table({new: rows[old] for new, old in columns.items()}))

    @abstractmethod
    def reduce(self, summarise: Callable[[Any], Summary]) -> Summary:
        """The merged summaries of all items; empty if there are none."""

    @abstractmethod
    def pin(self) -> Dataset:
        """The same items, kept for reuse until the enclosing `Engine.scope` or the engine closes."""


class Engine(ABC):
    name: str
    threads = 1  # that one task may use

    @abstractmethod
    def dataset(self, items: Sequence[Any]) -> Dataset: ...

    @abstractmethod
    def block_count(self, edges: int) -> int: ...

    @abstractmethod
    def shuffle(self, messages: Sequence[Dataset], keys: int) -> Dataset:
        """From items (key, message) with keys below `keys`, to items (key, list of its messages)."""

    @abstractmethod
    def group_rows(self, rows: Dataset, column: str, blocks: int) -> Dataset:
        """Items (block, table) with equal values of `column` together, in an order that repeats."""

    @abstractmethod
    def link(
        self, edges: Dataset, sources: Dataset, schema: pa.Schema, *, nodes: int, mirror: bool = False
    ) -> Dataset:
        """Left-joins rows (src, dst) on src = id to `sources`, which are `nodes` rows of this `schema`.

        `mirror` adds each edge's reverse. The rows that result also have `ascending`, which is src < dst.
        """

    @abstractmethod
    def table(self, rows: Dataset, schema: pa.Schema) -> Any:
        """Rows as the engine's own kind of table: Arrow, or a Spark DataFrame."""

    @contextmanager
    def scope(self, *, keep: bool = False) -> Iterator[None]:
        """One piece of work. What it pins is released after it, unless it succeeds and `keep` is set."""
        yield

    def close(self) -> None:  # noqa: B027 (only Spark holds anything)
        """Releases all that is pinned."""
