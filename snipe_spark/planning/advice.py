"""Which of the planned designs to run, and why."""

from __future__ import annotations

from snipe_spark.checks.cautions import DENSE_SHARE, FEW_SOURCES
from snipe_spark.options.definitions import Settings
from snipe_spark.output.plan import PlannedDesign, shares_text
from snipe_spark.output.wording import level, number

_USELESS = 0.5  # a detectable effect of this many standard deviations is no useful answer
_WORTH_THE_TROUBLE = 0.9


def units_needed(designs: list[PlannedDesign], best: PlannedDesign | None, settings: Settings) -> str:
    lowest = [design for design in designs if design.beta == settings["beta"][0]]
    least = best or min(lowest, key=lambda design: design.detectable_effect)
    said = (
        f" An effect of {number(settings['effect'])} needs about {number(least.units_needed)} units like "
        "these"
    )
    reduced = min((d.reduced_units_needed for d in lowest if d.reduced_units_needed), default=None)
    if (
        reduced
        and not settings["reduce_variance"]
        and reduced < _WORTH_THE_TROUBLE**2 * (least.units_needed or 0)
    ):
        return f"{said}, or {number(reduced)} with --reduce-variance."
    return f"{said}."


def recommend(
    designs: list[PlannedDesign], deviation: float, settings: Settings
) -> tuple[PlannedDesign | None, str]:
    """The design of least expected error at the lowest β. Clusters and strata must earn their keep."""
    simplest = [design for design in designs if design.beta == settings["beta"][0]]
    sound = [
        d for d in simplest if d.sources >= FEW_SOURCES and d.mean_sources_per_unit <= DENSE_SHARE * d.sources
    ]
    sound = [d for d in sound if not d.ramp or d.p <= (settings["max_share"] or 1)]
    best = min(
        sound,
        key=lambda d: (d.expected_error or 0) / (1 if d.design == "unit" else _WORTH_THE_TROUBLE),
        default=None,
    )
    if best is None or best.detectable_effect > _USELESS * deviation:
        reach = simplest[0].mean_sources_per_unit
        if best is not None and best.ramp:
            return None, (
                f"No such ramp gives a useful answer. The best, {shares_text(best)}, detects only effects "
                f"of {number(best.detectable_effect / deviation)} standard deviations. Allow a higher "
                "--max-share, or a lower --beta."
            )
        cause = (
            f"too dense (a unit depends on {number(reach)} of {simplest[0].sources:,} randomised units)"
            if reach > 5
            else "too small"
        )
        reason = (
            "no interval could be trusted"
            if best is None
            else (
                f"the best design detects only effects of {number(best.detectable_effect / deviation)} "
                "standard deviations"
            )
        )
        return (
            None,
            f"This graph is {cause} for any useful answer: {reason}. Keep only the ties that can carry "
            "an effect, or add units.",
        )
    how = {"unit": "unit by unit", "strata": f"within the strata of {settings['strata']}"}.get(
        best.design, f"by {best.design} ({best.sources:,} clusters)"
    )
    split = f"at p = {best.p:g}"
    if best.ramp or isinstance(settings["p"], dict):
        split = f"in stages of {shares_text(best)}" if best.ramp else "into these arms"
    if best.strongest:
        split += (
            f", and analyse with --strongest {best.strongest}, which drops {best.dropped_weight:.0%} of "
            "the weight"
        )
    advice = (
        f"Randomise {how} {split}. With β = {best.beta}, that detects an effect of "
        f"{number(best.detectable_effect)}"
        f"{'' if settings['outcome'] else ' standard deviations'} with {level(settings['power'])} power."
    )
    if best.detectable_effect > abs(settings["effect"]):
        advice += (
            f" An effect of {number(settings['effect'])} would be found only {best.power or 0:.0%} "
            "of the time."
        )
    if given := next((d for d in simplest if d.ramp and d.ramp == settings["ramp"] != best.ramp), None):
        advice += f" The ramp given, unit by unit, detects {number(given.detectable_effect)}."
    return best, advice + (
        " At p = 0.5, β = 1 is also unbiased for β = 2."
        if (best.p, best.beta) == (0.5, 1) and split.startswith("at") and not settings["enrolled"]
        else ""
    )
