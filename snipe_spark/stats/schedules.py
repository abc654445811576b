"""What a switchback's schedule shows of how it was drawn, where that was not by independent coins."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, chdtrc, pdtrc

from snipe_spark.core.arrays import Array, kinds
from snipe_spark.stats.intervals import p_value

# Independent coins fall into such a pattern less often than this. Fourteen that alternate are just beyond.
UNLIKELY = math.log(3e-4)
_LONGEST_RUN = 48
_ALIKE = 0.05  # a correlation that is too small to matter
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Flips(NamedTuple):
    """In the order of their places, and then of time."""

    place: Array
    time: Array
    arm: Array  # 0 for control
    chances: Array  # arms × flips, with control first

    def among(self, rows: Array) -> Flips:
        return Flips(*(each[..., rows] for each in self))

    @property
    def turn(self) -> Array:
        """Each one's number within its place."""
        return np.arange(len(self.place)) - np.searchsorted(self.place, self.place)


class Grouping(NamedTuple):
    number: Array  # of each flip's group, from 0
    name: str  # completes "one coin for …" and "a fixed number in …"
    log_chance: float  # of its pattern, under independent coins
    periods: int = 1  # in each group, where those are runs within a place


def _runs(flips: Flips) -> Iterator[tuple[Array, str, int]]:
    """Each way to cut the places' periods into runs of equal length, and last the whole places."""
    turn = flips.turn
    most = int(turn.max()) + 1
    lengths = {*range(2, _LONGEST_RUN + 1), *(k * 24 for k in (3, 4, 7, 12))}
    early = slice(None) if len(turn) < 10_000 else slice(5000)
    for length in sorted(each for each in lengths if each < most):
        number = np.cumsum(turn[early] % length == 0) - 1
        if _could_have_a_pattern(flips.arm[early], number, length):
            yield np.cumsum(turn % length == 0) - 1, f"each {length} periods of a place", length
    yield np.cumsum(turn == 0) - 1, "each place", most


def _could_have_a_pattern(arm: Array, number: Array, length: int) -> bool:
    """A quick look, which spares a long schedule most of the tests."""
    counts = np.bincount(number, arm == 0)[np.bincount(number) == length]
    return not len(counts) or bool(np.ptp(counts) <= 1 or np.isin(counts, (0, length)).all())


def _all_alike(flips: Flips, number: Array) -> float:
    """The log of the chance that each group has one arm; 0 if one has several."""
    first = np.empty(number.max() + 1, flips.arm.dtype)
    first[number] = flips.arm
    if (first[number] != flips.arm).any():
        return 0.0
    logs = [np.bincount(number, np.log(np.maximum(each, 1e-300))) for each in flips.chances]
    return float(np.logaddexp.reduce(logs).sum())


def _twins(flips: Flips) -> Grouping:
    """Places whose schedules are the same, if more of them are than chance would have it."""
    words = (flips.time.astype(np.uint64) * np.uint64(16) + flips.arm.astype(np.uint64)) * _MIXER
    starts = np.flatnonzero(flips.turn == 0)
    twin = kinds(np.add.reduceat((words ^ words >> np.uint64(31)) * _MIXER, starts))[0]
    agree = np.exp(np.add.reduceat(np.log((flips.chances**2).sum(axis=0)), starts))
    repeats = len(twin) - twin.max() - 1
    chance = pdtrc(repeats - 1, (len(twin) - 1) / 2 * agree.sum()) if repeats else 1.0
    number = kinds(np.repeat(twin, np.diff(starts, append=len(words))), flips.time)[0]
    return Grouping(number, "each period of several places", math.log(max(chance, 1e-300)))


