"""The baselines beyond the difference in means, from one pass over the units."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.passes import cohort_of
from snipe_spark.analysis.rows import baseline_row
from snipe_spark.engines.base import Summary
from snipe_spark.network.blocks import Block, Network, edge_log_probability, edge_treatments, row_sums
from snipe_spark.network.scatter import take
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

Cell = tuple[int, int | None]  # outcome and segment
_REGRESSIONS = ("least-squares-number", "least-squares-proportion")


def baseline_sums(network: Network, columns: Columns, cells: Sequence[Cell], beta: int) -> Summary:
    one_sided = not (network.facts["clustered"] or network.facts["two_sided"])
    scale = max(network.facts["max_degree"], 1)
    return network.blocks.reduce(partial(_sums, columns, cells, beta, network.p, one_sided, scale))


def _sums(
    columns: Columns,
    cells: Sequence[Cell],
    beta: int,
    p: float | None,
    one_sided: bool,
    scale: int,
    block: Block,
) -> Summary:
    values, indptr = columns.values(block), block["indptr"]
    z, chance = edge_treatments(block, p)
    exposed = inverse_probability_arms(
        row_sums(indptr, z & (chance < 1)),
        row_sums(indptr, ~z & (chance > 0)),
        row_sums(indptr, edge_log_probability(block, p)),
    )
    sums: Summary = {}
    for outcome, segment in cells:
        rows, column = cohort_of([outcome], segment, columns).rows(values), columns.shared + outcome
        centred = take(values["columns"][:, column], rows)
        with np.errstate(over="ignore", invalid="ignore"):
            found = sums[outcome, segment] = {
                "exposed": arm_sums(
                    take(exposed[0], rows), take(exposed[1], rows), centred + columns.centre(column)
                )
            }
        if one_sided:
            own, has_own = take(np.asarray(block["units"]["z"], dtype=float), rows), block["own"] is not None
            treated, neighbours = (
                take(block["treated"], rows) - has_own * own,
                take(np.diff(indptr), rows) - has_own,
            )
            found["surrounded"] = arm_sums(*surrounded_arms(own, treated, neighbours), centred)
            exposures = (
                (treated / scale, neighbours / scale),
                (treated / np.maximum(neighbours, 1), np.ones(len(own))),
            )
            for name, (exposure, full) in zip(_REGRESSIONS, exposures, strict=True):
                design = regression_design(own, exposure, beta)
                found[name] = np.column_stack(
                    [design @ design.T, design @ centred, regression_contrast(full, beta)]
                )
    return sums


def baseline_rows(like: Row, sums: Summary) -> list[Row]:
    units, rows = max(like.units or 0, 1), []
    if "surrounded" in sums:
        value = float(difference_in_means(sums["surrounded"]))
        rows.append(
            baseline_row(
                like,
                "difference-in-means-0.75",
                value,
                "one arm has no unit with 75% of its neighbours in it",
            )
        )
        for name in _REGRESSIONS:
            value = regression_effect(sums[name][:, :-2], sums[name][:, -2:-1], sums[name][:, -1] / units)[0]
            rows.append(
                baseline_row(
                    like, name, value, "the exposures do not determine the regression's coefficients"
                )
            )
    else:
        why = "it needs units that were randomised one by one"
        rows += [baseline_row(like, name, None, why) for name in ("difference-in-means-0.75", *_REGRESSIONS)]
    with np.errstate(over="ignore", invalid="ignore"):
        weighted, normalised = horvitz_thompson(sums["exposed"], units), difference_in_means(sums["exposed"])
    return [
        *rows,
        baseline_row(like, "horvitz-thompson", float(weighted), "no unit has all its sources in one arm"),
        baseline_row(like, "hajek", float(normalised), "one arm has no unit with all its sources in it"),
    ]
