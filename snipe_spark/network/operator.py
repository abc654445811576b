"""The graph as a linear operator between values on the units and values on the sources."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.core.arrays import Array, add_to_rows, adjacency, renumbered
from snipe_spark.engines.base import Dataset, Group
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.compact import Compact
from snipe_spark.stats.neighbourhoods import EDGES, EdgeSubset


class Addend(NamedTuple):
    """A value for each of some sources of one block. A source's own value is the sum of its addends."""

    rows: Array
    values: Array


class Request(NamedTuple):
    """For the values of some sources of one block."""

    block: int  # that asks
    rows: Array


class Reply(NamedTuple):
    home: int
    values: Compact | Array  # as they are, where there is one block


OnSources = tuple[int, Addend]  # with that block
Entries = Callable[[Block], Array]


class Links(NamedTuple):
    """A block's part of the operator. Its columns are the sources that reach it, block after block."""

    block: int
    indptr: Array
    column: Array
    multiplier: Array | None
    own: Array | None  # each unit's own column
    homes: Sequence[tuple[int, Array]]  # each block that has some of those sources, and their rows there

    @property
    def matrix(self) -> csr_array:
        return adjacency(self.indptr, self.column, sum(len(rows) for _, rows in self.homes), self.multiplier)

    @property
    def requests(self) -> list[tuple[int, Request]]:
        return [(home, Request(self.block, rows)) for home, rows in self.homes]


OnUnits = tuple[Links, Array]  # a row for each of a block's units


class Operator:
    """A, with A[i, k] the multiplier on the edge from source k to unit i."""

    def __init__(self, network: Network, subset: EdgeSubset = EDGES, entries: Entries | None = None):
        """`entries` gives the matrix a value on each of a block's edges, in place of the multiplier."""
        self._network = network
        self._shuffle = partial(network.engine.shuffle, keys=network.people.count)
        self._stream = partial(network.engine.stream, keys=network.people.count)
        self._links_of = partial(_links, subset, entries, network.people.count, network.people.width)

    @cached_property
    def _links(self) -> Dataset[tuple[int, Links]]:
        return self._network.blocks.map(self._links_of).map(lambda links: (links.block, links)).pin()

    def on_units(self, values: Callable[[Block], Array]) -> Dataset[OnUnits]:
        links_of = self._links_of
        return self._network.blocks.map(lambda block: (links_of(block), values(block)))

    def to_sources(self, values: Dataset[OnUnits]) -> Dataset[OnSources]:
        """Aᵀx: for each source, the sum over the units that it reaches."""
        return values.flat_map(partial(sent_home, False))

    def summed(self, values: Dataset[OnSources], width: int) -> Dataset[tuple[Group, Array]]:
        """Each block's sources, with a row of so many values for each."""
        sources = self._network.people.sources.map(lambda group: (group.block, group))
        return self._stream([sources, values]).map(partial(_with_sources, width))

    def at_own_units(self, values: Dataset[OnSources]) -> Dataset[OnUnits]:
        """Each unit takes the value of the source that it is."""
        people = self._network.people
        answer = partial(replies, people.facts.most_in_a_block, people.count)
        requests = self._links.flat_map(lambda item: item[1].requests)
        answered = self._stream([requests, values]).flat_map(lambda group: answer(*group))
        return self._shuffle([self._links, answered]).map(_own_values)

    def attached(
        self,
        name: str,
        *values: Dataset[tuple[int, Any]],
        combine: Callable[[list[Any]], Array] = np.hstack,
    ) -> Network:
        """The network, with these values of each block's units among what it has `derived`."""
        blocks = self._network.blocks.map(lambda block: (block.index, block))
        return replace(
            self._network,
            blocks=self._shuffle([blocks, *values]).map(partial(_attached, name, combine)).pin(afresh=True),
        )


def as_addend(summed: tuple[Group, Array]) -> OnSources:
    return summed[0].block, Addend(np.arange(len(summed[1])), summed[1])


def _links(subset: EdgeSubset, entries: Entries | None, count: int, width: int, block: Block) -> Links:
    ties = block.ties
    column = block.source
    homes = [(0, np.arange(width, dtype=block.source.dtype))]
    if count > 1:
        most = width // count
        row, home = np.divmod(column, count)
        column, places = renumbered(home * most + row)
        starts = np.flatnonzero(np.diff(places // most, prepend=-1))
        found = (places[starts] // most).tolist() or [block.index]  # with no edge, it asks itself for no rows
        homes = list(zip(found, np.split(places % most, starts[1:]), strict=True))
    multiplier = entries(block) if entries else ties.multipliers.get(subset.multiplier)
    column = column.astype(block.source.dtype, copy=False)
    if subset.part != "all":
        multiplier = (ties.is_own == (subset.part == "own")) * (True if multiplier is None else multiplier)
    own = None if ties.own_edge is None else column[ties.own_edge]
    return Links(block.index, ties.indptr, column, multiplier, own, homes)


def sent_home(own: bool, item: OnUnits) -> Iterator[OnSources]:
    """For each source, its `own` unit's value, or else the sum over the units that it reaches."""
    links, values = item
    sizes = np.cumsum([0, *(len(rows) for _, rows in links.homes)])
    if own:
        assert links.own is not None
        order = np.argsort(links.own)
        columns = links.own[order]
        values = values.take(order, axis=0)
    else:
        columns = np.arange(sizes[-1])
        values = links.matrix.T @ values
    cuts = np.searchsorted(columns, sizes)
    for k, (home, rows) in enumerate(links.homes):
        part = slice(cuts[k], cuts[k + 1])
        yield home, Addend(rows[columns[part] - sizes[k]], values[part])


def _with_sources(width: int, group: tuple[int, Iterator[object]]) -> tuple[Group, Array]:
    sources = cast(Group, next(group[1]))
    total = np.zeros((len(sources.rows), width))
    for addend in cast("Iterator[Addend]", group[1]):
        add_to_rows(total, *addend)
    return sources, total


def replies(sources: int, count: int, home: int, messages: Iterable[object]) -> Iterator[tuple[int, Reply]]:
    """One of so many blocks sums the addends of its sources, and answers the requests for them."""
    requests = list[Request]()
    total = None
    for message in messages:
        if isinstance(message, Request):
            requests.append(message)
        elif isinstance(message, Addend):
            if total is None:
                total = np.zeros((sources, message.values.shape[1]), message.values.dtype)
            add_to_rows(total, *message)
    if total is None or not requests:
        return
    if count == 1:
        yield home, Reply(home, total)
        return
    compact = Compact.of(total, min(len(request.rows) for request in requests))
    yield from ((block, Reply(home, compact.take(rows))) for block, rows in requests)


def in_column_order(links: Links, messages: Iterable[object]) -> Array:
    """The values in the replies to a block: a row for each column of its links."""
    by_home = {each.home: each.values for each in messages if isinstance(each, Reply)}
    parts: list[Any] = [by_home[home] for home, _ in links.homes]
    return Compact.joined(parts) if isinstance(parts[0], Compact) else np.asarray(parts[0])


def _own_values(group: tuple[int, Sequence[object]]) -> OnUnits:
    links = cast(Links, group[1][0])
    return links, in_column_order(links, group[1])[links.own]


def _attached(name: str, combine: Callable[[list[Any]], Array], group: tuple[int, list[object]]) -> Block:
    block = cast(Block, group[1][0])
    return replace(block, derived={**block.derived, name: combine(group[1][1:])})
