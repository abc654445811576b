"""A target: something to estimate, as a formula in weighted means of the columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple, Protocol

from snipe_spark.analysis.columns import Regressors
from snipe_spark.analysis.model import Model
from snipe_spark.network.samples import Sample
from snipe_spark.stats.weights import Product, Weight


class Less(Enum):
    """What a column loses before it is weighted."""

    NOTHING = "nothing"
    REGRESSION = "its covariates' fit to the units that each source does not reach"
    GROUPS = "that, and what is left in its groups outside the source's reach"
    IN_SAMPLE = "all its regressors' fit to all units, which serves checks and the correction for a curve"

    @property
    def is_left_out(self) -> bool:
        return self in (Less.REGRESSION, Less.GROUPS)


class Component(NamedTuple):
    """The mean of `column` × `weight`."""

    column: int
    weight: Weight
    regressors: Regressors
    less: Less
    known: tuple[int, float] | None = (
        None  # a regressor whose part is put back, and its mean under this weight
    )


Sum = tuple[tuple[Component, float], ...]
Evaluated = tuple[float, Mapping[Component, float]]  # a value and its gradient


def value_of(terms: Sum, means: Mapping[Component, float]) -> float:
    return sum(c * means[part] for part, c in terms)


def scaled(terms: Sum, by: float) -> Sum:
    return tuple((component, c * by) for component, c in terms)


class Quotient(NamedTuple):
    top: Sum
    bottom: Sum = ()  # none stands for 1
    absolute: bool = False  # divide by the size of `bottom`, so that the sign is that of `top`

    @property
    def sums(self) -> list[Sum]:
        return [self.top, self.bottom]

    @property
    def denominators(self) -> list[Sum]:
        return [self.bottom] if self.bottom else []

    def evaluated(self, means: Mapping[Component, float]) -> Evaluated | None:
        above = value_of(self.top, means)
        if not (below := value_of(self.bottom, means) if self.bottom else 1.0):
            return None
        scale = 1 / (abs(below) if self.absolute else below)
        gradient = defaultdict[Component, float](float)
        for part, c in self.top + scaled(self.bottom, -above / below):
            gradient[part] += c * scale
        return above * scale, gradient


class Expression(Protocol):
    """Any other smooth function of the means."""

    @property
    def sums(self) -> list[Sum]: ...

    @property
    def denominators(self) -> list[Sum]: ...

    def evaluated(self, means: Mapping[Component, float]) -> Evaluated | None: ...


class Label(NamedTuple):
    """What a row of the result calls a target."""

    outcome: str = ""
    estimand: str = "test"
    estimator: str = "snipe-adjusted"
    beta: int = 1
    order: int | None = None
    rollout: float | None = None
    arm: str | None = None
    versus: str | None = None
    stage: str | None = None
    band: str | None = None
    role: str | None = None
    launched_to: str | None = None


_UNLABELLED = Label()


@dataclass(frozen=True)
class Target:
    model: Model | None  # whose passes estimate it; left behind when it goes to a worker
    formula: tuple[Quotient, ...]  # their sum
    required: tuple[int, ...] = ()  # the outcomes that its units must have
    segment: int | None = None
    label: Label = _UNLABELLED
    paired: bool = False  # its variance uses the pair stage
    total: bool = False  # a total effect: its difference in means and its largest scores are kept
    rerandomise: bool = False  # also run the A/A check on its residuals
    if_constant: str | None = None  # why it has no variance, where the outcome is not the cause
    derived: tuple[Expression, ...] = ()  # added to the formula

    @property
    def plain_total(self) -> bool:
        """Whether it is the paper's estimator."""
        return self.total and all(x.less is Less.NOTHING for x in self.components)

    def __sub__(self, other: Target) -> Target:
        """Of two that have no denominator."""
        terms = self.formula[0].top + scaled(other.formula[0].top, -1)
        return Target(self.model, (Quotient(terms),), self.required, self.segment)

    @cached_property
    def components(self) -> list[Component]:
        return list(dict.fromkeys(part for each in self._terms for terms in each.sums for part, _ in terms))

    @property
    def _terms(self) -> tuple[Expression, ...]:
        return *self.formula, *self.derived

    @property
    def denominators(self) -> list[Sum]:
        return [bottom for each in self._terms for bottom in each.denominators]

    @property
    def corrected(self) -> bool:
        """Whether it adds a correction for a curve to a first-order estimate."""
        return len({part.less is Less.IN_SAMPLE for part in self.components}) > 1

    @property
    def sample(self) -> Sample:
        """The targets of one share their sums."""
        in_sample = all(part.less is Less.IN_SAMPLE for part in self.components)
        return Sample(self.segment, self.required, (), in_sample)

    @property
    def joint(self) -> bool:
        """Whether it has terms in several sources at once."""
        terms = (term for part in self.components for term, _ in part.weight.terms)
        return any(isinstance(term, Product) and term.degree > 1 for term in terms)

    def evaluated(self, means: Mapping[Component, float]) -> Evaluated | None:
        """None if a denominator is zero."""
        value = 0.0
        gradient = defaultdict[Component, float](float)
        for term in self._terms:
            if not (found := term.evaluated(means)):
                return None
            value += found[0]
            for part, slope in found[1].items():
                gradient[part] += slope
        return value, gradient
