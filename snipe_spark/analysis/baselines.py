"""The baselines beyond the difference in means. They ride the pass over the units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from snipe_spark.analysis.analysis_plan import AnalysisPlan
from snipe_spark.analysis.columns import Columns, View
from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.rows import baseline_row
from snipe_spark.core.arrays import Array, row_sums, take
from snipe_spark.core.summary import Summary
from snipe_spark.network.samples import Sample
from snipe_spark.output.row import Row
from snipe_spark.stats.baselines import (
    arm_sums,
    difference_in_means,
    horvitz_thompson,
    inverse_probability_arms,
    regression_contrast,
    regression_design,
    regression_effect,
    surrounded_arms,
)
from snipe_spark.stats.products import log_probability

Cell = tuple[int, int | None]  # outcome and segment
_REGRESSIONS = ("least-squares-number", "least-squares-proportion")


@dataclass(frozen=True)
class BaselineSums(Summary):
    exposed: Array
    surrounded: Array | None = None
    regressions: Array | None = None  # for each: XᵀX, XᵀY and the contrast, side by side


class Baselines:
    def __init__(self, analysis_plan: AnalysisPlan):
        model = analysis_plan.model
        network = analysis_plan.model.network
        cells = list(dict.fromkeys((each.outcome, each.segment) for each in analysis_plan.hypotheses))
        one_by_one = not (network.design.grouped or network.people.two_sided)
        scale = max(network.facts.max_degree, 1)
        self.tally = partial(_sums, model.columns, cells, model.options.beta, one_by_one, scale)

    def rows(self, like: Row, asked: Hypothesis, found: Findings) -> list[Row]:
        sums = found.tally(self.tally)[asked.outcome, asked.segment]
        units = max(like.units or 0, 1)
        if sums.surrounded is None or sums.regressions is None:
            why = "it needs units that were randomised one by one"
            rows = [
                baseline_row(like, name, None, why) for name in ("difference-in-means-0.75", *_REGRESSIONS)
            ]
        else:
            why = "one arm has no unit with 75% of its neighbours in it"
            rows = [
                baseline_row(
                    like, "difference-in-means-0.75", float(difference_in_means(sums.surrounded)), why
                )
            ]
            for name, each in zip(_REGRESSIONS, sums.regressions, strict=True):
                value = regression_effect(each[:, :-2], each[:, -2:-1], each[:, -1] / units)[0]
                why = "the exposures do not determine the regression's coefficients"
                rows.append(baseline_row(like, name, value, why))
        with np.errstate(over="ignore", invalid="ignore"):
            weighted = horvitz_thompson(sums.exposed, units)
            normalised = difference_in_means(sums.exposed)
        return [
            *rows,
            baseline_row(
                like, "horvitz-thompson", float(weighted), "no unit shares its arm with all its neighbours"
            ),
            baseline_row(
                like, "hajek", float(normalised), "one arm has no unit whose neighbours are all in it"
            ),
        ]


def _sums(
    columns: Columns, cells: Sequence[Cell], beta: int, one_by_one: bool, scale: int, view: View
) -> dict[Cell, BaselineSums]:
    block, values, hoods = view
    ties = view.block.ties
    edges = columns.design.draws(ties.edge)
    z = edges.treated[0]
    chance = edges.p[0]
    exposed = inverse_probability_arms(
        row_sums(ties.indptr, z & (chance < 1)),
        row_sums(ties.indptr, ~z & (chance > 0)),
        row_sums(ties.indptr, log_probability(z, chance)),
    )
    all_treated = row_sums(ties.indptr, z)
    has_own = hoods.own is not None
    sums = {}
    for outcome, segment in cells:
        rows = Sample(segment, columns.required([outcome])).rows(values)
        column = columns.outcome(outcome, 0)
        centred = take(values.columns[:, column], rows)
        with np.errstate(over="ignore", invalid="ignore"):
            weighted = arm_sums([take(arm, rows) for arm in exposed], centred + columns.centres[column])
        if not one_by_one:
            sums[outcome, segment] = BaselineSums(weighted)
            continue
        own = take(np.asarray(block.units["z"], dtype=float), rows)
        treated = take(all_treated, rows) - has_own * own
        neighbours = take(hoods.degree, rows) - has_own
        regressions = []
        for exposure, full in (
            (treated / scale, neighbours / scale),
            (treated / np.maximum(neighbours, 1), np.ones(len(own))),
        ):
            design = regression_design(own, exposure, beta)
            regressions.append(
                np.column_stack([design @ design.T, design @ centred, regression_contrast(full, beta)])
            )
        surrounded = arm_sums(surrounded_arms(own, treated, neighbours), centred)
        sums[outcome, segment] = BaselineSums(weighted, surrounded, np.array(regressions))
    return sums
