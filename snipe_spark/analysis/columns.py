"""The per-unit columns that every pass works on: covariates, exposures, outcomes, and which are missing."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement, count
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array, stacked
from snipe_spark.core.errors import InputError
from snipe_spark.core.privacy import private
from snipe_spark.designs.base import Design, outsiders
from snipe_spark.inputs.measures import Covariate, Measures
from snipe_spark.network.blocks import Block
from snipe_spark.network.samples import UnitValues
from snipe_spark.network.surroundings import Surroundings
from snipe_spark.stats.curves import ANY_FRIEND
from snipe_spark.stats.neighbourhoods import Neighbourhoods

GRAPH_COVARIATES = 3
EXPOSURES = 3
_SEGMENT_FLAGS = 6
_GROUP_FLAGS = 6
MOST_AVERAGED = 8  # covariates that get further forms
UNITS_A_COLUMN = 40  # with fewer, one more of those forms would add more noise than it takes away
_MIXER = np.int64(0x2545F4914F6CDD1D)
# Each gives a value for each unit of a block, which treatment cannot have moved. It joins the covariates.
PREDICTORS: list[Callable[[Block], Array]] = []


class Regressors(NamedTuple):
    """The columns that go with an outcome."""

    intercept: int  # its sum is the number of units
    covariates: tuple[
        int, ...
    ] = ()  # fixed before treatment: the intercept, degree, its log, the user's, others
    exposures: tuple[int, ...] = ()  # for each contrast: own treatment, the share and the number treated
    unfitted: int | None = None  # flags the units that the left-out regression is not fitted on


class _Run(NamedTuple):
    """Adjacent columns: regressors, and then the outcomes that share them."""

    occasion: int
    regressors: Regressors
    outcomes: dict[int, int]  # each one's column


class View(NamedTuple):
    """A block, as the passes over the units see it."""

    block: Block
    values: UnitValues
    hoods: Neighbourhoods


def graph_covariates(degree: Array, mean_degree: float) -> list[Array]:
    """1, |N| and log |N|. Centring changes no estimate and keeps the regression well conditioned."""
    return [np.ones(len(degree)), degree - mean_degree, np.log(np.maximum(degree, 1) / max(mean_degree, 1))]


def surrounding_covariates(
    log_degree: Array, logs: Sequence[Array], once: Array, twice: Array
) -> list[Array]:
    """The most useful first. `once` and `twice` are neighbours' means of the log degree and the `logs`."""
    # Single precision is enough for a predictor, and halves what travels.
    degrees = [log_degree, once[:, 0].astype(float), twice[:, 0].astype(float)]
    products = [(a * b).astype(np.float32) for a, b in combinations_with_replacement(degrees, 2)]
    return [*logs, *once.T, *twice.T, *products, *(x * x for x in logs)]


def exposures(hoods: Neighbourhoods, contrast: int) -> list[Array]:
    excess = hoods.excess_treated(contrast)
    own = hoods.own.excess(contrast) if hoods.own else np.zeros(len(excess))
    return [own, excess / np.maximum(hoods.degree, 1), excess]


