"""One metric's analysis by the best estimator that is valid, and what each assumption makes of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from snipe_spark.analysis.rows import with_straight_lift
from snipe_spark.analysis.support import cascade_obstacle, curve_obstacle, order_obstacle
from snipe_spark.checks.direction import ReversedEdges
from snipe_spark.checks.levels import BROKEN, INCOMPLETE
from snipe_spark.checks.places import Reach
from snipe_spark.checks.timing import effect_over_time, late_exposure
from snipe_spark.experiment.by_parties import of_parties
from snipe_spark.experiment.large_effects import OTHER_ORDER
from snipe_spark.experiment.prepared import Prepared
from snipe_spark.experiment.result_rows import Analysis, Extras, Silence
from snipe_spark.inputs.logs.timeline import EXPOSED, Stretch, during
from snipe_spark.network.blocks import Network
from snipe_spark.options.definitions import Options
from snipe_spark.output.result import Result
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.output.wording import PLACES, number
from snipe_spark.stats.intervals import critical_value

_WITH_SPILLOVER = Extras(spillover=True)
_MOST_DOUBLINGS = 3


class Reading(NamedTuple):
    """Of one metric under one assumption."""

    totals: list[Row]  # by arm
    contradicted: str | None = None  # by the data
    incomplete: str | None = None  # a check that no estimator could mend


@dataclass(frozen=True)
class Analysed:
    analysis: Analysis
    options: Options
    is_derived: bool  # a ratio, a mean or a percentile, whose rows come with their lifts
    mended: str | None = None  # a note on the remedy that was followed

    @property
    def metric(self) -> str:
        return self.options.outcome[0]

    @property
    def by_parties(self) -> bool:
        return self.analysis.result.rows[0].estimator == "snipe-parties"

    @property
    def is_a_sum(self) -> bool:
        """Of events or over time, so that a part of the window holds its share of the effect."""
        options = self.options
        metric = options.declared.get(self.metric)
        capped = (options.cap or options.cap_tails) and (not metric or metric.capped)
        return not (capped or self.is_derived or (metric and metric.counts_once))

    def during(self, stretch: Stretch) -> Analysed | None:
        """None where the metric was not computed again for it."""
        name = during(self.metric, stretch)
        over_time = self.analysis.over_time
        if not (over_time and (parts := over_time.analysis) and name in parts.means):
            return None
        result = Result([row for row in parts.result.rows if row.outcome == name], {}, {}, [])
        return Analysed(
            parts._replace(result=result), replace(self.options, outcome=(name,)), self.is_derived
        )

    def silence(self, arm: str | None) -> Silence:
        """Events from before exposure do not show that an arm logs any."""
        each = [x.analysis.silences.get((x.metric, arm)) for x in (self, self.during(EXPOSED)) if x]
        return Silence(any(x.arm for x in each if x), any(x.control for x in each if x))

    def warned(self, names: frozenset[str] | set[str]) -> list[Diagnostic]:
        return [x for x in self.analysis.result.diagnostics if x.status == "warn" and x.name in names]

    def _first(self, estimand: str, estimator: str | None = None) -> list[Row]:
        """For each arm against control."""
        found: dict[str | None, Row] = {}
        for row in self.analysis.result.rows:
            control = row.versus == self.analysis.result.rows[0].versus
            if (
                control
                and (row.estimand, row.segment) == (estimand, None)
                and estimator in (None, row.estimator)
            ):
                found.setdefault(row.arm, row)
        return list(found.values())

    @property
    def at_another_order(self) -> list[Row]:
        """The totals, where one order is not enough to go by."""
        rows = self.analysis.result.rows
        return [x for x in rows if x.estimator.startswith(OTHER_ORDER) and x.versus == rows[0].versus]

    def _with_lifts(self, totals: Sequence[Row]) -> list[Row]:
        if self.is_derived:
            return list(totals)
        treated = self.analysis.treated
        level = self.analysis.means[self.metric] - sum(
            treated.get(x.arm, 0) * (x.estimate or 0) for x in totals
        )
        return [
            with_straight_lift(x, level, treated.get(x.arm, 0)) if x.ci_lower is not None else x
            for x in totals
        ]

    @property
    def ordinary(self) -> list[Row]:
        """What an A/B tool would show, with the same covariates, on the scale of everybody."""
        totals = self._first("tte")
        if self.is_derived:
            return self._first("direct") or self._first("tte", "difference-in-means")
        if totals[0].direct is None:
            among = {
                row.arm: (row.units or 0) / (totals[0].units or 1)
                for row in self._first("tte", "difference-in-means")
            }
            if not (self.options.measured or self.options.two_sided) and self._first("per-exposed"):
                among = {
                    x.arm: (x.std_error or 0) / (y.std_error or 1)
                    for x, y in zip(totals, self._first("per-exposed"), strict=True)
                }
            rows = [scaled_amounts(row, among[row.arm]) for row in self._first("tte", "difference-in-means")]
        else:
            critical = critical_value(self.options.level)
            rows = [
                replace(
                    x,
                    estimate=x.direct,
                    ci_lower=(x.direct or 0) - (margin := critical * (x.direct_std_error or 0)),
                    ci_upper=(x.direct or 0) + margin,
                )
                for x in totals
            ]
        return self._with_lifts([replace(row, lift=None) for row in rows])

    def reading(self, assume: str) -> Reading | None:
        """None where this analysis has no such estimate."""
        incomplete = next((check.message for check in self.warned(INCOMPLETE)), None)
        if assume in ("graph", "parties", "places"):
            displaced = next((check.message for check in self.warned({"third-parties"})), None)
            return Reading(self._first("tte"), displaced, incomplete)
        if assume == "same-lift":
            rows = [row for row in self._first("tte", assume) if row.estimate is not None]
            differs = next((check.message for check in self.warned({assume})), None)
            return Reading(self._with_lifts(rows), differs, incomplete) if rows else None
        estimators = {row.estimator for row in self.analysis.result.rows}
        linear = next((x for x in ("snipe-parties", PLACES, "snipe-adjusted") if x in estimators), "snipe")
        rows = [replace(row, estimand="tte", estimator=assume) for row in self._first("direct", linear)]
        return Reading(self._with_lifts(rows), self._spillover()) if rows else None

    def _spillover(self) -> str | None:
        tests = [
            check.message
            for check in self.warned({"spillover", "cascade", "two-hops", "third-parties", Reach.name})
        ]
        causes = {
            "snipe-parties": "The other parties' treatments change",
            PLACES: "What carries over changes",
        }
        for row in (row for estimator in causes for row in self._first("spillover", estimator)):
            if row.std_error and not (row.ci_lower or 0) <= 0 <= (row.ci_upper or 0):
                tests.append(f'{causes[row.estimator]} "{self.metric}" by {number(row.estimate)}.')
        return next(iter(tests), None)


def scaled_amounts(row: Row, by: float) -> Row:
    ends = {name: getattr(row, name) for name in ("estimate", "ci_lower", "ci_upper")}
    return replace(row, **{name: value and value * by for name, value in ends.items()})


def analysed(prepared: Prepared, options: Options, assume: str) -> Analysed:
    """`options` name one outcome, so that no other metric's pre-period adjusts it."""
    is_derived = options.outcome[0] in options.derived
    gains = ["gain"] if options.rollouts != Options().rollouts else []
    if options.in_places:
        return _at_a_sufficient_reach(
            prepared, replace(options, estimands=("tte", *gains)), assume, is_derived
        )
    if prepared.by_parties and of_parties(options):
        options = replace(options, estimands=("tte", *gains, "direct", "spillover"))
        return _checked_over_time(Analysed(prepared.analysed(options), options, is_derived))
    network = prepared.network
    parts = ["direct"] if network.has_own and not options.cascade else []
    options = replace(options, estimands=("tte", *gains, *parts))
    found = Analysed(prepared.analysed(options, _WITH_SPILLOVER), options, is_derived)
    if found.warned({*BROKEN, ReversedEdges.name}):
        return found
    if assume in ("graph", "parties"):
        prepared, found = _mended(prepared, found)
    analysis = found.analysis._replace(over_time=prepared.over_time(found.options))
    return _checked_over_time(replace(found, analysis=analysis))


