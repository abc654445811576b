"""Which rows of a log of exposures count, and by which column of times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError, option, shell_word
from snipe_spark.core.findings import Finding
from snipe_spark.formats.table import Table, Variable
from snipe_spark.inputs.clock import Bound, Timed, Window, timely_columns
from snipe_spark.inputs.filters import Filter, FilterFacts
from snipe_spark.options.definitions import FIRST_EXPOSURE, Options


@dataclass(frozen=True)
class ExposureLog:
    table: Table
    timed: Timed | None

    @staticmethod
    def of(table: Table, options: Options, *, lenient: bool = False) -> ExposureLog:
        """The rows of --only and --exposed-since. If `lenient`, times that nothing needs may be faulty."""
        if options.conditions:
            where = Filter.of(table, options.conditions, "only")
            facts = table.rows.reduce(where.facts) or FilterFacts()
            facts.refuse_versions()
            table = _kept(table, where.holds, where.variables, f"No exposure has {where}.")
            table = replace(table, findings=[*table.findings, *facts.judged("exposures")])
        since = Bound.of("--exposed-since", options.exposed_since)
        window = Window.as_far_as_known(options)
        name = options.exposure_time or options.time
        needed = since or options.start == FIRST_EXPOSURE or options.exposure_time or options.mixed == "first"
        if not (needed or table.matching(name)):
            return ExposureLog(_doubted(table, window), None)
        try:
            timed = Timed.of(table, table.variable(name, "exposure-time"), since, *window)
        except InputError:
            if needed or window.end or not lenient:
                raise
            return ExposureLog(table, None)
        if not since:
            return ExposureLog(table, timed)
        clock = timed.clock
        refusal = f"No exposure is from {since.flag} or later."
        table = _kept(table, lambda rows: clock.read(rows)[0] >= since.at, [clock.variable], refusal)
        return ExposureLog(table, Timed(clock, table.rows.total(lambda rows: clock.read(rows)[1])))


def _kept(table: Table, holds: Callable[[pa.Table], Array], reads: Sequence[Variable], refusal: str) -> Table:
    kept = table.mapped(lambda rows: rows.map(lambda each: each.filter(holds(each))), *reads)
    rows = kept.rows.pin()
    if not (size := rows.reduce(len)):
        raise InputError(refusal)
    return replace(kept, rows=rows, size=size)


def _doubted(table: Table, window: Window) -> Table:
    """With a warning if another column looks like their time, and the window would have mattered."""
    for column in timely_columns(table) if window.start or window.end else ():
        with suppress(InputError):
            times = Timed.of(table, table.variable(column.name, "exposure-time")).facts
            late = times.last >= window.closes
            if times.counted or not (late or (window.start and times.first < window.start.at)):
                continue
            message = (
                f'The exposures have times outside the window in column "{column.name}", and all of them '
                "count. If that is when users were exposed, use "
                f"{option('exposure_time', shell_word(column.name))}."
            )
            if late:
                return replace(table, findings=[*table.findings, Finding("exposure-window", "warn", message)])
            return replace(table, remarks=[*table.remarks, message])
    return table
