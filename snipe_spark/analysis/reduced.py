"""The reduced estimator: SNIPE, less all that can be predicted without a source's own treatment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from snipe_spark.analysis.columns import Columns, Regressors
from snipe_spark.analysis.questions import Estimator
from snipe_spark.analysis.recall import FORGETFUL, Recall
from snipe_spark.analysis.study import Study
from snipe_spark.analysis.targets import Component
from snipe_spark.core.arrays import Array, counts, take
from snipe_spark.inputs.measures import Covariate
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.group_totals import with_group_totals
from snipe_spark.network.pools import Predicted, pools_of
from snipe_spark.network.samples import Sample, UnitValues
from snipe_spark.network.surroundings import COORDINATES, Surroundings, with_surroundings
from snipe_spark.stats.adjustment import residual_coefficients
from snipe_spark.stats.neighbourhoods import Neighbourhoods
from snipe_spark.stats.weights import Weight

MOST_AVERAGED = 8  # covariates that get further forms
_SOURCES_A_COLUMN = 40  # with fewer, a further column would mostly fit the effect itself
_MIXER = np.int64(0x2545F4914F6CDD1D)


def averaged(columns: Columns) -> list[Covariate]:
    """The covariates that are numbers, by name so that their order does not matter."""
    numbers = (x for x in columns.measures.covariates if x.category is None and not x.flags_missing)
    return sorted(numbers, key=lambda x: x.name)


def _logs(columns: Columns, block: Block) -> Array:
    logs = [x.log(block.rows) for x in averaged(columns)[:MOST_AVERAGED]]
    return np.column_stack([np.log(np.maximum(block.degree, 1) / max(columns.mean_degree, 1)), *logs])


def surrounded(study: Study, recall: Recall = FORGETFUL) -> Network:
    """They need no outcome, so metrics and calls with the same covariates can share their surroundings."""
    key = study.network.blocks, averaged(study.columns)[:MOST_AVERAGED]
    find = partial(with_surroundings, study.network, partial(_logs, study.columns))
    return recall.of("surroundings", key, find)


@dataclass(frozen=True)
class ReducedColumns(Columns):
    """Adds columns from each unit's surroundings, and then a prediction for each outcome and grouping."""

    residuals: Sequence[Array] = ()  # by outcome: the combination of the columns that its groups pool

    @cached_property
    def fixed(self) -> range:
        """The most useful first."""
        return range(self.end, self.end + 4 * min(len(averaged(self)), MOST_AVERAGED) + 7 + COORDINATES)

    @property
    def groupings(self) -> int:
        return 2 + len(self.measures.absorbed)

    @cached_property
    def predicted(self) -> Predicted:
        pairs = ((k, outcome) for outcome in range(len(self.residuals)) for k in range(self.groupings))
        return dict(enumerate(pairs, self.fixed.stop))

    def further(self, block: Block, hoods: Neighbourhoods | None) -> list[Array]:
        logs = _logs(self, block).T
        once, twice, coordinates, _ = Surroundings.of(block)
        own = logs[0]
        near = once[:, 0].astype(float)
        far = twice[:, 0].astype(float)
        products = [own * own, near * near, far * far, own * near, near * far, *logs[1:] ** 2]
        ones = [np.ones(len(own))] * len(self.predicted)
        return [*logs[1:], *once.T, *twice.T, *products, *coordinates.T, *ones]

    def groups(self, block: Block) -> Array:
        """Units × groupings, whose codes do not meet."""
        found = np.column_stack([Surroundings.of(block).communities, *self.measures.group_codes(block.rows)])
        return np.asarray(found * _MIXER + np.arange(self.groupings))

    def pooled(self, values: UnitValues) -> Array:
        """For each outcome: its residual, and whether there is one."""
        residuals = (
            values.columns[:, : self.fixed.stop] @ np.transpose(self.residuals) / values.columns[:, :1]
        )
        return np.stack([residuals * values.observed, values.observed], axis=2).reshape(len(residuals), -1)

    def pooled_view(self, block: Block, treated: bool = True) -> tuple[UnitValues, Neighbourhoods | None]:
        values, hoods = super().pooled_view(block, treated)
        if "totals" in block.derived:
            values = values._replace(
                pools=pools_of(self.groups(block), self.pooled(values), block.derived["totals"])
            )
        return values, hoods


