"""What could this experiment tell? It speaks in notes, as a wide interval is not a wrong one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.noise import CAP, Noise, measure_noise, unexplained
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import (
    Check,
    Evidence,
    Verdict,
)
from snipe_spark.checks.levels import FINDING
from snipe_spark.checks.spillover import spillover_probes, spillover_test
from snipe_spark.output.row import Detail, Row
from snipe_spark.output.wording import NOISE_SOURCES, number, p_text, percent

_LEAST_SOURCES = 200  # with fewer, their number is the cause
_STRONGEST = 5
_LISTED = 3


class Precision(Check):
    name = "precision"

    @property
    def applies(self) -> bool:
        return not (self.options.cascade or {"tte", "lift"}.isdisjoint(self.analysis_plan.estimands))

    @cached_property
    def _headlines(self) -> dict[Hypothesis, Target]:
        return {each: self.analysis_plan.targets("tte", each)[0] for each in self.analysis_plan.overall}

    @cached_property
    def _direct(self) -> dict[Hypothesis, list[Target]]:
        if not self.network.has_own:
            return {}
        return {each: spillover_probes(self.analysis_plan, each) for each in self.analysis_plan.overall}

    def targets(self) -> list[Target]:
        probes = (target for targets in self._direct.values() for target in targets)
        return [*self._headlines.values(), *self.analysis_plan.sharpest.values(), *probes]

    def _too_uncertain(self, evidence: Evidence, each: Hypothesis) -> bool:
        row = evidence.row(self._headlines[each])
        sought = evidence.sought(each)
        return bool(row.std_error) and (row.ci_lower or 0) < 0 < (row.ci_upper or 0) and _margin(row) > sought

    @property
    def _may_reduce(self) -> bool:
        return not self.options.reduces and replace(self.options, reduce_variance=True).reduces

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        usable = [
            each
            for each in self.analysis_plan.overall
            if each in evidence.fits
            and not (evidence.design_in_doubt or self.outcome_name(each) in self.analysis_plan.hidden)
        ]
        wide = [each for each in usable if self._too_uncertain(evidence, each)]
        measured = {
            self.analysis_plan.sharpest[each]: (
                evidence.fits[each],
                evidence.found.estimates[self.analysis_plan.sharpest[each]],
                each.comparison.contrast,
            )
            for each in usable
            if self.network.people.facts.randomised >= _LEAST_SOURCES
            and evidence.fits[each].residual.any()
            and unexplained(evidence.found.estimates[self.analysis_plan.sharpest[each]])
            and (self.analysis_plan.deep or each in wide)
        }
        noises = measure_noise(self.analysis_plan.sharp.model, measured) if measured else {}
        for each in usable:
            row = evidence.row(self._headlines[each])
            noise = noises.get(self.analysis_plan.sharpest[each])
            gains = self._gains(noise) if noise else {}
            best = max(gains, key=gains.__getitem__, default=None)
            step: Detail = (
                {"step": best, "gain": gains[best]} if best and gains[best] > 1.2 else {"step": None}
            )
            if noise or each in wide:
                found = noise.shares() | {"width": math.sqrt(noise.total / noise.ordinary)} if noise else {}
                evidence.noise.append(
                    {"outcome": row.outcome, "arm": row.arm, "too_uncertain": each in wide} | found | step
                )
            if each in wide[:_LISTED]:
                yield Verdict("note", self._account(evidence, each, noise, step))
        if len(wide) > _LISTED:
            yield Verdict(
                "note",
                f"{len(wide) - _LISTED} more totals are too uncertain to use: see `noise` in the result.",
            )

    def _gains(self, noise: Noise) -> dict[str, float]:
        """How many times narrower each step that is open could make the interval."""
        facts = self.network.people.facts
        others = self.network.mean_degree - 1
        gains = {}
        if self._may_reduce:
            reach = 1 + facts.outside / facts.sources  # the outcomes of those outside a slice would count
            gains["--reduce-variance"] = (
                max(noise.total / noise.floor, 1) * (1 + others * reach**2) / (1 + others * reach)
            )
        if not (self.options.cap or self.options.cap_tails):
            gains[f"--cap {CAP}"] = noise.floor / noise.capped
        if self.options.weight and not self.options.prunes:
            gains[f"--strongest {_STRONGEST}"] = (1 + others) / (1 + _STRONGEST)
        return {step: math.sqrt(gain) for step, gain in gains.items()}

    def _account(self, evidence: Evidence, each: Hypothesis, noise: Noise | None, step: Detail) -> str:
        row = evidence.row(self._headlines[each])
        sought = evidence.sought(each)
        mean = abs(self.columns.measures.outcomes[each.outcome].centre)
        size = (
            f"{percent(sought / mean)[1:]} of its mean"
            if math.isclose(sought, 0.05 * mean)
            else "a tenth of its deviation"
        )
        said = [
            f'The total for "{row.outcome}"{f" in arm {row.arm}" if row.arm else ""} is too uncertain to '
            f"use: at ±{number(_margin(row))}, it cannot tell an effect of {number(sought)} ({size}) from "
            "none."
        ]
        if noise and each in self._direct and (test := spillover_test(evidence, each)):
            direct = evidence.row(self._direct[each][1])
            kind = "positive" if test[1] > 0 else "negative"
            found = f"there is {kind} spillover" if test[0] < FINDING else "no spillover was detected"
            said.append(
                f"What is known: the direct effect is {number(direct.estimate)} ({number(direct.ci_lower)} "
                f"to {number(direct.ci_upper)}), and {found} (p-value {p_text(test[0])})."
            )
        if noise:
            shares = sorted(noise.shares().items(), key=lambda item: -item[1])
            parts = ", ".join(
                f"{share:.0%} from {NOISE_SOURCES[name]}" for name, share in shares if share >= 0.1
            )
            said.append(f"Of its variance, {parts.replace(' from ', ' comes from ', 1)}.")
        if step["step"]:
            caveat = "" if step["step"] == "--reduce-variance" else ", which changes what is estimated"
            said.append(
                f"What would help most is {step['step']}{caveat}: about {step['gain']:.1f} times narrower."
            )
        else:
            said.append(
                "No option would help much: that effect needs about "
                f"{number((_margin(row) / sought) ** 2)} times the units."
            )
        return " ".join(said)


def _margin(row: Row) -> float:
    return ((row.ci_upper or 0) - (row.ci_lower or 0)) / 2
