"""Checks and parses what an analysis reads from the units: outcomes, covariates and segments."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core import limits
from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.summary import Summary, distinct, keyed, largest, smallest, summed, top
from snipe_spark.engines.base import Dataset
from snipe_spark.engines.partitioning import hashes
from snipe_spark.formats.dates import DateFacts, date_facts, days
from snipe_spark.formats.names import as_typed_alike
from snipe_spark.formats.table import Table, Variable, positions
from snipe_spark.formats.values import USUAL_CODES, flags, labels, numbers
from snipe_spark.inputs.caps import Cap, caps
from snipe_spark.inputs.currencies import Currencies
from snipe_spark.inputs.faults import NOT_A_NUMBER, Fault, Refuser, number_remedy, tally
from snipe_spark.options.definitions import Options
from snipe_spark.options.metrics import past_of

NO_SEGMENT = "(missing)"
_KEPT_LABELS = limits.MAX_SEGMENTS + 1  # so that too many shows
_KEPT_EXTREMES = 200
_LEAST_TO_CLIP = 20
_FAR = 3  # times the range of the other values. Real users' long tails stay within that, and bots do not
_STRAIGHT = 0.25  # a covariate's log is nearly straight up to this share of its mean


@dataclass(frozen=True)
class Outcome:
    variable: Variable
    centre: float  # subtracted, so that a large level costs no digits
    least: float
    most: float
    missing: int  # how many units it leaves out
    zero_fill: bool
    cap: Cap | None = None

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def scale(self) -> float:
        """A power of two near its range. A regressor made of it is divided by this, to have no unit."""
        return 2.0 ** math.frexp(self.most - self.least)[1]

    def values(self, rows: pa.Table) -> Array:
        """NaN where a unit is left out."""
        values, _ = numbers(rows[self.variable.key], self.variable.decimal)
        values = np.where(np.isnan(values), 0, values) if self.zero_fill else values
        return values if self.cap is None else self.cap.applied(values)


class Tail(NamedTuple):
    """A covariate × `sign` that lies past the `fence` counts as the `percentile`."""

    sign: int
    fence: float
    percentile: float


@dataclass(frozen=True)
class Covariate:
    """One column of the adjustment: a centred number, a category's indicator, or the flag of a gap."""

    name: str
    variable: Variable
    centre: float = 0.0
    scale: float = 1.0
    category: str | None = None
    flags_missing: bool = False
    month_first: bool | None = None  # set for a date
    origin: float = 0.0  # of its log: the value nearest to 0
    tails: tuple[Tail, ...] = ()

    @property
    def is_a_number(self) -> bool:
        return self.category is None and not self.flags_missing

    def log(self, rows: pa.Table) -> Array:
        """Of its distance from the origin, with its sign, and 0 at the mean. It is the same in any unit."""
        distance = np.append(self.values(rows) * self.scale, 0) + (self.centre - self.origin)
        usual = max(abs(self.centre - self.origin), self.scale / 100)
        logs = np.sign(distance) * np.log1p(np.abs(distance) / (_STRAIGHT * usual))
        return np.asarray(logs[:-1] - logs[-1])

    def values(self, rows: pa.Table) -> Array:
        column = rows[self.variable.key]
        if self.category is not None:
            return flags(pc.equal(segment_labels(self.variable.labelled(rows)), self.category)).astype(float)
        values = (
            numbers(column, self.variable.decimal)[0]
            if self.month_first is None
            else days(column, self.month_first)
        )
        for tail in self.tails:
            values = np.where(tail.sign * values > tail.fence, tail.sign * tail.percentile, values)
        absent = np.isnan(values)
        return (
            absent.astype(float)
            if self.flags_missing
            else np.where(absent, 0, (values - self.centre) / self.scale)
        )


