"""Places some events in the test: who of its members takes part in each, and in which period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.party_matrix import PartyMatrix, Role, party_matrices, roles_of
from snipe_spark.analysis.parties.series import BEFORE, LAST_QUARTER, LONG_BEFORE
from snipe_spark.core.arrays import Array, take
from snipe_spark.core.times import NEVER
from snipe_spark.engines.partitioning import Positions
from snipe_spark.inputs.logs.event_rows import Batch
from snipe_spark.inputs.logs.periods import EventWindow
from snipe_spark.inputs.logs.timeline import ENTERED, LATE, Timeline

FEW = 5  # parties. With more, the higher orders' noise swamps the estimate
PERIOD = "period"  # the column of rows that know theirs already


class Located(NamedTuple):
    roles: list[Role]
    matrices: list[PartyMatrix]
    period: Array
    unknown: Array  # how many of each event's parties are not members


@dataclass(frozen=True)
class Locating:
    """It can be sent to a worker."""

    window: EventWindow
    key: pa.DataType
    timeline: Timeline | None  # without one, the whole window is one phase
    grouped: bool  # a source has several members


class Locator:
    """Every array by member has one more row, for nobody."""

    def __init__(self, task: Locating, users: pa.Table):
        self._task = task
        self.nobody = len(users)
        self.positions = Positions(users["id"])
        self.source = np.append(users["source"], -1)
        if timeline := task.timeline:
            self._entered = np.append(users[ENTERED], timeline.period.start)
            self._last_entry = timeline.entry_without(self._entered.max())

    def located(self, batch: Batch) -> Located:
        roles = roles_of(batch, self.positions, self._task.key)
        matrices = list(party_matrices(roles, self.nobody, self.source if self._task.grouped else None))
        unknown = np.zeros(len(batch.rows), np.int32)
        if PERIOD in batch.rows.column_names:
            return Located(roles, matrices, np.asarray(batch.rows[PERIOD]), unknown)
        for role in roles:
            np.add.at(unknown, role.events(role.strangers(self.nobody)), 1)
        times = batch.times
        within = times >= self._task.window.start
        period = _periods(times, within, self._task.window)
        for matrix in matrices if self._task.timeline and within.any() else ():
            if (phases := self._phases(matrix, take(times, matrix.events), unknown)) is not None:
                rows = slice(None) if matrix.events is None else matrix.events
                period[rows] = np.where(within[rows], phases, period[rows])
        return Located(roles, matrices, period, unknown)

    def _phases(self, matrix: PartyMatrix, times: Array, unknown: Array) -> Array | None:
        """An event is as old as its last party's exposure. For a crowd that is too new: take the mean."""
        timeline = self._task.timeline
        assert timeline
        if times.min() >= self._last_entry + timeline.half:
            return None
        entries = self._entered[matrix.members]
        entered = entries.max(axis=0)
        if len(entries) > FEW:
            size = (matrix.members != self.nobody).sum(axis=0)
            waited = (entries - timeline.period.start).sum(axis=0) // np.maximum(size, 1)
            entered = np.where(size > FEW, timeline.period.start + waited, entered)
        if timeline.arriving:
            entered[take(unknown, matrix.events) > 0] = timeline.period.end
        return timeline.phases(times, entered)


def _periods(times: Array, within: Array, window: EventWindow) -> Array:
    """With all of the window in its last phase."""
    period = np.where(within, np.int8(LATE), np.int8(LAST_QUARTER))
    if window.start != NEVER and not within.all():
        period[times < window.start - (window.end - window.start) // 4] = BEFORE
        period[times < window.before] = LONG_BEFORE
    return period
