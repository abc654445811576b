"""The one seam between a design and the passes. Its defaults are those of independent sources."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array, Value
from snipe_spark.core.summary import Summary, largest, merged_by, smallest, summed
from snipe_spark.designs.comparisons import Comparison
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.engines.partitioning import hashes
from snipe_spark.inputs.faults import Fault
from snipe_spark.inputs.nodes import chance_columns, is_user_column
from snipe_spark.options.definitions import Options
from snipe_spark.stats.draws import Draws
from snipe_spark.stats.neighbourhoods import EDGES, Listed, Neighbourhoods
from snipe_spark.stats.sketches import sketch_of

LAUNCH = "launch"  # the column that numbers each source's segment, for launches to one

# What only some designs support. "pairs" is the variances over pairs of units, "paper" the paper's own
# variances, baselines and coefficients, and "curve" the correction for one. The last three are checks.
Feature = Literal[
    "pairs",
    "paper",
    "curve",
    "absorb",
    "same-lift",
    "cascade",
    "weighted-exposure",
    "design-columns",
    "straightness",
    "interaction-order",
]


class Remarks(NamedTuple):
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


class Sources(NamedTuple):
    """Of a group of randomised rows."""

    table: pa.Table  # a row for each source: its `id`, and the design's columns
    of_row: Array  # each row's source


class Ties(NamedTuple):
    """Some units' edges, as in a CSR matrix."""

    indptr: Array
    edge: pa.Table  # what each carries from its source
    own_edge: Array | None  # where each unit's edge from itself stands, if it is one of its sources
    multipliers: Mapping[str, Array] = {}  # by the name that an `EdgeSubset` gives

    @property
    def is_own(self) -> Array:
        flags = np.zeros(self.indptr[-1], dtype=bool)
        if self.own_edge is not None:
            flags[self.own_edge] = True
        return flags


def _by_contrast(
    pick: Callable[[float, float], float], left: tuple[float, ...] | None, right: tuple[float, ...] | None
) -> tuple[float, ...] | None:
    return tuple(map(pick, left, right)) if left and right else left or right


@dataclass(frozen=True)
class SourceFacts(Summary):
    sources: int = summed(0)
    most_in_a_block: int = largest(0)
    randomised: int = summed(0)
    launched: float = summed(0.0)  # how many nodes the randomised stand for
    outside: int = summed(0)  # rows with no treatment, which were not enrolled
    unexposed: int = summed(0)  # of those, the ones that stand among the sources, and are never treated
    shares: Array | None = None  # by contrast: how many are treated, how many were expected, and its variance
    least_p: tuple[float, ...] | None = merged_by(partial(_by_contrast, min), None)
    most_p: tuple[float, ...] | None = merged_by(partial(_by_contrast, max), None)
    least_pq: float = smallest(1.0)
    strata: int = summed(0)
    present: Array | None = None  # in each stage of a ramp
    left: Fault | None = None  # treatment, as a ramp's share rose
    assignment: Array | None = None  # its sketch


