"""Joins the edges to the population and packs them into blocks."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.engines.base import Dataset, Engine, Summary, merge
from snipe_spark.engines.partitioning import positions_among, split_by_value
from snipe_spark.errors import InputError, option
from snipe_spark.inputs.edges import Edges
from snipe_spark.network.blocks import Block, Network, codes, make_block
from snipe_spark.network.population import Population
from snipe_spark.network.sources import source_index, source_table
from snipe_spark.network.unknown import refuse_unknown
from snipe_spark.options import Options

log = logging.getLogger(__name__)

_CARRIED = {"z": pa.bool_(), "p": pa.float64(), "seed": pa.int64(), "label": pa.string()}
Message = tuple[int, tuple[str, Any]]  # its block, its kind and its contents


def build_network(
    engine: Engine, edges: Edges, people: Population, options: Options, carry: tuple[str, ...] = ()
) -> Network:
    """`carry` names what each edge takes from its source beside the treatment: "seed" or "label"."""
    log.info("Joining the edges to the units")
    facts, count = people.facts, people.count
    p = facts["min_p"] if "min_p" in facts and facts["min_p"] == facts["max_p"] else None
    carried = [*(["z"] if p is not None else ["z", "p"] if "min_p" in facts else []), *carry]
    loops = options.self_loops and not people.two_sided
    has_own, width = loops and not people.clustered, facts["max_rows"] * count
    code = pa.int32() if facts["nodes"] * count < 2**31 else pa.int64()
    schema = pa.schema({"id": people.key, "source": code} | {name: _CARRIED[name] for name in carried})
    sources = people.members.map(partial(source_index, count, carried))
    edge_schema = schema.set(0, pa.field("dst", people.key))

    def packed(rows: Dataset) -> tuple[Dataset, Summary]:
        linked = engine.link(rows, sources, schema, nodes=facts["nodes"], mirror=options.undirected)
        linked = linked.select({name: name for name in (*edge_schema.names, "ascending")})
        messages = [
            linked.flat_map(partial(_edge_messages, count, edge_schema)),
            people.units.map(lambda group: (group[0], ("units", group[1]))),
        ]
        if loops:
            messages.append(sources.flat_map(partial(_loop_messages, count, edge_schema)))
        assemble = partial(_assemble, count, width, has_own, p, edge_schema)
        assembled = engine.shuffle(messages, count).map(assemble).pin()
        blocks = assembled.flat_map(lambda block: [block] if "units" in block else [])
        return blocks, assembled.reduce(itemgetter("facts"))

    as_stored = edges.stored_as(people.key)
    blocks, found = packed(edges.rows if as_stored else edges.keyed(people.key))
    if found.get("unmatched") and edges.check()["untidy"] and as_stored:
        blocks, found = packed(edges.keyed(people.key))
    given = found.get("rows", 0) // (1 + options.undirected)
    unknown = found.get("unmatched", 0) // (1 + options.undirected)
    notes = edges.notes + people.notes
    if not given:
        raise InputError("The edges table has no rows.")
    if unknown == given or (unknown and options.unknown_ids == "error"):
        refuse_unknown(engine, edges, people, unknown, given)
    if unknown:
        notes.append(f"{unknown:,} of {given:,} edges name an id outside the experiment, and were ignored.")
    if found["ascending"] == given and not options.undirected and not people.two_sided:
        notes.append(
            f"Every edge has src < dst, as in a list that holds each undirected edge once. If the graph is "
            f"undirected, use {option('undirected')}: otherwise half of the spillover is missed."
        )
    unit_rows, source_rows = people.units.map(itemgetter(1)), people.members.map(source_table)
    everything = facts | found | {"clustered": people.clustered, "two_sided": people.two_sided}
    return Network(
        engine,
        people.table,
        unit_rows,
        source_rows,
        blocks,
        count,
        width,
        people.key,
        p,
        has_own,
        everything,
        notes,
    )


def _edge_messages(count: int, schema: pa.Schema, rows: pa.Table) -> Iterator[Message]:
    """Each edge goes to the block of its dst, which knows that unit's row."""
    counts = {"rows": len(rows), "ascending": pc.sum(rows["ascending"]).as_py() or 0}
    rows = rows.select(schema.names).cast(schema).drop_null()
    yield 0, ("counts", counts | {"unmatched": counts["rows"] - len(rows)})
    yield from ((index, ("edges", piece)) for index, piece in split_by_value("dst", count, rows))


def _loop_messages(count: int, schema: pa.Schema, sources: pa.Table) -> Iterator[Message]:
    loops = sources.rename_columns(schema.names).cast(schema)
    return ((index, ("edges", piece)) for index, piece in split_by_value("dst", count, loops))


def _assemble(
    count: int, width: int, has_own: bool, p: float | None, schema: pa.Schema, group: tuple[int, list[Any]]
) -> Block:
    """A block with its `facts`, or those alone if no id hashed to it."""
    index, messages = group

    def of(kind: str) -> list[Any]:
        return [message for sent_as, message in messages if sent_as == kind]

    edges = pa.concat_tables([schema.empty_table(), *of("edges")])
    counts: Summary = reduce(merge, of("counts"), {})
    if not of("units"):
        return {"facts": merge(counts, {"unmatched": len(edges)})}
    units = of("units")[0]
    rows = positions_among(edges["dst"], units["id"])
    edges = edges.set_column(0, "row", rows).drop_null()
    block = make_block(units, edges, width, codes(index, len(units), count) if has_own else None, p)
    sizes = {
        "units": len(units),
        "edges": len(block["source"]),
        "unmatched": rows.null_count,
        "max_degree": int(np.diff(block["indptr"]).max(initial=0)),
    }
    return block | {"index": index, "facts": merge(counts, sizes)}
