"""What the variants of one experiment show over time: who came when, who switched, and who came early."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, chdtrc

from snipe_spark.core.arrays import Array, counts
from snipe_spark.core.errors import shell_word
from snipe_spark.core.findings import Detail, Finding
from snipe_spark.core.summary import Summary, keyed, merged_by, summed
from snipe_spark.core.times import DAY
from snipe_spark.inputs.clock import TimeFacts, Window

_EARLY = 0.01  # of the users
_SWITCHED = 0.1  # fewer are the usual few with two devices
_ONSET = 0.25  # of the switches on the busiest day
_GAPS = 8  # between two switches
_MINUTE = DAY // 1440
_ONE_WAY = 0.9
_CHANCE = 1e-6  # of so many new users with none in one variant
_CUT_SHORT = 0.05  # the chance of so few on a variant's last day
_TO_THE_LAST = "New users came into every variant to the last."
_SHOWN_DAYS = 400
_ARMS = 64  # above every arm's number


def _earliest(left: dict[int, int], right: dict[int, int]) -> dict[int, int]:
    return {day: min(each[day] for each in (left, right) if day in each) for day in left | right}


def _by_day(times: Array, arms: Array) -> dict[tuple[int, int], int]:
    return {divmod(cell, _ARMS): users for cell, users in counts(times // DAY * _ARMS + arms).items()}


@dataclass(frozen=True)
class Arrivals(Summary):
    """Of users, by day and arm."""

    firsts: dict[tuple[int, int], int] = keyed()
    switches: dict[tuple[int, int], int] = keyed()  # to that arm, from their first
    first_switches: dict[int, int] = merged_by(_earliest, {})  # the moment, on each day
    early: int = summed(0)  # first seen before the start

    @staticmethod
    def of(at: Array, arm: Array, first: Array, switches: Array, window: Window) -> Arrivals:
        """`first` and `switches` are rows of the exposures, whose times and arms are given."""
        moments = np.sort(at[switches])
        days, places = np.unique(moments // DAY, return_index=True)
        return Arrivals(
            firsts=_by_day(at[first], arm[first]),
            switches=_by_day(at[switches], arm[switches]),
            first_switches=dict(zip(days.tolist(), moments[places].tolist(), strict=True)),
            early=int((at[first] < window.start.at).sum()) if window.start else 0,
        )

    @property
    def users(self) -> int:
        return sum(self.firsts.values())

    def lateness(self, window: Window) -> Finding | None:
        """A pass is worth a note."""
        if not (self.early and window.start):
            return None
        message = (
            f"{self.early:,} of {self.users:,} users were exposed before {window.start.flag}, so treatment "
            "may have moved what is taken as fixed before the test. Move --start to the first exposure, as "
            "--start first-exposure does."
        )
        return Finding("exposure-window", "warn" if self.early > _EARLY * self.users else "pass", message)

    def switching(self, window: Window, times: TimeFacts) -> Finding:
        days, switches = _table(self.switches)
        if switches.sum() <= _SWITCHED * self.users:
            return Finding("variant-switches", "pass", "Few users saw a second variant, or none.")
        daily = switches.sum(axis=1)
        busy = np.argmax(daily >= _ONSET * daily.max())
        onset = self.first_switches[int(days[busy])]
        # The change came a little before the first switch that shows it, and most likely at a round time.
        unseen = _GAPS * DAY / daily[busy]
        step = next((each for each in (DAY, DAY // 24) if onset % each < unseen), _MINUTE)
        date = shell_word(times.as_option(onset - onset % step))
        one_way = switches.sum(axis=0).max() > _ONE_WAY * switches.sum()
        if window.start and onset < window.start.at + DAY // 24:
            remedy = f"If the test was randomised again then, use --exposed-since {date}."
        elif one_way:
            remedy = f"If a variant was shipped or rolled back then, use --end {date}."
        else:
            remedy = (
                f"If the test was randomised again then, use --exposed-since {date} and move --start there, "
                f"or use --end {date}."
            )
        message = (
            f"{switches.sum():,} of {self.users:,} users changed variant, from {date} on, so their first is "
            f"not what they had. {remedy}"
        )
        return Finding("variant-switches", "warn", message)

    def stopping(self, names: Sequence[str], times: TimeFacts, by_coins: bool) -> Finding:
        """Whether an arm stopped getting new users, with those of each day and arm.

        Not `by_coins`, a day's users may well share their arm.
        """
        days, users = _table(self.firsts)
        details: list[Detail] = [
            {"day": times.as_option(day * DAY), "arm": names[arm], "users": count}
            for (day, arm), count in sorted(self.firsts.items())
            if day >= days[-_SHOWN_DAYS:][0]
        ]
        if not by_coins or len(days) < 2:
            return Finding("exposure-days", "pass", _TO_THE_LAST, details, could_fail=False)
        # The chance that none of the later users would be in an arm, given how many it has in all.
        total = users.sum()
        stops = []
        for arm in np.flatnonzero(users.any(axis=0)).tolist():
            after = np.flatnonzero(users[:, arm])[-1] + 1
            earlier = users[:after].sum()
            own = users[:, arm].sum()
            stops.append((_log_choose(earlier, own) - _log_choose(total, own), after, arm))
        if not (stopped := [stop for stop in stops if stop[0] < math.log(_CHANCE)]):
            return Finding("exposure-days", "pass", _TO_THE_LAST, details)
        _, after, arm = min(stopped, key=lambda stop: stop[1])
        # It may have stopped at any hour of its last day, which then has too few of its users.
        share = users[: after - 1, arm].sum() / max(users[: after - 1].sum(), 1)
        if after > 1 and bdtr(users[after - 1, arm], users[after - 1].sum(), share) < _CUT_SHORT:
            after -= 1
        date = times.as_option(int(days[after]) * DAY)
        message = (
            f"From about {date} on, no new user is in {names[arm]}, as when a variant is stopped, shipped or "
            f"rolled back. Use --end {date}."
        )
        return Finding("exposure-days", "warn", message, details)

    def drift(self) -> tuple[float, float] | None:
        """The p-value of one split on all days, and the size of the departure for each user."""
        users = _table(self.firsts)[1]
        users = users[:, users.any(axis=0)]
        expected = np.outer(users.sum(axis=1), users.sum(axis=0)) / max(users.sum(), 1)
        enough = expected.min(axis=1, initial=np.inf) >= 5
        if enough.sum() < 2:
            return None
        statistic = float(((users - expected)[enough] ** 2 / expected[enough]).sum())
        df = (enough.sum() - enough.all()) * (users.shape[1] - 1)
        return float(chdtrc(df, statistic)), math.sqrt(max(statistic - df, 0) / users.sum())


def _log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _table(cells: dict[tuple[int, int], int]) -> tuple[Array, Array]:
    """The days, and days × arms."""
    days, arms = np.array(list(cells), dtype=np.int64).reshape(-1, 2).T
    distinct, place = np.unique(days, return_inverse=True)
    found = np.zeros((len(distinct), arms.max(initial=0) + 1), dtype=np.int64)
    found[place, arms] = list(cells.values())
    return distinct, found
