"""What an engine offers: a collection of items to map, shuffle and sum.

All statistics are NumPy functions of one item, so both engines run the same code.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import pyarrow as pa

from snipe_spark.engines.budget import Budget
from snipe_spark.engines.partitioning import split_by_value

Item = TypeVar("Item", covariant=True)
T = TypeVar("T")


class Group(NamedTuple):
    block: int
    rows: pa.Table


class Dataset(ABC, Generic[Item]):
    """A lazy collection of items. A dataset of *rows* is one whose items are Arrow tables."""

    @abstractmethod
    def flat_map(self, function: Callable[[Item], Iterable[T]]) -> Dataset[T]: ...

    def map(self, function: Callable[[Item], T]) -> Dataset[T]:
        return self.flat_map(lambda item: [function(item)])

    @abstractmethod
    def in_runs(self, function: Callable[[Iterator[Item]], Iterator[T]]) -> Dataset[T]:
        """Gives `function` as many items in a row as one task has."""

    def select(self: Dataset[pa.Table], columns: dict[str, str]) -> Dataset[pa.Table]:
        """Of rows: the columns `{new name: present name}`."""
        return self.map(lambda rows: pa.table({new: rows[old] for new, old in columns.items()}))

    @abstractmethod
    def reduce(self, summarise: Callable[[Item], T]) -> T | None:
        """The summaries of all items, merged as `summary.merge` does; None if there are no items."""

    def total(self, summarise: Callable[[Item], T]) -> T:
        """`reduce`, of a dataset that is known to have items."""
        found = self.reduce(summarise)
        assert found is not None
        return found

    @abstractmethod
    def pin(self, *, afresh: bool = False) -> Dataset[Item]:
        """The same items, kept for reuse until the enclosing `Engine.scope` or the engine closes.

        Rounds that build on each other start `afresh`, or Spark's plan would double with each.
        """

    def pin_with(
        self, summarise: Callable[[Item], T], *, afresh: bool = False
    ) -> tuple[Dataset[Item], T | None]:
        """`pin` and `reduce` in one pass."""
        pinned = self.pin(afresh=afresh)
        return pinned, pinned.reduce(summarise)


class Engine(ABC):
    name: str
    threads = 1  # that one task may use
    budget = Budget()

    @property
    def cores(self) -> int:
        """How many tasks run at once."""
        return 1

    @abstractmethod
    def dataset(self, items: Sequence[T]) -> Dataset[T]: ...

    @abstractmethod
    def block_count(self, edges: int, cells: int = 0) -> int:
        """For so many edges, and so many values of the units."""

    def light_block_count(self, edges: int, cells: int) -> int:
        """For a load that takes little room: fewer blocks, and so less to move, unless cores would idle."""
        return self.block_count(edges, cells)

    def can_share(self, rows: int) -> bool:
        """Whether a narrow table of so many rows is small enough to hand to every task."""
        return self.block_count(rows) == 1

    @abstractmethod
    def stream(
        self, messages: Sequence[Dataset[tuple[int, T]]], keys: int, tasks: int | None = None
    ) -> Dataset[tuple[int, Iterator[T]]]:
        """From items (key, message) with keys below `keys`, to items (key, its messages as they arrive).

        Those of an earlier dataset come first. The next step must read them, as they can be read only once.
        The keys share so many `tasks`, if the usual number is not wanted.
        """

    def shuffle(
        self, messages: Sequence[Dataset[tuple[int, T]]], keys: int, tasks: int | None = None
    ) -> Dataset[tuple[int, list[T]]]:
        """`stream`, with all of a key's messages at once."""
        return self.stream(messages, keys, tasks).map(lambda group: (group[0], list(group[1])))

    def group_rows(self, rows: Dataset[pa.Table], column: str, blocks: int) -> Dataset[Group]:
        """Equal values of `column` together, in an order that repeats."""
        groups = self.shuffle([rows.flat_map(partial(split_by_value, column, blocks))], blocks)
        return groups.map(partial(_gathered, None if self.name == "local" else column))

    @abstractmethod
    def table(self, rows: Dataset[pa.Table], schema: pa.Schema) -> Any:
        """Rows as the engine's own kind of table: Arrow, or a Spark DataFrame."""

    def watch_files(self, version: Callable[[], object], label: str) -> bool:
        """Makes a scope fail if the files that each pass reads have a new `version`. False if unknown."""
        return False

    @contextmanager
    def scope(self, *, keep: bool = False) -> Iterator[None]:
        """One piece of work. What it pins is released after it, unless it succeeds and `keep` is set."""
        yield

    @contextmanager
    def shared(self) -> Iterator[Callable[[], None]]:
        """What is pinned here outlives the enclosing piece of work. Gives the means to release it sooner."""
        yield lambda: None

    def close(self) -> None:  # noqa: B027 (only Spark holds anything)
        """Releases all that is pinned."""


def _gathered(order: str | None, group: tuple[int, list[pa.Table]]) -> Group:
    """On Spark the rows are sorted, so that a block recomputed after a failure numbers them as before."""
    rows = pa.concat_tables(group[1])
    return Group(group[0], rows if order is None else rows.sort_by(order))


def rows_of(group: Group) -> pa.Table:
    return group.rows
