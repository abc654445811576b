"""Turns the columns that the options name into measures, and refuses those that cannot be."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from snipe_spark.core import limits
from snipe_spark.core.errors import InputError, option
from snipe_spark.engines.base import Dataset
from snipe_spark.formats.dates import read_days
from snipe_spark.formats.names import as_typed_alike
from snipe_spark.formats.table import Variable
from snipe_spark.formats.values import numbers
from snipe_spark.inputs.caps import caps
from snipe_spark.inputs.faults import NOT_A_NUMBER, Fault, Refuser, number_remedy, tally
from snipe_spark.inputs.measures import NO_SEGMENT, Covariate, Measures, Outcome, Tail
from snipe_spark.inputs.profiles import KEPT_EXTREMES, NamedColumns, Profile, Profiles, profile_of
from snipe_spark.inputs.users import UserTable
from snipe_spark.options.definitions import Options

_LEAST_TO_CLIP = 20
_FAR = 3  # times the range of the other values. Real users' long tails stay within that, and bots do not


def _number(x: Variable, found: Profile) -> Covariate:
    """One absurd value would flatten the covariate's slope for everybody, so it is clipped."""
    rank = min(2 + found.present // 1000, KEPT_EXTREMES - 1) if found.present >= _LEAST_TO_CLIP else 0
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


def read_measures(table: UserTable, rows: Dataset[pa.Table], options: Options) -> Measures:
    """The columns that `options` name, checked over `rows`, which are the table's parsed units."""
    named = NamedColumns.of(table, options)
    found = rows.total(named.inspect)
    refuse = Refuser(found.rows, "units")
    for name, fault in found.ungrouped.items() if options.missing_covariate == "error" else ():
        refuse(
            fault,
            f'no value in column "{name}"',
            f"Use {option('missing_covariate', 'mean')} to make those rows one group.",
        )
    outcomes = [_outcome(y, found.columns[y.key], refuse, options) for y in named.outcomes]
    if (options.cap or options.cap_tails) and (
        tailed := [y for y in outcomes if y.name not in table.uncapped]
    ):
        capped = {y.name: y for y in _capped(tailed, rows, options)}
        outcomes = [capped.get(y.name, y) for y in outcomes]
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
    found = caps(rows, [y.values for y in outcomes], options)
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
        yield from _dates(x, found.dates.settled_order(x.name), rows, refuse, missing_remedy)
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
    x: Variable, order: str, rows: Dataset[pa.Table], refuse: Refuser, missing_remedy: str | None
) -> Iterator[Covariate]:
    """A date counts as a number of days."""

    def profile(table: pa.Table) -> Profile:
        values = read_days(table[x.key], order)
        _, written = numbers(table[x.key], x.decimal)
        parsed = pa.table({"id": table["id"], x.key: pa.array(values, from_pandas=True)})
        found = profile_of(parsed, x, np.ones(len(table), dtype=bool), is_covariate=True)[0]
        return replace(
            found, unreadable=tally(written & np.isnan(values), {"id": table["id"], "with": table[x.key]})
        )

    found = rows.total(profile)
    refuse(found.unreadable, f'something other than a date in column "{x.name}"', "Fix the values.")
    _refuse_values(x.name, found, refuse, missing_remedy)
    yield replace(_number(x, found), date_order=order)
    if found.absent:
        yield Covariate(f"{x.name} is missing", x, flags_missing=True, date_order=order)
