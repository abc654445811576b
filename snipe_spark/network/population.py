"""Loads and checks who is in an experiment: the measured units and the randomised sources."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.findings import Finding
from snipe_spark.core.summary import Summary, top
from snipe_spark.designs.base import Design, SourceFacts, design_columns
from snipe_spark.designs.choice import design_of, refuse_clashes
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.engines.partitioning import hashes
from snipe_spark.formats.table import Table, positions
from snipe_spark.formats.values import numbers
from snipe_spark.inputs.edges import Edges
from snipe_spark.inputs.faults import Fault
from snipe_spark.inputs.nodes import Nodes, id_type, repeated_ids
from snipe_spark.inputs.survey import Survey, survey_columns
from snipe_spark.network.sizing import Load
from snipe_spark.options.definitions import Options

log = logging.getLogger(__name__)
_SKETCH = 100
_SAME_IDS = (
    "The sources have the same ids as the units, but --sources takes them for other people, whose "
    "treatment does not reach the unit of the same id. If they are the same people, give that table as "
    "--exposures. If they are not, give one side's ids a prefix."
)


@dataclass(frozen=True)
class Population:
    table: Table  # of the units
    randomised: Table  # of the sources, which may be the same
    units: Dataset[Group]  # their parsed rows, by id
    members: Dataset[Group]  # the randomised rows, as the design arranges them
    count: int  # of groups
    load: Load
    key: pa.DataType
    two_sided: bool
    treated: bool  # the experiment has been run
    design: Design
    facts: SourceFacts
    notes: Sequence[str]
    survey: Callable[[], Survey]  # of the columns that the design does not name
    all_positive: Callable[[], bool]  # whether the first outcome looks like a sum of events, with no zero
    launch_segments: Mapping[str, int] = field(default_factory=dict)  # with their exposed members

    @property
    def width(self) -> int:
        """A number above every source's code."""
        return self.facts.most_in_a_block * self.count

    @property
    def launched_share(self) -> float:
        """Of the sources, those that a launch would treat."""
        whole = (self.design.sampled and not self.randomised.logged) or not self.facts.launched
        return 1.0 if whole else self.facts.launched / self.facts.sources

    @property
    def findings(self) -> list[Finding]:
        """What the checks of the logs found."""
        return [*self.table.findings, *(self.randomised.findings if self.two_sided else ())]

    @property
    def noun(self) -> str:
        return "sources" if self.two_sided and not self.design.grouped else self.design.noun

    @property
    def sources(self) -> Dataset[Group]:
        design = self.design
        return self.members.map(lambda group: Group(group.block, design.sources(group.rows).table))


@dataclass(frozen=True)
class _GroupFacts(Summary):
    repeated: Fault | None
    sources: SourceFacts | None


@dataclass(frozen=True)
class _Sketch(Summary):
    hashes: Sequence[int] = top(_SKETCH)

    @staticmethod
    def of(group: Group) -> _Sketch:
        return _Sketch(np.sort(hashes(group.rows["id"]))[::-1][:_SKETCH].tolist())


