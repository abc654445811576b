"""The graph's route: a pass over the units, and then the scatter, which credits each source."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar, cast

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.caching import NO_CACHE
from snipe_spark.analysis.columns import Columns, View
from snipe_spark.analysis.credits import Credited, Credits, Tally
from snipe_spark.analysis.dependence import dependence_of, may_need_units
from snipe_spark.analysis.fitted import Fitted
from snipe_spark.analysis.layout import Layout, UnitSums
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.targets import Target
from snipe_spark.core.arrays import Array, in_order
from snipe_spark.core.summary import Summary
from snipe_spark.engines.base import Dataset
from snipe_spark.network.blocks import Block
from snipe_spark.network.left_out import LeftOutSums
from snipe_spark.network.moments import WantedSums
from snipe_spark.network.pairing import OverlapFinder
from snipe_spark.network.samples import Sample
from snipe_spark.network.scatter import Piece, Requests, scatter, sums_of_a_source
from snipe_spark.stats.overlaps import overlaps

log = logging.getLogger(__name__)
T = TypeVar("T")
_MOST_SUMS = 64  # for each source, so that what is kept is not much more than the graph


def along_the_graph(
    model: Model,
    targets: Mapping[Sample, Sequence[Target]],
    tallies: Sequence[Tally],
    find: OverlapFinder = overlaps,
) -> Iterator[Credited]:
    network = model.network
    layouts = {sample: Layout(each, model.columns) for sample, each in targets.items()}
    log.info("Weighting the outcomes")
    first = network.blocks.total(partial(_unit_sums, model.columns, layouts, tallies, network.engine.threads))
    tallied = {tally: first.tallies[index] for index, tally in enumerate(tallies)}

    any_sources = network.design.draws(pa.schema(network.design.carried).empty_table())
    fits = {
        sample: Fitted(
            layouts[sample], sums, any_sources, with_unit_scores=may_need_units(model, targets[sample])
        )
        for sample, sums in first.units.items()
    }
    # Predicted sums are read twice, and so are kept. The checks' are not, if that would take much room.
    batches = [list(targets)]
    if sums_of_a_source(_requests(fits)) > _MOST_SUMS:
        batches = [[x for x in targets if x.in_sample == in_sample] for in_sample in (False, True)]

    log.info("Scoring the sources")
    for samples in filter(None, batches):
        batch = {sample: fits[sample] for sample in samples if sample in fits}
        by_columns = {fit.layout.sample: fit for fit in batch.values()}
        width = max(max(len(layouts[x].parts), len(targets[x])) for x in samples)
        predicts = any(layouts[x].predicts for x in samples)
        summarise = partial(_left_out_sums, by_columns) if predicts else None
        pieces, sums = _pieces(model, _requests(batch), width, summarise)
        yield Credited(
            samples,
            {sample: fit.totals((sums or {}).get(fit.layout.sample)) for sample, fit in batch.items()},
            pieces.map(partial(_credits, by_columns)),
            partial(dependence_of, model, batch, find),
            tallied,
        )


def _requests(fits: Mapping[Sample, Fitted]) -> Requests:
    return {fit.layout.sample: fit.requests() for fit in fits.values()}


def _left_out_sums(fits: Mapping[Sample, Fitted], piece: Piece) -> dict[Sample, Array]:
    return {piece.sample: fits[piece.sample].left_out_sums(piece)}


def _credits(fits: Mapping[Sample, Fitted], piece: Piece) -> Credits:
    return fits[piece.sample].credits(piece)


def _pieces(
    model: Model, wanted: Requests, width: int, summarise: Callable[[Piece], T] | None
) -> tuple[Dataset[Piece], T | None]:
    """With any summary. An experiment's next call mostly needs the same sums, so it gets these."""

    def summed() -> Dataset[Piece]:
        return scatter(model.network, model.columns.read, wanted, width)

    if model.cache is NO_CACHE or sums_of_a_source(wanted) > _MOST_SUMS:
        return summed().pin_with(summarise) if summarise else (summed(), None)
    pieces = model.cache.of("sums", (model.subject, wanted), lambda: summed().pin(), _serves)
    samples = set(wanted)
    pieces = pieces.flat_map(lambda piece: [piece] if piece.sample in samples else [])
    return pieces, pieces.reduce(summarise) if summarise else None


def _serves(kept: tuple[object, Requests], asked: tuple[object, Requests]) -> bool:
    def holds(known: object, wanted: object) -> bool:
        if isinstance(known, LeftOutSums) and isinstance(wanted, LeftOutSums):
            named = {*wanted.ungrouped, *wanted.grouped} <= {*known.ungrouped, *known.grouped}
            return named and known.columns == wanted.columns
        if isinstance(known, WantedSums) and isinstance(wanted, WantedSums):
            same = np.array_equal(np.asarray(known.projection), np.asarray(wanted.projection))
            return same and set(wanted.moments) <= set(known.moments)
        return False

    return kept[0] == asked[0] and all(
        holds(kept[1].get(sample, {}).get(name), each)
        for sample, wanted in asked[1].items()
        for name, each in wanted.items()
    )


@dataclass(frozen=True)
class _FirstPass(Summary):
    units: dict[Sample, UnitSums]
    tallies: dict[int, object]


def _unit_sums(
    columns: Columns, layouts: Mapping[Sample, Layout], tallies: Sequence[Tally], threads: int, block: Block
) -> _FirstPass:
    view = columns.view(block)
    arms = columns.design.arms(block.units)
    by_columns = {layout.sample: sample for sample, layout in layouts.items()}

    def sums(view: View) -> object:
        used = dict.fromkeys(weight for layout in layouts.values() for weight in layout.weights)
        weights = {weight: weight.values(view.hoods) for weight in used}
        return {
            by_columns[x]: layouts[by_columns[x]].unit_sums(matrix, weights, view.hoods.degree, arms, rows)
            for x, matrix, rows in view.values.samples(by_columns)
        }

    units, *tallied = in_order(lambda tally: tally(view), [sums, *tallies], threads)
    return _FirstPass(cast("dict[Sample, UnitSums]", units), dict(enumerate(tallied)))
