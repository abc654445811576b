"""The checks of a log of events: its currencies, its conditions, its days and its repeats."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import shell_word
from snipe_spark.core.findings import Finding
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import labels
from snipe_spark.inputs.logs.days import judged_days
from snipe_spark.inputs.logs.event_rows import EventFacts, EventReader
from snipe_spark.inputs.logs.repeats import (
    Sampled,
    event_name,
    has_copies,
    judged_repeats,
    lasting_columns,
    suspicion,
)

_CURRENCY = re.compile(r"(^|[\W_])(currency|ccy)([\W_]?(code|id|iso))?$", re.IGNORECASE)
_MONEY = re.compile(r"amount|price|revenue|value|spend|total|cost|gmv|sales|fee|paid", re.IGNORECASE)
_CONVERTED = re.compile(r"usd|eur|gbp|jpy|base|converted|normali[sz]ed", re.IGNORECASE)


def checked_events(table: Table, reader: EventReader, facts: EventFacts) -> tuple[list[Finding], list[str]]:
    """With notes."""
    findings = list(_currencies(table, reader))
    near_misses = (x.conditions.judged("events") for x in facts.metrics.values() if x.conditions)
    findings += next(filter(None, near_misses), [])
    clock = reader.window.clock
    days = {}
    for name, metric in reader.metrics.items():
        where = metric.where
        picks_days = clock and clock.variable in where.variables  # so it is meant to have none on others
        if (counts := facts.metrics[name].days) is not None and not picks_days:
            days[f"events with {where}" if where.conditions else "events"] = counts
    notes: list[str] = []
    if days and facts.times:
        finding, notes = judged_days(days, reader.window.start, facts.times)
        findings.append(finding)
    if facts.sample:
        findings.append(_repeats(table, reader, facts.sample))
    return findings, notes


def _repeats(table: Table, reader: EventReader, sample: Sampled) -> Finding:
    """Rows that agree in the columns that were read may still differ in the others."""
    window = reader.window
    user = reader.id.key
    amounts = [each.amount.key for each in reader.metrics.values() if each.amount]

    def sampled(stored: pa.Table) -> Sampled:
        rows, times, *_ = window.cut(stored, window.before)
        return Sampled.of(rows, rows[user], times)

    if remedy := suspicion(sample, table, user, amounts):
        sample = table.rows_of([*table.loaded, *lasting_columns(table)]).total(sampled)
        remedy = suspicion(sample, table, user, amounts)
    if not remedy and (name := event_name(table)) and (resent := _resent(table, reader, name)):
        return judged_repeats(resent, shell_word(name.name))
    return judged_repeats(sample, remedy)


def _resent(table: Table, reader: EventReader, name: Variable) -> Sampled | None:
    """A sample that shows copies. One keeps its event's own id, though it may get a new time."""
    window = reader.window

    def sampled(stored: pa.Table) -> Sampled:
        rows = window.cut(stored, window.before).rows
        rows = rows.filter(pc.is_valid(labels(rows[name.key])))
        rows = rows.drop_columns(window.clock.variable.key) if window.clock else rows
        return Sampled.of(rows, rows[name.key], np.zeros(len(rows), np.int64))

    def with_copies(more: Sequence[Variable]) -> Sampled | None:
        sample = table.rows_of([*table.loaded, *more]).total(sampled)
        return sample if has_copies(sample, name) else None

    return with_copies([name]) and with_copies(lasting_columns(table))


def _currencies(table: Table, reader: EventReader) -> Iterator[Finding]:
    """Of a column that names each amount's currency. The amounts may have been converted all the same."""
    sums = {
        name: amount.name
        for name, metric in reader.metrics.items()
        if (amount := metric.amount) and _MONEY.search(amount.name) and not _CONVERTED.search(amount.name)
    }
    currency = next((x for x in table.columns if _CURRENCY.search(x.name) and not x.is_nested), None)
    if not (sums and currency):
        return
    key = currency.key
    reader = replace(reader, samples=False)

    def codes(stored: pa.Table) -> dict[tuple[str, str], int]:
        events = reader.window.cut(stored, reader.window.before)
        batch = reader.typed(events)
        named = pc.utf8_upper(labels(events.rows[key]))
        used = {name: named.filter(np.asarray(batch.values(name)) != 0).drop_null() for name in sums}
        return {(name, code): 1 for name in sums for code in used[name].unique()[:50].to_pylist()}

    found = sorted(table.rows_of([*table.loaded, currency]).total(codes))
    for name, column in sums.items():
        if len(own := [code for of, code in found if of == name]) > 1:
            message = (
                f'The amounts in column "{column}" are in {len(own)} currencies, by column "{currency.name}" '
                f"({', '.join(own[:5])}), and were added up. Convert them, in a column such as "
                f'"{column}_usd", or end --metric {name} with `where {currency.name}={own[0]}`.'
            )
            yield Finding("currencies", "warn", message)
