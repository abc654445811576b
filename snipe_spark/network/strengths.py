"""What the weights of a block's edges are for: pruning, bands of strength, and weighted exposure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from snipe_spark.core.arrays import Array, row_sums
from snipe_spark.designs.base import Design, Ties
from snipe_spark.network.blocks import Block, GraphFacts, WeightRange
from snipe_spark.stats.neighbourhoods import EdgeSubset

DROPPED = EdgeSubset("all", "dropped")
EXPOSURE = EdgeSubset("all", "exposure")
STRENGTH = "strength"  # among the multipliers: the weights themselves
DROPPED_WEIGHT = "dropped weight"  # among what a pruned block has derived
_BANDS = 4


def band_subset(band: int) -> EdgeSubset:
    return EdgeSubset("all", f"band {band}")


def _rounded(weights: Array) -> Array:
    """Down to two significant digits, so that bands start at round numbers."""
    step = 10.0 ** (np.floor(np.log10(np.maximum(weights, 1e-290)) + 1e-9) - 1)
    return np.asarray(np.floor(weights / step + 1e-9) * step)


def strength_facts(ties: Ties) -> GraphFacts:
    weight = np.asarray(ties.edge["w"])
    others = ~ties.is_own
    is_kept = np.asarray(ties.edge["kept"]) if "kept" in ties.edge.column_names else np.True_
    kept = weight[others & is_kept]
    values, counts = np.unique(_rounded(kept), return_counts=True)
    strengths = {float(f"{value:.2g}"): count for value, count in zip(values, counts.tolist(), strict=True)}
    return GraphFacts(
        weight=float(weight @ others),
        kept_weight=float(kept.sum()),
        kept_range=WeightRange.of(kept),
        dropped_range=WeightRange.of(weight[others & ~is_kept]),
        strengths=strengths,
    )


def band_starts(counts: Mapping[float, int]) -> list[float]:
    """Bands with about as many edges each; one for each weight, if there are that few."""
    values = sorted(counts)
    if len(values) <= _BANDS:
        return values
    before = np.cumsum([0, *(counts[value] for value in values)])
    cuts = (1 + np.abs(before[1:-1] - before[-1] * band / _BANDS).argmin() for band in range(1, _BANDS))
    return [values[place] for place in sorted({0, *cuts})]


def band_names(starts: Sequence[float]) -> list[str]:
    return [f"{low:g} to under {high:g}" for low, high in pairwise(starts)] + [
        f"{low:g} and over" for low in starts[-1:]
    ]


def with_dropped_subset(design: Design, block: Block) -> Block:
    """Of a block that still has all its edges."""
    return _multiplied(design, block, {DROPPED.multiplier: ~np.asarray(block.ties.edge["kept"])})


def pruned(design: Design, starts: Sequence[float], exposure: bool, block: Block) -> Block:
    """The kept edges, with a subset for each band and, if asked, for weighted `exposure`."""
    indptr, edge, own_edge, _ = block.ties
    if "kept" in edge.column_names:
        kept = np.asarray(edge["kept"])
        before = np.concatenate([[0], np.cumsum(kept)]).astype(indptr.dtype)
        ties = Ties(before[indptr], edge.filter(kept), None if own_edge is None else before[own_edge])
        lost = row_sums(indptr, np.asarray(edge["w"]) * ~(kept | block.ties.is_own))
        block = replace(block, source=block.source[kept], ties=ties, derived={DROPPED_WEIGHT: lost})
    ties = block.ties
    is_own = ties.is_own
    strength = np.asarray(ties.edge["w"]) * ~is_own
    band = np.searchsorted(starts, _rounded(strength) * (1 + 1e-9), side="right") - 1
    block = _multiplied(
        design, block, {band_subset(k).multiplier: (band == k) & ~is_own for k in range(len(starts))}
    )
    block = replace(
        block, ties=block.ties._replace(multipliers={**block.ties.multipliers, STRENGTH: strength})
    )
    if not exposure:
        return block
    precision = design.draws(ties.edge).precision(design.comparisons[0].contrast)
    spread = np.divide(strength, precision, out=np.zeros(len(strength)), where=np.asarray(precision) > 0)
    total, squares = (row_sums(ties.indptr, each) for each in (strength * (spread > 0), strength * spread))
    u = spread * np.repeat(
        np.divide(total, squares, out=np.zeros(len(total)), where=squares > 0), block.degree
    )
    multipliers = {**block.ties.multipliers, EXPOSURE.multiplier: u + is_own}
    return replace(block, ties=block.ties._replace(multipliers=multipliers))


def _multiplied(design: Design, block: Block, subsets: Mapping[str, Array]) -> Block:
    ties = design.multiplied(block.ties, subsets)
    edge = ties.edge.drop_columns([name for name in ("w", "kept") if name in ties.edge.column_names])
    return replace(block, ties=ties._replace(edge=edge))
