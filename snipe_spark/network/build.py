"""Packs the joined edges into blocks, and says what is odd about them."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import counts
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.summary import merge, merge_all
from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.engines.partitioning import positions_among
from snipe_spark.inputs.edges import Edges
from snipe_spark.network.blocks import Block, GraphFacts, Network, make_block
from snipe_spark.network.join import Index, Message, edge_schema, joined
from snipe_spark.network.population import Population
from snipe_spark.network.reshaping import both_ways, marked, mirrored, two_hops
from snipe_spark.network.strengths import band_starts, pruned, strength_facts, with_dropped_subset
from snipe_spark.network.unknown import Unknown
from snipe_spark.options.definitions import Options
from snipe_spark.stats.neighbourhoods import EDGES

log = logging.getLogger(__name__)
_REPEATED = (
    "The edges list their ties from both ends with one weight, so --undirected counts that weight once."
)


@dataclass(frozen=True)
class _Packer:
    engine: Engine
    people: Population
    schema: pa.Schema
    loops: bool

    @property
    def has_own(self) -> bool:
        return self.loops and not self.people.design.grouped

    def __call__(self, rows: Dataset[pa.Table]) -> tuple[Dataset[Block], GraphFacts]:
        people = self.people
        assemble = partial(_assemble, people.design, self.schema, people.width, self.has_own)
        by_block = joined(self.engine, rows, people, self.schema, loops=self.loops)
        assembled, facts = by_block.map(assemble).pin_with(itemgetter(1))
        assert facts
        return assembled.flat_map(itemgetter(0)), facts


def build_network(
    engine: Engine, edges: Edges, people: Population, options: Options, carry: tuple[str, ...] = ()
) -> Network:
    """`carry` names what each edge takes from its source beside the treatment: "seed" or "label".

    With "w", the edges keep their weights, and nothing is made of them.
    """
    log.info("Joining the edges to the units")
    own_columns = [name for name, wanted in (("w", edges.weight), ("kept", options.prunes)) if wanted]
    pack = _Packer(
        engine,
        people,
        edge_schema(people, (*(name for name in carry if name != "w"), *own_columns)),
        options.self_loops and not people.two_sided,
    )

    remarks = list(edges.remarks)
    if edges.weight:
        edges.check()
    rows = edges.typed(people.key)
    if options.undirected and edges.weight and not options.edge_time:  # interactions always add
        rows, repeated = both_ways(engine, rows, people.count)
        if repeated:
            remarks.append(_REPEATED)
    elif options.undirected:
        rows = rows.map(mirrored)
    if options.prunes:
        rows = marked(engine, rows, people.count, options)
    blocks, facts = pack(rows)
    if facts.unmatched:
        edges.check()
    notes = _notes(engine, edges, people, options, facts)
    if options.strongest and edges.weight:
        remarks.append(
            f'--strongest keeps the highest values of "{edges.weight.name}": {facts.kept_range}. It drops '
            f"{facts.dropped_range}. If a high value means a weak tie, as a distance does, give its inverse."
        )
    if options.hops == 2:
        log.info("Widening the graph to two hops")
        pack = replace(pack, schema=pack.schema.append(pa.field("given", pa.bool_())))
        blocks, wider = pack(two_hops(engine, rows, people.count, options))
        facts = _resized(replace(facts, strengths={}), wider)
    network = Network(
        engine,
        people,
        blocks,
        pack.has_own,
        facts,
        notes,
        [*remarks, *people.table.remarks],
        meetings=edges.meetings,
        directed=not (options.undirected or people.two_sided or edges.derived),
    )
    return _with_strengths(network, options) if edges.weight and "w" not in carry else network


def _notes(
    engine: Engine, edges: Edges, people: Population, options: Options, facts: GraphFacts
) -> list[str]:
    given, unknown = (count // (1 + options.undirected) for count in (facts.given, facts.unmatched))
    sliced = people.design.sampled and people.treated and not people.randomised.logged
    sliced |= edges.derived
    notes = [*edges.notes, *people.notes]
    if not given:
        raise InputError("The edges table has no rows.")
    if unknown == given or (unknown and options.unknown_ids == "error" and not sliced):
        Unknown.of(engine, edges, people).refuse(people, unknown, given)
    if unknown and not sliced:
        notes.append(f"{unknown:,} of {given:,} edges name an id outside the experiment, and were ignored.")
        if cause := Unknown.of(engine, edges, people).cause:
            notes.append(f"--unknown-ids ignore may be hiding a wrong graph. {cause}")
    if facts.ascending == given and not (options.undirected or people.two_sided or edges.derived):
        notes.append(
            f"Every edge has src < dst, as in a list that holds each undirected edge once. If the graph is "
            f"undirected, use {option('undirected')}: otherwise half of the spillover is missed."
        )
    return notes


def _with_strengths(whole: Network, options: Options) -> Network:
    """From blocks whose edges still have their weights."""
    design = whole.design

    def finished(finish: Callable[[Block], Block]) -> Network:
        blocks, sizes = whole.blocks.map(finish).pin_with(_sizes)
        assert sizes
        return replace(whole, blocks=blocks, facts=_resized(whole.facts, sizes))

    single_ties = whole.people.treated and not design.grouped and options.hops == 1
    starts = band_starts(whole.facts.strengths) if single_ties else []
    exposure = bool(starts) and "weighted-exposure" not in design.obstacles
    network = finished(partial(pruned, design, starts, exposure))
    unpruned = (
        finished(partial(with_dropped_subset, design)) if options.prunes and whole.people.treated else None
    )
    return replace(network, band_starts=starts, has_exposure=exposure, unpruned=unpruned)


def _assemble(
    design: Design, schema: pa.Schema, width: int, has_own: bool, group: tuple[int, list[Message]]
) -> tuple[list[Block], GraphFacts]:
    """The block, unless no unit's id hashed to it, and its counts."""
    index, messages = group
    facts = merge_all(each for each in messages if isinstance(each, GraphFacts)) or GraphFacts()
    given = [each for each in messages if isinstance(each, pa.Table)]
    loops = [each.rows for each in messages if isinstance(each, Index)]
    measured = next((each.rows for each in messages if isinstance(each, Group)), None)
    if measured is None:
        return [], merge(facts, GraphFacts(unmatched=sum(map(len, given))))
    units = design.units(measured)
    edges = pa.concat_tables([schema.empty_table(), *given, *loops])
    rows = positions_among(edges["dst"], units["id"])
    edges = edges.set_column(0, "row", rows)
    own = None
    if has_own:
        own_edges = edges.slice(len(edges) - sum(map(len, loops)))
        own = np.empty(len(units), dtype=np.int64)
        own[np.asarray(own_edges["row"])] = np.asarray(own_edges["source"])
    block = make_block(index, units, measured, edges.drop_null() if rows.null_count else edges, width, own)
    facts = merge(facts, GraphFacts(unmatched=rows.null_count))
    if "w" in schema.names:  # it is multiplied once the bands are known
        return [block], merge(merge(facts, strength_facts(block.ties)), _sizes(block))
    block = replace(block, ties=design.multiplied(block.ties, {}))
    return [block], merge(facts, _sizes(block))


def _sizes(block: Block) -> GraphFacts:
    u = block.ties.multipliers.get(EDGES.multiplier, np.ones(0))
    degree = block.degree
    return GraphFacts(
        units=len(degree),
        edges=len(block.source),
        units_by_degree=counts(degree),
        unidentified=int((u == 0).sum()),
        coinless=int(np.isin(block.ties.edge["p"], (0, 1))[u == 0].sum())
        if len(u) and "p" in block.ties.edge.column_names
        else 0,
        max_multiplier=float(u.max(initial=1)),
        multiplied=len(u),
    )


def _resized(given: GraphFacts, sizes: GraphFacts) -> GraphFacts:
    """The facts of the edges as given, with the sizes of the graph that was made of them."""
    names = (
        "units",
        "edges",
        "units_by_degree",
        "unidentified",
        "coinless",
        "max_multiplier",
        "multiplied",
    )
    return replace(given, **{name: getattr(sizes, name) for name in names})
