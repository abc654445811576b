"""The correction for curved spillovers: a table by degree and treated count, fixed before treatment.

It is orthogonal to 1 and to every single treatment, so it has mean zero for every first-order outcome.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import comb, gammaln, xlogy

from snipe_spark.core.arrays import Array
from snipe_spark.stats.adjustment import regress, residual_coefficients
from snipe_spark.stats.draws import Draws
from snipe_spark.stats.neighbourhoods import OTHERS, Counted, Neighbourhoods
from snipe_spark.stats.weights import Moment, Slope

THRESHOLDS = (0.5, 0.25, 0.75)
_SMOOTH = 10  # the shapes that are corrected for. Steps at the thresholds follow, and are only tested
_SHAPES = _SMOOTH + len(THRESHOLDS)
# Being exact for ten shapes that are nearly alike costs much variance for little bias. This ridge trades
# the two evenly for a curve of √3 standard deviations of the noise, and fades as the units grow in number.
_RIDGE = 1 / 3
_STEADY = 1e-7  # a ridge, as the shapes are alike almost to rounding
_LEAST_UNREACHED = 15
_Counts = tuple[tuple[int, int], ...]  # of units, by their number of other sources


def _shapes(degree: int) -> Array:
    """Treated count × shape."""
    t = np.arange(degree + 1.0)
    s = t / degree
    of_share = [np.sqrt(s), s**2, s**3]
    smooth = [t > 0, 1 - 0.7**t, *of_share, s**4, s**5, *(np.log(degree) * each for each in of_share)]
    return np.column_stack([*smooth, *(s > threshold for threshold in THRESHOLDS)])


@lru_cache(maxsize=1024)
def _binomial(degree: int, p: float) -> Array:
    t = np.arange(degree + 1.0)
    ways = gammaln(degree + 1) - gammaln(t + 1) - gammaln(degree - t + 1)
    chance = np.exp(ways + xlogy(t, p) + xlogy(degree - t, 1 - p))
    return np.asarray(chance / chance.sum())


@lru_cache(maxsize=1024)
def _curvatures(degree: int, p: float) -> Array:
    """Each shape less its best straight line under this p."""
    chance = _binomial(degree, p)
    excess = np.arange(degree + 1) - degree * p
    centred = (shapes := _shapes(degree)) - chance @ shapes
    return np.asarray(centred - np.outer(excess, (chance * excess) @ centred / (degree * p * (1 - p))))


@dataclass(frozen=True)
class Curvature:
    """c(t, d), over a unit's other sources. With a `step`, c(t + step, d) − c(t, d)."""

    mix: tuple[float, ...]  # of the shapes
    step: int = 0

    def table(self, degree: int, p: float) -> Array:
        """By treated count."""
        return np.asarray(_curvatures(degree, p) @ self.mix)

    def values(self, hoods: Neighbourhoods) -> Array:
        assert isinstance(hoods, Counted)
        degree = hoods.size(OTHERS)
        treated = hoods.treated(OTHERS).astype(np.int64)
        present = np.flatnonzero(np.bincount(degree))
        tables = [self.table(d, hoods.p) if d > 1 else np.zeros(d + 1) for d in present.tolist()]
        start = np.zeros(present[-1] + 1, dtype=np.int64)
        start[present] = np.cumsum(present + 1) - present - 1
        table = np.concatenate(tables)
        row = start[degree]
        if not self.step:
            return np.asarray(table[row + treated])
        return np.asarray(table[row + np.clip(treated + self.step, 0, degree)] - table[row + treated])

    def slopes(self, sources: Draws) -> Iterator[Slope]:
        z = sources.treated[0]
        spread = 1 / sources.precision(0)
        yield 0, Moment(OTHERS, replace(self, step=-1)), -spread * z
        yield 0, Moment(OTHERS, replace(self, step=1)), spread * (1 - z)


@lru_cache(maxsize=64)
def _gram(counts: _Counts, p: float) -> Array:
    """Σ E[c cᵀ] over the units."""
    each = (units * (_curvatures(d, p).T * _binomial(d, p)) @ _curvatures(d, p) for d, units in counts)
    return sum(each, np.zeros((_SHAPES, _SHAPES)))


