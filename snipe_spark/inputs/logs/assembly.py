"""One table of units, from any of: a table of everybody, the ids in the edges, exposures and events."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import InputError, option
from snipe_spark.core.summary import Summary, distinct
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.partitioning import positions_among, split_by_value
from snipe_spark.formats.table import Table, positions
from snipe_spark.formats.values import flags, ids, integer_labels, labels
from snipe_spark.inputs.clock import Window
from snipe_spark.inputs.edges import Edges
from snipe_spark.inputs.faults import Fault, Refuser, tally
from snipe_spark.inputs.logs.events import COUNT, Events, Span, by_id
from snipe_spark.inputs.logs.exposures import ExposureFacts, Exposures, one_experiment
from snipe_spark.inputs.logs.keys import key_of
from snipe_spark.inputs.mismatches import Span as IdSpan
from snipe_spark.inputs.mismatches import cause_of
from snipe_spark.options.definitions import Options

log = logging.getLogger(__name__)
_MANY = 0.05  # of a log's rows
Part = tuple[str, pa.Table]  # what it is of, and rows with an `id`


def refuse_odd_tables(given: Collection[str], options: Options) -> None:
    two_sided = "sources" in given or options.two_sided
    rules = {
        "--events needs at least one --metric, as in --metric orders=count": "events" in given
        and not options.metrics,
        "--metric is made from events: name their table with --events": options.metrics
        and "events" not in given,
        "--exposures takes the place of --sources where the assigned are the measured, and does not go "
        "with a two-sided graph": "exposures" in given and two_sided,
        "--stage needs a row for each unit and stage, so it does not go with --exposures or --events. Cut "
        "one stage out with --start and --end": options.stage
        and not {"exposures", "events"}.isdisjoint(given),
        "--events does not say who was treated. Give --exposures, or --units with their treatments": "events"
        in given
        and {"exposures", "units"}.isdisjoint(given),
        "--exposures has no outcomes. Give everybody's in --units, or their --events": "exposures" in given
        and {"events", "units"}.isdisjoint(given),
    }
    for message, broken in rules.items():
        if broken:
            raise InputError(message + ".")


def idle_options(given: Collection[str], options: Options) -> list[str]:
    logged = not {"exposures", "events"}.isdisjoint(given)
    idle = {
        "--mixed": options.mixed != "error" and "exposures" not in given,
        "--only": options.only and "exposures" not in given,
        "--time": options.time != "time" and not logged,
        "--start": options.start and not (logged or options.edge_time),
        "--end": options.end and not logged,
    }
    return [
        f"{flag} changes no estimate here: it belongs to a log of exposures or events."
        for flag in idle
        if idle[flag]
    ]


@dataclass(frozen=True)
class _Strangers(Summary):
    """A log's rows whose ids are not among the units."""

    rows: int
    fault: Fault | None
    sample: tuple[str, ...] = distinct(200)


@dataclass(frozen=True)
class _Facts(Summary):
    units: int
    exposures: ExposureFacts | None
    strangers: dict[str, _Strangers]
    words: Fault | None  # ids that are no integers, where no table of units vouches for them


class _Column(NamedTuple):
    name: str
    part: str
    key: str
    kind: pa.DataType | None
    mark: str | None = "point"


