"""Measures Q_1..Q_β of `stats.power` on a network."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import comb

from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.reduced import Reduced
from snipe_spark.analysis.study import Study
from snipe_spark.core.arrays import Array, adjacency, take
from snipe_spark.core.errors import InputError
from snipe_spark.core.summary import Summary
from snipe_spark.designs.base import Design
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.moments import WantedSums
from snipe_spark.network.operator import Operator
from snipe_spark.network.samples import Sample
from snipe_spark.network.scatter import Piece
from snipe_spark.network.strengths import DROPPED_WEIGHT
from snipe_spark.stats.adjustment import without_contrary
from snipe_spark.stats.neighbourhoods import EDGES
from snipe_spark.stats.products import products_from_counts
from snipe_spark.stats.rerandomisation import random_words
from snipe_spark.stats.weights import REACH

_PROBE_WORDS = (4, 32)  # 64 probes to a word: the fewest, for large graphs, and the most
_PROBED_EDGES = 10_000_000


@dataclass(frozen=True)
class Noise:
    order_grams: Array
    covariates: int
    units: int
    mean: float | None
    deviation: float


@dataclass(frozen=True)
class _Probed(Summary):
    probes: Array
    sampling: Array
    units: int
    total: float
    squares: float


def independent_noise(network: Network, beta: int, enrolled: float) -> Noise:
    """For an outcome of unit variance that neighbours do not share."""
    subsets = network.blocks.total(partial(_subsets, beta, enrolled))
    return Noise(subsets.reshape(-1, 1, 1), 0, network.facts.units, None, 1.0)


def _subsets(beta: int, enrolled: float, block: Block) -> Array:
    subsets = comb(block.degree[:, None], np.arange(1, beta + 1)).sum(axis=0)
    # Within strata, the squared multipliers less what centring takes from them add up to Σ u.
    subsets[0] = (
        block.ties.multipliers.get(EDGES.multiplier, block.degree).sum() + _sampling(block, enrolled).sum()
    )
    return np.asarray(subsets / enrolled)


def _sampling(block: Block, enrolled: float) -> Array:
    """By unit: how many times its own square the sampling of its neighbours adds to Q_1."""
    return np.asarray((block.degree - (block.ties.own_edge is not None)) * (1 / enrolled - 1))


def measured_noise(network: Network, columns: Columns, beta: int, enrolled: float) -> Noise:
    """For a pre-period outcome. Q_1 is exact; higher orders are estimated with random signs."""
    return _noise(network, columns, columns.regressors(0, 0).covariates, beta, enrolled, everybody=False)


def noise_with_dropped_ties(study: Study, beta: int, enrolled: float) -> Callable[[float], Noise]:
    """From the mean effect in the test, if all ties carry it in proportion to their weights."""
    facts = study.network.facts
    share = partial(_dropped_share, facts.weight / facts.units)
    columns = replace(study.columns, predictors=(*study.columns.predictors, share))
    noise = measured_noise(study.network, columns, beta, enrolled)

    def lifted(effect: float) -> Noise:
        """The last covariate becomes a part of the outcome."""
        mix = np.delete(np.eye(noise.covariates + 1), -2, axis=1)
        mix[-2, -1] = effect
        return replace(noise, order_grams=mix.T @ noise.order_grams @ mix, covariates=noise.covariates - 1)

    return lifted


def _dropped_share(mean_weight: float, block: Block) -> Array:
    return block.derived[DROPPED_WEIGHT] / mean_weight


def reduced_noise(study: Study, beta: int, enrolled: float) -> Noise:
    """The same under the reduced estimator, which in a slice counts everybody's outcome."""
    reduced = Reduced.of(study)
    covariates = reduced.regressors(0, None).covariates
    return _noise(reduced.study.network, reduced.study.columns, covariates, beta, enrolled, everybody=True)


def _noise(
    network: Network,
    columns: Columns,
    covariates: tuple[int, ...],
    beta: int,
    enrolled: float,
    *,
    everybody: bool,
) -> Noise:
    outcome = columns.measures.outcomes[0]
    sample = Sample(None, columns.required([0]), (*covariates, columns.outcome(0, 0)))
    words = int(np.clip(_PROBED_EDGES // network.facts.edges, *_PROBE_WORDS))
    pieces = Operator(network).moments(
        partial(columns.pooled_view, treated=False),
        {sample: {None: WantedSums([REACH])}},
        1,
        columns.predicted,
    )
    first = pieces.reduce(partial(_gram, network.design))
    found = network.blocks.total(partial(_probe, columns, sample, beta, words, enrolled))
    mean = found.total / found.units
    deviation = float(np.sqrt(max(found.squares / found.units - mean**2, 0)))
    if first is None or not deviation:
        raise InputError(
            f'Column "{outcome.name}" does not vary among the units, so it says nothing of the noise.'
        )
    grams = [
        (first + found.sampling * (not everybody)) / enrolled,
        *(sums.T @ sums / len(sums) for sums in found.probes),
    ]
    predictions = [place for place, column in enumerate(covariates) if column in columns.predicted]
    kept = [*without_contrary(first, len(covariates), range(len(covariates)), predictions), len(covariates)]
    return Noise(
        np.array(grams)[:, kept][:, :, kept],
        len(kept) - 1,
        found.units,
        float(mean + outcome.centre),
        deviation,
    )


def _gram(design: Design, piece: Piece) -> Array:
    reach = design.centred(piece.sources, piece.moments[None, REACH])
    return np.asarray(reach @ reach.T)


def _probe(columns: Columns, sample: Sample, beta: int, words: int, enrolled: float, block: Block) -> _Probed:
    """Σ_i column_i e_m(ε; N_i) for random signs ε. Its mean square is Q_m."""
    values = columns.values(block, None)
    rows = sample.rows(values)
    matrix = sample.matrix(values, rows)
    probes = np.zeros((beta - 1, 64 * words, len(sample.columns)))
    if beta > 1:
        matrix = matrix * [column not in columns.predicted for column in sample.columns]  # first order alone
        seeds, column = np.unique(np.asarray(block.ties.edge["seed"]), return_inverse=True)
        edges = adjacency(block.ties.indptr, column, len(seeds))
        degree = take(block.degree, rows)[:, None]
        for word in range(words):
            for byte, bits in enumerate(random_words(seeds, word, 1).view(np.uint8).T, 8 * word):
                treated = take(edges @ np.unpackbits(bits[:, None], axis=1), rows)
                for order, product in enumerate(products_from_counts(treated, degree, 0.5, 1.0, beta)[2:]):
                    probes[order, 8 * byte : 8 * byte + 8] = product.T @ matrix
    sampling = (matrix.T * take(_sampling(block, enrolled), rows)) @ matrix
    return _Probed(probes, sampling, len(matrix), matrix[:, -1].sum(), float(matrix[:, -1] @ matrix[:, -1]))
