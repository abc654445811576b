"""What to estimate, as functions of weighted means. Adding an estimand here touches no pass and no engine."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from snipe_spark.analysis.columns import Columns
from snipe_spark.errors import InputError
from snipe_spark.options import Options
from snipe_spark.stats.estimands import (
    ValueAndGradient,
    difference,
    difference_of_quotients,
    direct_effect,
    effect_of_order,
    itself,
    mean_outcome,
    quotient,
    total_effect,
)
from snipe_spark.stats.weights import Weight


class Component(NamedTuple):
    """The mean of `column` × `weight`, adjusted by the first `controls` columns as fitted for `fit`."""

    column: int
    weight: Weight
    fit: Weight
    controls: int


@dataclass(frozen=True)
class Target:
    outcome: str
    estimand: str
    beta: int
    components: tuple[Component, ...]
    adjusted: bool
    combine: Callable[..., ValueAndGradient] = itself
    denominators: tuple[int, ...] = ()  # components that must be clear of zero
    order: int | None = None
    rollout: float | None = None
    segment: int | None = None
    redraw: bool = False  # also run the A/A check on its residuals


def targets_for(
    estimand: str, outcome: int, columns: Columns, options: Options, *, adjusted: bool, has_own: bool
) -> Iterator[Target]:
    """All but the direct effect share the total effect's θ, so the curve and the orders add up to it."""
    beta, names = options.beta, [y.name for y in columns.measures.outcomes]
    total, direct = total_effect(beta), direct_effect(beta)

    def of(weight: Weight, fit: Weight = total, which: int = outcome) -> Component:
        return Component(columns.shared + which, weight, fit, columns.controls)

    def target(*components: Component, name: str = names[outcome], **more: object) -> Target:
        return Target(name, estimand, beta, components, adjusted, **more)  # type: ignore[arg-type]

    if estimand in ("direct", "spillover") and not has_own:
        raise InputError(
            "The direct effect is that of a unit's own treatment alone. It cannot be told apart in a cluster "
            "design, and there is none in a two-sided graph or without self-loops."
        )
    if estimand == "tte":
        yield target(of(total))
    elif estimand == "direct":
        yield target(of(direct, direct))
    elif estimand == "spillover":
        yield target(of(total), of(direct, direct), combine=difference)
    elif estimand == "order":
        yield from (target(of(effect_of_order(beta, order)), order=order) for order in range(1, beta + 1))
    elif estimand == "rollout":
        yield from (target(of(mean_outcome(beta, share)), rollout=share) for share in options.rollouts)
    elif estimand == "lift":
        yield target(of(total), of(mean_outcome(beta, 0.0)), combine=quotient, denominators=(1,))
    elif estimand == "ratio":
        below = names.index(str(options.denominator))
        means = [
            of(mean_outcome(beta, share), which=which) for share in (1.0, 0.0) for which in (outcome, below)
        ]
        yield target(
            *means,
            name=f"{names[outcome]} / {names[below]}",
            combine=difference_of_quotients,
            denominators=(1, 3),
        )
