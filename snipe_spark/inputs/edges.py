"""The edges: which columns are their ends, which rows count, and their ids and weights by type."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.columns import stacked_columns
from snipe_spark.core.errors import InputError, shell_word
from snipe_spark.core.limits import MAX_MAGNITUDE
from snipe_spark.core.privacy import private
from snipe_spark.core.summary import Summary
from snipe_spark.core.times import NEVER
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.formats.names import EDGE_ENDS, edge_ends, loose
from snipe_spark.formats.table import Header, Positions, Table, Variable
from snipe_spark.formats.values import labels, numbers
from snipe_spark.inputs.clock import Clock, Timed, Window, timely_columns
from snipe_spark.inputs.coverage import Meetings
from snipe_spark.inputs.faults import Fault, Refuser, tally
from snipe_spark.inputs.ids import IdFaults, ids
from snipe_spark.inputs.matrices import matched_ids
from snipe_spark.inputs.users import UserTable
from snipe_spark.options.definitions import Options

ENDS = ("src", "dst")
_COUNT = Variable("count", "w", pa.float64())


class NoEarlierEdges(InputError):
    """The dated edges, or the events that stand for them, hold none from before the window."""


def _end_names(table: Header, options: Options) -> Sequence[str]:
    wanted = (options.src, options.dst)
    return table.edge_layout.ends if table.edge_layout else edge_ends(wanted, table.names) or wanted


def _weight_name(table: Header, options: Options) -> str | None:
    return options.weight and ((table.edge_layout and table.edge_layout.weight) or options.weight)


def edge_columns(table: Header, options: Options) -> list[str]:
    """The names of those that are read."""
    return [*_end_names(table, options), *filter(None, [_weight_name(table, options), options.edge_time])]


def ends_of(table: Header, options: Options) -> tuple[Variable, Variable]:
    """The column of those who affect, and then that of those who are affected."""
    src, dst = map(table.variable, _end_names(table, options), ENDS)
    return (dst, src) if options.reverse else (src, dst)


def ends_are_guessed(table: Header, options: Options) -> bool:
    """Whether the ends of a plain list were guessed, by their places or by names such as source."""
    unnamed = (options.src, options.dst) == EDGE_ENDS[0] != tuple(_end_names(table, options))
    return unnamed and not (table.edge_layout and table.edge_layout.description)


@dataclass(frozen=True)
class _EdgeFaults(Summary):
    rows: int
    ends: dict[str, IdFaults]
    odd_weight: Fault | None


@dataclass(frozen=True)
class Edges:
    stored: Dataset[pa.Table]  # src, dst and perhaps w, in the types that they came in
    ends: tuple[Variable, Variable]
    weight: Variable | None
    size: int
    notes: Sequence[str] = ()
    remarks: Sequence[str] = ()
    positions: Positions | None = None
    meetings: Meetings | None = None
    derived: bool = False  # from the events, so that an id outside the test is no fault

    @staticmethod
    def of(table: Table, options: Options) -> Edges:
        ends = ends_of(table, options)
        counted = (
            bool(options.edge_time) and counts_rows(options) and not table.matching(options.weight or "")
        )
        name = None if counted else _weight_name(table, options)
        weight = table.variable(name, "weight") if name else None
        columns = dict(zip(ENDS, ends, strict=True)) | ({"w": weight} if weight else {})
        layout = table.edge_layout
        edges = Edges(
            stored=table.rows.select({name: each.key for name, each in columns.items()}),
            ends=ends,
            weight=weight,
            size=table.size,
            notes=[*table.notes, *(() if options.edge_time else _unused_columns(table, ends, weight))],
            remarks=[layout.description] if layout and layout.description else [],
            positions=layout.positions if layout else None,
        )
        if not options.edge_time:
            return edges
        window = Window.of(options)
        bounds = window if options.edge_window == "during" else window[:1]
        clock, times = Timed.of(table, table.variable(options.edge_time, "edge-time"), *bounds)
        dated = replace(edges, stored=table.rows.map(partial(_with_times, columns, clock)))
        return dated.cut_to(window, options, clock, times.rows, counted)

    @staticmethod
    def loops(units: UserTable, options: Options) -> Edges:
        """A graph in which nobody affects anybody else."""
        own = units.variable(options.id, "id")
        return Edges(
            units.rows.select(dict.fromkeys(ENDS, own.key)), (own, own), None, units.size, derived=True
        )

    def cut_to(self, window: Window, options: Options, clock: Clock, size: int, counted: bool) -> Edges:
        """Of `size` rows with a time `at`: those from before the test, or during it.

        If they are `counted`, each row has the weight 1.
        """
        assert window.start
        during = options.edge_window == "during"
        since, until = (window.start.at, window.closes) if during else (NEVER + 1, window.start.at)

        def kept(rows: pa.Table) -> pa.Table:
            rows = _between(since, until, rows).drop_columns("at")
            return rows.append_column("w", pa.repeat(1.0, len(rows))) if counted else rows

        if not (rows := self.stored.map(kept).pin()).reduce(len):
            when = "the window that opens at" if during else "before"
            raise NoEarlierEdges(
                f'No edge is from {when} {window.start.flag}, by column "{clock.variable.name}".'
            )
        meetings = Meetings([self.stored.map(partial(_marked, window))], size, options.undirected)
        return replace(self, stored=rows, weight=_COUNT if counted else self.weight, meetings=meetings)

    def matched(self, units: UserTable | None, options: Options, two_sided: bool) -> Edges:
        """With ids for a matrix's positions, and a sentence that says who affects whom."""
        if not self.remarks:
            return self
        edges = self
        matching = []
        if self.positions:
            names, sentence = matched_ids(self.positions, units, options, two_sided)
            matching = [sentence]
            kind = pa.int64() if isinstance(names, int) else pa.string()
            edges = replace(
                self,
                stored=self.stored.map(partial(_renamed, names, self.positions.first)),
                ends=(self.ends[0]._replace(kind=kind), self.ends[1]._replace(kind=kind)),
            )
        said = self.remarks[0] + (", and --reverse then flipped every edge" if options.reverse else "")
        for src, dst in (edges.stored.reduce(_first_tie) or [])[:1]:
            said += private(f": the treatment of {src} affects the outcome of {dst}, for example", "")
        said += (
            "." if options.undirected or options.reverse else ". If it is the other way round, use --reverse."
        )
        return replace(edges, remarks=[" ".join([said, *matching])])

    def typed(self, key: pa.DataType) -> Dataset[pa.Table]:
        """`src` and `dst` as the `key` type, null where they cannot be; and any weight `w` as a float."""
        return self.stored.map(partial(_typed, key, self.weight))

    def named(self, key: pa.DataType, ends: Sequence[str] = ENDS) -> Dataset[pa.Table]:
        """The `id`s at those ends. One may be in several items."""
        return self.typed(key).map(
            lambda rows: pa.table({"id": stacked_columns(map(rows.column, ends), key).unique()})
        )

    def nodes(self, engine: Engine, name: str) -> UserTable:
        """A table of the ids that they name, for when no units are given."""
        self.check()
        groups = engine.group_rows(self.named(pa.string()), "id", engine.block_count(self.size))
        rows = groups.map(lambda group: pa.table({"c0": group.rows["id"].unique()})).pin()
        return UserTable(label="units", columns=[Variable(name, "c0", pa.string())], rows=rows, size=0)

    def check(self) -> None:
        """Refuses missing and rounded ids, and weights that are no strength."""
        found = self.stored.reduce(partial(_faults, self.weight))
        if not found or not found.rows:
            raise InputError("The edges table has no rows.")
        refuse = Refuser(found.rows, "edges")
        for end, column in zip(ENDS, self.ends, strict=True):
            found.ends[end].refuse(column.name, refuse, "Every edge needs both its ends.")
        if self.weight:
            fault = f'a missing, negative or infinite weight, or no number, in column "{self.weight.name}"'
            refuse(found.odd_weight, fault, "A weight is the strength of a tie: a number from 0 up.")


