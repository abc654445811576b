"""What the graph says of each unit: means over its neighbours, and its communities.

All of it comes from the edges and columns that were fixed before treatment. Ties between labels are broken
by a hash of the graph around each unit, so that renaming the users changes nothing.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from snipe_spark.core.arrays import Array, adjacency, in_order
from snipe_spark.engines.partitioning import spread
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.operator import Links
from snipe_spark.network.rounds import State, after_rounds
from snipe_spark.stats.rerandomisation import random_words

log = logging.getLogger(__name__)
SURROUNDINGS = "surroundings"  # among what a block has derived
_AVERAGING_ROUNDS = 2
_LABELLING_ROUNDS = 3  # the last two give the fine and the coarse label
_REGULAR = 0.7  # where this share of units has one degree, the graph cannot tell them apart, and ids must
_SIGNS = 8  # random ones for each unit, which stand for its label where no label can pass through a source
_NO_SIGN = 1e-6  # a mean of signs that is exactly 0 may round either way
_RUN_UNITS = 1 << 13
_HALF = 1 << 24  # a label travels as two whole numbers that single precision holds exactly


class Surroundings(NamedTuple):
    """A row for each unit."""

    once: Array  # the neighbours' mean of the given columns
    twice: Array
    communities: Array  # a fine and a coarse label, if they were asked for

    @staticmethod
    def of(block: Block, columns: int) -> Surroundings:
        once, twice, labels = np.split(block.derived[SURROUNDINGS], [columns, 2 * columns], 1)
        return Surroundings(once, twice, _label(labels.reshape(len(labels), -1, 2)))


def with_surroundings(network: Network, columns: Callable[[Block], Array], *, labelled: bool) -> Network:
    """Rounds of averaging over neighbours, and then of taking the label that is commonest among them."""
    log.info("Finding communities" if labelled else "Averaging over neighbours")
    connected = [units for degree, units in network.units_by_neighbours.items() if degree > 1]
    walk = _Walk(
        network.has_own, max(connected, default=0) > _REGULAR * sum(connected), network.engine.threads
    )
    rounds = [partial(walk.averaged, step) for step in range(_AVERAGING_ROUNDS)]
    if labelled:
        rounds += [partial(walk.labelled, step) for step in range(_LABELLING_ROUNDS)]
    return after_rounds(network, SURROUNDINGS, partial(walk.start, columns), rounds)


class _Walk(NamedTuple):
    own: bool  # each unit is a source
    by_id: bool
    threads: int

    def _by_unit(self, work: Callable[[Array, Array], Array], links: Links) -> Array:
        """Of a CSR layout's `indptr` and columns, for a run of units at a time, which stays in the cache."""

        def of_a_run(start: int) -> Array:
            indptr = links.indptr[start : start + _RUN_UNITS + 1]
            return work(indptr - indptr[0], links.column[indptr[0] : indptr[-1]])

        starts = range(0, len(links.indptr) - 1, _RUN_UNITS)
        return np.concatenate(list(in_order(of_a_run, starts, self.threads)))

    def _sums(self, links: Links, given: Array) -> Array:
        return self._by_unit(lambda indptr, column: adjacency(indptr, column, len(given)) @ given, links)

    def start(self, columns: Callable[[Block], Array], block: Block) -> Array:
        seeds = spread(block.units["id"]) if self.by_id else block.degree
        return self._passed(_hashed(seeds, _HALF), columns(block))

    def _passed(self, *values: Array) -> Array:
        """A source that is not a unit takes the sum over those that it reaches, and so must count them."""
        count = np.ones((len(values[0]), 0 if self.own else 1))
        return np.column_stack([count, *values]).astype(np.float32)

    def _of_sources(self, values: Array) -> Array:
        return values.astype(float) if self.own else values[:, 1:] / np.maximum(values[:, :1], 1)

    def _means(self, links: Links, given: Array, sums: Array) -> Array:
        others = sums - given[links.own] if self.own else sums
        return np.asarray(others / np.maximum(np.diff(links.indptr) - self.own, 1)[:, None])

    def averaged(self, step: int, links: Links, values: Array, kept: Array) -> State:
        """The first value is a unit's hash, which takes in its neighbours' as whole numbers."""
        given = self._of_sources(values)
        given[:, 0] = values[:, 0 if self.own else 1]
        sums = self._sums(links, given)
        means = self._means(links, given, sums)[:, 1:].astype(np.float32)
        if step < _AVERAGING_ROUNDS - 1:
            passed = self._passed(_hashed(sums[:, 0], _HALF), means)
        else:
            passed = self._passed(self._first_marks(sums[:, 0], np.diff(links.indptr)))
        return State(passed, np.hstack([kept, means]))

    def _first_marks(self, seeds: Array, degree: Array) -> Array:
        if not self.own:
            return np.unpackbits(_hashed(seeds, 1 << _SIGNS).astype(np.uint8)[:, None], axis=1) * 2.0 - 1
        # The highest label spreads first. A hub's is low, or all that it reaches would be one community.
        waiting = -np.log((_hashed(seeds, _HALF**2) + 1) / _HALF**2) * np.sqrt(degree)
        return _halves(((_HALF**2 - 1) / (1 + waiting)).astype(np.int64))

    def labelled(self, step: int, links: Links, values: Array, kept: Array) -> State:
        if not self.own:
            given = self._of_sources(values)
            marks = self._means(links, given, self._sums(links, given))
            signs = marks[:, : _SIGNS // max(step, 1)] > _NO_SIGN
            labels = _halves(signs @ (1 << np.arange(signs.shape[1])))
        elif step:  # hashed again, or ties would go to the same labels in every round until one had taken all
            rank, distinct = pd.factorize(_hashed(_label(values), _HALF**2), sort=True)
            commonest = partial(_commonest, rank.astype(np.uint32), len(distinct).bit_length())
            marks = labels = _halves(distinct[self._by_unit(commonest, links)])
        else:
            marks = labels = _halves(self._by_unit(partial(_highest, _label(values)), links))
        return State(self._passed(marks), np.hstack([kept, labels]).astype(np.float32) if step else kept)


def _hashed(seeds: Array, below: int) -> Array:
    return (random_words(seeds.astype(np.int64), 0, 1)[:, 0] % np.uint64(below)).astype(np.int64)


def _halves(labels: Array) -> Array:
    return np.column_stack(np.divmod(labels, _HALF))


def _label(halves: Array) -> Array:
    return np.asarray(halves[..., 0].astype(np.int64) * _HALF + halves[..., 1].astype(np.int64))


def _highest(labels: Array, indptr: Array, column: Array) -> Array:
    return np.maximum.reduceat(labels.take(column), indptr[:-1])


def _commonest(rank: Array, bits: int, indptr: Array, column: Array) -> Array:
    """Among each unit's sources, of which it is one. A tie goes to the highest rank."""
    last = (1 << bits) - 1
    kind = np.promote_types(rank.dtype, np.min_scalar_type((len(indptr) - 1 << bits) - 1))
    key = np.repeat((np.arange(len(indptr) - 1) << bits).astype(kind), np.diff(indptr)) | rank.take(column)
    key.sort()
    runs = np.flatnonzero(np.append(True, key[1:] != key[:-1]))
    votes = np.diff(runs, append=len(key)) << bits | key[runs].astype(np.int64) & last
    return np.asarray(np.maximum.reduceat(votes, np.searchsorted(runs, indptr[:-1])) & last)
