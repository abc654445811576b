"""Checks and parses the table of units or sources: ids, treatments, and the columns of the design."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.limits import LEAST_P, MAX_STAGES
from snipe_spark.core.summary import Summary, keyed
from snipe_spark.engines.base import Dataset
from snipe_spark.formats.table import Variable
from snipe_spark.formats.values import inexact_ids, labels, numbers, without_codes
from snipe_spark.inputs.dated_groups import GroupDates
from snipe_spark.inputs.faults import NOT_A_NUMBER, Fault, Refuser, tally
from snipe_spark.inputs.ids import ROUNDED_ID, IdFaults, ids, integer_labels, is_int64
from snipe_spark.inputs.treatments import Treatment, Treatments
from snipe_spark.inputs.users import UserTable
from snipe_spark.options.definitions import Options

_Rule = tuple[Array, Variable | None, str, str]  # the bad rows, a column to show, their fault and its remedy


class Stage(NamedTuple):
    share: float
    label: str


@dataclass(frozen=True)
class NodeFacts(Summary):
    rows: int
    ids: IdFaults
    text_ids: int
    randomised: int
    treatments: Treatments | None
    stages: dict[Stage, int] = keyed()  # a few more than the limit, at most
    dates: dict[str, GroupDates] = keyed()  # of the strata and the stages
    faults: dict[tuple[str, str], Fault | None] = keyed()  # by fault and remedy


def chance_columns(contrasts: int) -> list[str]:
    """Of parsed rows: the probability of each arm but control."""
    return ["p", *(f"p{contrast}" for contrast in range(1, contrasts))]


@dataclass(frozen=True)
class Nodes:
    """Which columns of a table mean what. Without `treatment` or `p`, the table has none."""

    label: str
    id: Variable
    treatment: Treatment | None
    p: Variable | Sequence[float] | None
    enrolled: Variable | None
    groups: Mapping[str, Variable]  # "cluster", "stratum" and "stage", where the design has them
    numeric: Mapping[str, Variable]  # any further columns that the design reads

    @staticmethod
    def of(
        table: UserTable, options: Options, reads: Mapping[str, str], *, treated: bool, randomised: bool
    ) -> Nodes:
        identity = table.variable(options.id, "id")
        treatment = Treatment.of(table, options) if treated else None
        if not randomised:
            return Nodes(table.label, identity, None, None, None, {}, {})
        named = {"cluster": "cluster", "stratum": "strata", "stage": "stage"}
        return Nodes(
            table.label,
            identity,
            treatment,
            table.variable(options.p, "p") if isinstance(options.p, str) else options.chances,
            table.variable(options.enrolled, "enrolled") if isinstance(options.enrolled, str) else None,
            {
                group: table.variable(getattr(options, keyword), keyword)
                for group, keyword in named.items()
                if getattr(options, keyword)
            },
            {name: table.variable(column, name) for name, column in reads.items()},
        )

    def without_codes(self, codes: Sequence[str], rows: pa.Table) -> pa.Table:
        """Ids and groups are names, whatever they look like."""
        names = {self.id.key, *(group.key for group in self.groups.values())}
        return pa.table(
            {key: rows[key] if key in names else without_codes(rows[key], codes) for key in rows.column_names}
        )

    def chances(self, rows: pa.Table) -> list[Array]:
        if isinstance(self.p, Variable):
            return [numbers(rows[self.p.key], self.p.decimal)[0]]
        return [np.full(len(rows), p) for p in self.p or ()]

    def inspect(self, rows: pa.Table) -> NodeFacts:
        column = rows[self.id.key]
        beside = [self.treatment.variable] if self.treatment else []
        faults = {}
        z = None
        randomised = np.ones(len(rows), dtype=bool)
        treatments = None
        if self.treatment:
            arm, treatments = self.treatment.inspect(rows, column)
            z = arm > 0
            randomised = (arm >= 0) | (not self.treatment.optional)
        for bad, variable, fault, remedy in self._faults(rows, z):
            shown = {"id": column} | ({"with": rows[variable.key]} if variable else {})
            faults[fault, remedy] = tally(bad & randomised, shown)
        return NodeFacts(
            rows=len(rows),
            ids=IdFaults.among(rows, self.id, *beside),
            text_ids=0 if is_int64(column.type) else int((~integer_labels(labels(column))).sum()),
            randomised=int(randomised.sum()),
            treatments=treatments,
            stages=self._stages(rows),
            dates={name: GroupDates.of(rows[x.key]) for name, x in self.groups.items() if name != "cluster"},
            faults=faults,
        )

    def _stages(self, rows: pa.Table) -> dict[Stage, int]:
        if "stage" not in self.groups:
            return {}
        stages = pa.table({"share": self.chances(rows)[0], "label": labels(rows[self.groups["stage"].key])})
        counted = stages.group_by(["share", "label"]).aggregate([([], "count_all")]).slice(0, 3 * MAX_STAGES)
        return {Stage(row["share"], row["label"]): row["count_all"] for row in counted.to_pylist()}

    def _faults(self, rows: pa.Table, z: Array | None) -> Iterator[_Rule]:
        """What can be wrong with a randomised row, in the order in which it is refused."""
        if isinstance(self.p, Variable):
            p, unreadable = numbers(rows[self.p.key], self.p.decimal)
            name = self.p.name
            yield unreadable, self.p, f'something other than a number in column "{name}"', NOT_A_NUMBER
            yield (
                ~((p == 0) | (p == 1) | ((p >= LEAST_P) & (p <= 1 - LEAST_P))),
                self.p,
                f'no probability in column "{name}"',
                f"Each must lie in [0, 1], and be 0, 1 or at least {LEAST_P} from both.",
            )
            if z is not None:
                fault = f'a treatment that their probability in "{name}" makes impossible'
                yield p == 1 - z, self.p, fault, "Fix the data."
        if self.enrolled:
            f = numbers(rows[self.enrolled.key], self.enrolled.decimal)[0]
            yield (
                ~((f >= LEAST_P) & (f <= 1)),
                self.enrolled,
                f'no probability above 0 in column "{self.enrolled.name}"',
                "It is the chance that the row had of being drawn into the test, not whether it was.",
            )
        for each in self.numeric.values():
            bad = ~np.isfinite(numbers(rows[each.key], each.decimal)[0])
            yield bad, each, f'no number in column "{each.name}"', NOT_A_NUMBER
        for group, variable in self.groups.items():
            raw = rows[variable.key]
            name = variable.name
            text = labels(raw)
            yield (
                as_mask(pc.is_null(text)),
                None,
                f'no value in column "{name}"',
                f"Every row needs its {group}.",
            )
            yield inexact_ids(raw, text), variable, f'a rounded number in column "{name}"', ROUNDED_ID

    def check(self, table: UserTable) -> NodeFacts:
        """Refuses what is wrong with single rows, and returns the table's counts."""
        found = table.rows.reduce(self.inspect)
        if not found or not found.rows:
            raise InputError(f"The {self.label} table has no rows.")
        refuse = Refuser(found.rows, self.label)
        found.ids.refuse(self.id.name, refuse)
        if self.treatment and found.treatments:
            self.treatment.refuse_values(found.treatments, refuse)
        for (fault, remedy), rows in found.faults.items():
            refuse(rows, fault, remedy)
        if self.treatment and found.treatments:
            self.treatment.refuse_arms(found.treatments, found.randomised, self.label)
            if self.p is None and "stratum" not in self.groups:
                treated = found.treatments.treated
                total = found.randomised
                raise InputError(
                    f"The probability of treatment is not given. {treated:,} of {total:,} {self.label} "
                    f"({treated / total:.1%}) are treated, but the estimate needs the design's own figure.\n"
                    f"Give it as {option('p', 0.25)}, or name a column of probabilities."
                )
        return found

    def stages(self, found: NodeFacts) -> list[Stage]:
        """By rising share."""
        if not found.stages:
            return []
        spelled = found.dates["stage"].labels(pa.chunked_array([[stage.label for stage in found.stages]]))
        stages = sorted(
            {
                Stage(stage.share, label)
                for stage, label in zip(found.stages, spelled.to_pylist(), strict=True)
            }
        )
        name = self.groups["stage"].name
        shares = {label: share for share, label in stages}
        if len(shares) > MAX_STAGES:
            raise InputError(f'Column "{name}" has more than the limit of {MAX_STAGES} stages.')
        for share, label in stages:
            if shares[label] != share:
                raise InputError(
                    f'Stage {label} of column "{name}" has both the shares {share:g} and {shares[label]:g}. '
                    "All rows of a stage must have the same p."
                )
        return stages

    def refuse_repeats(self, found: Fault | None, total: int) -> None:
        stage = self.groups.get("stage")
        fault = (
            f'the same value in column "{self.id.name}" as another row{" of their stage" if stage else ""}'
        )
        logs = (
            " If each row is an event, such as an order or a session, give the table as --events with a "
            "--metric, and who was assigned what as --exposures, which may repeat too. If each is a stage "
            "of a ramp, use --stage."
        )
        Refuser(total, self.label)(
            found,
            fault,
            "Keep one row for each id and stage." if stage else f"Keep one row for each id.{logs}",
        )

    def parse(
        self, key: pa.DataType, stages: Sequence[Stage], dates: Mapping[str, GroupDates], rows: pa.Table
    ) -> pa.Table:
        """The rows with `id` added, and where they apply `z`, `p`, `f` and the groups."""
        added = {"id": ids(rows[self.id.key], key)}
        if self.treatment:
            added["z"] = self.treatment.parse(rows)
        chances = self.chances(rows)
        added |= dict(zip(chance_columns(len(chances)), chances, strict=False))
        for name, variable in {**self.numeric, "f": self.enrolled}.items():
            added |= {name: numbers(rows[variable.key], variable.decimal)[0]} if variable else {}
        added |= {group: labels(rows[variable.key]) for group, variable in self.groups.items()}
        added |= {group: facts.labels(rows[self.groups[group].key]) for group, facts in dates.items()}
        if stages:
            added["stage"] = pc.index_in(
                added["stage"], value_set=pa.array([stage.label for stage in stages])
            )
        return pa.table({name: rows[name] for name in rows.column_names} | added)


