"""Runs the passes over the events and their parties, for any number of targets at once."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.credits import Credited, Tally, Totals, parts_of
from snipe_spark.analysis.derived import Derived
from snipe_spark.analysis.linearised import Linearised
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.parties.credits import Crediting, PartyFacts
from snipe_spark.analysis.parties.locating import FEW, Locating
from snipe_spark.analysis.parties.party_matrix import ordered_pairs
from snipe_spark.analysis.parties.per_user import PerUser
from snipe_spark.analysis.parties.prediction import Family, Fitted, Predictor
from snipe_spark.analysis.parties.scores import Part, credits_of, first_order_sums, runs_of
from snipe_spark.analysis.parties.series import EVERY_EVENT, PERIODS, Series, Term, events_of, read_as
from snipe_spark.analysis.parties.table import Gathered, Gathering
from snipe_spark.analysis.parties.ties import Ties, tie_sums
from snipe_spark.analysis.targets import Component, Target
from snipe_spark.analysis.variance import Dependence
from snipe_spark.core.arrays import Array
from snipe_spark.core.summary import Summary
from snipe_spark.designs.base import LAUNCH, Design
from snipe_spark.engines.base import Dataset, Group, rows_of
from snipe_spark.engines.partitioning import is_sampled
from snipe_spark.inputs.caps import Cap
from snipe_spark.inputs.logs.events import Events
from snipe_spark.inputs.logs.timeline import ENTERED, WINDOW, Timeline
from snipe_spark.inputs.measures import Measures
from snipe_spark.network.blocks import codes
from snipe_spark.network.samples import Sample
from snipe_spark.options.definitions import Options
from snipe_spark.options.metrics import EventMetric
from snipe_spark.stats.scores import ScoreSummary

log = logging.getLogger(__name__)
_MOST_PAIRS = 1_000_000  # ordered. Past so many, the pairs are those of a sample of the sources
_LEAST_FOLLOWED = 3000  # sources, as the prediction is fitted on those whose pairs are known
_NARROW = 16  # columns of a table that the engine can share
_MOST_PASSES = 16  # over the events
_FEW_METRICS = 4  # with more, a batch has fewer rows
_LEAST_IDLE = 20, 0.02  # users with no event that are to be expected, and their share


@dataclass
class Table:
    """Of some series, once the predictor is fitted."""

    blocks: Dataset[Fitted]
    gathered: Gathered
    facts: PartyFacts
    balance: dict[tuple[Series, int], ScoreSummary]
    triggered: bool  # the exposures hold only those who had an event
    ties: Ties | None = None


def _expected_idle(activity: Array) -> Array:
    """The users with no event that those with one and two imply (Chao, 1987)."""
    _, one, two, _ = activity.T
    return np.asarray(one * (one - 1) / (2 * (two + 1)))


def expects_idle_users(activity: Array | None) -> Array:
    assert activity is not None
    least, share = _LEAST_IDLE
    return np.asarray(_expected_idle(activity) >= np.maximum(least, share * activity.sum(axis=1)))


def is_triggered(activity: Array | None) -> bool:
    """Whether nobody lacks an event, though many should."""
    assert activity is not None
    none, one, _, _ = activity.T
    return bool(
        (expects_idle_users(activity) & (none < 0.05 * np.minimum(_expected_idle(activity), one))).any()
    )


def per_user(options: Options) -> dict[str, EventMetric]:
    """The metrics that are no sums over events."""
    capping = options.cap or options.cap_tails
    return {x.name: x for x in options.event_metrics if x.counts_once or (capping and x.capped)}


def _twins(options: Options, per_user: Mapping[str, EventMetric]) -> dict[str, str]:
    """For each series that has the very values of an earlier one: that one's name. Only it is summed."""
    values: dict[str, object] = {}
    for each in options.event_metrics:
        if each.name in per_user:
            values[each.name] = each._replace(name="")
        kind = "count" if each.kind in ("any", "days") else each.kind
        if kind != "up to":
            values[events_of(each.name) if each.name in per_user else each.name] = (
                kind,
                each.column,
                each.where,
            )
    first = {key: name for name, key in reversed(values.items())}
    return {name: first[key] for name, key in values.items() if first[key] != name}


