"""From a log in which a user has many rows, to each user's first."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import numbered
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.findings import Finding
from snipe_spark.core.summary import Summary, keyed, summed
from snipe_spark.core.times import FOREVER
from snipe_spark.engines.base import Dataset, Group
from snipe_spark.formats.table import Variable
from snipe_spark.formats.values import labels
from snipe_spark.inputs.clock import Timed, Window
from snipe_spark.inputs.faults import Fault, Refuser, tally
from snipe_spark.inputs.ids import IdFaults, ids
from snipe_spark.inputs.logs.arrivals import Arrivals
from snipe_spark.inputs.logs.exposure_log import ExposureLog
from snipe_spark.inputs.logs.firsts import Firsts
from snipe_spark.inputs.logs.timeline import ENTERED
from snipe_spark.inputs.treatments import Treatment, Treatments, stray_labels
from snipe_spark.options.definitions import Options


@dataclass(frozen=True)
class _RowFacts(Summary):
    rows: int
    ids: IdFaults
    treatments: Treatments


@dataclass(frozen=True)
class ExposureFacts(Summary):
    users: int = summed(0)
    pending: int = summed(0)  # further users, first seen after the window
    arrivals: Arrivals | None = None
    mixed: Fault | None = None
    tied: dict[str, Fault | None] = keyed()  # by column: users with two values at their first time


@dataclass(frozen=True)
class Exposures:
    """It can be sent to a worker."""

    id: Variable
    treatment: Treatment
    design: list[Variable]  # the other columns that say how a user was assigned
    timed: Timed | None
    window: Window
    labels: Sequence[str]

    @staticmethod
    def of(log: ExposureLog, options: Options, design: Collection[str]) -> Exposures:
        """Refuses what is wrong with single rows."""
        table = log.table
        identity = table.variable(options.id, "id")
        treatment = replace(Treatment.of(table, options), optional=False)
        found = table.rows.reduce(partial(_inspect, identity, treatment))
        if not (found and found.rows):
            raise InputError("The exposures table has no rows.")
        refuse = Refuser(found.rows, "exposures")
        found.ids.refuse(identity.name, refuse, "Every row needs an id. Leave out those that have none.")
        refuse(
            found.treatments.blank,
            f'no value in column "{treatment.variable.name}"',
            "Every exposure needs its variant. Leave out the rows that have none.",
        )
        treatment.refuse_values(found.treatments, refuse)
        treatment.refuse_arms(found.treatments, found.rows, "exposures")
        columns = [table.variable(name, "exposures") for name in design if table.matching(name)]
        return Exposures(
            identity, treatment, columns, log.timed, Window.of(options), list(found.treatments.labels)
        )

    def typed(self, rows: Dataset[pa.Table], key: pa.DataType) -> Dataset[pa.Table]:
        """With `id`, the time `at` and the `arm`."""
        return rows.map(partial(self._typed, key))

    def _typed(self, key: pa.DataType, rows: pa.Table) -> pa.Table:
        at = self.timed.clock.read(rows)[0] if self.timed else np.zeros(len(rows), np.int64)
        rows = rows.append_column("id", ids(rows[self.id.key], key)).append_column("at", pa.array(at))
        return rows.append_column("arm", self.treatment.parse(rows).cast(pa.int8()))

    def entries(self, group: Group) -> pa.Table:
        """Of `typed` rows: each user's `id`, when they `ENTERED`, and whether in `control`."""
        users = group.rows.select(["id", "at", "arm"]).take(_firsts(group.rows).rows)
        control = (np.asarray(users["arm"]) == 0) & self._before_the_end(users["at"])
        return pa.table({"id": users["id"], ENTERED: users["at"], "control": control}).combine_chunks()

    def _before_the_end(self, times: pa.ChunkedArray) -> Array:
        return np.asarray(times) < (self.window.closes if self.timed else FOREVER)

    def firsts(self, rows: pa.Table) -> tuple[pa.Table, ExposureFacts]:
        """Of `typed` rows that hold every row of each of their ids."""
        pending = 0
        if not (counted := self._before_the_end(rows["at"])).all():
            pending = len(rows["id"].unique())
            rows = rows.filter(counted)
            pending -= len(rows["id"].unique())
        if not len(rows):
            return rows, ExposureFacts(pending=pending)
        found = _firsts(rows)
        at = np.asarray(rows["at"])
        arm = np.asarray(rows["arm"])
        values = {x.name: numbered(labels(rows[x.key])) for x in self.design}
        values[self.treatment.variable.name] = arm

        def users(places: Array) -> Fault | None:
            return tally(np.ones(len(places), bool), {"id": rows["id"].take(places)})

        first = found.rows
        return rows.take(first), ExposureFacts(
            users=len(first),
            pending=pending,
            arrivals=Arrivals.of(at, arm, first, found.switches, self.window) if self.timed else None,
            mixed=users(found.switches),
            tied={name: users(found.tied(each)) for name, each in values.items()},
        )

    def judge(self, found: ExposureFacts, options: Options) -> tuple[list[Finding], list[str]]:
        """Refuses users whose variant is in doubt. Gives what the checks find, and notes."""
        refuse = Refuser(found.users, "exposed users")
        name = self.treatment.variable.name
        if not found.users:
            raise InputError(f"No exposure is from before {self.window.end and self.window.end.flag}.")
        switching = found.arrivals and self.timed and found.arrivals.switching(self.window, self.timed.facts)
        if options.mixed == "error":
            cause = f"{switching.message} Otherwise, " if switching and switching.status == "warn" else ""
            refuse(
                found.mixed,
                f'more than one variant in column "{name}"',
                f"{cause}{option('mixed', 'first')} keeps each user in the variant that they saw first. Keep "
                "those users: they are the heavy ones, so the result would be biased without them.",
            )
        for column, fault in found.tied.items():
            when = "at their first time" if self.timed else "and no time to tell the first by"
            refuse(
                fault,
                f'two values in column "{column}" {when}',
                "Give each exposure its exact time, in --time.",
            )
        findings = [] if self.treatment.arms else list(stray_labels(self.labels, name))
        notes = []
        if found.mixed:
            notes.append(
                f"{found.mixed.count:,} of {found.users:,} users saw more than one variant, and count in "
                "their first."
            )
        if found.arrivals and self.timed and switching:
            by_coins = not (options.cluster or options.strata or isinstance(options.p, str))
            names = self.treatment.arms or ("control", "treatment")
            switching = switching._replace(could_fail=options.mixed != "error")  # which refuses them all
            findings += [switching, found.arrivals.stopping(names, self.timed.facts, by_coins)]
            if lateness := found.arrivals.lateness(self.window):
                if lateness.status == "warn":
                    findings.append(lateness)
                else:
                    notes.append(lateness.message)
        return findings, notes


def _firsts(rows: pa.Table) -> Firsts:
    return Firsts.of(numbered(rows["id"]), np.asarray(rows["at"]), np.asarray(rows["arm"]))


def _inspect(user: Variable, treatment: Treatment, rows: pa.Table) -> _RowFacts:
    faults = IdFaults.among(rows, user, treatment.variable)
    return _RowFacts(len(rows), faults, treatment.inspect(rows, rows[user.key])[1])
