"""Which checks run, in what order, and how their verdicts become warnings, notes and diagnostics."""

from __future__ import annotations

from collections.abc import Sequence

from snipe_spark.analysis.analysis_plan import AnalysisPlan
from snipe_spark.checks import cautions, parties, sensitivity
from snipe_spark.checks.agreement import EstimatorsAgree
from snipe_spark.checks.assumed import SameLiftAgrees, WeightedExposure
from snipe_spark.checks.balance import CovariateBalance
from snipe_spark.checks.base import Check, Evidence, Verdict
from snipe_spark.checks.columns import DesignColumns
from snipe_spark.checks.direction import ReversedEdges
from snipe_spark.checks.edges import DroppedEdges, IdentifiedEdges
from snipe_spark.checks.hops import Cascades, TwoHops
from snipe_spark.checks.independence import IndependentAssignment
from snipe_spark.checks.leftover import CurveFits
from snipe_spark.checks.logs import EdgesByArm, GraphCoverage, LogFindings
from snipe_spark.checks.missing import ExposureByArm, MissingByArm
from snipe_spark.checks.places import PlaceCautions
from snipe_spark.checks.precision import Precision
from snipe_spark.checks.segments import SegmentsDiffer
from snipe_spark.checks.share import TreatedShare
from snipe_spark.checks.spillover import Spillover
from snipe_spark.checks.stages import StagesAgree
from snipe_spark.checks.straightness import Straightness
from snipe_spark.checks.tails import HeavyTails
from snipe_spark.checks.ties import WeakTies
from snipe_spark.checks.unnamed import MissingParties
from snipe_spark.checks.unseen import Unseen, WideCascade
from snipe_spark.output.row import Diagnostic

# Causes come before their symptoms, and a check sees which earlier ones have warned.
CHECKS: list[type[Check]] = [
    cautions.Reading,
    LogFindings,
    DesignColumns,
    TreatedShare,
    IndependentAssignment,
    DroppedEdges,
    IdentifiedEdges,
    EdgesByArm,
    CovariateBalance,
    MissingByArm,
    ExposureByArm,
    EstimatorsAgree,
    GraphCoverage,
    WeakTies,
    ReversedEdges,
    Cascades,
    TwoHops,
    Straightness,
    CurveFits,
    StagesAgree,
    WeightedExposure,
    SameLiftAgrees,
    HeavyTails,
    cautions.FewSources,
    cautions.Assumptions,
    cautions.Concentration,
    cautions.Variances,
    cautions.Nulls,
    Precision,
    WideCascade,
    Unseen,
    Spillover,
    sensitivity.InteractionOrder,
    sensitivity.BetaSensitivity,
    sensitivity.InfluentialSources,
    sensitivity.Rerandomisation,
    SegmentsDiffer,
]
PARTY_CHECKS: list[type[Check]] = [
    cautions.Reading,
    LogFindings,
    parties.TriggeredExposures,
    MissingParties,
    parties.PartyCoins,
    DesignColumns,
    TreatedShare,
    parties.PartiesAlike,
    parties.PartyBalance,
    parties.ThirdParties,
    cautions.FewSources,
    cautions.Assumptions,
    parties.PartyCautions,
    cautions.Concentration,
    cautions.Nulls,
    SegmentsDiffer,
]


PLACE_CHECKS: list[type[Check]] = [
    cautions.Reading,
    LogFindings,
    TreatedShare,
    cautions.Assumptions,
    PlaceCautions,
    cautions.Nulls,
    SegmentsDiffer,
]


def checks_for(analysis_plan: AnalysisPlan, catalogue: Sequence[type[Check]] = CHECKS) -> list[Check]:
    depths = {"always"} | (
        ({"default", "deep"} if analysis_plan.deep else {"default"})
        if analysis_plan.model.options.checks
        else set()
    )
    return [check for kind in catalogue if kind.runs in depths and (check := kind(analysis_plan)).applies]


def diagnostic(name: str, verdict: Verdict) -> Diagnostic:
    return Diagnostic(
        name=verdict.name or name,
        outcome=verdict.outcome,
        status=verdict.status,
        message=verdict.message,
        p_value=verdict.p_value,
        details=list(verdict.details),
        unseen_bias=verdict.unseen and list(verdict.unseen),
        could_fail=verdict.could_fail,
    )


def judge(checks: Sequence[Check], evidence: Evidence) -> tuple[list[str], list[str], list[Diagnostic]]:
    """The warnings, the notes, and the diagnostics: those of the experiment, then those of each outcome."""
    warnings = []
    notes = []
    diagnostics = []
    for check in checks:
        for verdict in check.verdicts(evidence):
            if verdict.status == "note":
                notes.append(verdict.message)
                if verdict.narrows:
                    evidence.limits.append(verdict.message)
                continue
            if verdict.status == "warn" and check.alarms:
                evidence.design_in_doubt |= check.of_design and not verdict.slight
                evidence.failed.add((verdict.name or check.name, verdict.outcome))
                warnings.append(verdict.message)
            if check.runs != "always" or (check.listed and check.options.checks):
                diagnostics.append(diagnostic(check.name, verdict))
    outcomes = [
        None,
        *(y.name for y in checks[0].columns.measures.outcomes),
        *(x.outcome for x in diagnostics),
    ]
    return list(dict.fromkeys(warnings)), notes, sorted(diagnostics, key=lambda x: outcomes.index(x.outcome))
