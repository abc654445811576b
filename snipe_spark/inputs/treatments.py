"""The column of treatments: which arm each label means, and what to say of one that means none."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask, distinct_values, null_where
from snipe_spark.core.errors import InputError, option, shell_word
from snipe_spark.core.findings import Finding
from snipe_spark.core.limits import MAX_ARMS
from snipe_spark.core.summary import Summary, merge, merged_by
from snipe_spark.formats.table import Table, Variable
from snipe_spark.formats.values import ABSENT, FALSE, TRUE, labels
from snipe_spark.inputs.faults import Fault, Refuser, tally
from snipe_spark.inputs.users import UserTable
from snipe_spark.options.definitions import Options

TREATED = ["1", "treatment", "treated", *TRUE]
CONTROL = ["0", "control", "untreated", *FALSE]
_BLANK = -1
_ODD = -2
_SHOWN = 10
_FLAG_OFF = ("false", "off", "none", "disabled")  # what a flag gives those outside its test
_STRAY = 0.02  # a label on a smaller share of the rows is more likely a slip than an arm


def _first_labels(left: dict[str, int], right: dict[str, int]) -> dict[str, int]:
    return dict(sorted(merge(left, right).items())[: 4 * MAX_ARMS])


@dataclass(frozen=True)
class Treatments(Summary):
    treated: int
    blank: Fault | None
    odd: Fault | None
    labels: dict[str, int] = merged_by(_first_labels, {})


def treatment_labels(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Lower-case labels, null where there is none."""
    text = pc.replace_substring_regex(pc.utf8_lower(labels(column)), r"^([01])[.,]000$", r"\1")
    return null_where(as_mask(pc.is_in(text, value_set=pa.array(ABSENT))), text)


def spelled_labels(names: Sequence[str]) -> list[str]:
    return [name or "" for name in treatment_labels(pa.chunked_array([names], pa.string())).to_pylist()]


def _distinct_labels(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Array]:
    """And each row's place among them, so that each value is spelled only once."""
    values, place = distinct_values(column)
    return treatment_labels(values), place


