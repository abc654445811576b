"""Each metric's multiplier, and each test's total with what the other tests say of its spillover."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from snipe_spark.analysis.rows import with_direct, with_interval, with_straight_lift
from snipe_spark.checks.levels import BROKEN, INCOMPLETE
from snipe_spark.core.errors import InputError
from snipe_spark.core.findings import Detail
from snipe_spark.options.definitions import Options
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import PoolOptions, Unpack
from snipe_spark.options.specs import listed, unknown_option
from snipe_spark.output.result import Result
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.output.wording import multiplier_sentence
from snipe_spark.pooling.history import Run, paths_of, read_runs, runs_of
from snipe_spark.pooling.identity import experiments, latest
from snipe_spark.stats.pooling import LEAST_TESTS, Tests, fitted

POOLED = "snipe-pooled"
ASSUMES = (
    "A pooled total borrows from the other tests: it assumes that its spillover is about the same multiple "
    "of its direct effect. Its interval holds on average over tests, and one whose effect is all spillover "
    "is pulled towards 0."
)
APART = "it stands apart from the other tests, so this is its own estimate"
_BORROWS = "it borrows from the other tests"
_LISTED = 10


@documented
def pool(results: Any, **options: Unpack[PoolOptions]) -> Result:
    """By how much to multiply a metric's ordinary readouts, and a sharper total for each test.

    Args:
        results: results, their folders, or a table of their rows as `output_table` keeps it
        outcome: a metric to pool (default: all)

    >>> tests = [snipe_spark.estimate_tte(edges, units, p=0.5)]
    >>> snipe_spark.pool(tests).rows[0].note
    'pooling needs at least 5 sound tests, and there is 1'
    """
    for name in options.keys() - PoolOptions.__annotations__.keys():
        raise unknown_option(name, PoolOptions.__annotations__)
    chosen = Options().updated(options)
    runs = latest(experiments(list(read_runs(results))))
    if wanted := options.get("outcome"):
        if absent := {*chosen.outcome} - {run.rows[0].outcome for run in runs}:
            raise InputError(f'No result has the metric "{min(absent)}".')
        runs = [run for run in runs if run.rows[0].outcome in chosen.outcome]
    if not runs:
        raise InputError("There are no results to pool.")
    paths = paths_of(results)
    settings = {"confidence": chosen.confidence, "outcome": wanted and list(chosen.outcome)}
    return replace(pooled(runs, chosen.confidence), settings=settings | ({"results": paths} if paths else {}))


def pooled(runs: Sequence[Run], confidence: float) -> Result:
    by_metric = defaultdict[str, list[Row]](list)
    left_out = {}
    for run in runs:
        obstacle = _obstacle(run)
        totals = [] if obstacle else list(_totals(run))
        by_metric[run.rows[0].outcome] += totals
        if not totals:
            left_out[run.experiment] = obstacle or "no total with a direct effect"
    multipliers = []
    rows = list[Row]()
    checks = []
    for metric, totals in by_metric.items():
        multiplier, check, own = _of_metric(metric, totals, confidence)
        multipliers.append(multiplier)
        rows += own
        checks.append(check)
    apart = [row for row in rows if row.note == APART]
    checks += [
        Diagnostic("stands-apart", x.outcome, "warn", f"{APART.capitalize()}.", experiment=x.experiment)
        for x in apart
    ]
    checks += [
        Diagnostic("left-out", None, "skipped", f"It was left out: {why}.", experiment=x)
        for x, why in left_out.items()
    ]
    notes = [ASSUMES] if rows else []
    notes += _listing(
        "These tests stand apart, and keep their own estimates",
        [f"{x.experiment} ({x.outcome})" for x in apart],
    )
    notes += _listing("These tests were left out", [f"{name} ({why})" for name, why in left_out.items()])
    data = {"experiments": len({run.experiment for run in runs}), "left_out": len(left_out)}
    return Result(multipliers + rows, data, {}, [], checks, notes, False)


def borrowing(result: Result, history: Sequence[Run], confidence: float) -> Result:
    """The totals of an analysis of one metric, pooled with the other experiments of a history."""
    (own,) = runs_of(result)
    metric = own.rows[0].outcome
    groups = experiments([own, *(run for run in history if any(row.outcome == metric for row in run.rows))])
    runs = [run for run in latest([[own], *groups[1:]]) if run.rows[0].outcome == metric]
    found = pooled(runs, confidence)
    rows = [replace(row, experiment=None) for row in found.rows if row.experiment == runs[0].experiment]
    return replace(found, rows=rows, notes=[x.message for x in found.diagnostics if x.name == "multiplier"])


def _obstacle(run: Run) -> str | None:
    """Why one metric's total in this run is no measure of its spillover."""
    metric = run.rows[0].outcome
    settings = run.settings
    assumed = dict(str(each).rpartition("=")[::2] for each in listed(settings.get("assume") or ()))
    if (assume := assumed.get(metric, assumed.get(""))) in ("no-spillover", "same-lift"):
        return f"it assumed {assume}"
    if settings.get("measured") or settings.get("two_sided") or settings.get("sources"):
        return "its readout and its total are of different sides"
    failed = (
        x for x in run.warned if x.name in BROKEN or (x.name in INCOMPLETE and x.outcome in (None, metric))
    )
    if names := ", ".join(dict.fromkeys(check.name for check in failed)):
        return names
    return (
        "its total is incomplete"
        if run.provenance and not run.provenance.complete.get(metric, True)
        else None
    )


