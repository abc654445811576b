"""Before the test: how precise each design would be on this graph, and which to run."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from snipe_spark.analysis.study import Study, read_columns
from snipe_spark.core.errors import InputError
from snipe_spark.formats.opening import Inputs
from snipe_spark.options.definitions import PLAN_OPTIONS, Options
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import PlanOptions, Unpack
from snipe_spark.options.specs import listed, ramp_shares, scalar
from snipe_spark.output.plan import Plan, PlannedDesign
from snipe_spark.planning.advice import recommend, units_needed
from snipe_spark.planning.candidates import Candidate, candidates
from snipe_spark.planning.noise import Noise, independent_noise, measured_noise, reduced_noise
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
    edges: Any,
    units: Any = None,
    *,
    outcome: str | None = None,
    p: float | str | Sequence[float] | Mapping[str, float] | None = None,
    beta: int | Sequence[int] | None = None,
    effect: float | None = None,
    power: float = 0.8,
    max_cluster_size: int | None = None,
    ramp: str | Sequence[float] | None = None,
    max_share: float | None = None,
    sources: Any = None,
    **options: Unpack[PlanOptions],
) -> Plan:
    """The standard error, minimum detectable effect and power of each design, and a recommendation.

    Args:
        outcome: a column of `units` measured before the test. Without it, effects are in standard deviations
        p: the shares to try (default: 0.05 to 0.5), or the arms
        beta: the orders to try (default: 1 and 2)
        effect: the size to compute power for (default: 5% of the mean, or 0.1 deviations)
        power: that of the minimum detectable effect
        max_cluster_size: most units in a cluster that is found (default: 1/200 of all)
        ramp: plan stages with these shares instead
        max_share: the highest share of the ramp that is recommended

    >>> snipe_spark.plan(edges, units, outcome="visits", beta=1).recommended.p
    0.5
    """
    given = [p] if isinstance(p, Mapping) else _listed("p", _SHARES if p is None else p)
    base = chosen({**options, "p": given[0]}, ("p", *PLAN_OPTIONS)).updated({"outcome": outcome})
    orders = (
        None
        if beta is None
        else sorted({base.updated({"beta": each}).beta for each in _listed("beta", beta)})
    )
    if not 0.5 <= scalar("power", float, power) < 1 or (
        effect is not None and not scalar("effect", float, effect)
    ):
        raise InputError("power must be from 0.5 to below 1, and effect must not be 0.")
    if base.covariates and outcome is None:
        raise InputError("Covariates need a pre-period outcome to explain: name it with --outcome.")
    if base.reduces and (outcome is None or ramp is not None):
        raise InputError(
            "--reduce-variance is planned from the noise that neighbours share in a pre-period outcome, "
            "so it needs --outcome. It does not go with --ramp."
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
    inputs = Inputs(base if base.arms else replace(base, p=None), edges=edges, units=units, sources=sources)
    warnings: list[str] = []
    designs: list[PlannedDesign] = []
    try:
        with inputs.engine.scope():
            for candidate in candidates(inputs, max_cluster_size, warnings):
                log.info("Measuring the noise of %s assignment", candidate.name)
                possible = [split for split in splits if split.beta == 1 or candidate.any_order]
                order = max((1 if split.ramp else split.beta for split in possible), default=1)
                reduced = None
                if outcome is None:
                    noise = independent_noise(candidate.network, order, candidate.enrolled)
                else:
                    columns = read_columns(candidate.network, base)
                    noise = measured_noise(candidate.network, columns, order, candidate.enrolled)
                    if ramp is None and (base.reduces or not designs):
                        reduced = reduced_noise(
                            Study(candidate.network, columns, base), order, candidate.enrolled
                        )
                effect = effect or effect_sought(noise.mean, noise.deviation)
                for split in possible:
                    design = _design(candidate, noise, split, effect, power, base)
                    if reduced:
                        sharp = _design(candidate, reduced, split, effect, power, base)
                        design = replace(
                            sharp if base.reduces else design,
                            reduced_std_error=sharp.std_error,
                            reduced_units_needed=sharp.units_needed,
                        )
                    designs.append(design)
    finally:
        inputs.engine.close()
    if outcome is None:
        warnings.append(
            "With no pre-period outcome, effects are in standard deviations of an outcome that "
            "neighbours do not share. Real ones often do, which widens the errors."
        )
    for warning in warnings:
        log.warning(warning)
    settings = inputs.paths | {name: base.settings()[name] for name in PLAN_OPTIONS}
    settings |= {
        "outcome": outcome,
        "p": base.p if base.arms else None if ramp is not None else sorted({split.p for split in splits}),
        "beta": sorted({split.beta for split in splits}),
        "effect": effect,
        "power": power,
        "max_cluster_size": max_cluster_size,
        "ramp": None if ramp is None else list(ramp_shares(ramp)),
        "max_share": max_share,
    }
    best, advice = recommend(designs, noise.deviation, settings)
    return Plan(designs, best, advice + units_needed(designs, best, settings), settings, warnings)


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
    candidate: Candidate, noise: Noise, split: _Split, effect: float, power: float, options: Options
) -> PlannedDesign:
    if split.ramp:  # each stage is of the first order, so a ramp only scales the variance at p = 0.5
        scale = ramp_precision(split.ramp, split.beta) / 4
        variances = [scale * each for each in design_variances(noise.order_grams[:1], noise.covariates, 0.5)]
    else:
        variances = list(
            design_variances(noise.order_grams[: split.beta], noise.covariates, split.p, split.control)
        )
    error, reported = (math.sqrt(variance) / noise.units for variance in variances)
    confidence = 1 - (1 - options.confidence) / split.comparisons
    network = candidate.network
    facts = network.facts
    # Had every tie an effect in proportion to its weight, pruning would lose this share of it.
    dropped = max(0.0, 1 - facts.kept_weight / facts.weight) if facts.weight else 0.0
    dropped = dropped if dropped > 1e-9 else 0.0
    return PlannedDesign(
        design=candidate.name,
        p=split.p,
        beta=split.beta,
        sources=round(network.people.facts.sources * candidate.enrolled),
        mean_sources_per_unit=network.mean_degree * candidate.enrolled
        + network.has_own * (1 - candidate.enrolled),
        std_error=error,
        detectable_effect=(detectable := detectable_effect(error, reported, confidence, power)),
        units_needed=math.ceil(noise.units * (detectable / effect) ** 2),
        power=power_at(effect, error, reported, confidence) if error else None,
        strongest=candidate.strongest,
        dropped_weight=dropped,
        expected_error=math.hypot(error, effect * dropped),
        ramp=list(split.ramp) if split.ramp else None,
    )
