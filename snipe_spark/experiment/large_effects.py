"""What is estimated differently where a launch would double or halve a metric's events.

A metric that saturates is taken to a higher order. What the usual one leaves out grows as the cube of the
effect: below that size it is a few percent of it, and less than the noise that a higher order adds.

A ratio, a mean or a percentile goes unadjusted. One prediction serves both arms, so its noise would swamp the
smaller of the two denominators.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.hypotheses import Metric
from snipe_spark.analysis.parties.analysis_plan import NAME, PartyAnalysisPlan
from snipe_spark.analysis.parties.locating import FEW
from snipe_spark.analysis.parties.passes import Changes, per_user
from snipe_spark.analysis.parties.series import Series, events_of
from snipe_spark.analysis.targets import Target, scaled
from snipe_spark.experiment.result_rows import Analysis, row_of
from snipe_spark.network.population import Population
from snipe_spark.options.definitions import Options

_TIMES = 2
_FAIR = 0.2475  # p(1 − p) from 45% to 55%. Further out each order is noisier than the last, and no nearer
OTHER_ORDER = f"{NAME}-order-"


def saturating(options: Options) -> list[str]:
    """Among the outcomes. Another order than the usual one was chosen by the user, and stands."""
    return [name for name in options.outcome if name in per_user(options) and options.beta == 2]


def _is_fair(people: Population) -> bool:
    return people.facts.least_pq >= _FAIR and people.design.contrasts == 1 and not people.design.sampled


class LargeEffects:
    def __init__(self, analysis_plan: PartyAnalysisPlan):
        self._analysis_plan = analysis_plan
        options = analysis_plan.model.options
        self._saturating = {name: self._excesses(events_of(name)) for name in saturating(options)}
        self._divided = {
            each.parts: self._excesses(each.parts[1])
            for each in analysis_plan.passes.derived
            if options.adjust and each.parts[1] not in per_user(options)
        }

    def _excesses(self, events: str) -> list[Target]:
        """Of the level in each arm over twice that in control, and the reverse."""
        plan = self._analysis_plan
        metric = Metric(plan.passes.series.index(Series(events)))
        found = []
        for each in (each for each in plan.overall if each.outcome == 0):
            question = plan.parties.ask(replace(each, metric=metric))
            levels = question.level(1.0), question.level(None)
            found += [question.probe(more + scaled(less, -_TIMES)) for more, less in (levels, levels[::-1])]
        return found

    @property
    def targets(self) -> list[Target]:
        return [target for each in (*self._saturating.values(), *self._divided.values()) for target in each]

    def changes(self, found: Findings) -> Changes:
        def is_large(excesses: Sequence[Target]) -> bool:
            return any((row_of(found, each).ci_lower or 0) > 0 for each in excesses)

        order = FEW if _is_fair(self._analysis_plan.model.network.people) else 3
        return Changes(
            {name: order for name, each in self._saturating.items() if is_large(each)},
            {part for parts, each in self._divided.items() if is_large(each) for part in parts},
        )


def at_both_orders(usual: Analysis, higher: Analysis, people: Population) -> Analysis:
    """The higher one leads where the coins are fair. The other's totals stand beside it."""
    fair = _is_fair(people)
    leading, other = (higher, usual) if fair else (usual, higher)
    orders: Mapping[object, int] = {x.subject: x.beta for x in leading.result.rows if x.estimator == NAME}
    beside = [
        replace(row, estimator=f"{OTHER_ORDER}{row.beta}")
        for row in other.result.rows
        if (row.estimand, row.estimator, row.segment) == ("tte", NAME, None)
        and orders[row.subject] != row.beta
    ]
    said = _remark(list(dict.fromkeys(row.outcome for row in beside)), fair)
    result = replace(leading.result, rows=[*leading.result.rows, *beside])
    result = (
        replace(result, notes=[*result.notes, said])
        if fair
        else replace(result, warnings=[*result.warnings, said])
    )
    return leading._replace(result=result, limits=[*leading.limits, said])


def _remark(names: Sequence[str], fair: bool) -> str:
    named = " and ".join(f'"{name}"' for name in names)
    cause = f"A launch would more than double or halve the events behind {named}"
    if fair:
        return (
            f"{cause}, so the estimate is of order {FEW}, which is exact for users with up to {FEW - 1} "
            "partners."
        )
    return (
        f"{cause}. The size of such an effect is uncertain unless half of the users are treated: it is "
        f"likely to lie between the headline and the row `{OTHER_ORDER}3`. A guardrail must pass at both."
    )
