"""Each source's credits at the first order. They take no treatment, so one table serves every experiment."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.predictors import grams, left_out_sums
from snipe_spark.analysis.residuals import UnitFit
from snipe_spark.analysis.same_lift import Bins, bins_of
from snipe_spark.core.arrays import Array, take
from snipe_spark.engines.base import Dataset
from snipe_spark.network.blocks import Block
from snipe_spark.network.left_out import LeftOutSums
from snipe_spark.network.moments import WantedSums
from snipe_spark.network.samples import Sample, UnitValues
from snipe_spark.network.scatter import Piece, scatter
from snipe_spark.stats.neighbourhoods import EdgeSubset
from snipe_spark.stats.weights import REACH, Moment

log = logging.getLogger(__name__)
_OWN = Moment(EdgeSubset("own", "plain"))
_OTHERS = Moment(EdgeSubset("others", "plain"))
_DAMPING = 0.3  # κ


class SourceValues(NamedTuple):
    """Each array is outcomes × sources, but the last."""

    sources: pa.Table
    total: Array  # T: the outcomes of the units that it reaches
    network: Array  # T less its prediction
    own: Array  # its own outcome, less their mean
    observed: Array  # whether it has one
    residual: Array  # the same less its prediction
    sharp: Array  # the residuals of the others that it reaches, weighted by precision
    covariates: Array  # its own, from the degree on

    @property
    def spillover(self) -> Array:
        return np.asarray(self.network - self.residual)


def source_table(model: Model, sharp: bool) -> Dataset[SourceValues]:
    log.info("Summing the outcomes that each user affects")
    model = model.surrounded()
    columns = model.columns
    outcomes = range(len(columns.measures.outcomes))
    regressors = columns.regressors(0, 0)._replace(exposures=())
    places = [columns.outcome(k, 0) for k in outcomes]
    summed = model.network.blocks.total(partial(_grams, columns))

    fits = {}
    for k in outcomes:
        gram = summed[required := columns.required([k])][0]
        fits[k] = UnitFit.solved(
            Sample(None, required, tuple(range(len(gram)))), places[k], regressors, gram, gram[0, 0]
        )
    bins = bins_of(model, fits) if sharp else {}

    # An outcome that some units lack has its own copy of the covariates, with zeros for those.
    covariates = len(regressors.covariates)
    incomplete = list(filter(None, summed))
    binned = columns.end + covariates * len(incomplete)
    starts = {(): 0} | {required: columns.end + covariates * k for k, required in enumerate(incomplete)}
    picks = np.eye(binned + len(bins) + 1)
    observed = picks[:, [starts[columns.required([k])] for k in outcomes]]
    centres = np.array([y.centre for y in columns.measures.outcomes])
    wanted: dict[Hashable, WantedSums | LeftOutSums] = {
        "total": WantedSums([REACH], picks[:, places] + observed * centres),
        "own": WantedSums(
            [_OWN], picks[:, [*places, *(starts[x] for x in summed), *range(1, columns.given)]]
        ),
        "sharp": WantedSums([_OTHERS], picks[:, binned:]),
    }
    sharing = {required: [k for k in outcomes if columns.required([k]) == required] for required in summed}
    for required, together in sharing.items():
        own_places = [places[k] for k in together]
        used = [*regressors.covariates, *own_places]
        wanted[required] = left_out_sums(
            columns,
            [*range(starts[required], starts[required] + covariates), *own_places],
            summed[required][:, used][:, :, used],
            centres[together],
            ungrouped=[(required, _OWN)],
            grouped=[(required, REACH)] if model.options.adjust else [],
        )

    read = partial(_read, columns, incomplete, bins, model.network.engine.threads)
    pieces = scatter(
        model.network, read, {Sample(None, (), tuple(range(len(picks)))): wanted}, 8 * len(outcomes)
    )
    units = model.network.units_by_neighbours
    mean_damped = (
        sum(count / degree for degree, count in units.items() if degree) / model.network.people.facts.sources
    )
    return pieces.map(partial(_values, sharing, list(bins), mean_damped))


def _grams(columns: Columns, block: Block) -> dict[tuple[int, ...], Array]:
    """Of all the columns, plain and as the regression weighs them; by the outcomes that a sample requires."""
    values = columns.values(block, None)
    found = {}
    for required in dict.fromkeys(columns.required([k]) for k in range(len(columns.measures.outcomes))):
        found[required] = grams(columns, take(values.columns, Sample(None, required).rows(values)))
    return found


def _read(
    columns: Columns,
    incomplete: Sequence[tuple[int, ...]],
    bins: Mapping[int, Bins],
    threads: int,
    block: Block,
) -> tuple[UnitValues, None]:
    """The columns, those copies, ω r for each outcome, and last 1/d², by which hubs are damped."""
    values = columns.values(block, None)
    neighbours = block.neighbours

    def widened(some: UnitValues, run: slice) -> Array:
        covariates = some.columns[:, : columns.given + columns.surrounding]
        copies = [covariates * some.observed[:, list(required)] for required in incomplete]
        others = neighbours[run]
        weighted = (each.weighted(some, others) for each in bins.values())
        further = np.array([*weighted, (others > 0) / np.maximum(others, 1.0) ** 2])
        return np.hstack([some.columns, *copies, further.T])

    return values._replace(columns=values.in_runs(widened, threads)), None


def _values(
    sharing: Mapping[tuple[int, ...], list[int]], binned: list[int], mean_damped: float, piece: Piece
) -> SourceValues:
    total = piece.moments["total", REACH]
    own, flags, covariates = np.split(piece.moments["own", _OWN], [len(total), len(total) + len(sharing)])
    network, observed, residual, sharp = np.zeros((4, *total.shape))
    for flag, (required, together) in zip(flags, sharing.items(), strict=True):
        observed[together] = flag
        network[together] = piece.moments.get((required, REACH), total[together])
        residual[together] = piece.moments[required, _OWN]
    weighted = piece.moments["sharp", _OTHERS]
    sharp[binned] = weighted[:-1] / (1 + _DAMPING * weighted[-1] / (mean_damped or 1))
    return SourceValues(piece.sources, total, network, own, observed, residual, sharp, covariates)
