"""Is the effect on a metric the same in two stretches of the window?"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.hypotheses import Hypothesis, Metric
from snipe_spark.analysis.questions import Estimator, Question
from snipe_spark.analysis.rows import snipe_row
from snipe_spark.analysis.targets import Quotient, Sum, Target, scaled


def change_in_total(
    estimator: Estimator,
    hypotheses: Sequence[Hypothesis],
    outcomes: tuple[int, int],
    time_shares: tuple[float, float],
) -> Change:
    """Each of the two `outcomes` is of one stretch, which holds that share of the users' time."""
    tests = []
    for each in hypotheses:
        first, second = (estimator.ask(replace(each, metric=Metric(outcome))) for outcome in outcomes)
        effects = [(first.total(), second.total())]
        if first.has_direct:
            effects.append((first.direct(), second.direct()))
        tests += [list(_differences(first, second, pair, time_shares)) for pair in effects]
    return Change(tests)


def _differences(
    first: Question, second: Question, effects: tuple[Sum, Sum], time_shares: tuple[float, float]
) -> Iterator[Target]:
    """Of the lifts, and for where those are unknown, of the effects for a unit of time.

    In a slice most of a baseline is from users who were not drawn, and so have no time of exposure.
    """
    model = first.model
    one, other = effects
    if not model.network.design.sampled:
        lifts = Quotient(one, first.level(None), True), Quotient(scaled(other, -1), second.level(None), True)
        yield Target(model, lifts)
    if all(time_shares):
        rates = scaled(one, 1 / time_shares[0]) + scaled(other, -1 / time_shares[1])
        yield Target(model, (Quotient(rates),))


class Change:
    """Tests the total, and the direct effect, which on a graph is far sharper."""

    def __init__(self, tests: Sequence[Sequence[Target]]):
        """Each test takes the first of its targets that has an interval."""
        self._tests = tests

    @property
    def targets(self) -> list[Target]:
        return [target for test in self._tests for target in test]

    def p_value(self, found: Findings) -> float | None:
        """With Bonferroni's correction. None where nothing varies."""
        p_values = []
        for test in self._tests:
            each = (snipe_row(target, found.estimates[target], "auto").p_value for target in test)
            p_values += [p for p in each if p is not None][:1]
        return min(1.0, min(p_values) * len(p_values)) if p_values else None
