"""Does each day of a log of events have about as many as the others?"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import groupby

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.core.findings import Detail, Finding
from snipe_spark.core.times import DAY
from snipe_spark.inputs.clock import TimeFacts

NAME = "event-days"
MOST_DAYS = 4000  # of a window and as long before it
_LEAST_DAYS = 3  # with events
_DAILY = 0.4  # a log with events on fewer of its days is written in batches
_LEAST_USUAL = 20  # events on a day, for their absence to be no chance
_HOLE = 0.1  # of a usual day; a holiday keeps more than this, or as much as a weekend
_WEEKEND = {1, 2, 3}  # Friday to Sunday, in days since Thursday 1 January 1970


def _missing(counts: Array, first_weekday: int) -> Array:
    """Each day is held against the same day of other weeks, and against the days around it."""
    days = np.arange(len(counts))
    weekday = (days + first_weekday) % 7
    alive = counts > 0

    def median(among: Array) -> float:
        return float(np.median(counts[among & alive])) if (among & alive).any() else 0.0

    quietest = min(median(weekday == each) for each in range(7) if (alive & (weekday == each)).any())
    found = np.zeros(len(counts), dtype=bool)
    for day in np.flatnonzero(counts <= 0.3 * quietest):
        others = (weekday == weekday[day]) & (days != day)
        distance = np.where(alive & (days != day), np.abs(days - day), np.inf)
        around = median(distance <= np.sort(distance)[: min(7, alive.sum() - 1)].max())
        rests = weekday[day] in _WEEKEND and not alive[others].any()
        usual = 0 if rests else min(median(others) or around, around)
        found[day] = usual >= _LEAST_USUAL and counts[day] < _HOLE * usual
    return found


def _runs(missing: Array, counts: Array) -> list[tuple[int, int]]:
    """The first day of each, and the one after its last. A day with no event joins those beside it."""
    runs = (
        list(days) for low, days in groupby(range(len(counts)), lambda x: missing[x] or not counts[x]) if low
    )
    return [(days[0], days[-1] + 1) for days in runs if missing[days].any()]


def judged_days(counts: Mapping[str, Array], start: int, times: TimeFacts) -> tuple[Finding, list[str]]:
    """With notes. `counts` has the whole days before the start and as many after it, by what is counted."""
    half = len(next(iter(counts.values()))) // 2

    def date(day: int) -> str:
        return times.as_option(start + (day - half) * DAY)

    details: list[Detail] = [
        {"day": date(day), "events": int(count)} for day, count in enumerate(next(iter(counts.values())))
    ]
    judged = False
    notes = list[str]()
    for noun, each in counts.items():
        lived = np.flatnonzero(each)
        if len(lived) < max(_LEAST_DAYS, _DAILY * (np.ptp(lived) if len(lived) else 0)):
            continue
        judged = True
        skipped = 0 if each[:half].any() else half  # a log may well hold the window alone
        missing = np.append(np.zeros(skipped, bool), _missing(each[skipped:], start // DAY - half + skipped))
        for first, after in _runs(missing, each):
            if missing[max(first, half) : after].any():
                finding, remedy = _gap(
                    max(first, half) - half, after - half, half, *map(date, (max(first, half), after))
                )
                message = f"The {noun} {finding}, so the effect over the window is too small. {remedy}"
                return Finding(NAME, "warn", message, details), notes
            notes.append(
                f"The {noun} are missing from {date(first)} to before {date(after)}, before the test. That "
                "biases nothing, but the interval would be narrower with them."
            )
    if not judged:
        return Finding(NAME, "skipped", "The events fall on too few days to compare them.", details), notes
    return Finding(NAME, "pass", "No day of the window lacks its events.", details), notes[:1]


def _gap(first: int, after: int, days: int, since: str, until: str) -> tuple[str, str]:
    if after == days:
        return f"stop on {since}, before --end", f"Add the later ones, or use --end {since}."
    if first == 0:
        return f"start only on {until}, after --start", f"Add the earlier ones, or use --start {until}."
    return f"have a hole from {since} to before {until}", f"Restore them, or use --end {since}."
