"""An independent coin for each unit. With several arms, the coin has a side for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, combinations, pairwise
from typing import ClassVar

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array, Value, row_sums, take
from snipe_spark.designs.base import LAUNCH, Design, Feature, SourceFacts, Ties
from snipe_spark.designs.comparisons import Comparison
from snipe_spark.inputs.nodes import chance_columns
from snipe_spark.stats.draws import Draws
from snipe_spark.stats.neighbourhoods import EDGES, Counted, EdgeSubset, Neighbourhoods


@dataclass(frozen=True)
class Bernoulli(Design):
    labels: Sequence[str] = ()  # of control and then each other arm, where there are more than two
    p: Sequence[float] | None = None  # by contrast; None where each source has its own

    own_edges: ClassVar[EdgeSubset | None] = None

    @property
    def contrast_labels(self) -> Sequence[str | None]:
        return self.labels[1:] or [None]

    @property
    def comparisons(self) -> Sequence[Comparison]:
        arms = self.contrast_labels
        control = next(iter(self.labels), None)
        return [Comparison(a, None, arm, control, self.own_edges) for a, arm in enumerate(arms)] + [
            Comparison(a, b, arms[a], arms[b], self.own_edges) for b, a in combinations(range(len(arms)), 2)
        ]

    @property
    def one_p(self) -> float | None:
        return self.p[0] if self.p and not self.labels else None

    @property
    def obstacles(self) -> dict[Feature, str]:
        if self.labels:
            return dict.fromkeys(("paper", "curve"), "it is defined for two arms")
        return {} if self.p else {"curve": "it needs one p for all sources"}

    def imbalance(self, facts: SourceFacts, contrast: int) -> float:
        assert facts.shares is not None
        treated, expected, variance = facts.shares[contrast]
        free = not (self.labels or self.fixed_counts)
        return float((treated - expected) / np.sqrt(variance * facts.sources)) if free else 0.0

    def settled(self, facts: SourceFacts) -> Design:
        return replace(self, p=facts.least_p) if facts.least_p and facts.least_p == facts.most_p else self

    @property
    def carried(self) -> dict[str, pa.DataType]:
        chances = [] if self.p else chance_columns(self.contrasts)
        numbers = dict.fromkeys([*chances, *self.reads], pa.float64())
        return {"z": pa.int8() if self.labels else pa.bool_()} | numbers

    def _chances(self, rows: pa.Table) -> Sequence[Value]:
        return self.p or [np.asarray(rows[name]) for name in chance_columns(self.contrasts)]

    def draws(self, rows: pa.Table) -> Draws:
        z = np.asarray(rows["z"])
        treated = [z == arm for arm in range(1, len(self.labels))] if self.labels else [z]
        segment = np.asarray(rows[LAUNCH]) if LAUNCH in rows.column_names else None
        return Draws(treated, self._chances(rows), segment=segment)

    def neighbourhoods(self, ties: Ties) -> Neighbourhoods:
        if self.one_p is None or EDGES.multiplier in ties.multipliers or LAUNCH in ties.edge.column_names:
            return super().neighbourhoods(ties)
        z = np.asarray(ties.edge["z"])
        own_z = None if ties.own_edge is None else take(z, ties.own_edge)
        listed = self.listed(ties) if ties.multipliers else None
        return Counted(row_sums(ties.indptr, z), np.diff(ties.indptr), self.one_p, own_z, listed)

    def rerandomised(self, sources: pa.Table, uniform: Array, first: int = 0) -> Draws:
        """The arms take the lowest numbers in turn, and control the rest."""
        chances = self._chances(sources)
        order = sorted(range(len(chances)), key=lambda contrast: contrast != first)
        below = [uniform < bound for bound in accumulate(chances[contrast] for contrast in order)]
        treated = below[:1] + [now & ~before for before, now in pairwise(below)]
        return Draws([treated[order.index(contrast)] for contrast in range(len(order))], chances)
