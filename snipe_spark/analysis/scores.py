"""From credits to scores, and the sums of those that every variance and check is a function of."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.credits import Credits
from snipe_spark.analysis.linearised import Linearised
from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary, largest, top
from snipe_spark.designs.base import Design
from snipe_spark.engines.partitioning import spread
from snipe_spark.network.samples import Sample
from snipe_spark.stats.rerandomisation import rerandomised_score_sums, uniforms
from snipe_spark.stats.scores import ScoreSummary, sum_of_squares
from snipe_spark.stats.weights import Product, scores

_KEPT_LARGEST = 10
_RERANDOMISED_SOURCES = 512  # at a time: few enough to stay in the cache


class Influence(NamedTuple):
    square: float  # of a source's score
    id: str
    units_reached: int


@dataclass(frozen=True)
class Largest(Summary):
    sources: Sequence[Influence] = top(_KEPT_LARGEST)

    @staticmethod
    def of(squares: Array, sources: pa.Table, reached: Array | None = None) -> Largest:
        few = np.argpartition(squares, -min(_KEPT_LARGEST, len(squares)))[-_KEPT_LARGEST:]
        names = map(str, sources["id"].take(few).to_pylist())
        units = [0] * len(few) if reached is None else reached[few].tolist()
        return Largest(sorted(map(Influence, squares[few].tolist(), names, units))[::-1])

    def shares(self, variance: float) -> list[Influence]:
        return [each._replace(square=each.square / variance) for each in self.sources]


@dataclass(frozen=True)
class ScoreSums(Summary):
    """Each array but `parts` and `denominators` is by target."""

    targets: ScoreSummary
    corrected: ScoreSummary  # of the targets that have a correction, with it
    explained: Array  # E
    unit_squares: Array  # S, of the residuals from one fit to all units
    parts: Array  # their S
    denominators: Array
    influences: dict[int, Largest]
    rerandomisations: dict[int, Array]
    pairs: int  # of units that share a source
    max_out_degree: int = largest(0)


def score_sums(
    design: Design, linear: Mapping[Sample, Linearised], credits: Credits
) -> dict[Sample, ScoreSums]:
    asked = linear[credits.sample]
    gradients = asked.gradients
    draws = design.draws(credits.sources)
    level = credits.level if credits.weighted else asked.constants[:, None] * credits.level
    parts = level + scores(draws, credits.slopes)
    targets = gradients @ parts
    slopes = {contrast: gradients @ slope for contrast, slope in credits.slopes.items()}
    reached = np.zeros(1, np.int64) if credits.reached is None else credits.reached

    def squares(given: Array | None) -> Array:
        return np.zeros(len(targets)) if given is None else sum_of_squares(gradients @ given)

    found = ScoreSums(
        targets=ScoreSummary.of(targets, squares(level) + draws.variance(slopes)),
        corrected=ScoreSummary.of(asked.corrected_gradients @ parts),
        explained=squares(credits.explained),
        unit_squares=squares(credits.unit_scores),
        parts=sum_of_squares(parts),
        denominators=sum_of_squares(asked.denominator_gradients @ parts),
        influences={
            k: Largest.of(targets[k] ** 2, credits.sources, credits.reached)
            for k, target in enumerate(asked.targets)
            if target.total
        },
        rerandomisations=_rerandomised(design, asked, credits),
        pairs=int(reached @ reached),
        max_out_degree=int(reached.max()),
    )
    return {credits.sample: found}


def _rerandomised(design: Design, asked: Linearised, credits: Credits) -> dict[int, Array]:
    """By target: sums of its first-order scores under assignments that are drawn again."""
    sources = credits.sources
    found = dict[int, Array]()
    by_contrast: dict[int, dict[int, int]] = {}
    for k, target in enumerate(asked.targets):
        if target.rerandomise and isinstance(term := target.components[0].weight.terms[0][0], Product):
            by_contrast.setdefault(term.factor.contrast, {})[k] = asked.index[target.components[0]]
    for contrast, parts in by_contrast.items():
        seeds = spread(sources["id"])
        level = credits.level[list(parts.values())]
        sums = sum(
            rerandomised_score_sums(
                design.rerandomised(sources[run], uniforms(seeds[run]), contrast).xi(contrast), level[:, run]
            )
            for run in design.batches(sources, _RERANDOMISED_SOURCES)
        )
        found |= dict(zip(parts, np.swapaxes(sums, 0, 1), strict=True))
    return found
