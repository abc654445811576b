"""What a design, on this graph, cannot be asked."""

from __future__ import annotations

from snipe_spark.analysis.variance import NEED_PAIRS, PLAIN_ONLY
from snipe_spark.core.errors import InputError, option
from snipe_spark.designs.base import Feature
from snipe_spark.network.blocks import Network
from snipe_spark.options.definitions import Options

_NEGLIGIBLE = 1.02  # multipliers up to this leave strata as good as coins at any order
_MOST_UNIDENTIFIED = 0.5


def order_obstacle(network: Network, beta: int) -> str | None:
    if reason := network.design.order_obstacle(beta):
        return reason
    facts = network.facts
    if beta > 1 and (facts.max_multiplier > _NEGLIGIBLE or facts.unidentified):
        return (
            "the weights for strata are exact at β = 1 only, and some unit depends on more than "
            f"{_NEGLIGIBLE - 1:.0%} of a stratum"
        )
    return None


def _of_totals_alone(options: Options) -> str | None:
    derived = options.derived
    parts = {each.name for each in options.event_metrics} - {*options.declared}
    return (
        None
        if {*derived, *parts}.isdisjoint(options.outcome)
        else "it is not for a ratio, a mean or a percentile"
    )


def curve_obstacle(network: Network, options: Options) -> str | None:
    reason = (
        _of_totals_alone(options)
        or network.design.obstacles.get("curve")
        or ("it corrects β = 1" if options.beta > 1 else None)
    )
    reason = reason or ("--cascade takes effects within one hop to be straight" if options.cascade else None)
    return reason or (None if network.one_p else "it needs edges that all count alike")


def cascade_obstacle(network: Network, options: Options) -> str | None:
    """Completes "Use --cascade, but ..."."""
    if reason := _of_totals_alone(options) or network.design.obstacles.get("cascade"):
        return reason
    if not network.has_own or network.people.two_sided:
        return (
            "it needs units that were randomised one by one, with self-loops, and the outcomes of their "
            "neighbours"
        )
    if network.design.sampled and not network.people.facts.outside:
        return (
            "in a slice it needs all users' outcomes: add the rows of those who were not enrolled, with a "
            "blank treatment"
        )
    others = [f"--estimand {name}" for name in options.estimands if name not in ("tte", "lift", "baselines")]
    given = {
        "--hops 2": options.hops == 2,
        "--curved": options.curved,
        "--beta": options.beta > 1,
        "--by": options.by,
        "--launch-by": options.launch_by,
    }
    if flags := [flag for flag, on in given.items() if on] + others:
        return (
            "it gives one first-order total and lift over all units and distances, so leave out "
            f"{' and '.join(flags)}"
        )
    return None


def require(network: Network, feature: Feature, what: str) -> None:
    if reason := network.design.obstacles.get(feature):
        raise InputError(f"{what} does not go with this design: {reason}.")


def refuse_unidentified(network: Network, options: Options) -> None:
    facts = network.facts
    if facts.unidentified - facts.coinless > _MOST_UNIDENTIFIED * (facts.edges - facts.coinless):
        raise InputError(
            f"{facts.unidentified:,} of {facts.edges:,} edges cannot be identified. Their unit depends on a "
            f'whole stratum of column "{options.strata}", and so always sees the same number treated, or '
            "their stratum lacks an arm. No analysis of this experiment can show the total effect: next "
            f"time keep neighbours in different strata, or assign with {option('cluster', options.strata)}."
        )


def refuse_unsupported(network: Network, options: Options) -> None:
    if reason := order_obstacle(network, options.beta):
        raise InputError(f"--beta {options.beta} does not go with this design: {reason}.")
    if options.cascade and (reason := cascade_obstacle(network, options)):
        raise InputError(f"--cascade does not go with these options: {reason}.")
    if options.curved and (reason := curve_obstacle(network, options)):
        raise InputError(f"--curved does not go with these options: {reason}.")
    if options.curved and not {"order", "direct"}.isdisjoint(options.estimands[:1]):
        raise InputError(
            f"--curved corrects the total effect, and has no `{options.estimands[0]}` to lead with."
        )
    if options.launch_by and (options.curved or options.stage):
        raise InputError(
            "--launch-by does not go with --curved or --stage, which follow the share that is treated and "
            "not who is. Use --beta 2 on one stage."
        )
    if options.absorb:
        require(network, "absorb", "--absorb")
    if options.absorb and options.curved:
        raise InputError(
            "--curved does not go with --absorb: most of its error is in the correction, which groups do "
            "not narrow. Leave one out."
        )
    if options.variance in PLAIN_ONLY:
        require(network, "paper", f"The variance `{options.variance}`")
    if options.variance in NEED_PAIRS:
        require(network, "pairs", f"The variance `{options.variance}`")
    if "baselines" in options.estimands:
        require(network, "paper", "The estimand `baselines`")
