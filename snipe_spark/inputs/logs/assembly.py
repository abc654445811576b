"""One table of users, from any of: a table of units, the ids in the edges, exposures and events."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import InputError, option
from snipe_spark.core.findings import Finding
from snipe_spark.core.privacy import private
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.partitioning import split_by_value
from snipe_spark.formats.names import positions
from snipe_spark.formats.table import Table, Variable
from snipe_spark.inputs.edges import ENDS, Edges
from snipe_spark.inputs.faults import Refuser
from snipe_spark.inputs.ids import ids, key_of
from snipe_spark.inputs.logs.events import Events
from snipe_spark.inputs.logs.exposure_log import ExposureLog
from snipe_spark.inputs.logs.exposures import Exposures
from snipe_spark.inputs.logs.joining import Join, JoinedColumn, JoinFacts, Part, Strangers
from snipe_spark.inputs.logs.matching import ID_MAP, NAME
from snipe_spark.inputs.logs.sums import EVENTS, Entrants, Span, spans_of, summed
from snipe_spark.inputs.logs.timeline import during
from snipe_spark.inputs.mismatches import IdRange, cause_of
from snipe_spark.inputs.users import UserTable
from snipe_spark.options.definitions import Options

log = logging.getLogger(__name__)
_MANY = 0.05  # of a log's rows


class Side(NamedTuple):
    """What is known of one set of people."""

    label: str  # "units", or in a two-sided graph "sources"
    units: UserTable | None
    exposures: ExposureLog | None
    events: Events | None
    edges: Edges | None  # without units, the ids at its `ends` are users
    ends: Sequence[str] = ENDS
    scanned: ExposureLog | None = None  # and so are those of this log of many experiments
    all_events: bool = False  # and those of the events
    entrants: Entrants | None = None  # by whose exposures the events of the `phased` metrics are split
    phased: Sequence[str] = ()


class Logs:
    def __init__(self, engine: Engine, options: Options, side: Side, design: Collection[str]):
        """`design` names the columns, beside the treatment, that say how a user was assigned."""
        self._engine = engine
        self._options = options
        self._side = side
        self._design = [options.treatment, *design]
        self._tables: dict[str, Table] = {"units": side.units} if side.units else {}
        self._exposures = None
        if side.exposures:
            self._tables["exposures"] = side.exposures.table
            self._exposures = Exposures.of(side.exposures, options, design)
        self._edges = None if side.units else side.edges
        named = [self._id_of(table) for table in self._tables.values()]
        if side.scanned:
            named.append(self._id_of(side.scanned.table))
        if side.events:
            named.append(side.events.reader.id)
        if self._edges:
            named += self._edges.ends
            self._edges.check()
        self._key = key_of(*named)

    def _id_of(self, table: Table) -> Variable:
        return table.variable(self._options.id, "id")

    def units(self, daily: Sequence[str] = ()) -> UserTable:
        """With a column for each day of the metrics that are `daily`."""
        log.info("Joining the logs")
        events = self._side.events
        entrants = None if daily else self._side.entrants
        spans, pasts = spans_of(events, daily, self._side.phased if entrants else ()) if events else ([], {})
        columns = self._columns(spans)
        loaded = [
            x for x in columns if x.part not in self._tables or x.key not in self._tables[x.part].unloaded
        ]
        parts = self._parts({label: table.rows for label, table in self._tables.items()})
        sums = None
        if events:
            of_events, sums = summed(self._engine, events, self._key, spans, entrants)
            parts |= of_events
        flags = [f"s{place}" for place, span in enumerate(spans) if span.is_flag]
        joined = self._joined(loaded, parts, flags).pin(afresh=True)
        facts = joined.reduce(lambda item: item[1])
        if not (facts and facts.units):
            raise InputError("The units table has no rows.")
        given = [*self._tables.values(), *([events.table] if events else [])]
        rows = joined.map(lambda item: item[0])
        table = UserTable(
            label=self._side.label,
            columns=[each.variable for each in columns],
            rows=rows,
            size=facts.units,
            unloaded={each.variable.key for each in columns if each not in loaded},
            peek=partial(self._peek, rows, columns, loaded),
            notes=[note for each in given for note in each.notes],
            remarks=[remark for each in given for remark in each.remarks],
            findings=[finding for each in given for finding in each.findings],
            logged=self._exposures is not None,
            pasts=pasts,
            uncapped={each.name for each in spans if not each.metric.capped},
            companions=_companions(events, spans) if events else {},
            pending=facts.exposures.pending if facts.exposures else 0,
            control_events=sums.control_events if sums else None,
        )
        if events and sums:
            table = _with(table, *events.judged(sums.events))
        return self._judged(table, facts)

    def _columns(self, spans: Sequence[Span]) -> list[JoinedColumn]:
        """The units' own, then the exposures', then the metrics. The exposures' design hides the units'."""
        found = [JoinedColumn(Variable(self._options.id, "", self._key), "ids", "id")]
        if units := self._side.units:
            found = [JoinedColumn(each, "units", each.key) for each in units.columns]
        if exposures := self._tables.get("exposures"):
            design = {each.key for name in self._design for each in exposures.matching(name)}
            for each in exposures.columns:
                same = [] if each.name.isdecimal() else positions([x.variable.name for x in found], each.name)
                if not same:
                    found.append(JoinedColumn(each, "exposures", each.key))
                elif each.key in design:
                    found[same[0]] = JoinedColumn(each, "exposures", each.key)
        for place, span in enumerate(spans):
            if positions([x.variable.name for x in found], span.name):
                raise InputError(
                    f'There is a column "{span.name}" already. Give --metric {span.metric} another name.'
                )
            found.append(
                JoinedColumn(Variable(span.name, "", pa.float64(), fractional=True), span.part, f"s{place}")
            )
        return [x._replace(variable=x.variable._replace(key=f"c{place}")) for place, x in enumerate(found)]

    def _parts(self, rows: Mapping[str, Dataset[pa.Table]]) -> dict[str, Dataset[pa.Table]]:
        """Each with an `id`, from the rows of the units and the exposures."""
        key = self._key
        parts = {}
        if units := self._side.units:
            parts["units"] = rows["units"].map(partial(_with_id, self._id_of(units).key, key))
        if self._edges:
            parts["edges"] = self._edges.named(key, self._side.ends)
        if (scanned := self._side.scanned) and not units:
            user = self._id_of(scanned.table).key
            parts["scanned"] = scanned.table.rows.map(
                lambda x: pa.table({"id": ids(x[user], key).drop_null().unique()})
            )
        if self._exposures:
            parts["exposures"] = self._exposures.typed(rows["exposures"], key)
        return parts

    def _joined(
        self,
        columns: Sequence[JoinedColumn],
        parts: Mapping[str, Dataset[pa.Table]],
        flags: Sequence[str] = (),
    ) -> Dataset[tuple[pa.Table, JoinFacts]]:
        side = self._side
        sizes = [table.size for table in self._tables.values()]
        edges = side.edges.size if side.edges else 0
        count = self._engine.block_count(edges + sum(sizes), max(sizes, default=edges // 10) * len(columns))
        listing = ["edges", "scanned", "exposures", *(["events"] if side.all_events else [])]
        compares = self._options.checks and len({*parts} & {"edges", "exposures", EVENTS}) > 1
        join = Join(columns, self._exposures, flags, self._key, [] if side.units else listing, compares)
        sent = [rows.flat_map(partial(_sent, label, count)) for label, rows in parts.items()]
        return self._engine.shuffle(sent, count).map(join.block)

    def _peek(
        self,
        rows: Dataset[pa.Table],
        columns: Sequence[JoinedColumn],
        loaded: Sequence[JoinedColumn],
        keys: Collection[str],
    ) -> Dataset[pa.Table]:
        """Columns that were not loaded need the join again, which then leaves out the events."""
        wanted = [each for each in columns if each.variable.key in keys]
        if all(each in loaded for each in wanted):
            return rows.select({each.variable.key: each.variable.key for each in wanted})
        given = {}
        for label, table in self._tables.items():
            own = {each.key for each in wanted if each.part == label}
            given[label] = table.rows_of(
                [*table.loaded, *(each for each in table.columns if each.key in own)]
            )
        return self._joined([x for x in wanted if not x.part.startswith(EVENTS)], self._parts(given)).map(
            lambda x: x[0]
        )

    def _judged(self, table: UserTable, facts: JoinFacts) -> UserTable:
        if self._exposures and facts.exposures:
            table = _with(table, *self._exposures.judge(facts.exposures, self._options))
        if facts.words and facts.words.count < _MANY * facts.units:
            note = (
                f"{facts.words.count:,} of the {facts.units:,} ids in the edges and the exposures are not "
                f"integers like the others (for example {private(facts.words.example)}), and count as users. "
                "If they stand for no one, remove those rows."
            )
            table = replace(table, notes=[*table.notes, note])
        user = self._id_of(table).key
        key = self._key
        known = table.rows.map(lambda rows: pa.table({"id": ids(rows[user], key)}))
        for label, strangers in facts.strangers.items():
            table = self._judged_strangers(table, known, label, strangers)
        if facts.overlap and not any(each.name == NAME for each in table.findings):
            table = _with(table, [facts.overlap.judged(known)], [])
        return table

    def _judged_strangers(
        self, table: UserTable, known: Dataset[pa.Table], label: str, found: Strangers
    ) -> UserTable:
        if not found.fault:
            return table
        cause = cause_of(found.sample, IdRange(), known, table)
        cause = cause and cause.replace("the edges", f"the {label}")
        noun = "events" if label == "events" else "exposed users"
        where = "the units" if self._side.units else "the edges or the exposures"
        if self._options.unknown_ids == "error" or found.fault.count == found.rows:
            remedy = (
                "Add those users to --units. Or, if they are outside the population that the launch is "
                f"for, use {option('unknown_ids', 'ignore')}. {ID_MAP}"
            )
            raise Refuser(found.rows, noun).error(
                found.fault, f'an id in column "{self._options.id}" that is not in {where}', cause or remedy
            )
        said = (
            f"{found.fault.count:,} of {found.rows:,} {noun} have an id that is not in {where}, and were "
            "ignored."
        )
        are_many = found.fault.count > _MANY * found.rows and (label != "events" or self._side.units)
        if not (cause or are_many):
            return _with(table, [], [said])
        remedy = cause or f"If the launch is for them too, add them to --units. {ID_MAP}"
        return _with(table, [Finding(NAME, "warn", f"{said} {remedy}")], [])


def _companions(events: Events, spans: Sequence[Span]) -> dict[str, list[str]]:
    further = events.further_parts
    return {
        span.name: [during(part.name, span.stretch) for part in further[span.metric.name]]
        for span in spans
        if span.metric.name in further and not span.past
    }


def _with(table: UserTable, findings: Sequence[Finding], remarks: Sequence[str]) -> UserTable:
    return replace(table, findings=[*table.findings, *findings], remarks=[*table.remarks, *remarks])


def _with_id(column: str, key: pa.DataType, rows: pa.Table) -> pa.Table:
    """A row with no id is kept, to be refused with the other faults of the units."""
    return rows.append_column("id", pc.fill_null(ids(rows[column], key), -1 if key == pa.int64() else ""))


def _sent(label: str, count: int, rows: pa.Table) -> Iterator[tuple[int, Part]]:
    return ((block, (label, part)) for block, part in split_by_value("id", count, rows))
