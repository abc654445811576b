"""What `plan` returns."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING

from snipe_spark.options.definitions import Settings
from snipe_spark.options.durations import duration
from snipe_spark.output.display import Grid, Part, as_html, as_text
from snipe_spark.output.result import FORMAT_VERSION
from snipe_spark.output.wording import NOTHING, level, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class PlannedDesign:
    design: str  # "unit", "cluster", "strata", "stratified cluster", "switchback" or "request"
    p: float  # of the smallest arm, or at the top of a ramp
    beta: int
    sources: int
    mean_sources_per_unit: float
    std_error: float
    detectable_effect: float
    power: float | None
    ramp: list[float] | None = None
    strongest: int | None = None
    dropped_weight: float = 0.0  # the share of all weight that pruning drops
    expected_error: float | None = None  # the standard error, with the bias that pruning may bring
    units_needed: int | None = None  # to find the effect with that power, on a larger graph like this one
    reduced_std_error: float | None = None  # with --reduce-variance
    reduced_units_needed: int | None = None
    outcome: str | None = None
    effect: float | None = None  # that its power is for
    period: str | None = None  # of a switchback
    reach: str | None = None  # in places

    @property
    def name(self) -> str:
        details = {"strongest": self.strongest, "period": self.period, "reach": self.reach}
        return self.design + "".join(f", {name} {value}" for name, value in details.items() if value)


@dataclass(frozen=True)
class PlannedAssumption:
    """What `decide` would need under it, in the recommended split."""

    outcome: str
    assume: str
    effect: float
    std_error: float
    detectable_effect: float
    power: float
    units: int
    units_needed: int  # in a window as long as this one
    days_needed: int | None  # with these users; None with no log, or where no length is enough


@dataclass(frozen=True)
class PlannedDecision:
    """What `decide` would need for its goals and guardrails together."""

    power: float  # the chance of a launch, if a goal moves by the effect and no guardrail does
    units: int
    units_needed: int
    days_needed: int | None
    binds: str  # the metric that is then least likely to pass
    stronger: list[str]  # values of --assume that would give the power in this window, where it is lacking
    advice: str


def shares_text(design: PlannedDesign) -> str:
    return ", ".join(map(level, design.ramp)) if design.ramp else f"{design.p:g}"


def _draw_shares(axes: Axes, designs: Sequence[PlannedDesign]) -> None:
    from snipe_spark.output.plots import BLUE, INK, ORANGE

    orders = sorted({design.beta for design in designs})
    for name, beta in dict.fromkeys((design.name, design.beta) for design in designs):
        shares, effects = zip(
            *((d.p, d.detectable_effect) for d in designs if (d.name, d.beta) == (name, beta)),
            strict=True,
        )
        dashes = ("-", "--", "-.", ":")[orders.index(beta) % 4]
        axes.plot(
            shares,
            effects,
            dashes,
            marker="o",
            color={"unit": BLUE, "cluster": ORANGE}.get(name.partition(",")[0], INK),
            alpha=0.45 if "," in name else 1,
            label=f"by {name}, β = {beta}",
        )
    axes.set(xlabel="Probability of treatment")


def _draw_periods(axes: Axes, designs: Sequence[PlannedDesign]) -> None:
    periods = sorted({x.period for x in designs}, key=lambda each: duration("period", each or 0))
    for reach in dict.fromkeys(each.reach for each in designs):
        own = [each for each in designs if each.reach == reach]
        places = [periods.index(each.period) for each in own]
        axes.plot(places, [each.detectable_effect for each in own], marker="o", label=f"reach {reach}")
    axes.set_xticks(range(len(periods)), [each or "request" for each in periods])
    axes.set(xlabel="Randomised by")


@dataclass(frozen=True, repr=False)
class Plan:
    designs: list[PlannedDesign]
    recommended: PlannedDesign | None  # None where no design gives a useful answer
    recommendation: str
    settings: Settings
    warnings: list[str]
    assumptions: list[PlannedAssumption] = field(default_factory=list)
    decision: PlannedDecision | None = None

    def to_pandas(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(map(asdict, self.designs))

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION} | asdict(self), indent=2, allow_nan=False)

    def plot(self) -> Figure:
        """The minimum detectable effect against p, or in places against the period."""
        from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

        from snipe_spark.output.plots import GREY, ShownFigure, style

        with style():
            figure = ShownFigure(figsize=(6, 3.8), layout="constrained")
            axes = figure.subplots()
            designs = [design for design in self.designs if design.outcome == self.designs[0].outcome]
            draw = _draw_periods if designs[0].reach else _draw_shares
            draw(axes, designs)
            axes.axhline(abs(designs[0].effect or 0), color=GREY, linewidth=1, label="effect sought")
            axes.set(ylabel="Minimum detectable effect", yscale="log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.yaxis.set_minor_formatter(NullFormatter())
            axes.legend(frameon=False, fontsize=9)
        return figure

    def _grid(self, outcome: str | None) -> Grid:
        designs = [design for design in self.designs if design.outcome == outcome]
        headings = [
            "design",
            "beta",
            "p",
            "std. error",
            "expected error",
            "detectable effect",
            f"power at {number(designs[0].effect)}",
            "places needed" if designs[0].reach else "units needed",
        ]
        return headings, [
            [
                d.name,
                str(d.beta),
                shares_text(d),
                number(d.std_error),
                number(d.expected_error),
                number(d.detectable_effect),
                NOTHING if d.power is None else f"{d.power:.0%}",
                number(d.units_needed),
            ]
            for d in designs
        ]

    def _parts(self) -> list[Part]:
        outcomes = list(dict.fromkeys(design.outcome for design in self.designs))
        if any(each.assume == "parties" for each in self.assumptions):  # their one design is among these
            outcomes = []
        parts: list[Part] = []
        for name in outcomes:
            parts += [f"{name}:", self._grid(name)] if len(outcomes) > 1 else [self._grid(name)]
        noun = "places" if self.designs[0].reach else "users"
        headings = ["outcome", "assume", "effect", "detectable effect", "power", f"{noun} needed", "or days"]
        needs = [
            [
                x.outcome,
                x.assume,
                number(x.effect),
                number(x.detectable_effect),
                f"{x.power:.0%}",
                f"{x.units_needed:,}",
                str(x.days_needed or NOTHING),
            ]
            for x in self.assumptions
        ]
        return [
            *parts,
            *([(headings, needs)] if needs else []),
            self.recommendation,
            *([self.decision.advice] if self.decision else []),
        ]

    def __repr__(self) -> str:
        return as_text(*self._parts())

    def _repr_html_(self) -> str:
        return as_html(*self._parts(), *(f"Warning: {warning}" for warning in self.warnings))
