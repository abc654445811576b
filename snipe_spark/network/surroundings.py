"""What the graph says of each unit: means over its neighbours, its place, and its communities.

All of it comes from the edges, the ids and columns that were fixed before treatment.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from snipe_spark.core.arrays import Array, in_order
from snipe_spark.engines.partitioning import spread
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.operator import Links
from snipe_spark.network.rounds import State, after_rounds
from snipe_spark.stats.rerandomisation import random_words

log = logging.getLogger(__name__)
COORDINATES = 8
_ROUNDS = 3
_HALF = 1 << 24  # a label travels as two whole numbers that single precision holds exactly


class Surroundings(NamedTuple):
    """A row for each unit."""

    once: Array  # the neighbours' mean of the given columns
    twice: Array
    coordinates: Array  # random signs, averaged over neighbours: close units get close values
    communities: Array  # a fine and a coarse label

    @staticmethod
    def of(block: Block) -> Surroundings:
        """The state of the rounds is: label, coordinates, the fine label, and the means so far."""
        coarse, coordinates, fine, means = np.split(
            block.derived["surroundings"], [2, 2 + COORDINATES, 4 + COORDINATES], 1
        )
        once, twice = np.split(means, 2, 1)
        return Surroundings(once, twice, coordinates, np.column_stack([_label(fine), _label(coarse)]))


def with_surroundings(network: Network, columns: Callable[[Block], Array]) -> Network:
    """Each round averages over neighbours, and gives each unit the label that is commonest among them."""
    log.info("Finding communities")
    own = network.has_own
    rounds = [partial(_round, own, step, network.engine.threads) for step in range(_ROUNDS)]
    return after_rounds(network, "surroundings", partial(_start, own, columns), rounds)


def _start(own: bool, columns: Callable[[Block], Array], block: Block) -> Array:
    words = random_words(spread(block.units["id"]), 0, 3)
    signs = np.unpackbits(words[:, :1].astype(np.uint8), axis=1) * 2.0 - 1
    state = np.column_stack([words[:, 1:] % np.uint64(_HALF), signs, columns(block)])
    return _passed(own, state.astype(np.float32))


def _passed(own: bool, state: Array) -> Array:
    """A source that is not a unit takes the mean over those that it reaches, and so must count them."""
    return state if own else np.column_stack([np.ones((len(state), 2)), state[:, 2:]])


def _round(own: bool, step: int, threads: int, links: Links, values: Array, kept: Array) -> State:
    state = _averaged(own, step, threads, links, values)
    labels, coordinates, means = np.split(state, [2, 2 + COORDINATES], 1)
    if step == 0:
        return State(_passed(own, state), np.hstack([labels, means]))
    if step < _ROUNDS - 1:
        return State(_passed(own, np.hstack([labels, coordinates])), np.hstack([kept, means]))
    if not own:  # no label can pass through a source, so units are grouped by the signs of their coordinates
        signs = (coordinates > 0) @ (1 << np.arange(COORDINATES))
        labels[:, 1] = signs % 16
        kept = np.column_stack([kept[:, 0], signs.astype(np.float32), kept[:, 2:]])
    return State(state[:, :0], np.hstack([labels, coordinates, kept]))


def _averaged(own: bool, step: int, threads: int, links: Links, values: Array) -> Array:
    def means() -> Array:
        each = values[:, 2:].astype(float) if own else values[:, 2:] / np.maximum(values[:, :1], 1)
        sums = links.matrix @ each
        degree = np.diff(links.indptr)[:, None]
        if own:
            sums[:, COORDINATES:] -= each[links.own, COORDINATES:]
        near, given = np.split(sums, [COORDINATES], 1)
        return np.column_stack([near / np.maximum(degree, 1), given / np.maximum(degree - own, 1)])

    def labels() -> Array:
        if not own:
            return np.zeros((len(links.indptr) - 1, 2))
        given = _label(values[:, :2])
        found = (
            _commonest(links, given) if step else np.maximum.reduceat(given[links.column], links.indptr[:-1])
        )
        return np.column_stack(np.divmod(found, _HALF))

    return np.column_stack(list(in_order(lambda work: work(), [labels, means], threads))).astype(np.float32)


def _label(halves: Array) -> Array:
    return np.asarray(halves[:, 0].astype(np.int64) * _HALF + halves[:, 1].astype(np.int64))


def _commonest(links: Links, labels: Array) -> Array:
    """Among each unit's sources, of which it is one. A tie goes to the highest label."""
    rank, distinct = pd.factorize(labels, sort=True)
    bits = len(distinct).bit_length()
    units = np.arange(len(links.indptr) - 1, dtype=np.int64)
    key = np.repeat(units << bits, np.diff(links.indptr)) | rank[links.column]
    key.sort()
    runs = np.flatnonzero(np.diff(key, prepend=-1))
    votes = np.diff(runs, append=len(key)) << bits | key[runs] & (1 << bits) - 1
    return np.asarray(
        distinct[np.maximum.reduceat(votes, np.searchsorted(runs, links.indptr[:-1])) & (1 << bits) - 1]
    )
