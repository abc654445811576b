"""Goals and guardrails, as they are written and as an estimate stands against them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from snipe_spark.core.errors import InputError
from snipe_spark.experiment.result_rows import Silence
from snipe_spark.options.definitions import Options
from snipe_spark.options.specs import listed
from snipe_spark.output.decision import Standing
from snipe_spark.output.row import Row

_GUARDRAIL = re.compile(
    r"\s*(.*\S)\s*([<>])(=?)\s*([-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(%?)\s*", re.DOTALL
)


class Criterion(NamedTuple):
    metric: str
    sign: int  # of a change for the better
    margin: float | None = None  # of a guardrail: the change that can be borne
    relative: bool = True

    @staticmethod
    def goal(text: object) -> Criterion:
        name, colon, way = str(text).rpartition(":")
        if colon and name and way.strip() in ("up", "down"):
            return Criterion(name, 1 if way.strip() == "up" else -1)
        return Criterion(str(text), 1)

    @staticmethod
    def guardrail(text: object) -> Criterion:
        if not (found := _GUARDRAIL.fullmatch(str(text))):
            raise InputError(
                "A --guardrail (in Python, guardrails=) is a metric and the change that can be borne, as in "
                f'"revenue>-2%" or "reports<0.01", not {text!r}. In a shell it needs those quotes.'
            )
        name, side, or_equal, written, share = found.groups()
        sign = 1 if side == ">" else -1
        margin = float(written.replace("−", "-"))
        if sign * margin > 0 or not (margin or or_equal):
            size = written.lstrip("+-−")
            fall, rise = (
                (f"{name}>-{size}{share}", f"{name}<{size}{share}")
                if margin
                else (f"{name}>=0", f"{name}<=0")
            )
            raise InputError(
                f'The --guardrail "{text}" would be broken if nothing changed. A guardrail says what must '
                f'hold, and not what would be a breach: write "{rise}" to limit a rise, or "{fall}" to limit '
                "a fall. A metric that must improve is a --goal."
            )
        return Criterion(name, sign, margin / (100 if share else 1), bool(share))

    @property
    def is_goal(self) -> bool:
        return self.margin is None

    @property
    def role(self) -> str:
        if self.margin is None:
            return "goal" if self.sign > 0 else "goal, down"
        margin = f"{100 * self.margin:+g}%" if self.relative else f"{self.margin:+g}"
        return f"{'>' if self.sign > 0 else '<'} {margin}"

    def _doubt(self, total: Row, status: str, silence: Silence) -> str | None:
        """Why its interval is no evidence, if it is not."""
        said = f'There is no verdict on "{self.metric}"'
        if total.ci_lower is not None and total.ci_lower == total.ci_upper:
            return (
                f"{said}, as it never varies. Check that it is logged, and that it was joined to the users."
            )
        if silence.arm and (status == "better" or not self.is_goal):
            side = f"arm {total.arm}" if total.arm else "the treated arm"
        elif silence.control and status != "past" and not self.is_goal:
            side = "the control arm"
        else:
            return None
        return (
            f"{said}, as no user in {side} has any, which is what a fault in the logging would look like. If "
            "that arm does log it, it is too rare for this test to judge."
        )

    def standing(
        self, total: Row, ordinary: Row | None, silence: Silence, stretch: str | None = None
    ) -> Standing:
        """A goal is judged on the total's own interval, and shown as a lift where it has one."""
        relative = total.lift is not None if self.is_goal else self.relative
        lifts = total.lift, total.lift_ci_lower, total.lift_ci_upper
        amounts = total.estimate, total.ci_lower, total.ci_upper
        _, lower, upper = lifts if relative and not self.is_goal else amounts
        status = "unclear"
        if lower is not None and upper is not None:
            worst, best = sorted(self.sign * (end - (self.margin or 0)) for end in (lower, upper))
            good, bad = ("better", "worse") if self.is_goal else ("within", "past")
            status = good if worst > 0 else bad if best < 0 else status
        doubt = self._doubt(total, status, silence)
        return Standing(
            self.metric,
            self.role,
            "unclear" if doubt else status,
            relative,
            self.margin or 0.0,
            *(lifts if relative else amounts),
            ordinary=(ordinary.lift if relative else ordinary.estimate) if ordinary else None,
            estimator=total.estimator,
            arm=total.arm,
            stretch=stretch,
            doubt=doubt,
        )


def criteria_of(goals: object, guardrails: object) -> list[Criterion]:
    found = [*map(Criterion.goal, listed(goals or ())), *map(Criterion.guardrail, listed(guardrails or ()))]
    if not any(each.is_goal for each in found):
        raise InputError(
            "A decision needs at least one --goal (in Python, goals=): a metric that should rise."
        )
    return list(dict.fromkeys(found))


def shared_confidence(criteria: Sequence[Criterion], metric: str, options: Options) -> float:
    """The goals share α, and so do the arms. Every guardrail must pass, so they need not share it."""
    goals = [each.metric for each in criteria if each.is_goal]
    tests = max(len(options.arms) - 1, 1) * (len(goals) if metric in goals else 1)
    return 1 - (1 - options.confidence) / tests