class Logs:
    def __init__(
        self,
        engine: Engine,
        options: Options,
        edges: Edges,
        tables: Mapping[str, Table],
        design: Collection[str],
        also: Table | None = None,
    ):
        """`design` names the columns, beside the treatment, that say how a user was assigned.

        Without units, the ids of the table `also` are among everybody too.
        """
        if options.only and "exposures" in tables:
            tables = {**tables, "exposures": one_experiment(tables["exposures"], options.only)}
        self._also = also and also.rows.select({"id": also.variable(options.id, "id").key})
        self._engine = engine
        self._options = options
        self._edges = edges
        self._tables = tables
        self._design = [options.treatment, *design]
        window = Window.of(options)
        self.events = Events.of(tables["events"], options, window) if "events" in tables else None
        self._exposures = (
            Exposures.of(tables["exposures"], options, window, design) if "exposures" in tables else None
        )
        named = [table.variable(options.id, "id") for table in filter(None, [*tables.values(), also])]
        self._key = key_of(*named, *(() if "units" in tables else edges.ends))
        if "units" not in tables:
            edges.check()

    def units(self, daily: Sequence[str] = ()) -> Table:
        """With a column for each day of the metrics that are `daily`."""
        log.info("Joining the logs")
        spans, priors = self.events.spans(daily) if self.events else ([], {})
        columns = self._columns(spans)
        parts = self._parts(spans)
        joined = self._joined(columns, spans, parts).pin(afresh=True)
        facts = joined.reduce(lambda item: item[1])
        if not (facts and facts.units):
            raise InputError("The units table has no rows.")
        table = Table(
            "units",
            [each.name for each in columns],
            [each.kind for each in columns],
            joined.map(lambda item: item[0]),
            facts.units,
            [each.mark for each in columns],
            [note for each in self._tables.values() for note in each.notes],
            value_labels={
                name: found for each in self._tables.values() for name, found in each.value_labels.items()
            },
            fractional=[
                k
                for k, x in enumerate(columns)
                if x.part == "events"
                or (x.part in self._tables and int(x.key[1:]) in self._tables[x.part].fractional)
            ],
            logged=self._exposures is not None,
            priors=priors,
        )
        table.peek = partial(self._peek, table, columns)
        if self._exposures and facts.exposures:
            warnings, table.remarks = self._exposures.judge(facts.exposures, self._options)
            table.notes += warnings
        if facts.words and facts.words.count < _MANY * facts.units:
            table.notes.append(
                f"{facts.words.count:,} of the {facts.units:,} ids in the edges and the exposures are not "
                f"integers like the others (for example {facts.words.example}), and count as users. If "
                "they stand for no one, remove those rows."
            )
        for label, strangers in facts.strangers.items():
            self._judge(table, label, strangers)
        return table

    def _columns(self, spans: Sequence[Span]) -> list[_Column]:
        """The units' own, then the exposures', then the metrics. The exposures' design hides the units'."""
        found = [] if "units" in self._tables else [_Column(self._options.id, "ids", "id", self._key)]
        for label, table in ((x, self._tables[x]) for x in ("units", "exposures") if x in self._tables):
            for index, (name, kind, mark) in enumerate(
                zip(table.names, table.kinds, table.marks, strict=True)
            ):
                timed = kind is not None and (pa.types.is_timestamp(kind) or pa.types.is_date(kind))
                column = _Column(name, label, f"c{index}", pa.string() if timed else kind, mark)
                same = (
                    positions([x.name for x in found], name)
                    if label == "exposures" and not name.isdecimal()
                    else []
                )
                if not same:
                    found.append(column)
                elif any(index in positions(table.names, each) for each in self._design):
                    found[same[0]] = column
        for k, span in enumerate(spans):
            if positions([x.name for x in found], span.name):
                raise InputError(
                    f'There is a column "{span.name}" already. Give --metric {span.metric} another name.'
                )
            found.append(_Column(span.name, "events", f"s{k}", pa.float64()))
        return found

    def _parts(
        self, spans: Sequence[Span], given: Mapping[str, Dataset[pa.Table]] = {}
    ) -> dict[str, Dataset[pa.Table]]:
        key = self._key
        parts = {}
        rows = {label: given.get(label, table.rows) for label, table in self._tables.items()}
        if "units" in rows:
            parts["units"] = rows["units"].map(
                partial(_with_id, self._tables["units"].variable(self._options.id, "id").key, key)
            )
        else:
            parts["ids"] = self._edges.keyed(key).map(_ends)
            if self._also:
                parts["also"] = self._also.map(
                    lambda rows: pa.table({"id": ids(rows["id"], key).drop_null().unique()})
                )
        if self._exposures:
            parts["exposures"] = self._exposures.keyed(rows["exposures"], key)
        if self.events and spans:
            parts["events"] = self.events.summed(self._engine, key, spans)
        return parts

    def _joined(
        self, columns: Sequence[_Column], spans: Sequence[Span], parts: Mapping[str, Dataset[pa.Table]]
    ) -> Dataset[tuple[pa.Table, _Facts]]:
        sizes = [table.size for label, table in self._tables.items() if label != "events"]
        count = self._engine.block_count(
            self._edges.size + sum(sizes), max(sizes, default=self._edges.size // 10) * len(columns)
        )
        sent = [rows.flat_map(partial(_sent, label, count)) for label, rows in parts.items()]
        join = partial(
            _join,
            self._exposures,
            columns,
            [f"s{k}" for k, x in enumerate(spans) if x.metric.kind == "any"],
            self._key,
        )
        return self._engine.shuffle(sent, count).map(join)

    def _peek(self, table: Table, columns: Sequence[_Column], wanted: Collection[int]) -> Dataset[pa.Table]:
        """Columns that were not loaded need the join again."""
        more = {k: columns[k] for k in wanted if columns[k].kind is None}
        if not more:
            return table.rows.select({f"c{k}": f"c{k}" for k in sorted(wanted)})
        given = {}
        for label, each in self._tables.items():
            if (places := {int(x.key[1:]) for x in more.values() if x.part == label}) and each.peek:
                given[label] = each.peek(
                    places | {k for k, kind in enumerate(each.kinds) if kind is not None}
                )
        chosen = [
            x._replace(kind=(x.kind or pa.string()) if k in wanted and x.part != "events" else None)
            for k, x in enumerate(columns)
        ]
        return self._joined(chosen, [], self._parts([], given)).map(lambda item: item[0])

    def _judge(self, table: Table, label: str, found: _Strangers) -> None:
        if not found.fault:
            return
        identity = table.variable(self._options.id, "id").key
        key = self._key
        cause = cause_of(
            found.sample,
            IdSpan(),
            table.rows.map(lambda rows: pa.table({"id": ids(rows[identity], key)})),
            table,
        )
        cause = cause and cause.replace("the edges", f"the {label}")
        noun = "events" if label == "events" else "exposed users"
        known = "the units" if "units" in self._tables else "the edges or the exposures"
        if self._options.unknown_ids == "error" or found.fault.count == found.rows:
            remedy = (
                "Add those users to --units. Or, if they are outside the population that the launch is "
                f"for, use {option('unknown_ids', 'ignore')}."
            )
            raise Refuser(found.rows, noun).error(
                found.fault, f'an id in column "{self._options.id}" that is not in {known}', cause or remedy
            )
        said = (
            f"{found.fault.count:,} of {found.rows:,} {noun} have an id that is not in {known}, and were "
            "ignored."
        )
        if cause or (
            found.fault.count > _MANY * found.rows and (label != "events" or "units" in self._tables)
        ):
            table.notes.append(f"{said} {cause or 'If the launch is for them too, add them to --units.'}")
        else:
            table.remarks = [*table.remarks, said]


def _with_id(column: str, key: pa.DataType, rows: pa.Table) -> pa.Table:
    """A row with no id is kept, to be refused with the other faults of the units."""
    return rows.append_column("id", pc.fill_null(ids(rows[column], key), -1 if key == pa.int64() else ""))


def _ends(edges: pa.Table) -> pa.Table:
    return pa.table(
        {"id": pa.chunked_array([*edges["src"].chunks, *edges["dst"].chunks], edges["src"].type).unique()}
    )


def _sent(label: str, count: int, rows: pa.Table) -> Iterator[tuple[int, Part]]:
    return ((block, (label, part)) for block, part in split_by_value("id", count, rows))


def _join(
    exposures: Exposures | None,
    columns: Sequence[_Column],
    flagged: Collection[str],
    key: pa.DataType,
    group: tuple[int, list[Part]],
) -> tuple[pa.Table, _Facts]:
    given = {label: [rows for of, rows in group[1] if of == label] for label, _ in group[1]}
    parts = {
        label: (by_id if label == "events" else pa.concat_tables)(tables) for label, tables in given.items()
    }
    exposed = None
    if exposures and "exposures" in parts:
        parts["exposures"], exposed = exposures.firsts(parts["exposures"])
    if any(each.part == "ids" for each in columns) or "ids" in parts:
        named = [
            chunk
            for label in ("ids", "also", "exposures")
            if label in parts
            for chunk in parts[label]["id"].chunks
        ]
        parts["ids"] = pa.table({"id": pa.chunked_array(named, key).unique()})
    units = next(
        (parts[label]["id"] for label in ("units", "ids") if label in parts), pa.chunked_array([], key)
    )
    strangers = {}
    for label in sorted({"exposures", "events"} & parts.keys(), reverse=True):
        rows = parts[label]
        weight = np.asarray(rows[COUNT]) if label == "events" else np.ones(len(rows), dtype=int)
        unknown = flags(pc.is_null(positions_among(rows["id"], units))) & (weight > 0)
        fault = tally(unknown, {"id": rows["id"]})
        sample = labels(rows["id"].filter(unknown))
        fault = fault and replace(fault, count=int(weight[unknown].sum()))
        strangers[label] = _Strangers(
            int(weight.sum()), fault, tuple(sample.take(pc.sort_indices(sample)[:200]).to_pylist())
        )
        parts[label] = rows.take(positions_among(units, rows["id"]))
    found = {}
    for index, (_, part, name, kind, _) in enumerate(columns):
        if kind is not None:
            present = part in parts and name in parts[part].column_names
            column = parts[part][name] if present else pa.chunked_array([pa.nulls(len(units), kind)])
            if part == "events":
                column = pc.fill_null(pc.sign(column) if name in flagged else column, 0.0)
            found[f"c{index}"] = column.cast(kind)
    words = tally(~integer_labels(units), {"id": units}) if "ids" in parts and key == pa.string() else None
    return pa.table(found), _Facts(len(units), exposed, strangers, words)
