"""What the pairs of parties add: their scores' covariance, and the tests along earlier ties."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.credits import Column, Series
from snipe_spark.analysis.parties.table import Fitted
from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary
from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.partitioning import is_sampled, positions_by_block
from snipe_spark.stats.draws import Factor
from snipe_spark.stats.scores import ScoreSummary


@dataclass(frozen=True)
class Ties(Summary):
    """Over the sampled sources. The dicts are by series and contrast."""

    covariance: dict[tuple[Series, int], float]  # Σ ξ_a ξ_b Y_ab (r_a + r_b − Y_ab), over ordered pairs
    # The scores of old contacts' events without the source, and then of what may predict those.
    third_parties: dict[tuple[Series, int], ScoreSummary]
    alike: Array  # old pairs of coins, and the sum of their products at unit variance


def tie_sums(
    engine: Engine,
    design: Design,
    fitted: Dataset[Fitted],
    series: Sequence[Series],
    blocks: int,
    share: float,
) -> Ties | None:
    sent = fitted.flat_map(partial(_to_sources, design, series, blocks))
    homes = fitted.map(lambda block: (block.block, block._replace(sums={}, pairs=None)))
    return engine.shuffle([homes, sent], blocks).reduce(partial(_summed, design, series, blocks, share))


def _coins(design: Design, sources: pa.Table) -> dict[str, Array]:
    draws = design.draws(sources)
    standard = np.asarray(draws.factor(Factor(0, standard=True)))
    return {"standard": standard} | {f"xi {c}": draws.xi(c) for c in range(design.contrasts)}


def _to_sources(
    design: Design, series: Sequence[Series], blocks: int, block: Fitted
) -> Iterator[tuple[int, Any]]:
    """Each pair with what its `other` has."""
    if block.pairs is None:
        return
    other = np.asarray(block.pairs["other"]) // blocks
    found = {name: np.asarray(block.pairs[name]) for name in block.pairs.column_names}
    found |= {name: coin[other] for name, coin in _coins(design, block.sources).items()}
    for place, each in enumerate(series):
        residuals = block.residuals[each]
        found[f"residual {place}"] = residuals.slopes.sum(axis=0)[other]
        found[f"uncrowded {place}"] = (residuals.predicted - block.sums.get(Column(each, "crowded"), 0))[
            other
        ]
    for home, rows in positions_by_block(found["source"] % blocks, blocks):
        yield home, {name: values[rows] for name, values in found.items()}


def _summed(
    design: Design, series: Sequence[Series], blocks: int, share: float, group: tuple[int, list[Any]]
) -> Ties | None:
    block, *messages = group[1]
    if not messages:
        return None
    pairs = {name: np.concatenate([each[name] for each in messages]) for name in messages[0]}
    source = pairs["source"] // blocks
    old = pairs["old"] > 0
    draws = design.draws(block.sources)
    sampled = is_sampled(block.sources["id"], share)

    def over_contacts(values: Array | None) -> Array:
        return np.bincount(source[old], None if values is None else values[old], len(block.sources))

    covariance = {}
    third_parties = {}
    for place, each in enumerate(series):
        shared = pairs[f"window {place}"]
        residuals = block.residuals[each].slopes.sum(axis=0)[source] + pairs[f"residual {place}"]
        elsewhere = over_contacts(pairs[f"uncrowded {place}"] - shared)
        slopes = np.array([elsewhere, sampled, over_contacts(None), over_contacts(pairs[f"before {place}"])])
        slopes = design.centred(block.sources, slopes)
        for contrast in range(design.contrasts):
            xi = draws.xi(contrast)
            covariance[each, contrast] = float(
                (xi[source] * pairs[f"xi {contrast}"]) @ (shared * (residuals - shared))
            )
            third_parties[each, contrast] = ScoreSummary.of_slopes(slopes, xi, draws.precision(contrast))
    products = (_coins(design, block.sources)["standard"][source] * pairs["standard"])[old]
    return Ties(covariance, third_parties, np.array([products @ products, products.sum()]))
