"""Sums over dependent pairs of units. Each task takes two blocks; no pair ever leaves its task."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from snipe_spark.core.arrays import Array, adjacency, edges_of, take
from snipe_spark.designs.base import Design
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.samples import Sample
from snipe_spark.stats.overlaps import Overlap, overlaps
from snipe_spark.stats.pairs import PairSums, Side, pair_sums
from snipe_spark.stats.products import log_probability

OverlapFinder = Callable[..., Iterable[Overlap]]


class Terms(NamedTuple):
    """Of one sample in one block: its rows (None for all), and its `Side.centred` and `Side.raw`."""

    rows: Array | None
    centred: Array
    raw: Array


class _Copy(NamedTuple):
    block: int
    indptr: Array
    source: Array
    edge: pa.Table | None  # only the paper's variance needs the treatments
    terms: Mapping[Sample, Terms]


def copying_cost(network: Network, terms: int) -> int:
    """Every block is sent to every other. This is that work, in pairs, with so many terms for each unit."""
    return (network.people.count - 1) * (2 * network.facts.edges + terms * network.facts.units)


def sum_pairs(
    network: Network, terms_of: Callable[[Block], Mapping[Sample, Terms]], find: OverlapFinder = overlaps
) -> dict[Sample, PairSums]:
    count = network.people.count
    copies = network.blocks.flat_map(partial(_copies, terms_of, count))
    tiles = network.engine.shuffle([copies], count * (count + 1) // 2)
    return tiles.total(partial(_sum_tile, network.design, network.people.width, find, network.engine.threads))


def _tile(a: int, b: int) -> int:
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


def _copies(
    terms_of: Callable[[Block], Mapping[Sample, Terms]], count: int, block: Block
) -> Iterator[tuple[int, _Copy]]:
    terms = terms_of(block)
    edge = block.ties.edge if any(each.raw.shape[1] for each in terms.values()) else None
    copy = _Copy(block.index, block.ties.indptr, block.source, edge, terms)
    return ((_tile(block.index, other), copy) for other in range(count))


def _sum_tile(
    design: Design, width: int, find: OverlapFinder, threads: int, tile: tuple[int, list[_Copy]]
) -> dict[Sample, PairSums]:
    key, copies = tile
    if len(copies) == 1 and key != _tile(copies[0].block, copies[0].block):
        return {}  # the other block is empty
    sums = {}
    for sample in set.intersection(*(set(copy.terms) for copy in copies)):
        chosen = [edges_of(copy.indptr, copy.terms[sample].rows) for copy in copies]
        columns, sources = _renumbered(
            [take(copy.source, edges) for copy, (_, edges) in zip(copies, chosen, strict=True)], width
        )
        sides = []
        log_pi = np.zeros(sources)
        for copy, (indptr, edges), column in zip(copies, chosen, columns, strict=True):
            _, centred, raw = copy.terms[sample]
            sides.append(Side(adjacency(indptr, column, sources), centred, raw))
            if raw.shape[1] and copy.edge is not None:
                draws = design.draws(copy.edge if edges is None else copy.edge.take(edges))
                log_pi[column] = log_probability(draws.treated[0], draws.p[0])
        found = _meanwhile(partial(find, *(side.adjacency for side in sides), threads=threads), threads)
        sums[sample] = pair_sums(sides[0], sides[1] if len(sides) > 1 else None, log_pi, found)
    return sums


def _meanwhile(search: Callable[[], Iterable[Overlap]], threads: int) -> Iterable[Overlap]:
    """With a spare thread, the search is set up while the sums by source are formed."""
    if threads == 1:
        return search()
    pool = ThreadPoolExecutor(1)
    ready = pool.submit(search)
    pool.shutdown(wait=False)
    return chain.from_iterable(map(Future.result, [ready]))


def _renumbered(sources: list[Array], width: int) -> tuple[list[Array], int]:
    """Source codes as column numbers, so that a task's memory follows its own edges and not the graph."""
    if width <= sum(map(len, sources)):
        return sources, width
    columns, distinct = pd.factorize(np.concatenate(sources))
    return np.split(columns.astype(sources[0].dtype), [len(sources[0])])[: len(sources)], len(distinct)