def _at_a_sufficient_reach(prepared: Prepared, options: Options, assume: str, is_derived: bool) -> Analysed:
    """Takes the longer reach for as long as the check asks for it, up to eight times the first."""
    if prepared.has_ordinary_readout:
        options = replace(options, estimands=(*options.estimands, "direct", "spillover"))
    found = Analysed(prepared.analysed(options), options, is_derived)
    for _ in range(_MOST_DOUBLINGS if assume == "places" else 0):
        if not (warned := found.warned({Reach.name})):
            break
        options = replace(options, reach=str(warned[0].details[-1]["reach"]))
        note = (
            f'The check reach warned of "{found.metric}", so it was estimated again, with --reach '
            f"{options.reach}."
        )
        found = Analysed(prepared.analysed(options), options, is_derived, note)
    return found


def _mended(prepared: Prepared, found: Analysed) -> tuple[Prepared, Analysed]:
    """By the first remedy that the design allows."""
    for check in found.warned(INCOMPLETE):
        if remedy := _remedy(check, prepared.network, found.options):
            flag, options = remedy
            if options.prunes != found.options.prunes:
                prepared = Prepared(prepared.inputs.under(options), by_parties=False, phased=options.outcome)
            note = f'The check {check.name} warned of "{found.metric}", so it was estimated again, {flag}.'
            return prepared, Analysed(
                prepared.analysed(options, _WITH_SPILLOVER), options, found.is_derived, note
            )
    return prepared, found


def _checked_over_time(found: Analysed) -> Analysed:
    over_time = found.analysis.over_time
    timeline = over_time.timeline if over_time else None
    checks = [
        late_exposure(timeline, over_time.shares[EXPOSED] if over_time else 1.0),
        effect_over_time(
            found.metric, timeline, over_time.analysis.change if over_time and over_time.analysis else None
        ),
    ]
    result = found.analysis.result
    warnings = [*result.warnings, *(check.message for check in checks if check.status == "warn")]
    result = replace(result, warnings=warnings, diagnostics=[*result.diagnostics, *checks])
    return replace(found, analysis=found.analysis._replace(result=result))


def _remedy(check: Diagnostic, network: Network, options: Options) -> tuple[str, Options] | None:
    """The options that mend what this check warns of, where the design allows them."""
    if check.name in ("cascade", "two-hops"):
        mended = replace(
            options, cascade=True, estimands=tuple(x for x in options.estimands if x != "direct")
        )
        return None if cascade_obstacle(network, mended) else ("with --cascade", mended)
    if check.name == "weak-ties":
        return "on all the ties", replace(options, strongest=None, min_weight=None)
    if check.name != "straightness" or options.cascade:
        return None
    jointly = "--beta 2" in check.message
    if not (jointly or options.launch_by or curve_obstacle(network, options)):
        return "with --curved", replace(options, curved=True, absorb=())
    beta = 2 if jointly else max(3, options.beta + 1)
    return None if order_obstacle(network, beta) else (f"with --beta {beta}", replace(options, beta=beta))
