"""How some sources were treated, as the mean-zero contrasts that every weight is built from.

A design has one *contrast* ξ for each thing that it compares with control: one for coins, one for each arm.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array, Value
from snipe_spark.stats.products import precision, xi


class Factor(NamedTuple):
    """What each source contributes to a product."""

    contrast: int
    share: float | None = None  # (π − p)ξ for a launch to this share: the method's a at 1, and its b at 0
    standard: bool = False  # with no share: ξ at unit variance, and not ξ itself
    segment: int | None = None  # the launch is to the sources of this segment alone


@dataclass(frozen=True)
class Draws:
    """Independent coins. With several contrasts, each source fell into one arm or into control."""

    treated: Sequence[Array]  # by contrast
    p: Sequence[Value]
    reach: Value | None = None  # how many neighbours each source stands for, if not just itself
    segment: Array | None = field(default=None, kw_only=True)  # for launches to one

    @property
    def control(self) -> Value:
        return 1 - sum(self.p)

    def xi(self, contrast: int) -> Array:
        z = self.treated[contrast]
        p = self.p[contrast]
        if len(self.p) == 1:
            return xi(z, p)
        inverse = self._inverses(contrast)
        untreated = ~np.any(self.treated, axis=0)
        return np.asarray(z * inverse[0] - untreated * inverse[1])

    def excess(self, contrast: int) -> Array:
        return np.asarray(self.treated[contrast] - self.p[contrast])

    def _inverses(self, contrast: int) -> tuple[Value, Value]:
        """1/p and 1/(p of control); 0 for a source that was not randomised."""
        p = self.p[contrast]
        control = self.control
        both = np.asarray(p * control)
        scale = np.divide(1, both, out=np.zeros_like(both), where=both > 0)
        return control * scale, p * scale

    def precision(self, contrast: int) -> Value:
        """The variance of ξ."""
        return precision(self.p[0]) if len(self.p) == 1 else sum(self._inverses(contrast))

    def variance(self, slopes: Mapping[int, Array]) -> Array:
        """Of Σ ξ × slope, summed over the sources, which lie along the last axis."""
        own = sum(slope**2 * self._inverses(contrast)[0] for contrast, slope in slopes.items())
        return np.asarray(np.asarray(own + sum(slopes.values()) ** 2 * self._inverses(0)[1]).sum(axis=-1))

    def loading(self, factor: Factor, *, own: bool = False) -> dict[int, Value]:
        """A factor as a multiple of each contrast. `own` is for a source's effect on itself."""
        if factor.share is None:
            spread = np.sqrt(np.maximum(self.precision(factor.contrast), 1)) if factor.standard else 1.0
            return {factor.contrast: 1 / spread}
        launched = self._share(factor) * (1 if own or self.reach is None else self.reach)
        return self._withdrawn(factor.contrast) | {factor.contrast: launched - self.p[factor.contrast]}

    def _share(self, factor: Factor) -> Value:
        share = factor.share or 0.0
        return share if factor.segment is None else share * np.asarray(self.segment == factor.segment)

    def _withdrawn(self, contrast: int) -> dict[int, Value]:
        """A launch of one arm takes the others away."""
        return {other: -p for other, p in enumerate(self.p)}

    def factor(self, factor: Factor, *, own: bool = False) -> Value:
        first, *rest = (by * self.xi(contrast) for contrast, by in self.loading(factor, own=own).items())
        return sum(rest, first)

    def as_multiple(self, factor: Factor) -> tuple[Factor, float]:
        """Under one p all factors are multiples of ξ, so one set of products serves them all."""
        if len(self.p) > 1 or self.reach is not None or np.ndim(self.p[0]) or factor.segment is not None:
            return factor, 1.0
        return Factor(0), float(self.loading(factor)[0])


@dataclass(frozen=True)
class SampledDraws(Draws):
    """Sources that were enrolled with this `chance`, whose ξ then stands for those that were not."""

    chance: Value = 1.0

    def xi(self, contrast: int) -> Array:
        return np.asarray(super().xi(contrast) / self.chance)

    def precision(self, contrast: int) -> Value:
        return super().precision(contrast) / self.chance**2

    def variance(self, slopes: Mapping[int, Array]) -> Array:
        return super().variance({contrast: slope / self.chance for contrast, slope in slopes.items()})

    def loading(self, factor: Factor, *, own: bool = False) -> dict[int, Value]:
        if factor.share is None:
            return super().loading(factor)
        tested = {contrast: -p * self.chance for contrast, p in enumerate(self.p)}
        return tested | {factor.contrast: self._share(factor) + tested[factor.contrast]}

    def as_multiple(self, factor: Factor) -> tuple[Factor, float]:
        return factor, 1.0
