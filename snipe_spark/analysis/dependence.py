"""What a graph shows of the scores' dependence: the sums over pairs of units, and over each unit's terms."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.fitted import Fitted
from snipe_spark.analysis.linearised import Linearised
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.targets import Less, Target
from snipe_spark.analysis.variance import NEED_PAIRS, OVER_PAIRS, TIGHTENED, Dependence
from snipe_spark.core.arrays import Array, row_sums, take
from snipe_spark.core.errors import InputError, option
from snipe_spark.network.blocks import Block
from snipe_spark.network.pairing import OverlapFinder, Terms, sum_pairs
from snipe_spark.network.samples import Sample
from snipe_spark.stats.weights import Moment, Weight, scores

log = logging.getLogger(__name__)
COSTLY_PAIRS = 20_000_000  # past so many, they are summed only if that is asked for
ByWeight = dict[Weight, Array]  # the combination of the columns that each weight multiplies


def may_need_units(model: Model, targets: Sequence[Target]) -> bool:
    """Whether a variance of these may rest on sums over units."""
    options = model.options
    least_pairs = model.network.facts.edges**2 / model.network.people.facts.sources
    some_are_fewer = model.columns.measures.by or any(target.required for target in targets)
    cheap = options.variance == "auto" and (least_pairs <= COSTLY_PAIRS or bool(some_are_fewer))
    wanted = cheap or options.variance in NEED_PAIRS or (options.beta > 1 and options.variance in TIGHTENED)
    return wanted and "pairs" not in model.network.design.obstacles and any(x.paired for x in targets)


def dependence_of(
    model: Model,
    fits: Mapping[Sample, Fitted],
    find: OverlapFinder,
    linear: Mapping[Sample, Linearised],
    pairs: int,
) -> dict[Sample, dict[int, Dependence]]:
    found: dict[Sample, dict[int, Dependence]] = defaultdict(lambda: defaultdict(Dependence))
    network = model.network
    keys = {fits[sample].layout.sample: sample for sample in linear}

    joint = {x: terms for x, key in keys.items() if (terms := _overcounted(model, fits[key], linear[key]))}
    for x, sums in network.blocks.total(partial(_own_terms, model.columns, joint)).items() if joint else ():
        found[keys[x]] |= {k: Dependence(own=(float(each[0]), float(each[1]))) for k, each in sums.items()}

    asked = {x: _Paired.of(model, fits[key], linear[key], pairs) for x, key in keys.items()}
    if paired := {x: each for x, each in asked.items() if each}:
        log.info("Summing over %s pairs of dependent units", f"{pairs:,}")
        cells = sum(len(each.targets) * fits[keys[x]].units.units for x, each in paired.items())
        read = partial(_pair_terms, model.columns, paired)
        for x, summed in sum_pairs(network, read, cells // network.facts.units, find).items():
            known = found[keys[x]]
            for k, each in zip(paired[x].targets, summed.pairs.tolist(), strict=True):
                known[k] = known[k]._replace(pairs=each)
            for k, each in zip(paired[x].paper, summed.aronow_samii.tolist(), strict=True):
                known[k] = known[k]._replace(aronow_samii=each)
    return found


def _by_weight(fitted: Fitted, gradients: Array) -> ByWeight:
    """From parts × targets, to columns × targets."""
    found: ByWeight = {}
    for part, row in zip(fitted.layout.parts, gradients, strict=True):
        if row.any():
            found[part.weight] = found.get(part.weight, 0) + np.outer(fitted.combination(part), row)
    return found


def _overcounted(model: Model, fitted: Fitted, linear: Linearised) -> dict[int, ByWeight]:
    """The targets whose scores count a term more than once. Of a corrected one, the correction alone."""
    is_correction = np.array([part.less is Less.IN_SAMPLE for part in fitted.layout.parts])
    rows = dict(zip(linear.corrected, linear.corrected_gradients.toarray() * is_correction, strict=True))
    if (
        model.options.beta > 1
        and model.options.variance in TIGHTENED
        and may_need_units(model, linear.targets)
    ):
        joint = (k for k, target in enumerate(linear.targets) if target.paired and target.joint)
        rows |= {k: linear.gradients[[k]].toarray()[0] for k in joint}
    return {k: _by_weight(fitted, row[:, None]) for k, row in rows.items() if linear.values[k] is not None}


def _own_terms(
    columns: Columns, targets: Mapping[Sample, Mapping[int, ByWeight]], block: Block
) -> dict[Sample, dict[int, Array]]:
    """For κ, by sample and target: Σ X_i², and the squares of the same units' edge terms, which S holds."""
    _, values, hoods = columns.view(block)
    ties = block.ties
    edges = columns.design.draws(ties.edge)
    is_own = ties.is_own

    def along(moment: Moment) -> Array:
        (part, multiplier), by = moment
        each = np.repeat(np.broadcast_to(by.values(hoods) if by else 1.0, len(block.units)), hoods.degree)
        each = each * ties.multipliers.get(multiplier, 1.0)
        return np.asarray(each if part == "all" else each * (is_own == (part == "own")))

    @cache
    def products(a: Weight, b: Weight) -> Array:
        terms = [scores(edges, weight.slopes(edges, along)) for weight in dict.fromkeys([a, b])]
        return row_sums(ties.indptr, terms[0] * terms[-1])

    found: dict[Sample, dict[int, Array]] = {sample: {} for sample in targets}
    for sample, matrix, rows in values.samples(targets):
        for k, by_weight in targets[sample].items():
            residuals = {weight: matrix @ combination[:, 0] for weight, combination in by_weight.items()}
            whole = sum(
                (take(w.values(hoods), rows) * r for w, r in residuals.items()), np.zeros(len(matrix))
            )
            counted = sum(
                (1 + (a != b)) * float((residuals[a] * residuals[b]) @ take(products(a, b), rows))
                for a, b in combinations_with_replacement(residuals, 2)
            )
            found[sample][k] = np.array([whole @ whole, counted])
    return found


