"""The sums of all events before some points of the line. The cost does not depend on how far apart those are.

The points are cut into ranges. A range takes its events as they come, so a busy place needs no more room.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary, keyed, merge
from snipe_spark.engines.base import Dataset, Engine

_SAMPLED = 64  # points for each range, by which the ranges are chosen
_CACHED_POINTS = 500_000


class Steps(NamedTuple):
    """Some events, in the order of their keys."""

    keys: Array
    values: Sequence[Array | None]  # by series; None for 1 each

    def cut(self, start: int, stop: int) -> Steps:
        return Steps(self.keys[start:stop], [None if x is None else x[start:stop] for x in self.values])

    def add_to(self, sums: Array, cells: Array) -> None:
        """`sums` is series × cells, and the events' `cells` rise."""
        if not len(cells):
            return
        starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
        for own, values in zip(sums, self.values, strict=True):
            own[cells[starts]] += (
                np.diff(starts, append=len(cells)) if values is None else np.add.reduceat(values, starts)
            )


class _Asked(NamedTuple):
    home: int
    points: Array


class _Answered(NamedTuple):
    range: int
    answers: list[tuple[int, Array]]  # by home: series × points, of this range's events alone
    total: Array
    seen: Any


@dataclass(frozen=True)
class _Totals(Summary):
    seen: Any
    by_range: dict[int, Array] = keyed()


def running_totals(
    engine: Engine, points: Dataset[tuple[int, Array]], count: int, events: Dataset[Any], series: int
) -> tuple[Dataset[tuple[int, tuple[int, Array]]], Any]:
    """`points` has for each home some distinct ones in rising order, and about `count` in all.

    Gives messages (home, (range, series × points)). Those of the `events` that are no `Steps` are merged, and
    given too.
    """
    most = min(_CACHED_POINTS, engine.budget.cells // (series + 1))
    ranges = max(-(-count // most), engine.cores, engine.threads)
    step = max(1, count // (_SAMPLED * ranges))
    sample = np.sort(np.concatenate(points.total(lambda each: [each[1][::step]])))
    cuts = np.unique(sample[np.arange(1, ranges) * len(sample) // ranges])
    messages: list[Dataset[tuple[int, Any]]] = [
        points.flat_map(partial(_asking, cuts)),
        events.flat_map(partial(_sent, cuts)),
    ]
    answered, totals = (
        engine.stream(messages, len(cuts) + 1, tasks=ranges)
        .map(partial(_answered, series))
        .pin_with(lambda each: _Totals(each.seen, {each.range: each.total}), afresh=True)
    )
    assert totals
    by_range = [totals.by_range.get(each, np.zeros(series)) for each in range(len(cuts))]
    before = np.cumsum([np.zeros(series), *by_range], axis=0)
    return answered.flat_map(partial(_returned, before)), totals.seen


def _by_range(cuts: Array, keys: Array) -> Iterator[tuple[int, int, int]]:
    ends = pairwise([0, *np.searchsorted(keys, cuts).tolist(), len(keys)])
    return ((number, start, stop) for number, (start, stop) in enumerate(ends) if stop > start)


def _asking(cuts: Array, item: tuple[int, Array]) -> Iterator[tuple[int, _Asked]]:
    home, points = item
    return ((number, _Asked(home, points[start:stop])) for number, start, stop in _by_range(cuts, points))


def _sent(cuts: Array, item: Any) -> Iterator[tuple[int, Any]]:
    if not isinstance(item, Steps):
        return iter([(0, item)])
    return ((number, item.cut(start, stop)) for number, start, stop in _by_range(cuts, item.keys))


def _answered(series: int, group: tuple[int, Iterator[Any]]) -> _Answered:
    """The points come first."""
    asked: list[_Asked] = []
    seen = points = None
    sums = np.zeros((series, 1))

    def gathered() -> tuple[Array, Array]:
        found = np.sort(np.concatenate([np.empty(0, np.int64), *(each.points for each in asked)]))
        return found, np.zeros((series, len(found) + 1))

    for message in group[1]:
        if isinstance(message, _Asked):
            asked.append(message)
        elif isinstance(message, Steps):
            if points is None:
                points, sums = gathered()
            message.add_to(sums, np.searchsorted(points, message.keys, "right"))
        else:
            seen = merge(seen, message)
    if points is None:
        points, sums = gathered()
    sums = np.cumsum(sums, axis=1)
    answers = [(each.home, sums[:, np.searchsorted(points, each.points)]) for each in asked]
    return _Answered(group[0], answers, sums[:, -1], seen)


def _returned(before: Array, found: _Answered) -> Iterator[tuple[int, tuple[int, Array]]]:
    return ((home, (found.range, sums + before[found.range][:, None])) for home, sums in found.answers)
