"""The rows of one experiment in a scan, and the test of its spillover."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from snipe_spark.analysis.model import Model
from snipe_spark.analysis.rows import (
    NO_VARIANCE,
    at_any_look,
    means_row,
    with_direct,
    with_interval,
    with_straight_lift,
)
from snipe_spark.checks.spillover import either_test
from snipe_spark.core.arrays import Array, Value
from snipe_spark.designs.comparisons import Comparison
from snipe_spark.options.definitions import Options
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.scanning.splits import Split
from snipe_spark.scanning.sums import VariantSums
from snipe_spark.stats.intervals import p_value
from snipe_spark.stats.scores import ScoreSummary


def headline_name(options: Options) -> str:
    graph = "snipe-reduced" if options.reduces else "snipe-adjusted" if options.adjust else "snipe"
    return "snipe-parties" if options.parties else graph


def spillover_test(spillover: Row, p: float | None, sign: float, missed: float, mean: float) -> Diagnostic:
    """It is judged later, with those of the other experiments. `missed` is for each exposed user."""
    details = {"arm": spillover.arm, "sign": sign, "missed": missed, "mean": mean}
    said = "The outcome does not vary, or own treatment cannot be told from the neighbours'."
    return Diagnostic(
        "spillover", spillover.outcome, "skipped", said, p, [details], experiment=spillover.experiment
    )


@dataclass(frozen=True)
class Readout:
    model: Model
    split: Split
    sums: VariantSums

    @cached_property
    def users(self) -> Array:
        return self.sums.users[self.split.variants]

    @cached_property
    def shares(self) -> Array:
        return self.users / self.users.sum() if self.split.shares is None else self.split.shares

    def scores(self, value: str, arm: int) -> ScoreSummary:
        powers = self.sums.of_value(value, self.split.variants)
        return powers.scores(self.shares, arm, self._centre(value))

    def _centre(self, value: str) -> Value:
        """Under a known p the totals have none, as other sources' credits hold this one's effect."""
        if value == "spillover":
            return self._centre("network") - self._centre("residual")
        if value in ("total", "network") and self.split.shares is not None:
            return 0.0
        return self.sums.of_value(value, self.split.variants).mean

    def _rows(self, value: str, arm: int, estimand: str, estimator: str) -> list[Row]:
        """By outcome."""
        labels = self.split.labels
        scores = self.scores(value, arm)
        rows = []
        for k, y in enumerate(self.model.columns.measures.outcomes):
            units = self.model.network.facts.units - y.missing
            scale = units * self.split.enrolled
            estimate = float(scores.totals[k]) / scale
            variance = scores.variance(k) / scale**2
            row = Row(
                outcome=y.name,
                estimand=estimand,
                segment=None,
                estimator=estimator,
                beta=1,
                estimate=estimate,
                variance_method="score",
                units=units,
                note=None if variance else NO_VARIANCE,
                arm=labels[arm] if len(labels) > 2 else None,
                versus=labels[0] if len(labels) > 2 else None,
                experiment=self.split.name,
            )
            row.variances["score"] = variance
            rows.append(with_interval(row, estimate, variance, scores.df(k), self.model.options.level))
        return rows

    def results(self) -> Iterator[tuple[list[Row], Diagnostic]]:
        """For each outcome and arm: its rows, and the test of its spillover."""
        options = self.model.options
        name = headline_name(options)
        arms = range(1, len(self.split.labels))
        treated = self.shares * self.split.enrolled
        wanted = ([("network", "tte", name)] if name != "snipe" else []) + [("total", "tte", "snipe")]
        wanted += [("residual", "direct", "snipe-adjusted"), ("spillover", "spillover", "snipe-adjusted")]
        found = {arm: [self._rows(value, arm, *label) for value, *label in wanted] for arm in arms}
        sharp = {arm: self.scores("sharp", arm) for arm in arms}
        ordinary = {arm: self.sums.of_value("own", self.split.variants).of_arms(arm) for arm in arms}
        for k, y in enumerate(self.model.columns.measures.outcomes):
            level = y.centre - sum(treated[arm] * (found[arm][0][k].estimate or 0) for arm in arms)
            for arm in arms:
                headline, *others, direct, spillover = (rows[k] for rows in found[arm])
                means = means_row(headline, ordinary[arm][k], Comparison(), options.level)
                means = replace(means, units=int(ordinary[arm][k][:, 0].sum()), experiment=self.split.name)
                headline = with_straight_lift(headline, float(level), float(treated[arm]))
                headline = with_direct(headline, direct, None if name == "snipe" else spillover)
                rows = [
                    at_any_look(row, options.looks) for row in (headline, *others, means, direct, spillover)
                ]
                yield rows, self._spillover(direct, spillover, y.centre, sharp[arm], k)

    def _spillover(self, direct: Row, plain: Row, mean: float, sharp: ScoreSummary, k: int) -> Diagnostic:
        """The table is not net of own treatment, so scores covary by up to its share of the noise."""
        users = float(self.users.sum())
        covarying = ((direct.estimate or 0) / direct.std_error) ** 2 / users if direct.std_error else 0.0
        unweighted = None if plain.p_value is None else (plain.p_value, plain.estimate or 0.0)
        weighted = None
        if variance := sharp.variance(k):
            total = float(sharp.totals[k])
            weighted = p_value(total / math.sqrt(variance * (1 + covarying)), sharp.df(k)), total
        p, sign = either_test(unweighted, weighted) or (None, 0)
        missed = (plain.estimate or 0) * (plain.units or 0) * self.split.enrolled / users
        return spillover_test(plain, p and min(1.0, p * self.model.options.looks), sign, missed, mean)
