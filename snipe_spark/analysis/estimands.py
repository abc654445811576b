"""The targets of each estimand. Adding one here touches no pass and no engine."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from snipe_spark.analysis.questions import Question
from snipe_spark.analysis.targets import Label, Quotient, Target, scaled
from snipe_spark.core.errors import InputError
from snipe_spark.stats.estimands import launch_effect


def _total(question: Question, label: Label) -> Iterator[Target]:
    yield question.target(label, Quotient(question.total()), total=True)


def _own_effect(question: Question) -> Quotient:
    if not question.has_direct:
        raise InputError(
            "The direct effect is that of a unit's own treatment alone. It cannot be told apart in a cluster "
            "design, and there is none in a two-sided graph or without self-loops."
        )
    return Quotient(question.direct())


def _direct(question: Question, label: Label) -> Iterator[Target]:
    if not question.estimator.corrects:
        yield question.target(label, _own_effect(question))


def _spillover(question: Question, label: Label) -> Iterator[Target]:
    yield question.target(label, Quotient(question.total() + scaled(_own_effect(question).top, -1)))


def _orders(question: Question, label: Label) -> Iterator[Target]:
    for order in range(1, 1 if question.estimator.corrects else label.beta + 1):
        effect = question.mean(question.comparison.order(label.beta, order))
        yield question.target(label._replace(order=order), Quotient(effect))


def _rollouts(question: Question, label: Label) -> Iterator[Target]:
    for share in question.model.options.rollouts if question.comparison.against is None else ():
        yield question.target(label._replace(rollout=share), Quotient(question.level(share)))


def _gains(question: Question, label: Label) -> Iterator[Target]:
    for share in question.model.options.rollouts if question.comparison.against is None else ():
        gain = question.level(share) + scaled(question.level(0.0), -1)
        if share:
            yield question.target(label._replace(rollout=share), Quotient(gain))


def _launches(question: Question, label: Label) -> Iterator[Target]:
    for segment, name in enumerate(question.model.network.people.launch_segments):
        effect = question.mean(question.comparison.effect(partial(launch_effect, label.beta, segment)))
        yield question.target(label._replace(launched_to=name), Quotient(effect))


def _slopes(question: Question, label: Label) -> Iterator[Target]:
    for share, there in question.comparison.slopes:
        slope = Quotient(question.mean(there.total(1)))
        yield question.target(label._replace(stage=there.stage, rollout=share), slope)


def _lift(question: Question, label: Label) -> Iterator[Target]:
    yield question.target(label, Quotient(question.total(), question.level(None), absolute=True))


def _ratio(question: Question, label: Label) -> Iterator[Target]:
    below = question.hypothesis.metric.denominator
    yield question.target(
        label,
        Quotient(question.level(1.0), question.level(1.0, below)),
        Quotient(scaled(question.level(None), -1), question.level(None, below)),
    )


ESTIMANDS: dict[str, Callable[[Question, Label], Iterator[Target]]] = {
    "tte": _total,
    "direct": _direct,
    "spillover": _spillover,
    "order": _orders,
    "rollout": _rollouts,
    "gain": _gains,
    "launch": _launches,
    "slope": _slopes,
    "lift": _lift,
    "ratio": _ratio,
}


def targets_of(question: Question, estimand: str) -> list[Target]:
    return list(ESTIMANDS[estimand](question, question.label(estimand)))


def target_of(question: Question, estimand: str = "tte") -> Target:
    """Of an estimand that has one."""
    return targets_of(question, estimand)[0]


def relative(question: Question, effect: Target) -> Target:
    """As a share of the level that the arm is compared with."""
    share = Quotient(effect.formula[0].top, question.level(None), absolute=True)
    return question.target(effect.label._replace(estimand="lift"), share)


def in_turn(by_estimator: Iterable[list[Target]]) -> list[Target]:
    """Each target under one estimator after another."""
    return [target for group in zip(*filter(None, by_estimator), strict=True) for target in group]