@dataclass(frozen=True)
class Columns:
    """A unit that lacks an outcome leaves its sample. With several occasions, it has zeros in that run."""

    measures: Measures
    mean_degree: float
    design: Design
    curved: bool = False  # adds `no_friend`: whether any friend is treated, less its straight line
    logged: bool = False  # adds whether a unit is absent from the exposures
    predictors: Sequence[Callable[[Block], Array]] = field(default_factory=lambda: tuple(PREDICTORS))
    surrounding: int = 0  # how many covariates come from the blocks' surroundings
    grouped: bool = False  # and whether those have communities

    @property
    def given(self) -> int:
        """How many covariates come before those."""
        return GRAPH_COVARIATES + len(self.measures.covariates) + len(self.predictors)

    @cached_property
    def averaged(self) -> list[Covariate]:
        """The covariates that are numbers, by name so that their order does not matter."""
        once = len(self.design.occasions) == 1  # in a ramp, a unit has a value for each stage
        numbers = (x for x in self.measures.covariates if x.is_a_number and once)
        return sorted(numbers, key=lambda x: x.name)[:MOST_AVERAGED]

    def logs(self, block: Block) -> Array:
        log_degree = graph_covariates(block.degree, self.mean_degree)[-1]
        return np.column_stack([log_degree, *(x.log(block.rows) for x in self.averaged)])

    def surrounded(self, units: int, *, grouped: bool) -> Columns:
        """With as many covariates from the surroundings as so many units can fit."""
        return replace(
            self, surrounding=min(8 + 4 * len(self.averaged), units // UNITS_A_COLUMN), grouped=grouped
        )

    def _surroundings(self, block: Block) -> tuple[list[Array], Array]:
        """Its covariates; and each unit's groups, the finest first."""
        if not (self.surrounding or self.grouped):
            return [], np.zeros((len(block.units), 0), np.int64)
        own, *logs = self.logs(block).T
        once, twice, communities = Surroundings.of(block, 1 + len(logs))
        found = surrounding_covariates(own, logs, once, twice)
        absorbed = self.measures.group_codes(block.rows) if self.grouped else []
        if len(absorbed) > 1:
            absorbed.insert(0, reduce(lambda a, b: a * _MIXER + b, absorbed))
        return found[: self.surrounding], np.column_stack([*absorbed, communities])

    @cached_property
    def _runs(self) -> list[_Run]:
        every = range(len(self.measures.outcomes))
        runs = []
        start = 0
        apart = [k for k in every if self.measures.outcomes[k].missing and not self.required([k])]
        groups = [[k for k in every if k not in apart], *([k] for k in apart)]
        for occasion, contrasts in enumerate(self.design.occasions):
            for group in filter(None, groups):
                end = (middle := start + self.given + self.surrounding) + EXPOSURES * len(contrasts)
                regressors = Regressors(start, tuple(range(start, middle)), tuple(range(middle, end)))
                runs.append(_Run(occasion, regressors, {k: end + place for place, k in enumerate(group)}))
                start = end + len(group)
        return runs

    @cached_property
    def _run_of(self) -> dict[tuple[int, int], _Run]:
        occasions = self.design.occasions
        return {(k, c): run for run in self._runs for k in run.outcomes for c in occasions[run.occasion]}

    def regressors(self, outcome: int, contrast: int) -> Regressors:
        return self._run_of[outcome, contrast].regressors

    def outcome(self, outcome: int, contrast: int) -> int:
        return self._run_of[outcome, contrast].outcomes[outcome]

    def own_treatment(self, outcome: int, contrast: int) -> int:
        run = self._run_of[outcome, contrast]
        return run.regressors.exposures[EXPOSURES * self.design.occasions[run.occasion].index(contrast)]

    def required(self, outcomes: Iterable[int]) -> tuple[int, ...]:
        """Those of the outcomes that leave units out of their sample. The others can all share one."""
        once = len(self.design.occasions) == 1
        return tuple(sorted({k for k in outcomes if once and self.measures.outcomes[k].missing}))

    @cached_property
    def _flags(self) -> dict[int, int]:
        incomplete = self.required(range(len(self.measures.outcomes)))
        return {k: max(self._runs[-1].outcomes.values()) + 1 + place for place, k in enumerate(incomplete)}

    def missing(self, outcome: int) -> int | None:
        """The column that is 1 where an outcome is missing, if it ever is."""
        return self._flags.get(outcome)

    @cached_property
    def segment_flags(self) -> range:
        """Indicators of the segments, several to one if they are many. Treatment must not move them."""
        start = max(self._runs[-1].outcomes.values()) + 1 + len(self._flags)
        return range(start, start + min(max(len(self.measures.segments) - 1, 0), _SEGMENT_FLAGS))

    @cached_property
    def group_flags(self) -> dict[str, range]:
        """By absorbed column: a few ways to halve its groups at random. Treatment must not move them."""
        starts = count(self.segment_flags.stop + self.logged, _GROUP_FLAGS)
        return {
            x.name: range(start, start + _GROUP_FLAGS)
            for x, start in zip(self.measures.absorbed, starts, strict=False)
        }

    @property
    def unexposed_flag(self) -> int | None:
        return self.segment_flags.stop if self.logged else None

    @property
    def end(self) -> int:
        """Where `no_friend` stands."""
        return self.segment_flags.stop + self.logged + _GROUP_FLAGS * len(self.group_flags)

    @cached_property
    def centres(self) -> dict[int, float]:
        """By column: what was taken from each outcome."""
        return {c: self.measures.outcomes[k].centre for run in self._runs for k, c in run.outcomes.items()}

    def read(self, block: Block, treated: bool = True) -> tuple[UnitValues, Neighbourhoods | None]:
        return self.view(block)[1:] if treated else (self.values(block, None), None)

    def view(self, block: Block) -> View:
        hoods = self.design.neighbourhoods(block.ties)
        values = next((values for columns, values in block.last_read if columns is self), None)
        if values is None:
            block.last_read.clear()
            values = self.values(block, hoods)
            values.columns.flags.writeable = False
            block.last_read[:] = [(self, values)]
        return View(block, values, hoods)

    def values(self, block: Block, hoods: Neighbourhoods | None) -> UnitValues:
        """Without `hoods`, no one has been treated yet."""
        rows = block.rows
        units = len(block.units)
        graph = graph_covariates(block.degree, self.mean_degree)
        given = self.measures.covariates
        surrounding, groups = self._surroundings(block)
        predicted = [*(predictor(block) for predictor in self.predictors), *surrounding]
        covariates = [x.values(rows) for x in given]
        outcomes = [y.values(rows) - y.centre for y in self.measures.outcomes]
        known = np.array([~np.isnan(each) for each in outcomes])
        observed = np.ascontiguousarray(known.T)
        segment = self.measures.segment_codes(rows)
        repeated = self.design.measurements(rows)
        found = list[Array]()
        for run in self._runs:
            exposed = self._exposures(hoods, self.design.occasions[run.occasion], units)
            ys = [outcomes[k] if known[k].all() else np.nan_to_num(outcomes[k]) for k in run.outcomes]
            if repeated is None:
                found += [*graph, *covariates, *predicted, *exposed, *ys]
                continue
            here = np.flatnonzero(
                (repeated[1] == run.occasion) & (observed[:, min(run.outcomes)] | bool(self._flags))
            )
            unit = repeated[0][here]
            for columns, taken in (
                (graph, unit),
                (covariates, here),
                (predicted + exposed, unit),
                (ys, here),
            ):
                found += [np.bincount(unit, x[taken], units) for x in columns]
        if repeated is not None:
            segment = self._one_segment(block, segment, repeated[0], np.asarray(observed.any(axis=1)))
            observed = observed[np.unique(repeated[0], return_index=True)[1]]
        found += [~observed[:, outcome] for outcome in self._flags]
        found += [segment % (len(self.segment_flags) + 1) == k for k in range(len(self.segment_flags))]
        if self.logged:
            found.append(outsiders(block.units))
        found += [x >> bit & 1 for x in self.measures.group_codes(rows) for bit in range(_GROUP_FLAGS)]
        matrix = stacked(found + ([ANY_FRIEND.values(hoods)] if self.curved and hoods else []))
        if hoods and (represented := self.design.represented(block.units)) is not None:
            matrix *= np.reshape(represented, (-1, 1))
        return UnitValues(matrix, observed, segment, groups)

    @staticmethod
    def _exposures(hoods: Neighbourhoods | None, contrasts: Sequence[int], units: int) -> list[Array]:
        return [
            x for c in contrasts for x in (exposures(hoods, c) if hoods else np.zeros((EXPOSURES, units)))
        ]

    def _one_segment(self, block: Block, codes: Array, unit: Array, measured: Array) -> Array:
        segment = np.full(len(block.units), -1, dtype=np.int16)
        segment[unit[measured]] = codes[measured]
        if self.measures.by and (moved := np.flatnonzero(measured & (segment[unit] != codes))).size:
            raise InputError(
                f'Column "{self.measures.by.name}" changes between stages (for example id '
                f"{private(block.rows['id'][int(moved[0])])}). A unit must stay in one segment."
            )
        return segment
