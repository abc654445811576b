"""Rounded numbers, and the sentence that says what a row means."""

from __future__ import annotations

import math
from collections.abc import Sequence

from snipe_spark.output.row import Detail, Diagnostic, Row

NOTHING = "-"
PLACES = "snipe-places"  # its estimates are for the average place and day
NOISE_SOURCES = {
    "ordinary": "the noise of any A/B test",
    "degree": "the number of neighbours",
    "heavy_users": "heavy users",
    "hubs": "a few hubs",
    "shared": "noise that neighbours share",
}
FINDINGS = {
    "spillover": "They found spillover, which it includes.",
    "segments-differ": "The segments differ.",
}


def number(value: float | None) -> str:
    """Three significant digits, without an exponent where that stays short."""
    if value is None:
        return NOTHING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value == 0 or not 1e-5 <= abs(value) < 1e12:
        return f"{value + 0.0:.3g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def added(least: float, most: float) -> str:
    if math.isinf(least) or math.isinf(most):
        ends = [
            f"{side} {number(end)}" for side, end in (("above", least), ("below", most)) if math.isfinite(end)
        ]
        return " ".join(["any amount", *ends])
    return f"{number(least)} to {number(most)}"


def percent(value: float | None) -> str:
    return NOTHING if value is None else f"{value:+.1%}"


def p_text(value: float | None) -> str:
    return NOTHING if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def level(confidence: float) -> str:
    return f"{100 * confidence:g}%"


def estimand_name(row: Row) -> str:
    if row.order is not None:
        return f"order {row.order}"
    if row.band is not None:
        return f"weight {row.band}"
    if row.role is not None:
        return f"role: {row.role}"
    if row.launched_to is not None:
        return f"launch to {row.launched_to}"
    if row.estimand in ("slope", "gain"):
        return f"{row.estimand} at {level(row.rollout or 0)}"
    return row.estimand if row.rollout is None else f"at {level(row.rollout)}"


def comparison(row: Row) -> str:
    return f"{row.arm} vs {row.versus}" if row.arm is not None else ""


def too_uncertain(noise: Sequence[Detail], row: Row) -> bool:
    return any(
        each["too_uncertain"] and (each["outcome"], each["arm"]) == (row.outcome, row.arm) for each in noise
    )


def checks_sentence(warnings: Sequence[str], diagnostics: Sequence[Diagnostic], uncertain: bool) -> str:
    if warnings:
        return (
            f"Do not rely on this before you have read the warning{'s' if len(warnings) > 1 else ''} above."
        )
    if uncertain:
        return "This is too uncertain to decide on: see the note below."
    others = dict.fromkeys(check.name for check in diagnostics if check.status == "warn")
    if others:
        return "The answer passed its checks. " + " ".join(
            FINDINGS.get(name, f"See the check {name}.") for name in others
        )
    return "No check found a problem." if any(check.status == "pass" for check in diagnostics) else ""


def shown_status(check: Diagnostic) -> str:
    """Spillover is what the analysis is for, and no fault."""
    return "found" if check.status == "warn" and check.name in FINDINGS else check.status


def sentence(row: Row, confidence: float, is_derived: bool = False) -> str:
    """A ratio, a mean or a percentile `is_derived`, and so is not for each unit."""
    per_unit = "" if is_derived else " per place and day" if row.estimator == PLACES else " per unit"
    if row.estimate is None:
        return f'There is no estimate for "{row.outcome}": {row.note}.'
    show = percent if row.estimand == "lift" else number
    size = show(abs(row.estimate)).lstrip("+")
    name = f'"{row.outcome}"'
    change = f"{'lower' if row.estimate < 0 else 'raise'} {name} by {size}"
    claim = {
        "direct": f"Treating one unit alone would {change} for that unit",
        "spillover": f"Beyond the direct effect, treating everyone would {change}",
        "order": f"Effects of order {row.order} would {change} if everyone were treated",
        "gain": f"Treating a random {level(row.rollout or 0)} instead of no one would {change}{per_unit}",
        "rollout": (
            f"With {level(row.rollout or 0)} treated, the mean of {name} would be {number(row.estimate)}"
        ),
    }.get(row.estimand, f"Treating everyone instead of no one would {change}")
    if row.arm is not None:
        every = f"Giving everyone {row.arm} instead of {row.versus} would {change}"
        claim = every if row.estimand in ("tte", "lift", "ratio") else f"For {comparison(row)}: {claim}"
    if row.estimand == "tte":
        claim += per_unit
    if row.ci_lower is None or row.ci_upper is None or not row.std_error:
        return f"{claim}, but {row.note}."
    interval = f"{level(confidence)} interval {show(row.ci_lower)} to {show(row.ci_upper)}"
    open_question = row.estimand != "rollout" and row.ci_lower <= 0 <= row.ci_upper
    lift = "" if row.lift is None else f", a change of {percent(row.lift)}"
    return f"{claim} ({interval}){lift}" + (
        ", but no effect at all cannot be ruled out." if open_question else "."
    )


def role_phrase(row: Row) -> str:
    return {"id": "as the actor", "together": "jointly"}.get(row.role or "", f'as "{row.role}"')


def roles_sentence(rows: Sequence[Row]) -> str | None:
    """Of the first outcome and arm that has roles."""
    roles = [row for row in rows if row.role is not None and row.std_error]
    roles = [row for row in roles if (row.outcome, row.arm) == (roles[0].outcome, roles[0].arm)]
    if not roles:
        return None
    parts = [
        f"{number(row.estimate) if row.lift is None else percent(row.lift)} {role_phrase(row)}"
        for row in roles
    ]
    said = " and ".join(parts)
    return f'Treated users change "{roles[0].outcome}" by {said}. An ordinary readout sees only the first.'


def multiplier_sentence(row: Row, scatter: float | None, confidence: float) -> str:
    if row.estimate is None:
        return f'There is no multiplier for "{row.outcome}": {row.note}.'
    interval = f"{level(confidence)} interval {number(row.ci_lower)} to {number(row.ci_upper)}"
    if (row.ci_lower or 0) <= 0 <= (row.ci_upper or 0):
        return (
            f'The {row.units:,} tests cannot tell what a readout of "{row.outcome}" means for a launch, not '
            f"even its sign: the ratio of the two is {number(row.estimate)} ({interval})."
        )
    spread = (
        f"Its {row.units:,} tests scatter round that by {scatter:.2f}."
        if scatter and scatter >= 0.005
        else f"Its {row.units:,} tests differ by no more than their noise."
    )
    return f'Multiply your readouts for "{row.outcome}" by {number(row.estimate)} ({interval}). {spread}'
