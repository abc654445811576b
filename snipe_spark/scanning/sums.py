"""Sums of the source table over each variant, and the estimates that follow from them alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.source_table import SourceValues
from snipe_spark.core.arrays import Array, adjacency
from snipe_spark.scanning.log import VARIANTS

_RUN = 2048  # sources, whose values then stay in the cache


def variant_sums(variants: int, values: SourceValues) -> Array:
    """Variants × the columns that `Sums.of` names."""
    lists = values.sources[VARIANTS].combine_chunks()
    starts = np.asarray(lists.offsets)
    found = np.zeros((variants, 1))
    members = adjacency(starts - starts[0], np.asarray(lists.flatten()), variants)
    for start in range(0, len(lists), _RUN):
        total, network, own, observed, residual, sharp, covariates = (
            each[:, start : start + _RUN] for each in values[1:]
        )
        firsts = [total, network, own, residual, sharp, network - residual]
        squares = [each * each for each in firsts]
        fourths = [each * each for each in (squares[1], squares[4])]
        columns = np.concatenate(
            [*firsts, *squares, *fourths, observed, covariates, covariates**2, np.ones((1, total.shape[1]))]
        )
        found = found + members[start : start + _RUN].T @ np.ascontiguousarray(columns.T)
    return found


class Powers(NamedTuple):
    """Of one value, by arm. Later axes are the outcomes or the covariates."""

    users: Array
    first: Array
    second: Array
    fourth: Array | None = None

    def contrast(self, shares: Array, arm: int, centred: bool) -> tuple[Array, Array, Array]:
        """Σ ξ × the value, the larger of its variances S and S̄, and the degrees of freedom."""
        mean = self.first.sum(axis=0) / np.maximum(self.users.sum(axis=0), 1) * centred
        first = self.first - self.users * mean
        xi = np.array([-1 / shares[0], 1 / shares[arm]])
        second = self.second - 2 * mean * self.first + self.users * mean**2
        second = second * (second > 1e-12 * self.second)
        drawn = xi**2 @ second[[0, arm]]
        expected = np.abs(xi).sum() * second.sum(axis=0)
        df = self.users[[0, arm]].sum(axis=0) - 1.0
        if self.fourth is not None:
            df = np.minimum(
                df, (xi**2 @ self.second[[0, arm]]) ** 2 / np.maximum(xi**4 @ self.fourth[[0, arm]], 1e-300)
            )
        return xi @ first[[0, arm]], np.maximum(drawn, expected), np.maximum(df, 2)

    def of_arms(self, arm: int) -> Array:
        """As for a difference in means: (outcome, arm and control, power)."""
        return np.stack([each[[arm, 0]].T for each in self[:3] if each is not None], axis=-1)


class Sums(NamedTuple):
    """Of one experiment."""

    total: Powers
    network: Powers
    own: Powers
    residual: Powers
    sharp: Powers
    spillover: Powers
    covariates: Powers
    users: Array

    @staticmethod
    def of(rows: Array, outcomes: int) -> Sums:
        by_outcome, rest = np.split(rows[:, :-1], [15 * outcomes], axis=1)
        parts = np.split(by_outcome, 15, axis=1)
        users = rows[:, -1:]
        counts = [np.broadcast_to(users, parts[0].shape)] * 6
        counts[2] = parts[14]
        fourths = {1: parts[12], 4: parts[13]}
        first, second = np.split(rest, 2, axis=1)
        each = (Powers(counts[k], parts[k], parts[6 + k], fourths.get(k)) for k in range(6))
        return Sums(*each, Powers(np.broadcast_to(users, first.shape), first, second), users[:, 0])  # type: ignore[call-arg,arg-type]
