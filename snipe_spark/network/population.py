"""Loads and checks who is in an experiment: the measured units and the randomised sources."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import InputError
from snipe_spark.core.findings import Finding
from snipe_spark.core.summary import Summary
from snipe_spark.designs.base import Design, SourceFacts, design_columns
from snipe_spark.designs.choice import design_of, refuse_clashes
from snipe_spark.engines.base import Dataset, Engine, Group
from snipe_spark.inputs.faults import Fault
from snipe_spark.inputs.ids import IdSample
from snipe_spark.inputs.nodes import CheckedNodes, Nodes, id_type, repeated_ids
from snipe_spark.inputs.survey import Survey, survey_columns
from snipe_spark.inputs.users import UserTable
from snipe_spark.network.sizing import Load
from snipe_spark.options.definitions import Options

log = logging.getLogger(__name__)
_MOST_WIDENING = 1000  # times as many edges, that a second hop is expected to make
_LEAST_ALIKE = 100  # ids. Two small tables may well both count from 1
_SAME_IDS = (
    "The sources have the same ids as the units, but --sources takes them for other people, whose "
    "treatment does not reach the unit of the same id. If they are the same people, give that table as "
    "--exposures. If they are not, give one side's ids a prefix."
)


@dataclass(frozen=True)
class Population:
    table: UserTable  # of the units
    randomised: UserTable  # of the sources, which may be the same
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
    outcome: str  # the first
    launch_segments: Mapping[str, int] = field(default_factory=dict)  # with their exposed members
    called: str | None = None  # what was randomised, where that is not users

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
        return self.called or ("sources" if self.two_sided and not self.design.grouped else self.design.noun)

    @property
    def sources(self) -> Dataset[Group]:
        design = self.design
        return self.members.map(lambda group: Group(group.block, design.sources(group.rows).table))


@dataclass(frozen=True)
class _GroupFacts(Summary):
    repeated: Fault | None
    sources: SourceFacts | None


def load_population(
    engine: Engine,
    units: UserTable,
    sources: UserTable | None,
    options: Options,
    edges: int,
    *,
    treated: bool,
    keep_codes: bool = False,
    columns: int = 0,
    exposures: int = 0,
    with_outsiders: bool = False,
) -> Population:
    """`edges` is about how many there are. Without `treated`, the experiment has not been run yet.

    The blocks are sized for the table's columns, or for `columns` if that is more, and for so many
    rows of a log of `exposures` that will be attached to them.
    `with_outsiders` makes units of the rows outside a slice too.
    """
    sides = _checked_sides(units, sources, options, treated, () if keep_codes else options.missing_values)
    randomised = sides[-1]
    key = id_type(sides)
    stages = randomised.nodes.stages(randomised.facts)
    design = design_of(options, stages)

    edges *= 1 if options.hops == 1 else max(1, min(edges // sides[0].facts.rows, _MOST_WIDENING))
    is_plain = treated and bool(edges) and not exposures and _has_plain_edges(key, design, options)
    load = Load(edges, max(side.facts.rows for side in sides), design, exposures, is_plain)
    count = load.blocks(engine, options, max(columns, len(units.loaded)))
    grouped = [engine.group_rows(side.typed(key, stages), "id", count).pin() for side in sides]

    measured, members, design = _measured_and_members(sides, grouped, design, options, with_outsiders)
    log.info("Grouping the %s", design.noun)
    members = design.arranged(engine, members, count)
    facts = _facts_of_distinct_ids(sides, grouped, design, members)
    if treated and not facts.randomised:
        raise InputError(design.unrandomised(options))
    facts = replace(
        facts, outside=0 if options.two_sided else randomised.facts.rows - randomised.facts.randomised
    )

    notes = [note for side in sides for note in side.table.notes]
    if sources and treated and not sources.logged and _same_ids(grouped, [side.facts.rows for side in sides]):
        notes.append(_SAME_IDS)
    return Population(
        table=units,
        randomised=randomised.table,
        units=measured,
        members=members,
        count=count,
        load=load,
        key=key,
        two_sided=sources is not None or options.two_sided,
        treated=treated,
        design=design.settled(facts),
        facts=facts,
        notes=notes,
        survey=cache(partial(survey_columns, sources or units, randomised.nodes, options)),
        outcome=options.outcome[0],
    )


def _checked_sides(
    units: UserTable, sources: UserTable | None, options: Options, treated: bool, missing_codes: Sequence[str]
) -> list[CheckedNodes]:
    """The last is the one that is randomised."""
    two_sided = sources is not None or options.two_sided
    if two_sided and options.undirected:
        raise InputError(
            "Edges of a two-sided graph run from a source to a unit, so they cannot be undirected."
        )
    if sources and options.two_sided:
        raise InputError(
            "two_sided marks one table that holds both sides. With a table of sources, leave it out."
        )
    refuse_clashes(options, two_sided)
    tables = [units, sources] if sources else [units]
    reads = design_of(options).reads
    nodes = [
        Nodes.of(
            table, options, reads, treated=treated and table is tables[-1], randomised=table is tables[-1]
        )
        for table in tables
    ]
    return [CheckedNodes.of(table, each, missing_codes) for table, each in zip(tables, nodes, strict=True)]


def _measured_and_members(
    sides: Sequence[CheckedNodes],
    grouped: Sequence[Dataset[Group]],
    design: Design,
    options: Options,
    with_outsiders: bool,
) -> tuple[Dataset[Group], Dataset[Group], Design]:
    """What becomes of the rows that have no treatment, and the design that goes with that."""
    measured = grouped[0]
    members = grouped[-1]
    _, randomised, facts = sides[-1]
    untreated = facts.rows - facts.randomised
    if options.two_sided:
        if not untreated:
            raise InputError("two_sided measures the rows that have no treatment, but every row has one.")
        return measured.map(partial(_side, False)), members.map(partial(_side, True)), design
    if len(sides) > 1 and randomised.logged:
        design = design.for_all_users if untreated else design
        return measured, members.map(partial(_with_outsiders, design)), design
    if with_outsiders or (sides[0].table.logged and untreated):
        design = design.for_all_users
        members = members.map(partial(_with_outsiders, design))
        return members, members, design
    if untreated:
        members = members.map(partial(_side, True))
    return measured if len(sides) > 1 else members, members, design


def _facts_of_distinct_ids(
    sides: Sequence[CheckedNodes], grouped: Sequence[Dataset[Group]], design: Design, members: Dataset[Group]
) -> SourceFacts:
    """Refuses repeated ids. Where the members are a table's own groups, one pass serves for both."""
    facts = None
    for groups, side in zip(grouped, sides, strict=True):
        found = groups.total(partial(_group_facts, design if groups is members else None))
        side.nodes.refuse_repeats(found.repeated, side.facts.rows)
        facts = found.sources
    return facts or source_facts(design, members)


def _has_plain_edges(key: pa.DataType, design: Design, options: Options) -> bool:
    reshaped = options.weight or options.prunes or options.hops > 1
    one_coin = set(design.carried) == {"z", "p"} and not (isinstance(options.p, str) or design.sampled)
    return key == pa.int64() and one_coin and not reshaped


def _same_ids(sides: Sequence[Dataset[Group]], rows: Sequence[int]) -> bool:
    """Nearly, by a sample of each side's."""
    if min(rows) < max(0.9 * max(rows), _LEAST_ALIKE):
        return False
    first, second = ({*groups.total(lambda group: IdSample.of(group.rows["id"])).names} for groups in sides)
    return len(first & second) > 0.8 * len(first)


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
