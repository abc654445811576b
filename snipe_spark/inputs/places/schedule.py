"""A switchback's schedule, which is small enough to look at whole: its faults, and how it was drawn."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import numbered
from snipe_spark.core.errors import InputError
from snipe_spark.core.findings import Finding
from snipe_spark.inputs.faults import Fault, Refuser
from snipe_spark.inputs.nodes import chance_columns
from snipe_spark.options.definitions import Options
from snipe_spark.stats import schedules
from snipe_spark.stats.schedules import UNLIKELY, Flips

INDEPENDENCE = "independent-assignment"
INDEPENDENCE_LEVEL = 0.0005
_SUGGESTIVE = math.log(0.25)
_FOUND = "found in the schedule"
Described = Callable[[int, int], str]  # a row, from its place and its time


@dataclass
class Schedule:
    rows: pa.Table  # by place and time, with any `cluster` and `stratum` that were found
    options: Options  # which name those
    period: int
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


def checked_schedule(rows: pa.Table, options: Options, described: Described) -> Schedule:
    """Of parsed rows. One that is listed twice counts once."""
    place, since, until = (np.asarray(rows[name]) for name in ("place", "since", "until"))
    order = np.lexsort((until, since, place))
    rows, place, since, until = rows.take(order), place[order], since[order], until[order]
    refuser = Refuser(len(rows), "rows of the schedule")

    def refuse(bad: Array, fault: str, remedy: str) -> None:
        if len(found := np.flatnonzero(bad)):
            refuser(Fault(len(found), described(place[found[0]], since[found[0]])), fault, remedy)

    refuse(
        until <= since,
        f'an end in column "{options.until}" that is not after the start',
        "The end is the first moment after the period, so that of a day is the next day.",
    )
    again = np.append(False, place[1:] == place[:-1])
    copy = again.copy()
    for name in {"since", "until", "z", "p", "cluster", "stratum"} & {*rows.column_names}:
        copy[1:] &= np.diff(numbered(rows[name])) == 0
    several = "" if options.place else "If the schedule has several places, name their column with --place. "
    refuse(
        again & ~copy & (since < np.roll(until, 1)),
        "a period that overlaps the one before it in its place",
        f"{several}A place can be in only one arm at a time. If an hour came twice when summer time ended, "
        "save the times of both logs with their zones, or in UTC.",
    )
    period = int(np.median((until - since)[~copy]))
    return _with_its_design(Schedule(rows.filter(~copy), options, period))


def _flips(rows: pa.Table, options: Options) -> tuple[Flips, Array] | None:
    """Those of the rows that were left to chance, and their numbers."""
    names = chance_columns(max(len(options.arms) - 1, 1))
    if names[0] not in rows.column_names:
        return None
    chances = np.array([np.asarray(rows[name]) for name in names])
    chances = np.vstack([1 - chances.sum(axis=0), chances])
    flips = Flips(
        np.asarray(rows["place"]), np.asarray(rows["since"]), np.asarray(rows["z"]).astype(int), chances
    )
    random = np.flatnonzero((chances > 0).all(axis=0))
    return (flips.among(random), random) if len(random) else None


def _with_its_design(schedule: Schedule) -> Schedule:
    options = schedule.options
    if not (found := _flips(schedule.rows, options)):
        return schedule
    flips, random = found

    def add(column: str, option: str, number: Array) -> None:
        labels = -1 - np.arange(len(schedule.rows))
        labels[random] = number
        schedule.rows = schedule.rows.append_column(column, pa.array(labels).cast(pa.string()))
        schedule.options = replace(schedule.options, **{option: _FOUND})  # type: ignore[arg-type]

    if options.cluster:
        _, first, coin = np.unique(numbered(schedule.rows["cluster"].take(random)), True, True)
        flips = flips.among(first)
    else:
        shared, coin, flips = schedules.shared_coins(flips)
        for each in shared:
            schedule.notes.append(f"The schedule has one random draw for {each.name}, and is analysed so.")
            schedule.period *= 1 if each.name == "each place" else each.periods
        if shared:
            add("cluster", "cluster", coin)
    if schedules.alternates(flips):
        raise InputError(
            "The schedule takes its arms in turn, so it is not random: a period's own treatment cannot be "
            "told from what the last one carries over, or from the time of day. Draw each period's arm "
            "afresh, as `snipe assign --period` does."
        )
    stratum = None
    if options.strata:
        stratum = np.empty(len(flips.arm), np.int64)
        stratum[coin] = numbered(schedule.rows["stratum"].take(random))
    elif (blocks := schedules.fixed_counts(flips)).log_chance < UNLIKELY:
        stratum = blocks.number
        add("stratum", "strata", stratum[coin])
        schedule.notes.append(f"The schedule treats a fixed number in {blocks.name}, and is analysed so.")
    elif blocks.log_chance < _SUGGESTIVE:
        schedule.notes.append(
            f"The schedule has just its share treated in {blocks.name}, which may be chance. If it was drawn "
            "so, the estimate is too small: name a column of those blocks with --strata."
        )
    schedule.findings.append(independence(*schedules.dependence(flips, stratum)))
    return schedule


def independence(p_value: float, how: str) -> Finding:
    if p_value >= INDEPENDENCE_LEVEL:
        return Finding(INDEPENDENCE, "pass", "The assignments look as independent as the design implies.")
    return Finding(
        INDEPENDENCE,
        "warn",
        f"{how} often than the design allows. If several rows shared one draw, give a row for each period "
        "with --until, and name any that still share one with --cluster. If a fixed number of a block was "
        "treated, name the blocks with --strata.",
    )
