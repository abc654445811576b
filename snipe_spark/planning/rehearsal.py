"""How precise `decide` would be under each assumption, from a mock test on a past window."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from snipe_spark.deciding.readings import analysed
from snipe_spark.engines.base import Dataset
from snipe_spark.engines.partitioning import hashes, split_by_value
from snipe_spark.experiment.by_parties import sums_of_events
from snipe_spark.experiment.prepared import Prepared
from snipe_spark.formats.opening import Inputs
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import labels
from snipe_spark.inputs.clock import DAY
from snipe_spark.inputs.lists import items_of
from snipe_spark.inputs.loading import Tables
from snipe_spark.options.definitions import Options
from snipe_spark.output.plan import PlannedAssumption
from snipe_spark.output.row import Row
from snipe_spark.stats.power import detectable_effect, power_at
from snipe_spark.stats.rerandomisation import random_words

Sought = Callable[[str, float], float]  # the effect, from a metric and its mean
_MOST_DAYS = 3650
_MOST_LIFT = 0.5
_VARIANT = "mock variant"


def rehearsed(
    inputs: Inputs, p: float, sought: Sought, power: float, as_lift: bool
) -> list[PlannedAssumption]:
    """Two arms with this share treated. A second test, on half the window, shows what more days would do."""
    options = replace(inputs.options, p=p, treatment=_VARIANT, checks=False, control="control")
    tables = Tables(inputs.under(options))
    exposures = _mock_exposures(tables, p)
    whole = dict(_errors(inputs, options, exposures))
    events = tables.events() if options.start else None
    days = (events.reader.end - events.reader.start) / DAY if events else None
    half = {}
    if events and events.window.start and days and days >= 2:
        start = events.window.start
        end = replace(start.facts, local=start.zoned).as_option(start.at + DAY * int(days // 2))
        half = dict(_errors(inputs, replace(options, end=end), exposures))
    found = []
    for (metric, assume), (row, mean) in whole.items():
        effect = sought(metric, mean)
        # A lift raises the noise with the outcome, and so do more events.
        lift = min(abs(effect / mean), _MOST_LIFT) if (as_lift or options.metrics) and mean else 0
        error, reported = (each * (1 + p * lift) for each in _spread(row))
        detectable = detectable_effect(error, reported, options.confidence, power, row.df)
        times = (detectable / effect) ** 2
        shorter = half.get((metric, assume))
        growth = (
            shorter and shorter[1] and (_spread(shorter[0])[1] / shorter[1] * mean / _spread(row)[1]) ** 2
        )
        found.append(
            PlannedAssumption(
                outcome=metric,
                assume=assume,
                effect=effect,
                std_error=reported,
                detectable_effect=detectable,
                power=power_at(effect, error, reported, options.confidence, row.df),
                units=row.units or 0,
                units_needed=math.ceil((row.units or 0) * times),
                days_needed=_days(days, growth, times) if days and growth else None,
            )
        )
    return sorted(found, key=lambda each: options.outcome.index(each.outcome))


def _spread(row: Row) -> tuple[float, float]:
    """The estimate's standard deviation, and the error that is reported for it."""
    reported = row.std_error or 0.0
    return min(math.sqrt(row.variances["score"] or math.inf), reported), reported


def _days(days: float, growth: float, times: float) -> int | None:
    """A lift's variance is a + b/days: `growth` times as much on half the days. None if a is too much."""
    b = min(max((growth - 1) / (days / (days // 2) - 1), 0), 1)
    room = 1 / times - (1 - b)
    return max(1, math.ceil(days * b / room)) if room > 0 and days * b / room < _MOST_DAYS else None


def _errors(
    inputs: Inputs, options: Options, exposures: Table
) -> Iterator[tuple[tuple[str, str], tuple[Row, float]]]:
    routes = {"parties": ["parties", "no-spillover"]} if sums_of_events(options) else {}
    if "edges" in inputs.given or options.start or not routes:
        routes["graph"] = ["graph", "same-lift", *["no-spillover"] * (not routes)]
    for route, assumptions in routes.items():
        mock = inputs.under(replace(options, beta=2 if route == "parties" else 1))
        mock.given["exposures"] = exposures
        prepared = Prepared(mock, by_parties=route == "parties")
        for metric in sums_of_events(options) if route == "parties" else options.outcome:
            found = analysed(prepared, replace(mock.options, outcome=(metric,)), route)
            for assume in assumptions:
                if (reading := found.reading(assume)) and reading.totals[0].std_error:
                    yield (metric, assume), (reading.totals[0], found.analysis.means[metric])


def _mock_exposures(tables: Tables, p: float) -> Table:
    """Of everybody, each of whom may stand in it several times, with a coin from a hash of their id."""
    options = tables.inputs.options
    kept = [name for name in (options.cluster, options.strata) if name]
    people: list[Dataset[pa.Table]] = []
    size = 0
    if units := tables.given("units"):
        named = [units.variable(name, "id") for name in (options.id, *kept)]
        people.append(
            units.rows.map(lambda rows: pa.table({f"c{k}": labels(rows[x.key]) for k, x in enumerate(named)}))
        )
        size = units.size
    else:
        if edges := tables.edges:
            people.append(
                edges.rows.map(
                    partial(
                        _named,
                        [x._replace(key=key) for x, key in zip(edges.ends, ("src", "dst"), strict=True)],
                    )
                )
            )
            size = edges.size
        if events := tables.events():
            reader = events.reader
            roles = [reader.id, *(events.table.variable(name, "party") for name in options.parties)]
            people.append(
                events.table.rows.map(lambda rows: _named(roles, reader.read(rows, earlier=True)[0].rows))
            )
            size += events.table.size
    blocks = tables.engine.block_count(size)
    sent = [each.flat_map(partial(split_by_value, "c0", blocks)) for each in people]
    rows = (
        tables.engine.shuffle(sent, blocks)
        .map(partial(_assigned, p, options.enrolled, bool(options.cluster)))
        .pin()
    )
    names = [options.id, *kept, _VARIANT]
    return Table("exposures", names, [pa.string()] * len(names), rows, size, ["point"] * len(names))


def _named(roles: Sequence[Variable], rows: pa.Table) -> pa.Table:
    named = (labels(pa.chunked_array([items_of(rows[each.key], ",;")[0].unique()])) for each in roles)
    return pa.table(
        {"c0": pa.chunked_array([x for each in named for x in each.chunks], pa.string()).unique().drop_null()}
    )


def _assigned(p: float, enrolled: object, clustered: bool, group: tuple[int, list[pa.Table]]) -> pa.Table:
    rows = pa.concat_tables(group[1])
    words = random_words(hashes(rows["c1" if clustered else "c0"]), 0, 2)
    coin, drawn = (words >> np.uint64(11)).T / 2.0**53
    rows = rows.append_column(f"c{rows.num_columns}", pa.array(np.where(coin < p, "1", "0"), pa.string()))
    return rows.filter(drawn < enrolled) if isinstance(enrolled, float) else rows