@dataclass(frozen=True)
class Treatment:
    variable: Variable
    treated_value: str | None
    arms: Sequence[str]  # control first; none for the usual labels
    optional: bool  # a row with no treatment is measured, or is outside the test
    control: str | None = None  # of two labels, where it is not the usual one

    @staticmethod
    def of(table: Table, options: Options) -> Treatment:
        logged = isinstance(table, UserTable) and table.logged
        optional = (options.two_sided and table.label == "units") or options.enrolled is not None or logged
        variable = table.variable(options.treatment, "treatment")
        # A survey's labels say which arm is which, unless they are other words than the options or we know.
        control = None if options.arms or options.control == "control" else options.control
        known = (
            spelled_labels([*options.arms, *filter(None, [options.treated_value, control])])
            or CONTROL + TREATED
        )
        named = spelled_labels(list((variable.value_labels or {}).values()))
        if set(named).isdisjoint(known) and (
            {"0", "1"} >= set(variable.value_labels or ()) or options.arms or options.treated_value
        ):
            variable = variable._replace(value_labels=None)
        elif (
            not (options.arms or options.treated_value or control)
            and len(named) == 2
            and len(odd := set(named) - set(known)) == 1
            and not set(named).isdisjoint(CONTROL)
        ):
            return Treatment(variable, odd.pop(), (), optional)
        return Treatment(variable, options.treated_value, options.arms, optional, control)

    def _arms(self, named: pa.ChunkedArray) -> Array:
        """Each row's arm, from 0 for control."""
        known = dict.fromkeys(CONTROL, 0) | dict.fromkeys(TREATED, 1)
        otherwise = _ODD
        if self.arms:
            known = {name: arm for arm, name in enumerate(spelled_labels(self.arms))}
        elif self.treated_value is not None:
            known = {spelled_labels([self.treated_value])[0]: 1}
            otherwise = 0
        elif self.control is not None:
            known = {spelled_labels([self.control])[0]: 0}
            otherwise = 1
        place = np.asarray(pc.fill_null(pc.index_in(named, value_set=pa.array(list(known))), -1))
        arm = np.array([*known.values(), otherwise], dtype=np.int8)[place]
        return np.where(np.asarray(pc.is_null(named)), np.int8(_BLANK), arm)

    def inspect(self, rows: pa.Table, ids: pa.ChunkedArray) -> tuple[Array, Treatments]:
        column = self.variable.labelled(rows)
        named, place = _distinct_labels(column)
        arm = self._arms(named)[place]
        counts = pa.table({"label": named, "rows": np.bincount(place)}).drop_null()
        counts = counts.group_by("label").aggregate([("rows", "sum")]).sort_by("label")[: 4 * MAX_ARMS]
        return arm, Treatments(
            treated=int((arm > 0).sum()),
            blank=None if self.optional else tally(arm == _BLANK, {"id": ids}),
            odd=tally(arm == _ODD, {"id": ids, "with": column}),
            labels={each["label"]: each["rows_sum"] for each in counts.to_pylist()},
        )

    def parse(self, rows: pa.Table) -> pa.Array:
        """Whether each row is treated, or with more than two arms its arm; null where it is blank."""
        named, place = _distinct_labels(self.variable.labelled(rows))
        arm = self._arms(named)[place]
        return pa.array(arm if len(self.arms) > 2 else arm > 0, mask=arm == _BLANK)

    def refuse_values(self, found: Treatments, refuse: Refuser) -> None:
        name = self.variable.name
        refuse(
            found.blank,
            f'no value in column "{name}"',
            "Every row needs its treatment. If these rows were outside the test, and the others were "
            "drawn into it at random, give their chance with --enrolled. If they never came to the "
            "feature, give the others' rows as --exposures. If they are the measured side of a market, "
            f"use {option('two_sided')}.",
        )
        if self.arms:
            fault = f'a value in column "{name}" that is none of the arms in p ({", ".join(self.arms)})'
            refuse(found.odd, fault, "Give every arm its share in --p, or fix the values.")
        refuse(
            found.odd,
            f'a value in column "{name}" that is not 0/1, true/false, yes/no or treatment/control',
            self._remedy(found, refuse.total),
        )

    def _remedy(self, found: Treatments, total: int) -> str:
        common = [label for label, count in found.labels.items() if count > max(1, _STRAY * total)]
        if found.odd and all(label in CONTROL + TREATED for label in common) and common:
            return "The other rows have usual labels, so fix these or remove them."
        if len(common) > MAX_ARMS or not common:
            return "It has too many values to be the arms of a test. Name the right column with --treatment."
        if len(common) > 2:
            return _several_arms(common, self.variable.name)
        odd = [label for label in common if label not in CONTROL] or common
        return f"Name the treated label, as in {option('treated_value', odd[-1])}."

    def refuse_arms(self, found: Treatments, total: int, noun: str) -> None:
        name = self.variable.name
        seen = ", ".join(list(found.labels)[:_SHOWN])
        named = self.arms or [*filter(None, [self.control])]
        empty = [
            arm
            for arm, spelled in zip(named, spelled_labels(named), strict=True)
            if spelled not in found.labels
        ]
        if found.treated in (0, total) or empty:
            which = "none" if found.treated == 0 else "all"
            state = f"no row is in {empty[0]}" if empty else f"{which} of the {total:,} {noun} are treated"
            raise InputError(
                f'One arm is empty: {state} (column "{name}" holds: {seen or "nothing"}). An experiment '
                "needs both arms."
            )
        if (self.treated_value is not None or self.control is not None) and len(found.labels) > 2:
            raise InputError(
                f'Column "{name}" has more than two labels ({seen}). '
                f"{_several_arms(list(found.labels)[:MAX_ARMS], name)}"
            )


def _several_arms(names: Sequence[str], column: str) -> str:
    ordered = sorted(names, key=lambda name: name not in CONTROL)
    example = ",".join(f"{name}=1/{len(names)}" for name in ordered)
    control = "" if ordered[0] == "control" else f" --control {ordered[0]}"
    said = (
        f"If these are the arms, give each the share that the design gave it, as in --p {example}{control}."
    )
    flag = next((name for name in names if name in _FLAG_OFF and "control" in names), None)
    if flag:
        condition = shell_word(f"{column}!={flag}")
        said = f"If {flag} means that a user was not in the test, use --only {condition}. {said}"
    return said


def stray_labels(present: Collection[str], column: str) -> Iterator[Finding]:
    """A flag's `false` beside a named control is seldom a second spelling of it."""
    for named, same, opposite in (("control", CONTROL, TREATED), ("treatment", TREATED, CONTROL)):
        strays = sorted({*present} & {*same} - {named, "treated", "untreated"})
        if named in present and strays and len({*present} & {*opposite}) == 1:
            condition = shell_word(f"{column}!={strays[0]}")
            message = (
                f'Column "{column}" has both {named} and {strays[0]}, which count as one arm. If {strays[0]} '
                f"means that a user was not in the test, use --only {condition}."
            )
            yield Finding("variant-labels", "warn", message)
