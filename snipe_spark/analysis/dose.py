"""The dose picture: the outcome by the share of treated neighbours, net of degree and own treatment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from snipe_spark.analysis.columns import GRAPH_COVARIATES, Columns, Regressors, View
from snipe_spark.core.arrays import Array, row_sums
from snipe_spark.core.summary import Summary
from snipe_spark.engines.partitioning import positions_by_block
from snipe_spark.network.samples import Sample
from snipe_spark.output.row import Detail
from snipe_spark.stats.adjustment import regress
from snipe_spark.stats.intervals import critical_value
from snipe_spark.stats.neighbourhoods import OTHERS

_STEPS = 10  # bins of the share, beside one for none treated and one for all
_LEAST_UNITS = 10
_SHARE = GRAPH_COVARIATES + 1
_OUTCOME = GRAPH_COVARIATES + 2


@dataclass(frozen=True)
class DoseSums(Summary):
    units: int  # with or without neighbours
    grams: Array  # by bin, of the graph's covariates, own treatment, the share and the outcome


def dose_sums(columns: Columns, outcomes: Sequence[int], contrast: int, view: View) -> dict[int, DoseSums]:
    ties = view.block.ties
    values = view.values
    others = view.hoods.size(OTHERS)
    treated = row_sums(ties.indptr, columns.design.draws(ties.edge).treated[contrast])
    share = (treated - (view.hoods.own.treated[contrast] if view.hoods.own else 0)) / np.maximum(others, 1)
    bins = np.where(share == 1, _STEPS + 1, np.ceil(share * _STEPS - 1e-9)).astype(np.int64)
    alike: dict[tuple[Regressors, tuple[int, ...]], list[int]] = {}
    for outcome in outcomes:
        alike.setdefault((columns.regressors(outcome, contrast), columns.required([outcome])), []).append(
            outcome
        )
    found = {}
    for (regressors, required), together in alike.items():
        weight = values.columns[:, regressors.intercept]
        rows = Sample(None, required).rows(values)
        rows = np.flatnonzero(weight) if rows is None else rows
        chosen = [
            *regressors.covariates[:GRAPH_COVARIATES],
            columns.own_treatment(together[0], contrast),
            regressors.intercept,
            *(columns.outcome(outcome, contrast) for outcome in together),
        ]
        reached = rows[others[rows] > 0]
        grams = np.zeros((_STEPS + 2, len(chosen), len(chosen)))
        for index, members in positions_by_block(bins[reached], _STEPS + 2):
            units = reached[members]
            matrix = values.columns[units[:, None], chosen] / weight[units, None]
            matrix[:, _SHARE] = share[units]
            grams[index] = matrix.T @ matrix
        for place, outcome in enumerate(together, _OUTCOME):
            kept = [*range(_OUTCOME), place]
            found[outcome] = DoseSums(len(rows), grams[:, kept][:, :, kept])
    return found


def dose_points(sums: DoseSums, centre: float, spillover: float, confidence: float) -> list[Detail]:
    """A point for each bin, with the straight line that `spillover` implies. Units count as independent."""
    whole = sums.grams.sum(axis=0)
    points: list[Detail] = []
    if not (units := whole[0, 0]):
        return []
    net = np.zeros(_OUTCOME + 1)
    net[:_OUTCOME] = -regress(whole[:_OUTCOME, :_OUTCOME], whole[:_OUTCOME, _OUTCOME])
    net[_OUTCOME] = 1
    net[0] = net[_SHARE] = 0
    net[0] = -whole[0, :_OUTCOME] @ net[:_OUTCOME] / units  # so that the points keep the outcome's mean
    level = centre + whole[0, _OUTCOME] / units
    middle = whole[0, _SHARE] / units
    for gram in sums.grams:
        if (count := gram[0, 0]) >= _LEAST_UNITS:
            mean = gram[0] @ net / count
            share = gram[0, _SHARE] / count
            variance = max(net @ gram @ net / count - mean**2, 0) / (count - 1)
            margin = critical_value(confidence, count - 1) * np.sqrt(variance)
            point = {"share": share, "mean": centre + mean, "margin": margin}
            point["line"] = level + spillover * sums.units / units * (share - middle)
            points.append({"units": round(count), **{name: float(value) for name, value in point.items()}})
    return points
