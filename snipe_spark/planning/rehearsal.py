"""How precise `decide` would be under each assumption, from a mock test on a past window."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from snipe_spark.core.times import DAY
from snipe_spark.deciding.readings import analysed
from snipe_spark.experiment.by_parties import sums_of_events
from snipe_spark.experiment.prepared import Prepared
from snipe_spark.inputs.clock import Window
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.mock_exposures import mock_exposures
from snipe_spark.inputs.tables import Tables
from snipe_spark.options.definitions import Options
from snipe_spark.output.plan import PlannedAssumption
from snipe_spark.output.row import Row
from snipe_spark.stats.power import detectable_effect, power_at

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
    inputs = inputs.under(options)
    inputs.given["exposures"] = mock_exposures(tables, p)
    whole = dict(_errors(inputs, options))
    days = tables.days
    half = {}
    if days and days >= 2 and (start := Window.of(options).start):
        end = start.facts.as_option(start.at + DAY * int(days // 2), start.zoned)
        half = dict(_errors(inputs, replace(options, end=end)))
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


def _errors(inputs: Inputs, options: Options) -> Iterator[tuple[tuple[str, str], tuple[Row, float]]]:
    routes = {"parties": ["parties", "no-spillover"]} if sums_of_events(options) else {}
    if "edges" in inputs.given or options.start or not routes:
        routes["graph"] = ["graph", "same-lift", *(["no-spillover"] if not routes else [])]
    for route, assumptions in routes.items():
        mock = inputs.under(replace(options, beta=2 if route == "parties" else 1))
        prepared = Prepared(mock, by_parties=route == "parties")
        for metric in sums_of_events(options) if route == "parties" else options.outcome:
            found = analysed(prepared, replace(mock.options, outcome=(metric,)), route)
            for assume in assumptions:
                if (reading := found.reading(assume)) and reading.totals[0].std_error:
                    yield (metric, assume), (reading.totals[0], found.analysis.means[metric])
