"""Checks that need no statistic of their own. They always run, and speak only to warn or to note."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence

from snipe_spark.analysis.dependence import COSTLY_PAIRS
from snipe_spark.analysis.estimate import Estimate
from snipe_spark.analysis.variance import PLAIN_ONLY
from snipe_spark.checks.base import Check, Evidence, Verdict
from snipe_spark.core.privacy import private
from snipe_spark.inputs.caps import Cap
from snipe_spark.options.definitions import Options
from snipe_spark.output.row import Row
from snipe_spark.output.wording import number

FEW_SOURCES = 50
FEW_DEGREES_OF_FREEDOM = 10
DENSE_SHARE = 0.1
DIRECT_EFFECTS = (
    "Each `direct` row is the mean effect, over all users, of treating a unit alone; its estimators differ "
    "only in how much noise they remove. A difference in means is that of own treatment among the exposed, "
    "with the others treated as they were in the test."
)
_TOP = 5
_WIDE_REACH = 0.5
_LISTED = 3


class Caution(Check):
    runs = "always"

    def verdicts(self, evidence: Evidence) -> Iterable[Verdict]:
        return (Verdict("warn", each) if isinstance(each, str) else each for each in self.sentences(evidence))

    @abstractmethod
    def sentences(self, evidence: Evidence) -> Iterable[str | Verdict]:
        """Its warnings, and any notes."""


class Reading(Caution):
    name = "reading"

    def sentences(self, evidence: Evidence) -> Iterable[str | Verdict]:
        remarks = [*self.network.remarks, *self.columns.measures.remarks]
        return [*self.network.notes, *(Verdict("note", remark) for remark in remarks)]


class FewSources(Caution):
    name = "sources"

    def sentences(self, evidence: Evidence) -> Iterator[str]:
        facts = self.network.people.facts
        noun = self.design.noun if self.design.grouped else "sources"
        if facts.randomised < FEW_SOURCES:
            yield (
                f"Only {facts.randomised} {noun} were randomised. With so few, the interval cannot be "
                "trusted."
            )
        elif (reach := self.network.mean_degree / facts.sources) > DENSE_SHARE and self.network.facts.given:
            yield (
                f"The graph is dense: a unit depends on {reach:.0%} of all randomised users on average. The "
                "interval cannot be trusted. If the edges have weights, keep the ties that matter with "
                "--weight and --strongest."
            )
        yield from self.columns.measures.notes


class Assumptions(Caution):
    name = "assumptions"

    def sentences(self, evidence: Evidence) -> Iterator[str | Verdict]:
        options = self.options
        warnings, notes = self.design.remarks(self.network.people.facts, options.beta)
        yield from warnings
        yield from (Verdict("note", note, narrows=True) for note in [*notes, *self._edges_left_out()])
        yield from (Verdict("note", note) for note in self._left_out())
        yield from cap_remarks(options, self.columns.measures.caps)
        yield from (Verdict("note", each.assumes) for each in self.analysis_plan.estimators if each.assumes)
        if "direct" in self.analysis_plan.estimands and len(self.analysis_plan.estimators) > 1:
            yield Verdict("note", DIRECT_EFFECTS)
        if options.looks > 1:
            yield Verdict(
                "note",
                f"The intervals and p-values allow for {options.looks:,} looks, so they hold whichever "
                "look the test is stopped at.",
            )
        if (
            options.weight
            and "tte" in self.analysis_plan.estimands
            and not (ties := self.analysis_plan.ties).exposure
        ):
            missing = "bands of tie strength or " if not (self.network.band_starts and ties.additive) else ""
            yield Verdict(
                "note",
                f"These options cannot give {missing}a weighted-exposure row. Both need β = 1, one hop and "
                "no clusters, and weighted exposure needs independent assignment over the whole graph.",
            )

    def _edges_left_out(self) -> Iterator[str]:
        if self.network.drops_ties:
            yield "Effects are taken to travel along the ties that were kept, and not along the weaker ones."
        if not (self.options.self_loops or self.network.people.two_sided):
            yield "With --no-self-loops, a unit's own treatment is taken to have no effect on it."

    def _left_out(self) -> Iterator[str]:
        numbers = [x for x in self.columns.measures.covariates if x.is_a_number]
        if len(numbers) > len(self.columns.averaged) > 0 and self.columns.surrounding:
            yield (
                f"The prediction takes logs and neighbours' means of {len(self.columns.averaged)} "
                f'covariates, up to "{self.columns.averaged[-1].name}" by name. The others count as they are.'
            )


def cap_remarks(options: Options, caps: Mapping[str, Cap]) -> Iterator[str | Verdict]:
    if not caps:
        return
    listed = "; ".join(
        f'"{name}" at {"" if cap.bottom is None else f"{number(cap.bottom)} and "}{number(cap.top)}, '
        f"{'from the pre-period, ' if cap.from_past else ''}"
        f"which removed {cap.removed:.1%} of its total"
        for name, cap in caps.items()
    )
    flag = f"--cap {options.cap:g}" if options.cap else f"--cap-tails {options.cap_tails:g}"
    yield Verdict(
        "note",
        f"{flag} changes the estimand: this is the effect on the capped outcome ({listed}), and leaves "
        "out whatever treatment does beyond the cap.",
        narrows=True,
    )
    for name, cap in caps.items() if options.cap else ():
        if cap.zeros > 0.5 and cap.removed > 0.5:
            yield (
                f'{flag} erases {cap.removed:.0%} of "{name}", as {cap.zeros:.1%} of its values are '
                f"zero. Use --cap-tails {options.cap:g}, which takes its quantiles among the others."
            )


def is_concentrated(estimate: Estimate) -> bool:
    df = estimate.components.df if estimate.components else None
    top_share = sum(source.square for source in estimate.largest[:_TOP])
    return df is not None and (df < FEW_DEGREES_OF_FREEDOM or top_share > 0.5)


class Concentration(Caution):
    name = "concentration"

    def sentences(self, evidence: Evidence) -> Iterator[str]:
        leading = (
            target
            for target in self.analysis_plan.shown
            if target.label.estimator == self.analysis_plan.estimators[0].name
        )
        if concentrated := [
            target for target in leading if is_concentrated(evidence.found.estimates[target])
        ]:
            top = evidence.found.estimates[concentrated[0]].largest
            rows = list(map(evidence.row, concentrated))
            example = private(f", above all id {top[0].id}", "") if top else ""
            yield (
                f"A few randomised users carry most of the variance of {_listed(rows)}{example}. The "
                "interval leans on them and may be too narrow."
            )
            units = evidence.found.estimates[concentrated[0]].counts.units
            if (
                top
                and concentrated[0].segment is None
                and (reach := top[0].units_reached / units) > _WIDE_REACH
            ):
                yield (
                    f"One user{private(f', id {top[0].id},', '')} reaches {reach:.0%} "
                    "of the units. The test shows that user in only one arm, and too few other units to say "
                    "what these would have done, so the interval is wide. To estimate the launch with that "
                    "user held as they are, give --p a column that holds their own treatment, 0 or 1."
                )


class Variances(Caution):
    name = "variance"

    def sentences(self, evidence: Evidence) -> Iterator[str | Verdict]:
        options = self.options
        pairs = max(evidence.found.estimates[target].counts.pairs for target in self.analysis_plan.shown)
        paired = not (options.reduces or "pairs" in self.design.obstacles)
        if paired and options.variance == "auto" and options.max_pairs < pairs <= COSTLY_PAIRS:
            yield (
                f"The graph has {pairs:,} pairs of dependent units, more than max_pairs "
                f"({options.max_pairs:,}), so the interval falls back from `robust` to `exposure`, which "
                "needs no pairs."
            )
        others = {row.variance_method for row in evidence.rows} - {options.variance, "welch", None}
        if options.variance in PLAIN_ONLY and others:
            yield (
                f"The variance `{options.variance}` applies only to plain SNIPE's total effect. Other rows "
                f"use `{min(map(str, others))}`."
            )


class Nulls(Caution):
    name = "nulls"

    def sentences(self, evidence: Evidence) -> Iterator[str | Verdict]:
        rows = [row for row in evidence.rows if row.outcome not in self.analysis_plan.hidden]
        for note in dict.fromkeys(row.note for row in rows if row.note and not row.role):
            affected = [row for row in rows if row.note == note]
            estimators = list(dict.fromkeys(row.estimator for row in affected))
            sentence = f"{', '.join(estimators)} for {_listed(affected)}: {note}."
            # Only a gap in the leading estimator's own numbers endangers the answer.
            asked = [row for row in affected if row.estimand in self.analysis_plan.estimands]
            asked = [row for row in asked if (row.estimand, row.estimate) != ("spillover", 0)]  # no ties
            leading = evidence.rows[0].estimator in estimators and not all(row.std_error for row in asked)
            yield sentence if leading else Verdict("note", sentence)


def _listed(rows: Sequence[Row]) -> str:
    names = list(
        dict.fromkeys(
            f'"{row.outcome}"' + (f" in segment {row.segment}" if row.segment is not None else "")
            for row in rows
        )
    )
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")