class CheckedNodes(NamedTuple):
    """A table of units or of sources, in which no single row is wrong."""

    nodes: Nodes
    table: UserTable
    facts: NodeFacts

    @staticmethod
    def of(table: UserTable, nodes: Nodes, missing_codes: Sequence[str]) -> CheckedNodes:
        if missing_codes:
            table = replace(table, rows=table.rows.map(partial(nodes.without_codes, missing_codes)))
        return CheckedNodes(nodes, table, nodes.check(table))

    def typed(self, key: pa.DataType, stages: Sequence[Stage]) -> Dataset[pa.Table]:
        return self.table.rows.map(partial(self.nodes.parse, key, stages, self.facts.dates))


def id_type(checked: Sequence[CheckedNodes]) -> pa.DataType:
    """Integers where every id is one, as they join faster; otherwise text."""
    return pa.string() if any(each.facts.text_ids for each in checked) else pa.int64()


def is_user_column(name: str) -> bool:
    """Those ride along unread, until an analysis names one as a measure."""
    return re.fullmatch(r"c\d+", name) is not None


def _are_distinct(ids: pa.ChunkedArray) -> bool:
    if pa.types.is_integer(ids.type):  # a sort is several times quicker than a hash table
        return bool(np.diff(np.sort(ids.to_numpy())).all())
    return len(ids.unique()) == len(ids)


def repeated_ids(rows: pa.Table) -> Fault | None:
    """Of parsed rows that hold every row of each of their ids."""
    if _are_distinct(rows["id"]):
        return None
    first = np.asarray(pc.index_in(rows["id"], value_set=rows["id"].combine_chunks()), dtype=np.int64)
    if "stage" in rows.column_names:
        first = first * MAX_STAGES + np.asarray(rows["stage"])
    repeats = np.ones(len(rows), dtype=bool)
    repeats[np.unique(first, return_index=True)[1]] = False
    return tally(repeats, {"id": rows["id"]})
