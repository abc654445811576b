"""From each metric's analysis to the decision, and the result that carries it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from snipe_spark.checks.levels import BROKEN
from snipe_spark.core.errors import InputError, shell_word
from snipe_spark.deciding.assumptions import STRONGER, Assumptions
from snipe_spark.deciding.criteria import Criterion
from snipe_spark.deciding.needs import more_data
from snipe_spark.deciding.over_time import binding_stretches, total_during
from snipe_spark.deciding.readings import Analysed, Reading
from snipe_spark.deciding.rule import Outcome, outcome_of
from snipe_spark.inputs.logs.timeline import stretch_name
from snipe_spark.output.decision import Decision, Standing
from snipe_spark.output.result import Result, combined
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.output.wording import PLACES, number, percent, roles_sentence
from snipe_spark.pooling.history import Run
from snipe_spark.pooling.pool import APART, borrowing
from snipe_spark.scanning.one_by_one import with_unchecked_split

_KEPT = ("role", "launch", "gain", "per-exposed")
_POOLED = " It also assumes that a goal's spillover, for its direct effect, is like that of the other tests."
_SHARPER = {
    "same-lift": "every user has the same lift",
    "no-spillover": "nobody's treatment affects anybody else",
}
_WORTH_NAMING = 1.2  # times narrower
_UNCOUNTABLE = (
    "Exposure seems to be logged at the first event, so treatment moves the counts, and they cannot stand "
    "for the split. Give --p."
)


@dataclass(frozen=True)
class Verdict:
    criteria: Sequence[Criterion]
    assumed: Assumptions
    history: Sequence[Run]
    found: Mapping[str, Analysed]
    counted: bool
    days: float | None
    said: Sequence[str]  # of how the tables were read

    def _reading(self, metric: str) -> Reading:
        found = self.found[metric]
        assume = self.assumed.of(metric)
        grouped = assume == "no-spillover" and found.options.cluster
        if reading := found.reading(assume) or (found.reading("graph") if grouped else None):
            return reading
        if found.options.in_places:
            raise InputError(
                f"{self.assumed.flag(metric)} counts each request's own events, so the events need its --id "
                "column too."
            )
        if found.is_derived and assume == "same-lift":
            raise InputError(
                f'{self.assumed.flag(metric)} is for a total of the users, which "{metric}" is not. Use '
                f"--assume {shell_word(metric + '=graph')}."
            )
        raise InputError(
            f"{self.assumed.flag(metric)} has no estimate here. It needs units that were randomised one by "
            "one and have neighbours, in one stage, at --beta 1, with no --curved or --no-adjust."
        )

    @cached_property
    def _borrowed(self) -> dict[str, Result]:
        """By goal: this test pooled with the history. That would pull an unusual harm towards none, so no
        guardrail borrows."""
        goals = dict.fromkeys(each.metric for each in self.criteria if each.is_goal and self.history)
        return {
            x: borrowing(self.found[x].analysis.result, self.history, self.found[x].options.level)
            for x in goals
        }

    @cached_property
    def _pooled_totals(self) -> dict[str, list[Row]]:
        return {
            name: x.rows for name, x in self._borrowed.items() if any(row.note != APART for row in x.rows)
        }

    def _standings(self, readings: Mapping[str, Reading]) -> tuple[list[Standing], list[Standing]]:
        """Over the window, and over the further stretches that must pass too."""
        window = []
        further = []
        for criterion in self.criteria:
            found = self.found[criterion.metric]
            assume = self.assumed.of(criterion.metric)
            ordinary = {row.arm: row for row in found.ordinary}
            pooled = self._pooled_totals.get(criterion.metric, ()) if criterion.is_goal else ()
            for own in readings[criterion.metric].totals:
                total = next((row for row in pooled if row.arm == own.arm), own)
                window.append(criterion.standing(total, ordinary.get(own.arm), found.silence(own.arm)))
                for stretch in binding_stretches(found, criterion.is_goal):
                    row = total_during(found, assume, stretch, own)
                    silence = (found.during(stretch) or found).silence(own.arm)
                    further.append(criterion.standing(row, None, silence, stretch_name(stretch)))
                for row in found.at_another_order if assume == "parties" and not criterion.is_goal else ():
                    if row.arm == own.arm:
                        further.append(
                            criterion.standing(row, None, found.silence(own.arm), f"at order {row.beta}")
                        )
        return self._with_assumptions(window), self._with_assumptions(further)

    def _with_assumptions(self, standings: Sequence[Standing]) -> list[Standing]:
        return [replace(each, assume=self.assumed.of(each.metric)) for each in standings]

    def result(self) -> Result:
        readings = {name: self._reading(name) for name in self.found}
        window, further = self._standings(readings)
        standings = [*window, *further]
        outcome = self._fault() or outcome_of(standings, list(readings.values()))
        pooled = self._pooled_totals
        totals = {name: pooled.get(name, reading.totals) for name, reading in readings.items()}
        whole = combined([each.analysis.result for each in self.found.values()], list(self.found))
        followed = [*self.said, *(each.mended for each in self.found.values() if each.mended)]
        limits = (limit for each in self.found.values() for limit in each.analysis.limits)
        decision = Decision(
            verdict=outcome.verdict,
            reason=self._with_history(outcome.reason),
            assume=self.assumed.usual,
            assumption=self.assumed.sentence(list(self.found)) + (_POOLED if pooled else ""),
            metrics=window,
            arm=outcome.arm if outcome.verdict == "launch" else None,
            settle=list(self._settle(outcome, standings, readings)) if outcome.verdict == "undecided" else [],
            source=self._source(totals[self.criteria[0].metric][0]) if outcome.verdict != "invalid" else None,
            over_time=further,
            limits=list(dict.fromkeys([*followed, *limits])),
        )
        checks = with_unchecked_split(whole.diagnostics) if self.counted else whole.diagnostics
        answered = {
            check.message
            for check in checks
            if all(
                f"--assume {self.assumed.of(name)} " in check.message
                for name in self.found
                if check.outcome in (None, name)
            )
            and check.outcome in (None, *self.found)
        }
        checks = [_assumed_away(check) if check.message in answered else check for check in checks]
        borrowed = (note for each in self._borrowed.values() for note in each.notes)
        return replace(
            whole,
            rows=[row for name, each in totals.items() for row in self._rows(name, each)],
            diagnostics=[_with_its_power(check, totals) for check in checks],
            warnings=[warning for warning in whole.warnings if warning not in answered],
            notes=list(dict.fromkeys([*followed, *borrowed, *whole.notes])),
            decision=decision,
        )

    def _with_history(self, reason: str) -> str:
        if not self.history:
            return reason
        return (
            f"With --history: {reason}"
            if self._pooled_totals
            else f"Without --history, which did not apply: {reason}"
        )

    def _fault(self) -> Outcome | None:
        for each in self.found.values():
            for check in each.warned(BROKEN):
                return Outcome("invalid", check.message)
        triggered = any(each.warned({"triggered-exposures"}) for each in self.found.values())
        return Outcome("undecided", _UNCOUNTABLE) if triggered and self.counted else None

    def _rows(self, metric: str, totals: Sequence[Row]) -> list[Row]:
        """The totals that the verdict rests on, and then one estimator's parts of them."""
        rows = self.found[metric].analysis.result.rows
        leading = [row for row in rows if row.estimator == rows[0].estimator]
        parts = [x for x in leading if x.estimand in _KEPT or (x.estimand == "tte" and x not in totals)]
        return [
            *totals,
            *parts,
            *(x for x in rows if x.estimator == "difference-in-means" and x.segment is None),
        ]

    def _settle(
        self, outcome: Outcome, standings: Sequence[Standing], readings: Mapping[str, Reading]
    ) -> Iterator[str]:
        for name, reading in readings.items():
            if reading.contradicted and self.assumed.of(name) in STRONGER:
                flag = self.assumed.flag(name) if self.assumed.own else "--assume"
                yield f"Leave {flag} out, and the verdict allows for it."
                return
        if self._fault() or any(each.incomplete for each in readings.values()):
            yield "More data would not settle this: follow that remedy, and decide again."
            return
        result = next(iter(self.found.values())).analysis.result
        users = next((x.units for x in result.rows if x.estimand == "tte"), None) or 0
        own = [each for each in standings if each.arm == outcome.arm]
        if any(each.doubt and each.doubt in outcome.reason for each in own):
            return
        counted = None if result.rows[0].estimator == PLACES else users
        yield more_data(own, counted, self.days) or (
            "A metric has no usable interval: see its row's note, or give its margin in its own units."
        )
        unclear = next(each for each in own if each.status == "unclear")
        if sharper := list(self._sharper(unclear, readings[unclear.metric])):
            yield " ".join(
                [*sharper, "Assume only what you know of the product, and not what suits the data."]
            )

    def _sharper(self, unclear: Standing, reading: Reading) -> Iterator[str]:
        """The assumptions that would narrow it. Their verdicts would invite a choice by the answer."""

        def width(each: Reading) -> float:
            row = next(row for row in each.totals if row.arm == unclear.arm)
            return (row.ci_upper or 0) - (row.ci_lower or 0)

        for assume, meaning in _SHARPER.items():
            other = self.found[unclear.metric].reading(assume)
            if other and not other.contradicted:
                times = width(reading) / (width(other) or math.inf)
                flag = shell_word(f"{unclear.metric}={assume}") if len(self.found) > 1 else assume
                if _WORTH_NAMING < times < math.inf:
                    yield f"If {meaning}, --assume {flag} narrows the interval {times:.1f} times."

    def _source(self, total: Row) -> str | None:
        name = self.criteria[0].metric
        if self.assumed.of(name) == "no-spillover" or total.arm or not (rest := total.spillover):
            return None
        scale = total.lift / total.estimate if total.lift and total.estimate else None
        own, others = (percent(x * scale) if scale else number(x) for x in (total.direct or 0, rest[0]))
        if total.estimator == PLACES:
            return (
                f'Of the change in "{name}", {own} comes at once, and {others} from what a '
                "treatment does afterwards in its place."
            )
        return roles_sentence(self.found[name].analysis.result.rows) or (
            f'Of the change in "{name}", {own} comes from own treatment and {others} from the neighbours\', '
            "which an ordinary readout cannot see."
        )


def _assumed_away(check: Diagnostic) -> Diagnostic:
    """Its remedy was the assumption that is now made."""
    return replace(check, status="skipped", message="It does not matter under this assumption.")


def _with_its_power(check: Diagnostic, totals: Mapping[str, Sequence[Row]]) -> Diagnostic:
    """A check that could miss a bias as large as the effect itself is no evidence for it."""
    if not (check.unseen_bias and check.outcome):
        return check
    size = max(abs(row.estimate or 0) for row in totals[check.outcome])
    least, most = check.unseen_bias
    return replace(check, could_fail=check.could_fail and (most - least) / 2 < size)
