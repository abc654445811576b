"""The rule of Schultzberg, Ankargren and Frånberg (2024), on total effects; and what would settle a doubt."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from snipe_spark.deciding.readings import Reading
from snipe_spark.output.decision import Standing
from snipe_spark.output.wording import number

_POWER = 1.43  # times the margin of a 95% interval is the effect that is found in 80% of tests
_HOPELESS = 100  # times the users
_SOUGHT = 0.05  # a lift


class Outcome(NamedTuple):
    verdict: str
    reason: str
    arm: str | None = None


def _change(each: Standing) -> str:
    size = each.shown(abs(each.estimate or 0)).lstrip("+")
    way = "rise" if (each.estimate or 0) > 0 else "fall"
    return (
        f'"{each.metric}" would {way} by {size} ({each.shown(each.ci_lower)} to {each.shown(each.ci_upper)})'
    )


def _of_arm(standings: Sequence[Standing]) -> Outcome:
    arm = standings[0].arm
    by_status = {
        status: [x for x in standings if x.status == status]
        for status in ("better", "worse", "past", "unclear")
    }
    guardrails = [each for each in standings if not each.role.startswith("goal")]
    if harmed := by_status["worse"] + by_status["past"]:
        margin = f", past its margin of {harmed[0].role[2:]}" * (harmed[0].status == "past")
        return Outcome("do-not-launch", f"{_change(harmed[0])}{margin}.", arm)
    doubted = [each for each in guardrails if each.status == "unclear"]
    if not by_status["better"]:
        return Outcome("undecided", f'The effect on "{standings[0].metric}" cannot be told from none.', arm)
    gain = _change(by_status["better"][0])
    if doubted:
        return Outcome("undecided", f'{gain}, but "{doubted[0].metric}" may be past its margin.', arm)
    holds = {0: "", 1: ", and the guardrail holds"}.get(len(guardrails), ", and the guardrails hold")
    return Outcome("launch", f"{gain}{holds}.", arm)


def _promise(standings: Sequence[Standing]) -> float:
    first = standings[0]
    return (first.estimate or 0) * (-1 if first.role.endswith("down") else 1)


def outcome_of(standings: Sequence[Standing], readings: Sequence[Reading]) -> Outcome:
    """Of several arms that could be launched, the one that does most for the first goal."""
    if contradicted := next(filter(None, (each.contradicted for each in readings)), None):
        return Outcome("undecided", f"The data contradict the assumption. {contradicted}")
    arms = [[x for x in standings if x.arm == arm] for arm in dict.fromkeys(x.arm for x in standings)]
    outcomes = map(_of_arm, sorted(arms, key=_promise, reverse=True))
    best = min(outcomes, key=lambda each: ("launch", "undecided", "do-not-launch").index(each.verdict))
    incomplete = next(filter(None, (each.incomplete for each in readings)), None)
    if incomplete and best.verdict != "do-not-launch":
        return Outcome("undecided", incomplete)
    return (
        best
        if best.arm is None or best.verdict == "launch"
        else best._replace(reason=f"Even in arm {best.arm}: {best.reason}")
    )


def more_data(standings: Sequence[Standing], users: float, days: float | None) -> str | None:
    """For one arm: what its unclear metrics need, if their estimates are right."""
    unclear = [x for x in standings if x.status == "unclear" and x.ci_lower is not None]
    goals = [
        x for x in unclear if x.role.startswith("goal") and not any(y.status == "better" for y in standings)
    ]
    needs = sorted(map(_need, goals))[:1] + [
        _need(x) for x in unclear if x not in goals and not x.role.startswith("goal")
    ]
    harmful = [need for need in needs if need.harmful]
    if not needs or not math.isfinite((need := min(harmful) if harmful else max(needs)).times):
        return None
    longer = f", or at least {number(days * (need.times - 1))} more days," if days else ""
    return f"About {number(round(users * (need.times - 1)))} more users{longer} would {need.shows}."


class _Need(NamedTuple):
    times: float  # the users
    shows: str
    harmful: bool = False


def _need(each: Standing) -> _Need:
    margin = ((each.ci_upper or 0) - (each.ci_lower or 0)) / 2
    gap = (each.estimate or 0) - each.threshold
    if _HOPELESS * gap**2 > (_POWER * margin) ** 2:
        harmful = (gap > 0) == (each.role.endswith("down") or each.role.startswith("<"))
        shows = f'settle "{each.metric}" {"against" if harmful else "for"} a launch, if its estimate holds'
        return _Need((_POWER * margin / gap) ** 2, shows, harmful)
    size = abs(each.threshold) or (min(_SOUGHT, margin) if each.relative else margin) or math.nan
    return _Need(
        max((_POWER * margin / size) ** 2, 2),
        f'tell a change of {each.shown(size).lstrip("+")} in "{each.metric}"',
    )
