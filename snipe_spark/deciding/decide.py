"""Should we launch?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from snipe_spark.checks.direction import ReversedEdges
from snipe_spark.core.errors import InputError, option
from snipe_spark.deciding.criteria import Criterion
from snipe_spark.deciding.readings import ASSUMPTIONS, Analysed, analysed
from snipe_spark.deciding.verdict import Verdict
from snipe_spark.experiment.by_parties import sums_of_events
from snipe_spark.experiment.prepared import Prepared, require_graph
from snipe_spark.inputs.edges import ends_are_guessed
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.tables import Tables
from snipe_spark.options.definitions import DECIDE_OPTIONS, SPECS, Options
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import DecideOptions, Unpack
from snipe_spark.options.specs import listed
from snipe_spark.output.catalog import check_output_table, recorded
from snipe_spark.output.result import Result
from snipe_spark.pooling.history import paths_of, read_runs
from snipe_spark.scanning.listing import Listing

Assumption = Literal["graph", "parties", "same-lift", "no-spillover"]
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
    assume: Assumption | None = None,
    history: Any = None,
    sources: Any = None,
    exposures: Any = None,
    events: Any = None,
    id_map: Any = None,
    **options: Unpack[DecideOptions],
) -> Result:
    """A verdict in `Result.decision`: launch, do-not-launch, undecided or invalid, with its reason.

    Args:
        goals: metrics or columns that should rise; `NAME:down` should fall
        guardrails: the change that can be borne, as in `revenue>-2%` or `reports<0.01`
        assume: what the verdict rests on (default: `parties` if they are given, else `graph`)
        history: stored results of other experiments, to pool with
        p: the probability of treatment. With exposures it may be left out, and the split then goes unchecked

    >>> snipe_spark.decide(edges, units, p=0.5, goals="outcome", guardrails="visits>-20%").decision.verdict
    'launch'
    """
    tables = {"edges": edges, "units": units, "sources": sources, "exposures": exposures, "events": events}
    request = Request(goals, guardrails, assume, history, {"p": p, **options}, tables | {"id_map": id_map})
    return recorded(request.inputs.engine, request.decided())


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
        self.criteria = list(
            dict.fromkeys(
                [*map(Criterion.goal, written["goals"]), *map(Criterion.guardrail, written["guardrails"])]
            )
        )
        if not written["goals"]:
            raise InputError(
                "A decision needs at least one --goal (in Python, goals=): a metric that should rise."
            )
        self.metrics = list(dict.fromkeys(each.metric for each in self.criteria))
        options = Options.given({**given, "outcome": self.metrics})
        for name in given.keys() - {"p", *DECIDE_OPTIONS}:
            if given[name] is not None and SPECS[name].checked(name, given[name]) != SPECS[name].default:
                raise InputError(
                    f"{SPECS[name].changing_flag(name)} does not go with decide, which sets it. Use "
                    "`snipe estimate`."
                )
        self.assume = str(assume or ("parties" if options.parties else "graph"))
        if self.assume not in ASSUMPTIONS:
            raise InputError(f"assume must be one of {', '.join(ASSUMPTIONS)}, not {assume!r}.")
        if self.assume == "parties" and not options.parties:
            raise InputError(
                f"--assume parties needs the events' other parties, as in {option('parties', 'receiver')}."
            )
        if history is not None and self.assume not in ("graph", "parties"):
            raise InputError(
                f"--history is an assumption of its own, and does not go with --assume {self.assume}."
            )
        self.history = list(read_runs(history)) if history is not None else []
        self.inputs = Inputs(options, **tables)
        if self.assume != "no-spillover":
            require_graph(self.inputs)
        check_output_table(self.inputs.engine, options)
        own = {name: value for name, value in options.settings().items() if name in ("p", *DECIDE_OPTIONS)}
        self.settings = (
            self.inputs.paths
            | own
            | written
            | {"assume": self.assume, "history": paths_of(history) or None, "engine": self.inputs.engine.name}
        )
        self.beta = options.beta if given.get("beta") else None
        self.settings["beta"] = self.beta

    def decided(self) -> Result:
        with self.inputs.engine.scope():
            inputs, counted = self._with_shares()
            options = inputs.options
            if options.parties and self.assume in ("graph", "same-lift"):
                inputs = inputs.under(replace(options, beta=self.beta or 1))
            if self.assume == "no-spillover":
                inputs = _without_spillover(inputs)
            both_ways = _GUESSED if self._guesses_the_direction(inputs) else None
            prepared, found = self._analysed(inputs, bool(both_ways))
            # The edges are those of every metric, so one that shows their direction speaks for all.
            if self.assume != "no-spillover" and any(x.warned({ReversedEdges.name}) for x in found.values()):
                both_ways = _REVERSED
                prepared, found = self._analysed(inputs, True)
            days = prepared.tables.days
            table = prepared.tables.event_table
        said = [*filter(None, [both_ways]), *(table.remarks if table and options.event_id else ())]
        verdict = Verdict(self.criteria, self.assume, self.history, found, counted, days, said)
        return replace(verdict.result(), settings=self.settings)

    def _analysed(self, inputs: Inputs, both_ways: bool) -> tuple[Prepared, dict[str, Analysed]]:
        inputs = inputs.under(replace(inputs.options, undirected=True)) if both_ways else inputs
        prepared = Prepared(inputs, by_parties=self.assume not in ("graph", "same-lift"), phased=self.metrics)
        self._refuse_unknown_metrics(prepared.tables)
        found = {
            name: analysed(prepared, self._options(prepared, name), self.assume) for name in self.metrics
        }
        return prepared, found

    def _guesses_the_direction(self, inputs: Inputs) -> bool:
        options = inputs.options
        two_sided = options.two_sided or options.measured or "sources" in inputs.given
        by_parties = self.assume in ("parties", "no-spillover") and sums_of_events(options) == options.outcome
        if "edges" not in inputs.given or options.undirected or options.reverse or two_sided or by_parties:
            return False
        return ends_are_guessed(inputs.stored("edges"), options)

    def _refuse_unknown_metrics(self, tables: Tables) -> None:
        defined = [each.name for each in tables.options.event_metrics]
        others = [name for name in self.metrics if name not in defined]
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
        listing = Listing(Tables(self.inputs), None)
        (split,) = listing.splits
        if split.error or not listing.counts[split.variants].all():
            raise InputError(
                f"The experiment's split cannot be told. {split.error or 'A variant has no user.'}"
            )
        return self.inputs.under(options.updated(listing.alone(split, listing.counts[split.variants]))), True

    def _options(self, prepared: Prepared, metric: str) -> Options:
        """The goals share α, and so do the arms. Every guardrail must pass, so they need not share it."""
        options = prepared.inputs.options
        goals = [each.metric for each in self.criteria if each.is_goal]
        tests = max(len(options.arms) - 1, 1) * (len(goals) if metric in goals else 1)
        beta = prepared.network.design.default_order if options.stage and not self.beta else options.beta
        return replace(options, outcome=(metric,), beta=beta, confidence=1 - (1 - options.confidence) / tests)


def _without_spillover(inputs: Inputs) -> Inputs:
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
    return inputs
