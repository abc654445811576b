"""What the checks that passed could have missed, and what --cascade leaves open."""

from __future__ import annotations

import math
from collections.abc import Iterator

from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Check, Evidence, Verdict
from snipe_spark.checks.spillover import spillover_probes
from snipe_spark.output.wording import added, number

_CLEAR = 0.01
_LISTED = 3
_CAUSES = {"cascade": "a cascade", "straightness": "a curve", "weak-ties": "the dropped ties"}


class Unseen(Check):
    """It speaks where the spillover is clear, and what is left open is more than the interval allows for."""

    name = "unseen"

    def targets(self) -> list[Target]:
        return [
            *self._spillovers,
            *(self.analysis_plan.targets("tte", each)[0] for each in self.analysis_plan.overall),
        ]

    @property
    def _spillovers(self) -> list[Target]:
        return [spillover_probes(self.analysis_plan, each)[0] for each in self.analysis_plan.overall]

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        said = []
        for each, probe in zip(self.analysis_plan.overall, self._spillovers, strict=True):
            row = evidence.headline(each)
            test = evidence.test(probe)
            if not (test and test.p_value < _CLEAR and row.ci_lower is not None and row.ci_upper is not None):
                continue
            left = [
                f"{_CAUSES[check]} could add {added(*bias)}"
                for check, bias in evidence.unseen.get(each, {}).items()
                if max(map(abs, bias)) > (row.ci_upper - row.ci_lower) / 2
            ]
            if left:
                of = f'"{row.outcome}"' + (f" in arm {row.arm}" if row.arm else "")
                said.append(
                    f"The checks cannot rule out a bias beyond the interval of {of}: {'; '.join(left)}."
                )
        yield from (Verdict("note", sentence) for sentence in said[:_LISTED])
        if len(said) > _LISTED:
            yield Verdict(
                "note", f"So it is for {len(said) - _LISTED} more: see `unseen_bias` in the diagnostics."
            )


class WideCascade(Check):
    name = "wide-cascade"
    runs = "always"

    @property
    def applies(self) -> bool:
        return self.options.cascade

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        for each in self.analysis_plan.overall:
            row = evidence.headline(each)
            near = evidence.row(self.analysis_plan.sharpest[each])
            if row.estimate is None or row.ci_lower is None or row.ci_upper is None:
                continue
            width = row.ci_upper - row.ci_lower
            if math.isinf(width) or width > 2 * max(abs(row.estimate), evidence.sought(each)):
                evidence.noise.append(
                    {"outcome": row.outcome, "arm": row.arm, "too_uncertain": True, "step": None}
                )
                yield Verdict(
                    "note",
                    f'The total for "{row.outcome}"{f" in arm {row.arm}" if row.arm else ""} is too '
                    f"uncertain to use as a size: the interval is too wide, at {number(row.ci_lower)} to "
                    f"{number(row.ci_upper)}. What is known: the effects within one hop make "
                    f"{number(near.estimate)} ({number(near.ci_lower)} to {number(near.ci_upper)}). Only "
                    "more units, or a graph with fewer ties, would narrow it.",
                )
