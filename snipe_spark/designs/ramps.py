"""A ramp: stages that treat the sources whose one draw lies below each stage's share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import numbered
from snipe_spark.core.privacy import private
from snipe_spark.designs.base import Design, Feature, Remarks, SourceFacts, Sources
from snipe_spark.designs.bernoulli import Bernoulli
from snipe_spark.designs.clusters import Clusters
from snipe_spark.designs.comparisons import Comparison, Formula
from snipe_spark.engines.partitioning import hashes
from snipe_spark.inputs.faults import tally
from snipe_spark.inputs.nodes import Stage
from snipe_spark.stats.estimands import observed_mean
from snipe_spark.stats.neighbourhoods import EdgeSubset
from snipe_spark.stats.ramps import DEFAULT_ORDER, StageDraws, integral_moments, stage_weights
from snipe_spark.stats.sketches import sketch_of


@dataclass(frozen=True)
class RampComparison(Comparison):
    """Its effects are sums over the stages of first-order estimates, each within its stage."""

    stages: tuple[Stage, ...] = ()

    @property
    def contrasts(self) -> list[int]:
        """The stages that have both arms, the highest share first."""
        return [k for k, stage in reversed(list(enumerate(self.stages))) if 0 < stage.share < 1]

    @property
    def slopes(self) -> Sequence[tuple[float, Comparison]]:
        return [
            (self.stages[k].share, Comparison(k, stage=self.stages[k].label)) for k in self.contrasts[::-1]
        ]

    def _combined(self, of: Callable[[Comparison, int], Formula], moments: Sequence[float]) -> Formula:
        lambdas = stage_weights([self.stages[k].share for k in self.contrasts], moments).tolist()
        by_stage = zip(self.contrasts, lambdas, strict=True)
        return [term._replace(coefficient=c) for k, c in by_stage for term in of(Comparison(k), 1)]

    def total(self, beta: int) -> Formula:
        return self._combined(Comparison.total, integral_moments(beta))

    def direct(self, beta: int) -> Formula:
        return self._combined(Comparison.direct, np.eye(beta)[0].tolist())

    def order(self, beta: int, order: int) -> Formula:
        return self._combined(Comparison.total, (np.eye(beta)[order - 1] / order).tolist())

    def along(self, beta: int, subset: EdgeSubset) -> Formula:
        return self._combined(partial(Comparison.along, subset=subset), integral_moments(beta))

    def level(self, beta: int, share: float) -> Formula:
        """At the time of the stage with the highest share."""
        rise = self._combined(
            Comparison.total, integral_moments(beta, self.stages[self.contrast].share, share)
        )
        return self.effect(observed_mean) + rise


@dataclass(frozen=True)
class Ramp(Bernoulli):
    """Each stage is a contrast. A source's `z` and `present` have a bit for each."""

    stages: Sequence[Stage] = ()  # by rising share
    presence: Sequence[float] = ()  # by stage: the share of all sources that have a row in it

    contrast_noun = "stage"

    @property
    def contrast_labels(self) -> Sequence[str | None]:
        return [stage.label for stage in self.stages]

    @property
    def shares(self) -> list[float]:
        return [stage.share for stage in self.stages]

    @property
    def comparisons(self) -> Sequence[Comparison]:
        every = RampComparison(stages=tuple(self.stages))
        return [replace(every, contrast=(top := every.contrasts[0]), stage=self.stages[top].label)]

    @property
    def occasions(self) -> Sequence[Sequence[int]]:
        return [[stage] for stage in range(self.contrasts)]

    def measurements(self, rows: pa.Table) -> tuple[Array, Array]:
        return numbered(rows["id"]), np.asarray(rows["stage"])

    @property
    def obstacles(self) -> dict[Feature, str]:
        return {
            "curve": "a ramp measures the curve by itself",
            "absorb": "a unit's group may differ between the stages. Analyse one stage at a time",
            "same-lift": "it is defined for one stage",
            "paper": "it is defined for one stage",
            "design-columns": "The other columns are not looked at in a ramp.",
            "cascade": "it takes one stage at a time: give the rows of one stage, without --stage",
            "straightness": "A ramp measures the curve by itself: see stages-agree.",
            "interaction-order": "a ramp shows the curve in stages-agree",
        }

    @property
    def _highest_order(self) -> int:
        return len({share for share in self.shares if 0 < share < 1})

    def order_obstacle(self, beta: int) -> str | None:
        reason = f"a ramp needs as many different shares as β, and this one has {self._highest_order}"
        return reason if beta > self._highest_order else None

    @property
    def default_order(self) -> int:
        return min(self._highest_order, DEFAULT_ORDER)

    def is_first_order(self, beta: int) -> bool:
        return True

    def arm_name(self, contrast: int) -> str:
        return f"treated in stage {self.stages[contrast].label}"

    def remarks(self, facts: SourceFacts, beta: int) -> Remarks:
        warnings = []
        notes = []
        if left := facts.left:
            warnings.append(
                f"{left.count:,} of {facts.sources:,} {self.noun} leave treatment as the share "
                f"rises (for example {private(left.example)}). If treatment carries over, the later stages "
                "are biased. Check --stage and --p, and assign every stage from one salt."
            )
        if (least := min(self.presence)) < 1:
            notes.append(
                f"Up to {1 - least:.1%} of {self.noun} have no row in a stage. Those that have one stand "
                "for them, which assumes that they are absent at random."
            )
        return Remarks(warnings, notes)

    def settled(self, facts: SourceFacts) -> Design:
        assert facts.present is not None
        return replace(self, presence=(facts.present / facts.sources).tolist())

    def sources(self, rows: pa.Table) -> Sources:
        return _folded(rows, "cluster" if "cluster" in rows.column_names else "id")

    def units(self, rows: pa.Table) -> pa.Table:
        return _folded(rows, "id").table

    def arms(self, units: pa.Table) -> Sequence[Array] | None:
        """The controls are those of the stage with the highest share."""
        draws = self.draws(units)
        stage = self.comparisons[0].contrast
        return [*draws.treated, draws.present[stage] & ~draws.treated[stage]]

    def facts(self, rows: pa.Table) -> SourceFacts:
        sources = self.sources(rows).table
        draws = self.draws(sources)
        p = np.array(self.shares)
        present = np.array(draws.present)
        treated = np.array(draws.treated)
        earlier = np.array([treated[p < share].any(axis=0) for share in p])
        counts = present.sum(axis=1)
        spread = p * (1 - p)
        return SourceFacts(
            sources=len(sources),
            most_in_a_block=len(sources),
            randomised=int(present[spread > 0].any(axis=0).sum()),
            shares=np.column_stack([treated.sum(axis=1), counts * p, counts * spread]),
            present=counts,
            left=tally((earlier & present & ~treated).any(axis=0), {"id": sources["id"]}),
            assignment=sketch_of(hashes(sources["id"]), (treated - present * p[:, None]).sum(axis=0)),
        )

    @property
    def carried(self) -> dict[str, pa.DataType]:
        return {"z": pa.uint16(), "present": pa.uint16()}

    def draws(self, rows: pa.Table) -> StageDraws:
        z, present = (np.asarray(rows[name]) for name in ("z", "present"))
        treated, there = ([mask & 1 << stage > 0 for stage in range(self.contrasts)] for mask in (z, present))
        complete = all(share == 1 for share in self.presence)
        return StageDraws(treated, self.shares, None if complete else 1.0, there, self.presence)

    def rerandomised(self, sources: pa.Table, uniform: Array, first: int = 0) -> StageDraws:
        return replace(self.draws(sources), treated=[uniform < share for share in self.shares])


@dataclass(frozen=True)
class ClusterRamp(Ramp, Clusters):
    def _flips(self, rows: pa.Table) -> Array:
        return np.asarray(numbered(rows["cluster"]) * self.contrasts + np.asarray(rows["stage"]))


def _folded(rows: pa.Table, name: str) -> Sources:
    """One row for each value of column `name`, from a row for each stage."""
    number = numbered(rows[name])
    bit = np.uint16(1) << np.asarray(rows["stage"], dtype=np.uint16)
    names = rows[name].unique()
    z, present = np.zeros((2, len(names)), dtype=np.uint16)
    np.bitwise_or.at(present, number, bit)
    np.bitwise_or.at(z, number, bit * np.asarray(rows["z"]))
    return Sources(pa.table({"id": names, "z": z, "present": present}), number)