def _in_passes(series: Sequence[Series], fit: Callable[[int], bool]) -> list[Sequence[Series]]:
    """Reading the events again for each few series is quicker than joining them to their users."""
    at_once = next((count for count in range(len(series), 0, -1) if fit(count)), 0)
    if not at_once or len(series) > _MOST_PASSES * at_once or any(x.segment is not None for x in series):
        return [series]
    return [series[start : start + at_once] for start in range(0, len(series), at_once)]


class Changes(NamedTuple):
    """For some metrics, from what the options ask."""

    orders: Mapping[str, int] = {}
    unadjusted: Collection[str] = ()


@dataclass
class Passes:
    """What one analysis of the events finds."""

    model: Model
    events: Events
    series: Sequence[Series] = ()  # what each of the model's outcomes sums
    timeline: Timeline | None = None
    derived: Sequence[Derived] = ()
    changes: Changes = field(default_factory=Changes)
    whole: Table | None = field(default=None, init=False)  # of the series that are not of one segment

    def __post_init__(self) -> None:
        people = self.model.network.people
        self.events = self.events.among(people.members.map(rows_of), people.key)
        self._locating = Locating(self.events.window, people.key, self.timeline, people.design.grouped)
        asked = {each.metric for each in self.series}
        self._per_user = {name: x for name, x in per_user(self.model.options).items() if name in asked}
        self._removals = None
        self._twins = _twins(self.model.options, self._per_user)
        if metrics := [each for name, each in self._per_user.items() if name not in self._twins]:
            engine = self.model.network.engine
            partners = {x.name: min(self.order(x.name), FEW) - 1 for x in metrics}
            self._removals = PerUser(
                engine, self.events, self._locating, self._users(0), people.load.rows, metrics, partners
            )

    @property
    def caps(self) -> Mapping[str, Cap]:
        found = self._removals.caps if self._removals else {}
        return {x: found[own] for x in self._per_user if (own := self._twins.get(x, x)) in found}

    def order(self, metric: str | None) -> int:
        return self.changes.orders.get(str(metric), self.model.options.beta)

    def additive(self, metric: str) -> str:
        return events_of(metric) if metric in self._per_user else metric

    def _predictors(self, series: Series) -> tuple[Series, ...]:
        """The series whose pasts predict it. Parts of one metric share them, so their errors cancel."""
        name = str(series.metric)
        names = next((x.leading for x in self.derived if name in x.parts), (name, self.additive(name)))
        return tuple(Series(each, series.segment) for each in dict.fromkeys(names))

    def _users(self, share: float) -> Dataset[pa.Table]:
        people = self.model.network.people
        measures = self.model.columns.measures
        return people.members.map(
            partial(_users, people.design, measures, self.timeline, people.count, share)
        )

    @cached_property
    def share(self) -> float:
        """Of the sources, whose pairs are followed."""
        events = self.events.count()
        roles = self.events.roles
        most = max(FEW, self.model.options.beta)
        pairs = events * roles * (roles - 1)
        if self.events.may_hold_lists and events * most * (most - 1) > _MOST_PAIRS:
            pairs = max(pairs, self.events.of_metrics(()).batches.reduce(partial(ordered_pairs, most)) or 0)
        return min(
            1.0, max(_MOST_PAIRS / max(pairs, 1), _LEAST_FOLLOWED / self.model.network.people.facts.sources)
        )

    def _sent(
        self, summed: Sequence[Series], terms: Sequence[Term], share: float
    ) -> Iterator[Dataset[tuple[int, object]]]:
        """The members' sums of the events, and then those of the rows that stand for the other metrics."""
        engine = self.model.network.engine
        people = self.model.network.people
        windowed = {None, *(part for each in self.derived for part in each.parts[len(each.leading) :])}
        crediting = Crediting(
            locating=self._locating,
            design=people.design if people.treated else None,
            series=[each for each in summed if each.metric not in self._per_user],
            windowed=windowed,
            checks=self.model.options.checks,
            terms=terms,
            blocks=people.count,
            threads=engine.threads,
        )
        users = self._users(share)
        columns = PERIODS * self.events.roles + len(terms)

        def size(series: int) -> int:
            return max(people.load.rows, people.load.rows * series * columns // _NARROW)

        full = engine.budget.edges // 2 * engine.threads
        usual = replace(crediting, terms=[term for term in terms if term[1] <= self.model.options.beta])
        actors = crediting.in_segments if all(each.segment is not None for each in summed) else None
        for place, some in enumerate(_in_passes(usual.series, lambda count: engine.can_share(size(count)))):
            metrics = {str(each.metric) for each in some}
            # A batch has a column for each metric, whatever the segments.
            rows_at_once = full * _FEW_METRICS // max(_FEW_METRICS, len(metrics))
            if engine.can_share(size(len(some))):  # each batch has sums for all members, so it may be as long
                rows_at_once = max(rows_at_once, people.load.rows)
            events = self.events.of_metrics([*map(read_as, metrics)]) if place else self.events
            work = replace(usual, series=some, describes_events=not place).messages
            yield events.beside(engine, users, size(len(some)), rows_at_once, work, actors)
        for metric in self._per_user:
            if self._removals and (own := [each for each in summed if each.metric == metric]):
                yield self._removals.credited(replace(crediting, series=own), users, size(len(own)), full)

    def table(self, series: Sequence[Series], terms: Sequence[Term]) -> Table:
        log.info("Summing the events of each party")
        network = self.model.network
        options = self.model.options
        engine = network.engine
        people = network.people
        measures = self.model.columns.measures
        roles = self.events.roles
        behind = [Series(self.additive(str(x.metric))) for x in series if x.segment is None]
        series = list(
            dict.fromkeys([*series, *behind, *(x for each in series for x in self._predictors(each))])
        )
        plain = (
            Series(self.additive(x.name))
            for x in options.event_metrics
            if x.kind in ("count", "any", "days") and not x.where
        )
        counts = None if self.whole else next((each for each in plain if each in series), EVERY_EVENT)
        wanted = (each.whole for each in [*series, counts] if each)
        originals = {
            x: x._replace(metric=self._twins.get(str(x.metric), x.metric) if x.metric else None)
            for x in wanted
        }
        summed = list(dict.fromkeys(originals.values()))
        share = self.share if people.treated else 0.0
        tested = {Series(self.additive(x)) for x in options.outcome}
        members = people.members.map(lambda group: (group.block, group))
        gathering = Gathering(
            people.design, measures, series, originals, tested, roles, counts, self.timeline
        )
        arrived = engine.stream([members, *self._sent(summed, terms, share)], people.count).map(
            gathering.block
        )
        found, gathered = arrived.pin_with(lambda item: item[1], afresh=True)
        assert gathered
        facts = gathered.facts or PartyFacts()
        copies = (
            (x, term, sums)
            for x, y in originals.items()
            for (of, term), sums in facts.totals.items()
            if of == y
        )
        facts = replace(facts, totals={(x, term): sums for x, term, sums in copies})
        if counts:
            self.events.refuse_faults(facts.events)

        log.info("Predicting them from the time before the test")
        blocks = found.flat_map(lambda item: [item[0]] if item[0] else [])
        levels = {each: total / people.facts.sources for each, total in gathered.levels.items()}
        sources = (people.facts.randomised or people.facts.sources) * (share or 1)
        predictor = Predictor(
            people.design,
            people.treated,
            roles,
            levels,
            {x: self._predictors(x) for x in levels},
            sources,
            share or 1.0,
            self.timeline,
            engine.threads,
        )
        checked = people.treated and options.checks
        fits = blocks.total(
            lambda block: _Fits(predictor.grams(block), predictor.balance(block) if checked else {})
        )
        triggered = self.whole.triggered if self.whole else people.treated and is_triggered(gathered.activity)
        adjusted = {
            x for x in series if options.adjust and not triggered and x.metric not in self.changes.unadjusted
        }
        shares = blocks.flat_map(partial(predictor.shared, people.count))
        homes = blocks.map(lambda block: (block.block, block._replace(shared={})))
        with_partners = engine.shuffle([homes, shares], people.count)
        fitted = with_partners.map(partial(predictor.fitted, fits.grams, adjusted)).pin(afresh=True)
        paired = [each for each in series if each.stretch == WINDOW]
        ties = (
            tie_sums(engine, people.design, fitted, paired, tested if checked else (), people.count, share)
            if share
            else None
        )
        return Table(fitted, gathered, facts, fits.balance, triggered, ties)

    def credited(
        self, model: Model, targets: Mapping[Sample, Sequence[Target]], tallies: Sequence[Tally]
    ) -> Iterator[Credited]:
        """The parties' route. A pass takes as many segments as a worker has room for."""
        network = model.network
        columns = len({each.whole for each in self.series}) * PERIODS * self.events.roles
        room = max(
            1, network.engine.budget.cells * network.people.count // (network.people.load.rows * columns)
        )
        samples = sorted(targets, key=lambda sample: sample.segment is not None)
        for start in range(0, len(samples), room):
            with network.engine.scope() if len(samples) > room else nullcontext():
                yield self._credited({x: parts_of(targets[x]) for x in samples[start : start + room]})

    def _part(self, component: Component, segment: int | None) -> Part:
        columns = self.model.columns
        series = {columns.outcome(k, 0): each for k, each in enumerate(self.series)}
        own = series[component.column]._replace(segment=segment)
        return Part(own, component.weight, own.metric in self.changes.unadjusted)

    def units(self, table: Table, segment: int | None) -> float:
        """A slice that lacks the others' rows stands for them too."""
        people = self.model.network.people
        rows, stood_for = table.gathered.sizes[segment]
        return float(stood_for if people.design.sampled and not people.facts.outside else rows)

    def _credited(self, components: Mapping[Sample, Sequence[Component]]) -> Credited:
        design = self.model.network.design
        draws = design.draws(pa.schema(design.carried).empty_table())
        parts = {x: [self._part(each, x.segment) for each in own] for x, own in components.items()}
        every = [part for own in parts.values() for part in own]
        terms = list(
            dict.fromkeys(term for part in every for term, c in part.joint_terms(draws).items() if c)
        )
        table = self.table(list(dict.fromkeys(part.series for part in every)), terms)
        self.whole = self.whole or table

        log.info("Scoring the parties")
        runs = table.blocks.flat_map(partial(runs_of, design))
        sums = dict(zip(every, runs.total(partial(first_order_sums, design, every)).tolist(), strict=True))
        for part in sums:
            sums[part] += part.weight.constant * table.facts.total(part.series)
            sums[part] += sum(
                c * table.facts.total(part.series, x) for x, c in part.joint_terms(draws).items()
            )
        totals = {}
        for sample, own in parts.items():
            units = self.units(table, sample.segment)
            named = dict(zip(components[sample], own, strict=True))
            totals[sample] = Totals(
                means={component: sums[part] / units for component, part in named.items()},
                sizes=np.full(len(own), units),
                units=round(units),
                arms={
                    x.column: arms
                    for x, part in named.items()
                    if (arms := table.gathered.arms.get(part.series)) is not None
                },
            )
        credits = runs.map(partial(credits_of, design, parts)).flat_map(iter)
        return Credited(list(parts), totals, credits, partial(self._covariances, table, parts))

    def _covariances(
        self,
        table: Table,
        parts: Mapping[Sample, Sequence[Part]],
        linear: Mapping[Sample, Linearised],
        pairs: int,
    ) -> dict[Sample, dict[int, Dependence]]:
        """What two parties' scores share. It only ever widens the interval."""
        found = {}
        for sample, asked in linear.items():
            covariances = np.zeros(len(asked.targets))
            for (series, contrast), covariance in table.ties.covariance.items() if table.ties else ():
                on_totals = [
                    [x.on_total(contrast) * (x.series == each) for each in series] for x in parts[sample]
                ]
                slopes = asked.gradients @ np.array(on_totals)
                covariances += np.maximum(((slopes @ covariance) * slopes).sum(axis=1), 0) / self.share
            found[sample] = {k: Dependence(covariance=each) for k, each in enumerate(covariances.tolist())}
        return found


@dataclass(frozen=True)
class _Fits(Summary):
    grams: dict[Family, Array]
    balance: dict[tuple[Series, int], ScoreSummary]


def _users(
    design: Design, measures: Measures, timeline: Timeline | None, blocks: int, share: float, group: Group
) -> pa.Table:
    rows = group.rows
    sources, of_row = design.sources(rows)
    carried = [name for name in (*design.carried, LAUNCH) if name in rows.column_names]
    found = {
        "id": rows["id"],
        "place": codes(group.block, np.arange(len(rows)), blocks),
        "source": codes(group.block, of_row, blocks),
        "segment": measures.segment_codes(rows),
        "sampled": is_sampled(sources["id"], share)[of_row],
    }
    if timeline:
        found[ENTERED] = timeline.entries(rows, timeline.period.start)
    return pa.table(found | {name: rows[name] for name in carried})
