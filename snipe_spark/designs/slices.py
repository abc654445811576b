"""A random slice of the graph was enrolled, so each enrolled neighbour stands for several."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Value
from snipe_spark.designs.base import Design, Feature, Remarks, SourceFacts
from snipe_spark.designs.bernoulli import Bernoulli
from snipe_spark.stats.draws import Draws, SampledDraws


@dataclass(frozen=True)
class Slice(Bernoulli):
    enrolled: float | None = None  # the chance of being in the test; None where each node has its own `f`
    users: bool = False  # the units are all the nodes, and not only the enrolled

    sampled = True

    @property
    def one_p(self) -> float | None:
        return None

    @property
    def obstacles(self) -> dict[Feature, str]:
        reason = "it needs all of a unit's neighbours to be in the test, and a slice holds only some"
        return super().obstacles | dict.fromkeys(("paper", "curve", "weighted-exposure"), reason)

    def remarks(self, facts: SourceFacts, beta: int) -> Remarks:
        note = (
            "This is the launch to every user in the graph. It assumes that nodes were enrolled at random "
            f"(whoever opened the app is not: give those as --exposures), and leans hard on β = {beta}: a "
            "slice sees only the foot of the curve."
        )
        outside = f" The {facts.outside:,} rows with no treatment count as not enrolled."
        return super().remarks(facts, beta)._replace(notes=[note + outside * bool(facts.outside)])

    @property
    def carried(self) -> dict[str, pa.DataType]:
        return super().carried | ({} if self.enrolled else {"f": pa.float64()})

    @property
    def partial_graph(self) -> bool:
        return not self.users

    @property
    def for_all_users(self) -> Design:
        return replace(self, users=True)

    def stands_for(self, sources: pa.Table) -> Value:
        return 1 / (self.enrolled or np.asarray(sources["f"]))

    def draws(self, rows: pa.Table) -> Draws:
        draws = super().draws(rows)
        reach = self.stands_for(rows)
        return (
            SampledDraws(draws.treated, draws.p, None, 1 / reach, segment=draws.segment)
            if self.users
            else replace(draws, reach=reach)
        )

    def represented(self, units: pa.Table) -> Value | None:
        return None if self.enrolled or self.users else self.stands_for(units)
