"""Should we launch?"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from snipe_spark.checks.direction import ReversedEdges
from snipe_spark.core.errors import InputError
from snipe_spark.deciding.assumptions import ON_THE_GRAPH, STRONGER, Assumptions
from snipe_spark.deciding.by_day import by_day
from snipe_spark.deciding.criteria import criteria_of, shared_confidence
from snipe_spark.deciding.readings import Analysed, analysed
from snipe_spark.deciding.verdict import Verdict
from snipe_spark.experiment.by_parties import of_parties
from snipe_spark.experiment.prepared import Prepared, require_graph
from snipe_spark.inputs.edges import ends_are_guessed
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.places.coins import treated_share
from snipe_spark.inputs.tables import Tables
from snipe_spark.options.definitions import DECIDE_OPTIONS, SPECS, Options
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import DecideOptions, Unpack
from snipe_spark.options.specs import listed
from snipe_spark.output.catalog import check_output_table, recorded
from snipe_spark.output.result import Result
from snipe_spark.output.row import Row
from snipe_spark.pooling.history import paths_of, read_runs
from snipe_spark.scanning.listing import Listing

_GUESSED = (
    "The edges' columns do not say which way effects run, so both ways are allowed for. If they run one way, "
    "--src and --dst narrow the interval."
)
_REVERSED = "The check reversed-edges found effects that run against the edges, so both ways are allowed for."


@documented
def decide(
    edges: Any = None,
    units: Any = None,
    p: float | str | Mapping[str, float] | None = None,
    *,
    goals: str | Sequence[str],
    guardrails: str | Sequence[str] = (),
    assume: str | Sequence[str] | Mapping[str, str] | None = None,
    history: Any = None,
    report: str | os.PathLike[str] | None = None,
    sources: Any = None,
    exposures: Any = None,
    events: Any = None,
    id_map: Any = None,
    **options: Unpack[DecideOptions],
) -> Result:
    """A verdict in `Result.decision`: launch, do-not-launch, undecided or invalid, with its reason.

    Most calls need only the first dozen arguments. A table is a path, or a Spark, pandas, Polars, DuckDB or
    Arrow table.

    Args:
        goals: the metrics or columns that should rise; `NAME:down` should fall
        guardrails: the change that can be borne, as in `revenue>-2%` or `reports<0.01`
        exposures: a log of who was assigned what, with the columns `id` and `treatment`
        events: a row for each event, with the columns `id` and `time`
        metrics: how to make each metric from the events, as in `messages=count` or `spend=sum:amount`
        parties: the events' columns that name further users, such as the receiver of a message
        start: when the test began. Events from before it reduce the noise, as in CUPED
        end: the first moment after the test
        p: the probability of treatment. Without it, a sample ratio mismatch cannot be seen
        edges: in place of parties, a graph in which the treatment of `src` can affect `dst`
        units: a row for each user, with any outcomes, covariates and segments
        report: a file for the HTML report
        place: in a switchback, the column of both logs that names the city or the store
        until: in a switchback, the column of the exposures with the end of each period
        assume: what the verdict rests on, or with `crashes=no-spillover` that on one metric (default:
            `parties` or `places` if those are given, else `graph`)
        history: stored results of other experiments, to pool with

    >>> snipe_spark.decide(edges, units, p=0.5, goals="outcome", guardrails="visits>-20%").decision.verdict
    'launch'
    """
    tables = {"edges": edges, "units": units, "sources": sources, "exposures": exposures, "events": events}
    request = Request(goals, guardrails, assume, history, {"p": p, **options}, tables | {"id_map": id_map})
    result = request.decided(for_a_report=report is not None)
    if report is not None:
        result.report(report)
    return recorded(request.inputs.engine, result)


class _Route(NamedTuple):
    inputs: Inputs  # whose outcomes are the metrics that take it
    by_parties: bool


class Request:
    def __init__(
        self,
        goals: object,
        guardrails: object,
        assume: object,
        history: Any,
        given: Mapping[str, object],
        tables: Mapping[str, Any],
    ):
        written = {
            "goals": list(map(str, listed(goals or ()))),
            "guardrails": list(map(str, listed(guardrails or ()))),
        }
        self.criteria = criteria_of(written["goals"], written["guardrails"])
        self.metrics = list(dict.fromkeys(each.metric for each in self.criteria))
        options = Options.given({**given, "outcome": self.metrics})
        for name in given.keys() - {"p", *DECIDE_OPTIONS}:
            if given[name] is not None and SPECS[name].checked(name, given[name]) != SPECS[name].default:
                raise InputError(
                    f"{SPECS[name].changing_flag(name)} does not go with decide, which sets it. Use "
                    "`snipe estimate`."
                )
        self.assumed = Assumptions.given(assume, self.metrics, options)
        for goal in (each.metric for each in self.criteria if each.is_goal and history is not None):
            if options.in_places:
                raise InputError("--history pools tests of users, so it does not go with a test in places.")
            if self.assumed.of(goal) in STRONGER:
                raise InputError(
                    f"--history is an assumption of its own, and does not go with {self.assumed.flag(goal)}."
                )
        self.history = list(read_runs(history)) if history is not None else []
        self.inputs = Inputs(options, **tables)
        if {*map(self.assumed.of, self.metrics)} != {"no-spillover"} or options.in_places:
            require_graph(self.inputs)
        check_output_table(self.inputs.engine, options)
        own = {name: value for name, value in options.settings().items() if name in ("p", *DECIDE_OPTIONS)}
        self.settings = (
            self.inputs.paths
            | own
            | written
            | {
                "assume": self.assumed.setting,
                "history": paths_of(history) or None,
                "engine": self.inputs.engine.name,
            }
        )
        self.beta = options.beta if given.get("beta") else None
        self.settings["beta"] = self.beta

    def decided(self, for_a_report: bool = False) -> Result:
        found: dict[str, Analysed] = {}
        said: list[str] = []
        daily: list[Row] = []
        drawn = {
            each.metric
            for each in self.criteria
            if each.is_goal and for_a_report and not self.inputs.options.in_places
        }
        with self.inputs.engine.scope():
            inputs, counted = self._with_shares()
            # With parties, the metrics that are to go along the graph need other tables than the rest.
            routes = {
                x: bool(inputs.options.parties) and self.assumed.of(x) in ON_THE_GRAPH for x in self.metrics
            }
            for on_the_graph in dict.fromkeys(routes.values()):
                options = replace(inputs.options, beta=self.beta or 1) if on_the_graph else inputs.options
                metrics = tuple(name for name in self.metrics if routes[name] == on_the_graph)
                route = _Route(inputs.under(replace(options, outcome=metrics)), by_parties=not on_the_graph)
                prepared, more, both_ways = self._in_either_direction(route)
                found |= more
                daily += (
                    row for x in more if x in drawn for row in by_day(prepared, more[x], self.assumed.of(x))
                )
                said += filter(None, [both_ways])
            days = prepared.tables.days
            table = prepared.tables.event_table
        said += table.remarks if table and inputs.options.event_id else ()
        found = {name: found[name] for name in self.metrics}
        verdict = Verdict(self.criteria, self.assumed, self.history, found, counted, days, said)
        return replace(verdict.result(), settings=self.settings, _illustrations=daily)

    def _in_either_direction(self, route: _Route) -> tuple[Prepared, dict[str, Analysed], str | None]:
        """With the reason, if both ways along the edges are allowed for."""
        assumed = {name: self.assumed.of(name) for name in route.inputs.options.outcome}
        if "no-spillover" in assumed.values():
            _refuse_other_designs(route.inputs)
        both_ways = _GUESSED if self._guesses_the_direction(route) else None
        prepared, found = self._analysed(route, bool(both_ways))
        # The edges are those of every metric, so one that shows their direction speaks for all.
        reversed_edges = any(each.warned({ReversedEdges.name}) for each in found.values())
        if reversed_edges and {*assumed.values()} != {"no-spillover"}:
            return *self._analysed(route, True), _REVERSED
        return prepared, found, both_ways

    def _analysed(self, route: _Route, both_ways: bool) -> tuple[Prepared, dict[str, Analysed]]:
        inputs = route.inputs
        metrics = inputs.options.outcome
        inputs = inputs.under(replace(inputs.options, undirected=True)) if both_ways else inputs
        prepared = Prepared(inputs, by_parties=route.by_parties, phased=metrics)
        self._refuse_unknown_metrics(prepared.tables)
        return prepared, {
            x: analysed(prepared, self._options(prepared, x), self.assumed.of(x)) for x in metrics
        }

    def _guesses_the_direction(self, route: _Route) -> bool:
        inputs = route.inputs
        options = inputs.options
        two_sided = options.two_sided or options.measured or "sources" in inputs.given
        by_parties = route.by_parties and of_parties(options) == options.outcome
        if "edges" not in inputs.given or options.undirected or options.reverse or two_sided or by_parties:
            return False
        return ends_are_guessed(inputs.stored("edges"), options)

    def _refuse_unknown_metrics(self, tables: Tables) -> None:
        defined = list(tables.options.declared)
        others = [name for name in tables.options.outcome if name not in defined]
        units = tables.units if others and "units" in tables.inputs.given else None
        columns = units.names if units else []
        if (units or defined) and (
            unknown := [name for name in others if not (units and units.matching(name))]
        ):
            known = ", ".join(f'"{name[:40]}"' for name in [*defined, *columns][:30])
            raise InputError(
                f'"{unknown[0]}" is neither a --metric nor a column of the units, which are {known}. Correct '
                "that --goal or --guardrail."
            )

    def _with_shares(self) -> tuple[Inputs, bool]:
        """Without a p, the counts of the exposed stand for the design's shares."""
        options = self.inputs.options
        if options.p is not None or options.strata or "exposures" not in self.inputs.given:
            return self.inputs.under(options), False
        if options.in_places:
            return self.inputs.under(replace(options, p=treated_share(Tables(self.inputs)))), True
        listing = Listing(Tables(self.inputs), None)
        (split,) = listing.splits
        if split.error or not listing.counts[split.variants].all():
            raise InputError(
                f"The experiment's split cannot be told. {split.error or 'A variant has no user.'}"
            )
        return self.inputs.under(options.updated(listing.alone(split, listing.counts[split.variants]))), True

    def _options(self, prepared: Prepared, metric: str) -> Options:
        options = prepared.inputs.options
        beta = prepared.network.design.default_order if options.stage and not self.beta else options.beta
        return replace(
            options,
            outcome=(metric,),
            beta=beta,
            confidence=shared_confidence(self.criteria, metric, options),
        )


def _refuse_other_designs(inputs: Inputs) -> None:
    options = inputs.options
    if (
        options.two_sided
        or options.measured
        or "sources" in inputs.given
        or options.cascade
        or options.curved
        or not options.self_loops
    ):
        raise InputError(
            "--assume no-spillover takes each unit's own treatment alone, so it does not go with a two-sided "
            "graph, --no-self-loops, --cascade or --curved."
        )
    if options.cluster and not options.parties and "edges" in inputs.given:
        raise InputError(
            "In a cluster design the edges cannot test --assume no-spillover. Leave them out, and the "
            "effects within each cluster still count."
        )
