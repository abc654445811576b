"""A block: some units, with all the edges into them. The in-memory engine has one block."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array, edges_of
from snipe_spark.core.summary import Summary, keyed, largest, smallest, summed
from snipe_spark.designs.base import Design, Ties, with_columns
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.inputs.coverage import Meetings
from snipe_spark.network.population import Population


@dataclass(frozen=True)
class Block:
    index: int
    units: pa.Table
    rows: pa.Table  # their parsed rows: the same table, unless there is a row for each stage
    source: Array  # each edge's, as a code: its row in its own block × the number of blocks + that block
    ties: Ties
    derived: Mapping[str, Array] = field(default_factory=dict)  # by name: values with a row for each unit
    # What a pass made of it, for the next. That helps in memory, where they all get this very object.
    last_read: list[Any] = field(default_factory=list, init=False, repr=False, compare=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"last_read": []}

    @property
    def degree(self) -> Array:
        return np.diff(self.ties.indptr)

    @property
    def neighbours(self) -> Array:
        """How many sources each unit has, other than itself."""
        return self.degree - (self.ties.own_edge is not None)

    def of(self, rows: Array) -> Block:
        """These of its units, in rising order."""
        indptr, edges = edges_of(self.ties.indptr, rows)
        before, edge, own_edge, multipliers = self.ties
        parsed = units = self.units.take(rows)
        if self.rows.schema != units.schema:
            parsed = self.rows.filter(pc.is_in(self.rows["id"], value_set=units["id"].combine_chunks()))
        own_edge = None if own_edge is None else (own_edge - before[:-1])[rows] + indptr[:-1]
        ties = Ties(indptr, edge.take(edges), own_edge, {name: u[edges] for name, u in multipliers.items()})
        return Block(
            self.index,
            units,
            parsed,
            self.source[edges],
            ties,
            {name: x[rows] for name, x in self.derived.items()},
        )


@dataclass(frozen=True)
class WeightRange(Summary):
    ties: int = summed(0)
    least: float = smallest(np.inf)
    most: float = largest(0.0)

    @staticmethod
    def of(weights: Array) -> WeightRange:
        return WeightRange(len(weights), weights.min(initial=np.inf), weights.max(initial=0))

    def __str__(self) -> str:
        return f"{self.ties:,} ties" + (f", from {self.least:.3g} to {self.most:.3g}" if self.ties else "")


@dataclass(frozen=True)
class GraphFacts(Summary):
    given: int = summed(0)  # rows of edges, mirrored ones included
    ascending: int = summed(0)  # of those, with src < dst
    unmatched: int = summed(0)
    units: int = summed(0)
    edges: int = summed(0)  # distinct, with self-loops
    units_by_degree: dict[int, int] = keyed()
    unknown_src: int = summed(0)  # of those unmatched
    unidentified: int = summed(0)  # edges whose multiplier is 0
    coinless: int = summed(0)  # of those, the ones whose source could not have been in another arm
    max_multiplier: float = largest(1.0)
    multiplied: int = summed(0)  # edges on which the design puts a multiplier
    weight: float = summed(0.0)  # of all edges from other sources, and of the kept ones
    kept_weight: float = summed(0.0)
    kept_range: WeightRange = summed(WeightRange())
    dropped_range: WeightRange = summed(WeightRange())
    strengths: dict[float, int] = keyed()  # how many kept edges have about each weight

    @property
    def squared_degrees(self) -> float:
        return float(sum(units * degree**2 for degree, units in self.units_by_degree.items()))

    @property
    def max_degree(self) -> int:
        return max(self.units_by_degree, default=0)


@dataclass(frozen=True)
class Network:
    engine: Engine
    people: Population
    blocks: Dataset[Block]
    has_own: bool  # each unit is one of its own sources
    facts: GraphFacts
    notes: Sequence[str]
    remarks: Sequence[str] = ()  # on how the edges were read
    band_starts: Sequence[float] = ()  # the least weight in each band of edges that has a subset
    has_exposure: bool = False  # and whether weighted exposure has one
    unpruned: Network | None = None  # with the dropped ties, which have one there
    meetings: Meetings | None = None  # where it is known who met whom during the test
    directed: bool = False  # as the user gave it, so it may point the wrong way

    @property
    def design(self) -> Design:
        return self.people.design

    @property
    def drops_ties(self) -> bool:
        return self.unpruned is not None and self.unpruned.facts.edges > self.facts.edges

    @property
    def one_p(self) -> float | None:
        """The probability of treatment, where it is all that a weight needs to know of the design."""
        return None if self.facts.multiplied else self.design.one_p

    @property
    def units_by_neighbours(self) -> dict[int, int]:
        """How many units have each number of sources other than themselves."""
        return {degree - self.has_own: units for degree, units in sorted(self.facts.units_by_degree.items())}

    @property
    def mean_degree(self) -> float:
        return self.facts.edges / self.facts.units


def codes(block: int, rows: Array, count: int) -> Array:
    return rows.astype(np.int64) * count + block


def make_block(
    index: int, units: pa.Table, rows: pa.Table, edges: pa.Table, width: int, own: Array | None
) -> Block:
    """From edges (row, source, what they carry), in any order and with repeats. `own` is by unit."""
    bits = width.bit_length()
    key = np.left_shift(np.asarray(edges["row"]), bits, dtype=np.int64)
    key |= np.asarray(edges["source"])
    key, carried = _sorted(key, edges.drop_columns(["row", "source"]))
    first = np.ones(len(key), dtype=bool)
    np.not_equal(key[1:], key[:-1], out=first[1:])
    kind = np.int32 if max(width, len(key)) < 2**31 else np.int64
    key = key if first.all() else key[first]
    starts = np.arange(len(units) + 1, dtype=np.int64) << bits
    ties = Ties(
        np.searchsorted(key, starts).astype(kind),
        _merged(carried, first),
        None if own is None else np.searchsorted(key, starts[:-1] + own).astype(kind),
    )
    key &= (1 << bits) - 1
    return Block(index, units, rows, key.astype(kind), ties)


def _merged(carried: pa.Table, first: Array) -> pa.Table:
    """Repeated edges count once. Their weights add, and they are kept if any of them is."""
    if not carried.num_columns or first.all():
        return carried
    rules = {
        name: rule
        for name, rule in (("w", np.add), ("kept", np.logical_or), ("given", np.logical_or))
        if name in carried.column_names
    }
    starts = np.flatnonzero(first) if rules else first
    return with_columns(
        carried.filter(first),
        {name: rule.reduceat(np.asarray(carried[name]), starts) for name, rule in rules.items()},
    )


def _sorted(key: Array, carried: pa.Table) -> tuple[Array, pa.Table]:
    """`key` is overwritten."""
    if carried.schema.types == [pa.bool_()]:  # one bit can ride in the key, and a plain sort is much faster
        key <<= 1
        key |= np.asarray(carried.column(0))
        key.sort()
        flags = (key.astype(np.uint8) & 1).view(bool)
        key >>= 1
        return key, pa.table([flags], carried.column_names)
    if not carried.num_columns:
        return np.sort(key), carried
    order = np.argsort(key)
    return key[order], carried.take(order)