@dataclass(frozen=True, eq=False)
class Reduced(Estimator):
    sizes: dict[int | None, int] = field(default_factory=dict)  # of each segment, and of all

    @staticmethod
    def of(study: Study, network: Network | None = None) -> Reduced:
        """Takes passes for the residuals, their totals, and a `surrounded` network if none is given."""
        network = network or surrounded(study)
        made = study.recall.of(
            "reduced", (network.blocks, study.columns), partial(Reduced._on, network, study)
        )
        own = replace(study.on(made.study.network), columns=made.study.columns, recall=study.recall)
        return Reduced(own, "snipe-reduced", paired=False, sizes=made.sizes)

    @staticmethod
    def _on(network: Network, study: Study) -> Reduced:
        given = study.columns
        treated = study.network.people.treated
        columns = ReducedColumns(given.measures, given.mean_degree, given.design)
        found = network.blocks.total(partial(unit_grams, columns, treated))
        sizes = {None: network.facts.units, **found.pop("segments")}
        draft = Reduced(Study(network, columns, study.options), "", sizes=sizes)
        residuals = []
        for outcome in range(len(given.measures.outcomes)):
            _, covariates, exposures = draft.regressors(outcome, None)
            gram = found[columns.required([outcome])]
            itself = np.eye(len(gram))[:, [columns.outcome(outcome, 0)]]
            residuals.append(
                residual_coefficients(gram, itself, covariates + exposures)[:, 0]
                / given.measures.outcomes[outcome].scale
            )
        columns = replace(columns, residuals=residuals)
        network = with_group_totals(network, partial(_pooled, columns, treated))
        return replace(draft, study=Study(network, columns, study.options))

    def regressors(self, outcome: int, segment: int | None) -> Regressors:
        columns = self.study.columns
        facts = self.study.network.people.facts
        assert isinstance(columns, ReducedColumns)
        given = columns.regressors(outcome, 0)
        size = min(self.sizes.get(segment, 0), facts.sources)
        room = int(size * (facts.randomised or facts.sources) / facts.sources) // _SOURCES_A_COLUMN
        predictions = [column for column, (_, of) in columns.predicted.items() if of == outcome][::-1]
        further = [*predictions, *columns.fixed][: max(room, len(columns.measures.absorbed))]
        return given._replace(covariates=(*given.covariates, *further))

    def part(
        self, outcome: int, contrast: int, weight: Weight, fit: Weight | None, segment: int | None = None
    ) -> Component:
        part = super().part(outcome, contrast, weight, fit)
        return part._replace(regressors=self.regressors(outcome, segment), keeps_exposure=True)


def unit_grams(columns: Columns, treated: bool, block: Block) -> dict[Any, Any]:
    """Of all the columns, by the outcomes that a sample requires; and the sizes of the `segments`."""
    values = columns.pooled_view(block, treated)[0]
    found: dict[Any, Any] = {"segments": counts(values.segment)}
    for required in {columns.required([outcome]) for outcome in range(len(columns.measures.outcomes))}:
        matrix = take(values.columns, Sample(None, required).rows(values))
        found[required] = matrix.T @ matrix
    return found


def _pooled(columns: ReducedColumns, treated: bool, block: Block) -> tuple[Array, Array]:
    """A segment pools its own units alone."""
    values = columns.pooled_view(block, treated)[0]
    groups = columns.groups(block)
    within = [(groups + columns.groupings * (1 + values.segment[:, None].astype(np.int64))) * _MIXER]
    return np.hstack([groups, *within * bool(columns.measures.by)]), columns.pooled(values)
