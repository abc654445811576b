"""For one block of coins: the points of the line that it asks for, and its credits at each reach."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.places.events import own_keys
from snipe_spark.analysis.places.line import Line
from snipe_spark.analysis.places.prediction import Examples, Forecast
from snipe_spark.analysis.places.stretches import Stretches, dependent, within_strata
from snipe_spark.core.arrays import Array, in_order, kinds
from snipe_spark.core.summary import Summary, keyed, largest, merged_by
from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Group
from snipe_spark.engines.partitioning import is_sampled
from snipe_spark.inputs.measures import Measures

OWN = -1  # in place of a reach: a request's own events
_JUST_BEFORE = -2
_RUN = 1 << 15  # coins, whose predictors then stay in the cache


class Asking(NamedTuple):
    block: int
    rows: pa.Table
    points: Array
    ends: Mapping[int, Array]  # by reach: where each stretch's start and end stand among the points


class Summed(NamedTuple):
    """Each array is by reach, and series × coins."""

    rows: pa.Table
    sums: Mapping[int, Array]
    weighted: Mapping[int, tuple[Array, Array]]  # under strata, with the weighted lengths
    just_before: Array  # at any reach


class Residuals(NamedTuple):
    rows: pa.Table
    by_reach: Mapping[int, Array]  # series × coins
    own: Array  # their sums while in force, or a request's own, as they are
    in_force: Array  # for how long, within the window


@dataclass(frozen=True)
class CoinFacts(Summary):
    own: Array  # by segment: each series' own sums, then the coins' own time, and last their number
    segments: tuple[Array, Array] = merged_by(  # by place: the lowest that it has, and the highest
        lambda a, b: (np.minimum(a[0], b[0]), np.maximum(a[1], b[1])), (np.empty(0), np.empty(0))
    )
    sample: list[dict[int, Examples]] | None = None  # by reach
    lengths: dict[int, float] = keyed()  # by reach: of all the stretches
    hidden: dict[int, float] = keyed()  # the time that strata hide
    together: int = largest(0)  # 1 if two places share a coin or a stratum


class Family(NamedTuple):
    series: Sequence[int]
    forecasts: Mapping[int, tuple[Forecast, Array]]  # by reach, with the coefficients


@dataclass(frozen=True)
class Crediting:
    """It can be sent to a worker."""

    design: Design
    measures: Measures
    line: Line
    reaches: Sequence[int]  # the first may be `OWN`; otherwise it is 0
    share: float  # of the coins, that the prediction is fitted on
    threads: int

    def stretches(self, rows: pa.Table, reach: int) -> Stretches:
        return Stretches.of(self.design, rows, self.line, max(reach, 0))

    def asking(self, group: Group) -> Asking:
        rows = group.rows
        keys = [
            own_keys(rows["id"]) + np.array([[0], [1]])
            if x == OWN
            else self.stretches(rows, x).keys(self.line)
            for x in self.reaches
        ]
        keys.append(self.stretches(rows, 0).just_before(self.line).keys(self.line))
        points, places = np.unique(np.ravel(keys), return_inverse=True)
        ends = places.astype(np.int32).reshape(len(keys), 2, -1)
        return Asking(group.block, rows, points, dict(zip([*self.reaches, _JUST_BEFORE], ends, strict=True)))

    def summed(self, group: tuple[int, list[Any]]) -> tuple[Summed, CoinFacts]:
        """The block comes first, and then the running totals at its points."""
        (_, rows, points, ends), *answers = group[1]
        totals = np.hstack([each for _, each in sorted(answers, key=lambda answer: answer[0])])
        sums = {reach: totals[:, each[1]] - totals[:, each[0]] for reach, each in ends.items()}
        just_before = sums.pop(_JUST_BEFORE)
        weighted, hidden = {}, {}
        for reach in self.reaches if self.design.fixed_counts else ():
            each = ends[reach]
            *found, hidden[reach] = within_strata(self.design, rows, points[each], totals[:, each])
            weighted[reach] = found[0], found[1]
        stretches = {reach: self.stretches(rows, reach) for reach in self.reaches}
        own = stretches[self.reaches[0]]
        segment = self.measures.segment_codes(rows)
        columns = *sums[self.reaches[0]], own.length, own.length > 0
        lowest, highest = np.full(self.line.places, np.iinfo(np.int16).max), np.full(self.line.places, -1)
        for code, place in np.unique([segment, own.place], axis=1).T if self.measures.by else ():
            lowest[place], highest[place] = min(lowest[place], code), max(highest[place], code)
        together = dependent(self.design, rows)
        picked = np.flatnonzero(is_sampled(rows["id"], self.share))
        sample = {x: Examples(each, sums[x], just_before).among(picked) for x, each in stretches.items()}
        return Summed(rows, sums, weighted, just_before), CoinFacts(
            own=np.array([np.bincount(segment, x, max(len(self.measures.segments), 1)) for x in columns]).T,
            segments=(lowest, highest),
            sample=[sample],
            lengths={reach: float(each.length.sum(dtype=float)) for reach, each in stretches.items()},
            hidden=hidden,
            together=int(together is not None and len(kinds(together, own.place)[1]) > together.max() + 1),
        )

    def residuals(self, families: Sequence[Family], own: Array | None, block: Summed) -> Residuals:
        """The credits less their predictions. `own` is the requests' own totals, and their number."""
        rows = block.rows
        found = {}
        for reach, sums in block.sums.items():
            stretches = self.stretches(rows, reach)
            predicted = np.zeros_like(sums)
            if reach == OWN and own is not None:
                predicted = (own[:-1, None] - sums) / max(own[-1] - 1, 1) * (stretches.length > 0)
            for family in families if reach != OWN else ():
                forecast, coefficients = family.forecasts[reach]
                predict = partial(
                    forecast.predicted, stretches, block.just_before[family.series], coefficients
                )
                runs = (slice(start, start + _RUN) for start in range(0, len(rows), _RUN))
                predicted[family.series] = np.hstack(list(in_order(predict, runs, self.threads)))
            if reach in block.weighted:
                sums, lengths = block.weighted[reach]
                predicted *= lengths / np.maximum(stretches.length, 1)
            found[reach] = sums - predicted
        return Residuals(rows, found, block.sums[self.reaches[0]], self.stretches(rows, 0).length)
