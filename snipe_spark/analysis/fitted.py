"""The graph's credits for one sample: what the scatter is to sum, and what each part makes of the sums."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from snipe_spark.analysis.columns import EXPOSURES, Regressors
from snipe_spark.analysis.credits import Credits, Totals
from snipe_spark.analysis.layout import Layout, UnitSums, predictor_columns, weighing_columns
from snipe_spark.analysis.predictors import importance, predicting, usable
from snipe_spark.analysis.residuals import UnitFit
from snipe_spark.analysis.targets import Component, Less
from snipe_spark.core.arrays import Array
from snipe_spark.network.left_out import LeftOutSums
from snipe_spark.network.moments import WantedSums
from snipe_spark.network.scatter import Piece
from snipe_spark.stats.adjustment import residual_coefficients
from snipe_spark.stats.draws import Draws
from snipe_spark.stats.prediction import Regression
from snipe_spark.stats.weights import REACH, Moment, Weight, scores


class Series(NamedTuple):
    """The name of a request: one form of some outcomes."""

    form: Less | Literal["centred", "residual", "explained", "explained by others"]
    regressors: Regressors


class Fitted:
    """A layout, once the pass over the units is done. It can be sent to a worker."""

    def __init__(self, layout: Layout, units: UnitSums, sources: Draws, *, with_unit_scores: bool):
        """`sources` may be any of the design's."""
        self.layout = layout
        self.units = units
        self._with_unit_scores = with_unit_scores
        self._outcomes: dict[Regressors, list[int]] = defaultdict(list)
        self.alike: dict[tuple[Weight, Series], list[int]] = defaultdict(list)  # the parts' indices
        for index, part in enumerate(layout.parts):
            if part.column not in self._outcomes[part.regressors]:
                self._outcomes[part.regressors].append(part.column)
            self.alike[part.weight, Series(part.less, part.regressors)].append(index)
        predicted = dict.fromkeys(part.regressors for part in layout.parts if part.less.is_left_out)
        self._regressions = {regressors: self._regression(regressors) for regressors in predicted}

        self._moments: dict[Series, dict[Moment, None]] = defaultdict(dict)
        self._explaining: dict[tuple[Weight, Series], Series | None] = {}
        for (weight, series), indices in self.alike.items():
            moments = dict.fromkeys(moment for _, moment in weight.multipliers(sources))
            explained = self._explaining[weight, series] = self._explained(series, moments)
            for each in filter(None, [series, self._as_units(series), explained]):
                self._moments[each] |= moments
            if self._has_level(weight, indices):
                for each in self._levels(series):
                    self._moments[each][REACH] = None
        self._forms = {x: self._form(x) for x in self._moments}

    def _has_level(self, weight: Weight, indices: Sequence[int]) -> bool:
        return bool(weight.constant) or any(self.layout.parts[k] in self.layout.rerandomised for k in indices)

    def _levels(self, series: Series) -> list[Series]:
        """What a weight's constant multiplies: in the scores, the unit scores and the explained scores."""
        level = series._replace(form="centred") if series.form is Less.NOTHING else series
        return [level, self._as_units(series) or level, self._explained(series, [REACH]) or level]

    def _as_units(self, series: Series) -> Series | None:
        left_out = series.form in (Less.REGRESSION, Less.GROUPS)
        return series._replace(form="residual") if left_out and self._with_unit_scores else None

    @staticmethod
    def _explained(series: Series, moments: Iterable[Moment]) -> Series | None:
        """Own treatment makes no scores covary where a source is credited with its own unit alone."""
        if series.form is Less.IN_SAMPLE or not series.regressors.exposures:
            return None
        alone = all(moment.subset.part == "own" for moment in moments)
        return series._replace(form="explained by others" if alone else "explained")

    def _weighted_gram(self, regressors: Regressors) -> Array:
        return np.asarray(self.units.weighted_gram[self.layout.weighings.index(weighing_columns(regressors))])

    def _regression(self, regressors: Regressors) -> Regression:
        layout = self.layout
        outcomes = layout.places(self._outcomes[regressors])
        places = layout.places(predictor_columns(regressors)) + outcomes
        gram = self._weighted_gram(regressors)
        unfitted = 0 if regressors.unfitted is None else self.units.columns[layout.place[regressors.unfitted]]
        chosen = predicting(layout.columns, len(regressors.covariates), self.units.units - round(unfitted))
        used = np.isin(predictor_columns(regressors), np.compress(chosen, regressors.covariates))
        return Regression.of(gram[np.ix_(places, places)], layout.centres[outcomes], used)

    def _form(self, series: Series) -> Array:
        """Columns × outcomes. For a left-out series it is the residual of its fit to all units."""
        layout = self.layout
        form, regressors = series
        outcomes = layout.places(self._outcomes[regressors])
        found = np.eye(len(layout.place))[:, outcomes]
        if form is Less.NOTHING:
            found[layout.place[regressors.intercept]] += layout.centres[outcomes]
        elif form in (Less.REGRESSION, Less.GROUPS, "residual"):
            found[layout.places(predictor_columns(regressors))] += self._regressions[regressors].residuals[
                : -len(outcomes)
            ]
        elif form in (Less.IN_SAMPLE, "explained", "explained by others"):
            gram = self.units.gram if form is Less.IN_SAMPLE else self._weighted_gram(regressors)
            exposures = layout.places(regressors.exposures)
            covariates = np.compress(
                usable(layout.columns, len(regressors.covariates), self.units.units), regressors.covariates
            )
            found = residual_coefficients(gram, found, layout.places(covariates.tolist()) + exposures)
            if form == "explained by others":
                del exposures[::EXPOSURES]
            if form is not Less.IN_SAMPLE:
                return np.asarray(-found * np.isin(np.arange(len(found)), exposures)[:, None])
            # An exact fit leaves only rounding, which no test is to read.
            left = np.einsum("cp,cp->p", found, gram @ found)
            found *= (left > 1e-12 * gram[outcomes, outcomes]) | (layout.columns.end in regressors.exposures)
        return found

    def combination(self, part: Component, *, level: bool = False) -> Array:
        """Of the columns: a part's residual for each unit, or what its weight's constant multiplies."""
        series = Series(part.less, part.regressors)
        series = self._levels(series)[0] if level else series
        form = self._forms[series] if series in self._forms else self._form(series)
        return form[:, self._outcomes[part.regressors].index(part.column)]

    def requests(self) -> dict[Hashable, WantedSums | LeftOutSums]:
        wanted: dict[Hashable, WantedSums | LeftOutSums] = {
            series: WantedSums(list(moments), self._forms[series])
            for series, moments in self._moments.items()
            if series.form not in (Less.REGRESSION, Less.GROUPS)
        }
        for regressors, regression in self._regressions.items():
            columns = (*predictor_columns(regressors), *self._outcomes[regressors])
            ungrouped, grouped = (
                [(series, moment) for moment in self._moments.get(series, ())]
                for series in (Series(Less.REGRESSION, regressors), Series(Less.GROUPS, regressors))
            )
            wanted[regressors] = LeftOutSums(
                columns,
                ungrouped,
                grouped,
                regression,
                partial(importance, self.layout.columns.mean_degree, flagged=regressors.unfitted is not None),
            )
        return wanted

    def _rows(self, series: Series, indices: Sequence[int]) -> list[int]:
        return [self._outcomes[series.regressors].index(self.layout.parts[k].column) for k in indices]

    def left_out_sums(self, piece: Piece) -> Array:
        """By part: the sum of its credits × coins, where no unit knows it."""
        sources = self.layout.columns.design.draws(piece.sources)
        sums = np.zeros(len(self.layout.parts))
        for (weight, series), indices in self.alike.items():
            if series.form in (Less.REGRESSION, Less.GROUPS):
                slopes = weight.shared.slopes(sources, partial(_moment, piece, series))
                sums[indices] = scores(sources, slopes).sum(axis=1)[self._rows(series, indices)]
        return sums

    def totals(self, left_out_sums: Array | None) -> Totals:
        layout = self.layout
        units = self.units
        sizes = units.columns[layout.places([part.regressors.intercept for part in layout.parts])]
        means = {}
        for index, part in enumerate(layout.parts):
            if part.less.is_left_out:
                total = 0.0 if left_out_sums is None else left_out_sums[index]
            else:
                total = units.weighted[layout.weights.index(part.weight)] @ self.combination(part)
            outcome = layout.place[part.column]
            size = sizes[index] or np.inf
            mean = total / size + part.weight.constant * (
                units.columns[outcome] / size + layout.centres[outcome]
            )
            if part.known:
                mean -= self.combination(part)[layout.place[part.known[0]]] * part.known[1]
            means[part] = float(mean)
        arms = {} if units.arms is None else dict(zip(layout.compared, units.arms, strict=True))
        return Totals(means, sizes, units.units, units.edges, units.max_in_degree, arms, self._unit_fit)

    def _unit_fit(self, part: Component) -> UnitFit | None:
        size = float(self.units.columns[self.layout.place[part.regressors.intercept]])
        return (
            UnitFit.solved(self.layout.sample, part.column, part.regressors, self.units.gram, size)
            if size
            else None
        )

    def credits(self, piece: Piece) -> Credits:
        design = self.layout.columns.design
        sources = design.draws(piece.sources)
        shape = len(self.layout.parts), len(piece.degree)
        slopes = {contrast: np.zeros(shape) for contrast in range(design.contrasts)}
        level, unit_scores, explained = np.zeros((3, *shape))
        centred = {key: design.centred(piece.sources, sums) for key, sums in piece.moments.items()}

        for (weight, series), indices in self.alike.items():
            rows = self._rows(series, indices)

            def slopes_of(form: Series, weight: Weight = weight, rows: list[int] = rows) -> dict[int, Array]:
                return weight.slopes(sources, lambda moment: centred[form, moment][rows])

            own = slopes_of(series)
            for contrast, each in own.items():
                slopes[contrast][indices] = each
            if self._with_unit_scores:
                as_units = self._as_units(series)
                unit_scores[indices] = scores(sources, slopes_of(as_units) if as_units else own)
            if by_exposure := self._explaining[weight, series]:
                explained[indices] = scores(sources, slopes_of(by_exposure))
            if self._has_level(weight, indices):
                level[indices], of_units, of_exposure = (
                    centred[x, REACH][rows] for x in self._levels(series)
                )
                unit_scores[indices] += weight.constant * of_units
                explained[indices] += weight.constant * of_exposure * bool(by_exposure)
        sample = self.layout.sample._replace(columns=())
        return Credits(sample, piece.sources, slopes, level, piece.degree, explained, unit_scores)


def _moment(piece: Piece, series: Series, moment: Moment) -> Array:
    return piece.moments[series, moment]
