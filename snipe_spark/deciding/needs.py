"""How much more data would settle an undecided answer."""

from __future__ import annotations

import math
from collections.abc import Sequence

from scipy.special import ndtr, ndtri

from snipe_spark.output.decision import Standing
from snipe_spark.output.wording import number
from snipe_spark.stats.intervals import critical_value

POWER = 0.8
_CRITICAL = critical_value(0.95)  # errors in a margin. A stricter level has more, and needs fewer users
_HOPELESS = 100  # times the users
_SOUGHT = 0.05  # a lift


def _margin(each: Standing) -> float:
    return ((each.ci_upper or 0) - (each.ci_lower or 0)) / 2


def _lead(each: Standing) -> float:
    """How many margins its estimate lies on the good side of its threshold."""
    return each.sign * ((each.estimate or 0) - each.threshold) / _margin(each)


def _times(leads: Sequence[float]) -> float:
    """The multiple of the users with which all of these pass together, with the wanted power."""
    low = 0.0
    high = ((1 + float(ndtri(POWER ** (1 / len(leads)))) / _CRITICAL) / min(leads)) ** 2
    for _ in range(60):
        times = (low + high) / 2
        power = math.prod(float(ndtr(_CRITICAL * (lead * math.sqrt(times) - 1))) for lead in leads)
        low, high = (times, high) if power < POWER else (low, times)
    return high


def _is_told(each: Standing) -> bool:
    """Whether its estimate is far enough from its threshold to plan for."""
    return _lead(each) != 0 and _times([abs(_lead(each))]) < _HOPELESS


def _size_sought(each: Standing) -> float:
    return abs(each.threshold) or (min(_SOUGHT, _margin(each)) if each.relative else _margin(each))


def more_data(standings: Sequence[Standing], users: float | None, days: float | None) -> str | None:
    """For one arm. A launch needs one goal and every guardrail, so their powers multiply.

    A test in places has no `users`.
    """
    usable = [x for x in standings if not x.doubt and 0 < _margin(x) < math.inf]
    guardrails = [each for each in standings if not each.is_goal]
    goals = [[x for x in usable if x.criterion == each.criterion] for each in usable if each.is_goal]
    if not goals or any(each not in usable for each in guardrails):
        return None
    needed = [*max(goals, key=lambda goal: min(map(_lead, goal))), *guardrails]
    if harmful := [each for each in needed if _lead(each) < 0 and _is_told(each)]:
        worst = min(harmful, key=_lead)
        times = _times([-_lead(worst)])
        shows = f'settle "{worst.metric}" against a launch, if its estimate holds'
    else:
        leads = {x: _lead(x) if _is_told(x) else _size_sought(x) / _margin(x) for x in needed}
        times = _times(list(leads.values()))
        if untold := [each for each in needed if not _is_told(each)]:
            binding = min(untold, key=leads.__getitem__)
            times = max(times, 2)
            shows = (
                f'tell a change of {binding.shown(_size_sought(binding)).lstrip("+")} in "{binding.metric}"'
            )
        else:
            binding = min(needed, key=leads.__getitem__)
            shows = f'settle "{binding.metric}" for a launch with {POWER:.0%} power, if the estimates hold'
    longer = f", or at least {number(days * (times - 1))} more days," if days else ""
    more = (
        f"{number(times)} times the places"
        if users is None
        else f"{number(round(users * (times - 1)))} more users"
    )
    return f"About {more}{longer} would {shows}."
