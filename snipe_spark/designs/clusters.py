"""One coin for each cluster. The clusters are then the sources."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import numbered
from snipe_spark.core.summary import Summary
from snipe_spark.designs.base import Feature, Sources, design_columns, with_columns
from snipe_spark.designs.bernoulli import Bernoulli
from snipe_spark.engines.base import Dataset, Engine, Group, rows_of
from snipe_spark.inputs.faults import Fault, Refuser, tally


@dataclass(frozen=True)
class _Mixed(Summary):
    clusters: int
    by_column: dict[str, Fault | None]


@dataclass(frozen=True)
class Clusters(Bernoulli):
    alike: Mapping[str, str] = field(default_factory=dict)  # the user's name for what members must share

    noun = "clusters"
    grouped = True

    @property
    def obstacles(self) -> dict[Feature, str]:
        return super().obstacles | {
            "same-lift": "a cluster's spillover cannot be told from its direct effect"
        }

    def arranged(self, engine: Engine, members: Dataset[Group], count: int) -> Dataset[Group]:
        groups = engine.group_rows(members.map(rows_of), "cluster", count).pin()
        if self.alike and (mixed := groups.reduce(self._mixed)):
            for column, fault in mixed.by_column.items():
                Refuser(mixed.clusters, "clusters")(
                    fault,
                    f'members that differ in column "{self.alike[column]}"',
                    "In a cluster design, a whole cluster is in one arm.",
                )
        return groups

    def with_outsiders(self, rows: pa.Table) -> pa.Table:
        """Each is a cluster of one, even if others of its own were exposed."""
        alone = pc.binary_join_element_wise("\0outside", rows["id"].cast(pa.string()), " ")
        cluster = pc.if_else(pc.is_null(rows["z"]), alone, rows["cluster"])
        return with_columns(super().with_outsiders(rows), {"cluster": cluster})

    def _flips(self, rows: pa.Table) -> Array:
        """For each row, the number of the coin flip that decided it."""
        return numbered(rows["cluster"])

    def _mixed(self, group: Group) -> _Mixed:
        rows = group.rows
        faults = {}
        _, first, flip = np.unique(self._flips(rows), return_index=True, return_inverse=True)
        for column in self.alike:
            if column in rows.column_names:
                value = numbered(rows[column])
                differs = np.bincount(flip, value != value[first][flip]) > 0
                faults[column] = tally(differs, {"cluster": rows["cluster"].take(first)})
        return _Mixed(len(first), faults)

    def sources(self, rows: pa.Table) -> Sources:
        number = numbered(rows["cluster"])
        design = design_columns(rows)
        first_members = rows.select(["cluster", *design]).take(np.unique(number, return_index=True)[1])
        return Sources(first_members.rename_columns(["id", *design]), number)
