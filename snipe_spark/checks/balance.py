"""A covariate is balanced if neither a unit's own treatment nor its neighbours' seems to affect it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from snipe_spark.analysis.columns import GRAPH_COVARIATES, Regressors
from snipe_spark.analysis.estimands import target_of
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.targets import Component, Less, Quotient, Target
from snipe_spark.checks.base import (
    Check,
    Evidence,
    Verdict,
)
from snipe_spark.checks.levels import LEVELS
from snipe_spark.output.row import Detail
from snipe_spark.output.wording import number
from snipe_spark.stats.estimands import direct_effect, total_effect
from snipe_spark.stats.multiplicity import corrected

_DEGREE = "number of neighbours"
GRAPH_CAUSE = (
    "If the graph was taken during or after the test, treatment may have changed whom people meet: use an "
    "older one, or cut it with --edge-time and --start."
)


class CovariateBalance(Check):
    name = "covariate-balance"
    of_design = True

    @cached_property
    def _tests(self) -> dict[str, list[Target]]:
        names = {_DEGREE: 1} | {
            x.name: GRAPH_COVARIATES + k for k, x in enumerate(self.columns.measures.covariates)
        }
        tests: dict[str, list[Target]] = defaultdict(list)
        for contrast, regressors, required in self.analysis_plan.samples:
            placebos = (
                [direct_effect(1, contrast, self.design.comparisons[0].own_edges)]
                if self.network.has_own
                else []
            )
            columns = [(name, regressors.covariates[place]) for name, place in names.items()]
            columns += [(self._segments, flag) for flag in self.columns.segment_flags]
            columns += [(name, flag) for name, flags in self.columns.group_flags.items() for flag in flags]
            for name, column in columns:
                known = regressors.covariates[: 1 if name == _DEGREE else GRAPH_COVARIATES]
                for placebo in [*placebos, total_effect(1, contrast)]:
                    # If it was fixed before treatment, so is its fit to all the units.
                    part = Component(column, placebo, Regressors(regressors.intercept, known), Less.IN_SAMPLE)
                    tests[name].append(Target(self.model, (Quotient(((part, 1.0),)),), required))
        return tests

    @property
    def _segments(self) -> str:
        return f"segment by {by.name}" if (by := self.columns.measures.by) else ""

    def targets(self) -> list[Target]:
        return [
            *self.analysis_plan.totals,
            *(target for targets in self._tests.values() for target in targets),
        ]

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        tested = {name: test for name, targets in self._tests.items() if (test := evidence.test(*targets))}
        if not tested:
            yield Verdict("skipped", "No covariate varies.")
            return
        adjusted = dict(
            zip(tested, corrected([test.p_value for test in tested.values()], "holm"), strict=True)
        )
        details: list[Detail] = [{"covariate": name, "p_value": p} for name, p in adjusted.items()]
        off = [name for name, p in adjusted.items() if p < LEVELS[self.name]]
        least = min(adjusted.values())
        moved = list(
            dict.fromkeys(x.variable.name for x in self.columns.measures.covariates if x.name in off)
        )
        shift, estimate, without = self._without(evidence, moved)
        if not (shift > 1 or any(tested[name].matters for name in off)):
            alike = (
                "The arms are alike in "
                f"{', '.join(list(tested)[:5])}{' and the rest' if len(tested) > 5 else ''}."
            )
            slight = f"The arms differ in {', '.join(off[:5])}, by too little to matter."
            yield Verdict("pass", slight if off else alike, p_value=least, details=details)
        elif self._segments in off:
            finding = (
                "Treatment, a unit's own or its neighbours', changes who is in which segment of "
                f'"{self.options.by}", so the segments\' rows compare different people and are biased.'
            )
            remedy = f"Drop --by {self.options.by}, or give it a column from before the test. {GRAPH_CAUSE}"
            yield Verdict(
                "warn", finding, remedy, least, details=details, slight=not moved and _DEGREE not in off
            )
        elif absorbed := [name for name in self.columns.group_flags if name in off]:
            finding = (
                f'Treatment changes who is in which group of "{absorbed[0]}", so removing the groups\' means '
                "removes part of the effect."
            )
            remedy = f"Drop --absorb {absorbed[0]}, or give it a column from before the test."
            yield Verdict("warn", finding, remedy, least, details=details)
        elif not moved:
            remedy = (
                f"{GRAPH_CAUSE} Otherwise the assignment may not be random. If the share differed between "
                "groups, use --strata or give --p a column."
            )
            yield Verdict(
                "warn",
                f"The arms differ in their {_DEGREE}, or in that of those whom they reach.",
                remedy,
                least,
                details=details,
            )
        else:
            yield Verdict(
                "warn",
                f"The arms differ in {', '.join(moved[:5])}. If treatment moved a covariate, adjusting for "
                "it removes part of the effect."
                + (
                    f" Without it the estimate is {number(without)}, not {number(estimate)}."
                    if shift >= 0
                    else ""
                ),
                f"Unless it was measured before the test, drop --covariate {moved[0]}; if it was, doubt the "
                f"assignment or the graph. {GRAPH_CAUSE}",
                least,
                details=[*details, {"estimate_without": without if shift >= 0 else None}],
            )

    def _without(self, evidence: Evidence, names: list[str]) -> tuple[float, float, float]:
        """How many errors a total would move without these covariates (negative if unknown), from and to."""
        shifts = [(-1.0, 0.0, 0.0)]
        if not (names and self.options.adjust):
            return shifts[0]
        sharp = self.analysis_plan.sharp
        measures = sharp.model.columns.measures
        others = replace(
            measures, covariates=[x for x in measures.covariates if x.variable.name not in names]
        )
        model = Model(sharp.model.network, replace(sharp.model.columns, measures=others), self.options)
        fewer = replace(sharp, model=model.surrounded(), paired=False)
        pairs = {total: target_of(fewer.ask(each)) for each, total in self.analysis_plan.sharpest.items()}
        evidence.found.add(pairs.values())
        for total, other in pairs.items():
            row = evidence.row(total)
            without = evidence.found.estimates[other].value
            if row.estimate is not None and without is not None:
                shifts.append(
                    (abs(without - row.estimate) / (row.std_error or 1e-300), row.estimate, without)
                )
        return max(shifts)
