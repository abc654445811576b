"""Does treatment, a unit's own or its neighbours', change whether it has an outcome or an exposure?"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from snipe_spark.analysis.columns import GRAPH_COVARIATES, Regressors
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.targets import Component, Less, Quotient, Sum, Target
from snipe_spark.checks.base import (
    Check,
    Evidence,
    HypothesisCheck,
    Verdict,
)
from snipe_spark.checks.levels import LEVELS
from snipe_spark.output.row import Detail
from snipe_spark.output.wording import number, percent
from snipe_spark.stats.estimands import total_effect
from snipe_spark.stats.neighbourhoods import EDGES, OTHERS


class MissingByArm(HypothesisCheck):
    name = "missing-by-arm"
    of_design = True

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        """Two effects on being missing, its rate at each end, and the zero-filled effect."""
        flag = self.columns.missing(hypothesis.outcome)
        question = self.analysis_plan.adjusted.ask(hypothesis, 1)
        if flag is None:
            return []

        def of_flag(terms: Sum) -> Target:
            moved = (
                (x._replace(column=flag, regressors=x.regressors._replace(covariates=(0,))), c)
                for x, c in terms
            )
            return Target(self.model, (Quotient(tuple(moved)),), total=terms is total)

        total = question.total()
        own = question.direct() if self.network.has_own else total
        return [
            *map(of_flag, (total, own, question.level(1.0), question.level(0.0))),
            Target(self.model, (Quotient(total),)),
        ]

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        y = self.columns.measures.outcomes[hypothesis.outcome]
        contrast = hypothesis.comparison.contrast
        if not y.missing:
            return Verdict("pass", "No unit is left out for want of an outcome.", could_fail=False)
        if not probes:
            return Verdict("skipped", "Missing outcomes are not compared between the arms of a ramp.")
        if not (test := evidence.test(*probes[:2])):
            return Verdict("skipped", "Too few outcomes are missing to compare the arms.")
        p = self.corrected(test.p_value)
        total, _, everyone, no_one, filled = map(evidence.found.estimates.__getitem__, probes)
        high, low = (float(np.clip(each.value or 0, 0, 1)) for each in (everyone, no_one))
        # The missing outcomes could be anything between the least and the most that were seen.
        least = y.least - y.centre
        most = y.most - y.centre
        effect = filled.value or 0
        bounds = effect + high * least - low * most, effect + high * most - low * least
        details: Detail = {"missing_if_all_treated": high, "missing_if_none_treated": low}
        rates = f"{high:.1%} would be missing with everyone treated, and {low:.1%} with no one"
        if total.arms is not None and total.arms[[contrast, -1], 0].all():
            treated, control = (float(arm[1] / arm[0]) for arm in total.arms[[contrast, -1]])
            details |= {"missing_if_treated": treated, "missing_in_control": control}
            rates = f"It is missing for {treated:.1%} of treated units and {control:.1%} of controls; {rates}"
        details |= {"lower_bound": bounds[0], "upper_bound": bounds[1]}
        if p >= LEVELS[self.name] or not test.matters:
            return Verdict(
                "pass",
                f"Outcomes are missing about as often under treatment as without. {rates}.",
                p_value=p,
                details=[details],
            )
        return Verdict(
            "warn",
            f'Treatment changes who has a value of "{y.name}", so leaving the others out biases the '
            f"estimate. {rates}. Depending on the missing values, the effect could be from "
            f"{number(bounds[0])} to {number(bounds[1])}.",
            "Recover them, or use --missing-outcome zero if no value means none.",
            p,
            details=[details],
        )


class ExposureByArm(Check):
    name = "exposure-by-arm"
    of_design = True

    @property
    def applies(self) -> bool:
        return bool(self.network.people.facts.unexposed) and self.columns.logged

    def targets(self) -> list[Target]:
        flag = self.columns.unexposed_flag
        found = []
        assert flag is not None
        for contrast, regressors, required in self.analysis_plan.samples:
            weight = total_effect(1, contrast, subset=OTHERS if self.network.has_own else EDGES)
            known = Regressors(regressors.intercept, regressors.covariates[:GRAPH_COVARIATES])
            part = Component(flag, weight, known, Less.REGRESSION)
            found.append(Target(self.model, (Quotient(((part, -1.0),)),), required))
        return found

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        if not (test := evidence.test(*self.targets())):
            yield Verdict(
                "skipped", "No exposed user reaches both those who were exposed and those who were not."
            )
        elif test.p_value >= LEVELS[self.name] or not test.matters:
            yield Verdict(
                "pass", "Neighbours' treatments do not change who is exposed.", p_value=test.p_value
            )
        else:
            finding = (
                "Neighbours' treatments change who is exposed: a launch would change their share by "
                f"{percent(test.value)}. Those who are brought in affect others in turn, which the "
                "estimate misses."
            )
            remedy = (
                "Give --exposures the variant of every user who could have been exposed, whether or not "
                "they came."
            )
            yield Verdict("warn", finding, remedy, test.p_value)
