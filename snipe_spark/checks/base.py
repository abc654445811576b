"""The shape of a check: a name, what it needs from the passes, a verdict and a remedy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from typing import ClassVar, Literal, TypeVar

from snipe_spark.analysis.analysis_plan import AnalysisPlan
from snipe_spark.analysis.credits import Tally
from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.feedback import Feedback
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.questions import Estimator
from snipe_spark.analysis.residuals import UnitFit
from snipe_spark.analysis.rows import snipe_row
from snipe_spark.analysis.same_lift import SameLift, same_lifts
from snipe_spark.analysis.targets import Target
from snipe_spark.analysis.variance import PLAIN_ONLY
from snipe_spark.checks.gaps import Gap, clearest
from snipe_spark.checks.levels import BROKEN, INCOMPLETE
from snipe_spark.core.findings import Finding
from snipe_spark.output.row import Detail, Row
from snipe_spark.output.wording import added
from snipe_spark.stats.power import effect_sought

T = TypeVar("T")
Status = Literal["warn", "pass", "skipped", "note"]  # a note is said beside the result, and judges nothing


@dataclass(frozen=True)
class Verdict:
    status: Status
    finding: str
    remedy: str = ""  # said only with a warning
    p_value: float | None = None
    outcome: str | None = None
    details: Sequence[Detail] = ()
    slight: bool = False  # a fault of the design that is too small to mislead the other checks
    unseen: tuple[float, float] | None = None  # what the fault could add to the total, for all the data say
    name: str | None = None  # where it is not the check's own
    could_fail: bool = True  # a pass that had nothing to test is no evidence
    narrows: bool = False  # a note that says what the estimate leaves out or takes for granted

    @property
    def message(self) -> str:
        if self.status == "warn":
            return f"{self.finding} {self.remedy}".strip()
        return self.finding + (
            f" What could go unseen would add {added(*self.unseen)} to the total." if self.unseen else ""
        )


@dataclass
class Evidence:
    analysis_plan: AnalysisPlan
    found: Findings
    rows: list[Row] = field(default_factory=list)
    noise: list[Detail] = field(default_factory=list)  # where each total's variance comes from
    design_in_doubt: bool = False  # an earlier check has found it wrongly described
    further: list[tuple[Estimator, Hypothesis]] = field(default_factory=list)  # what verdicts ask to be shown
    unseen: dict[Hypothesis, dict[str, tuple[float, float]]] = field(default_factory=dict)  # by check
    leading: dict[Hypothesis, Row] = field(default_factory=dict)  # totals that no target stands behind
    findings: Sequence[Finding] = ()  # of logs that the analysis itself has read
    limits: list[str] = field(default_factory=list)  # the notes that narrow the model
    failed: set[tuple[str, str | None]] = field(default_factory=set)  # checks, with their outcomes
    given_feedback: Feedback | None = None
    launch_segments: Mapping[str, int] = field(default_factory=dict)  # with their sizes

    @cached_property
    def feedback(self) -> Feedback:
        return self.given_feedback or self._recalled(
            "feedback", partial(self.feedback_of, self.analysis_plan.sharp)
        )

    def feedback_of(self, estimator: Estimator, every: bool = False) -> Feedback:
        model = estimator.model
        wanted = model.options.checks and model.network.directed and model is self.analysis_plan.sharp.model
        fits = {each.outcome: fit for each, fit in self.fits.items() if wanted}
        return Feedback(estimator, self.analysis_plan.foundations, self.pairs, every, fits)

    def _recalled(self, kind: str, find: Callable[[], T]) -> T:
        """What rests on the sharpest totals, and not on which estimands are shown."""
        sharp = self.analysis_plan.sharp
        return sharp.model.cache.of(
            kind, (sharp.model.subject, sharp.name, [*self.fits], self.analysis_plan.foundations), find
        )

    @property
    def pairs(self) -> int:
        return max(self.found.estimates[total].counts.pairs for total in self.analysis_plan.sharpest.values())

    def is_complete(self, outcome: str) -> bool:
        return not any(name in BROKEN | INCOMPLETE and of in (None, outcome) for name, of in self.failed)

    def headline(self, hypothesis: Hypothesis) -> Row:
        return self.leading.get(hypothesis) or self.row(self.analysis_plan.targets("tte", hypothesis)[0])

    def sought(self, hypothesis: Hypothesis) -> float:
        """The size of effect that a test should be able to tell."""
        fit = self.fits.get(hypothesis)
        y = self.analysis_plan.model.columns.measures.outcomes[hypothesis.outcome]
        return effect_sought(y.centre, fit.deviation(fit.unit(fit.outcome))) if fit else 0.0

    @cached_property
    def fits(self) -> dict[Hypothesis, UnitFit]:
        totals = self.analysis_plan.sharpest
        return {
            each: fit for each, total in totals.items() if (fit := self.found.estimates[total].unit_fit())
        }

    @cached_property
    def same_lifts(self) -> dict[Hypothesis, SameLift | None]:
        find = partial(same_lifts, self.analysis_plan.sharp.model, self.fits)
        return self._recalled("same lifts", find) if self.fits else {}

    def row(self, target: Target) -> Row:
        """A target with the interval that the result would give it."""
        asked = target.model.options.variance if target.model and target.paired else "auto"
        return snipe_row(target, self.found.estimates[target], "auto" if asked in PLAIN_ONLY else asked)

    def test(self, *targets: Target) -> Gap | None:
        """Of whether they are all zero."""
        sources = self.analysis_plan.model.network.people.facts.sources
        rows = map(self.row, targets)
        return clearest(Gap.of(x.estimate or 0.0, x.std_error or 0.0, x.df, sources) for x in rows)


def status(fired: bool) -> Status:
    return "warn" if fired else "pass"


class Check(ABC):
    name: ClassVar[str]
    # `diagnose` adds the deep ones, and --no-checks leaves only those that always run.
    runs: ClassVar[Literal["always", "default", "deep"]] = "default"
    listed: ClassVar[bool] = False  # among the diagnostics, although it always runs
    alarms: ClassVar[bool] = True  # one that warns is among the warnings
    of_design: ClassVar[bool] = False  # after its warning, the checks of the model have nothing to stand on

    def __init__(self, analysis_plan: AnalysisPlan):
        self.analysis_plan = analysis_plan
        self.model = analysis_plan.model
        self.options = analysis_plan.model.options
        self.network = self.model.network
        self.columns = self.model.columns
        self.design = self.model.network.design

    @property
    def applies(self) -> bool:
        return True

    def targets(self) -> Iterable[Target]:
        """What the passes are to estimate for it."""
        return ()

    def tallies(self) -> Iterable[Tally]:
        """What else the pass over the units is to sum for it."""
        return ()

    @abstractmethod
    def verdicts(self, evidence: Evidence) -> Iterable[Verdict]: ...

    def outcome_name(self, hypothesis: Hypothesis) -> str:
        return self.columns.measures.outcomes[hypothesis.outcome].name


class HypothesisCheck(Check):
    """Judges each hypothesis that the result rests on. An outcome's verdict is that of its worst arm."""

    by_arm: ClassVar[bool] = True  # the verdict may differ between the arms

    @cached_property
    def _probes(self) -> dict[Hypothesis, Sequence[Target]]:
        return {each: self.probes(each) for each in self.analysis_plan.foundations}

    def probes(self, hypothesis: Hypothesis) -> Sequence[Target]:
        return ()

    @abstractmethod
    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict: ...

    def corrected(self, p_value: float) -> float:
        """For the number of hypotheses."""
        return min(1.0, p_value * len(self.analysis_plan.foundations))

    def over_arms(self, p_value: float) -> float:
        return min(1.0, p_value * sum(each.against is None for each in self.design.comparisons))

    def targets(self) -> Iterable[Target]:
        return [target for probes in self._probes.values() for target in probes]

    def verdicts(self, evidence: Evidence) -> Iterable[Verdict]:
        for name, arms in groupby(self._probes, self.outcome_name):
            verdicts = {each: self.verdict(evidence, each, self._probes[each]) for each in arms}
            for each, verdict in verdicts.items():
                if verdict.unseen:
                    evidence.unseen.setdefault(each, {})[self.name] = verdict.unseen
            found = [(verdict, each.comparison.arm) for each, verdict in verdicts.items()]
            worst, arm = min(found, key=lambda each: (_SEVERITY.index(each[0].status), each[0].p_value or 0))
            named = (
                f"Arm {arm}: "
                if arm and self.by_arm and (worst.status == "warn" or worst.details or worst.unseen)
                else ""
            )
            yield replace(worst, finding=named + worst.finding, outcome=name)


_SEVERITY = ("warn", "pass", "skipped")