@dataclass(frozen=True)
class Measures:
    outcomes: Sequence[Outcome]
    covariates: Sequence[Covariate]
    by: Variable | None
    segments: Sequence[str]
    notes: Sequence[str]
    absorbed: Sequence[Variable] = ()
    remarks: Sequence[str] = ()  # worth knowing, where `notes` endanger the answer

    def group_codes(self, rows: pa.Table) -> list[Array]:
        return [hashes(segment_labels(x.labelled(rows))).view(np.int64) for x in self.absorbed]

    def segment_codes(self, rows: pa.Table) -> Array:
        if self.by is None:
            return np.zeros(len(rows), dtype=np.int16)
        codes = pc.index_in(
            segment_labels(self.by.labelled(rows)), value_set=pa.array(self.segments, pa.string())
        )
        return np.asarray(pc.fill_null(codes, -1), dtype=np.int16)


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
    categories: tuple[str, ...] = distinct(_KEPT_LABELS)
    unlabelled: int = summed(0)  # values that a survey's file gives no label
    dates: DateFacts | None = None
    codes: dict[int, int] = keyed()  # how often each usual code for no value occurs
    least_other: float = smallest(np.inf)
    most_other: float = largest(-np.inf)
    currencies: Currencies = summed(Currencies())
    highest: Sequence[float] = top(_KEPT_EXTREMES)
    lowest: Sequence[float] = top(_KEPT_EXTREMES)  # with their signs changed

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
    segments: tuple[str, ...] = distinct(_KEPT_LABELS)
    ungrouped: dict[str, Fault | None] = keyed()  # by absorbed column


@dataclass(frozen=True)
class Named:
    """The columns that the options name."""

    outcomes: Sequence[Variable]
    covariates: Sequence[Variable]
    by: Variable | None
    zero_fill: bool
    absorbed: Sequence[Variable]
    pasts: Sequence[Variable]  # columns NAME_before that no option names

    @staticmethod
    def of(table: Table, options: Options) -> Named:
        outcomes = [table.variable(name, "outcome") for name in options.outcome]
        if options.denominator is not None and options.denominator not in options.outcome:
            outcomes.append(table.variable(options.denominator, "denominator"))
        priors = (table.priors.get(table.names[int(y.key[1:])]) for y in outcomes)
        covariates = [
            table.variable(name, "covariate")
            for name in dict.fromkeys([*options.covariates, *filter(None, priors)])
        ]
        treatments = {f"c{index}" for index in positions(table.names, options.treatment)}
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
            if len(found := positions(table.names, name)) == 1
            and f"c{found[0]}" not in taken
            and (kind := table.kinds[found[0]]) is not None
            and not pa.types.is_nested(kind)
        ]
        return Named(outcomes, covariates, by, options.missing_outcome == "zero", absorbed, pasts)

    def inspect(self, rows: pa.Table) -> Profiles:
        columns = {}
        measured = np.full(len(rows), self.zero_fill)
        for y in self.outcomes:
            columns[y.key], present = _profile(rows, y, np.ones(len(rows), dtype=bool), is_covariate=False)
            measured |= present
        for x in (*self.covariates, *self.pasts):
            columns[x.key], _ = _profile(rows, x, measured, is_covariate=True)
        blank = {
            x.name: tally(measured & flags(pc.is_null(labels(rows[x.key]))), {"id": rows["id"]})
            for x in self.absorbed
        }
        return Profiles(
            len(rows), columns, _distinct(self.by.labelled(rows), measured) if self.by else (), blank
        )


def segment_labels(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.fill_null(labels(column), NO_SEGMENT)


def _distinct(column: pa.ChunkedArray, kept: Array) -> tuple[str, ...]:
    return tuple(sorted(segment_labels(column).filter(kept).unique()[:_KEPT_LABELS].to_pylist()))


def _profile(rows: pa.Table, variable: Variable, used: Array, *, is_covariate: bool) -> tuple[Profile, Array]:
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
        else int((used & flags(pc.equal(named, labels(column)))).sum()),
        dates=date_facts(column.filter(used)) if is_covariate and text else None,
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
        categories=_distinct(named, used)
        if is_covariate and (text or not len(known) or variable.value_labels)
        else (),
    ), present


def _extremes(values: Array) -> list[float]:
    few = np.partition(values, -_KEPT_EXTREMES)[-_KEPT_EXTREMES:] if len(values) > _KEPT_EXTREMES else values
    return sorted(few.tolist(), reverse=True)