def _listing(what: str, names: Sequence[str]) -> list[str]:
    more = f", and {len(names) - _LISTED:,} more in the diagnostics" if len(names) > _LISTED else ""
    return [f"{what}: {', '.join(names[:_LISTED])}{more}."] if names else []


def _totals(run: Run) -> Iterator[Row]:
    """Each arm's leading total against control, with its direct part, which may be in other rows."""
    control = run.rows[0].versus
    arms: dict[str | None, dict[str, Row]] = defaultdict(dict)
    for row in run.rows:
        measured = row.estimate is not None and row.std_error
        if row.segment is None and row.versus == control and measured and row.estimator != POOLED:
            ordinary = row.estimator == "difference-in-means"
            arms[row.arm].setdefault("ordinary" if ordinary else row.estimand, row)
    for rows in arms.values():
        if not (total := rows.get("tte")):
            continue
        total = replace(total, experiment=run.experiment)
        if total.direct is None and "direct" in rows:
            total = _from_rows(total, rows["direct"], rows.get("spillover"))
        elif total.direct is None and "ordinary" in rows and not run.settings.get("cluster"):
            total = _from_ordinary(total, rows["ordinary"], rows.get("per-exposed"), run)
        if total.spillover:
            yield total


def _from_rows(total: Row, direct: Row, spillover: Row | None) -> Row:
    adds_up = spillover and math.isclose(
        (direct.estimate or 0) + (spillover.estimate or 0), total.estimate or 0, rel_tol=1e-6
    )
    scored = (
        x and replace(x, variances={"score": x.variances["score"] or (x.std_error or 0) ** 2})
        for x in (total, direct, spillover)
    )
    whole, own, rest = scored
    assert whole
    assert own
    return with_direct(whole, own, rest if adds_up else None)


def _from_ordinary(total: Row, ordinary: Row, per_exposed: Row | None, run: Run) -> Row:
    """It is among the exposed. Where the total is adjusted and it is not, they share about half its noise."""
    scale = (total.std_error or 0) / (per_exposed.std_error or 1) if per_exposed else 1.0
    error = scale * (ordinary.std_error or 0)
    adjusted = bool(
        run.settings.get("covariates") or (run.settings.get("metrics") and run.settings.get("start"))
    )
    return replace(
        total,
        direct=scale * (ordinary.estimate or 0),
        direct_std_error=error,
        direct_covariance=-adjusted * error**2 / 2,
    )


def _tests(totals: Sequence[Row]) -> Tests:
    spillover, spillover_error = np.array([row.spillover for row in totals], dtype=float).T
    direct, direct_error, covariance = np.array(
        [(row.direct, row.direct_std_error, row.direct_covariance or 0) for row in totals], dtype=float
    ).T
    most = 0.95 * direct_error * spillover_error
    experiment = np.unique([str(row.experiment) for row in totals], return_inverse=True)[1]
    return Tests(
        experiment, direct, spillover, direct_error**2, spillover_error**2, np.clip(covariance, -most, most)
    )


def _of_metric(metric: str, totals: Sequence[Row], confidence: float) -> tuple[Row, Diagnostic, list[Row]]:
    count = len({row.experiment for row in totals})
    row = Row(metric, "multiplier", None, "pooled", 1, None, units=count)
    if count < LEAST_TESTS:
        there = "there is 1" if count == 1 else f"there are {count}"
        row = replace(row, note=f"pooling needs at least {LEAST_TESTS} sound tests, and {there}")
    elif not (tests := _tests(totals)).have_direct_effects:
        row = replace(row, note=f"its {count:,} tests show no direct effects to learn from")
    if row.note:
        return (
            row,
            Diagnostic("multiplier", metric, "skipped", multiplier_sentence(row, None, confidence)),
            [],
        )

    fit, apart = fitted(tests)
    against_one = with_interval(row, fit.kappa, fit.variance, fit.df, confidence).p_value
    row = with_interval(replace(row, estimate=1 + fit.kappa), 1 + fit.kappa, fit.variance, fit.df, confidence)
    row = replace(row, p_value=against_one)
    details: Detail = {"multiplier": row.estimate, "ci_lower": row.ci_lower, "ci_upper": row.ci_upper}
    details |= {"scatter": math.sqrt(fit.scatter), "tests": count}
    said = multiplier_sentence(row, math.sqrt(fit.scatter), confidence)
    own = [
        replace(total, estimator=POOLED, p_value_adjusted=None, note=APART)
        if alone
        else _borrowing(total, estimate, variance, confidence)
        for total, estimate, variance, alone in zip(
            totals, *(each.tolist() for each in fit.totals(tests)), apart, strict=True
        )
    ]
    return row, Diagnostic("multiplier", metric, "pass", said, against_one, [details]), own


def _borrowing(total: Row, estimate: float, variance: float, confidence: float) -> Row:
    kept = {
        name: getattr(total, name)
        for name in ("units", "arm", "versus", "experiment", "direct", "direct_std_error")
    }
    row = Row(total.outcome, "tte", None, POOLED, total.beta, estimate, note=_BORROWS, **kept)
    row = with_interval(row, estimate, variance, None, confidence)
    if not (total.lift and total.estimate):
        return row
    # The test's own baseline has about half of its total's error.
    return with_straight_lift(row, abs(total.estimate / total.lift) + (total.estimate - estimate) / 2, 0.5)


def with_multipliers(scan: Result) -> Result:
    """Among its diagnostics, for the metrics that have one."""
    found = pooled(latest([run] for run in runs_of(scan)), scan.settings["confidence"]).diagnostics
    return replace(
        scan, diagnostics=scan.diagnostics + [x for x in found if x.name == "multiplier" and x.details]
    )
