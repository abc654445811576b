"""Looks at the columns that no option names: how treatment falls within the groups that each one forms."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask
from snipe_spark.core.summary import Summary, merged_by
from snipe_spark.core.times import DAY, NEVER
from snipe_spark.engines.partitioning import hashes
from snipe_spark.formats.dates import holds_dates, read_dates
from snipe_spark.formats.names import loose
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import labels, numbers
from snipe_spark.inputs.nodes import Nodes
from snipe_spark.options.definitions import Options

log = logging.getLogger(__name__)

_KEPT_GROUPS = 2000
# So that a wide table stays quick: columns are looked at up to this many cells, but at least so many.
_CELLS = 10_000_000
_LEAST_COLUMNS = 16
_LIKELY = re.compile(
    "class|block|strat|clust|team|cohort|group|school|villag|pair|batch|wave|site|house|store|city|market|"
    "date|day|week|enter|join|enrol|assign|start",
    re.IGNORECASE,
)


class Groups(NamedTuple):
    """A sample of a column's groups, each of them whole: those whose hashes are least."""

    hashes: Array
    sums: Array  # groups × (rows, treated, expected, variance)
    values: Array  # each one's label as a number, or NaN
    dates: bool


def _joined(left: Groups, right: Groups) -> Groups:
    both = [np.concatenate(each) for each in zip(left[:3], right[:3], strict=True)]
    kept, first, place = np.unique(both[0], return_index=True, return_inverse=True)
    sums = np.zeros((len(kept), 4))
    np.add.at(sums, place, both[1])
    few = slice(_KEPT_GROUPS)
    return Groups(kept[few], sums[few], both[2][first][few], left.dates or right.dates)


@dataclass(frozen=True)
class _Sampled(Summary):
    groups: Groups = merged_by(_joined, Groups(np.zeros(0, np.uint64), np.zeros((0, 4)), np.zeros(0), False))


class Survey(NamedTuple):
    columns: Mapping[str, Groups] | None  # None if they could not be read
    left_out: int = 0

    def without(self, names: Collection[str]) -> Mapping[str, Groups] | None:
        measured = set(map(loose, names))
        return self.columns and {name: x for name, x in self.columns.items() if loose(name) not in measured}


def survey_columns(table: Table, nodes: Nodes, options: Options) -> Survey:
    assert nodes.treatment
    needed = [nodes.treatment.variable, *([nodes.p] if isinstance(nodes.p, Variable) else [])]
    outcomes = (each for name in options.outcome for each in table.matching(name))
    named = {each.key for each in (nodes.id, *needed, *nodes.groups.values(), *outcomes)}
    spare = [each for each in table.columns if each.name and not (each.key in named or each.is_nested)]
    room = max(_LEAST_COLUMNS, _CELLS // max(table.size, 1))
    spare = [x for x in spare if _LIKELY.search(x.name) or not x.fractional or len(spare) < room // 4]
    spare.sort(key=lambda each: (not _LIKELY.search(each.name), each.fractional))
    if not (looked_at := spare[:room]):
        return Survey({})
    log.info("Looking at the other columns")
    try:
        found = table.rows_of([*looked_at, *needed]).total(partial(_sample, nodes, looked_at))
    except Exception as error:  # a column that nobody asked for must not stop the analysis
        log.debug("The other columns could not be read: %s", error)
        return Survey(None)
    return Survey({x.name: found[x.key].groups for x in looked_at if x.key in found}, len(spare[room:]))


def _sample(nodes: Nodes, spare: Sequence[Variable], rows: pa.Table) -> dict[str, _Sampled]:
    assert nodes.treatment
    arm = nodes.treatment.parse(rows)
    if arm.null_count:
        rows = rows.filter(pc.is_valid(arm))
        arm = arm.drop_null()
    p = sum(nodes.chances(rows), np.zeros(len(rows)))
    weights = [np.asarray(arm.to_numpy(zero_copy_only=False) > 0, dtype=float), p, p * (1 - p)]
    present = [x.key for x in spare if x.key in rows.column_names and len(rows)]
    return {
        key: _Sampled(_groups(rows[key], weights))
        for key in present
        if not pa.types.is_nested(rows[key].type)
    }


def _among_the_least(column: pa.ChunkedArray) -> Array | None:
    """Of fractions that mostly differ: a few rows that hold all of the groups that will be kept."""
    if not pa.types.is_floating(column.type) or len(column) < 50 * _KEPT_GROUPS:
        return None
    hashed = hashes(column)
    rows = np.flatnonzero(hashed <= np.partition(hashed, 5 * _KEPT_GROUPS)[5 * _KEPT_GROUPS])
    return rows if len(np.unique(hashed[rows])) > _KEPT_GROUPS + 1 else None


def _whole_days(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Whichever field is the day, the groups are the same, so any order that fits will do."""
    times, facts = read_dates(column)
    if "day" in facts.misfits and facts.fitting:
        times = read_dates(column, facts.fitting[0])[0]
    return pa.chunked_array([pa.array(times // DAY, mask=times == NEVER)])


def _groups(column: pa.ChunkedArray, weights: Sequence[Array]) -> Groups:
    if (rows := _among_the_least(column)) is not None:
        column = column.take(rows)
        weights = [each[rows] for each in weights]
    dates = holds_dates(column)
    encoded = (_whole_days(column) if dates else column).combine_chunks().dictionary_encode()
    names = pa.chunked_array([encoded.dictionary])
    number = np.asarray(pc.fill_null(encoded.indices, -1))
    plain = any(test(names.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_string))
    hashed = hashes(names if plain else labels(names))
    kept = (
        np.argpartition(hashed, _KEPT_GROUPS)[:_KEPT_GROUPS]
        if len(hashed) > _KEPT_GROUPS
        else np.arange(len(hashed))
    )
    kept = kept[as_mask(pc.is_valid(labels(names.take(kept))))]
    place = np.full(len(hashed) + 1, len(kept))
    place[kept] = np.arange(len(kept))
    group = place[number]
    sums = np.column_stack([np.bincount(group, each, len(kept) + 1)[:-1] for each in (None, *weights)])
    return Groups(hashed[kept], sums, numbers(names.take(kept), "point")[0], dates)
