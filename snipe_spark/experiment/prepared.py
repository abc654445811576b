"""An experiment's tables, read and joined once for any number of analyses."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

from snipe_spark.analysis.caching import AnalysisCache
from snipe_spark.analysis.parties.passes import per_user
from snipe_spark.analysis.support import refuse_unidentified
from snipe_spark.core.errors import InputError
from snipe_spark.designs.base import LAUNCH
from snipe_spark.designs.choice import design_of
from snipe_spark.experiment.by_parties import analyse_parties, of_parties, refuse_graph_options
from snipe_spark.experiment.by_places import analyse_places, population_of, refuse_other_options
from snipe_spark.experiment.expanding import expanded, refuse_underived
from snipe_spark.experiment.result_rows import Analysis, Extras, OverTime
from snipe_spark.experiment.run import analyse
from snipe_spark.inputs.edges import Edges
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.logs.exposure_log import ExposureLog
from snipe_spark.inputs.logs.timeline import EARLIER, EXPOSED, LATER, WINDOW, Stretch
from snipe_spark.inputs.places.coins import Coins, events_in_places, read_coins
from snipe_spark.inputs.preparing import PreparedTables, prepare
from snipe_spark.inputs.tables import Tables
from snipe_spark.inputs.users import UserTable
from snipe_spark.network.blocks import Network
from snipe_spark.network.build import build_network
from snipe_spark.network.launches import with_launch_segments
from snipe_spark.network.population import Population, load_population
from snipe_spark.options.definitions import Options
from snipe_spark.output.redaction import with_ids, without_ids
from snipe_spark.output.result import Result, combined
from snipe_spark.output.row import Row
from snipe_spark.stats.percentiles import FIRST_STEPS

log = logging.getLogger(__name__)

_DAILY_METRICS = 3
_MOST_REFINEMENTS = 5
_NO_EXTRAS = Extras()


def design_names(options: Options) -> list[str]:
    """Of the columns, beside the treatment, that say how a row was assigned."""
    named = [options.p, options.cluster, options.strata, options.enrolled, options.stage]
    return [name for name in (*named, *design_of(options).reads.values()) if isinstance(name, str)]


class Prepared:
    """The graph is joined when it is first needed, and so are the parties."""

    def __init__(
        self,
        inputs: Inputs,
        *,
        every_column: bool = False,
        scanned: ExposureLog | None = None,
        by_parties: bool = True,
        phased: Sequence[str] = (),
    ):
        """The users of a log that is being `scanned` are in the population.

        Unless `by_parties`, those only make the graph.

        The outcomes that are `phased` can be followed by the time since exposure.
        """
        self.by_parties = by_parties
        self.inputs = inputs
        self.engine = inputs.engine
        self.tables = Tables(inputs, design_names(inputs.options), every_column, phased)
        self._scanned = scanned
        self._cache = AnalysisCache(self.engine)
        self._will_recur = every_column  # those are loaded for calls to come
        self._network: Network | None = None

    @cached_property
    def loaded(self) -> PreparedTables:
        log.info("Reading and checking the units")
        loaded = prepare(self.tables, scanned=self._scanned)
        return loaded._replace(edges=loaded.edges or Edges.loops(loaded.units, loaded.options))

    @property
    def edges(self) -> Edges:
        assert self.loaded.edges
        return self.loaded.edges

    @property
    def network(self) -> Network:
        if self._network is None:
            with self.engine.scope(keep=True):
                network = self.joined(self.loaded.options)
                refuse_unidentified(network, self.loaded.options)
            self._network = network
        return self._network

    @cached_property
    def parties(self) -> Population:
        with self.engine.scope(keep=True):
            loaded = prepare(self.tables, sum_events=False, scanned=self._scanned)
            options = loaded.options
            width = 8 * (1 + len(options.parties)) * _series(options)
            return load_population(
                self.engine,
                loaded.units,
                None,
                replace(options, beta=1, outcome=options.outcome[:1]),
                0,
                treated=True,
                columns=width,
                with_outsiders=options.enrolled is not None,
            )

    @cached_property
    def coins(self) -> tuple[Coins, Population]:
        """Of a test in places."""
        with self.engine.scope(keep=True):
            coins = read_coins(self.tables)
            return coins, population_of(self.engine, coins)

    @property
    def has_ordinary_readout(self) -> bool:
        """In places: requests have one only if the events name them."""
        coins, _ = self.coins
        return bool(coins.period or events_in_places(self.tables, coins, False)[1])

    def joined(
        self,
        options: Options,
        columns: int = 0,
        *,
        with_outsiders: bool = False,
        launch: bool = False,
        units: UserTable | None = None,
    ) -> Network:
        loaded = self.loaded
        options = replace(options, two_sided=loaded.options.two_sided, undirected=loaded.options.undirected)
        size = self.edges.size * (1 + options.undirected)
        people = load_population(
            self.engine,
            units or loaded.units,
            loaded.sources,
            options,
            size,
            treated=True,
            columns=columns,
            with_outsiders=with_outsiders,
        )
        people = with_launch_segments(people, options) if launch else people
        return build_network(self.engine, self.edges, people, options, carry=(LAUNCH,) if launch else ())

    def analysed(self, options: Options, extras: Extras = _NO_EXTRAS) -> Analysis:
        """`options` may differ from those of the inputs in what is asked, and not in the experiment."""
        if extras.diagnose and not options.checks:
            raise InputError("--diagnose adds checks, so it does not go with --no-checks.")
        settings = self.inputs.paths | options.settings() | {"engine": self.engine.name}
        refuse_underived(options)
        by_parties = of_parties(options) if self.by_parties else ()
        others = tuple(name for name in options.outcome if name not in by_parties and not options.in_places)
        found = [self._refined(lambda x: x._by_places(options, extras))] if options.in_places else []
        if by_parties:
            if not others:
                refuse_graph_options(options)
            found.append(self._refined(lambda x: x._by_parties(replace(options, outcome=by_parties), extras)))
        if others:
            found.append(self._refined(lambda x: x._on_the_graph(replace(options, outcome=others), extras)))
        result = found[0].result
        if len(found) > 1 or options.totals != options.outcome:
            result = combined([each.result for each in found], options.outcome)
        means = {name: mean for each in found for name, mean in each.means.items()}
        assert result.provenance
        start, end = self.tables.window
        result = replace(
            result, settings=settings, provenance=replace(result.provenance, start=start, end=end)
        )
        return found[0]._replace(
            result=with_ids(result) if extras.diagnose else without_ids(result), means=means
        )

    def _refined(self, analyse_by: Callable[[Prepared], Analysis]) -> Analysis:
        """A percentile that lies beyond its first thresholds is estimated again, with further ones."""
        prepared = self
        for _ in range(_MOST_REFINEMENTS):
            if not (found := analyse_by(prepared)).lacking:
                break
            prepared = copy.copy(prepared)
            prepared.tables = prepared.tables.with_steps(found.lacking)
            prepared._network = None
            prepared._cache = AnalysisCache(self.engine)
            vars(prepared).pop("loaded", None)
        return found

    def _by_parties(self, options: Options, extras: Extras) -> Analysis:
        people = self.parties
        events = self.tables.events(checks=options.checks)
        assert events
        options = replace(options, confidence=options.level, reduce_variance=False, absorb=(), weight=None)
        options, extras = expanded(options, extras, self.tables, [WINDOW])
        with self.engine.scope():
            people = with_launch_segments(people, options)
            return analyse_parties(self.engine, people, events, options, extras, self.tables.period)

    def _by_places(self, options: Options, extras: Extras) -> Analysis:
        refuse_other_options(options, self.inputs.given)
        coins, people = self.coins
        events, requests = events_in_places(self.tables, coins, options.checks)
        options = replace(options, confidence=options.level, reduce_variance=False)
        options, extras = expanded(options, extras, self.tables, [WINDOW])
        with self.engine.scope():
            return analyse_places(self.engine, people, coins, events, requests, options, extras)

    def _on_the_graph(
        self, options: Options, extras: Extras, stretches: Sequence[Stretch] = (WINDOW,)
    ) -> Analysis:
        network = self.network
        said = []
        if options.parties and self.by_parties:
            graph = "the events before the start" if self.edges.derived else "the edges"
            names = ", ".join(f'"{name}"' for name in options.outcome)
            said = [
                f"{names} needs a column of the units, so it takes the graph route at order 1, with "
                f"{graph} as its graph."
            ]
            options = replace(options, beta=1)
        options = replace(options, parties=())
        with self.engine.scope():
            asked, extras = expanded(
                replace(options, confidence=options.level), extras, self.tables, stretches
            )
            found = analyse(network, asked, self.joined, extras, self._cache, will_recur=self._will_recur)
            days = self.by_day(options) if extras.report else []
        result = found.result
        result = replace(result, notes=said + result.notes, _illustrations=[*result._illustrations, *days])
        return found._replace(result=result, limits=[*said, *found.limits])

    def over_time(self, options: Options) -> OverTime | None:
        """Of one outcome on the graph. It takes an analysis of its own, as each stretch has its own past."""
        if not (entrants := self.tables.entrants):
            return None
        timeline = entrants.timeline
        shares = timeline.shares(self.loaded.units.control_events)
        if options.of_events != options.outcome:
            return OverTime(timeline, shares, None)
        stretches = (EARLIER, LATER, EXPOSED) if timeline.timed else (EARLIER, LATER)
        asked = replace(
            options,
            estimands=tuple(each for each in options.estimands if each != "gain"),
            by=None,
            launch_by=None,
            checks=False,
        )
        time = timeline.shares(None)
        extras = Extras(halves=(time[EARLIER], time[LATER]))
        return OverTime(timeline, shares, self._refined(lambda x: x._on_the_graph(asked, extras, stretches)))

    def by_day(self, options: Options) -> list[Row]:
        """For the report of a running test: the total of the first few metrics, up to each day."""
        names = [each.name for each in options.event_metrics if each.name in options.outcome][:_DAILY_METRICS]
        if not (self.loaded.logs and names and options.start and options.looks > 1):
            return []
        units = self.loaded.logs.units(names)
        days = {day: name for name in names for day in units.names if day.startswith(f"{name} to ")}
        units = replace(units, pasts={day: units.pasts[name] for day, name in days.items()})
        daily = replace(
            options,
            outcome=tuple(days),
            estimands=("tte",),
            denominator=None,
            by=None,
            launch_by=None,
            checks=False,
            confidence=options.level,
        )
        joined = partial(self.joined, units=units)
        rows = analyse(joined(daily), daily, joined, _NO_EXTRAS).result.rows
        return [
            replace(
                row,
                outcome=days[row.outcome],
                estimand="by-day",
                stage=row.outcome.removeprefix(f"{days[row.outcome]} to "),
            )
            for row in rows
            if (row.estimand, row.estimator) == ("tte", rows[0].estimator)
        ]


def _series(options: Options) -> int:
    """About how many the parties are credited with."""
    percentiles = sum(
        bool(each.percentile) for name, each in options.declared.items() if name in options.outcome
    )
    return (
        len(options.totals)
        + len(per_user(options).keys() & options.totals)
        + 2 * len(FIRST_STEPS) * percentiles
    )


def require_graph(inputs: Inputs) -> None:
    """A table of nominations may be both the edges and the units, and events may stand for edges."""
    options = inputs.options
    if options.in_places:
        refuse_other_options(options, inputs.given)
    if "edges" in inputs.given or options.parties or options.measured or options.in_places:
        return
    if "units" not in inputs.given or options.edge_format not in ("wide", "adjacency-list"):
        raise InputError(
            "An experiment needs its edges and its table of units. If its events name who else took part, "
            "--party takes the place of the edges."
        )
    inputs.given["edges"] = inputs.given["units"]


def announced(result: Result) -> Result:
    for warning in result.warnings:
        log.warning(warning)
    return result
