"""Runs the passes over the events and the coins of a test in places, for any number of targets at once."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from snipe_spark.analysis.credits import Credited, Tally, Totals, parts_of
from snipe_spark.analysis.derived import Derived
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.places.credits import OWN, CoinFacts, Crediting, Family
from snipe_spark.analysis.places.events import Placing, Seen
from snipe_spark.analysis.places.history import History
from snipe_spark.analysis.places.line import Line
from snipe_spark.analysis.places.prediction import Examples, Forecast
from snipe_spark.analysis.places.running_totals import running_totals
from snipe_spark.analysis.places.scores import Part, Scoring
from snipe_spark.analysis.targets import Target
from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.privacy import private
from snipe_spark.core.times import DAY
from snipe_spark.inputs.faults import Refuser
from snipe_spark.inputs.logs.events import Events
from snipe_spark.inputs.places.coins import Coins
from snipe_spark.network.samples import Sample
from snipe_spark.options.durations import duration, duration_text

log = logging.getLogger(__name__)
_MOST_FITTED = 20_000  # coins
_HIDDEN = 0.01  # of the time


class PlacePasses:
    """Credits the coins when it is made."""

    def __init__(
        self, model: Model, coins: Coins, events: Events, requests: str | None, derived: Sequence[Derived]
    ):
        """`requests` is the key of the events' column that names each one's request."""
        options = model.options
        self.model = model
        self.coins = coins
        self._series = [each.name for each in model.columns.measures.outcomes]
        self.reach = coins.period if options.reach is None else duration("reach", options.reach)
        self.own = 0 if coins.period else OWN if requests else None
        step = self.reach or coins.period
        self.longer = self.reach + step
        others = {step // 2, self.longer} if options.checks else set()
        self.reaches = sorted({self.own or 0, self.reach, *others})
        window = events.window
        usual = coins.period + self.reach
        self.line = Line.of(
            len(coins.places), window.start, window.end, coins.logged_since, usual, len(self._series)
        )

        log.info("Summing the events of each stretch")
        engine = model.network.engine
        people = model.network.people
        share = min(1.0, _MOST_FITTED / coins.table.size)
        crediting = Crediting(
            people.design, model.columns.measures, self.line, self.reaches, share, engine.threads
        )
        named = (requests, coins.key) if requests else None
        placing = Placing(
            events.reader, coins.places, self.line, self._series, named, engine.budget, engine.threads
        )
        asking = people.members.flat_map(lambda x: [x] if len(x.rows) else []).map(crediting.asking).pin()
        answers, seen = running_totals(
            engine,
            asking.map(lambda each: (each.block, each.points)),
            asking.total(lambda each: len(each.points)),
            events.table.rows.in_runs(placing.placed),
            len(self._series),
        )
        self.seen: Seen = seen
        events.refuse_faults(seen and seen.facts)
        homes = asking.map(lambda each: (each.block, each))
        summed, facts = (
            engine.shuffle([homes, answers], people.count, tasks=people.count)
            .map(crediting.summed)
            .pin_with(lambda x: x[1], afresh=True)
        )
        assert facts
        self.facts: CoinFacts = facts
        self._refuse_faults()

        log.info("Predicting them from each place's past")
        self._histories = [History(self.line, each) for each in seen.binned]
        families = list(self._families(derived, share)) if options.adjust else []
        own = np.delete(facts.own.sum(axis=0), -2) if options.adjust else None
        self._residuals = (
            summed.map(lambda each: each[0]).map(partial(crediting.residuals, families, own)).pin()
        )

    def is_identified(self, reach: int) -> bool:
        return self.facts.hidden.get(reach, 0) <= _HIDDEN * self.facts.lengths[self.reaches[0]]

    def _refuse_faults(self) -> None:
        options = self.model.options
        assert self.seen.facts
        if options.unknown_ids == "error" and not options.only:
            Refuser(self.seen.facts.within, "events of the window")(
                self.seen.elsewhere,
                "a place that the exposures do not name",
                "Write each place alike in both tables. If those places were outside the test, use "
                f"{option('unknown_ids', 'ignore')}.",
            )
        self.coins.refuse_misspelled(self.seen.events > 0)
        if not self.facts.own[:, -1].sum():
            raise InputError("No row of the exposures is within --start and --end.")
        lowest, highest = self.facts.segments
        if len(mixed := np.flatnonzero(lowest < highest)):
            example = private(f" (for example {self.coins.places[mixed[0]]})", "") if options.place else ""
            raise InputError(
                f'Column "{options.by}" changes within a place{example}. A place must stay in one segment.'
            )
        if not self.is_identified(self.reach):
            share = self.facts.hidden[self.reach] / self.facts.lengths[0]
            raise InputError(
                f"The schedule treats a fixed number of each block, and for {share:.0%} of the time a reach "
                f"of {duration_text(self.reach)} takes in a whole block. What carries over cannot then be "
                "told from a period's own treatment. If nothing carries over, use --reach 0; if only the "
                "last block is too short, end before it with --end. Next time use longer blocks, or "
                "draw each period independently, as `snipe assign --period` does."
            )

    def _families(self, derived: Sequence[Derived], share: float) -> Iterator[Family]:
        """Parts of one metric share their predictors, so that their errors cancel."""
        names = dict.fromkeys(
            next((x.parts for x in derived if name in x.parts), (name,)) for name in self._series
        )
        time = self.line.places * (self.line.end - self.line.start)
        for series in ([self._series.index(name) for name in parts] for parts in names):
            histories = [self._histories[k] for k in series]
            forecasts = {}
            for reach in (each for each in self.reaches if each != OWN):
                usual = max(self.coins.period + reach, self.line.width)
                forecast = Forecast(self.line, histories, min(len(series), 2), usual, not self.facts.together)
                samples = [each[reach].of(series) for each in self.facts.sample or ()]
                samples += [forecast.rehearsed(each.stretches) for each in samples if self.coins.period]
                distinct = min(1.0, time / max(share * self.facts.lengths[reach], 1))
                forecasts[reach] = forecast, forecast.fitted(Examples.together(samples), distinct)
            yield Family(series, forecasts)

    def observed(self, segment: int | None = None) -> tuple[Array, float]:
        """Each series' total over the time that the test covers, and the days of one place that make that."""
        if self.coins.period:
            own = self.facts.own.sum(axis=0) if segment is None else self.facts.own[segment]
            return own[:-2], own[-2] / DAY
        places = np.flatnonzero((self.facts.segments[1] == segment) | (segment is None))
        return self.of_the_window(places), len(places) * (self.line.end - self.line.start) / DAY

    def of_the_window(self, places: Array) -> Array:
        return np.array(
            [x.between(places, self.line.first_bin, self.line.bins).sum() for x in self._histories]
        )

    def credited(
        self, model: Model, targets: Mapping[Sample, Sequence[Target]], tallies: Sequence[Tally]
    ) -> Iterator[Credited]:
        """The route of places."""
        series = {model.columns.outcome(k, 0): k for k in range(len(self._series))}
        components = {x: parts_of(own) for x, own in targets.items() if self.observed(x.segment)[1]}
        parts = {x: [Part(series[each.column], each.weight) for each in own] for x, own in components.items()}
        scoring = Scoring(model.network.design, model.columns.measures, parts, self.reach, self.own)
        runs = self._residuals.flat_map(scoring.runs)
        sums = runs.total(scoring.sums)
        totals = {}
        for sample, own in parts.items():
            observed, days = self.observed(sample.segment)
            levels = np.array([each.weight.constant * observed[each.series] for each in own])
            # A request is in force for an instant, so its own events are scaled by how many come in a day.
            requests = self.facts.own[slice(None) if sample.segment is None else sample.segment, -1].sum()
            scale = 1.0 if self.coins.period else requests / days / DAY
            arms = sums[sample, "arms"] * scale ** np.arange(3)
            totals[sample] = Totals(
                means=dict(
                    zip(components[sample], ((sums[sample, "scores"] + levels) / days).tolist(), strict=True)
                ),
                sizes=np.full(len(own), days),
                units=max(round(days), 1),
                arms={} if self.own is None else {column: arms[k] for column, k in series.items()},
            )
        yield Credited(list(targets), totals, runs.map(scoring.credits), lambda linear, pairs: {})