class _Paired(NamedTuple):
    """The targets of one sample that get P. Each array is columns × those targets."""

    targets: list[int]
    paper: list[int]  # those that also get the paper's variance
    by_weight: ByWeight
    level: Array  # what the weights' constants multiply
    mean: Array  # X̄

    @staticmethod
    def of(model: Model, fitted: Fitted, linear: Linearised, pairs: int) -> _Paired | None:
        options = model.options
        obstacles = model.network.design.obstacles
        if options.variance in NEED_PAIRS and pairs > options.max_pairs:
            raise InputError(
                f"The variance `{options.variance}` would sum over {pairs:,} pairs of units, and "
                f"max_pairs is {options.max_pairs:,}. Raise it with {option('max_pairs', pairs)}, "
                f"or use {option('variance', 'auto')}."
            )
        cheap = options.variance == "auto" and pairs <= min(options.max_pairs, COSTLY_PAIRS)
        # The groups take out noise that P still holds, so it would widen their interval by its own error.
        targets = [
            k
            for k, target in enumerate(linear.targets)
            if target.paired
            and (options.variance in OVER_PAIRS or target.components[0].less is not Less.GROUPS)
        ]
        if "pairs" in obstacles or not targets or not (cheap or options.variance in NEED_PAIRS):
            return None

        layout = fitted.layout
        gradients = linear.gradients[targets].toarray().T
        level, mean = np.zeros((2, len(layout.place), len(targets)))
        for part, row in zip(layout.parts, gradients, strict=True):
            intercept = layout.place[part.regressors.intercept]
            total = fitted.units.weighted[layout.weights.index(part.weight)] @ fitted.combination(part)
            if part.weight.constant:
                constant = part.weight.constant * fitted.combination(part, level=True)
                level += np.outer(constant, row)
                total += fitted.units.columns @ constant
            mean[intercept] += row * total / (fitted.units.columns[intercept] or 1)
        paper = [k for k in targets if linear.targets[k].plain_total and "paper" not in obstacles]
        return _Paired(targets, paper, _by_weight(fitted, gradients), level, mean)


def _pair_terms(columns: Columns, paired: Mapping[Sample, _Paired], block: Block) -> dict[Sample, Terms]:
    """X − X̄ of each target, and X of those that have the paper's variance."""
    _, values, hoods = columns.view(block)
    weights = cache(lambda weight: weight.values(hoods))
    found = {}
    for sample, matrix, rows in values.samples(paired):
        asked = paired[sample]
        terms = matrix @ asked.level
        for weight, combinations in asked.by_weight.items():
            touched = np.flatnonzero(combinations.any(axis=0))
            terms[:, touched] += take(weights(weight), rows)[:, None] * (matrix @ combinations[:, touched])
        raw = np.ascontiguousarray(terms[:, [asked.targets.index(k) for k in asked.paper]])
        found[sample] = Terms(rows, terms - matrix @ asked.mean, raw)
    return found
