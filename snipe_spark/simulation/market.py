"""A market with limited stock, and the logs of a switchback in one whose ordinary readout is too high.

Free delivery makes more visitors order. Each order keeps a courier busy, and with none free nobody can order.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.core.times import DAY
from snipe_spark.engines.partitioning import positions_by_block
from snipe_spark.options.durations import HOUR, SECOND
from snipe_spark.output.folder import Folder
from snipe_spark.output.wording import percent
from snipe_spark.simulation.generated_logs import nodes_and_seed, write_logs

FILES = "truth.json", "schedule.csv", "events.csv"
START = int(np.datetime64("2026-03-02", "us").astype(np.int64))
_MOST_PLACES = 1000


@dataclass(frozen=True)
class Market:
    """Its requests are in the order of their places, and then of time. Times are in microseconds."""

    place: Array
    time: Array
    busy: Array  # how long each would hold one of the stock
    stock: int  # of each place
    chance: Callable[
        [Array, Array], Array
    ]  # of a booking, from the treatment and the free share of the stock
    start: int
    end: int

    @cached_property
    def _turns(self) -> list[Array]:
        """Each place's first requests, then their second, and so on."""
        turn = np.arange(len(self.place)) - np.searchsorted(self.place, self.place)
        return [rows for _, rows in positions_by_block(turn, len(turn))]

    def booked(self, treated: Array | int, luck: Array) -> Array:
        """Which requests end in a booking. None is treated before the start."""
        treated = treated * (self.time >= self.start)
        free_from = np.full((self.place.max() + 1, self.stock), self.time.min())
        found = np.zeros(len(luck), bool)
        for rows in self._turns:
            place, now = self.place[rows], self.time[rows]
            stock = free_from[place]
            free = (stock <= now[:, None]).mean(axis=1)
            found[rows] = books = (free > 0) & (luck[rows] < self.chance(treated[rows], free))
            free_from[place[books], stock[books].argmin(axis=1)] = (now + self.busy[rows])[books]
        return found

    def true_lift(self, rng: np.random.Generator, repeats: int = 5) -> float:
        lucks = rng.random((repeats, len(self.time)))
        none, every = (sum(self.booked(z, x)[self.time >= self.start].sum() for x in lucks) for z in (0, 1))
        return float(every / none - 1)

    def _logs(self, treated: Array, rng: np.random.Generator) -> tuple[pa.Table, pa.Table]:
        """The requests, and those that were booked."""
        requests = pa.table({"id": np.arange(len(self.time)), "place": self.place, "time": _times(self.time)})
        events = requests.append_column("minutes", pa.array((60 * self.busy / HOUR).round(1)))
        return requests, events.filter(self.booked(treated, rng.random(len(self.time)))).sort_by("time")

    def by_request(self, rng: np.random.Generator) -> tuple[pa.Table, pa.Table]:
        """The exposures and the events."""
        treated = rng.integers(2, size=len(self.time))
        requests, events = self._logs(treated, rng)
        return requests.append_column("treatment", pa.array(treated)).filter(self.time >= self.start), events

    def switchback(self, period: int, rng: np.random.Generator) -> tuple[pa.Table, pa.Table]:
        """The schedule and the events."""
        treated = rng.integers(2, size=(self.place.max() + 1, -((self.start - self.end) // period)))
        place, turn = np.indices(treated.shape).reshape(2, -1)
        since = self.start + turn * period
        schedule = {
            "place": place,
            "time": _times(since),
            "until": _times(np.minimum(since + period, self.end)),
        }
        met = treated[self.place, np.maximum(self.time - self.start, 0) // period]
        return pa.table(schedule | {"treatment": treated.ravel()}), self._logs(met, rng)[1]


def _times(moments: Array) -> pa.Array:
    return pa.array(moments).cast(pa.timestamp("us"))


def deliveries(places: int, days: int, rng: np.random.Generator, lift: float = 0.3) -> Market:
    """Visits peak at lunch and at dinner. The logs begin as long before the test as it lasts."""
    hour = np.arange(-24 * days, 24 * days)
    rhythm = 0.05 + sum(np.exp(-(((hour % 24 - peak) / 2.5) ** 2)) for peak in (12, 19))
    counts = rng.poisson(14 * rng.gamma(12, 1 / 12, (places, 1)) * rhythm)
    place, slot = (np.repeat(each.ravel(), counts.ravel()) for each in np.indices(counts.shape))
    time = START + hour[slot] * HOUR + rng.integers(3600, size=len(slot)) * SECOND
    order = np.lexsort((time, place))
    busy = (rng.gamma(8, 1 / 8, len(time)) * 0.75 * HOUR).astype(np.int64)
    return Market(
        place[order], time[order], busy, 4, lambda z, _: 0.5 * (1 + lift * z), START, START + days * DAY
    )


def simulate(folder: Folder, given: Mapping[str, Any]) -> dict[str, Any]:
    """Gives the contents of truth.json."""
    settings = {"nodes": 40, "seed": 0} | dict(given)
    places, seed = nodes_and_seed("market", settings, 1, _MOST_PLACES, "nodes, which are its places")
    rng = np.random.default_rng(seed)
    market = deliveries(places, 14, rng)
    tables = market.switchback(HOUR // 2, rng)
    return write_logs(folder, FILES, settings | {"market": True}, market.true_lift(rng), tables)


def summary(document: Mapping[str, Any], folder: Folder) -> str:
    return (
        f"Wrote the logs of a switchback in {document['settings']['nodes']:,} places to {folder.path}.\n"
        f"True lift in orders: {percent(document['lift'])}"
    )