def counts_rows(options: Options) -> bool:
    """Whether a dated tie's weight is its number of rows."""
    return options.weight == "count" or (options.prunes and not options.weight)


def _unused_columns(table: Table, ends: Sequence[Variable], weight: Variable | None) -> Iterator[str]:
    used = {each.key for each in ends}
    spare = [
        x
        for x in table.columns
        if x.key not in used and loose(x.name) not in ("", "unnamed:0", "indexlevel0")
    ]
    dated = [each for each in timely_columns(table) if each in spare]
    if not weight and (others := [f'"{each.name}"' for each in spare if each not in dated]):
        yield (
            "Edge weights are not used: every edge counts alike, whatever is in column "
            f"{', '.join(others[:5])}. If one is the strength of each tie, name it with --weight."
        )
    if dated:
        yield (
            f'The edges have dates in column "{dated[0].name}", and all of them count. A tie that was made '
            "during the test may be treatment's doing, and biases the estimate. Keep the older ones with "
            f"--edge-time {shell_word(dated[0].name)} and --start."
        )


def _with_times(columns: dict[str, Variable], clock: Clock, rows: pa.Table) -> pa.Table:
    return pa.table({name: rows[each.key] for name, each in columns.items()} | {"at": clock.read(rows)[0]})


def _between(since: int, until: int, rows: pa.Table) -> pa.Table:
    return rows.filter(pc.and_(pc.greater_equal(rows["at"], since), pc.less(rows["at"], until)))


def _marked(window: Window, rows: pa.Table) -> pa.Table:
    """Those from before the test's end, with whether each is older than its start."""
    assert window.start
    rows = _between(NEVER + 1, window.closes, rows)
    return rows.select(ENDS).append_column("older", pc.less(rows["at"], window.start.at))


def _renamed(names: pa.ChunkedArray | int, first: int, rows: pa.Table) -> pa.Table:
    for place, end in enumerate(ENDS):
        position = ids(rows[end], pa.int64())
        named = (
            pc.add(position, names) if isinstance(names, int) else names.take(pc.subtract(position, first))
        )
        rows = rows.set_column(place, end, named)
    return rows


def _first_tie(rows: pa.Table) -> list[tuple[str, str]]:
    pairs = zip(*(labels(rows[end][:1000]).to_pylist() for end in ENDS), strict=True)
    return [(src, dst) for src, dst in pairs if src != dst][:1]


def _typed(key: pa.DataType, weight: Variable | None, rows: pa.Table) -> pa.Table:
    ends = {end: ids(rows[end], key) for end in ENDS}
    return pa.table(ends | ({"w": numbers(rows["w"], weight.decimal)[0]} if weight else {}))


def _faults(weight: Variable | None, rows: pa.Table) -> _EdgeFaults:
    shown = {end: rows[end] for end in ENDS}
    odd = None
    if weight:
        values = numbers(rows["w"], weight.decimal)[0]
        odd = tally(~((values >= 0) & (values <= MAX_MAGNITUDE)), shown | {"with": rows["w"]})
    return _EdgeFaults(len(rows), {end: IdFaults.of(rows[end], shown) for end in ENDS}, odd)
