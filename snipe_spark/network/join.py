"""Gives each edge its source, and sends it on to the block of its dst.

Edges travel in tables of many rows, first to the block of their src, which knows that id's source. Where
it is less to move, every block gets all the sources instead, and the edges go straight to their dst.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.designs.base import LAUNCH, Design, with_columns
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
    home: int  # the block of those ids


Message: TypeAlias = "pa.Table | Index | GraphFacts | Group"  # a plain table holds edges, and a group units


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
) -> Dataset[tuple[int, list[Message]]]:
    """For each block: its units, edges of the `schema`, its self-loops as an `Index`, and counts."""
    load = people.load
    shuffle = partial(engine.shuffle, keys=people.count)
    direct = (
        people.key == pa.int64() and people.count * load.rows <= load.edges and engine.can_share(load.rows)
    )
    join = _Join(people.design, people.count, schema, loops, direct)
    given = [edges.flat_map(join.sent), people.members.flat_map(join.index)]
    units = people.units.map(lambda group: (group.block, group))
    if direct:
        return shuffle([*given, units]).map(lambda group: (group[0], list(join.with_sources(*group))))
    return shuffle([shuffle(given).flat_map(join.by_dst), units])


@dataclass(frozen=True)
class _Join:
    design: Design
    count: int
    schema: pa.Schema
    loops: bool
    direct: bool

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
        for home, rows in split_by_value("id", self.count, pa.table(index)):
            yield from (
                (block, Index(rows, home)) for block in (range(self.count) if self.direct else [home])
            )

    def sent(self, edges: pa.Table) -> Iterator[tuple[int, Message]]:
        src = edges["src"]
        dst = edges["dst"]
        whole = edges.drop_null() if src.null_count or dst.null_count else edges
        ascending = pc.sum(pc.less(src, dst)).as_py() or 0
        yield (
            0,
            GraphFacts(len(edges), ascending, unmatched=len(edges) - len(whole), unknown_src=src.null_count),
        )
        parts = split_by_value("dst" if self.direct else "src", self.count, whole)
        yield from ((block, _narrowed(rows) if self.count > 1 else rows) for block, rows in parts)

    def by_dst(self, group: tuple[int, list[Message]]) -> Iterator[tuple[int, Message]]:
        for message in self.with_sources(*group):
            if isinstance(message, pa.Table):
                yield from split_by_value("dst", self.count, message)
            else:
                yield group[0], message

    def with_sources(self, block: int, messages: list[Message]) -> Iterator[Message]:
        yield from (message for message in messages if isinstance(message, GraphFacts | Group))
        known = [message for message in messages if isinstance(message, Index)]
        given = [message for message in messages if isinstance(message, pa.Table)]
        messages.clear()  # so that the edges are not held twice
        for rows, home in known if self.loops else ():
            if home == block:
                yield Index(rows.rename_columns(self.schema.names), home)
        if not (known and given):
            yield _unknown_sources(sum(map(len, given)))
            return
        index = pa.concat_tables(each.rows for each in known).combine_chunks()
        edges = pa.concat_tables(_with_ends(index["id"].type, rows) for rows in given)
        del given
        row = positions_among(edges["src"], index["id"])
        edges = edges.drop_columns("src")
        if row.null_count:
            yield _unknown_sources(row.null_count)
            edges = edges.filter(pc.is_valid(row))
            row = row.drop_null()
        columns = [
            edges[name] if name in edges.column_names else index[name].take(row) for name in self.schema.names
        ]
        yield pa.table(columns, schema=self.schema)


def _narrowed(edges: pa.Table) -> pa.Table:
    """Small ids travel in half the bytes."""
    with suppress(pa.ArrowInvalid):
        return _with_ends(pa.int32(), edges) if edges["src"].type == pa.int64() else edges
    return edges


def _with_ends(kind: pa.DataType, edges: pa.Table) -> pa.Table:
    return with_columns(edges, {end: edges[end].cast(kind) for end in ("src", "dst")})


def _unknown_sources(edges: int) -> GraphFacts:
    return GraphFacts(unmatched=edges, unknown_src=edges)
