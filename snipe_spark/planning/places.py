"""Before a test in places: a coin for each request against switchbacks, by mock tests on a past log."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import MAX_SCHEDULE_ROWS
from snipe_spark.core.times import DAY
from snipe_spark.deciding.readings import analysed
from snipe_spark.experiment.by_places import refuse_other_options
from snipe_spark.experiment.prepared import Prepared
from snipe_spark.inputs.clock import Window
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.places.mocks import REQUEST, UNTIL, VARIANT, Mocks
from snipe_spark.inputs.tables import Tables
from snipe_spark.options.definitions import Settings
from snipe_spark.options.durations import HOUR, duration, duration_text
from snipe_spark.output.plan import Plan, PlannedAssumption, PlannedDesign
from snipe_spark.output.wording import level, number
from snipe_spark.planning.decision import Asked, planned_decision
from snipe_spark.planning.rehearsal import Precision, Sought, planned_assumptions

_REACHES = HOUR, 6 * HOUR, DAY
_PERIODS = [
    HOUR // 12,
    HOUR // 4,
    HOUR // 2,
    *(x * HOUR for x in (1, 2, 4, 6, 12)),
    *(x * DAY for x in (1, 2, 4, 7)),
]
_MOST_PERIODS = 5  # that are tried at one reach
_LEAST_TURNS = 4  # of a place
_LEAST_COINS = 8
_STAND_INS = (
    "Each event stands in for a request, so randomising each request looks more precise than it would be. "
    "Give the past requests as --exposures."
)


def _shortfall(planned: PlannedAssumption) -> float:
    return planned.detectable_effect / abs(planned.effect)


class _Tried(NamedTuple):
    reach: int
    period: int | None  # None for a coin for each request
    coins: int
    precisions: Mapping[tuple[str, str], Precision]
    planned: list[PlannedAssumption]

    @property
    def hardest(self) -> PlannedAssumption:
        own = (each for each in self.planned if each.assume == "places")
        return max(own, key=_shortfall)

    @property
    def name(self) -> str:
        return (
            f"a switchback with periods of {duration_text(self.period)}"
            if self.period
            else "a test that randomises each request"
        )


def plan_in_places(
    inputs: Inputs, p: float, of_a_goal: Sought, asked: Asked | None, settings: Settings
) -> Plan:
    options = inputs.options
    refuse_other_options(replace(options, reach=options.reach or "0s"), {*inputs.given, "exposures"})
    mocks = Mocks(Tables(inputs), p)
    start, end = Window.of(options)
    times = mocks.times
    first = start.at if start else times.first // DAY * DAY
    last = end.at if end else (times.last // DAY + 1) * DAY
    zoned = bool(times.dates.local)
    since, until = options.start or times.as_option(first, zoned), options.end or times.as_option(last, zoned)
    options = replace(options, p=p, treatment=VARIANT, id=REQUEST, checks=False, start=since, end=until)
    options = replace(options, control="control", unknown_ids="ignore")
    sought = asked.sought(of_a_goal) if asked else of_a_goal
    reaches = (
        [duration("reach", options.reach)] if options.reach else [x for x in _REACHES if 4 * x < last - first]
    )
    requests = mocks.requests(first, last)
    tried = []
    for reach in reaches or _REACHES[:1]:
        for period in (None, *_periods(reach, last - first, len(mocks.places))):
            mock = inputs.under(replace(options, reach=duration_text(reach), until=UNTIL if period else None))
            mock.given["exposures"] = mocks.schedule(first, last, period) if period else requests
            overlap = reach / period if period else 0.0
            prepared = Prepared(mock)
            coins = prepared.coins[1].facts.randomised
            found = dict(
                _precisions(prepared, sought, overlap, coins, len(mocks.places), (last - first) / DAY)
            )
            if all((name, "places") in found for name in options.outcome):
                planned = planned_assumptions(found, sought, options, settings["power"])
                tried.append(_Tried(reach, period, coins, found, planned))
    if not tried:
        raise InputError("No metric varies in the past window, so nothing is known of the noise.")
    by_reach = [
        min((x for x in tried if x.reach == reach), key=lambda x: _shortfall(x.hardest))
        for reach in dict.fromkeys(each.reach for each in tried)
    ]
    best = by_reach[-1]
    designs = [
        _design(each, planned, p) for each in tried for planned in each.planned if planned.assume == "places"
    ]
    return Plan(
        designs,
        _design(best, best.hardest, p),
        _advice(by_reach, p, settings["power"]),
        settings | {"beta": None},
        [] if "exposures" in inputs.given or all(each.period for each in by_reach) else [_STAND_INS],
        best.planned,
        asked and planned_decision(asked, best.precisions, of_a_goal, options, settings["power"]),
    )


def _periods(reach: int, window: int, places: int) -> list[int]:
    """From half the reach on. A shorter one only credits each event to more coins."""
    most = min(window // _LEAST_TURNS, window * places // _LEAST_COINS)
    possible = [x for x in _PERIODS if x <= most and places * window // x <= MAX_SCHEDULE_ROWS // 2]
    found = [each for each in possible if 2 * each >= reach] or possible[-1:]
    return found[:: -(-len(found) // _MOST_PERIODS) or 1]


def _precisions(
    prepared: Prepared, sought: Sought, overlap: float, coins: int, places: int, days: float
) -> Iterator[tuple[tuple[str, str], Precision]]:
    """`overlap` is how many further periods each one's reach takes in."""
    options = prepared.inputs.options
    for metric in options.outcome:
        found = analysed(prepared, replace(options, outcome=(metric,)), "places")
        mean = found.analysis.means[metric]
        for assume, others in (("places", overlap), ("no-spillover", 0.0)):
            if (reading := found.reading(assume)) and (reported := (row := reading.totals[0]).std_error):
                # An effect is noise in the credits of the periods before it, and in its own score.
                each = sought(metric, mean) ** 2 / coins
                error = math.sqrt((row.variances["score"] or 0) + others * each)
                reported = math.sqrt(reported**2 + (1 + others) * each)
                lifted = 0.0 if found.is_derived else 0.25
                yield (metric, assume), Precision(error, reported, row.df, mean, places, lifted, days, 1.0)


def _design(tried: _Tried, planned: PlannedAssumption, p: float) -> PlannedDesign:
    return PlannedDesign(
        design="switchback" if tried.period else "request",
        p=p,
        beta=1,
        sources=tried.coins,
        mean_sources_per_unit=1 + tried.reach / tried.period if tried.period else 1,
        std_error=planned.std_error,
        detectable_effect=planned.detectable_effect,
        power=planned.power,
        expected_error=planned.std_error,
        units_needed=planned.units_needed,
        outcome=planned.outcome,
        effect=planned.effect,
        period=duration_text(tried.period) if tried.period else None,
        reach=duration_text(tried.reach),
    )


def _advice(by_reach: list[_Tried], p: float, power: float) -> str:
    best = by_reach[-1]
    hardest = best.hardest
    days = f", or {hardest.days_needed:,} days in these" if hardest.days_needed else ""
    said = (
        f"At a reach of {duration_text(best.reach)}, run {best.name}, at p = {p:g}. An effect of "
        f'{number(hardest.effect)} on "{hardest.outcome}" is then found {hardest.power:.0%} of the time. For '
        f"{level(power)} it needs about {hardest.units_needed:,} places{days}."
    )
    for each in by_reach[-2::-1]:
        said += (
            f" If the reach is only {duration_text(each.reach)}, {each.name} finds it "
            f"{each.hardest.power:.0%} of the time."
        )
    return said
