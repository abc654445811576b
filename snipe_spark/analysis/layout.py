"""The columns and weights that one sample needs, and their sums over its units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from snipe_spark.analysis.columns import Columns, Regressors
from snipe_spark.analysis.credits import parts_of
from snipe_spark.analysis.predictors import importance
from snipe_spark.analysis.targets import Less, Target
from snipe_spark.core.arrays import Array, take
from snipe_spark.core.summary import Summary, largest
from snipe_spark.stats.baselines import arm_sums
from snipe_spark.stats.weights import Weight


@dataclass(frozen=True)
class UnitSums(Summary):
    units: int
    edges: int
    columns: Array
    weighted: Array  # weights × columns
    gram: Array  # of the columns
    weighted_gram: Array  # with each unit weighted as in the regression
    arms: Array | None  # for the differences in means: (compared column, arm, power)
    max_in_degree: int = largest(0)


def weighing_columns(regressors: Regressors) -> tuple[int, ...]:
    """The columns that give a unit its importance."""
    flag = () if regressors.unfitted is None else (regressors.unfitted,)
    return regressors.intercept, regressors.intercept + 1, *flag


def predictor_columns(regressors: Regressors) -> tuple[int, ...]:
    """Those come first, even if they are to predict nothing."""
    return tuple(dict.fromkeys([*weighing_columns(regressors), *regressors.covariates]))


class Layout:
    """A column is known by its place among the sample's."""

    def __init__(self, targets: Sequence[Target], columns: Columns):
        self.columns = columns
        self.parts = parts_of(targets)
        self.weights = list(dict.fromkeys(part.weight for part in self.parts))
        used = {part.column for part in self.parts}
        for regressors in {part.regressors for part in self.parts}:
            used |= {*predictor_columns(regressors), *regressors.exposures}
        self.sample = targets[0].sample._replace(columns=tuple(sorted(used)))
        self.place = {column: place for place, column in enumerate(self.sample.columns)}
        self.centres = np.array([columns.centres.get(column, 0.0) for column in self.sample.columns])
        self.predicts = any(part.less.is_left_out for part in self.parts)
        self.weighings = list(
            dict.fromkeys(weighing_columns(x.regressors) for x in self.parts if x.less is not Less.IN_SAMPLE)
        )
        first_parts = (target.components[0] for target in targets if target.total)
        self.compared = {part.column: part.regressors.intercept for part in first_parts}
        self.rerandomised = {target.components[0] for target in targets if target.rerandomise}

    def places(self, columns: Sequence[int]) -> list[int]:
        return [self.place[column] for column in columns]

    def unit_sums(
        self,
        matrix: Array,
        weights: Mapping[Weight, Array],
        degree: Array,
        arms: Sequence[Array] | None,
        rows: Array | None,
    ) -> UnitSums:
        """`matrix` holds these `rows` of a block. The others hold all its units."""
        degree = take(degree, rows)
        each = (
            importance(self.columns.mean_degree, matrix[:, self.places(x)], flagged=len(x) > 2)
            for x in self.weighings
        )
        return UnitSums(
            units=len(matrix),
            edges=int(degree.sum()),
            columns=matrix.sum(axis=0),
            weighted=np.array([take(weights[weight], rows) @ matrix for weight in self.weights]),
            gram=matrix.T @ matrix,
            weighted_gram=np.array([(matrix.T * weight) @ matrix for weight in each]),
            arms=None if arms is None else self._arm_sums(matrix, [take(arm, rows) for arm in arms]),
            max_in_degree=int(degree.max()),
        )

    def _arm_sums(self, matrix: Array, arms: Sequence[Array]) -> Array:
        sums = np.zeros((len(self.compared), len(arms), 3))
        for intercept in set(self.compared.values()):
            using = [k for k, each in enumerate(self.compared.values()) if each == intercept]
            weight = matrix[:, self.place[intercept]]
            columns = np.array(self.places(list(self.compared)))
            unweighted = matrix[:, columns[using]].T / np.where(weight > 0, weight, 1)
            sums[using] = arm_sums([arm & (weight > 0) for arm in arms], unweighted)
        return sums
