"""The left-out prediction: each source's credit less a fit to the units that it does not reach.

That source's coin cannot have moved those units, so taking the prediction off adds no bias. Arrays hold a
batch of sources: `rows` is sources × their units × columns, with the intercept first and zeros as padding,
and `weights` is sources × sums × units.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.stats.adjustment import whitener

# None of these touches the estimate's mean. `benchmarks.precision errors` measures what they do to its error.
SOLVED_LEVERAGE = 0.05  # below it, leaving a source's units out hardly moves the fit, so no system is solved
RIDGE = 0.01  # drops what only the units left out can show, such as the slope out to a hub
SHRINKAGE = 3  # a group's mean is taken as if it had this many more members, at the next group's mean
SHRINKAGE_A_UNIT = 0.3  # and so many for each that it predicts, so that a few odd ones cannot speak for many
_ROUNDING = 1e-10


class GroupMeans(NamedTuple):
    """Σ weight × the mean of a unit's groups outside the reach, as `outside` less `inside` @ rows."""

    outside: Array  # sources × sums × columns, from whole groups
    inside: Array  # like the weights: what each unit that is reached counts for in those
    asked: Sequence[Array]  # by grouping, like the weights: what each unit asks of every other member


def group_means(rows: Array, weights: Array, groups: Array, totals: Array) -> GroupMeans:
    """A group with few members outside the reach leaves more of the prediction to the next grouping.

    `groups` has each unit's row of the `totals` in each grouping. Those sum the columns over a group.
    """
    size = rows[..., 0]
    unpredicted = size.copy()
    outside = np.zeros((*weights.shape[:2], rows.shape[2]))
    inside = np.zeros_like(weights)
    by_grouping = []
    for group in np.moveaxis(groups, 2, 0):
        whole = totals.take(group, axis=0)
        cell = _cells(group)
        reached = _cell_sums(cell, size)
        left = whole[..., 0] - reached
        each = unpredicted / (left + SHRINKAGE + SHRINKAGE_A_UNIT * reached)
        unpredicted -= each * left
        asked = weights * each[:, None]
        outside += asked @ whole
        for place in range(weights.shape[1]):
            inside[:, place] += _cell_sums(cell, asked[:, place])
        by_grouping.append(asked)
    return GroupMeans(outside, inside, by_grouping)


def _cells(group: Array) -> Array:
    """Numbers each source's distinct groups. Sorting such short rows is quicker than a hash."""
    bits = group.shape[1].bit_length()
    key = np.left_shift(group, bits, dtype=np.int64) | np.arange(group.shape[1])
    key.sort(axis=1)
    place = (key & (1 << bits) - 1) + np.arange(0, key.size, key.shape[1])[:, None]
    key >>= bits
    is_new = np.ones(key.shape, bool)
    np.not_equal(key[:, 1:], key[:, :-1], out=is_new[:, 1:])
    cell = np.empty(key.size, np.int64)
    cell[place.ravel()] = np.cumsum(is_new)
    return cell


def _cell_sums(cell: Array, values: Array) -> Array:
    return np.bincount(cell, values.ravel()).take(cell).reshape(values.shape)


class Regression(NamedTuple):
    """Weighted least squares over all units. Its columns are the predictors, and then the outcomes."""

    white: Array  # predictors × directions, in which their Gram matrix is the identity
    cross: Array  # XᵀV × all the columns
    centres: Array  # what was taken from each outcome

    @staticmethod
    def of(gram: Array, centres: Array, used: Array) -> Regression:
        """From the weighted Gram matrix of the columns. `used` has a flag for each predictor."""
        cross = gram[: len(used)]
        return Regression(whitener(cross[:, : len(used)] * np.outer(used, used)), cross, centres)

    @property
    def predictors(self) -> int:
        return len(self.white)

    @property
    def residuals(self) -> Array:
        """Columns × outcomes: each outcome less its fit on all the units."""
        slopes = self.white @ (self.white.T @ self.cross[:, self.predictors :])
        return np.vstack([-slopes, np.eye(len(self.centres))])

    def leverages(self, units: Array, importance: Array) -> Array:
        whitened = units[:, : self.predictors] @ self.white
        return np.asarray(importance * np.einsum("up,up->u", whitened, whitened))

    def left_out(self, sums: Array, rows: Array, importance: Array, leverage: Array) -> tuple[Array, Array]:
        """Each outcome's sums less their prediction, which is t · Σ v x y over the other units; and t.

        `sums` is sources × sums × columns, and `leverage` that of each source's units together.
        """
        x = slice(self.predictors)
        y = slice(self.predictors, None)
        t = _times(sums[..., x], self.white)
        if (heavy := np.flatnonzero(leverage > SOLVED_LEVERAGE)).size:
            u = rows[heavy, :, x] @ self.white * np.sqrt(importance[heavy, :, None])
            remaining = np.eye(self.predictors) - (1 - RIDGE) * (u.swapaxes(1, 2) @ u)
            t[heavy] = np.linalg.solve(remaining, t[heavy].swapaxes(1, 2)).swapaxes(1, 2)
        t = _times(t, self.white.T)

        wanted = [0, *range(self.predictors, rows.shape[2])]
        weighted = rows.take(wanted, axis=2)
        weighted *= importance[..., None]
        outside = self.cross[:, wanted] - rows[..., x].swapaxes(1, 2) @ weighted
        # What is left of a constant takes the mean outside, so that adding one to y changes nothing.
        constant = sums[..., :1] - t @ outside[..., :1]
        units_outside = outside[:, :1, :1]
        has_outside = units_outside > _ROUNDING * self.cross[0, 0]
        t[..., :1] += np.divide(constant, units_outside, out=np.zeros_like(constant), where=has_outside)

        credits = sums[..., y] - t @ outside[..., 1:] + ~has_outside * constant * self.centres
        level = np.abs(self.cross[0, y]) / (self.cross[0, 0] or 1)
        credits[np.abs(credits) < _ROUNDING * rows.shape[1] * level] = 0  # as for a constant outcome
        return credits, t


def _times(stack: Array, matrix: Array) -> Array:
    """As one product, where `@` would make one for each source."""
    return np.asarray(stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])