@dataclass(frozen=True)
class Design(ABC):
    noun: ClassVar[str] = "units"  # what was randomised
    grouped: ClassVar[bool] = False  # a source is a group of units
    fixed_counts: ClassVar[bool] = False  # the estimate uses the shares that were treated, and not p
    sampled: ClassVar[bool] = False  # the sources stand for a larger graph, whose other edges are expected
    contrast_noun: ClassVar[str] = "arm"

    @property
    def reads(self) -> Mapping[str, str]:
        """Numeric columns of its own: for each name that its rows are to have, the user's column."""
        return {}

    @property
    def contrast_labels(self) -> Sequence[str | None]:
        return [None]

    @property
    def contrasts(self) -> int:
        return len(self.contrast_labels)

    @property
    def comparisons(self) -> Sequence[Comparison]:
        return [Comparison()]

    @property
    def occasions(self) -> Sequence[Sequence[int]]:
        """Each time that the outcomes were measured: the contrasts that were then in force."""
        return [range(self.contrasts)]

    def measurements(self, rows: pa.Table) -> tuple[Array, Array] | None:
        """Each row's unit and occasion, where a unit has several rows."""
        return None

    @property
    def obstacles(self) -> dict[Feature, str]:
        """What this design cannot have, and why."""
        return {}

    def order_obstacle(self, beta: int) -> str | None:
        return None

    @property
    def default_order(self) -> int:
        return 1

    def is_first_order(self, beta: int) -> bool:
        """Whether the total at this β is a sum over edges."""
        return beta == 1

    @property
    def one_p(self) -> float | None:
        """The probability of treatment, where it is all that `draws` needs to know."""
        return None

    def arm_name(self, contrast: int) -> str:
        """Completes "30% of the units are ..."."""
        return f"in arm {label}" if (label := self.contrast_labels[contrast]) else "treated"

    def imbalance(self, facts: SourceFacts, contrast: int) -> float:
        """The mean over the sources of ξ at unit variance, which a wrong p moves from 0."""
        return 0.0

    def remarks(self, facts: SourceFacts, beta: int) -> Remarks:
        """What every result is to say of this design."""
        if not (fixed := facts.sources - facts.randomised - facts.unexposed):
            return Remarks()
        return Remarks(
            [
                f"{fixed:,} randomised units have a p of 0 or 1. The effect is that of treating the "
                "others, with these left as they are."
            ]
        )

    def unrandomised(self, options: Options) -> str:
        """The refusal where no source could have been in another arm."""
        return f'Every probability in column "{options.p}" is 0 or 1, so nothing was randomised.'

    def arranged(self, engine: Engine, members: Dataset[Group], count: int) -> Dataset[Group]:
        """From the randomised rows grouped by id, to groups in which each source is whole."""
        return members

    def sources(self, rows: pa.Table) -> Sources:
        return Sources(rows.select(["id", *design_columns(rows)]), np.arange(len(rows)))

    def units(self, rows: pa.Table) -> pa.Table:
        """A row for each unit, from a group of the measured rows."""
        return rows

    def stands_for(self, sources: pa.Table) -> Value:
        """How many nodes of the whole graph each source stands for."""
        return 1.0

    def launched(self, sources: pa.Table, logged: bool) -> Value:
        """How many nodes a launch treats for each source. A log shows them only among the enrolled."""
        if self.sampled and not logged:
            return 1.0
        return np.asarray((self.draws(sources).precision(0) > 0) * self.stands_for(sources))

    def represented(self, units: pa.Table) -> Value | None:
        """How many units each stands for, where that differs among them."""
        return None

    def facts(self, rows: pa.Table) -> SourceFacts:
        sources = self.sources(rows).table
        if "z" not in sources.column_names or not len(sources):
            return SourceFacts(len(sources), len(sources))
        draws = self.draws(sources)
        z = np.array(draws.treated)
        p = np.array([np.broadcast_to(p, len(sources)) for p in draws.p])
        spread = p * (1 - p)
        return SourceFacts(
            sources=len(sources),
            most_in_a_block=len(sources),
            randomised=int(spread.any(axis=0).sum()),
            launched=float(np.sum(spread.any(axis=0) * self.stands_for(sources))),
            unexposed=int(outsiders(sources).sum()),
            shares=np.column_stack([each.sum(axis=1) for each in (z, p, spread)]),
            least_p=tuple(p.min(axis=1).tolist()),
            most_p=tuple(p.max(axis=1).tolist()),
            least_pq=float(spread[spread > 0].min(initial=1)),
            assignment=sketch_of(hashes(sources["id"]), (z - p).sum(axis=0)),
        )

    def settled(self, facts: SourceFacts) -> Design:
        """This design, knowing what all its sources have in common."""
        return self

    @property
    @abstractmethod
    def carried(self) -> dict[str, pa.DataType]:
        """The columns that each edge takes from its source."""

    @property
    def carried_before(self) -> dict[str, pa.DataType]:
        """Those of them that exist before the assignment."""
        return {}

    @abstractmethod
    def draws(self, rows: pa.Table) -> Draws:
        """What each source contributes to a weight, from rows that have the `carried` columns."""

    def arms(self, units: pa.Table) -> Sequence[Array] | None:
        """Which units are in each contrast's arm, and last in control; None if they were not treated."""
        if "z" not in units.column_names:
            return None
        z = np.asarray(units["z"])
        inside = ~outsiders(units)
        return [(z == code) & inside for code in (*range(1, self.contrasts + 1), 0)]

    def multiplier(self, ties: Ties) -> Array | None:
        """The method's u on each edge; None for 1."""
        return None

    def multiplied(self, ties: Ties, subsets: Mapping[str, Array]) -> Ties:
        """With the design's multiplier, and one that isolates each of these subsets of the edges."""
        if (u := self.multiplier(ties)) is not None:
            subsets = {EDGES.multiplier: u} | {name: u * inside for name, inside in subsets.items()}
        return ties._replace(multipliers=subsets)

    def neighbourhoods(self, ties: Ties) -> Neighbourhoods:
        return self.listed(ties)

    def listed(self, ties: Ties) -> Listed:
        own = None if ties.own_edge is None else self.draws(ties.edge.take(ties.own_edge))
        return Listed(ties.indptr, self.draws(ties.edge), own, ties.own_edge, ties.multipliers)

    def batches(self, sources: pa.Table, size: int) -> Iterator[slice]:
        """Runs of about `size` sources, each of which can be centred and re-randomised alone."""
        return (slice(start, start + size) for start in range(0, len(sources), size))

    def scored(self, sources: pa.Table, reached: Array) -> Array:
        """Which sources have a score, given which reach a unit."""
        return reached

    def centred(self, sources: pa.Table, sums: Array) -> Array:
        """Sums over each source's units (..., source), less what the design holds fixed."""
        return sums

    def dependent(self, sources: pa.Table) -> Array | None:
        """For each source, the number of the set whose count of treated is fixed; None if there is none."""
        return None

    def with_outsiders(self, rows: pa.Table) -> pa.Table:
        """Gives the rows that have no treatment the columns of a source that is never treated."""
        outside = pc.is_null(rows["z"])
        never = {"z": 0, "f": 1} | dict.fromkeys(chance_columns(self.contrasts), 0)
        return with_columns(
            rows.append_column("outside", outside),
            {
                name: pc.if_else(outside, pa.scalar(value).cast(rows[name].type), rows[name])
                for name, value in never.items()
                if name in rows.column_names
            },
        )

    @property
    def partial_graph(self) -> bool:
        """Whether a unit has neighbours that the graph leaves out."""
        return False

    @property
    def for_all_users(self) -> Design:
        """This design when its units include those outsiders."""
        return self

    @abstractmethod
    def rerandomised(self, sources: pa.Table, uniform: Array, first: int = 0) -> Draws:
        """The assignment that these numbers (..., source) give. The contrast `first` takes the lowest."""


def outsiders(rows: pa.Table) -> Array:
    """Which rows have no treatment, and are there for their outcomes."""
    return np.asarray(rows["outside"]) if "outside" in rows.column_names else np.zeros(len(rows), dtype=bool)


def with_columns(rows: pa.Table, added: Mapping[str, Array | pa.Array]) -> pa.Table:
    """A column of the same name is replaced."""
    return pa.table({**{name: rows[name] for name in rows.column_names}, **added}) if added else rows


def design_columns(rows: pa.Table) -> list[str]:
    """Those that say how a row was treated."""
    return [name for name in rows.column_names if name not in ("id", "cluster") and not is_user_column(name)]
