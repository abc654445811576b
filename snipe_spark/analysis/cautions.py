"""The warnings of a result: each names something that could make its number or its interval mislead."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from scipy.special import bdtr, bdtrc

from snipe_spark.analysis.passes import Estimate
from snipe_spark.network.blocks import Network
from snipe_spark.options import Options
from snipe_spark.output.row import Row
from snipe_spark.stats.variance import PLAIN_ONLY, p_value

IMPLAUSIBLE_SHARE = 0.001
FEW_SOURCES = 50
FEW_DEGREES_OF_FREEDOM = 10
DENSE_SHARE = 0.1
_TOP = 5
_LISTED = 3


def share_p_value(network: Network) -> float:
    """How surprising the number of treated sources is under the stated probabilities."""
    facts = network.facts
    if network.p is None:
        return p_value(max(abs(facts["treated"] - facts["expected"]) - 0.5, 0) / math.sqrt(facts["variance"]))
    treated, total = int(facts["treated"]), facts["sources"]
    return min(1.0, 2 * float(min(bdtr(treated, total, network.p), bdtrc(treated - 1, total, network.p))))


def share_sentence(network: Network) -> str:
    facts = network.facts
    noun = "clusters" if facts["clustered"] else "sources" if facts["two_sided"] else "units"
    return (
        f"{facts['treated'] / facts['sources']:.1%} of {facts['sources']:,} {noun} are treated, and p "
        f"implies {facts['expected'] / facts['sources']:.1%}."
    )


def top_share(estimate: Estimate) -> float:
    return sum(share for share, _, _ in estimate.largest[:_TOP])


def is_concentrated(estimate: Estimate) -> bool:
    df = estimate.spread.df if estimate.spread else None
    return df is not None and (df < FEW_DEGREES_OF_FREEDOM or top_share(estimate) > 0.5)


def design_cautions(network: Network) -> Iterator[str]:
    facts = network.facts
    yield from network.notes
    if share_p_value(network) < IMPLAUSIBLE_SHARE:
        yield (
            f"The treated share is implausible: {share_sentence(network)} Check p and the assignment: a "
            "wrong p biases the estimate."
        )
    if facts["randomised"] < FEW_SOURCES:
        yield (
            f"Only {facts['randomised']} {'clusters' if facts['clustered'] else 'sources'} were randomised. "
            "With so few, the interval cannot be trusted."
        )
    elif (reach := facts["edges"] / facts["units"] / facts["sources"]) > DENSE_SHARE:
        yield (
            f"The graph is dense: a unit depends on {reach:.0%} of all sources on average. The interval "
            "cannot be trusted."
        )
    if fixed := facts["sources"] - facts["randomised"]:
        yield (
            f"{fixed:,} sources have a p of 0 or 1. The effect is that of treating the others, with these "
            "left as they are."
        )


def estimate_cautions(
    estimates: Sequence[tuple[Estimate, Row]], rows: Sequence[Row], options: Options
) -> Iterator[str]:
    leading = [(estimate, row) for estimate, row in estimates if estimate.target.adjusted == options.adjust]
    if concentrated := [(estimate, row) for estimate, row in leading if is_concentrated(estimate)]:
        estimate = concentrated[0][0]
        example = f", above all id {estimate.largest[0][1]}" if estimate.largest else ""
        yield (
            "A few sources carry most of the variance of "
            f"{_listed([row for _, row in concentrated])}{example}. "
            "The interval leans on them and may be too narrow."
        )
    pairs = max((estimate.cohort["pairs"] for estimate, _ in estimates), default=0)
    if pairs > options.max_pairs and options.variance == "auto":
        yield (
            f"The graph has {pairs:,} pairs of dependent units, more than max_pairs ({options.max_pairs:,}), "
            "so the interval falls back from `robust` to `exposure`, which needs no pairs."
        )
    if any(
        e.spread and e.spread.aronow_samii is not None and not math.isfinite(e.spread.aronow_samii)
        for e, _ in estimates
    ):
        yield (
            "The paper's variance estimate (aronow_samii) grows as 2^degree, and is too large for a "
            "number here: it is null."
        )
    if options.variance in PLAIN_ONLY and (
        others := {row.variance_method for _, row in estimates} - {options.variance, None}
    ):
        yield (
            f"The variance `{options.variance}` applies only to plain SNIPE's total effect. Other rows use "
            f"`{min(map(str, others))}`."
        )
    for note in dict.fromkeys(row.note for row in rows if row.note):
        affected = [row for row in rows if row.note == note]
        yield (
            f"{', '.join(dict.fromkeys(row.estimator for row in affected))} for {_listed(affected)}: {note}."
        )


def _listed(rows: Sequence[Row]) -> str:
    names = list(
        dict.fromkeys(
            f'"{row.outcome}"' + (f" in segment {row.segment}" if row.segment is not None else "")
            for row in rows
        )
    )
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")
