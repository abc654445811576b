"""Changes to the graph that need each node's edges together: pruning, and widening to two hops.

Both work on ids, before the join, so they see all of a node's edges whoever is in the experiment.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import numbered
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.limits import BYTES_PER_ROW
from snipe_spark.designs.base import with_columns
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.budget import memory_available
from snipe_spark.engines.partitioning import split_by_value
from snipe_spark.options.definitions import Options

_CHUNK_PATHS = 2_000_000
_MUTUAL = 0.9  # below this share, a tie that is listed from both ends may be one that is returned


def mirrored(rows: pa.Table) -> pa.Table:
    swapped = rows.rename_columns(["dst", "src", *rows.column_names[2:]])
    return pa.concat_tables([rows, swapped.select(rows.column_names)])


def both_ways(engine: Engine, rows: Dataset[pa.Table], count: int) -> tuple[Dataset[pa.Table], bool]:
    """Mirrors weighted edges. Two directions add, unless the table repeats its ties; and whether it does."""
    flagged = rows.map(
        lambda given: mirrored(given).append_column("given", pa.array(np.repeat([True, False], len(given))))
    )
    by_dst = engine.shuffle([flagged.flat_map(partial(_by_dst, count))], count)
    found = by_dst.map(lambda group: _directions(pa.concat_tables(group[1]))).pin()
    ties, mutual, unequal = found.total(lambda each: each[2])
    repeated = not unequal and mutual > _MUTUAL * ties

    def weighted(item: tuple[pa.Table, Array, Array]) -> pa.Table:
        return with_columns(item[0], {"w": np.asarray(item[0]["w"]) / (1 + item[1])}) if repeated else item[0]

    return found.map(weighted), bool(repeated)


def _directions(rows: pa.Table) -> tuple[pa.Table, Array, Array]:
    """The rows; which were listed both ways; and how many ties there are, both ways, and unequally so."""
    tie = _ties(rows)[1]
    given = np.asarray(rows["given"])
    weight = np.asarray(rows["w"])
    mutual = (np.bincount(tie, given) > 0) & (np.bincount(tie, ~given) > 0)
    unequal = mutual & ~np.isclose(
        np.bincount(tie, weight * given), np.bincount(tie, weight * ~given), 1e-9, 0
    )
    return rows.drop_columns("given"), mutual[tie], np.array([len(mutual), mutual.sum(), unequal.sum()])


def _ties(rows: pa.Table) -> tuple[Array, Array]:
    """The unit of each distinct tie, sorted by unit and then by id, and each row's tie."""
    src, dst = (
        rows[end].combine_chunks().dictionary_encode(null_encoding="encode") for end in ("src", "dst")
    )
    in_order = np.argsort(np.asarray(pc.sort_indices(src.dictionary)))
    cell = np.asarray(dst.indices, dtype=np.int64) * len(in_order) + in_order[np.asarray(src.indices)]
    ties, tie = np.unique(cell, return_inverse=True)
    return ties // max(len(in_order), 1), tie


def marked(engine: Engine, rows: Dataset[pa.Table], count: int, options: Options) -> Dataset[pa.Table]:
    """Weighted edges with the column `kept`, which pruning sets."""
    by_dst = engine.shuffle([rows.flat_map(partial(_by_dst, count))], count)
    return by_dst.map(lambda group: _mark(options.strongest, options.min_weight, pa.concat_tables(group[1])))


def _by_dst(count: int, rows: pa.Table) -> Iterator[tuple[int, pa.Table]]:
    whole = pc.and_(pc.is_valid(rows["src"]), pc.is_valid(rows["dst"]))
    if not pc.all(whole).as_py():
        yield 0, rows.filter(pc.invert(whole))  # to be counted as unknown
    yield from split_by_value("dst", count, rows.filter(whole))


