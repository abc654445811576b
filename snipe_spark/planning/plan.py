"""Before the test: how precise each design would be on this graph, and which to run."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from snipe_spark.analysis.model import Model, read_columns
from snipe_spark.analysis.targets import Less
from snipe_spark.core.errors import InputError
from snipe_spark.core.privacy import withheld
from snipe_spark.deciding.assumptions import Assumptions
from snipe_spark.deciding.criteria import criteria_of
from snipe_spark.inputs.given import Inputs
from snipe_spark.options.definitions import PLAN_OPTIONS, Options, Settings
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import PlanOptions, Unpack
from snipe_spark.options.specs import listed, number_or_column, ramp_shares, scalar
from snipe_spark.output.plan import Plan, PlannedAssumption, PlannedDecision, PlannedDesign
from snipe_spark.output.wording import level, number
from snipe_spark.planning.advice import recommend, units_needed
from snipe_spark.planning.candidates import Candidate, candidates
from snipe_spark.planning.decision import Asked, planned_decision
from snipe_spark.planning.noise import (
    Noise,
    independent_noise,
    measured_noise,
)
from snipe_spark.planning.places import plan_in_places
from snipe_spark.planning.rehearsal import Sought, planned_assumptions, rehearsed
from snipe_spark.planning.unassigned import chosen
from snipe_spark.stats.power import design_variances, detectable_effect, effect_sought, power_at
from snipe_spark.stats.ramps import DEFAULT_ORDER, best_ramp, ramp_precision

log = logging.getLogger(__name__)

_SHARES = (0.05, 0.1, 0.2, 0.3, 0.5)


@dataclass(frozen=True)
class _Split:
    """One way to share out treatment: a p, several arms, or a ramp."""

    beta: int
    p: float  # of the smallest arm, or at the top of the ramp
    control: float
    comparisons: int = 1
    ramp: tuple[float, ...] | None = None


@documented
def plan(
    edges: Any = None,
    units: Any = None,
    *,
    goals: str | Sequence[str] | None = None,
    guardrails: str | Sequence[str] | None = None,
    assume: str | Sequence[str] | Mapping[str, str] | None = None,
    outcome: str | Sequence[str] | None = None,
    p: float | str | Sequence[float] | Mapping[str, float] | None = None,
    beta: int | Sequence[int] | None = None,
    effect: float | str | None = None,
    power: float = 0.8,
    max_cluster_size: int | None = None,
    ramp: str | Sequence[float] | None = None,
    max_share: float | None = None,
    sources: Any = None,
    events: Any = None,
    exposures: Any = None,
    id_map: Any = None,
    **options: Unpack[PlanOptions],
) -> Plan:
    """The standard error, minimum detectable effect and power of each design, and a recommendation.

    The plan has `assumptions`, `designs`, `recommended`, `recommendation` and `warnings`, and the methods
    `to_pandas`, `to_json` and `plot`. With goals, `decision` has what they and the guardrails need together.

    Args:
        goals: as in `decide`. They and the guardrails are then the outcomes
        guardrails: as in `decide`
        assume: as in `decide`
        outcome: columns or metrics measured before the test. Without any, effects are in standard deviations
        exposures: with `place` or `reach`, a past log of the requests
        reach: in places, the one to plan for (default: an hour, six hours and a day)
        start: with `events`, the start of a past window that stands for the test
        p: the shares to try (default: 0.05 to 0.5), or the arms
        beta: the orders to try (default: 1 and 2)
        effect: the size to compute power for, or a lift: `5%` (default: 5% of the mean, or 0.1 deviations)
        power: that of the minimum detectable effect
        max_cluster_size: most units in a cluster that is found (default: 1/200 of all)
        ramp: plan stages with these shares instead
        max_share: the highest share of the ramp that is recommended

    >>> snipe_spark.plan(edges, units, outcome="visits", beta=1).recommended.p
    0.5
    """
    criteria = criteria_of(goals, guardrails) if goals or guardrails or assume else []
    if criteria and outcome is not None:
        raise InputError("The goals and the guardrails are the outcomes of the plan, so leave --outcome out.")
    outcome = list(dict.fromkeys(each.metric for each in criteria)) or outcome
    given = [p] if isinstance(p, Mapping) else _listed("p", _SHARES if p is None else p)
    base = replace(
        chosen({**options, "p": given[0], "outcome": outcome}, ("p", "outcome", *PLAN_OPTIONS)), beta=1
    )
    outcomes = list(base.outcome) if outcome is not None or base.metrics else []
    wanted = _Effect.of(effect)
    orders = (
        None
        if beta is None
        else sorted({base.updated({"beta": each}).beta for each in _listed("beta", beta)})
    )
    if not 0.5 <= scalar("power", float, power) < 1 or wanted.size == 0:
        raise InputError("power must be from 0.5 to below 1, and effect must not be 0.")
    if (base.covariates or wanted.relative) and not outcomes:
        raise InputError("Covariates, and an effect in %, need a pre-period outcome: name it with --outcome.")
    if base.absorb and (not outcomes or ramp is not None):
        raise InputError(
            "--absorb is planned from the noise that groups share in a pre-period outcome, so it needs "
            "--outcome. It does not go with --ramp."
        )
    if ramp is None and max_share is not None:
        raise InputError(
            "--max-share bounds the ramp that is recommended. Give one to improve on with --ramp."
        )
    if ramp is not None and (p is not None or base.strata or base.enrolled):
        raise InputError(
            "--ramp sets the shares by itself, and does not go with --p, --strata or --enrolled."
        )
    if base.enrolled and (isinstance(base.enrolled, str) or max(orders or [1]) > 1):
        raise InputError("A slice is planned for one chance of enrolment, given as a number, and for β = 1.")
    if ramp is None:
        splits = _splits(base, given, orders or ([1] if base.enrolled else [1, 2]))
    else:
        splits = list(_ramps(ramp_shares(ramp), orders, max_share))
    if base.parties and (ramp is not None or base.arms or beta is not None or max_cluster_size):
        raise InputError(
            "With --party, a plan is for two arms in one stage, of order 2. Leave out --ramp, --beta, "
            "--max-cluster-size and the arms in --p."
        )
    if base.in_places and (ramp is not None or base.arms or beta is not None or max_cluster_size):
        raise InputError(
            "In places, a plan is for two arms. Leave out --ramp, --beta, --max-cluster-size and the arms in "
            "--p."
        )
    if exposures is not None and not base.in_places:
        raise InputError("A plan takes --exposures only with --place or --reach, as the past requests.")
    asked = Asked(criteria, Assumptions.given(assume, outcomes, base)) if criteria else None
    is_rehearsed = asked or not base.derived.keys().isdisjoint(outcomes)
    if is_rehearsed and (ramp is not None or base.arms or sources is not None):
        raise InputError(
            "Goals, ratios, means and percentiles are planned by a mock test of two arms in one stage, on "
            "one set of users. Leave out --ramp, --sources and the arms in --p."
        )
    tables = {"edges": edges, "units": units, "sources": sources, "events": events, "id_map": id_map}
    inputs = Inputs(base if base.arms else replace(base, p=None), **tables, exposures=exposures)
    settings = inputs.paths | {name: base.settings()[name] for name in PLAN_OPTIONS}
    settings |= {
        "outcome": outcomes if len(outcomes) > 1 else next(iter(outcomes), None),
        "p": base.p if base.arms else None if ramp is not None else sorted({split.p for split in splits}),
        "beta": sorted({split.beta for split in splits}),
        "effect": effect,
        "power": power,
        "max_cluster_size": max_cluster_size,
        "ramp": None if ramp is None else list(ramp_shares(ramp)),
        "max_share": max_share,
    }
    if asked:
        written = {"goals": goals, "guardrails": guardrails}
        settings |= {name: list(map(str, listed(each or ()))) for name, each in written.items()}
        settings |= {"assume": asked.assumed.setting, "outcome": None}
    rehearsal = _Rehearsal(inputs, wanted, power, asked)
    totals = [name for name in outcomes if name not in base.derived]
    with inputs.engine.scope():
        nearest_half = min(splits, key=lambda split: abs(split.p - 0.5)).p
        if base.in_places:
            found = plan_in_places(
                inputs, nearest_half, lambda _, mean: wanted.sought(mean, abs(mean)), asked, settings
            )
        elif (
            base.parties
            or base.measured
            or (outcomes and not totals)
            or ("edges" not in inputs.given and asked)
        ):
            found = _by_rehearsal(rehearsal, nearest_half, settings)
        else:
            found = _on_the_graph(rehearsal, base, totals, splits, settings)
    for warning in found.warnings:
        log.warning(warning)
    return found


class _Effect(NamedTuple):
    size: float | None
    relative: bool = False

    @staticmethod
    def of(given: object) -> _Effect:
        relative = isinstance(given, str) and given.strip().endswith("%")
        size = (
            number_or_column("effect", str(given).strip()[:-1] if relative else given)
            if given is not None
            else None
        )
        if isinstance(size, str):
            raise InputError(f"effect must be a number, or a lift such as 5%, not {given!r}.")
        return _Effect(size and size / (100 if relative else 1), relative)

    def sought(self, mean: float | None, deviation: float) -> float:
        if self.size is None:
            return effect_sought(mean, deviation)
        if self.relative and not mean:
            raise InputError("An outcome whose mean is 0 has no lift. Give --effect in its units.")
        return self.size * abs(mean or 0) if self.relative else self.size


class _Rehearsal(NamedTuple):
    inputs: Inputs
    wanted: _Effect
    power: float
    asked: Asked | None

    def run(
        self, p: float, effects: Mapping[str | None, float]
    ) -> tuple[list[PlannedAssumption], PlannedDecision | None]:
        """`effects` are those that are settled already."""

        def of_a_goal(metric: str, mean: float) -> float:
            return effects.get(metric) or self.wanted.sought(mean, abs(mean))

        options = self.inputs.options
        found = rehearsed(self.inputs, p, self.wanted.relative)
        sought: Sought = self.asked.sought(of_a_goal) if self.asked else of_a_goal
        decision = planned_decision(self.asked, found, of_a_goal, options, self.power) if self.asked else None
        return planned_assumptions(found, sought, options, self.power), decision


def _by_rehearsal(rehearsal: _Rehearsal, p: float, settings: Settings) -> Plan:
    assumptions, decision = rehearsal.run(p, {})
    leading = {each.outcome: each for each in reversed(assumptions)}
    if not leading:
        raise InputError("No metric varies among the users, so nothing is known of the noise.")
    options = rehearsal.inputs.options
    designs = [
        PlannedDesign(
            design="cluster" if options.cluster else "strata" if options.strata else "unit",
            p=p,
            beta=2 if each.assume == "parties" else 1,
            sources=each.units,
            mean_sources_per_unit=1 + len(options.parties),
            std_error=each.std_error,
            detectable_effect=each.detectable_effect,
            power=each.power,
            expected_error=each.std_error,
            units_needed=each.units_needed,
            outcome=each.outcome,
            effect=each.effect,
        )
        for each in map(leading.get, options.outcome)
        if each
    ]
    hardest = min(leading.values(), key=lambda each: each.power)
    days = f", or {hardest.days_needed:,} days with these" if hardest.days_needed else ""
    advice = (
        f"Randomise at p = {p:g}."
        if decision
        else (
            f"Randomise at p = {p:g}. Assuming {hardest.assume}, an effect of {number(hardest.effect)} on "
            f'"{hardest.outcome}" is found '
            f"{hardest.power:.0%} of the time. For {level(settings['power'])} it needs about "
            f"{hardest.units_needed:,} users{days}."
        )
    )
    best = next(design for design in designs if design.outcome == hardest.outcome)
    return Plan(designs, best, advice, settings | {"beta": None}, [], assumptions, decision)


def _on_the_graph(
    rehearsal: _Rehearsal,
    base: Options,
    outcomes: Sequence[str],
    splits: Sequence[_Split],
    settings: Settings,
) -> Plan:
    inputs, wanted, *_ = rehearsal
    warnings: list[str] = []
    names: list[str | None] = [*outcomes] or [None]
    designs: dict[str | None, list[PlannedDesign]] = {name: [] for name in names}
    deviations = {}
    effects: dict[str | None, float] = {}
    for candidate in candidates(inputs, settings["max_cluster_size"], warnings):
        log.info("Measuring the noise of %s assignment", candidate.name)
        possible = [split for split in splits if split.beta == 1 or candidate.any_order]
        order = max((1 if split.ramp else split.beta for split in possible), default=1)
        for name, own in designs.items():
            noise, reduced = _noises(candidate, base, name, order)
            deviations[name] = noise.deviation
            effect = effects.setdefault(name, wanted.sought(noise.mean, noise.deviation))
            for split in possible:
                design = _design(candidate, noise, split, effect, settings["power"], base)
                if reduced:
                    sharp = _design(candidate, reduced, split, effect, settings["power"], base)
                    design = replace(
                        design,
                        reduced_std_error=sharp.std_error,
                        reduced_units_needed=sharp.units_needed,
                    )
                own.append(replace(design, outcome=name, effect=effect))
    if not outcomes:
        warnings.append(
            "With no pre-period outcome, effects are in standard deviations of an outcome that "
            "neighbours do not share. Real ones often do, which widens the errors."
        )
    if outcomes and base.enrolled and base.reduces:
        warnings.append(
            "These errors count on the outcomes of those who are not enrolled. Give their rows to the "
            "analysis too, with a blank treatment."
        )
    advice = []
    for name, own in designs.items():
        asked = settings | {"effect": effects[name], "outcome": name}
        best, said = recommend(own, deviations[name], asked)
        advice.append(
            (
                best,
                (f'For "{name}": ' if len(designs) > 1 else "") + said + units_needed(own, best, asked),
            )
        )
    if len(base.outcome) == len(designs) == 1 and not wanted.relative:
        settings = settings | {"effect": next(iter(effects.values()))}
    best = advice[0][0]
    assumptions: list[PlannedAssumption] = []
    decision = None
    if outcomes and not (settings["ramp"] or base.arms or "sources" in inputs.given):
        p = best.p if best else min(splits, key=lambda split: abs(split.p - 0.5)).p
        assumptions, decision = rehearsal.run(p, effects)
    every = [design for own in designs.values() for design in own]
    warnings = list(map(withheld, warnings))
    return Plan(every, best, " ".join(said for _, said in advice), settings, warnings, assumptions, decision)


def _noises(
    candidate: Candidate, base: Options, outcome: str | None, order: int
) -> tuple[Noise, Noise | None]:
    """Under the estimator that will lead, and under the one with the groups."""
    if outcome is None:
        return independent_noise(candidate.network, order, candidate.enrolled), None
    options = replace(base, outcome=(outcome,), reduce_variance=True)
    model = Model(candidate.network, read_columns(candidate.network, options), options)
    found = measured_noise(model, order, candidate.enrolled)
    return found[Less.GROUPS if base.reduces else Less.REGRESSION], found[Less.GROUPS]


def _listed(name: str, value: object) -> list[object]:
    values = listed(value)
    if not values or None in values:
        raise InputError(f"Give at least one {name}.")
    return values


def _splits(base: Options, given: Sequence[object], orders: Sequence[int]) -> list[_Split]:
    if base.arms and base.chances and len(given) == 1:
        return [_Split(beta, min(base.chances), 1 - sum(base.chances), len(base.chances)) for beta in orders]
    shares = sorted({scalar("p", float, base.updated({"p": share}).p) for share in given})
    return [_Split(beta, share, 1 - share) for beta in orders for share in shares]


def _ramps(
    shares: tuple[float, ...], orders: Sequence[int] | None, highest: float | None
) -> Iterator[_Split]:
    highest = shares[-1] if highest is None else scalar("max_share", float, highest)
    if not 0 < highest <= 1:
        raise InputError(f"max_share must be above 0 and at most 1, not {highest}.")
    for beta in orders or [min(len(shares), DEFAULT_ORDER)]:
        if beta > len(shares):
            raise InputError(f"A ramp needs as many stages as β, and this one has {len(shares)}.")
        for each in dict.fromkeys([shares, best_ramp(len(shares), beta, highest)]):
            yield _Split(beta, each[-1], 1 - each[-1], ramp=each)


def _design(
    candidate: Candidate,
    noise: Noise,
    split: _Split,
    effect: float,
    power: float,
    options: Options,
) -> PlannedDesign:
    error, reported = _errors(noise, split)
    confidence = 1 - (1 - options.level) / split.comparisons
    network = candidate.network
    dropped = candidate.dropped
    kept = max(1 - dropped, 1e-9)
    added = max(_errors(noise, split, split.p * effect)[0] ** 2 - error**2, 0)
    spread = math.sqrt(error**2 + added), math.sqrt(reported**2 + added)
    detectable = detectable_effect(*spread, confidence, power) / kept
    return PlannedDesign(
        design=candidate.name,
        p=split.p,
        beta=split.beta,
        sources=round(network.people.facts.sources * candidate.enrolled),
        mean_sources_per_unit=network.mean_degree * candidate.enrolled
        + network.has_own * (1 - candidate.enrolled),
        std_error=error,
        detectable_effect=detectable,
        units_needed=math.ceil(noise.units * (detectable / effect) ** 2),
        power=power_at(effect * kept, *spread, confidence) if error else None,
        strongest=candidate.strongest,
        dropped_weight=dropped,
        expected_error=math.hypot(error, effect * dropped),
        ramp=list(split.ramp) if split.ramp else None,
    )


def _errors(noise: Noise, split: _Split, dropped_effect: float = 0.0) -> tuple[float, float]:
    """The estimate's standard deviation, and the error that would be reported."""
    squares = noise.squares(dropped_effect)
    if split.ramp:  # each stage is of the first order, so a ramp only scales the variance at p = 0.5
        variances = design_variances(squares[:1] * ramp_precision(split.ramp, split.beta) / 4, 0.5)
    else:
        variances = design_variances(squares[: split.beta], split.p, split.control)
    error, reported = (math.sqrt(variance) / noise.units for variance in variances)
    return error, reported
