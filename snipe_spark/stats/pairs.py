"""Sums over the pairs of units that share a source: the `pairs` and Aronow-Samii variances.

Each is first summed source by source, in time linear in the edges. That counts a pair once for every
source it shares, so the pairs that share several, and each unit with itself, are then put right.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary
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


def pair_sums(left: Side, right: Side | None, log_pi: Array, found: Iterable[Overlap]) -> PairSums:
    """n² × both variances, over ordered pairs within `left`, or between `left` and `right`."""
    other = left if right is None else right
    pairs = _by_source(left, right, "centred", np.ones(len(log_pi)))
    if right is None:
        pairs -= (np.diff(left.adjacency.indptr) - 1) @ left.centred**2
    # A hub's 2^degree may overflow. The sum is then not finite, and the caller reports it as too large.
    with np.errstate(over="ignore", invalid="ignore"):
        paper = _AronowSamii(left, right, log_pi) if left.raw.shape[1] else None
        for overlap in found:
            excess = _reweighted(overlap.pairs, overlap.pairs.data - 1)
            pairs -= 2 * (left.centred[overlap.rows] * (excess @ other.centred)).sum(axis=0)
            if paper:
                paper.correct(overlap)
        return PairSums(pairs, paper.total() if paper else np.zeros(0))


def _by_source(left: Side, right: Side | None, values: str, weights: Array) -> Array:
    """For each column: the products of the two sides' sums at each source, weighted and added."""
    found = np.zeros(getattr(left, values).shape[1])
    for start in range(0, len(found), _COLUMNS_AT_ONCE):
        some = slice(start, start + _COLUMNS_AT_ONCE)
        sums = [side.adjacency.T @ getattr(side, values)[:, some] for side in (left, right) if side]
        sums[0] *= sums[-1]
        found[some] = len(sums) * (weights @ sums[0])
    return found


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

    def __init__(self, left: Side, right: Side | None, log_pi: Array):
        self.sides = [left] if right is None else [left, right]
        self.log_pi = log_pi
        self.miss = -np.expm1(log_pi)
        self.log_own = [side.adjacency @ log_pi for side in self.sides]
        self.log_size = [np.diff(side.adjacency.indptr) * np.log(2) for side in self.sides]
        self.covariance = _by_source(left, right, "raw", self.miss)
        self.reach = [self._reach_by_source(side, -1 - side) for side in range(len(self.sides))]
        if right is None:
            self.covariance += self._covariance_excess(left.adjacency) @ left.raw**2
            excess = self._reach_excess(np.diff(left.adjacency.indptr))
            self.reach[0] += np.exp(self.log_own[0] + self.log_size[0]) * excess

    def _reach_by_source(self, side: int, other: int) -> Array:
        mine = self.sides[side].adjacency
        theirs = self.sides[other].adjacency
        return np.asarray(
            np.exp(self.log_own[side] + _log_product([mine, theirs.T], self.log_size[other])) / 2
        )

    def _covariance_excess(self, shared: csr_array) -> Array:
        return np.asarray(-np.expm1(shared @ self.log_pi) - shared @ self.miss)

    @staticmethod
    def _reach_excess(shared: Array) -> Array:
        return 1 - 0.5**shared - shared / 2

    def correct(self, overlap: Overlap) -> None:
        rows, pairs, shared = overlap
        excess = _reweighted(pairs, self._covariance_excess(shared))
        self.covariance += 2 * (self.sides[0].raw[rows] * (excess @ self.sides[-1].raw)).sum(axis=0)
        i = np.repeat(np.arange(rows.start, rows.stop), np.diff(pairs.indptr))
        j = pairs.indices
        share = self._reach_excess(pairs.data)
        np.add.at(self.reach[0], i, np.exp(self.log_own[0][i] + self.log_size[-1][j]) * share)
        np.add.at(self.reach[-1], j, np.exp(self.log_own[-1][j] + self.log_size[0][i]) * share)

    def total(self) -> Array:
        return np.asarray(
            self.covariance
            + sum(
                np.where(side.raw == 0, 0, side.raw**2 * reach[:, None]).sum(axis=0)
                for side, reach in zip(self.sides, self.reach, strict=True)
            )
        )
