"""The graph as a linear operator between values on the units and values on the sources."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.core.arrays import Array, adjacency
from snipe_spark.engines.base import Dataset, Group
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.scatter import scatter
from snipe_spark.stats.neighbourhoods import EDGES, EdgeSubset


class Addend(NamedTuple):
    """A value for each of some sources of one block. A source's own value is the sum of its addends."""

    rows: Array
    values: Array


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


OnUnits = tuple[Links, Array]  # a row for each of a block's units


class Operator:
    """A, with A[i, k] the multiplier on the edge from source k to unit i."""

    def __init__(self, network: Network, subset: EdgeSubset = EDGES, entries: Entries | None = None):
        """`entries` gives the matrix a value on each of a block's edges, in place of the multiplier."""
        self._network = network
        self._shuffle = partial(network.engine.shuffle, keys=network.people.count)
        self._stream = partial(network.engine.stream, keys=network.people.count)
        self._links_of = partial(_links, subset, entries, network.people.count, network.people.width)
        # Aᵀ as the passes need it: for many samples, subsets and products at once, within the memory budget.
        self.moments = partial(scatter, network)

    @cached_property
    def _links(self) -> Dataset[tuple[int, object]]:
        return self._network.blocks.map(self._links_of).map(lambda links: (links.block, links)).pin()

    @cached_property
    def _requests(self) -> Dataset[tuple[int, object]]:
        return self._links.flat_map(
            lambda item: ((home, (item[0], rows)) for home, rows in cast(Links, item[1]).homes)
        )

    def on_units(self, values: Callable[[Block], Array]) -> Dataset[OnUnits]:
        links_of = self._links_of
        return self._network.blocks.map(lambda block: (links_of(block), values(block)))

    def to_sources(self, values: Dataset[OnUnits], *, own: bool = False) -> Dataset[OnSources]:
        """Aᵀx: for each source, the sum over the units that it reaches, or its `own` unit's value."""
        return values.flat_map(partial(_sent_home, own))

    def summed(self, values: Dataset[OnSources], width: int) -> Dataset[tuple[Group, Array]]:
        """Each block's sources, with a row of so many values for each."""
        sources = self._network.people.sources.map(lambda group: (group.block, group))
        return self._stream([sources, values]).map(partial(_with_sources, width))

    def at_own_units(self, values: Dataset[OnSources]) -> Dataset[OnUnits]:
        """Each unit takes the value of the source that it is."""
        return self.gathered(values).map(lambda item: (item[0], item[1][item[0].own]))

    def gathered(self, values: Dataset[OnSources]) -> Dataset[tuple[Links, Array]]:
        """For each block, the values of the sources that reach it: a row for each column of its links."""
        replies = self._stream([self._requests, values]).flat_map(
            partial(_replies, self._network.people.facts.most_in_a_block)
        )
        return self._shuffle([self._links, replies]).map(_in_column_order)

    def to_units(self, values: Dataset[OnSources]) -> Dataset[OnUnits]:
        """A x: for each unit, the sum over its sources."""
        return self.gathered(values).map(lambda item: (item[0], item[0].matrix @ item[1]))

    def attached(
        self,
        name: str,
        *values: Dataset[tuple[int, Array]],
        combine: Callable[[list[Array]], Array] = np.hstack,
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
        places, column = np.unique(column % count * most + column // count, return_inverse=True)
        found, starts = np.unique(places // most, return_index=True)
        homes = list(zip(found.tolist(), np.split(places % most, starts[1:]), strict=True))
    multiplier = entries(block) if entries else ties.multipliers.get(subset.multiplier)
    column = column.astype(block.source.dtype, copy=False)
    if subset.part != "all":
        multiplier = (ties.is_own == (subset.part == "own")) * (True if multiplier is None else multiplier)
    own = None if ties.own_edge is None else column[ties.own_edge]
    return Links(block.index, ties.indptr, column, multiplier, own, homes)


def _sent_home(own: bool, item: OnUnits) -> Iterator[OnSources]:
    links, values = item
    sizes = np.cumsum([0, *(len(rows) for _, rows in links.homes)])
    if own:
        assert links.own is not None
        order = np.argsort(links.own)
        columns = links.own[order]
        values = values[order]
    else:
        columns = np.arange(sizes[-1])
        values = links.matrix.T @ values
    cuts = np.searchsorted(columns, sizes)
    for k, (home, rows) in enumerate(links.homes):
        part = slice(cuts[k], cuts[k + 1])
        yield home, Addend(rows[columns[part] - sizes[k]], values[part])


def _added(total: Array, addends: Iterable[object]) -> Array:
    for rows, values in cast("Iterable[Addend]", addends):
        total[rows] += values
    return total


def _with_sources(width: int, group: tuple[int, Iterator[object]]) -> tuple[Group, Array]:
    sources = cast(Group, next(group[1]))
    return sources, _added(np.zeros((len(sources.rows), width)), group[1])


def _replies(sources: int, group: tuple[int, Iterator[object]]) -> Iterator[tuple[int, object]]:
    home, messages = group
    requests = list[tuple[int, Array]]()
    for first in messages:
        if isinstance(first, Addend):
            total = np.zeros((sources, *first.values.shape[1:]), first.values.dtype)
            total[first.rows] = first.values
            _added(total, messages)
            yield from ((block, (home, total.take(rows, axis=0))) for block, rows in requests)
        else:
            requests.append(cast("tuple[int, Array]", first))


def _in_column_order(group: tuple[int, list[object]]) -> tuple[Links, Array]:
    links = cast(Links, group[1][0])
    replies = dict(cast("list[tuple[int, Array]]", group[1][1:]))
    return links, np.concatenate([replies[home] for home, _ in links.homes])


def _attached(name: str, combine: Callable[[list[Array]], Array], group: tuple[int, list[object]]) -> Block:
    block = cast(Block, group[1][0])
    values = cast("list[Array]", group[1][1:])
    return replace(block, derived={**block.derived, name: combine(values)})
