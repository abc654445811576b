"""Checks of whether to believe an estimate. Their statistics ride the same passes as the estimate."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from scipy.special import bdtrc

from snipe_spark.analysis.cautions import IMPLAUSIBLE_SHARE, is_concentrated, share_p_value, share_sentence
from snipe_spark.analysis.columns import DEGREE, GRAPH_CONTROLS, Columns
from snipe_spark.analysis.passes import Estimate
from snipe_spark.analysis.rows import snipe_row
from snipe_spark.analysis.targets import Component, Target, targets_for
from snipe_spark.network.blocks import Network
from snipe_spark.options import Options
from snipe_spark.output.row import Check, Row
from snipe_spark.output.wording import number
from snipe_spark.stats.estimands import direct_effect, next_visible_order, total_effect
from snipe_spark.stats.multiplicity import corrected
from snipe_spark.stats.redraws import REDRAWS
from snipe_spark.stats.variance import PLAIN_ONLY, critical_value, degrees_of_freedom
from snipe_spark.stats.weights import Weight

ALPHA = 0.05
_REDRAW_ALPHA = 0.005  # 200 redraws measure a rate only roughly


class Diagnosis:
    """Names the targets that the checks need, then reads the checks off their estimates."""

    def __init__(self, network: Network, columns: Columns, options: Options):
        self.network, self.options = network, options
        self.higher = next_visible_order(options.beta, network.p)
        # A covariate is balanced if treatment seems to have no effect on it.
        placebo = direct_effect(1) if network.has_own else total_effect(1)
        covariates = {"number of neighbours": DEGREE}
        covariates |= {x.name: GRAPH_CONTROLS + index for index, x in enumerate(columns.measures.regressors)}
        self.balance = [
            Target(name, "balance", 1, (Component(c, placebo, placebo, 1),), True)
            for name, c in covariates.items()
        ]
        self.by_outcome = [self._outcome_targets(outcome, columns) for outcome in range(len(options.outcome))]

    def _outcome_targets(self, outcome: int, columns: Columns) -> dict[str | int, Target]:
        options, has_own = self.options, self.network.has_own

        def of_order(beta: int, estimand: str = "tte") -> Target:
            at = replace(options, beta=beta)
            return next(targets_for(estimand, outcome, columns, at, adjusted=at.adjust, has_own=has_own))

        def test(weight: Weight) -> Target:
            component = Component(columns.shared + outcome, weight, weight, columns.controls)
            return replace(of_order(options.beta), estimand="test", components=(component,), adjusted=True)

        orders = {
            self.higher,
            *(beta for beta in range(1, options.beta + 1) if beta % 2 or self.network.p != 0.5),
            options.beta,
        }
        targets: dict[str | int, Target] = {beta: of_order(beta) for beta in sorted(orders)}
        targets["next order"] = test(total_effect(self.higher, above=options.beta))
        targets["redraws"] = replace(of_order(options.beta), estimand="test", adjusted=True, redraw=True)
        if has_own:
            targets["spillover"] = of_order(1, "spillover")
        return targets

    @property
    def targets(self) -> list[Target]:
        return self.balance + [target for targets in self.by_outcome for target in targets.values()]

    def checks(self, estimates: Mapping[Target, Estimate]) -> Iterator[Check]:
        p = share_p_value(self.network)
        odd = p < IMPLAUSIBLE_SHARE
        yield Check(
            "treated-share",
            None,
            _status(odd),
            share_sentence(self.network) + (" Check p and the assignment." if odd else ""),
            p,
        )
        yield self._balance([self._row(estimates[target]) for target in self.balance])
        for name, targets in zip(self.options.outcome, self.by_outcome, strict=True):
            rows = {key: self._row(estimates[target]) for key, target in targets.items()}
            yield _spillover(name, rows.get("spillover"))
            yield self._order(name, rows["next order"])
            yield self._movement(name, [row for key, row in rows.items() if isinstance(key, int)])
            yield _influence(name, estimates[targets[self.options.beta]])
            yield _redraws(name, estimates[targets["redraws"]])

    def _row(self, estimate: Estimate) -> Row:
        variance = "auto" if self.options.variance in PLAIN_ONLY else self.options.variance
        return snipe_row(estimate, (), replace(self.options, variance=variance))

    @staticmethod
    def _balance(rows: list[Row]) -> Check:
        tested = {row.outcome: row.p_value for row in rows if row.p_value is not None}
        if not tested:
            return Check("covariate-balance", None, "skipped", "No covariate varies.")
        adjusted = dict(zip(tested, corrected(list(tested.values()), "holm"), strict=True))
        off = [name for name, p in adjusted.items() if p < ALPHA]
        message = f"The arms are alike in {', '.join(list(tested)[:5])}{' and the rest' * (len(tested) > 5)}."
        if off:
            message = (
                f"The arms differ in {', '.join(off[:5])}. The assignment may not be random, or treatment "
                "changed the covariate."
            )
        details = [{"covariate": name, "p_value": p} for name, p in adjusted.items()]
        return Check("covariate-balance", None, _status(bool(off)), message, min(adjusted.values()), details)

    def _order(self, name: str, row: Row) -> Check:
        beta, higher = self.options.beta, self.higher
        if row.p_value is None or self.network.facts["max_degree"] < higher:
            return Check(
                "interaction-order", name, "skipped", f"The data cannot show effects of order {higher}."
            )
        message = f"No sign that β = {beta} is too low: effects of order {higher} cannot be told from zero."
        if row.p_value < ALPHA:
            message = (
                f"Effects of order {higher} are visible, so β = {beta} is probably too low and the "
                f"estimate biased. Use β = {higher}."
            )
        return Check("interaction-order", name, _status(row.p_value < ALPHA), message, row.p_value)

    def _movement(self, name: str, rows: list[Row]) -> Check:
        usable = [row for row in rows if row.ci_lower is not None and row.ci_upper is not None]
        if len(usable) < 2:
            return Check("beta-sensitivity", name, "skipped", "There are no two estimates to compare.")
        kept = [row for row in usable if row.beta >= self.options.beta] or usable
        apart = max(row.ci_lower or 0 for row in kept) > min(row.ci_upper or 0 for row in kept)
        listed = "; ".join(
            f"β = {r.beta}: {number(r.estimate)} ({number(r.ci_lower)} to {number(r.ci_upper)})"
            for r in usable
        )
        verdict = (
            "A higher β gives a clearly different estimate."
            if apart
            else "The interval at a higher β overlaps this one."
        )
        details = [
            {key: getattr(row, key) for key in ("beta", "estimate", "ci_lower", "ci_upper")} for row in usable
        ]
        return Check("beta-sensitivity", name, _status(apart), f"{verdict} {listed}.", None, details)


def _status(fired: bool) -> str:
    return "warn" if fired else "pass"


def _spillover(name: str, row: Row | None) -> Check:
    if row is None or row.p_value is None:
        return Check(
            "spillover",
            name,
            "skipped",
            "This design or outcome cannot separate a unit's own treatment from its neighbours'.",
        )
    message = "No spillover was detected, though a small one could go unseen."
    if row.p_value < ALPHA:
        message = (
            "Neighbours' treatments change the outcome, so the difference in means is biased. Rely on SNIPE."
        )
    return Check("spillover", name, _status(row.p_value < ALPHA), message, row.p_value)


def _influence(name: str, estimate: Estimate) -> Check:
    if not estimate.largest:
        return Check("influential-sources", name, "skipped", "The estimate has no variance to share out.")
    share, source, _ = estimate.largest[0]
    fired = is_concentrated(estimate)
    verdict = (
        "A few sources carry most of the variance." if fired else "The variance is spread over many sources."
    )
    details = [
        {"id": source, "variance_share": share, "units_reached": degree}
        for share, source, degree in estimate.largest
    ]
    return Check(
        "influential-sources",
        name,
        _status(fired),
        f"{verdict} The largest, id {source}, carries {share:.1%}.",
        None,
        details,
    )


def _redraws(name: str, estimate: Estimate) -> Check:
    """A redrawn assignment has no effect on the observed outcomes, so each rejection is a false alarm."""
    if estimate.redraws is None:
        return Check("a-a-test", name, "skipped", "The outcome does not vary.")
    alarms = sum(
        bool(
            abs(total)
            > critical_value(1 - ALPHA, degrees_of_freedom(squares, fourth)) * math.sqrt(max(squares, 0))
        )
        for total, squares, fourth in estimate.redraws.T
    )
    p = float(bdtrc(alarms - 1, REDRAWS, ALPHA))
    message = (
        f"With the assignment drawn again {REDRAWS} times, {alarms / REDRAWS:.1%} of tests found a false "
        f"effect; {ALPHA:.0%} is expected."
    )
    if p < _REDRAW_ALPHA:
        message += (
            " The outcome is too rare or too skewed for a normal approximation: treat a borderline "
            "result with care."
        )
    return Check(
        "a-a-test",
        name,
        _status(p < _REDRAW_ALPHA),
        message,
        p,
        [{"redraws": REDRAWS, "false_alarms": alarms}],
    )
