"""Assignments drawn again from each source's seed, so that any block can draw its own share alike."""

from __future__ import annotations

import numpy as np

from snipe_spark.core.arrays import Array

RERANDOMISATIONS = 200


def random_words(seeds: Array, first: int, count: int) -> Array:
    """Seeds × `count` 64-bit words: outputs `first` onwards of SplitMix64 (Steele, Lea and Flood, 2014)."""
    words = seeds.view(np.uint64)[:, None] + np.arange(
        first + 1, first + count + 1, dtype=np.uint64
    ) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(multiplier)
    return np.asarray(words ^ (words >> np.uint64(31)))


def random_fractions(seeds: Array, count: int) -> Array:
    """`count` × seeds, uniform on [0, 1)."""
    return np.asarray((random_words(seeds, 0, count) >> np.uint64(11)).T / 2.0**53)


def uniforms(seeds: Array) -> Array:
    """Re-randomisations × sources."""
    return np.asarray(random_words(seeds, 0, RERANDOMISATIONS // 2).view(np.uint32).T / 2.0**32)


def rerandomised_score_sums(contrast: Array, reach: Array) -> Array:
    """Σ s, Σ s² and Σ s⁴ of the first-order scores ξ·reach: (power, column, redraw).

    `contrast` is re-randomisations × sources, and `reach` columns × sources.
    """
    squares = contrast * contrast
    return np.array([reach @ contrast.T, reach**2 @ squares.T, (reach**2) ** 2 @ (squares * squares).T])
