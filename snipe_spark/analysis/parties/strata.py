"""What fixed counts do to the weight of an event with several parties in one stratum."""

from __future__ import annotations

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.stats.draws import Draws, SampledDraws


class Stratified:
    """Everybody's stratum, with a last row for nobody."""

    def __init__(self, stratum: Array, size: Array, draws: Draws):
        self._chance = None  # of being in a slice
        if isinstance(draws, SampledDraws):
            self._chance = np.append(np.broadcast_to(draws.chance, len(size)), 1)
        self._has_coin = np.append(np.broadcast_to(draws.precision(0), len(size)) > 0, False)
        self._stratum = np.append(stratum, 0)
        self._size = np.append(size, 1)
        self._treated = np.array([np.append(each, False) for each in draws.treated])
        shares = np.array([np.append(np.broadcast_to(p, len(size)), 0) for p in draws.p])
        self._counts = np.rint(shares * self._size)
        self._segment = None if draws.segment is None else np.append(draws.segment, -1)

    def together(self, members: Array) -> Array:
        """For each slot, how many of the event's parties are in its stratum."""
        has_coin = self._has_coin[members]
        stratum = np.unique(self._stratum[members], return_inverse=True)[1].reshape(members.shape)
        cell = stratum * members.shape[1] + np.arange(members.shape[1])
        _, place, alike = np.unique(cell[has_coin], return_inverse=True, return_counts=True)
        found = np.ones(members.shape)
        found[has_coin] = alike[place]
        return found

    def multipliers(self, members: Array, together: Array) -> Array:
        """At the first order: (m − 1)/(m − a), and 0 where the event holds a whole stratum."""
        size = self._size[members]
        return np.asarray(
            np.divide(size - 1, size - together, out=1.0 * (together == 1), where=size > together)
        )

    def have_room(self, members: Array, together: Array) -> Array:
        """By event: whether all its parties could have been in any one arm."""
        least = np.minimum(self._counts.min(axis=0), self._size - self._counts.sum(axis=0))
        return np.asarray(((together == 1) | (least[members] > together)).all(axis=0))

    def in_turn(self, members: Array) -> Draws:
        """Each slot's chances given the slots before it. Their factors then multiply as if independent."""
        has_coin = self._has_coin[members]
        treated = self._treated[:, members]
        counts = self._counts[:, members]
        size = self._size[members].astype(float)
        for slot in range(1, len(members)):
            shared = (self._stratum[members[:slot]] == self._stratum[members[slot]]) & has_coin[:slot]
            size[slot] -= shared.sum(axis=0)
            counts[:, slot] -= (treated[:, :slot] & shared).sum(axis=1)
        chances = has_coin * counts / np.maximum(size, 1)
        segment = None if self._segment is None else self._segment[members]
        if self._chance is None:
            return Draws(list(treated), list(chances), segment=segment)
        return SampledDraws(list(treated), list(chances), None, self._chance[members], segment=segment)