def load_population(
    engine: Engine,
    units: Table,
    sources: Table | None,
    options: Options,
    edges: int,
    *,
    treated: bool,
    keep_codes: bool = False,
    columns: int = 0,
    exposures: int = 0,
    everybody: bool = False,
) -> Population:
    """`edges` is about how many there are. Without `treated`, the experiment has not been run yet.

    The blocks are sized for the table's columns, or for `columns` if that is more, and for so many
    rows of a log of `exposures` that will be attached to them.
    With `everybody`, the rows outside a slice are units too.
    """
    two_sided = sources is not None or options.two_sided
    if two_sided and options.undirected:
        raise InputError(
            "Edges of a two-sided graph run from a source to a unit, so they cannot be undirected."
        )
    if sources is not None and options.two_sided:
        raise InputError(
            "two_sided marks one table that holds both sides. With a table of sources, leave it out."
        )
    refuse_clashes(options, two_sided)
    tables = [units] if sources is None else [units, sources]
    specs = [
        Nodes.of(
            table,
            options,
            design_of(options).reads,
            treated=treated and table is tables[-1],
            randomised=table is tables[-1],
        )
        for table in tables
    ]
    if options.missing_values and not keep_codes:
        tables = [
            replace(table, rows=table.rows.map(partial(spec.without_codes, options.missing_values)))
            for spec, table in zip(specs, tables, strict=True)
        ]
    checked = [spec.check(table) for spec, table in zip(specs, tables, strict=True)]
    key = id_type(*checked)
    stages = specs[-1].stages(checked[-1])
    design = design_of(options, stages)
    outside = checked[-1].rows - checked[-1].randomised
    edges *= 1 if options.hops == 1 else max(1, min(edges // checked[0].rows, 1000))
    is_plain = treated and bool(edges) and not exposures and _has_plain_edges(key, design, options)
    load = Load(edges, max(found.rows for found in checked), design, exposures, is_plain)
    count = load.blocks(engine, options, max(columns, sum(kind is not None for kind in units.kinds)))
    grouped = [
        engine.group_rows(table.rows.map(partial(spec.parse, key, stages, found.dates)), "id", count).pin()
        for spec, table, found in zip(specs, tables, checked, strict=True)
    ]
    measured = grouped[0]
    members = grouped[-1]
    if options.two_sided:
        if checked[0].randomised == checked[0].rows:
            raise InputError("two_sided measures the rows that have no treatment, but every row has one.")
        measured, members = (grouped[0].map(partial(_side, wanted)) for wanted in (False, True))
    elif sources is not None and sources.logged:
        design = design.for_everybody if outside else design
        members = members.map(partial(_with_outsiders, design))
    elif everybody or (units.logged and outside):
        design = design.for_everybody
        measured = members = members.map(partial(_with_outsiders, design))
    elif outside:
        members = members.map(partial(_side, True))
        measured = measured if two_sided else members
    log.info("Grouping the %s", design.noun)
    members = design.arranged(engine, members, count)
    facts = None
    for groups, spec, found in zip(grouped, specs, checked, strict=True):
        summary = groups.total(partial(_group_facts, design if groups is members else None))
        spec.refuse_repeats(summary.repeated, found.rows)
        facts = summary.sources
    facts = facts or source_facts(design, members)
    if treated and not facts.randomised:
        raise InputError(design.unrandomised(options))
    notes = [note for table in tables for note in table.notes]
    if (
        sources is not None
        and treated
        and not sources.logged
        and _same_ids(grouped[0], grouped[1], *(found.rows for found in checked))
    ):
        notes.append(_SAME_IDS)
    facts = replace(facts, outside=outside * (not options.two_sided))
    settled = design.settled(facts)
    survey = cache(partial(survey_columns, tables[-1], specs[-1], options))
    return Population(
        units,
        tables[-1],
        measured,
        members,
        count,
        load,
        key,
        two_sided,
        treated,
        settled,
        facts,
        notes,
        survey,
        partial(_all_positive, units, options.outcome[0]),
    )


def _has_plain_edges(key: pa.DataType, design: Design, options: Options) -> bool:
    reshaped = options.weight or options.prunes or options.hops > 1
    one_coin = set(design.carried) == {"z", "p"} and not (isinstance(options.p, str) or design.sampled)
    return key == pa.int64() and one_coin and not reshaped


def _same_ids(units: Dataset[Group], sources: Dataset[Group], *rows: int) -> bool:
    """Nearly, by the ids whose hashes are greatest."""
    if min(rows) < max(0.9 * max(rows), _SKETCH):
        return False
    first, second = ({*groups.total(_Sketch.of).hashes} for groups in (units, sources))
    return len(first & second) > 0.8 * _SKETCH


def _all_positive(table: Table, outcome: str) -> bool:
    """And piled up near the least, which a level that merely lies above 0 is not."""
    if len(positions(table.names, outcome)) != 1:
        return False
    y = table.variable(outcome, "outcome")

    def sums(rows: pa.Table) -> Array:
        values = numbers(rows[y.key], y.decimal)[0]
        return np.array([(values <= 0).sum(), *(np.nansum(values**power) for power in range(3))])

    others, count, total, squares = table.rows.total(sums)
    return bool(not others and squares * count > 1.15 * total**2)


def source_facts(design: Design, members: Dataset[Group]) -> SourceFacts:
    return members.total(lambda group: design.facts(group.rows))


def redesigned(engine: Engine, people: Population, design: Design, labelled: Dataset[Group]) -> Population:
    """The same people under another design, whose columns `labelled` has added to their groups."""
    members = design.arranged(engine, labelled, people.count)
    return replace(people, members=members, design=design, facts=source_facts(design, members))


def _with_outsiders(design: Design, group: Group) -> Group:
    return Group(group.block, design.with_outsiders(group.rows))


def _side(treated: bool, group: Group) -> Group:
    """Of a two-sided table: the rows with a treatment, or the others without their empty design."""
    rows = group.rows
    if treated:
        return Group(group.block, rows.filter(pc.is_valid(rows["z"])))
    return Group(group.block, rows.filter(pc.is_null(rows["z"])).drop_columns(design_columns(rows)))


def _group_facts(design: Design | None, group: Group) -> _GroupFacts:
    return _GroupFacts(repeated_ids(group.rows), design.facts(group.rows) if design else None)


def nodes_of(engine: Engine, edges: Edges, name: str) -> Table:
    """A table of the ids that the edges name, for when no units are given."""
    edges.check()

    def ends(rows: pa.Table) -> pa.Table:
        return pa.table(
            {"c0": pa.chunked_array([*rows["src"].chunks, *rows["dst"].chunks], pa.string()).unique()}
        )

    groups = engine.group_rows(edges.keyed(pa.string()).map(ends), "c0", engine.block_count(edges.size))
    rows = groups.map(lambda group: pa.table({"c0": group.rows["c0"].unique()})).pin()
    return Table("units", [name], [pa.string()], rows, 0, ["point"])
