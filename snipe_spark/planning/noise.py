"""Measures Q_1..Q_β of `stats.power` on a network."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
from scipy.special import comb

from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.predictors import grams, left_out_sums
from snipe_spark.analysis.targets import Less
from snipe_spark.core.arrays import Array, adjacency, take
from snipe_spark.core.errors import InputError
from snipe_spark.core.summary import Summary
from snipe_spark.designs.base import Design
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.samples import Sample, UnitValues
from snipe_spark.network.scatter import Piece, Reader, scatter
from snipe_spark.network.strengths import DROPPED_WEIGHT
from snipe_spark.stats.neighbourhoods import EDGES
from snipe_spark.stats.products import products_from_counts
from snipe_spark.stats.rerandomisation import random_words
from snipe_spark.stats.weights import REACH

_PROBE_WORDS = (4, 32)  # 64 probes to a word: the fewest, for large graphs, and the most
_PROBED_EDGES = 10_000_000


@dataclass(frozen=True)
class Noise:
    order_grams: Array  # Q of each order: of the outcome, and then of the share of any dropped ties
    units: int
    mean: float | None
    deviation: float

    def squares(self, effect: float = 0.0) -> Array:
        """Q of the outcome, if dropped ties carry this mean effect in proportion to their weights."""
        mix = np.array([1.0, effect])[: self.order_grams.shape[-1]]
        return np.asarray(np.maximum(self.order_grams @ mix @ mix, 0))


@dataclass(frozen=True)
class _Probed(Summary):
    probes: Array
    sampling: Array


def independent_noise(network: Network, beta: int, enrolled: float) -> Noise:
    """For an outcome of unit variance that neighbours do not share."""
    subsets = network.blocks.total(partial(_subsets, beta, enrolled))
    return Noise(subsets.reshape(-1, 1, 1), network.facts.units, None, 1.0)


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


def measured_noise(model: Model, beta: int, enrolled: float) -> dict[Less, Noise]:
    """Of a pre-period outcome, under each prediction. Q_1 is exact; higher orders take random signs."""
    model = model.surrounded()
    network = model.network
    columns = model.columns
    outcome = columns.measures.outcomes[0]
    covariates = columns.regressors(0, 0).covariates
    read = partial(_read, columns, network.facts.weight / network.facts.units)
    measured = (
        columns.outcome(0, 0),
        *([columns.end] if network.facts.kept_weight < network.facts.weight else []),
    )
    sample = Sample(None, columns.required([0]), (*covariates, *measured))

    summed = network.blocks.total(partial(_grams, columns, read, sample))
    gram = summed[0]
    units = round(gram[0, 0])
    mean = gram[0, len(covariates)] / units
    deviation = float(np.sqrt(max(gram[len(covariates), len(covariates)] / units - mean**2, 0)))
    centres = np.array([outcome.centre, 0.0])[: len(measured)]
    grouped = [(Less.GROUPS, REACH)] if columns.grouped else []
    wanted = left_out_sums(columns, sample.columns, summed, centres, [(Less.REGRESSION, REACH)], grouped)
    assert wanted.regression
    first = scatter(network, read, {sample: {None: wanted}}).reduce(partial(_first_order, network.design))
    if first is None or not deviation:
        raise InputError(
            f'Column "{outcome.name}" does not vary among the units, so it says nothing of the noise.'
        )

    words = int(np.clip(_PROBED_EDGES // network.facts.edges, *_PROBE_WORDS))
    found = network.blocks.total(
        partial(_probe, read, sample, wanted.regression.residuals, beta, words, enrolled)
    )
    higher = [sums.T @ sums / len(sums) for sums in found.probes]
    # In a slice the groups' estimator counts everybody's outcome, so no neighbour is sampled.
    return {
        less: Noise(
            np.array([(each + (0 if less is Less.GROUPS else found.sampling)) / enrolled, *higher]),
            units,
            float(mean + outcome.centre),
            deviation,
        )
        for less, each in first.items()
    }


def _read(columns: Columns, mean_weight: float, block: Block) -> tuple[UnitValues, None]:
    """With each unit's share of the dropped ties as a last column."""
    values = columns.values(block, None)
    if DROPPED_WEIGHT in block.derived:
        share = block.derived[DROPPED_WEIGHT] / (mean_weight or 1)
        values = values._replace(columns=np.column_stack([values.columns, share]))
    return values, None


def _grams(columns: Columns, read: Reader, sample: Sample, block: Block) -> Array:
    values = read(block)[0]
    return grams(columns, sample.matrix(values, sample.rows(values)))


def _first_order(design: Design, piece: Piece) -> dict[Less, Array]:
    credits = {less: design.centred(piece.sources, sums) for (less, _), sums in piece.moments.items()}
    return {cast(Less, less): each @ each.T for less, each in credits.items()}


def _probe(
    read: Reader, sample: Sample, residuals: Array, beta: int, words: int, enrolled: float, block: Block
) -> _Probed:
    """Σ_i r_i e_m(ε; N_i) for random signs ε. Its mean square is Q_m."""
    values = read(block)[0]
    rows = sample.rows(values)
    matrix = sample.matrix(values, rows) @ residuals
    probes = np.zeros((beta - 1, 64 * words, matrix.shape[1]))
    if beta > 1:
        seeds, column = np.unique(np.asarray(block.ties.edge["seed"]), return_inverse=True)
        edges = adjacency(block.ties.indptr, column, len(seeds))
        degree = take(block.degree, rows)[:, None]
        for word in range(words):
            for byte, bits in enumerate(random_words(seeds, word, 1).view(np.uint8).T, 8 * word):
                treated = take(edges @ np.unpackbits(bits[:, None], axis=1), rows)
                for order, product in enumerate(products_from_counts(treated, degree, 0.5, 1.0, beta)[2:]):
                    probes[order, 8 * byte : 8 * byte + 8] = product.T @ matrix
    sampling = (matrix.T * take(_sampling(block, enrolled), rows)) @ matrix
    return _Probed(probes, sampling)