@lru_cache(maxsize=256)
def _missed(counts: _Counts, p: float, start: float, stop: float) -> Array:
    """By first order, of each shape's rise between two shares."""
    each = (units * (_binomial(d, stop) - _binomial(d, start)) @ _curvatures(d, p) for d, units in counts)
    return sum(each, np.zeros(_SHAPES))


@dataclass(frozen=True)
class Curves:
    """The corrections for a set of units, from how many of them have each number of other sources."""

    units_by_degree: Mapping[int, int]
    p: float

    @property
    def _counts(self) -> _Counts:
        return tuple((degree, units) for degree, units in sorted(self.units_by_degree.items()) if degree > 1)

    def correction(self, rollout: float, since: float | None = None) -> Curvature:
        """For what first order misses of μ(`rollout`), or of μ(`rollout`) − μ(`since`), in each shape."""
        missed = _missed(self._counts, self.p, self.p if since is None else since, rollout)[:_SMOOTH]
        mix = regress(_gram(self._counts, self.p)[:_SMOOTH, :_SMOOTH] + _RIDGE * np.eye(_SMOOTH), missed)
        return Curvature((*mix.tolist(), *[0.0] * len(THRESHOLDS)))

    def steps(self) -> Iterator[tuple[float, Curvature, float]]:
        """Each threshold whose step the shapes cannot follow, and what they leave of it.

        Last comes the bias of the corrected total, for each 1 of the mean of Y × what is left.
        """
        gram = _gram(self._counts, self.p)
        missed = _missed(self._counts, self.p, 0.0, 1.0)
        biases = gram @ self.correction(1.0, 0.0).mix - missed
        left = residual_coefficients(
            gram + np.diag(_STEADY * np.diagonal(gram)), np.eye(_SHAPES)[:, _SMOOTH:], range(_SMOOTH)
        )
        for threshold, mix, bias, own in zip(
            THRESHOLDS, left.T, biases[_SMOOTH:], gram[_SMOOTH:], strict=True
        ):
            if own @ mix > 1:
                yield threshold, Curvature(tuple(mix.tolist())), float(bias / (own @ mix))

    def mean_product(self, first: Curvature, second: Curvature) -> float:
        product = np.array(first.mix) @ _gram(self._counts, self.p) @ second.mix
        return float(product) / sum(self.units_by_degree.values())

    @property
    def shows_no_friend(self) -> bool:
        """Whether enough units should have no treated neighbour for their outcome to be measured."""
        return (
            sum(n * (1 - self.p) ** d for d, n in self.units_by_degree.items() if d > 1) >= _LEAST_UNREACHED
        )

    def mean_order(self, curvature: Curvature) -> float:
        """How many times, on average, the squared scores count its terms."""
        counted = squares = 0.0
        for d, units in self.units_by_degree.items():
            if d > 1:
                table = curvature.table(d, self.p)
                pq = self.p * (1 - self.p)
                counted += units * d * pq * float(_binomial(d - 1, self.p) @ np.diff(table) ** 2)
                squares += units * float(_binomial(d, self.p) @ table**2)
        return counted / squares if squares else 1.0


ANY_FRIEND = Curvature((1.0, *[0.0] * (_SHAPES - 1)))


def missed_by_polynomial(order: int, degree: Array, units: Array, p: float) -> float:
    """What first order misses of the total, for each 1 of the mean of Y e_m/dᵐ with ξ at unit variance.

    That is if every unit has the same multiple of e_m/dᵐ in its outcome.
    """
    sets = comb(degree, order) / degree**order
    pq = p * (1 - p)
    seen = float(units @ (sets / degree**order)) * pq ** (order / 2)
    return float(units @ sets) * ((1 - p) ** order - (-p) ** order) / seen if seen else 0.0


def missed_by_saturation(degree: Array, units: Array, p: float) -> float:
    """The same for the shape 1 − 0.7ᵗ, and the mean of Y e_2 (1 − 0.3 p)ᵈ."""
    fading = 1 - 0.3 * p
    units = units[degree > 1]
    degree = degree[degree > 1]
    seen = -0.09 * p * (1 - p) * float(units @ (comb(degree, 2) * fading ** (2 * degree - 2)))
    missed = float(units @ (1 - 0.7**degree - 0.3 * degree * fading ** (degree - 1)))
    return missed / min(seen, -1e-300)