def _number(x: Variable, found: Profile) -> Covariate:
    """One absurd value would flatten the covariate's slope for everybody, so it is clipped."""
    rank = min(2 + found.present // 1000, _KEPT_EXTREMES - 1) if found.present >= _LEAST_TO_CLIP else 0
    spread = found.highest[rank] + found.lowest[rank]
    tails = []
    ends = []
    total = found.total
    for sign, extremes in ((-1, found.lowest), (1, found.highest)):
        percentile = extremes[rank]
        fence = percentile + _FAR * spread
        far = [value for value in extremes[:rank] if spread and value > fence]
        tails += [Tail(sign, fence, percentile)] if far else []
        ends.append(sign * extremes[len(far)])
        total -= sign * sum(value - percentile for value in far)
    least, most = ends
    centre, origin = np.clip([total / found.present, 0], least, most).tolist()
    return Covariate(x.name, x, centre, most - least or 1.0, origin=origin, tails=tuple(tails))


def read_measures(table: Table, rows: Dataset[pa.Table], options: Options) -> Measures:
    """The columns that `options` name, checked over `rows`, which are the table's parsed units."""
    named = Named.of(table, options)
    found = rows.total(named.inspect)
    refuse = Refuser(found.rows, "units")
    for name, fault in found.ungrouped.items() if options.missing_covariate == "error" else ():
        refuse(
            fault,
            f'no value in column "{name}"',
            f"Use {option('missing_covariate', 'mean')} to make those rows one group.",
        )
    outcomes = [_outcome(y, found.columns[y.key], refuse, options) for y in named.outcomes]
    outcomes = _capped(outcomes, rows, options) if options.cap or options.cap_tails else outcomes
    covariates = [
        each for x in named.covariates for each in _covariates(x, found.columns[x.key], rows, refuse, options)
    ]
    if len(covariates) > limits.MAX_COVARIATE_COLUMNS:
        raise InputError(
            f"The covariates make {len(covariates)} columns; the limit is {limits.MAX_COVARIATE_COLUMNS}."
        )
    pasts, remarks = _pasts(named.pasts, found) if options.adjust else ([], [])
    covariates += pasts
    categorical = {x.variable.key for x in covariates if x.category is not None}
    labelled = [(x, found.columns[x.key].categories) for x in named.covariates if x.key in categorical]
    if named.by:
        labelled.append((named.by, found.segments))
        if len(found.segments) > limits.MAX_SEGMENTS:
            raise InputError(
                f'Column "{named.by.name}" has more than the limit of {limits.MAX_SEGMENTS:,} segments. '
                "Group its values."
            )
    notes = [note for variable, values in labelled for note in _lookalikes(variable.name, values)]
    for variable in (*named.outcomes, *named.covariates):
        if spike := found.columns[variable.key].spike():
            notes.append(
                f'Column "{variable.name}" has the value {spike[0]} in {spike[1]:,} rows, far from its '
                "others. If that is a code for no value, the estimate is wrong: use "
                f"--missing-value={spike[0]}."
            )
    return Measures(outcomes, covariates, named.by, found.segments, notes, named.absorbed, remarks)


def _pasts(variables: Sequence[Variable], found: Profiles) -> tuple[list[Covariate], list[str]]:
    """Nobody asked for them, so they are never a reason to refuse. A new user has no past."""
    covariates = []
    remarks = []
    for x in variables:
        profile = found.columns[x.key]
        if profile.unreadable or profile.too_large or not profile.present:
            remarks.append(f'Column "{x.name}" does not hold only numbers, so it is not used as a past.')
            continue
        covariates.append(_number(x, profile))
        remark = f'Column "{x.name}" is taken to be from before the test, and is used to reduce the noise.'
        if profile.absent:
            covariates.append(Covariate(f"{x.name} is missing", x, flags_missing=True))
            remark += f" The {profile.absent.count:,} units with no value in it are adjusted as one group."
        remarks.append(remark)
    return covariates, remarks


def _capped(outcomes: list[Outcome], rows: Dataset[pa.Table], options: Options) -> list[Outcome]:
    found = caps(
        rows, [y.values for y in outcomes], options.cap or options.cap_tails or 1, bool(options.cap_tails)
    )
    ends = (
        cap.applied(np.array([y.least, y.most])).tolist() for y, (cap, _) in zip(outcomes, found, strict=True)
    )
    return [
        replace(y, cap=cap, least=least, most=most, centre=float(np.clip(mean, least, most)))
        for y, (cap, mean), (least, most) in zip(outcomes, found, ends, strict=True)
    ]


def _lookalikes(name: str, values: Sequence[str]) -> Iterator[str]:
    """A warning if two labels may be one that was typed in two ways."""
    seen: dict[str, str] = {}
    for value in values:
        first = seen.setdefault(as_typed_alike(value), value)
        if first != value:
            yield (
                f'Column "{name}" has both {first!a} and {value!a}. They count as different; merge '
                "them if they are not."
            )
            return


def _refuse_values(name: str, found: Profile, refuse: Refuser, remedy_for_missing: str | None) -> None:
    found.currencies.refuse_several(name)
    refuse(found.unreadable, f'something other than a number in column "{name}"', NOT_A_NUMBER)
    refuse(
        found.too_large,
        f'an infinite value, or one beyond {limits.MAX_MAGNITUDE:g}, in column "{name}"',
        "Fix the data.",
    )
    if not found.present:
        raise InputError(f'None of the {refuse.total:,} units has a value in column "{name}".')
    if remedy_for_missing:
        refuse(found.absent, f'no value in column "{name}"', remedy_for_missing)


def _outcome(y: Variable, found: Profile, refuse: Refuser, options: Options) -> Outcome:
    remedy = (
        f"Use {option('missing_outcome', 'zero')} if no value means none, or "
        f"{option('missing_outcome', 'exclude')} to leave them out."
    )
    _refuse_values(y.name, found, refuse, remedy if options.missing_outcome == "error" else None)
    missing = refuse.total - found.present
    if missing and options.missing_outcome == "zero":
        return Outcome(y, found.total / refuse.total, min(found.least, 0), max(found.most, 0), 0, True)
    return Outcome(y, found.mean, found.least, found.most, missing, False)


def _covariates(
    x: Variable, found: Profile, rows: Dataset[pa.Table], refuse: Refuser, options: Options
) -> Iterator[Covariate]:
    remedy = f"Use {option('missing_covariate', 'mean')} to fill in the mean and flag those rows."
    missing_remedy = remedy if options.missing_covariate == "error" else None
    if found.dates and found.dates.dates and not found.present:
        found.dates.refuse_ambiguity(x.name)
        yield from _dates(x, bool(found.dates.month_first), rows, refuse, missing_remedy)
        return
    if (found.unreadable and not found.present) or (x.value_labels and not found.unlabelled):
        if len(found.categories) > limits.MAX_CATEGORIES:
            raise InputError(
                f'Column "{x.name}" is text with more than the limit of {limits.MAX_CATEGORIES} categories '
                f"(for example {found.categories[0]}).\n{number_remedy(found.unreadable or Fault())} Group "
                "its categories, if it has them."
            )
        if missing_remedy and NO_SEGMENT in found.categories:
            refuse(found.absent, f'no value in column "{x.name}"', missing_remedy)
        yield from (Covariate(f"{x.name} = {name}", x, category=name) for name in found.categories[1:])
        return
    _refuse_values(x.name, found, refuse, missing_remedy)
    yield _number(x, found)
    if found.absent:
        yield Covariate(f"{x.name} is missing", x, flags_missing=True)


def _dates(
    x: Variable, month_first: bool, rows: Dataset[pa.Table], refuse: Refuser, missing_remedy: str | None
) -> Iterator[Covariate]:
    """A date counts as a number of days."""

    def profile(table: pa.Table) -> Profile:
        values = days(table[x.key], month_first)
        _, written = numbers(table[x.key], x.decimal)
        parsed = pa.table({"id": table["id"], x.key: pa.array(values, from_pandas=True)})
        found = _profile(parsed, x, np.ones(len(table), dtype=bool), is_covariate=True)[0]
        return replace(
            found, unreadable=tally(written & np.isnan(values), {"id": table["id"], "with": table[x.key]})
        )

    found = rows.total(profile)
    refuse(found.unreadable, f'something other than a date in column "{x.name}"', "Fix the values.")
    _refuse_values(x.name, found, refuse, missing_remedy)
    yield replace(_number(x, found), month_first=month_first)
    if found.absent:
        yield Covariate(f"{x.name} is missing", x, flags_missing=True, month_first=month_first)
