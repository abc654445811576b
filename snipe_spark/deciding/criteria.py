"""Goals and guardrails, as they are written and as an estimate stands against them."""

from __future__ import annotations

import re
from typing import NamedTuple

from snipe_spark.core.errors import InputError
from snipe_spark.output.decision import Standing
from snipe_spark.output.row import Row

_GUARDRAIL = re.compile(
    r"\s*(.*\S)\s*([<>])=?\s*([-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(%?)\s*", re.DOTALL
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
        name, sign, margin, share = found.groups()
        return Criterion(
            name,
            1 if sign == ">" else -1,
            float(margin.replace("−", "-")) / (100 if share else 1),
            bool(share),
        )

    @property
    def is_goal(self) -> bool:
        return self.margin is None

    @property
    def role(self) -> str:
        if self.margin is None:
            return "goal" if self.sign > 0 else "goal, down"
        margin = f"{100 * self.margin:+g}%" if self.relative else f"{self.margin:+g}"
        return f"{'>' if self.sign > 0 else '<'} {margin}"

    def standing(self, total: Row, ordinary: Row | None) -> Standing:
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
        return Standing(
            self.metric,
            self.role,
            status,
            relative,
            self.margin or 0.0,
            *(lifts if relative else amounts),
            ordinary=(ordinary.lift if relative else ordinary.estimate) if ordinary else None,
            estimator=total.estimator,
            arm=total.arm,
        )
