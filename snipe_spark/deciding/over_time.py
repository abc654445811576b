"""What users will live with: the effect once they have met the feature, and once they are used to it."""

from __future__ import annotations

from dataclasses import replace

from snipe_spark.checks.timing import DILUTED, EFFECT_OVER_TIME
from snipe_spark.deciding.readings import Analysed, scaled_amounts
from snipe_spark.inputs.logs.timeline import EXPOSED, LATER, Stretch
from snipe_spark.output.row import Row


def binding_stretches(found: Analysed, is_goal: bool) -> list[Stretch]:
    """Those that must pass beside the window. Dilution does not change the sign of a goal."""
    over_time = found.analysis.over_time
    stretches = []
    if over_time and over_time.timeline.timed and over_time.shares[EXPOSED] < DILUTED and not is_goal:
        stretches.append(EXPOSED)
    if found.warned({EFFECT_OVER_TIME}):
        stretches.append(LATER)
    return stretches


def total_during(found: Analysed, assume: str, stretch: Stretch, whole: Row) -> Row:
    """The `whole` window's total, had the effect of that stretch held throughout."""
    over_time = found.analysis.over_time
    assert over_time
    share = over_time.shares[stretch]
    if not share:
        return Row(whole.outcome, "tte", None, whole.estimator, whole.beta, None, arm=whole.arm)
    part = found.during(stretch)
    # On a graph the time after a unit's own exposure is still diluted, by its neighbours who come later.
    if not part or (stretch == EXPOSED and found.is_a_sum and not found.by_parties):
        return _with_scaled_lift(scaled_amounts(whole, 1 / share), 1 / share)
    reading = part.reading(assume) or part.reading("graph")
    assert reading
    own = next(row for row in reading.totals if row.arm == whole.arm)
    if found.is_derived:
        return own
    if not (own.lift and whole.lift and own.estimate and whole.estimate):
        return replace(scaled_amounts(own, 1 / share), lift=None, lift_ci_lower=None, lift_ci_upper=None)
    baselines = (own.estimate / own.lift) / (whole.estimate / whole.lift)
    # Most of a slice's baseline is from users who were not drawn, and so have no time of exposure.
    if found.options.enrolled and found.is_a_sum:
        return _with_scaled_lift(scaled_amounts(own, 1 / share), baselines / share)
    return scaled_amounts(own, 1 / baselines)


def _with_scaled_lift(row: Row, by: float) -> Row:
    lift, lower, upper = (each and each * by for each in (row.lift, row.lift_ci_lower, row.lift_ci_upper))
    return replace(row, lift=lift, lift_ci_lower=lower, lift_ci_upper=upper)
