"""From estimates to the rows of a result, with the interval that the options ask for."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

from snipe_spark.analysis.estimate import Estimate
from snipe_spark.analysis.same_lift import SameLift
from snipe_spark.analysis.targets import Target
from snipe_spark.analysis.variance import PLAIN_ONLY
from snipe_spark.core.arrays import Array
from snipe_spark.designs.comparisons import Comparison
from snipe_spark.output.row import Row
from snipe_spark.stats.baselines import difference_in_means, welch
from snipe_spark.stats.intervals import critical_value, p_value
from snipe_spark.stats.multiplicity import corrected

NO_TREATMENT = "the units that are measured have no treatment of their own"
NO_BASELINE = "the lift is null, as its denominator, the level without treatment, cannot be told from zero"
NO_VARIANCE = "nothing is left to vary, as with a constant outcome, so the zero-width interval proves nothing"


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def with_interval(row: Row, estimate: float, variance: float, df: float | None, confidence: float) -> Row:
    error = math.sqrt(variance)
    margin = critical_value(confidence, df) * error
    return replace(
        row,
        std_error=error,
        ci_lower=estimate - margin,
        ci_upper=estimate + margin,
        p_value=p_value(estimate / error, df) if error else None,
        df=df,
    )


def snipe_row(target: Target, estimate: Estimate, variance_method: str | None = None) -> Row:
    assert target.model
    options = target.model.options
    segments = target.model.columns.measures.segments
    parts = estimate.components
    row = Row(
        **target.label._asdict(),
        segment=None if target.segment is None else segments[target.segment],
        estimate=finite(estimate.value),
        units=estimate.counts.units,
    )
    value = row.estimate
    if parts is None or value is None:
        return replace(row, note=estimate.note or "it is too large for a number")
    method = variance_method or options.variance
    variances = parts.variances()
    if method == "auto" or variances[method] is None:
        method = "exposure" if parts.pairs is None else "robust"
    reported = {"score": parts.score, "pairs": parts.pairs, "aronow_samii": parts.aronow_samii}
    row = replace(
        row, variance_method=method, variances={name: finite(value) for name, value in reported.items()}
    )
    variance = finite(variances[method])
    if estimate.weak_denominator:
        if row.estimand == "lift":
            return replace(row, estimate=None, note=NO_BASELINE)
        return replace(row, note="its denominator cannot be told from zero, so no interval is bounded")
    if variance is None or variance < 0:
        fault = "too large for a number" if variance is None else "negative"
        return replace(row, note=f"the variance `{method}` is {fault} here")
    df = None if method in PLAIN_ONLY else parts.df
    row = with_interval(row, value, variance, df, options.confidence)
    if not variance:
        return replace(row, note=target.if_constant or NO_VARIANCE)
    # A level is not tested against 0.
    return replace(row, p_value=None) if row.estimand == "rollout" else row


def baseline_row(like: Row, estimator: str, estimate: float | None, why_none: str) -> Row:
    value = finite(estimate)
    return Row(
        like.outcome,
        "tte",
        like.segment,
        estimator,
        like.beta,
        value,
        units=like.units,
        arm=like.arm,
        versus=like.versus,
        note=why_none if value is None else None,
    )


def means_row(like: Row, arms: Array | None, comparison: Comparison, confidence: float) -> Row:
    if arms is None:
        return baseline_row(
            like, "difference-in-means", None, NO_TREATMENT if like.units else "no unit has this outcome"
        )
    arms = arms[[comparison.contrast, -1 if comparison.against is None else comparison.against]]
    row = baseline_row(
        like, "difference-in-means", float(difference_in_means(arms)), "one arm has no unit with this outcome"
    )
    row = replace(row, stage=comparison.stage)
    if row.estimate is None or not (found := welch(arms)):
        return row
    return with_interval(replace(row, variance_method="welch"), row.estimate, *found, confidence)


def with_lift(row: Row, lift: Row) -> Row:
    """The lift is left out where the level without treatment is too uncertain to divide by."""
    if lift.std_error is None:
        weak = lift.note in (NO_BASELINE, "its denominator is zero") and not row.note
        return replace(row, note=NO_BASELINE) if weak else row
    return replace(row, lift=lift.estimate, lift_ci_lower=lift.ci_lower, lift_ci_upper=lift.ci_upper)


def with_direct(total: Row, direct: Row, spillover: Row | None) -> Row:
    """Where the `spillover` is the rest of this very total, the three variances give the covariance."""
    squares = [each.variances["score"] for each in (total, direct, spillover) if each]
    whole, own, rest = squares if len(squares) == 3 else (None,) * 3
    covariance = (whole - own - rest) / 2 if whole and own and rest else None
    return replace(
        total, direct=direct.estimate, direct_std_error=direct.std_error, direct_covariance=covariance
    )


def with_straight_lift(row: Row, level: float, share: float) -> Row:
    """From the `level` compared with, which falls by the treated `share` of any error in the total."""
    totals = [each or 0.0 for each in (row.estimate, row.ci_lower, row.ci_upper)]
    levels = [level - share * (total - totals[0]) for total in totals]
    if not all(math.isfinite(each) and each * level > 0 for each in levels):
        return replace(row, note=row.note or NO_BASELINE)
    lift, *ends = (total / abs(each) for total, each in zip(totals, levels, strict=True))
    return replace(row, lift=lift, lift_ci_lower=min(ends), lift_ci_upper=max(ends))


def with_correction(rows: list[Row], asked: Collection[str], method: str) -> list[Row]:
    """The `asked` estimands are one family, and each that comes unasked another.

    Two estimators of one effect are not two questions, so each has families of its own.
    """
    families: dict[tuple[str, str | None], dict[int, float]] = defaultdict(dict)
    for index, row in enumerate(rows):
        if row.p_value is not None:
            families[row.estimator, None if row.estimand in asked else row.estimand][index] = row.p_value
    adjusted = {
        index: p
        for family in families.values()
        for index, p in zip(family, corrected(list(family.values()), method), strict=True)
    }
    return [replace(row, p_value_adjusted=adjusted.get(index)) for index, row in enumerate(rows)]


def same_lift_row(like: Row, found: SameLift | None, confidence: float) -> Row:
    row = baseline_row(like, "same-lift", found and found.total, "there is no spillover to weigh")
    if not found:
        return row
    row = replace(row, variance_method="score", note=found.speaks_for)
    return with_interval(row, found.total, found.variance, found.df, confidence)


def at_any_look(row: Row, looks: int) -> Row:
    """Bonferroni's bound holds however the looks depend on each other."""
    return row if row.p_value is None else replace(row, p_value=min(1.0, row.p_value * looks))


def per_exposed(total: Row, scale: float) -> Row:
    def scaled(value: float | None) -> float | None:
        return value and float(value * scale)

    return replace(
        total,
        estimand="per-exposed",
        variances={name: scaled(scaled(value)) for name, value in total.variances.items()},
        lift=None,
        lift_ci_lower=None,
        lift_ci_upper=None,
        direct=None,
        direct_std_error=None,
        direct_covariance=None,
        estimate=scaled(total.estimate),
        std_error=scaled(total.std_error),
        ci_lower=scaled(total.ci_lower),
        ci_upper=scaled(total.ci_upper),
    )
