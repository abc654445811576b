"""Sums over the pairs of units that share a source: the `pairs` and Aronow-Samii variances.

Each is first summed source by source, in time linear in the edges. That counts a pair once for every
source it shares, so the pairs that share several, and each unit with itself, are then put right.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.core.arrays import Array, column_sums, in_order
from snipe_spark.core.summary import Summary, merge
from snipe_spark.stats.overlaps import Overlap

_COLUMNS_AT_ONCE = 6  # each has a sum for every source
_PLAIN_LOG = 600  # sums of exponentials of less than this cannot overflow


class Side(NamedTuple):
    adjacency: csr_array  # units × sources
    centred: Array  # X − X̄, one column for each `pairs` variance
    raw: Array  # X, one column for each Aronow-Samii variance


@dataclass(frozen=True)
class PairSums(Summary):
    pairs: Array
    aronow_samii: Array


def pair_sums(
    left: Side, right: Side | None, log_pi: Array, search: Callable[[], Iterable[Overlap]], threads: int = 1
) -> PairSums:
    """n² × both variances, over ordered pairs within `left`, or between `left` and `right`."""
    other = left if right is None else right
    miss = -np.expm1(log_pi)
    paper = _AronowSamii(left, right, log_pi, miss) if left.raw.shape[1] else None

    def by_source() -> PairSums:
        counted, weighted = _by_source(left, right, miss)
        pairs = counted[: left.centred.shape[1]]
        if right is None:
            pairs -= (np.diff(left.adjacency.indptr) - 1) @ left.centred**2
        return PairSums(pairs, weighted[len(pairs) :] + paper.by_source() if paper else np.zeros(0))

    def corrections() -> PairSums:
        pairs = np.zeros(left.centred.shape[1])
        for overlap in search():
            excess = _reweighted(overlap.pairs, overlap.pairs.data - 1)
            pairs -= 2 * (left.centred[overlap.rows] * (excess @ other.centred)).sum(axis=0)
            if paper:
                paper.correct(overlap)
        return PairSums(pairs, paper.corrections() if paper else np.zeros(0))

    def summed(part: Callable[[], PairSums]) -> PairSums:
        # A hub's 2^degree may overflow. The sum is then not finite, and the caller reports it as too large.
        with np.errstate(over="ignore", invalid="ignore"):
            return part()

    return merge(*in_order(summed, [by_source, corrections], threads))


def _by_source(left: Side, right: Side | None, weights: Array) -> Array:
    """By centred and raw column: the sides' sums at each source, multiplied and added, plain and weighted."""
    sides = [left] if right is None else [left, right]
    columns = [[x[:, None] for x in (*side.centred.T, *side.raw.T)] for side in sides]
    found = np.zeros((2, len(columns[0])))
    for start in range(0, found.shape[1], _COLUMNS_AT_ONCE):
        some = slice(start, start + _COLUMNS_AT_ONCE)
        sums = [
            column_sums(side.adjacency, each[some], len(each[some]))
            for side, each in zip(sides, columns, strict=True)
        ]
        sums[0] *= sums[-1]
        found[0, some] = np.ones(len(weights)) @ sums[0]
        found[1, some] = weights @ sums[0]
    return len(sides) * found


def _reweighted(matrix: csr_array, data: Array) -> csr_array:
    return csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _log_product(ones: Sequence[csr_array], logs: Array) -> Array:
    """log(ones[0] @ ones[1] @ … @ exp(logs)) for sparse matrices of ones, whatever the size of `logs`."""
    with np.errstate(divide="ignore"):
        if logs.max(initial=0) < _PLAIN_LOG:
            return np.asarray(
                np.log(reduce(lambda values, matrix: matrix @ values, ones[::-1], np.exp(logs)))
            )
        for matrix in ones[::-1]:
            entries = matrix.tocoo()
            peak = np.zeros(matrix.shape[0])
            terms = logs[entries.col]
            np.maximum.at(peak, entries.row, terms)
            logs = peak + np.log(np.bincount(entries.row, np.exp(terms - peak[entries.row]), len(peak)))
        return logs


class _AronowSamii:
    """Σ_{i~j} X_i X_j (1 − Π_shared π) + Σ_i X_i² reach_i.

    Here reach_i = (Π_{k∈N_i} π_k) Σ_{j~i} 2^|N_j| (1 − 2^−shared), formed from logarithms.
    """

    def __init__(self, left: Side, right: Side | None, log_pi: Array, miss: Array):
        """`miss` is 1 − π."""
        self.sides = [left] if right is None else [left, right]
        self.log_pi = log_pi
        self.miss = miss
        self.log_size = [np.diff(side.adjacency.indptr) * np.log(2) for side in self.sides]
        # What the overlaps so far add to each.
        self.covariance = np.zeros(left.raw.shape[1])
        self.reach = [np.zeros(len(side.raw)) for side in self.sides]

    @cached_property
    def log_own(self) -> list[Array]:
        return [side.adjacency @ self.log_pi for side in self.sides]

    def by_source(self) -> Array:
        """The second sum source by source, and what each unit with itself adds to both."""
        reach = [self._reach_by_source(side, -1 - side) for side in range(len(self.sides))]
        if len(self.sides) > 1:
            return self._second_sum(reach)
        edges, _, raw = self.sides[0]
        reach[0] += np.exp(self.log_own[0] + self.log_size[0]) * self._reach_excess(np.diff(edges.indptr))
        return np.asarray(self._covariance_excess(edges, self.log_own[0]) @ raw**2 + self._second_sum(reach))

    def _reach_by_source(self, side: int, other: int) -> Array:
        mine = self.sides[side].adjacency
        theirs = self.sides[other].adjacency
        return np.asarray(
            np.exp(self.log_own[side] + _log_product([mine, theirs.T], self.log_size[other])) / 2
        )

    def _covariance_excess(self, shared: csr_array, log_shared: Array) -> Array:
        return np.asarray(-np.expm1(log_shared) - shared @ self.miss)

    @staticmethod
    def _reach_excess(shared: Array) -> Array:
        return 1 - 0.5**shared - shared / 2

    def correct(self, overlap: Overlap) -> None:
        rows, pairs, shared = overlap
        excess = _reweighted(pairs, self._covariance_excess(shared, shared @ self.log_pi))
        self.covariance += 2 * (self.sides[0].raw[rows] * (excess @ self.sides[-1].raw)).sum(axis=0)
        i = np.repeat(np.arange(rows.start, rows.stop), np.diff(pairs.indptr))
        j = pairs.indices
        share = self._reach_excess(pairs.data)
        np.add.at(self.reach[0], i, np.exp(self.log_own[0][i] + self.log_size[-1][j]) * share)
        np.add.at(self.reach[-1], j, np.exp(self.log_own[-1][j] + self.log_size[0][i]) * share)

    def corrections(self) -> Array:
        return np.asarray(self.covariance + self._second_sum(self.reach))

    def _second_sum(self, reach: Sequence[Array]) -> Array:
        both = zip(self.sides, reach, strict=True)
        return np.asarray(
            sum(np.where(x.raw == 0, 0, x.raw**2 * each[:, None]).sum(axis=0) for x, each in both)
        )
