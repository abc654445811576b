"""What the whole decision needs: one goal must be found, and every guardrail shown to hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from scipy.optimize import brentq

from snipe_spark.core.errors import InputError, shell_word
from snipe_spark.deciding.assumptions import STRONGER, Assumptions
from snipe_spark.deciding.criteria import Criterion, shared_confidence
from snipe_spark.options.definitions import Options
from snipe_spark.output.plan import PlannedDecision
from snipe_spark.output.wording import level
from snipe_spark.planning.rehearsal import MOST_DAYS, Precision, Sought


class Asked(NamedTuple):
    criteria: Sequence[Criterion]
    assumed: Assumptions

    def sought(self, of_a_goal: Sought) -> Sought:
        """What must be told from none. For a guardrail that is its margin, as it is taken not to move."""

        def effect(metric: str, mean: float) -> float:
            first = next(each for each in self.criteria if each.metric == metric)
            return _size(first, mean, of_a_goal)

        return effect


def _size(criterion: Criterion, mean: float, of_a_goal: Sought) -> float:
    margin = abs((criterion.margin or 0) * (mean if criterion.relative else 1))
    return margin or abs(of_a_goal(criterion.metric, mean))


@dataclass(frozen=True)
class _Chances:
    """Of passing each goal and guardrail, when each metric's variance is some multiple of the rehearsal's."""

    criteria: Sequence[Criterion]
    precisions: Mapping[str, Precision]
    of_a_goal: Sought
    options: Options

    def needed(self, variance: Callable[[Precision], float]) -> dict[Criterion, float]:
        """The likeliest goal, and the guardrails."""
        chances = {}
        for each in self.criteria:
            found = self.precisions[each.metric]
            size = _size(each, found.mean, self.of_a_goal)
            confidence = shared_confidence(self.criteria, each.metric, self.options)
            at_a_look = replace(self.options, confidence=confidence).level
            chances[each] = found.power(size, at_a_look, variance(found), moves=each.is_goal)
        goal = max((each for each in chances if each.is_goal), key=chances.__getitem__)
        return {each: chance for each, chance in chances.items() if each == goal or not each.is_goal}

    def power(self, variance: Callable[[Precision], float] = lambda _: 1.0) -> float:
        return math.prod(self.needed(variance).values())

    def times_the_users(self, power: float) -> float:
        return math.exp(brentq(lambda log: self.power(lambda _: math.exp(-log)) - power, -60, 200))

    def days(self, power: float) -> int | None:
        def enough(days: int) -> bool:
            return self.power(lambda each: each.variance_after(days)) >= power

        known = any(each.days for each in self.precisions.values())
        return next(filter(enough, range(1, MOST_DAYS))) if known and enough(MOST_DAYS - 1) else None


def planned_decision(
    asked: Asked,
    rehearsal: Mapping[tuple[str, str], Precision],
    of_a_goal: Sought,
    options: Options,
    power: float,
) -> PlannedDecision:
    precisions = {}
    for metric in dict.fromkeys(each.metric for each in asked.criteria):
        if not (found := rehearsal.get((metric, asked.assumed.of(metric)))):
            raise InputError(
                f'Nothing is known of the noise of "{metric}" under {asked.assumed.flag(metric)}: it has no '
                "interval in the past window. Give a longer window, or another assumption."
            )
        precisions[metric] = found
    chances = _Chances(asked.criteria, precisions, of_a_goal, options)
    times = chances.times_the_users(power)
    at_that_size = chances.needed(lambda _: 1 / times)
    binding = min(at_that_size, key=at_that_size.__getitem__)
    units = precisions[binding.metric].units
    days = chances.days(power)
    noun = "places" if options.in_places else "users"
    said = (
        f"With these {units:,} {noun} the test would launch {chances.power():.0%} of the time, if a goal "
        f"moves as planned and no guardrail does. For {level(power)} it needs about "
        f"{math.ceil(units * times):,} {noun}{f', or {days:,} days with these' if days else ''}. The "
        f"{'goal' if binding.is_goal else 'guardrail'} "
        f'"{binding.metric}" binds.'
    )
    stronger = _stronger(chances, asked, rehearsal, power) if times > 1 else []
    if stronger:
        flags = " ".join(f"--assume {shell_word(each)}" for each in stronger)
        said += (
            f" In this window, only a stronger assumption could decide: {flags}. Settle before the test "
            "whether it holds for the product."
        )
    return PlannedDecision(
        chances.power(), units, math.ceil(units * times), days, binding.metric, stronger, said
    )


def _stronger(
    chances: _Chances, asked: Asked, rehearsal: Mapping[tuple[str, str], Precision], power: float
) -> list[str]:
    """Assumptions that would give the power, made for one weakest metric after another."""
    precisions = dict(chances.precisions)
    made: dict[str, str] = {}
    for assume in STRONGER:
        needed = chances.needed(lambda _: 1.0)
        for metric in (each.metric for each in sorted(needed, key=needed.__getitem__)):
            other = rehearsal.get((metric, assume))
            if other and other.reported < precisions[metric].reported and asked.assumed.of(metric) != assume:
                precisions[metric] = other
                made[metric] = assume
                if replace(chances, precisions=precisions).power() >= power:
                    return [f"{name}={each}" for name, each in made.items()]
    return []
