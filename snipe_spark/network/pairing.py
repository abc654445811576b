"""Sums over dependent pairs of units. Each task takes two bands of blocks; no pair ever leaves its task."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array, adjacency, edges_of, renumbered, take
from snipe_spark.designs.base import Design
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.samples import Sample
from snipe_spark.stats.overlaps import Overlap, overlaps
from snipe_spark.stats.pairs import PairSums, Side, pair_sums
from snipe_spark.stats.products import log_probability

OverlapFinder = Callable[..., Iterable[Overlap]]
_BYTES_AN_EDGE = 40  # in a task, with its search
_COPIES = 3  # of what an edge carries
_BYTES_A_SOURCE = 130
_BYTES_A_TERM = 24


class Terms(NamedTuple):
    """Of one sample in one block: its rows (None for all), and its `Side.centred` and `Side.raw`."""

    rows: Array | None
    centred: Array
    raw: Array


class _Copy(NamedTuple):
    band: int
    indptr: Array
    source: Array
    edge: pa.Table | None  # only the paper's variance needs the treatments
    terms: Mapping[Sample, Terms]


def sum_pairs(
    network: Network,
    terms_of: Callable[[Block], Mapping[Sample, Terms]],
    terms: int,
    find: OverlapFinder = overlaps,
) -> dict[Sample, PairSums]:
    """Each unit has about so many `terms`."""
    bands = _bands(network, terms)
    copies = network.blocks.flat_map(partial(_copies, terms_of, bands))
    tiles = network.engine.shuffle([copies], bands * (bands + 1) // 2)
    return tiles.total(partial(_sum_tile, network.design, network.people.width, find, network.engine.threads))


def _bands(network: Network, terms: int) -> int:
    """Each is copied to every other, so they are as few as fit a task in twos and keep the cores busy."""
    blocks = network.people.count
    facts = network.facts
    carried = sum(kind.bit_width // 8 for kind in network.design.carried.values())
    an_edge = _BYTES_AN_EDGE + _COPIES * carried

    def fits(bands: int) -> bool:
        share = min(1, 2 * math.ceil(blocks / bands) / blocks)
        edges = min(share * facts.edges + 2 * facts.max_degree, facts.edges)  # a hub makes its block larger
        sources = min(edges, network.people.width)
        held = an_edge * edges + _BYTES_A_SOURCE * sources + _BYTES_A_TERM * terms * share * facts.units
        return held < network.engine.budget.room

    return next(filter(fits, range(math.ceil(math.sqrt(2 * network.engine.cores)), blocks)), blocks)


def _tile(a: int, b: int) -> int:
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


def _copies(
    terms_of: Callable[[Block], Mapping[Sample, Terms]], bands: int, block: Block
) -> Iterator[tuple[int, _Copy]]:
    terms = terms_of(block)
    edge = block.ties.edge if any(each.raw.shape[1] for each in terms.values()) else None
    copy = _Copy(block.index % bands, block.ties.indptr, block.source, edge, terms)
    return ((_tile(copy.band, other), copy) for other in range(bands))


class _Band(NamedTuple):
    """One sample's units in some blocks."""

    indptr: Array
    source: Array
    edge: pa.Table | None
    centred: Array
    raw: Array

    @staticmethod
    def of(copies: list[_Copy], sample: Sample) -> _Band:
        parts = [_Band._of_block(copy, copy.terms[sample]) for copy in copies if sample in copy.terms]
        if len(parts) == 1:
            return parts[0]
        degree = np.concatenate([np.diff(part.indptr) for part in parts])
        return _Band(
            indptr=np.concatenate([[0], np.cumsum(degree)]).astype(parts[0].indptr.dtype),
            source=np.concatenate([part.source for part in parts]),
            edge=None if parts[0].edge is None else pa.concat_tables(part.edge for part in parts),
            centred=np.concatenate([part.centred for part in parts]),
            raw=np.concatenate([part.raw for part in parts]),
        )

    @staticmethod
    def _of_block(copy: _Copy, terms: Terms) -> _Band:
        indptr, edges = edges_of(copy.indptr, terms.rows)
        edge = copy.edge if terms.raw.shape[1] else None
        edge = edge if edge is None or edges is None else edge.take(edges)
        return _Band(indptr, take(copy.source, edges), edge, terms.centred, terms.raw)


def _sum_tile(
    design: Design, width: int, find: OverlapFinder, threads: int, tile: tuple[int, list[_Copy]]
) -> dict[Sample, PairSums]:
    key, copies = tile
    numbers = sorted({copy.band for copy in copies})
    if key != _tile(numbers[0], numbers[-1]):
        return {}  # the other band is empty
    by_band = [[copy for copy in copies if copy.band == number] for number in numbers]
    sums = {}
    for sample in set.intersection(*({x for copy in band for x in copy.terms} for band in by_band)):
        bands = [_Band.of(each, sample) for each in by_band]
        columns, sources = _columns([band.source for band in bands], width)
        sides = []
        treated = np.zeros(sources, dtype=bool)
        p = np.zeros(sources)
        for band, column in zip(bands, columns, strict=True):
            sides.append(Side(adjacency(band.indptr, column, sources), band.centred, band.raw))
            if band.edge is not None:
                draws = design.draws(band.edge)
                treated[column] = draws.treated[0]
                p[column if np.ndim(draws.p[0]) else slice(None)] = draws.p[0]
        log_pi = log_probability(treated, p)
        search = partial(find, *(side.adjacency for side in sides), threads=threads)
        sums[sample] = pair_sums(sides[0], sides[1] if len(sides) > 1 else None, log_pi, search, threads)
    return sums


def _columns(sources: list[Array], width: int) -> tuple[list[Array], int]:
    """Source codes as column numbers, so that a task's memory follows its own edges and not the graph."""
    if width <= sum(map(len, sources)):
        return sources, width
    columns, distinct = renumbered(np.concatenate(sources))
    return np.split(columns, [len(sources[0])])[: len(sources)], len(distinct)