def _mark(strongest: int | None, least: float | None, rows: pa.Table) -> pa.Table:
    if not len(rows):
        return rows.append_column("kept", pa.array([], pa.bool_()))
    unit, tie = _ties(rows)
    # Repeats add up in any order, so their sums are compared to ten digits, where the order cannot show.
    weight = np.bincount(tie, np.asarray(rows["w"]))
    own = np.bincount(tie, np.asarray(pc.fill_null(pc.equal(rows["src"], rows["dst"]), False))) > 0
    kept = weight >= (least or 0) * (1 - 1e-12)
    if strongest is not None:
        rounded = np.where(own, -1, np.round(np.log(weight + 1e-300), 10) + 1000)
        order = np.lexsort((-rounded, unit))  # stable, so among equal weights the lowest id is kept
        kept[order[np.arange(len(order)) - np.searchsorted(unit, unit) >= strongest]] = False
    return rows.append_column("kept", pa.array((kept | own)[tie]))


def two_hops(engine: Engine, rows: Dataset[pa.Table], count: int, options: Options) -> Dataset[pa.Table]:
    """These edges and those that two kept ones in a row make. Their number is known before any is made."""
    by_middle = engine.shuffle([rows.flat_map(partial(_by_both_ends, count))], count).map(_Middles.of).pin()
    paths = by_middle.reduce(_Middles.paths) or 0
    limit = options.max_pairs
    remedy = f"raise the limit with {option('max_pairs', paths)}"
    if engine.name == "local" and (fits := 2 * memory_available() // BYTES_PER_ROW) < limit:
        limit = fits
        remedy = f"use {option('engine', 'spark')}"
    if paths > limit:
        raise InputError(
            f"--hops 2 would follow {paths:,} paths of two edges, and the limit is {limit:,}. Keep fewer "
            f"ties with --weight and --strongest, or {remedy}."
        )
    return by_middle.flat_map(_Middles.edges)


def _by_both_ends(count: int, rows: pa.Table) -> Iterator[tuple[int, tuple[str, pa.Table]]]:
    rows = rows.drop_null()
    for end in ("src", "dst"):
        yield from ((block, (end, part)) for block, part in split_by_value(end, count, rows))


class _Middles:
    """The edges into and out of some nodes."""

    def __init__(self, into: pa.Table, out: pa.Table):
        self.given = out
        into, out = (
            rows.filter(rows["kept"]) if "kept" in rows.column_names else rows for rows in (into, out)
        )
        middle = numbered(pa.chunked_array([*into["dst"].chunks, *out["src"].chunks], out["src"].type))
        self.first = into["src"].unique()
        self.last = out["dst"].unique()
        width = middle.max(initial=0) + 1
        self.into = csr_array(
            (np.ones(len(into), bool), (middle[: len(into)], numbered(into["src"]))),
            (width, len(self.first) + 1),
        )
        self.out = csr_array(
            (np.ones(len(out), bool), (numbered(out["dst"]), middle[len(into) :])),
            (len(self.last) + 1, width),
        )

    @staticmethod
    def of(group: tuple[int, list[tuple[str, pa.Table]]]) -> _Middles:
        none = group[1][0][1].slice(0, 0)
        return _Middles(
            *(
                pa.concat_tables([none, *(rows for by, rows in group[1] if by == end)])
                for end in ("dst", "src")
            )
        )

    def paths(self) -> int:
        return int(np.diff(self.into.indptr)[self.out.indices].sum(dtype=np.int64))

    def edges(self) -> Iterator[pa.Table]:
        yield self.given.append_column("given", pa.repeat(True, len(self.given)))
        cost = np.cumsum(self.out @ np.diff(self.into.indptr).astype(np.int64)) // _CHUNK_PATHS
        for rows in np.split(np.arange(len(cost)), np.flatnonzero(np.diff(cost)) + 1):
            reached = (self.out[rows] @ self.into).tocoo()
            ends = pa.table({"src": self.first.take(reached.col), "dst": self.last.take(rows[reached.row])})
            ends = ends.filter(pc.not_equal(ends["src"], ends["dst"]))
            for name, value in (("w", 0.0), ("kept", True)):
                ends = (
                    ends.append_column(name, pa.repeat(value, len(ends)))
                    if name in self.given.column_names
                    else ends
                )
            yield ends.append_column("given", pa.repeat(False, len(ends)))
