"""From the tables that a user gave to the units, the sources and the edges of one analysis."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from snipe_spark.core.errors import InputError
from snipe_spark.inputs.edges import Edges
from snipe_spark.inputs.logs.assembly import Logs, Side
from snipe_spark.inputs.logs.exposure_log import ExposureLog
from snipe_spark.inputs.logs.interactions import beside_events, edges_of_events
from snipe_spark.inputs.tables import Tables
from snipe_spark.inputs.users import UserTable
from snipe_spark.options.definitions import FIRST_EXPOSURE, SPECS, Options


class PreparedTables(NamedTuple):
    options: Options  # with what the tables have settled: the start, and whether the graph has a direction
    units: UserTable
    sources: UserTable | None  # in a two-sided graph
    edges: Edges | None
    logs: Logs | None  # that the units were joined from


def prepare(
    tables: Tables, *, sum_events: bool = True, treated: bool = True, scanned: ExposureLog | None = None
) -> PreparedTables:
    """Without `sum_events`, those are left to the caller. Unless `treated`, the exposures are not read.

    The users of a log that is being `scanned` are in the population, whichever experiment they are in.
    """
    options = tables.options
    given_edges = tables.edges
    if given_edges:
        tables.inputs.default_units()
    given = {*tables.inputs.given} if treated else {*tables.inputs.given, "exposures"}
    _refuse_odd_tables(given, options)
    exposures = tables.exposures if treated else None
    edges = _graph(tables, sum_events, treated)
    # The events from before the test name some who have since left, unless they are a market's only list.
    listing = edges if given_edges or tables.is_two_sided else None
    if not (tables.units or exposures or scanned or listing):
        raise InputError("Nothing says who the users are. Give --units, or the edges.")
    sources = tables.sources
    if options.measured or (options.two_sided and exposures):
        events = tables.events(id=options.measured or options.id)
        side = Side("units", tables.units, None, events, listing, ["dst"], all_events=True)
        sources = sources or _randomised_side(tables, treated, listing, scanned)
        options = replace(options, two_sided=False)
    else:
        side = Side(
            "units",
            tables.units,
            exposures,
            tables.events() if sum_events else None,
            listing,
            scanned=scanned,
        )
    if edges and edges.derived:
        options = replace(options, undirected=not tables.is_two_sided)
    units, logs = _joined(tables, side)
    remarks = [*units.remarks, *_idle_options(tables.inputs.given, tables.options)]
    if options.start != tables.inputs.options.start:
        remarks.append(f"--start {FIRST_EXPOSURE} is {options.start}.")
    return PreparedTables(options, replace(units, remarks=remarks), sources, edges, logs)


def _graph(tables: Tables, sum_events: bool, treated: bool) -> Edges | None:
    """The edges that are given, or else the pairs that the events name before the test."""
    options = tables.options
    undirected = not tables.is_two_sided
    events = tables.event_table if sum_events and (options.parties or options.measured) else None
    if not tables.edges:
        window = tables.event_window if events else None
        return edges_of_events(events, window, options, undirected) if events and window else None
    edges = tables.edges.matched(tables.units, options, tables.is_two_sided)
    if events and tables.event_window and treated and events.matching(options.id):
        return beside_events(edges, events, tables.event_window, options, undirected)
    return edges


def _randomised_side(
    tables: Tables, treated: bool, edges: Edges | None, scanned: ExposureLog | None
) -> UserTable:
    """Of a market, from its logs."""
    options = tables.options
    exposures = tables.exposures if treated else None
    if treated and not exposures:
        raise InputError("--measured needs the other side's treatments, as --exposures or --sources.")
    has_events = options.measured and tables.event_table and tables.event_table.matching(options.id)
    events = tables.events(checks=False) if has_events else None
    side = Side("sources", None, exposures, events, edges, ["src"], scanned, all_events=True)
    return Logs(tables.engine, options, side, tables.design).units()


def _joined(tables: Tables, side: Side) -> tuple[UserTable, Logs | None]:
    if side.units and not (side.exposures or side.events):
        return side.units, None
    if side.events:
        side = side._replace(entrants=tables.entrants, phased=tables.phased)
    logs = Logs(tables.engine, tables.options, side, tables.design)
    return logs.units(), logs


def _refuse_odd_tables(given: Collection[str], options: Options) -> None:
    logs = {"exposures", "events"} & {*given}
    rules = {
        "--events needs at least one --metric, as in --metric orders=count": "events" in given
        and not options.event_metrics,
        "--metric is made from events: name their table with --events": options.event_metrics
        and "events" not in given,
        "--party, --measured and --event-id name columns of the events: give their table with --events": (
            (options.parties or options.measured or options.event_id) and "events" not in given
        ),
        "--exposed-since and --exposure-time belong to a log: give it with --exposures": (
            (options.exposed_since or options.exposure_time) and "exposures" not in given
        ),
        "--exposures takes the place of --sources, and does not go with it. In a two-sided graph, name the "
        "events' column of the measured side with --measured": {"exposures", "sources"} <= {*given},
        "--party names those who were randomised like the --id column, so it does not go with --sources": (
            options.parties and "sources" in given
        ),
        "--stage needs a row for each unit and stage, so it does not go with --exposures or --events. Cut "
        "one stage out with --start and --end": options.stage and logs,
        "--events does not say who was treated. Give --exposures, or --units with their treatments": (
            "events" in given and {"exposures", "units", "sources"}.isdisjoint(given)
        ),
        "--exposures has no outcomes. Give all users' outcomes in --units, or their --events": "exposures"
        in given
        and {"events", "units"}.isdisjoint(given),
        "An experiment needs its edges and its table of units (--units)": {"units", "events"}.isdisjoint(
            given
        ),
    }
    for message, broken in rules.items():
        if broken:
            raise InputError(message + ".")


def _idle_options(given: Collection[str], options: Options) -> Sequence[str]:
    logged = not {"exposures", "events"}.isdisjoint(given)
    idle = {
        "mixed": "exposures" not in given,
        "only": "exposures" not in given,
        "time": not logged,
        "start": not (logged or options.edge_time),
        "end": not (logged or options.edge_time),
    }
    return [
        f"{SPECS[name].flag(name)} changes no estimate here: it belongs to a log of exposures or events."
        for name, holds in idle.items()
        if holds and getattr(options, name) != SPECS[name].default
    ]
