"""Which checks run, in what order, and how their verdicts become warnings, notes and diagnostics."""

from __future__ import annotations

from collections.abc import Sequence

from snipe_spark.analysis.agenda import Agenda
from snipe_spark.checks import cautions, model
from snipe_spark.checks.agreement import EstimatorsAgree
from snipe_spark.checks.assumed import SameLiftAgrees, WeightedExposure
from snipe_spark.checks.balance import CovariateBalance
from snipe_spark.checks.base import Check, Evidence
from snipe_spark.checks.columns import DesignColumns
from snipe_spark.checks.edges import DroppedEdges, IdentifiedEdges
from snipe_spark.checks.hops import Cascades, TwoHops
from snipe_spark.checks.independence import IndependentAssignment
from snipe_spark.checks.leftover import CurveFits
from snipe_spark.checks.missing import ExposureByArm, MissingByArm
from snipe_spark.checks.precision import Precision
from snipe_spark.checks.share import TreatedShare
from snipe_spark.checks.spillover import Spillover
from snipe_spark.checks.stages import StagesAgree
from snipe_spark.checks.straightness import Straightness
from snipe_spark.checks.tails import HeavyTails
from snipe_spark.checks.ties import WeakTies
from snipe_spark.checks.unseen import Unseen, WideCascade
from snipe_spark.output.row import Diagnostic

# Causes come before their symptoms, and a check sees which earlier ones have warned.
CHECKS: list[type[Check]] = [
    cautions.Reading,
    DesignColumns,
    TreatedShare,
    IndependentAssignment,
    DroppedEdges,
    IdentifiedEdges,
    CovariateBalance,
    MissingByArm,
    ExposureByArm,
    EstimatorsAgree,
    WeakTies,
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
    model.InteractionOrder,
    model.BetaSensitivity,
    model.InfluentialSources,
    model.Rerandomisation,
]


def checks_for(agenda: Agenda) -> list[Check]:
    depths = {"always"} | (
        ({"default", "deep"} if agenda.deep else {"default"}) if agenda.study.options.checks else set()
    )
    return [check for kind in CHECKS if kind.runs in depths and (check := kind(agenda)).applies]


def judge(checks: Sequence[Check], evidence: Evidence) -> tuple[list[str], list[str], list[Diagnostic]]:
    """The warnings, the notes, and the diagnostics: those of the experiment, then those of each outcome."""
    warnings = []
    notes = []
    diagnostics = []
    for check in checks:
        for verdict in check.verdicts(evidence):
            if verdict.status == "note":
                notes.append(verdict.message)
                continue
            if verdict.status == "warn" and check.alarms:
                evidence.design_in_doubt |= check.of_design and not verdict.slight
                warnings.append(verdict.message)
            if check.runs != "always":
                found = verdict.outcome, verdict.status, verdict.message, verdict.p_value
                unseen = verdict.unseen and list(verdict.unseen)
                diagnostics.append(Diagnostic(check.name, *found, list(verdict.details), unseen))
    outcomes = [None, *(y.name for y in checks[0].columns.measures.outcomes)]
    return list(dict.fromkeys(warnings)), notes, sorted(diagnostics, key=lambda x: outcomes.index(x.outcome))
