"""Sums of the source table over each variant. The scores of any two arms follow from them alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from snipe_spark.analysis.source_table import SourceValues
from snipe_spark.core.arrays import Array, Value, adjacency
from snipe_spark.core.summary import Summary
from snipe_spark.engines.partitioning import is_sampled
from snipe_spark.stats.scores import ScoreSummary

VARIANTS = "variants"  # the sources' column of lists
_RUN = 2048  # sources, whose values then stay in the cache
# The powers that are summed of each value. Fourth powers cost time, so only the totals and the test of
# spillover take their degrees of freedom from them.
_POWERS = {
    "total": (1, 2, 4),
    "network": (1, 2, 4),
    "sharp": (1, 2, 4),
    "own": (1, 2),
    "residual": (1, 2),
    "spillover": (1, 2),
    "covariates": (1, 2),
    "observed": (1,),
}


class Powers(NamedTuple):
    """Of one value: arms × outcomes, or × covariates."""

    users: Array
    first: Array
    second: Array
    fourth: Array | None

    @property
    def mean(self) -> Array:
        return np.asarray(self.first.sum(axis=0) / np.maximum(self.users.sum(axis=0), 1))

    def scores(self, shares: Array, arm: int, centre: Value) -> ScoreSummary:
        """Of ξ × the value's distance from a `centre`."""
        compared = [0, arm]
        xi = np.array([-1 / shares[0], 1 / shares[arm]])
        first = self.first - self.users * centre
        second = self.second - 2 * centre * self.first + self.users * centre**2
        second *= second > 1e-12 * self.second  # or it is rounding
        squares = xi**2 @ second[compared]
        # Σ s⁴ / S², which is 1/df. It is at least that of equal scores.
        concentration = 1 / np.maximum(self.users[compared].sum(axis=0) - 1, 1)
        if self.fourth is not None:
            uncentred = np.maximum((xi**2 @ self.second[compared]) ** 2, 1e-300)
            concentration = np.maximum(concentration, xi**4 @ self.fourth[compared] / uncentred)
        return ScoreSummary(
            totals=xi @ first[compared],
            squares=squares,
            expected=np.abs(xi).sum() * second.sum(axis=0),
            fourth_powers=concentration * squares**2,
        )

    def of_arms(self, arm: int) -> Array:
        """As for a difference in means: (outcome, arm and control, power)."""
        return np.stack([each[[arm, 0]].T for each in (self.users, self.first, self.second)], axis=-1)


@dataclass(frozen=True)
class VariantSums(Summary):
    users: Array
    powers: Mapping[tuple[str, int], Array]  # by value and power: variants × outcomes, or × covariates
    together: Array | None  # how many users of a sample are in each two variants

    @staticmethod
    def of(variants: int, share: float, values: SourceValues) -> VariantSums:
        members = _members(values.sources, variants)
        named = {name: getattr(values, name) for name in _POWERS}
        keys = [(name, power) for name, powers in _POWERS.items() for power in powers]
        ends = np.cumsum([len(named[name]) for name, _ in keys])
        found = np.zeros((variants, ends[-1]))
        for start in range(0, members.shape[0], _RUN):
            run = slice(start, start + _RUN)
            columns = []
            for name, powers in _POWERS.items():
                columns.append(named[name][:, run])
                for _ in powers[1:]:
                    columns.append(columns[-1] * columns[-1])
            found += members[run].T @ np.ascontiguousarray(np.concatenate(columns).T)
        sample = members[is_sampled(values.sources["id"], share)]
        together = (sample.T @ sample).toarray() if share else None
        return VariantSums(
            members.sum(axis=0), dict(zip(keys, np.split(found, ends[:-1], axis=1), strict=True)), together
        )

    def of_value(self, name: str, variants: Sequence[int]) -> Powers:
        first, second, fourth = (self.powers.get((name, power)) for power in (1, 2, 4))
        assert first is not None
        users = (
            self.powers["observed", 1] if name == "own" else np.broadcast_to(self.users[:, None], first.shape)
        )
        rows = list(variants)
        # A flag is its own square.
        return Powers(
            users[rows],
            first[rows],
            (first if second is None else second)[rows],
            None if fourth is None else fourth[rows],
        )


def _members(sources: pa.Table, variants: int) -> csr_array:
    lists = sources[VARIANTS].combine_chunks()
    starts = np.asarray(lists.offsets)
    return adjacency(starts - starts[0], np.asarray(lists.flatten()), variants)
