"""The sums that each source reaches, kept for an experiment's next call, which mostly needs the same."""

from __future__ import annotations

import numpy as np

from snipe_spark.analysis.recall import FORGETFUL
from snipe_spark.analysis.study import Study
from snipe_spark.core.arrays import Array
from snipe_spark.engines.base import Dataset
from snipe_spark.network.operator import Operator
from snipe_spark.network.scatter import Piece, Requests, sums_of_a_source

_MOST_SUMS = 64  # for each source, so that what is kept is not much more than the graph
_Asked = tuple[object, Requests]


def kept_pieces(study: Study, wanted: Requests, width: int) -> Dataset[Piece] | None:
    """Pinned, from this call or the last. None where they are not to be kept."""
    if study.recall is FORGETFUL or sums_of_a_source(wanted) > _MOST_SUMS:
        return None
    columns = study.columns

    def summed() -> Dataset[Piece]:
        return Operator(study.network).moments(columns.pooled_view, wanted, width, columns.predicted).pin()

    pieces = study.recall.of(f"sums of {type(columns).__name__}", (study.subject, wanted), summed, _serves)
    samples = set(wanted)
    return pieces.flat_map(lambda piece: [piece] if piece.sample in samples else [])


def _serves(kept: _Asked, asked: _Asked) -> bool:
    return kept[0] == asked[0] and all(
        (known := kept[1].get(sample, {}).get(name)) is not None
        and set(moments) <= set(known.moments)
        and _are_alike(projection, known.projection)
        for sample, wanted in asked[1].items()
        for name, (moments, projection) in wanted.items()
    )


def _are_alike(one: Array | None, other: Array | None) -> bool:
    return one is other if one is None or other is None else np.array_equal(one, other)
