"""One row of a result, and one diagnostic check."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from snipe_spark.core.findings import Detail as Detail


@dataclass(frozen=True)
class Row:
    outcome: str
    estimand: str
    segment: str | None
    estimator: str
    beta: int
    estimate: float | None
    std_error: float | None = None
    ci_lower: float | None = None
    ci_upper: float | None = None
    p_value: float | None = None
    df: float | None = None
    variance_method: str | None = None
    variances: dict[str, float | None] = field(
        default_factory=lambda: dict.fromkeys(("score", "pairs", "aronow_samii"))
    )
    p_value_adjusted: float | None = None
    lift: float | None = None
    lift_ci_lower: float | None = None
    lift_ci_upper: float | None = None
    order: int | None = None
    rollout: float | None = None
    units: int | None = None
    note: str | None = None  # why something is null
    arm: str | None = None
    versus: str | None = None
    stage: str | None = None
    band: str | None = None
    experiment: str | None = None  # in a scan
    role: str | None = None  # the column of the parties, or "together"
    launched_to: str | None = None
    # Of a leading total, for pooling: its direct part, and that part's covariance with the rest.
    direct: float | None = None
    direct_std_error: float | None = None
    direct_covariance: float | None = None

    @property
    def spillover(self) -> tuple[float, float] | None:
        """Of a leading total: what is left beside its direct part, and the standard error of that."""
        if self.estimate is None or self.direct is None or not (self.std_error and self.direct_std_error):
            return None
        variance = self.std_error**2 - self.direct_std_error**2 - 2 * (self.direct_covariance or 0)
        return self.estimate - self.direct, math.sqrt(max(variance, 0.01 * self.std_error**2))

    @property
    def subject(self) -> tuple[object, ...]:
        """What it estimates: the same for each estimator."""
        return (
            self.outcome,
            self.estimand,
            self.segment,
            self.arm,
            self.versus,
            self.order,
            self.rollout,
            self.band,
            self.role,
            self.launched_to,
        )


def as_lift(total: Row) -> Row:
    """Its standard error is the total's, at the lift's scale."""
    row = replace(
        total,
        estimand="lift",
        estimate=total.lift,
        ci_lower=total.lift_ci_lower,
        ci_upper=total.lift_ci_upper,
    )
    scale = abs(total.lift / total.estimate) if total.lift and total.estimate else None
    error = scale and total.std_error and scale * total.std_error
    return replace(row, std_error=error, lift=None, lift_ci_lower=None, lift_ci_upper=None)


@dataclass(frozen=True)
class Diagnostic:
    name: str
    outcome: str | None
    status: str  # "pass", "warn" or "skipped"
    message: str
    p_value: float | None = None
    details: list[Detail] = field(default_factory=list)
    unseen_bias: list[float] | None = None  # of a pass: the least and the most that it could have missed
    experiment: str | None = None
    could_fail: bool = True  # of a pass: it had something to test, and the power to see a fault that matters
