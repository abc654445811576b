"""Does the window's average mislead, because users entered late or because the effect changed?"""

from __future__ import annotations

from snipe_spark.checks.levels import LEVELS
from snipe_spark.core.times import DAY
from snipe_spark.inputs.logs.timeline import Timeline
from snipe_spark.output.row import Diagnostic
from snipe_spark.output.wording import number

LATE_EXPOSURE = "late-exposure"
EFFECT_OVER_TIME = "effect-over-time"
DILUTED = 0.99  # below this share of events after exposure, guardrails are also judged undiluted
_CLEARLY_DILUTED = 0.9


def late_exposure(timeline: Timeline | None, exposed_share: float) -> Diagnostic:
    if not (timeline and timeline.timed):
        reason = "It needs the time of each exposure, and either events or --start and --end."
        return Diagnostic(LATE_EXPOSURE, None, "skipped", reason)
    said = f"{exposed_share:.0%} of the activity in the window comes after exposure"
    if exposed_share >= _CLEARLY_DILUTED:
        return Diagnostic(LATE_EXPOSURE, None, "pass", f"{said}.", details=[{"share": exposed_share}])
    message = (
        f"Users entered the test late: only {said}, so the window's averages understate a launch. Each "
        "guardrail must also hold undiluted."
    )
    return Diagnostic(LATE_EXPOSURE, None, "warn", message, details=[{"share": exposed_share}])


def effect_over_time(metric: str, timeline: Timeline | None, p_value: float | None) -> Diagnostic:
    if not timeline or p_value is None:
        reason = "It needs a metric that is made from events, with times in both halves of the window."
        return Diagnostic(EFFECT_OVER_TIME, metric, "skipped", reason)
    days = number(timeline.half / DAY)
    cut = f"{days} days after {'exposure' if timeline.timed else 'the start'}"
    if p_value >= LEVELS[EFFECT_OVER_TIME]:
        message = f'The effect on "{metric}" cannot be told to change from {cut}.'
        return Diagnostic(EFFECT_OVER_TIME, metric, "pass", message, p_value)
    message = (
        f'The effect on "{metric}" changes with time, as a novelty effect or learning does. The later '
        f"effect, from {cut}, must pass too."
    )
    return Diagnostic(EFFECT_OVER_TIME, metric, "warn", message, p_value)
