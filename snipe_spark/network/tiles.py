"""What one block sends another in the scatter: some units' columns, and their edges from that block."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.core.arrays import Array, adjacency, edges_of, kinds, narrowed, take
from snipe_spark.engines.partitioning import positions_by_block
from snipe_spark.network.compact import Compact
from snipe_spark.network.samples import UnitValues
from snipe_spark.stats.neighbourhoods import EDGES, Counted
from snipe_spark.stats.weights import PerUnit


@dataclass(frozen=True)
class Formed:
    """The per-unit values of moments, worked out where all of a unit's edges are."""

    values: Mapping[PerUnit, Array]

    def each(self, by: PerUnit) -> Array:
        return self.values[by]

    def of(self, rows: Array | None) -> Formed:
        return Formed({by: take(each, rows) for by, each in self.values.items()})

    @staticmethod
    def joined(parts: Sequence[Formed]) -> Formed:
        return Formed({by: np.hstack([part.values[by] for part in parts]) for by in parts[0].values})


@dataclass(frozen=True)
class Counts:
    """Counts are smaller than what follows from them, and that is worked out once for each kind of unit."""

    p: float
    counts: Array  # for each unit: its sources, the treated ones, and if it is one of them its treatment

    @staticmethod
    def within(hoods: Counted) -> Counts:
        own = [hoods.own.treated[0]] if hoods.own else []
        columns = [hoods.degree, hoods.treated(EDGES), *own]
        return Counts(hoods.p, np.column_stack([narrowed(column) for column in columns]))

    @cached_property
    def _kinds(self) -> tuple[Array, Counted]:
        columns = tuple(self.counts.T)
        kind, first = kinds(np.ravel_multi_index(columns, [int(x.max(initial=0)) + 1 for x in columns]))
        degree, treated, *own = self.counts[first].T.astype(np.int64)
        return kind, Counted(treated.astype(float), degree, self.p, own[0].astype(bool) if own else None)

    def each(self, by: PerUnit) -> Array:
        kind, hoods = self._kinds
        return np.asarray(take(by.values(hoods), kind))

    def of(self, rows: Array | None) -> Counts:
        return Counts(self.p, take(self.counts, rows))

    @staticmethod
    def joined(parts: Sequence[Counts]) -> Counts:
        return Counts(parts[0].p, np.concatenate([part.counts for part in parts]))


@dataclass(frozen=True)
class Tile:
    values: UnitValues
    per_unit: Counts | Formed
    degree: Array
    column: Array  # each edge's source, as its row in the block that receives the tile
    is_own: Array
    multipliers: Mapping[str, Array]

    @cached_property
    def indptr(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.degree)]).astype(self.column.dtype)

    @cached_property
    def _ones(self) -> Array:
        """They take twice the room of the edges, so its matrices share them."""
        return np.ones(len(self.column))

    def edges(self, sources: int, part: str = "all", multiplier: str | None = None) -> csr_array:
        """Units × so many sources: all the edges, the units' "own", or the "others"."""
        indptr = self.indptr
        column = self.column
        values = None if multiplier is None else self.multipliers[multiplier]
        if part != "all":
            chosen = self.is_own if part == "own" else ~self.is_own
            own = np.searchsorted(np.flatnonzero(self.is_own), indptr).astype(indptr.dtype)
            indptr = own if part == "own" else indptr - own
            column = column[chosen]
            values = None if values is None else values[chosen]
        entries = self._ones[: len(column)] if values is None else values.astype(float, copy=False)
        return adjacency(indptr, column, sources, entries)

    def out_degree(self, sources: int) -> Array:
        return np.asarray(self.edges(sources).T @ np.ones(len(self.degree)), dtype=np.int64)

    def of(self, rows: Array | None) -> Tile:
        if rows is None:
            return self
        _, edges = edges_of(self.indptr, rows)
        return Tile(
            self.values.of(rows),
            self.per_unit.of(rows),
            self.degree[rows],
            self.column[edges],
            self.is_own[edges],
            {name: each[edges] for name, each in self.multipliers.items()},
        )

    def dealt(self, count: int) -> Iterator[tuple[int, Parcel]]:
        """From a whole block, whose `column` has the sources' codes: the part for each of so many blocks."""
        columns, observed, segment, groups = self.values
        taken = min(len(columns), len(self.column) // count)
        compact_columns = Compact.of(columns, taken)
        column, home = np.divmod(self.column, count)
        row = np.repeat(np.arange(len(self.degree), dtype=np.int32), self.degree)
        for target, edges in positions_by_block(home, count):
            reached = row[edges]
            starts = np.flatnonzero(np.diff(reached, prepend=-1))
            rows = reached[starts]
            parcel = Parcel(
                columns=compact_columns.take(rows),
                groups=groups.take(rows, axis=0),
                observed=observed.take(rows, axis=0),
                segment=segment[rows],
                per_unit=self.per_unit.of(rows),
                degree=narrowed(np.diff(starts, append=len(edges))),
                column=column[edges],
                own_bits=np.packbits(self.is_own[edges]),
                multipliers={name: each[edges] for name, each in self.multipliers.items()},
            )
            yield target, parcel


class Parcel(NamedTuple):
    """A tile on its way."""

    columns: Compact
    groups: Array
    observed: Array
    segment: Array
    per_unit: Counts | Formed
    degree: Array
    column: Array
    own_bits: Array
    multipliers: Mapping[str, Array]

    @property
    def nbytes(self) -> int:
        """Roughly, as a tile."""
        return self.columns.nbytes + self.groups.nbytes + 16 * len(self.degree) + 5 * len(self.column)

    @staticmethod
    def opened(parcels: Sequence[Parcel]) -> Tile:
        """As one tile."""
        first = parcels[0]
        values = UnitValues(
            columns=Compact.joined([each.columns for each in parcels]),
            observed=np.concatenate([each.observed for each in parcels]),
            segment=np.concatenate([each.segment for each in parcels]),
            groups=np.concatenate([each.groups for each in parcels]),
        )
        per_unit: list[Any] = [each.per_unit for each in parcels]
        is_own = [np.unpackbits(each.own_bits, count=len(each.column)) for each in parcels]
        return Tile(
            values,
            first.per_unit.joined(per_unit),
            np.concatenate([each.degree for each in parcels], dtype=np.int32),
            np.concatenate([each.column for each in parcels]),
            np.concatenate(is_own).view(bool),
            {
                name: np.concatenate([each.multipliers[name] for each in parcels])
                for name in first.multipliers
            },
        )
