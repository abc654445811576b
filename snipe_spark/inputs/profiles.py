"""One pass over the columns that an analysis names: their ranges, their labels and their faults."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core import limits
from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask
from snipe_spark.core.errors import InputError
from snipe_spark.core.summary import Summary, distinct, keyed, largest, smallest, summed, top
from snipe_spark.formats.dates import DateFacts, read_dates
from snipe_spark.formats.table import Variable
from snipe_spark.formats.values import USUAL_CODES, labels, numbers
from snipe_spark.inputs.currencies import Currencies
from snipe_spark.inputs.faults import Fault, tally
from snipe_spark.inputs.measures import KEPT_LABELS, Categories
from snipe_spark.inputs.users import UserTable
from snipe_spark.options.definitions import Options
from snipe_spark.options.metrics import past_of

KEPT_EXTREMES = 200


@dataclass(frozen=True)
class Profile(Summary):
    """Of one column, over the rows that are used."""

    unreadable: Fault | None = None
    too_large: Fault | None = None
    absent: Fault | None = None
    present: int = summed(0)
    total: float = summed(0.0)
    least: float = smallest(np.inf)
    most: float = largest(-np.inf)
    categories: tuple[str, ...] = distinct(KEPT_LABELS)
    unlabelled: int = summed(0)  # values that a survey's file gives no label
    dates: DateFacts | None = None
    codes: dict[int, int] = keyed()  # how often each usual code for no value occurs
    least_other: float = smallest(np.inf)
    most_other: float = largest(-np.inf)
    currencies: Currencies = summed(Currencies())
    highest: Sequence[float] = top(KEPT_EXTREMES)
    lowest: Sequence[float] = top(KEPT_EXTREMES)  # with their signs changed

    def spike(self) -> tuple[int, int] | None:
        """A usual code that stands far from the other values, and how often it occurs."""
        low = self.least_other
        high = self.most_other
        for code, count in sorted(self.codes.items(), key=lambda item: (-item[1], item[0])):
            far = high > low and max(low - code, code - high) > (1.5 if abs(code) < 10 else 1) * (high - low)
            if (far or (code <= -9 and low >= 0 and high > low)) and (count > 1 or abs(code) >= 99):
                return code, count
        return None

    @property
    def mean(self) -> float:
        return float(np.clip(self.total / self.present, self.least, self.most))


@dataclass(frozen=True)
class Profiles(Summary):
    rows: int = summed(0)
    columns: dict[str, Profile] = keyed()
    segments: tuple[str, ...] = distinct(KEPT_LABELS)
    ungrouped: dict[str, Fault | None] = keyed()  # by absorbed column


@dataclass(frozen=True)
class NamedColumns:
    """The columns that the options name."""

    outcomes: Sequence[Variable]
    covariates: Sequence[Variable]
    by: Variable | None
    zero_fill: bool
    absorbed: Sequence[Variable]
    pasts: Sequence[Variable]  # columns NAME_before that no option names

    @staticmethod
    def of(table: UserTable, options: Options) -> NamedColumns:
        outcomes = [table.variable(name, "outcome") for name in options.outcome]
        if options.denominator is not None and options.denominator not in options.outcome:
            outcomes.append(table.variable(options.denominator, "denominator"))
        outcomes += [table.variable(x, "outcome") for y in outcomes for x in table.companions.get(y.name, ())]
        logged_pasts = (table.pasts.get(table.matching(y.name)[0].name) for y in outcomes)
        covariates = [
            table.variable(name, "covariate")
            for name in dict.fromkeys([*options.covariates, *filter(None, logged_pasts)])
        ]
        treatments = {each.key for each in table.matching(options.treatment)}
        by = None if options.by is None else table.variable(options.by, "by")
        absorbed = [table.variable(name, "absorb") for name in options.absorb]
        for x in covariates + absorbed + ([by] if by else []):
            if x.key in {y.key for y in outcomes} | treatments:
                raise InputError(
                    f'Column "{x.name}" is an outcome or the treatment. A covariate or a segment must be '
                    "fixed before treatment."
                )
        taken = {x.key for x in (*outcomes, *covariates)}
        pasts = [
            table.variable(name, "covariate")
            for name in (past_of(y.name) for y in outcomes)
            if len(found := table.matching(name)) == 1 and found[0].key not in {*taken, *table.unloaded}
        ]
        return NamedColumns(outcomes, covariates, by, options.missing_outcome == "zero", absorbed, pasts)

    def inspect(self, rows: pa.Table) -> Profiles:
        columns = {}
        measured = np.full(len(rows), self.zero_fill)
        for y in self.outcomes:
            columns[y.key], present = profile_of(rows, y, np.ones(len(rows), dtype=bool), is_covariate=False)
            measured |= present
        for x in (*self.covariates, *self.pasts):
            columns[x.key], _ = profile_of(rows, x, measured, is_covariate=True)
        blank = {
            x.name: tally(measured & as_mask(pc.is_null(labels(rows[x.key]))), {"id": rows["id"]})
            for x in self.absorbed
        }
        return Profiles(
            len(rows), columns, Categories(self.by).distinct(rows, measured) if self.by else (), blank
        )


def profile_of(
    rows: pa.Table, variable: Variable, used: Array, *, is_covariate: bool
) -> tuple[Profile, Array]:
    column = rows[variable.key]
    values, unreadable = numbers(column, variable.decimal)
    shown = {"id": rows["id"], "with": column}
    present = used & (np.abs(values) <= limits.MAX_MAGNITUDE)
    known = values[present]
    text = tally(used & unreadable, shown)
    whole = known[np.abs(known - 43) >= 44]  # no code lies between -1 and 87
    coded = whole[np.isin(whole, USUAL_CODES)]
    others = known[~np.isin(known, USUAL_CODES)] if len(coded) else known
    named = variable.labelled(rows) if is_covariate else column
    return Profile(
        unlabelled=len(known)
        if named is column or not variable.value_labels
        else int((used & as_mask(pc.equal(named, labels(column)))).sum()),
        dates=read_dates(column.filter(used))[1] if is_covariate and text else None,
        codes={
            int(code): int(count) for code, count in zip(*np.unique(coded, return_counts=True), strict=True)
        },
        least_other=others.min(initial=np.inf),
        most_other=others.max(initial=-np.inf),
        currencies=Currencies.of(column),
        highest=_extremes(known) if is_covariate else (),
        lowest=_extremes(-known) if is_covariate else (),
        unreadable=text,
        too_large=tally(used & (np.abs(values) > limits.MAX_MAGNITUDE), shown),
        absent=tally(used & np.isnan(values) & ~unreadable, {"id": rows["id"]}),
        present=len(known),
        total=known.sum(),
        least=known.min(initial=np.inf),
        most=known.max(initial=-np.inf),
        categories=Categories(variable).distinct(rows, used)
        if is_covariate and (text or not len(known) or variable.value_labels)
        else (),
    ), present


def _extremes(values: Array) -> list[float]:
    few = np.partition(values, -KEPT_EXTREMES)[-KEPT_EXTREMES:] if len(values) > KEPT_EXTREMES else values
    return sorted(few.tolist(), reverse=True)
