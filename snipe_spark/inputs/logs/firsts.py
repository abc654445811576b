"""Each user's first exposure."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array


class Firsts(NamedTuple):
    """Of a log that holds every row of each of its users."""

    of_row: Array  # for each row, the row of its user's first exposure
    switches: Array  # for each user who saw another arm, the earliest such row
    opening: Array  # the further rows at the very time of their user's first

    @staticmethod
    def of(user: Array, at: Array, arm: Array) -> Firsts:
        """`user` is a number from 0 up. In a log of many experiments, a user has one for each."""
        ordered = np.sort(user)
        # Only the users with several rows need the slow sort.
        several = np.flatnonzero(np.isin(user, ordered[1:][ordered[1:] == ordered[:-1]]))
        order = several[np.lexsort((at[several], user[several]))]
        opens = np.diff(user[order], prepend=-1) != 0
        first = order[opens][np.cumsum(opens) - 1]
        of_row = np.arange(len(user))
        of_row[order] = first
        moved = order[arm[order] != arm[first]]
        switches = moved[np.diff(user[moved], prepend=-1) != 0]
        return Firsts(of_row, switches, order[~opens & (at[order] == at[first])])

    @property
    def rows(self) -> Array:
        return np.flatnonzero(self.of_row == np.arange(len(self.of_row)))

    def tied(self, values: Array) -> Array:
        """The first rows of the users who have two of these values at their first time."""
        first = self.of_row[self.opening]
        return np.unique(first[values[self.opening] != values[first]])
