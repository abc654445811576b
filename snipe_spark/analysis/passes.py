"""Runs the passes for any number of targets at once: units, sources, adjustment, scores, and then pairs."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeVar, cast

import pyarrow as pa

from snipe_spark.analysis.adjustment import Adjustment
from snipe_spark.analysis.columns import Columns, View
from snipe_spark.analysis.estimate import Estimate, SecondPass, estimates_of, unreached
from snipe_spark.analysis.kept_sums import kept_pieces
from snipe_spark.analysis.layout import Layout, SourceSums, UnitSums
from snipe_spark.analysis.scores import Scores
from snipe_spark.analysis.study import Study
from snipe_spark.analysis.targets import Target
from snipe_spark.analysis.variance import (
    COSTLY_PAIRS,
    NEED_PAIRS,
    TIGHTENED,
    overcounted,
    own_terms,
    pair_terms,
    pairs_are_idle,
)
from snipe_spark.core.arrays import Array, in_order
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.limits import DEFAULT_MAX_PAIRS
from snipe_spark.core.summary import Summary
from snipe_spark.network.blocks import Block
from snipe_spark.network.operator import Operator
from snipe_spark.network.pairing import OverlapFinder, Terms, copying_cost, sum_pairs
from snipe_spark.network.samples import Sample
from snipe_spark.network.scatter import Piece
from snipe_spark.stats.overlaps import overlaps
from snipe_spark.stats.pairs import PairSums
from snipe_spark.stats.weights import Weight

log = logging.getLogger(__name__)
T = TypeVar("T")
Tally = Callable[[View], T]  # any further summary of a block, which rides the first pass


class Findings:
    """What the passes have found so far."""

    def __init__(self, find: OverlapFinder = overlaps):
        self.estimates: dict[Target, Estimate] = {}
        self.too_many_blocks = False  # for the sum over pairs to be worth its cost
        self.idle_pairs = False  # it could hardly have moved any interval
        self._tallies: dict[Tally[object], object] = {}
        self._find = find

    def tally(self, tally: Tally[T]) -> T:
        return cast(T, self._tallies[tally])

    def add(self, targets: Iterable[Target], tallies: Sequence[tuple[Study, Tally[object]]] = ()) -> Findings:
        """The targets and tallies of one study share their passes."""
        by_study: dict[Study, dict[Sample, list[Target]]] = defaultdict(lambda: defaultdict(list))
        for target in dict.fromkeys(targets):
            if target.study and target not in self.estimates:
                by_study[target.study][Sample(target.segment, target.required, (), target.over_units)].append(
                    target
                )
        for study, groups in by_study.items():
            self._run(study, list(groups.values()), [tally for of, tally in tallies if of is study])
        return self

    def _run(self, study: Study, groups: list[list[Target]], tallies: Sequence[Tally[object]]) -> None:
        network = study.network
        columns = study.columns
        options = study.options
        layouts = {layout.sample: layout for layout in (Layout(group, columns) for group in groups)}
        log.info("Weighting the outcomes")
        first = network.blocks.total(partial(_unit_sums, columns, layouts, tallies, network.engine.threads))
        self._tallies |= {tally: first.tallies[index] for index, tally in enumerate(tallies)}

        fits, scores = _fitted_and_scored(study, layouts, first.units)
        pairs = self._pairs(study, fits, scores)
        tighten = options.beta > 1 and options.variance in TIGHTENED
        joint = {sample: terms for sample, fit in fits.items() if (terms := overcounted(fit, tighten))}
        own = (
            network.blocks.total(lambda block: own_terms(columns.design, joint, columns.view(block)))
            if joint
            else {}
        )
        for group, (sample, layout) in zip(groups, layouts.items(), strict=True):
            if sample in fits:
                found = estimates_of(
                    study, fits[sample], scores[sample], pairs.get(sample), own.get(sample, {})
                )
            else:
                found = unreached(layout, first.units.get(sample))
            self.estimates |= zip(group, found, strict=True)

    def _pairs(
        self, study: Study, fits: Mapping[Sample, Adjustment], scores: Mapping[Sample, SecondPass]
    ) -> dict[Sample, PairSums]:
        network = study.network
        options = study.options
        count = max((fit.sources.pairs for fit in fits.values()), default=0)
        if options.variance in NEED_PAIRS and count > options.max_pairs:
            raise InputError(
                f"The variance `{options.variance}` would sum over {count:,} pairs of units, and "
                f"max_pairs is {options.max_pairs:,}. Raise it with {option('max_pairs', count)}, "
                f"or use {option('variance', 'auto')}."
            )
        paired = {sample: fit for sample, fit in fits.items() if fit.layout.paired}
        if not (paired and options.variance in ("auto", *NEED_PAIRS) and count <= options.max_pairs):
            return {}
        aside = options.reduces and count > COSTLY_PAIRS  # only the rows below the headline would use them
        idle = aside or all(pairs_are_idle(fit, scores[x].sums) for x, fit in paired.items())
        if options.variance == "auto" and idle:
            self.idle_pairs = True
            return {}
        terms = (
            sum(len(fit.layout.paired) * fit.units.units for fit in paired.values()) // network.facts.units
        )
        if options.variance == "auto" and copying_cost(network, terms) > max(
            options.max_pairs, DEFAULT_MAX_PAIRS
        ):
            self.too_many_blocks = True
            return {}
        log.info("Summing over %s pairs of dependent units", f"{count:,}")
        return sum_pairs(network, partial(_pair_terms, study.columns, paired), terms, self._find)


def _fitted_and_scored(
    study: Study, layouts: Mapping[Sample, Layout], units: Mapping[Sample, UnitSums]
) -> tuple[dict[Sample, Adjustment], dict[Sample, SecondPass]]:
    log.info("Scoring the sources")
    network = study.network
    columns = study.columns
    any_sources = network.design.draws(pa.schema(network.design.carried).empty_table())
    wanted = {sample: layouts[sample].requests(sums, any_sources) for sample, sums in units.items()}
    width = max(max(len(each.parts), len(each.targets), len(each.place)) for each in layouts.values())
    ready: dict[Sample, Adjustment] = {}
    if pieces := kept_pieces(study, wanted, width):
        sources = pieces.reduce(lambda piece: {piece.sample: layouts[piece.sample].source_sums(piece)})
        waiting = pieces.map(lambda piece: _Waiting(piece.sample, piece))
    else:
        ready = {x: Adjustment(layouts[x], sums) for x, sums in units.items() if x.over_units}
        pieces = Operator(network).moments(columns.pooled_view, wanted, width, columns.predicted)
        arrived, sources = pieces.map(partial(_arrived, layouts, ready)).pin_with(itemgetter(1))
        waiting = arrived.map(itemgetter(0))
    fits = {x: Adjustment(layouts[x], units[x], sums) for x, sums in (sources or {}).items()}
    return fits, waiting.reduce(partial(_scored, {x: fit for x, fit in fits.items() if x not in ready})) or {}


@dataclass(frozen=True)
class _FirstPass(Summary):
    units: dict[Sample, UnitSums]
    tallies: dict[int, object]


class _Waiting(NamedTuple):
    sample: Sample
    kept: Piece | SecondPass  # a piece waits for the fit over the sources, if it needs one


def _arrived(
    layouts: Mapping[Sample, Layout], ready: Mapping[Sample, Adjustment], piece: Piece
) -> tuple[_Waiting, dict[Sample, SourceSums]]:
    sample = piece.sample
    kept = SecondPass.of(Scores(ready[sample], piece)) if sample in ready else piece
    return _Waiting(sample, kept), {sample: layouts[sample].source_sums(piece)}


def _scored(fits: Mapping[Sample, Adjustment], waiting: _Waiting) -> dict[Sample, SecondPass]:
    sample, kept = waiting
    return {sample: SecondPass.of(Scores(fits[sample], kept)) if isinstance(kept, Piece) else kept}


def _weights(view: View, weights: Iterable[Weight]) -> dict[Weight, Array]:
    return {weight: weight.values(view.hoods) for weight in dict.fromkeys(weights)}


def _unit_sums(
    columns: Columns,
    layouts: Mapping[Sample, Layout],
    tallies: Sequence[Tally[object]],
    threads: int,
    block: Block,
) -> _FirstPass:
    view = columns.view(block)
    arms = columns.design.arms(block.units)

    def sums(view: View) -> object:
        weights = _weights(view, (weight for layout in layouts.values() for weight in layout.weights))
        return {
            sample: layouts[sample].unit_sums(matrix, weights, view.hoods.degree, arms, rows)
            for sample, matrix, rows in view.values.samples(layouts)
        }

    units, *tallied = in_order(lambda tally: tally(view), [sums, *tallies], threads)
    return _FirstPass(cast("dict[Sample, UnitSums]", units), dict(enumerate(tallied)))


def _pair_terms(columns: Columns, fits: Mapping[Sample, Adjustment], block: Block) -> dict[Sample, Terms]:
    view = columns.view(block)
    targets = (fit.layout.targets[k] for fit in fits.values() for k in fit.layout.paired)
    weights = _weights(view, (part.weight for target in targets for part in target.components if part.fit))
    return {
        sample: Terms(rows, *pair_terms(fits[sample], matrix, weights, rows))
        for sample, matrix, rows in view.values.samples(fits)
    }
