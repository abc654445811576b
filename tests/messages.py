"""A test of a messaging feature, whose true effect is known."""

import numpy as np
import pandas as pd

from tests.inputs.warehouse import WINDOW, at


class Messages:
    """Each possible message is sent with a chance that its two ends' treatments move."""

    def __init__(self, n=3000, each=24, seed=0, as_sender=0.1, as_receiver=0.3, contacts=None):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n
        self.lifts = as_sender, as_receiver
        activity = rng.gamma(2, size=n)
        sender, receiver = rng.choice(n, (2, each * n), p=activity / activity.sum())
        if contacts:
            receiver = (sender + 37 * rng.integers(1, contacts + 1, len(sender))) % n
        days = rng.uniform(-14, 14, len(sender))
        possible = {
            "id": sender,
            "to": receiver,
            "time": at(days),
            "words": rng.gamma(4, 5, len(sender)).round(2),
        }
        self.possible = pd.DataFrame(possible | {"luck": rng.random(len(sender)), "during": days >= 0})
        self.z = 1 * (rng.random(n) < 0.5)

    def events(self, z=None):
        z = self.z if z is None else np.broadcast_to(z, self.n)
        rows = self.possible
        lift = self.lifts[0] * z[rows["id"]] + self.lifts[1] * z[rows["to"]]
        return rows[rows["luck"] < 0.6 * (1 + rows["during"] * lift)].drop(columns=["luck", "during"])

    def gain(self, z):
        return (len(self.events(z)) - len(self.events(0))) / self.n

    @property
    def truth(self):
        return self.gain(1)

    @property
    def exposures(self):
        return pd.DataFrame({"id": range(self.n), "treatment": self.z})

    def logs(self, **changes):
        tables = {"exposures": self.exposures, "events": self.events()}
        return tables | WINDOW | {"p": 0.5, "parties": "to", "metrics": "sent=count"} | changes


def near(row, truth, errors=3.5):
    """And sharp enough for that to mean something."""
    return abs(row.estimate - truth) < errors * row.std_error < abs(truth or np.inf)
