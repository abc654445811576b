"""What the pairs of parties add: their scores' covariance, and the tests along earlier ties."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.parties.prediction import Fitted, followed_rows
from snipe_spark.analysis.parties.series import Series
from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary, merge_all
from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.engines.partitioning import is_sampled, positions_by_block
from snipe_spark.stats.draws import Factor
from snipe_spark.stats.scores import ScoreSummary


@dataclass(frozen=True)
class Ties(Summary):
    """Over the sampled sources. The dicts are by series and contrast."""

    # Σ ξ_a ξ_b Y_ab (r_a + r_b − Y_ab) over ordered pairs, for each two series of one segment.
    covariance: dict[tuple[tuple[Series, ...], int], Array]
    # The scores of old contacts' events without the source, and then of what may predict those.
    third_parties: dict[tuple[Series, int], ScoreSummary]
    alike: Array  # over old pairs of coins at unit variance: their number, Σ product and Σ product²


def tie_sums(
    engine: Engine,
    design: Design,
    fitted: Dataset[Fitted],
    series: Sequence[Series],
    checked: Collection[Series],
    blocks: int,
    share: float,
) -> Ties | None:
    """Those series that are `checked` are tested for effects on third parties."""
    sent = fitted.flat_map(partial(_to_sources, design, series, checked, blocks))
    homes = fitted.map(lambda block: (block.block, block._replace(sums={}, pairs={})))
    return engine.shuffle([homes, sent], blocks).reduce(partial(_summed, design, series, blocks, share))


def _coins(design: Design, sources: pa.Table) -> dict[str, Array]:
    draws = design.draws(sources)
    standard = np.asarray(draws.factor(Factor(0, standard=True)))
    return {"standard": standard} | {f"xi {c}": draws.xi(c) for c in range(design.contrasts)}


def _to_sources(
    design: Design, series: Sequence[Series], checked: Collection[Series], blocks: int, block: Fitted
) -> Iterator[tuple[int, Any]]:
    """Each pair with what its `other` has."""
    coins = _coins(design, block.sources)
    for segment, pairs in block.pairs.items():
        other = np.asarray(pairs["other"]) // blocks
        found = {
            name: np.asarray(pairs[name]) for name in pairs.column_names if not name.startswith("before ")
        }
        found |= {name: coin[other] for name, coin in coins.items()}
        for each in (each for each in series if each.segment == segment):
            residuals = block.residuals[each]
            found[f"residual {each.metric}"] = residuals.slopes.sum(axis=0)[other]
            if each in checked:
                found[f"before {each.metric}"] = np.asarray(pairs[f"before {each.metric}"])
                found[f"uncrowded {each.metric}"] = (residuals.predicted - block.summed(each, "crowded"))[
                    other
                ]
        for home, rows in positions_by_block(found["source"] % blocks, blocks):
            yield home, (segment, found if blocks == 1 else {name: x[rows] for name, x in found.items()})


def _summed(
    design: Design, series: Sequence[Series], blocks: int, share: float, group: tuple[int, list[Any]]
) -> Ties | None:
    block, *messages = group[1]
    found = []
    for segment in dict.fromkeys(segment for segment, _ in messages):
        parts = [part for of, part in messages if of == segment]
        pairs = parts[0] if len(parts) == 1 else _joined(parts)
        ties = _of_pairs(design, [x for x in series if x.segment == segment], blocks, share, block, pairs)
        found.append(ties)
    return merge_all(found)


def _joined(parts: Sequence[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}


def _of_pairs(
    design: Design,
    series: Sequence[Series],
    blocks: int,
    share: float,
    block: Fitted,
    pairs: dict[str, Array],
) -> Ties:
    rows = followed_rows(design, block.sources, share)
    block = block.among(rows)
    source = np.searchsorted(rows, pairs["source"] // blocks)
    old = np.flatnonzero(pairs["old"])
    source_of_old = source[old]
    draws = design.draws(block.sources)
    sampled = is_sampled(block.sources["id"], share)

    def over_contacts(values: Array | None) -> Array:
        sums = np.bincount(source_of_old, None if values is None else values[old], len(block.sources))
        return sums.astype(float)

    met = np.flatnonzero(sum(pairs[f"window {x.metric}"] != 0 for x in series))
    events = np.array([pairs[f"window {each.metric}"][met] for each in series])
    rest = np.array(
        [
            block.residuals[x].slopes.sum(axis=0)[source[met]] + pairs[f"residual {x.metric}"][met]
            for x in series
        ]
    )
    covariance = {
        (tuple(series), contrast): (events * (draws.xi(contrast)[source] * pairs[f"xi {contrast}"])[met])
        @ (rest - events).T
        for contrast in range(design.contrasts if series else 0)
    }
    third_parties = {}
    contacts = over_contacts(None)
    for each in series:
        if f"before {each.metric}" not in pairs:
            continue
        elsewhere = over_contacts(pairs[f"uncrowded {each.metric}"] - pairs[f"window {each.metric}"])
        known = [sampled, contacts, over_contacts(pairs[f"before {each.metric}"])]
        slopes = design.centred(block.sources, np.array([elsewhere, *known]))
        for contrast in range(design.contrasts):
            scores = ScoreSummary.of_slopes(slopes, draws.xi(contrast), draws.precision(contrast))
            third_parties[each, contrast] = scores
    products = (_coins(design, block.sources)["standard"][source] * pairs["standard"])[old]
    return Ties(
        covariance, third_parties, np.array([np.count_nonzero(products), products.sum(), products @ products])
    )
