"""The rows and the checks of one experiment in a scan."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from snipe_spark.analysis.rows import NO_VARIANCE, at_any_look, means_row, with_interval, with_straight_lift
from snipe_spark.analysis.study import Study
from snipe_spark.checks.base import NEGLIGIBLE_GAP, SIGNIFICANCE, status
from snipe_spark.checks.cautions import FEW_DEGREES_OF_FREEDOM, FEW_SOURCES
from snipe_spark.checks.share import Share
from snipe_spark.checks.spillover import either_test
from snipe_spark.core.arrays import Array
from snipe_spark.designs.comparisons import Comparison
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.scanning.splits import Split
from snipe_spark.scanning.sums import Powers, Sums
from snipe_spark.stats.intervals import p_value


def headline_name(study: Study) -> str:
    return "snipe-reduced" if study.options.reduces else "snipe-adjusted" if study.options.adjust else "snipe"


@dataclass(frozen=True)
class Readout:
    study: Study
    split: Split
    sums: Sums

    @property
    def _shares(self) -> Array:
        return self.sums.users / self.sums.users.sum() if self.split.shares is None else self.split.shares

    def _rows(self, powers: Powers, arm: int, estimand: str, estimator: str) -> list[Row]:
        """By outcome."""
        options = self.study.options
        units = self.study.network.facts.units
        named = len(self.split.labels) > 2
        labels = {"arm": self.split.labels[arm], "versus": self.split.labels[0]} if named else {}
        found = powers.contrast(self._shares, arm, estimator != "snipe" or self.split.shares is None)
        confidence = options.level
        rows = []
        for y, total, variance, df in zip(
            self.study.columns.measures.outcomes, *(x.tolist() for x in found), strict=True
        ):
            scale = (units - y.missing) * self.split.enrolled
            row = Row(
                y.name,
                estimand,
                None,
                estimator,
                1,
                total / scale,
                units=units - y.missing,
                experiment=self.split.name,
            )
            row = replace(
                row,
                variance_method="score",
                note=None if variance else NO_VARIANCE,
                arm=labels.get("arm"),
                versus=labels.get("versus"),
            )
            row.variances["score"] = variance / scale**2
            rows.append(with_interval(row, total / scale, variance / scale**2, df, confidence))
        return rows

    def results(self) -> Iterator[tuple[list[Row], Diagnostic]]:
        """For each outcome and arm: its rows, and the test of its spillover."""
        sums = self.sums
        name = headline_name(self.study)
        arms = range(1, len(self.split.labels))
        options = self.study.options
        treated = self._shares * self.split.enrolled
        wanted = [(sums.network, "tte", name)] * (name != "snipe") + [(sums.total, "tte", "snipe")]
        wanted += [
            (sums.residual, "direct", "snipe-adjusted"),
            (sums.spillover, "spillover", "snipe-adjusted"),
        ]
        found = {arm: [self._rows(powers, arm, *label) for powers, *label in wanted] for arm in arms}
        sharp = {arm: sums.sharp.contrast(self._shares, arm, True) for arm in arms}
        ordinary = {arm: sums.own.of_arms(arm) for arm in arms}
        for k, y in enumerate(self.study.columns.measures.outcomes):
            level = y.centre - sum(treated[arm] * (found[arm][0][k].estimate or 0) for arm in arms)
            for arm in arms:
                headline, *others, direct, spillover = (rows[k] for rows in found[arm])
                means = means_row(headline, ordinary[arm][k], Comparison(), options.level)
                means = replace(means, units=int(ordinary[arm][k][:, 0].sum()), experiment=self.split.name)
                rows = [
                    with_straight_lift(headline, float(level), float(treated[arm])),
                    *others,
                    means,
                    direct,
                    spillover,
                ]
                yield (
                    [at_any_look(row, options.looks) for row in rows],
                    self._spillover(direct, spillover, y.centre, *(x[k] for x in sharp[arm])),
                )

    def _spillover(
        self, direct: Row, plain: Row, mean: float, total: float, variance: float, df: float
    ) -> Diagnostic:
        """The table is not net of own treatment, so scores covary by up to its share of the noise."""
        users = float(self.sums.users.sum())
        covarying = ((direct.estimate or 0) / direct.std_error) ** 2 / users if direct.std_error else 0.0
        tests = [None if plain.p_value is None else (plain.p_value, plain.estimate or 0.0), None]
        if variance:
            tests[1] = p_value(total / math.sqrt(variance * (1 + covarying)), df), total
        p, sign = either_test(*tests) or (None, 0)
        missed = (plain.estimate or 0) * (plain.units or 0) * self.split.enrolled / users
        details = {"arm": plain.arm, "sign": sign, "missed": missed, "mean": mean}
        p = p and min(1.0, p * self.study.options.looks)
        return Diagnostic(
            "spillover",
            plain.outcome,
            "skipped",
            "The outcome does not vary.",
            p,
            [details],
            experiment=self.split.name,
        )

    def checks(self, experiments: int, rows: list[Row]) -> Iterator[Diagnostic]:
        """Their p-values are corrected for the number of experiments."""
        users = self.sums.users
        level = SIGNIFICANCE / experiments
        total = self.sums.users.sum()
        if self.split.shares is None:
            yield Diagnostic("treated-share", None, "skipped", "No p was given to compare the counts with.")
        else:
            p = len(users) * min(
                Share("", n, total * p, total * p * (1 - p)).p_value
                for n, p in zip(users, self.split.shares, strict=True)
            )
            counted = ", ".join(
                f"{n / total:.1%} in {x} for {p:.1%}"
                for x, n, p in zip(self.split.labels, users, self._shares, strict=True)
            )
            said = (
                f"There is a sample ratio mismatch: {counted}. Find the lost rows, or correct --p."
                if p < level
                else f"It has {counted}."
            )
            yield Diagnostic("treated-share", None, status(p < level), said, min(1.0, p * experiments))
        names = ["number of neighbours"] * 2 + [x.name for x in self.study.columns.measures.covariates]
        gaps = (self.sums.covariates.contrast(self._shares, arm, True) for arm in range(1, len(users)))
        found = [
            (abs(x) / math.sqrt(v), name)
            for sums, variances, _ in gaps
            for x, v, name in zip(sums, variances, names, strict=False)
            if v
        ]
        if found:
            z, name = max(found)
            p = min(1.0, len(found) * p_value(max(found)[0]))
            off = p < level and z > NEGLIGIBLE_GAP * math.sqrt(total)
            said = (
                f"The arms differ in {name}. Drop a --covariate that treatment moved, or cut the graph "
                "with --edge-time."
            )
            yield Diagnostic(
                "covariate-balance",
                None,
                status(off),
                said if off else "The arms are alike.",
                min(1.0, p * experiments),
            )
        few = [
            row.outcome
            for row in rows
            if (row.estimand, row.estimator) == ("tte", rows[0].estimator)
            and (row.df or math.inf) < FEW_DEGREES_OF_FREEDOM
        ]
        if total < FEW_SOURCES or few:
            said = (
                f"Only {total:.0f} users were exposed"
                if total < FEW_SOURCES
                else f'A few users carry most of the variance of "{few[0]}"'
            )
            yield Diagnostic(
                "influential-sources",
                None,
                "warn",
                f"{said}, so the interval may be too narrow. --cap-tails helps a skewed outcome.",
            )
