"""Predicts each coin's credit from its place's past, in a fit that the coin cannot have moved.

The fit takes the stretches of other places, and those of its own that had ended before the coin was tossed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.places.history import History
from snipe_spark.analysis.places.line import Line
from snipe_spark.analysis.places.stretches import Stretches
from snipe_spark.core.arrays import Array
from snipe_spark.core.times import DAY
from snipe_spark.engines.partitioning import positions_by_block
from snipe_spark.stats.adjustment import regress

_FOLDS = 8  # of places. With as many, the others are enough to fit on
_EPOCHS = 32
_STRETCHES_A_PREDICTOR = 15  # that do not overlap


class Examples(NamedTuple):
    """What a fit learns from. Each array is series × stretches."""

    stretches: Stretches
    sums: Array
    just_before: Array

    def of(self, series: Sequence[int]) -> Examples:
        return Examples(self.stretches, self.sums[series], self.just_before[series])

    def among(self, rows: Array) -> Examples:
        return Examples(self.stretches.among(rows), self.sums[:, rows], self.just_before[:, rows])

    @staticmethod
    def together(parts: Sequence[Examples]) -> Examples:
        stretches, *arrays = zip(*parts, strict=True)
        return Examples(Stretches(*np.hstack(stretches)), *map(np.hstack, arrays))


@dataclass(frozen=True)
class Forecast:
    """For the series that share their predictors. It can be sent to a worker."""

    line: Line
    histories: Sequence[History]  # by series
    leading: int  # how many of them give the predictors
    usual: int  # the length of a stretch
    apart: bool  # no two places share a coin or a stratum

    @property
    def _folds(self) -> int:
        return min(self.line.places, _FOLDS) if self.apart else 1

    @property
    def _epochs(self) -> Array:
        """Where each begins."""
        count = 1 if self._folds == _FOLDS else _EPOCHS
        return np.asarray(self.line.start + (self.line.end - self.line.start) // count * np.arange(count))

    def _has_a_past(self, stretches: Stretches) -> Array:
        needed = min(max(DAY, 2 * self.usual), (self.line.end - self.line.start) // 4)
        return np.asarray(self.line.bin_of(stretches.unmoved_until) * self.line.width >= max(needed, 1))

    def _columns(self, stretches: Stretches, just_before: Array) -> tuple[Array, Array]:
        """Each series' guess, and the predictors."""
        own = [each.predictors(stretches, self.usual) for each in self.histories]
        guesses = np.array([next(each) for each in own])
        constants = np.ones(len(stretches.place)), stretches.length / self.usual
        of_the_past = chain.from_iterable(zip(*own[: self.leading], strict=True))
        return guesses, np.array([*of_the_past, *constants, *just_before[: self.leading]])

    def rehearsed(self, stretches: Stretches) -> Examples:
        """The same stretches before the test, where other places are too few."""
        line = self.line
        step = DAY * -((line.start - line.end) // DAY)
        shifts = range(step, line.end - line.origin, step) if self._folds < _FOLDS else ()
        moved = [Stretches(stretches.place, *(x - shift for x in stretches[1:])) for shift in shifts[:30]]
        found = Stretches(*map(np.concatenate, zip(stretches.among(slice(0)), *moved, strict=True)))
        found = found.among(self._has_a_past(found))
        sums = np.array([each.during(found) for each in self.histories])
        return Examples(found, sums, np.zeros_like(sums))

    def fitted(self, examples: Examples, distinct: float) -> Array:
        """Coefficients by fold and epoch. `distinct` is the share of the stretches that would not overlap."""
        used = self._has_a_past(examples.stretches) & (examples.stretches.length > 0)
        stretches, sums, just_before = examples.among(used)
        guesses, x = self._columns(stretches, just_before)
        columns = np.vstack([x, sums - guesses, np.ones(used.sum())])
        epochs = self._epochs
        grams = np.zeros((self._folds, len(epochs) + 1, len(columns), len(columns)))
        cell = stretches.place % self._folds * grams.shape[1] + np.searchsorted(epochs, stretches.until)
        for number, rows in positions_by_block(cell, grams.shape[0] * grams.shape[1]):
            grams[divmod(number, grams.shape[1])] = columns[:, rows] @ columns[:, rows].T
        whole = grams.sum(axis=1)
        others = np.array([np.delete(whole, fold, axis=0).sum(axis=0) for fold in range(self._folds)])
        known = others[:, None] + np.cumsum(grams, axis=1)[:, :-1]
        allowed = known[..., -1, -1] * distinct // (_STRETCHES_A_PREDICTOR * self.leading) * self.leading
        kept = (np.arange(len(x)) < allowed[..., None])[..., None]
        gram = known[..., : len(x), : len(x)] * kept * np.swapaxes(kept, -1, -2)
        found = regress(gram, known[..., : len(x), len(x) : -1] * kept, mixed_units=True)
        return found.reshape(-1, *found.shape[2:])

    def predicted(self, stretches: Stretches, just_before: Array, coefficients: Array, run: slice) -> Array:
        """Series × the stretches of that run."""
        stretches = stretches.among(run)
        found, x = self._columns(stretches, just_before[:, run])
        epochs = self._epochs
        fit = stretches.place % self._folds * len(epochs)
        fit += np.searchsorted(epochs, stretches.unmoved_until, "right") - 1
        for number, rows in positions_by_block(fit, len(coefficients)):
            found[:, rows] += coefficients[number].T @ x[:, rows]
        if len(early := np.flatnonzero(~self._has_a_past(stretches))):
            found[:, early] = [each.elsewhen(stretches.among(early), self.apart) for each in self.histories]
        return np.asarray(found * (stretches.length > 0))
