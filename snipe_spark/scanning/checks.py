"""The checks that a scan can make from its sums. Their levels are shared among its experiments."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from snipe_spark.checks.base import status
from snipe_spark.checks.catalogue import CHECKS
from snipe_spark.checks.cautions import FEW_DEGREES_OF_FREEDOM, FEW_SOURCES
from snipe_spark.checks.gaps import Gap, clearest
from snipe_spark.checks.levels import LEVELS
from snipe_spark.checks.share import Share
from snipe_spark.core.arrays import Array
from snipe_spark.core.findings import Finding
from snipe_spark.inputs.logs.arrivals import Arrivals
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.scanning.readout import Readout
from snipe_spark.scanning.splits import Split

UNCHECKED_SPLIT = "No p was given to compare the counts with."
_HARMLESS_DRIFT = 0.03  # in the share between days, in standard deviations of one treatment
_MADE_HERE = ("treated-share", "covariate-balance", "missing-by-arm", "graph-coverage")


def as_diagnostic(finding: Finding) -> Diagnostic:
    name, status, message, details, could_fail = finding
    return Diagnostic(name, None, status, message, details=list(details), could_fail=could_fail)


def left_out() -> Iterator[Diagnostic]:
    said = "It needs a pass over the graph for each experiment. Each one's own command runs it."
    for check in CHECKS:
        alarms = check.name in {*LEVELS, "heavy-tails", "dropped-edges"}
        if alarms and check.runs == "default" and check.name not in _MADE_HERE:
            yield Diagnostic(check.name, None, "skipped", said)


def checks_of(readout: Readout, rows: Sequence[Row], experiments: int) -> Iterator[Diagnostic]:
    yield _treated_share(readout, experiments)
    yield from _balance(readout, experiments)
    yield from _missing(readout, experiments)
    yield from _concentration(readout, rows)


def _treated_share(readout: Readout, experiments: int) -> Diagnostic:
    name = "treated-share"
    split = readout.split
    if split.shares is None:
        return Diagnostic(name, None, "skipped", UNCHECKED_SPLIT)
    total = readout.users.sum()
    arms = list(zip(split.labels, readout.users, split.shares, strict=True))
    p = (
        experiments
        * len(arms)
        * min(Share("", n, total * p, total * p * (1 - p)).p_value for _, n, p in arms)
    )
    counted = ", ".join(f"{n / total:.1%} in {label} for {p:.1%}" for label, n, p in arms)
    mismatch = f"There is a sample ratio mismatch: {counted}. Find the lost rows, or correct --p."
    return Diagnostic(
        name,
        None,
        status(p < LEVELS[name]),
        mismatch if p < LEVELS[name] else f"It has {counted}.",
        min(1.0, p),
    )


def _gap(readout: Readout, value: str, names: Sequence[str], experiments: int) -> Gap | None:
    by_arm = [readout.scores(value, arm) for arm in range(1, len(readout.users))]
    gaps = (
        Gap.of(scores.totals[k], math.sqrt(scores.variance(k)), None, readout.users.sum(), name)
        for scores in by_arm
        for k, name in enumerate(names)
    )
    return clearest(gaps, experiments)


def _judged(name: str, gap: Gap, differ: str, alike: str) -> Diagnostic:
    fired = gap.is_found(LEVELS[name])
    return Diagnostic(name, None, status(fired), differ if fired else alike, gap.p_value)


def _balance(readout: Readout, experiments: int) -> Iterator[Diagnostic]:
    names = ["number of neighbours"] * 2 + [x.name for x in readout.model.columns.measures.covariates]
    if gap := _gap(readout, "covariates", names, experiments):
        said = (
            f"The arms differ in {gap.name}. Drop a --covariate that treatment moved, or cut the graph with "
            "--edge-time."
        )
        yield _judged("covariate-balance", gap, said, "The arms are alike.")


def _missing(readout: Readout, experiments: int) -> Iterator[Diagnostic]:
    names = [y.name for y in readout.model.columns.measures.outcomes]
    if gap := _gap(readout, "observed", names, experiments):
        said = (
            f'Treatment changes who has a value of "{gap.name}", so leaving the others out biases the '
            "estimate. Recover them, or use --missing-outcome zero if no value means none."
        )
        yield _judged("missing-by-arm", gap, said, "Outcomes are missing about as often in each arm.")


def _concentration(readout: Readout, rows: Sequence[Row]) -> Iterator[Diagnostic]:
    leading = (row for row in rows if (row.estimand, row.estimator) == ("tte", rows[0].estimator))
    few = [row.outcome for row in leading if (row.df or math.inf) < FEW_DEGREES_OF_FREEDOM]
    users = readout.users.sum()
    if users < FEW_SOURCES or few:
        said = (
            f"Only {users:.0f} users were exposed"
            if users < FEW_SOURCES
            else f'A few users carry most of the variance of "{few[0]}"'
        )
        message = f"{said}, so the interval may be too narrow. --cap-tails helps a skewed outcome."
        yield Diagnostic("influential-sources", None, "warn", message)


def split_by_day(arrivals: Arrivals, experiments: int) -> Iterator[Diagnostic]:
    name = "split-by-day"
    if found := arrivals.drift():
        p = min(1.0, found[0] * experiments)
        fired = p < LEVELS[name] and found[1] > _HARMLESS_DRIFT
        said = (
            "Its split differs between the days on which users came, so whatever else changed over time is "
            "taken for an effect. Analyse it alone, with --strata on the exposures' time."
        )
        yield Diagnostic(
            name, None, status(fired), said if fired else "Its split is the same on every day.", p
        )


def shared_hashes(together: Array, splits: Sequence[Split]) -> Iterator[Diagnostic]:
    """Two experiments whose variants go together each take on the other's effect."""
    name = "shared-hash"
    variants = [variant for split in splits for variant in split.variants]
    sizes = np.array([len(split.variants) for split in splits])
    starts = np.cumsum(sizes) - sizes
    observed = together[np.ix_(variants, variants)]

    def by_pair(cells: Array) -> Array:
        return np.add.reduceat(np.add.reduceat(cells, starts, axis=0), starts, axis=1)

    margins = np.repeat(np.add.reduceat(observed, starts, axis=1), sizes, axis=1)
    both = np.repeat(np.repeat(by_pair(observed), sizes, axis=0), sizes, axis=1)
    expected = margins * margins.T / np.maximum(both, 1)
    statistic = by_pair((observed - expected) ** 2 / np.maximum(expected, 1e-9))
    testable = (by_pair(1 * ((expected < 10) & (expected > 0))) == 0) & ~np.eye(len(splits), dtype=bool)
    p = np.where(testable, chdtrc(np.outer(sizes - 1, sizes - 1), statistic) * testable.sum() / 2, 1)
    for split, row in zip(splits, p, strict=True):
        if row.min() < LEVELS[name]:
            said = (
                f'Its variants go together with those of "{splits[int(row.argmin())].name}", as when two '
                "flags "
                "share a hash, so each takes on the other's effect. Assign each with a salt of its own."
            )
            yield Diagnostic(name, None, "warn", said, float(row.min()), experiment=split.name)
