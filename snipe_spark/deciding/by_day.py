"""For the report: a goal's effect on the events of each day."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from snipe_spark.core.times import DAY
from snipe_spark.deciding.readings import Analysed
from snipe_spark.experiment.prepared import Prepared
from snipe_spark.options.conditions import Condition
from snipe_spark.options.metrics import EventMetric
from snipe_spark.output.row import Row

_MOST_POINTS = 21  # a longer window takes several days for each
_TOTALS_AT_ONCE = 7


def by_day(prepared: Prepared, found: Analysed, assume: str) -> Iterator[Row]:
    """Each day is the metric with a condition on time, so it has the metric's own estimator and a past."""
    options = found.options
    window = prepared.tables.event_window
    metric = options.declared.get(found.metric)
    if (
        not (metric and options.of_events and window and (start := window.bounds.start))
        or window.end - start.at <= DAY
    ):
        return
    step = DAY * -((start.at - window.end) // (DAY * _MOST_POINTS))
    days: dict[str, EventMetric] = {}
    for first in range(start.at, window.end, step):
        since, until = (start.facts.as_option(each, start.zoned) for each in (first, first + step))
        within = Condition(options.time, ">=", (since,)), Condition(options.time, "<", (until,))
        days[since] = metric._replace(
            name=f"{metric.name} from day {len(days) + 1}", where=(*metric.where, *within)
        )
    own = assume == "no-spillover" and found.reading(assume)
    estimand = "direct" if own else "tte"
    at_once = 1 if metric.percentile else _TOTALS_AT_ONCE // len(options.totals)
    for place in range(0, len(days), at_once):
        some = dict(list(days.items())[place : place + at_once])
        daily = replace(
            options,
            metrics=(
                *(str(options.declared[name]) for name in dict.fromkeys(metric.operands)),
                *map(str, some.values()),
            ),
            outcome=tuple(each.name for each in some.values()),
            estimands=(estimand,),
            by=None,
            launch_by=None,
            checks=False,
        )
        again = Prepared(prepared.inputs.under(daily), by_parties=prepared.by_parties)
        again.tables.allows_empty_metrics = True
        rows = again.analysed(daily).result.rows
        for since, each in some.items():
            row = next(row for row in rows if (row.outcome, row.estimand) == (each.name, estimand))
            yield replace(row, outcome=metric.name, estimand="by-day", stage=since)
