"""A fixed number of each stratum's sources was treated, so two in one stratum are negatively correlated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array, row_sums
from snipe_spark.core.columns import numbered
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.summary import Summary, merge, merged_by
from snipe_spark.designs.base import Feature, Remarks, SourceFacts, Ties, outsiders, with_columns
from snipe_spark.designs.bernoulli import Bernoulli
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.engines.partitioning import hashes
from snipe_spark.inputs.nodes import chance_columns
from snipe_spark.options.definitions import Options
from snipe_spark.stats.draws import Draws
from snipe_spark.stats.neighbourhoods import EDGES, EdgeSubset, Neighbourhoods

# A stratum shares a block, unless it has more sources than this: it is then cut by id into *parts*, each
# centred on its own. That needs its counts on the driver, which takes them for only so many strata.
PART_SOURCES = 20_000
_COUNTED_STRATA = 1000
_OUTSIDE_STRATA = 64

Counts = dict[str, Array]  # by stratum: its sources in control and in each arm


def _few(left: Counts | None, right: Counts | None) -> Counts | None:
    both = None if left is None or right is None else merge(left, right)
    return both if both is not None and len(both) <= _COUNTED_STRATA else None


@dataclass(frozen=True)
class _FewStrata(Summary):
    counts: Counts | None = merged_by(_few, None)  # None where there are more


@dataclass(frozen=True)
class Strata(Bernoulli):
    """Its sources have the columns `stratum` (a code), `m` (its size) and `part`, and are sorted by part."""

    fixed_counts = True
    own_edges: ClassVar[EdgeSubset] = EdgeSubset("all", "own")

    @property
    def one_p(self) -> float | None:
        return None

    @property
    def obstacles(self) -> dict[Feature, str]:
        reason = "it assumes that treatments are independent, and within a stratum they are not"
        return super().obstacles | dict.fromkeys(("pairs", "paper", "curve", "weighted-exposure"), reason)

    def remarks(self, facts: SourceFacts, beta: int) -> Remarks:
        fixed = facts.sources - facts.randomised - facts.unexposed
        note = (
            f"{fixed:,} units are in strata that lack an arm, and so were not randomised. The effect is "
            "that of treating the others, with these left as they are."
        )
        return Remarks(notes=[note] if fixed else [])

    def unrandomised(self, options: Options) -> str:
        return (
            f'No value of column "{options.strata}" has units in every arm, so nothing can be compared '
            f"within strata. If its groups were treated whole, use {option('cluster', options.strata)}."
        )

    def arranged(self, engine: Engine, members: Dataset[Group], count: int) -> Dataset[Group]:
        members = super().arranged(engine, members, count)
        counts = members.total(self._few_strata).counts or {}
        large = {name: counts[name] for name in sorted(counts) if counts[name].sum() > PART_SOURCES}
        parts = engine.group_rows(members.map(partial(_with_part, large)), "part", count)
        return parts.map(partial(self._counted, large, count)).pin()

    def _counts(self, sources: pa.Table, number: Array) -> Array:
        arms = self.contrasts + 1
        z = np.asarray(sources["z"]) if "z" in sources.column_names else 0
        return np.bincount(number * arms + z, minlength=(number.max(initial=-1) + 1) * arms).reshape(-1, arms)

    def _few_strata(self, group: Group) -> _FewStrata:
        sources = self.sources(group.rows).table
        names = sources["stratum"].unique()
        # An assignment that is still to be made needs each stratum whole.
        if len(names) > _COUNTED_STRATA or "z" not in sources.column_names:
            return _FewStrata(None)
        counts = self._counts(sources, numbered(sources["stratum"]))
        return _FewStrata(dict(zip(names.to_pylist(), counts, strict=True)))

    def _counted(self, large: Mapping[str, Array], blocks: int, group: Group) -> Group:
        rows = group.rows
        rows = rows.take(
            np.lexsort((hashes(_names(rows)), numbered(rows["stratum"]), np.asarray(rows["part"])))
        )
        sources, of_row = self.sources(rows)
        number = numbered(sources["stratum"])
        names = sources["stratum"].unique()
        counts = self._counts(sources, number)
        code = np.arange(len(names)) * blocks + group.block
        if (here := np.flatnonzero((place := _place_among(large, names)) >= 0)).size:
            counts[here] = np.array(list(large.values()))[place[here]]
            code[here] = -1 - place[here]
        size = counts.sum(axis=1)
        stratum = number[of_row]
        columns = {"stratum": code[stratum], "m": size[stratum] * ~outsiders(rows)}
        if "z" in rows.column_names:
            shares = counts[:, 1:] / size[:, None]
            if self.labels:  # a stratum that lacks an arm compares none
                shares *= counts.all(axis=1, keepdims=True)
            for name, share in zip(chance_columns(self.contrasts), shares.T, strict=True):
                columns[name] = share[stratum]
                if name in rows.column_names:
                    columns[f"stated {name}"] = np.asarray(rows[name])
        elif "p" in rows.column_names:
            p = np.asarray(rows["p"])
            same = stratum[1:] == stratum[:-1]
            if (mixed := np.flatnonzero(same & (p[1:] != p[:-1]))).size:
                raise InputError(
                    f"Stratum {rows['stratum'][int(mixed[0])]} has members that differ in p. A fixed "
                    "number is treated in each stratum, so it needs one p."
                )
        return Group(group.block, with_columns(rows, columns))

    def facts(self, rows: pa.Table) -> SourceFacts:
        """The treated are compared with the p that was stated, if one was."""
        facts = super().facts(rows)
        sources = self.sources(rows).table
        names = chance_columns(self.contrasts)
        facts = replace(facts, strata=len(sources["part"].filter(~outsiders(sources)).unique()))
        if facts.shares is None or f"stated {names[0]}" not in sources.column_names:
            return facts
        p = np.array([np.asarray(sources[f"stated {name}"]) for name in names])
        return replace(
            facts, shares=np.column_stack([facts.shares[:, 0], p.sum(axis=1), (p * (1 - p)).sum(axis=1)])
        )

    @property
    def carried(self) -> dict[str, pa.DataType]:
        return super().carried | self.carried_before

    @property
    def carried_before(self) -> dict[str, pa.DataType]:
        return {"stratum": pa.int64(), "m": pa.int64()}

    def multiplied(self, ties: Ties, subsets: Mapping[str, Array]) -> Ties:
        edge = ties.edge
        degree = np.diff(ties.indptr)
        stratum = numbered(edge["stratum"])
        m = np.asarray(edge["m"])
        cell = np.repeat(np.arange(len(degree)), degree) * (stratum.max(initial=0) + 1) + stratum
        _, place, alike = np.unique(cell, return_inverse=True, return_counts=True)
        outside = m - alike[place]  # the members of its stratum that the unit does not depend on
        known = outside > 0
        if "z" in edge.column_names:
            known &= self.draws(edge).precision(0) > 0
        u = np.divide(m - 1, outside, out=(m == 0) * 1.0, where=known)  # an outsider has nothing to identify
        subsets = {**subsets, **({} if ties.own_edge is None else {self.own_edges.multiplier: ties.is_own})}
        # The subset's rows of the inverse covariance of a unit's sources, added up.
        added = {
            name: u / np.maximum(m, 1) * (outside * inside + np.bincount(place, inside)[place])
            for name, inside in subsets.items()
        }
        return ties._replace(
            edge=edge.drop_columns(["stratum", "m"]), multipliers={EDGES.multiplier: u} | added
        )

    def neighbourhoods(self, ties: Ties) -> Neighbourhoods:
        hoods = super().neighbourhoods(ties)
        u = ties.multipliers[EDGES.multiplier]
        # Each edge's correlation with the unit's others, summed: −(a − 1)/(m − 1).
        pull = np.divide(1, u, out=np.zeros(len(u)), where=u > 0) - 1
        pull *= self.draws(ties.edge).precision(0) > 0
        pairs = row_sums(ties.indptr, pull) / 2
        hoods.dependence = pairs, pairs if ties.own_edge is None else pairs - pull[ties.own_edge]
        return hoods

    def batches(self, sources: pa.Table, size: int) -> Iterator[slice]:
        starts, sizes = _parts(sources)
        cuts = starts[np.flatnonzero(np.diff(starts // size, prepend=-1))]
        return (slice(*ends) for ends in pairwise([*cuts.tolist(), int(sizes.sum())]))

    def dependent(self, sources: pa.Table) -> Array:
        starts, sizes = _parts(sources)
        return np.repeat(np.arange(len(starts)), sizes)

    def with_outsiders(self, rows: pa.Table) -> pa.Table:
        """Outsiders form strata that lack an arm: several, so that no block gets them all."""
        names = pa.array([f"\0outside {k}" for k in range(_OUTSIDE_STRATA)])
        name = names.take(hashes(rows["id"]) % np.uint64(_OUTSIDE_STRATA))
        stratum = pc.if_else(pc.is_null(rows["z"]), name, rows["stratum"])
        return with_columns(super().with_outsiders(rows), {"stratum": stratum})

    def scored(self, sources: pa.Table, reached: Array) -> Array:
        starts, sizes = _parts(sources)
        return np.repeat(np.logical_or.reduceat(reached, starts), sizes)

    def centred(self, sources: pa.Table, sums: Array) -> Array:
        starts, sizes = _parts(sources)
        means = np.repeat(np.add.reduceat(sums, starts, axis=-1) / sizes, sizes, axis=-1)
        centred = sums - means
        centred[np.abs(centred) <= 1e-11 * np.abs(means)] = 0  # or the adjustment would fit the rounding
        return np.asarray(centred * np.repeat(np.sqrt(sizes / np.maximum(sizes - 1, 1)), sizes))

    def rerandomised(self, sources: pa.Table, uniform: Array, first: int = 0) -> Draws:
        """The lowest numbers of each part are treated. Their sum settles a count that is not whole."""
        starts, sizes = _parts(sources)
        part = np.broadcast_to(np.repeat(starts, sizes), uniform.shape)
        rank = np.argsort(np.lexsort((uniform, part)), axis=-1) - part
        offset = np.repeat(np.add.reduceat(uniform, starts, axis=-1) % 1, sizes, axis=-1)
        return super().rerandomised(sources, (rank + offset) / np.repeat(sizes, sizes), first)


def _names(rows: pa.Table) -> pa.ChunkedArray:
    return rows["cluster" if "cluster" in rows.column_names else "id"]


def _place_among(large: Mapping[str, Array], names: pa.ChunkedArray) -> Array:
    return np.asarray(pc.fill_null(pc.index_in(names, value_set=pa.array(list(large), pa.string())), -1))


def _with_part(large: Mapping[str, Array], group: Group) -> pa.Table:
    rows = group.rows
    part = hashes(group.rows["stratum"])
    if large:
        pieces = np.array([-(-counts.sum() // PART_SOURCES) for counts in large.values()] + [1], np.uint64)
        part = part + hashes(_names(rows)) % pieces[_place_among(large, rows["stratum"])]
    return rows.append_column("part", pa.array(part.view(np.int64)))


def _parts(sources: pa.Table) -> tuple[Array, Array]:
    """Where each part starts, and its size."""
    part = np.asarray(sources["part"])
    stratum = np.asarray(sources["stratum"])
    opens = np.ones(len(part), dtype=bool)
    opens[1:] = (part[1:] != part[:-1]) | (stratum[1:] != stratum[:-1])
    starts = np.flatnonzero(opens)
    return starts, np.diff(starts, append=len(part))
