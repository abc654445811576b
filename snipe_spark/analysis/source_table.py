"""What each source reaches, summed. It takes no treatment, so one table serves every experiment."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.columns import Columns, Regressors
from snipe_spark.analysis.reduced import Reduced, unit_grams
from snipe_spark.analysis.residuals import UnitFit
from snipe_spark.analysis.same_lift import Bins, bins_of
from snipe_spark.analysis.study import Study
from snipe_spark.core.arrays import Array, in_order
from snipe_spark.engines.base import Dataset
from snipe_spark.network.blocks import Block
from snipe_spark.network.moments import WantedSums
from snipe_spark.network.operator import Operator
from snipe_spark.network.samples import Sample, UnitValues
from snipe_spark.network.scatter import Piece
from snipe_spark.stats.adjustment import residual_coefficients, without_contrary
from snipe_spark.stats.neighbourhoods import EdgeSubset
from snipe_spark.stats.weights import REACH, Moment

log = logging.getLogger(__name__)
_OWN = Moment(EdgeSubset("own", "plain"))
_BINNED = 100_000  # units, which are enough to weight by
_DAMPING = 0.3  # κ


class SourceValues(NamedTuple):
    """Each array is outcomes × sources, but the last."""

    sources: pa.Table
    total: Array  # T: the outcomes of the units that it reaches
    network: Array  # T less its prediction
    own: Array  # its own outcome, less their mean
    observed: Array  # whether it has one
    residual: Array  # the same less what the covariates predict
    sharp: Array  # the residuals of the others that it reaches, weighted by precision
    covariates: Array  # its own, from the degree on

    @property
    def spillover(self) -> Array:
        return np.asarray(self.network - self.residual)


class _Combinations(NamedTuple):
    """Outcomes × columns."""

    total: Array
    network: Array
    own: Array
    observed: Array
    residual: Array
    sharp: Array
    covariates: list[int]
    mean_damped: float

    def of(self, piece: Piece) -> SourceValues:
        reached = piece.moments[None, REACH]
        own = piece.moments[None, _OWN]
        damping = 1 / (1 + _DAMPING * (reached[-1] - own[-1]) / (self.mean_damped or 1))
        return SourceValues(
            piece.sources,
            self.total @ reached,
            self.network @ reached,
            self.own @ own,
            observed := self.observed @ own,
            self.residual @ own * observed,
            (self.sharp @ reached - self.sharp @ own) * damping,
            own[self.covariates],
        )


def source_table(study: Study, sharp: bool) -> tuple[Dataset[SourceValues], Study]:
    """With the study whose columns it has."""
    log.info("Summing the outcomes that each source reaches")
    reduced = Reduced.of(study) if study.options.reduces else None
    study = reduced.study if reduced else study
    network = study.network
    columns = study.columns
    outcomes = range(len(study.columns.measures.outcomes))
    grams = network.blocks.total(partial(unit_grams, columns, False))
    fits = {}
    regressors = [
        (reduced.regressors(k, None) if reduced else columns.regressors(k, 0))._replace(exposures=())
        for k in outcomes
    ]
    for k in outcomes:
        gram = grams[required := columns.required([k])]
        sample = Sample(None, required, tuple(range(len(gram))))
        fits[k] = UnitFit.solved(sample, columns.outcome(k, 0), regressors[k], gram, gram[0, 0])
    bins = bins_of(study, fits, _BINNED) if sharp else {}
    width = len(fits[0].gram) + len(bins) + 1
    wanted: dict[Hashable, WantedSums] = {None: WantedSums([REACH, _OWN])}
    read = partial(_read, columns, bins, network.engine.threads)
    pieces = (
        Operator(network)
        .moments(read, {Sample(None, (), tuple(range(width))): wanted}, 2 * width, columns.predicted)
        .pin()
    )
    gram = pieces.total(_gram)
    rows = [_rows(columns, k, regressors[k], fits[k], gram[:-1, :-1], list(bins)) for k in outcomes]
    total, *others = np.swapaxes(rows, 0, 1)
    others[0] = others[0] if study.options.adjust or reduced else total
    given = list(columns.regressors(0, 0).covariates[1:])
    combinations = _Combinations(total, *others, given, gram[-1, -2] / gram[-1, -1])  # type: ignore[call-arg]
    return pieces.map(combinations.of), study


def _read(columns: Columns, bins: Mapping[int, Bins], threads: int, block: Block) -> tuple[UnitValues, None]:
    """The columns, then ω r for each outcome, and last 1/d², by which hubs are damped."""
    values = columns.pooled_view(block, False)[0]
    others = block.neighbours
    weighted = in_order(lambda each: each.weighted(values, others), bins.values(), threads)
    further = np.array([*weighted, (others > 0) / np.maximum(others, 1.0) ** 2])
    return values._replace(columns=np.hstack([values.columns, further.T])), None


def _gram(piece: Piece) -> Array:
    """Of the sums, and last of 1. That of the damping leaves a source's own unit out."""
    reached = piece.moments[None, REACH]
    own = piece.moments[None, _OWN]
    sums = np.append(reached.sum(axis=1), len(piece.degree))
    sums[-2] -= own[-1].sum()
    return np.block([[reached @ reached.T, sums[:-1, None]], [sums]])


def _rows(
    columns: Columns, k: int, regressors: Regressors, fit: UnitFit, gram: Array, binned: list[int]
) -> Array:
    unit = np.eye(len(gram))
    y = columns.outcome(k, 0)
    flag = columns.missing(k)
    observed = unit[regressors.intercept] - (0 if flag is None else unit[flag])
    x = without_contrary(gram, y, [*regressors.covariates, *filter(None, [flag])], columns.predicted)
    residual = np.append(fit.residual, np.zeros(len(gram) - len(fit.residual)))
    return np.array(
        [
            unit[y] + columns.centres[y] * observed,
            residual_coefficients(gram, unit[:, [y]], x)[:, 0],
            unit[y],
            observed,
            residual,
            unit[len(fit.gram) + binned.index(k)] if k in binned else 0 * observed,
        ]
    )
