"""Edges that name an id outside the experiment: an example, and the likely cause."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.columns import as_mask
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.summary import Summary, distinct, merge_all
from snipe_spark.engines.base import Dataset, Engine, Group, rows_of
from snipe_spark.engines.partitioning import split_by_value
from snipe_spark.inputs.edges import Edges
from snipe_spark.inputs.faults import Fault, Refuser, tally
from snipe_spark.inputs.mismatches import IdRange, cause_of
from snipe_spark.network.population import Population

_SAMPLED = 200


@dataclass(frozen=True)
class _Strangers(Summary):
    fault: Fault | None
    span: IdRange  # of all the ids at that end
    sample: tuple[str, ...] = distinct(_SAMPLED)


@dataclass(frozen=True)
class Unknown:
    columns: dict[str, Fault]  # by the name of each end that has such ids
    cause: str | None

    @staticmethod
    def of(engine: Engine, edges: Edges, people: Population) -> Unknown:
        """Joins each end again, as text: the packed edges have lost their ids."""

        def strangers(end: str, groups: Dataset[Group]) -> _Strangers | None:
            rows = edges.typed(pa.string()).flat_map(partial(split_by_value, end, people.count))
            both = engine.shuffle([rows, groups.flat_map(partial(_known, people.count))], people.count)
            return both.reduce(partial(_unmatched, end))

        ends = strangers("src", people.members), strangers("dst", people.units)
        columns = {
            variable.name: end.fault
            for variable, end in zip(edges.ends, ends, strict=True)
            if end and end.fault
        }
        side = people.members if ends[0] and ends[0].fault else people.units
        found = merge_all(ends) if not people.two_sided else ends[side is not people.members]
        cause = (
            cause_of(found.sample, found.span, side.map(rows_of), people.table)
            if found and found.sample
            else None
        )
        return Unknown(columns, cause)

    def refuse(self, people: Population, unknown: int, given: int) -> NoReturn:
        if not self.columns:
            raise InputError("The edges changed while they were being read.")
        remedy = (
            f"No slip in writing the ids explains them. {absence_remedies(people)} If those ids will never "
            f"be treated and their outcomes do not count, use {option('unknown_ids', 'ignore')}: their "
            "edges are then dropped."
        )
        if unknown == given:
            remedy = (
                "No edge would be left. Check that both tables are of the same people, and that --src, "
                "--dst and --id name their ids."
            )
        columns = " and ".join(f'"{name}"' for name in self.columns)
        where = "the sources or the units" if people.two_sided else "the units"
        fault = Fault(unknown, min(found.example for found in self.columns.values()))
        raise Refuser(given, "edges").error(
            fault, f"an id in column {columns} that is not among {where}", self.cause or remedy
        )


def absence_remedies(people: Population, share: str = "") -> str:
    """Each reason why some of the graph may have no row, with its remedy. The likeliest comes first."""
    if people.table.logged:
        return (
            "With --exposures, --units lists all users, exposed or not: add their rows, or leave it out and "
            "give --events."
        )
    causes = [
        "If the test ran on a random part of this graph, give the chance of being in it with "
        f"--enrolled{share}: the estimate is then the launch to all users.",
        "If the rows are of those who came to the feature, give them as --exposures, and all users' "
        "outcome as --units.",
        "If they are of those who did something, such as buy, give that as --events with a --metric, and "
        "who was assigned as --exposures.",
    ]
    if people.treated and people.table.lacks_zeros(people.outcome):
        causes = ["No outcome is 0, as when those with no event have no row.", *causes[::-1]]
    return " ".join(["The remedy depends on why they are absent.", *causes])


def _known(count: int, group: Group) -> Iterator[tuple[int, pa.Table]]:
    return split_by_value("id", count, pa.table({"id": group.rows["id"].cast(pa.string())}))


def _unmatched(end: str, group: tuple[int, list[pa.Table]]) -> _Strangers | None:
    known = [chunk for rows in group[1] if "id" in rows.column_names for chunk in rows["id"].chunks]
    if not (given := [rows for rows in group[1] if end in rows.column_names]):
        return None
    edges = pa.concat_tables(given)
    named = pa.chunked_array([edges[end].unique()])
    unknown = named.filter(
        ~as_mask(pc.is_in(named, value_set=pa.chunked_array(known, pa.string()).combine_chunks()))
    )
    fault = tally(
        as_mask(pc.is_in(edges[end], value_set=unknown.combine_chunks())),
        {"src": edges["src"], "dst": edges["dst"]},
    )
    return _Strangers(
        fault, IdRange.of(named), tuple(unknown.take(pc.sort_indices(unknown)[:_SAMPLED]).to_pylist())
    )
