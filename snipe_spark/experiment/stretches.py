"""Follows a metric by the time since exposure, in the same pass over the events and their parties."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from snipe_spark.analysis.change import change_in_total
from snipe_spark.analysis.derived import Derived
from snipe_spark.analysis.estimands import target_of
from snipe_spark.analysis.estimate import Findings
from snipe_spark.analysis.hypotheses import Metric
from snipe_spark.analysis.parties.analysis_plan import PartyAnalysisPlan
from snipe_spark.analysis.parties.passes import per_user
from snipe_spark.analysis.parties.series import Series, events_of
from snipe_spark.analysis.targets import Target
from snipe_spark.experiment.derived_rows import DerivedRows
from snipe_spark.experiment.result_rows import Analysis, OverTime, row_of, silences, total_row
from snipe_spark.inputs.logs.timeline import EXPOSED, LATER, Timeline
from snipe_spark.options.definitions import Options
from snipe_spark.output.result import Result

# The later half has the lift of all the time after exposure just if it has that of the earlier half.
_STRETCHES = LATER, EXPOSED


class Followed:
    """The first metric. One that saturates has another lift in less time, so its events test for a change."""

    def __init__(self, options: Options, derived: Sequence[Derived]):
        self.derived = next((each for each in derived if each.parts[0] == options.outcome[0]), None)
        self.parts = self.derived.parts if self.derived else options.outcome[:1]
        saturating = per_user(options)
        self.tested = tuple(events_of(name) if name in saturating else name for name in self.parts)
        names = dict.fromkeys([*self.parts, *self.tested])
        self.series = [Series(name, stretch=each) for name in names for each in _STRETCHES]


class Stretches:
    def __init__(self, analysis_plan: PartyAnalysisPlan, timeline: Timeline, followed: Followed):
        self._analysis_plan = analysis_plan
        self._timeline = timeline
        estimator = analysis_plan.parties

        def places(name: str) -> tuple[int, int]:
            one, other = (analysis_plan.passes.series.index(Series(name, stretch=x)) for x in _STRETCHES)
            return one, other

        first = [each for each in analysis_plan.overall if each.outcome == 0]
        outcomes = [place for name in followed.parts[:2] for place in places(name)]
        self._hypotheses = [replace(x, metric=Metric(outcome)) for outcome in outcomes for x in first]
        self._questions = list(map(estimator.ask, self._hypotheses))
        metric = followed.derived
        self._derived = DerivedRows(analysis_plan, [metric.during(x) for x in _STRETCHES] if metric else [])
        for question in self._derived.questions(estimator):
            self._derived.add_total(question)
            self._derived.add(question.targets("direct"))
        if metric:
            tested = (replace(metric, parts=followed.tested).during(each) for each in _STRETCHES)
            self._change = self._derived.change(estimator, *tested)
        else:
            time = timeline.shares(None)
            self._change = change_in_total(
                estimator, first, places(followed.tested[0]), (time[LATER], time[EXPOSED])
            )

    @property
    def targets(self) -> list[Target]:
        own = [target_of(each, name) for each in self._questions for name in ("tte", "lift", "direct")]
        return own + self._derived.targets + self._change.targets

    def added_to(self, whole: Analysis, found: Findings) -> Analysis:
        rows = [total_row(found, each) for each in self._questions]
        rows += [row_of(found, target_of(each, "direct")) for each in self._questions]
        analysis = whole._replace(
            result=Result(rows + self._derived.rows(found), {}, {}, []),
            silences=silences(self._analysis_plan.parties, self._hypotheses, found),
            change=self._change.p_value(found),
        )
        analysis = self._derived.completed(analysis, found)
        table = self._analysis_plan.passes.whole
        assert table
        over_time = OverTime(self._timeline, self._timeline.shares(table.gathered.control_events), analysis)
        return whole._replace(over_time=over_time, lacking=analysis.lacking)
