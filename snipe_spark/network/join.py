"""Gives each edge its source, and sends it on to the block of its dst.

Edges travel in tables of many rows, first to the block of their src, which knows that id's source.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.designs.base import LAUNCH, Design
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.engines.partitioning import positions_among, split_by_value, spread
from snipe_spark.network.blocks import GraphFacts, codes
from snipe_spark.network.population import Population

_EXTRAS = {
    "seed": pa.int64(),
    "label": pa.string(),
    "w": pa.float64(),
    "kept": pa.bool_(),
    LAUNCH: pa.int16(),
}
_OF_A_LOOP = {
    "w": 0.0,
    "kept": True,
    "given": True,
}  # these come with each edge, and the others from its source


class Index(NamedTuple):
    """Some randomised rows: their id, the code of their `source`, and what its edges carry."""

    rows: pa.Table


Message: TypeAlias = "pa.Table | Index | GraphFacts"  # a plain table holds edges


def edge_schema(people: Population, carry: Sequence[str]) -> pa.Schema:
    code = pa.int32() if people.width < 2**31 else pa.int64()
    extras = {name: _EXTRAS[name] for name in carry}
    carried = people.design.carried if people.treated else people.design.carried_before
    return pa.schema({"dst": people.key, "source": code, **carried, **extras})


def joined(
    engine: Engine,
    edges: Dataset[pa.Table],
    people: Population,
    schema: pa.Schema,
    *,
    loops: bool,
) -> Dataset[tuple[int, Message]]:
    """Edges of the `schema` by block, each block's self-loops as an `Index`, and counts."""
    join = _Join(people.design, people.count, schema, loops)
    by_src = engine.shuffle([edges.flat_map(join.by_src), people.members.flat_map(join.index)], people.count)
    return by_src.flat_map(join.by_dst)


@dataclass(frozen=True)
class _Join:
    design: Design
    count: int
    schema: pa.Schema
    loops: bool

    def index(self, group: Group) -> Iterator[tuple[int, Message]]:
        sources, of_row = self.design.sources(group.rows)
        code = pa.array(codes(group.block, of_row, self.count), self.schema.field("source").type)
        index = {"id": group.rows["id"], "source": code}
        for name in self.schema.names[2:]:
            if name == "seed":
                index[name] = spread(sources["id"]).view(np.int64)[of_row]
            elif name in _OF_A_LOOP:
                index[name] = pa.repeat(_OF_A_LOOP[name], len(code))
            else:
                index[name] = (sources["id"].cast(pa.string()) if name == "label" else sources[name]).take(
                    of_row
                )
        return ((block, Index(rows)) for block, rows in split_by_value("id", self.count, pa.table(index)))

    def by_src(self, edges: pa.Table) -> Iterator[tuple[int, Message]]:
        src = edges["src"]
        dst = edges["dst"]
        whole = edges.drop_null() if src.null_count or dst.null_count else edges
        ascending = pc.sum(pc.less(src, dst)).as_py() or 0
        yield (
            0,
            GraphFacts(len(edges), ascending, unmatched=len(edges) - len(whole), unknown_src=src.null_count),
        )
        yield from split_by_value("src", self.count, whole)

    def by_dst(self, group: tuple[int, list[Message]]) -> Iterator[tuple[int, Message]]:
        block, messages = group
        yield from ((block, facts) for facts in messages if isinstance(facts, GraphFacts))
        known = [message.rows for message in messages if isinstance(message, Index)]
        given = [message for message in messages if isinstance(message, pa.Table)]
        if self.loops:
            yield from ((block, Index(rows.rename_columns(self.schema.names))) for rows in known)
        if not (known and given):
            yield block, _unknown_sources(sum(map(len, given)))
            return
        index = pa.concat_tables(known).combine_chunks()
        edges = pa.concat_tables(given)
        row = positions_among(edges["src"], index["id"])
        edges = edges.drop_columns("src")
        if row.null_count:
            yield block, _unknown_sources(row.null_count)
            edges = edges.filter(pc.is_valid(row))
            row = row.drop_null()
        columns = [
            edges[name] if name in edges.column_names else index[name].take(row) for name in self.schema.names
        ]
        yield from split_by_value("dst", self.count, pa.table(columns, schema=self.schema))


def _unknown_sources(edges: int) -> GraphFacts:
    return GraphFacts(unmatched=edges, unknown_src=edges)
