"""How precise `decide` would be under each assumption, from a mock test on a past window."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from snipe_spark.core.errors import InputError
from snipe_spark.core.times import DAY
from snipe_spark.deciding.readings import analysed
from snipe_spark.experiment.by_parties import of_parties
from snipe_spark.experiment.prepared import Prepared
from snipe_spark.inputs.clock import Window
from snipe_spark.inputs.edges import NoEarlierEdges
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.mock_exposures import mock_exposures
from snipe_spark.inputs.tables import Tables
from snipe_spark.options.definitions import Options
from snipe_spark.output.plan import PlannedAssumption
from snipe_spark.stats.power import detectable_effect, power_at

Sought = Callable[[str, float], float]  # the effect, from a metric and its mean
MOST_DAYS = 3650
_MOST_LIFT = 0.5
_VARIANT = "mock variant"


class Precision(NamedTuple):
    """Of one metric under one assumption."""

    error: float  # the estimate's standard deviation
    reported: float  # and the error that is reported for it
    df: float | None
    mean: float
    units: int
    lifted: float  # the share of the users whose noise a lift raises with their outcome
    days: float | None = None  # of the window, where it is known what more would do
    passing: float = 0.0  # the share of a lift's variance that falls as 1 ÷ days

    def spread(self, effect: float) -> tuple[float, float]:
        scale = 1 + self.lifted * min(abs(effect / self.mean), _MOST_LIFT) if self.mean else 1
        return self.error * scale, self.reported * scale

    def power(self, effect: float, confidence: float, variance: float = 1.0, *, moves: bool = True) -> float:
        """With that multiple of the `variance`. Unless the metric `moves`, the effect is a margin."""
        error, reported = (each * math.sqrt(variance) for each in self.spread(effect * moves))
        return power_at(effect, error, reported, confidence, self.df)

    def variance_after(self, days: int) -> float:
        return 1 - self.passing + self.passing * (self.days or days) / days

    def days_for(self, variance: float) -> int | None:
        room = variance - (1 - self.passing)
        days = (self.days or 0) * self.passing / room if self.days and room > 0 else math.inf
        return max(1, math.ceil(days)) if days < MOST_DAYS else None


def rehearsed(inputs: Inputs, p: float, as_lift: bool) -> dict[tuple[str, str], Precision]:
    """By metric and assumption, for two arms with this share treated.

    A second test, on half the window, shows what more days would do.
    """
    options = replace(inputs.options, p=p, treatment=_VARIANT, checks=False, control="control")
    tables = Tables(inputs.under(options))
    inputs = inputs.under(options)
    inputs.given["exposures"] = mock_exposures(tables, p)
    lifted = p * bool(as_lift or options.metrics)
    found = dict(_precisions(inputs, options, lifted))
    days = tables.days
    if not (days and days >= 2 and (start := Window.of(options).start)):
        return found
    end = start.facts.as_option(start.at + DAY * int(days // 2), start.zoned)
    with suppress(InputError):  # a metric may be of the later days alone
        for key, half in _precisions(inputs, replace(options, end=end), lifted):
            if (whole := found.get(key)) and half.mean and whole.mean:
                growth = (half.reported / half.mean * whole.mean / whole.reported) ** 2
                passing = min(max((growth - 1) / (days / (days // 2) - 1), 0), 1)
                found[key] = whole._replace(days=days, passing=passing)
    return found


def planned_assumptions(
    rehearsal: Mapping[tuple[str, str], Precision], sought: Sought, options: Options, power: float
) -> list[PlannedAssumption]:
    found = []
    for (metric, assume), each in rehearsal.items():
        effect = sought(metric, each.mean)
        error, reported = each.spread(effect)
        detectable = detectable_effect(error, reported, options.level, power, each.df)
        times = (detectable / effect) ** 2
        found.append(
            PlannedAssumption(
                outcome=metric,
                assume=assume,
                effect=effect,
                std_error=reported,
                detectable_effect=detectable,
                power=each.power(effect, options.level),
                units=each.units,
                units_needed=math.ceil(each.units * times),
                days_needed=each.days_for(1 / times),
            )
        )
    return sorted(found, key=lambda each: options.outcome.index(each.outcome))


def _precisions(
    inputs: Inputs, options: Options, lifted: float
) -> Iterator[tuple[tuple[str, str], Precision]]:
    by_parties = of_parties(options)
    routes = {"parties": by_parties} if by_parties else {}
    if "edges" in inputs.given or options.start or not routes:
        routes["graph"] = options.outcome
    for route, metrics in routes.items():
        mock = inputs.under(replace(options, beta=2 if route == "parties" else 1))
        prepared = Prepared(mock, by_parties=route == "parties")
        for metric in metrics:
            try:
                found = analysed(prepared, replace(mock.options, outcome=(metric,)), route)
            except NoEarlierEdges:
                if metric not in by_parties or "edges" in inputs.given:
                    raise
                continue  # the graph of earlier events is only for comparison
            assumptions = ["parties", "no-spillover"] if route == "parties" else ["graph", "same-lift"]
            if route == "graph" and metric not in by_parties:
                assumptions += ["no-spillover", *(["parties"] if options.parties else [])]
            for assume in assumptions:
                if (reading := found.reading(assume)) and (reported := (row := reading.totals[0]).std_error):
                    error = min(math.sqrt(row.variances["score"] or math.inf), reported)
                    grows = not (
                        found.is_derived or ((x := options.declared.get(metric)) and x.kind == "any")
                    )
                    mean = found.analysis.means[metric]
                    yield (
                        (metric, assume),
                        Precision(error, reported, row.df, mean, row.units or 0, lifted * grows),
                    )
