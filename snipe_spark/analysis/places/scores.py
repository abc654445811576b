"""From the coins' residuals to each part's sum and credits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.credits import Credits, first_order_slopes
from snipe_spark.analysis.places.credits import Residuals
from snipe_spark.core.arrays import Array
from snipe_spark.core.times import DAY
from snipe_spark.designs.base import Design
from snipe_spark.inputs.measures import Measures
from snipe_spark.network.samples import Sample
from snipe_spark.stats.baselines import arm_sums
from snipe_spark.stats.neighbourhoods import EDGES, EdgeSubset
from snipe_spark.stats.weights import Weight, scores

_RUN = 1 << 15  # coins, whose scores then stay in the cache


def within(reach: int) -> EdgeSubset:
    """Stands in a weight for the credits at that reach."""
    return EdgeSubset("all", str(reach))


class Part(NamedTuple):
    series: int
    weight: Weight


class _Sources(NamedTuple):
    """Those of one sample."""

    table: pa.Table
    by_reach: Mapping[int, Array]
    own: Array
    in_force: Array


@dataclass(frozen=True)
class Scoring:
    """It can be sent to a worker."""

    design: Design
    measures: Measures
    parts: Mapping[Sample, Sequence[Part]]
    reach: int  # that a weight has unless it names another
    own: int | None  # the reach of the ordinary readout, if there is one

    def _sources(self, block: Residuals, segment: int | None) -> _Sources:
        rows = block.rows
        arrays = [*block.by_reach.values(), block.own, block.in_force[None]]
        if segment is not None:
            inside = self.measures.segment_codes(rows) == segment
            if self.design.fixed_counts:  # a stratum is centred as a whole
                arrays = [each * inside for each in arrays]
            else:
                rows, arrays = rows.filter(inside), [each[:, inside] for each in arrays]
        sources, of_row = self.design.sources(rows)
        if self.design.grouped:
            arrays = [np.array([np.bincount(of_row, x) for x in each]) for each in arrays]
        return _Sources(sources, dict(zip(block.by_reach, arrays, strict=False)), arrays[-2], arrays[-1][0])

    def runs(self, block: Residuals) -> Iterator[tuple[Sample, _Sources]]:
        for sample in self.parts:
            table, by_reach, own, in_force = self._sources(block, sample.segment)
            for run in self.design.batches(table, _RUN):
                some = {reach: each[:, run] for reach, each in by_reach.items()}
                yield sample, _Sources(table[run], some, own[:, run], in_force[run])

    def _slopes(self, sample: Sample, sources: _Sources) -> dict[int, Array]:
        draws = self.design.draws(sources.table)
        parts = self.parts[sample]
        found = {x: np.zeros((len(parts), len(sources.table))) for x in range(self.design.contrasts)}
        for row, part in enumerate(parts):

            def credit(subset: EdgeSubset, series: int = part.series) -> Array:
                reach = self.reach if subset == EDGES else int(subset.multiplier)
                return np.asarray(sources.by_reach[reach][series])

            for contrast, slope in first_order_slopes(part.weight, draws, credit).items():
                found[contrast][row] += slope
        return found

    def sums(self, run: tuple[Sample, _Sources]) -> dict[tuple[Sample, str], Array]:
        """Of each part's scores; and by arm those of each series' own events for a day in force."""
        sample, sources = run
        draws = self.design.draws(sources.table)
        arms = [arm & (sources.in_force > 0) for arm in self.design.arms(sources.table) or ()]
        daily = sources.own * DAY / np.maximum(sources.in_force, 1)
        return {
            (sample, "scores"): scores(draws, self._slopes(sample, sources)).sum(axis=1),
            (sample, "arms"): np.array([arm_sums(arms, each) for each in daily]),
        }

    def credits(self, run: tuple[Sample, _Sources]) -> Credits:
        sample, sources = run
        table = sources.table
        slopes = {x: self.design.centred(table, each) for x, each in self._slopes(sample, sources).items()}
        level = np.zeros_like(slopes[0])
        if self.own is not None:
            own = self.design.centred(
                table, sources.by_reach[self.own][[x.series for x in self.parts[sample]]]
            )
            level = own * (self.design.draws(table).precision(0) > 0)
        return Credits(sample, table, slopes, level)
