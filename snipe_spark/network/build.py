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
from snipe_spark.engines.partitioning import split_rows
from snipe_spark.errors import InputError, option
from snipe_spark.inputs.edges import Edges
from snipe_spark.inputs.faults import refuser, tally
from snipe_spark.inputs.values import flags
from snipe_spark.network.blocks import Block, Network, codes, make_block
from snipe_spark.network.population import Population
from snipe_spark.network.sources import Group, source_index, source_table
from snipe_spark.options import Options

log = logging.getLogger(__name__)

_CARRIED = {"z": pa.bool_(), "p": pa.float64(), "seed": pa.int64(), "label": pa.string()}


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
    source_schema = pa.schema({"id": people.key, "source": code} | {name: _CARRIED[name] for name in carried})
    sources = people.members.map(partial(source_index, count, carried)), source_schema
    units = people.units.map(partial(_unit_index, count)), pa.schema({"id": people.key, "unit": code})

    def packed(rows: Dataset) -> tuple[Dataset, Summary]:
        linked = engine.link(
            rows, sources, units, nodes=facts["nodes"], mirror=options.undirected, loops=loops
        )
        pieces = linked.select({name: name for name in ("unit", "source", "ascending", *carried)})
        messages = [
            pieces.flat_map(partial(_pieces, count, facts["min_block"])),
            people.units.map(lambda g: (g[0], ("units", g[1]))),
        ]
        assemble = partial(
            _assemble, count, width, has_own, p, pa.schema([("row", pa.int32()), *list(source_schema)[1:]])
        )
        blocks = engine.shuffle(messages, count).flat_map(assemble).pin()
        return blocks, blocks.reduce(itemgetter("facts"))

    as_stored = edges.stored_as(people.key)
    blocks, found = packed(edges.rows if as_stored else edges.keyed(people.key))
    if found.get("unmatched") and edges.check()["untidy"] and as_stored:
        blocks, found = packed(edges.keyed(people.key))
    given = (found.get("rows", 0) - found["units"] * loops) // (1 + options.undirected)
    unknown = found.get("unmatched", 0) // (1 + options.undirected)
    notes = edges.notes + people.notes
    if not given:
        raise InputError("The edges table has no rows.")
    if unknown == given or (unknown and options.unknown_ids == "error"):
        _refuse_unknown(engine, edges, people, none_left=unknown == given)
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


def _unit_index(count: int, group: Group) -> pa.Table:
    return pa.table({"id": group[1]["id"], "unit": codes(group[0], len(group[1]), count)})


def _unmatched(rows: pa.Table) -> pa.ChunkedArray:
    return pc.or_(pc.is_null(rows["unit"]), pc.is_null(rows["source"]))


def _pieces(count: int, first: int, rows: pa.Table) -> Iterator[tuple[int, tuple[str, Any]]]:
    counts = {"rows": len(rows), "ascending": pc.sum(rows["ascending"]).as_py() or 0}
    if rows["unit"].null_count or rows["source"].null_count:
        rows = rows.filter(pc.invert(_unmatched(rows)))
    yield first, ("counts", counts | {"unmatched": counts["rows"] - len(rows)})
    row, block = np.divmod(np.asarray(rows["unit"]), count)
    rows = rows.drop_columns(["unit", "ascending"]).add_column(0, "row", pa.array(row.astype(np.int32)))
    if len(rows):
        yield from ((index, ("edges", piece)) for index, piece in split_rows(rows, block, count))


def _assemble(
    count: int, width: int, has_own: bool, p: float | None, schema: pa.Schema, group: tuple[int, list[Any]]
) -> list[Block]:
    index, messages = group

    def of(kind: str) -> list[Any]:
        return [message for sent_as, message in messages if sent_as == kind]

    if not of("units"):  # no id hashed to this block, so no edge did either
        return []
    units = of("units")[0]
    edges = pa.concat_tables([schema.empty_table(), *(piece.cast(schema) for piece in of("edges"))])
    block = make_block(units, edges, width, codes(index, len(units), count) if has_own else None, p)
    sizes = {
        "units": len(units),
        "edges": len(block["source"]),
        "max_degree": int(np.diff(block["indptr"]).max(initial=0)),
    }
    return [block | {"index": index, "facts": reduce(merge, of("counts"), sizes)}]


def _refuse_unknown(engine: Engine, edges: Edges, people: Population, none_left: bool) -> None:
    """Joins again, as text, to find an example: the packed edges have lost their ids."""

    def known(name: str, groups: Dataset) -> tuple[Dataset, pa.Schema]:
        rows = groups.map(
            lambda g: pa.table({"id": g[1]["id"].cast(pa.string()), name: np.ones(len(g[1]), bool)})
        )
        return rows, pa.schema({"id": pa.string(), name: pa.bool_()})

    def inspect(rows: pa.Table) -> Summary:
        found = {
            "rows": len(rows),
            "unknown": tally(flags(_unmatched(rows)), {"src": rows["src"], "dst": rows["dst"]}),
        }
        return found | {end: rows[name].null_count for end, name in (("src", "source"), ("dst", "unit"))}

    ends = known("source", people.members), known("unit", people.units)
    found = engine.link(edges.keyed(pa.string()), *ends, nodes=people.facts["nodes"]).reduce(inspect)
    columns = " and ".join(
        f'"{v.name}"' for end, v in zip(("src", "dst"), edges.ends, strict=True) if found[end]
    )
    remedy = f"If those ids are outside the experiment, use {option('unknown_ids', 'ignore')}."
    if none_left:
        remedy = (
            "No edge would be left. Check that the tables write their ids alike: 007 and 7 are different ids."
        )
    where = "the sources or the units" if people.two_sided else "the units"
    refuser(found, found["rows"], "edges")(
        "unknown", f"an id in column {columns} that is not among {where}", remedy
    )
    raise InputError("The edges changed while they were being read.")
