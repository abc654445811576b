"""Shops whose takings are additive in the coins, so that every effect is known exactly."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2026-03-02")
HOUR = pd.Timedelta(hours=1)


def after(hours):
    return START + pd.to_timedelta(np.round(hours * 3600), "s")


class Shops:
    """A sale gains from the period that it falls in, and loses from any that ended within the `carry`."""

    def __init__(self, places=6, periods=48, period=4, carry=4, before=8, hourly=2.0, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        self.shape = places, periods
        self.period = period
        self.carry = carry
        count = int(hourly * places * (24 * before + periods * period))
        hours = np.sort(rng.uniform(-24 * before, periods * period, count)).round(3)
        self.hours = hours[
            (rng.random(count) < 0.6 + 0.4 * np.sin(hours * np.pi / 12)) & (hours < periods * period)
        ]
        self.place = rng.integers(places, size=len(self.hours))
        self.usual = rng.gamma(20, 0.5, len(self.hours)) + self.place
        self.gain, self.loss = rng.normal([[6], [3]], 0.5, (2, len(self.hours)))
        self.days = places * periods * period / 24

    def amounts(self, z):
        z = np.broadcast_to(z, self.shape)
        now = (self.hours // self.period).astype(int)
        found = self.usual + self.gain * (now >= 0) * z[self.place, np.maximum(now, 0)]
        for back in range(1, self.carry // self.period + 2):
            carried = (now >= back) & (self.hours < (now - back + 1) * self.period + self.carry)
            found -= self.loss * carried * z[self.place, np.maximum(now - back, 0)]
        return found

    def total(self, z, places=None):
        """For the average place and day."""
        places = range(self.shape[0]) if places is None else places
        counted = (self.hours >= 0) & np.isin(self.place, places)
        return self.amounts(z)[counted].sum() / self.days * self.shape[0] / len(places)

    @property
    def effect(self):
        return self.total(1) - self.total(0)

    def coins(self, p=0.5):
        return 1 * (self.rng.random(self.shape) < p)

    def schedule(self, z, **columns):
        place, turn = np.indices(self.shape).reshape(2, -1)
        since = START + turn * self.period * HOUR
        rows = {"shop": place, "time": since, "until": since + self.period * HOUR}
        given = {"treatment": z, **columns}
        return pd.DataFrame(
            rows | {x: np.broadcast_to(each, self.shape).ravel() for x, each in given.items()}
        )

    def events(self, z):
        times = after(self.hours)
        return pd.DataFrame({"shop": self.place, "time": times, "amount": self.amounts(z)})

    def logs(self, z=None, columns=None, **options):
        z = self.coins() if z is None else z
        tables = {"exposures": self.schedule(z, **columns or {}), "events": self.events(z)}
        return tables | {"place": "shop", "until": "until", "metrics": "sales=sum:amount", "p": 0.5} | options


def row(result, estimand="tte", **labels):
    labels |= {"estimand": estimand, "estimator": "snipe-places"}
    return next(x for x in result.rows if all(getattr(x, name) == value for name, value in labels.items()))


def check(result, name):
    return next(each for each in result.diagnostics if each.name == name)


def assert_near(found, truth):
    """By an interval that tells it from no effect."""
    assert abs(found.estimate - truth) < 3 * found.std_error < abs(truth)
