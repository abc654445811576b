"""From each metric's analysis to the decision, and the result that carries it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from snipe_spark.checks.levels import BROKEN
from snipe_spark.core.errors import InputError
from snipe_spark.deciding.criteria import Criterion
from snipe_spark.deciding.readings import ASSUMPTIONS, Analysed, Reading
from snipe_spark.deciding.rule import Outcome, more_data, outcome_of
from snipe_spark.output.decision import Decision, Standing
from snipe_spark.output.result import Result, combined
from snipe_spark.output.row import Row
from snipe_spark.output.wording import number, percent, roles_sentence
from snipe_spark.pooling.history import Run, latest, runs_of
from snipe_spark.pooling.pool import APART, pooled
from snipe_spark.scanning.one_by_one import with_unchecked_split

_KEPT = ("role", "launch", "gain", "per-exposed")
_POOLED = " It also assumes that its spillover, for its direct effect, is like that of the other tests."
_UNCOUNTABLE = (
    "Exposure seems to be logged at the first event, so treatment moves the counts, and they cannot stand "
    "for the split. Give --p."
)


@dataclass(frozen=True)
class Verdict:
    criteria: Sequence[Criterion]
    assume: str
    history: Sequence[Run]
    found: Mapping[str, Analysed]
    counted: bool
    days: float | None

    def _readings(self, assume: str) -> dict[str, Reading] | None:
        readings = {name: each.reading(assume) for name, each in self.found.items()}
        return {name: each for name, each in readings.items() if each} if all(readings.values()) else None

    @cached_property
    def _borrowed(self) -> dict[str, Result]:
        """By metric: this test pooled with the history."""
        found = {}
        for name, each in self.found.items() if self.history else ():
            (own,) = runs_of(each.analysis.result)
            own = own._replace(experiment=own.experiment or "this test")
            others = [
                run._replace(rows=rows)
                for run in self.history
                if (rows := [x for x in run.rows if x.outcome == name])
            ]
            distinct = [run for run in others if run.rows[0].estimate != own.rows[0].estimate]
            result = pooled(latest([*distinct, own]), each.options.level)
            mine = [replace(row, experiment=None) for row in result.rows if row.experiment == own.experiment]
            found[name] = replace(
                result, rows=mine, notes=[x.message for x in result.diagnostics if x.name == "multiplier"]
            )
        return found

    def _standings(self, readings: Mapping[str, Reading]) -> list[Standing]:
        found = []
        for criterion in self.criteria:
            ordinary = {row.arm: row for row in self.found[criterion.metric].ordinary}
            found += [
                criterion.standing(row, ordinary.get(row.arm)) for row in readings[criterion.metric].totals
            ]
        return found

    def result(self) -> Result:
        grouped = self.assume == "no-spillover" and next(iter(self.found.values())).options.cluster
        readings = self._readings(self.assume) or (self._readings("graph") if grouped else None)
        if not readings:
            raise InputError(
                f"--assume {self.assume} has no estimate here. It needs units that were randomised one by "
                "one and have neighbours, in one stage, at --beta 1, with no --curved or --no-adjust."
            )
        borrowing = [name for name, each in self._borrowed.items() if any(x.note != APART for x in each.rows)]
        readings |= {name: readings[name]._replace(totals=self._borrowed[name].rows) for name in borrowing}
        standings = self._standings(readings)
        outcome = self._fault() or outcome_of(standings, list(readings.values()))
        assumption = ASSUMPTIONS[self.assume] + _POOLED * bool(borrowing)
        if self.assume == "parties" and any(
            x.estimator not in ("snipe-parties", "snipe-pooled") for x in standings
        ):
            assumption += " Metrics that are no sums over events follow the graph."
        whole = combined([each.analysis.result for each in self.found.values()], list(self.found))
        decision = Decision(
            verdict=outcome.verdict,
            reason=outcome.reason,
            assume=self.assume,
            assumption=assumption,
            metrics=standings,
            arm=outcome.arm if outcome.verdict == "launch" else None,
            settle=list(self._settle(outcome, standings, readings)) if outcome.verdict == "undecided" else [],
            source=self._source(readings) if outcome.verdict != "invalid" else None,
        )
        mended = [each.mended for each in self.found.values() if each.mended]
        return replace(
            whole,
            rows=[row for name, reading in readings.items() for row in self._rows(name, reading)],
            diagnostics=with_unchecked_split(whole.diagnostics) if self.counted else whole.diagnostics,
            notes=[*mended, *(note for each in self._borrowed.values() for note in each.notes), *whole.notes],
            decision=decision,
        )

    def _fault(self) -> Outcome | None:
        for each in self.found.values():
            for check in each.warned(BROKEN):
                return Outcome("invalid", check.message)
        triggered = any(each.warned({"triggered-exposures"}) for each in self.found.values())
        return Outcome("undecided", _UNCOUNTABLE) if triggered and self.counted else None

    def _rows(self, metric: str, reading: Reading) -> list[Row]:
        """The totals that the verdict rests on, and then one estimator's parts of them."""
        rows = self.found[metric].analysis.result.rows
        leading = [row for row in rows if row.estimator == rows[0].estimator]
        parts = [
            x for x in leading if x.estimand in _KEPT or (x.estimand == "tte" and x not in reading.totals)
        ]
        return [
            *reading.totals,
            *parts,
            *(x for x in rows if x.estimator == "difference-in-means" and x.segment is None),
        ]

    def _settle(
        self, outcome: Outcome, standings: Sequence[Standing], readings: Mapping[str, Reading]
    ) -> Iterator[str]:
        if any(each.contradicted for each in readings.values()) and self.assume not in ("graph", "parties"):
            yield "Leave --assume out, and the verdict allows for it."
            return
        if self._fault() or any(each.incomplete for each in readings.values()):
            yield "More data would not settle this: follow that remedy, and decide again."
            return
        result = next(iter(self.found.values())).analysis.result
        users = next((x.units for x in result.rows if x.estimand == "tte"), None) or 0
        yield more_data([x for x in standings if x.arm == outcome.arm], users, self.days) or (
            "A metric has no usable interval: see its row's note, or give its margin in its own units."
        )
        others = []
        for assume in ("same-lift", "no-spillover")[self.assume == "same-lift" :]:
            if assume != self.assume and (other := self._readings(assume)):
                found = outcome_of(self._standings(other), list(other.values()))
                contradicted = any(each.contradicted for each in other.values())
                said = "is contradicted by the data" if contradicted else f"would give {found.verdict}"
                others.append(f"--assume {assume} {said}")
        yield from [f"{'; '.join(others)}."] * bool(others)

    def _source(self, readings: Mapping[str, Reading]) -> str | None:
        name = self.criteria[0].metric
        total = readings[name].totals[0]
        if self.assume == "no-spillover" or total.arm or not (rest := total.spillover):
            return None
        scale = total.lift / total.estimate if total.lift and total.estimate else None
        own, others = (percent(x * scale) if scale else number(x) for x in (total.direct or 0, rest[0]))
        return roles_sentence(self.found[name].analysis.result.rows) or (
            f'Of the change in "{name}", {own} comes from own treatment and {others} from the neighbours\', '
            "which an ordinary readout cannot see."
        )