def shared_coins(flips: Flips) -> tuple[list[Grouping], Array, Flips]:
    """The groups of rows that one coin decided: what was found, each row's coin, and the coins."""
    found = []
    coin = np.arange(len(flips.arm))

    def take(*groupings: Grouping) -> None:
        nonlocal coin, flips
        if (best := min(groupings, key=lambda each: each.log_chance)).log_chance < UNLIKELY:
            found.append(best)
            first = np.unique(best.number, return_index=True)[1]
            flips = flips.among(first)
            if best.name == everywhere:
                flips = flips._replace(place=np.zeros(len(first), int))
            order = np.lexsort((flips.time, flips.place))
            coin, flips = np.argsort(order)[best.number[coin]], flips.among(order)

    everywhere = "each period of all places"
    at_once = kinds(flips.time)[0]
    take(Grouping(at_once, everywhere, _all_alike(flips, at_once)))
    take(*(Grouping(number, name, _all_alike(flips, number), size) for number, name, size in _runs(flips)))
    take(_twins(flips))
    return found, coin, flips


def alternates(flips: Flips) -> bool:
    """Whether every place takes its arms in turn."""
    arms = len(flips.chances)
    turn = flips.turn
    later = np.flatnonzero(turn > 0)
    again = np.flatnonzero(turn >= arms)
    if (flips.arm[later] == flips.arm[later - 1]).any() or (
        flips.arm[again] != flips.arm[again - arms]
    ).any():
        return False
    return bool(np.log(flips.chances[flips.arm[later], later]).sum() < UNLIKELY)


def _balanced(flips: Flips, number: Array, least: int = 1) -> float:
    """The log of the chance that each group has as near its share of each arm as can be; 0 if one has not.

    Groups below the `least` size may have been cut short.
    """
    size = np.bincount(number)
    whole = size >= least
    expected = [np.bincount(number, each)[whole] for each in flips.chances]
    for arm, each in enumerate(expected):
        if (np.abs(np.bincount(number, flips.arm == arm)[whole] - each) > 1 - 1e-6).any():
            return 0.0
    size, mean = size[whole], expected[0].round(6)
    below = np.where(mean >= 1, bdtr(np.maximum(np.floor(mean) - 1, 0), size, mean / size), 0)
    return float(np.log(bdtr(np.ceil(mean), size, mean / size) - below).sum())


def fixed_counts(flips: Flips) -> Grouping:
    """The likeliest blocks. Those within a place come first, as only they can bias the estimate."""
    within = min(
        (
            Grouping(number, name, _balanced(flips, number, 1 if name == "each place" else size))
            for number, name, size in _runs(flips)
        ),
        key=lambda each: each.log_chance,
    )
    at_once = kinds(flips.time)[0]
    across = Grouping(at_once, "each period", _balanced(flips, at_once))
    return across if across.log_chance < UNLIKELY <= within.log_chance else within


def dependence(flips: Flips, stratum: Array | None) -> tuple[float, str]:
    """A p-value for the coins being as independent as their strata let them, and which coins are least so."""
    p = flips.chances[0]
    coin = ((flips.arm == 0) - p) / np.sqrt(p * (1 - p))
    coin -= coin.mean()  # a wrong share is for another check to find
    size = np.ones(len(p)) if stratum is None else np.bincount(stratum)[stratum]
    found = []
    turn = flips.turn
    for lag in (1, 2):
        later = np.flatnonzero(turn >= lag)
        together = np.zeros(len(later), bool) if stratum is None else stratum[later] == stratum[later - lag]
        total = (coin[later] * coin[later - lag] + together / np.maximum(size[later] - 1, 1)).sum()
        if abs(total) > _ALIKE * len(later):
            way = "more" if total > 0 else "less"
            said = f"Periods that {'follow each other' if lag == 1 else 'are two apart'} are in one arm {way}"
            found.append((p_value(total / math.sqrt(len(later))), said))
    at_once = kinds(flips.time)[0]
    places = np.bincount(at_once)
    squares = (np.bincount(at_once, coin) ** 2 / places)[places * min(p.min(), 1 - p.max()) >= 2]
    if len(squares):
        found.append((float(chdtrc(len(squares), squares.sum())), "Places are in one arm at once more"))
    least, said = min(found, default=(1.0, ""))
    return min(1.0, 3 * least), said
