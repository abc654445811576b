"""Every option, once: a Python keyword, a command-line flag and a key of a config file."""

from __future__ import annotations

import codecs
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

from snipe_spark.core import limits
from snipe_spark.core.errors import InputError
from snipe_spark.options.conditions import Condition, consistent
from snipe_spark.options.durations import duration, duration_text
from snipe_spark.options.metrics import EventMetric, past_of
from snipe_spark.options.specs import (
    Spec,
    Topic,
    location,
    moment,
    number_or_column,
    probability,
    unknown_option,
    worker_memory,
)

Settings = dict[str, Any]  # as stored in JSON
ESTIMANDS = ["tte", "direct", "spillover", "order", "rollout", "gain", "lift", "ratio", "baselines"]
VARIANCES = ("auto", "robust", "exposure", "neighborhood", "score", "conservative", "aronow-samii", "bound")

EDGE_FORMATS = ("auto", "list", "matrix", "wide", "adjacency-list", "index")
FIRST_EXPOSURE = "first-exposure"
_TENTHS = tuple(step / 10 for step in range(11))
T = TypeVar("T")
DESIGN = Topic.DESIGN
GRAPH = Topic.GRAPH
READING = Topic.READING
QUESTION = Topic.QUESTION
INTERVAL = Topic.INTERVAL
ENGINE = Topic.ENGINE


def _option(
    default: T,
    kind: type | Sequence[str],
    topic: Topic,
    help: str,
    repeats: str | None = None,
    read: Callable[[object], object] | None = None,
    hint: str | None = None,
) -> T:
    return field(default=default, metadata={"spec": Spec(kind, help, topic, default, repeats, read, hint)})


@dataclass(frozen=True)
class Options:
    p: float | str | dict[str, float] | None = _option(
        None,
        object,
        DESIGN,
        "probability of treatment: a number, a column of them, or each arm's, as in "
        "control=0.5,a=0.25,b=0.25",
        read=probability,
        hint="float | str | Mapping[str, float]",
    )
    control: str = _option(
        "control", object, DESIGN, "the arm that the others are compared with", read=str, hint="str | int"
    )
    cluster: str | None = _option(None, str, DESIGN, "column of the clusters that were randomised")
    strata: str | None = _option(
        None, str, DESIGN, "column of groups in each of which a fixed number was treated"
    )
    enrolled: float | str | None = _option(
        None,
        object,
        DESIGN,
        "the chance that a node was drawn into the test: a number, or a column of them",
        read=partial(number_or_column, "enrolled"),
        hint="float | str",
    )
    stage: str | None = _option(
        None,
        str,
        DESIGN,
        "column of a ramp's stages; there is a row for each unit and stage, and p names the column of shares",
    )
    two_sided: bool = _option(
        False, bool, DESIGN, "rows with a treatment are the randomised side, and the others are measured"
    )

    undirected: bool = _option(False, bool, GRAPH, "each edge works in both directions")
    self_loops: bool = _option(True, bool, GRAPH, "a unit's own treatment can affect it (default: on)")
    edge_format: str = _option("auto", EDGE_FORMATS, GRAPH, "the shape of the edges")
    reverse: bool = _option(False, bool, GRAPH, "flip every edge")
    weight: str | None = _option(
        None, str, GRAPH, "column or attribute with the strength of each edge, measured before the test"
    )
    strongest: int | None = _option(
        None, int, GRAPH, "keep only this many of the strongest edges into each unit"
    )
    min_weight: float | None = _option(None, float, GRAPH, "keep only the edges of at least this weight")
    hops: int = _option(1, int, GRAPH, "how many edges an effect can travel: 1 or 2")
    unknown_ids: str = _option(
        "error", ("error", "ignore"), GRAPH, "edges, exposures and events that name an id outside the units"
    )

    mixed: str = _option(
        "error", ("error", "first"), Topic.LOGS, "a user whom the exposures show in two variants"
    )
    only: tuple[str, ...] | None = _option(
        None,
        str,
        Topic.LOGS,
        "read only the exposures that meet this condition, as in experiment=checkout or variant!=false",
        "only",
        read=lambda text: str(Condition.of(text)),
    )
    parties: tuple[str, ...] = _option(
        (), str, Topic.LOGS, "column of the events that names further parties, such as the receiver", "party"
    )
    measured: str | None = _option(
        None, str, Topic.LOGS, "two-sided graphs: column of the events that names the side that is measured"
    )
    place: str | None = _option(
        None,
        str,
        Topic.LOGS,
        "markets with limited stock: column of both logs that names the city or the store",
    )
    until: str | None = _option(
        None, str, Topic.LOGS, "switchbacks: column of the exposures with the end of each row's period"
    )
    reach: str | None = _option(
        None,
        object,
        Topic.LOGS,
        "how long a treatment goes on mattering in its place, as in 90min, 2h or 1d (default: one period)",
        read=lambda value: duration_text(duration("reach", value)),
        hint="str | int | timedelta",
    )
    metrics: tuple[str, ...] = _option(
        (),
        str,
        Topic.LOGS,
        "NAME=count, any, days, sum:COL, distinct:COL, mean:COL, p95:COL or A/B; then perhaps `where a=b`",
        "metric",
        read=lambda text: str(EventMetric.of(text)),
        hint="str | Mapping[str, str]",
    )
    time: str = _option("time", str, Topic.LOGS, "column of the times of events and exposures")
    exposure_time: str | None = _option(
        None, str, Topic.LOGS, "column of the exposures' times, if its name is not that of the events'"
    )
    exposed_since: str | None = _option(
        None,
        object,
        Topic.LOGS,
        "ignore earlier exposures, as after a new randomisation",
        read=moment,
        hint="str | float | date",
    )
    event_id: str | None = _option(None, str, Topic.LOGS, "column of the events: equal values count once")
    start: str | None = _option(
        None,
        object,
        Topic.LOGS,
        "when the test began, as in 2026-03-02 or 2026-03-02T09:00+01:00; or first-exposure",
        read=moment,
        hint="str | float | date",
    )
    end: str | None = _option(
        None, object, Topic.LOGS, "the first moment after the window", read=moment, hint="str | float | date"
    )
    edge_time: str | None = _option(
        None, str, Topic.LOGS, "column of the edges' times: keep those from before --start"
    )
    edge_window: str = _option(
        "before",
        ("before", "during"),
        Topic.LOGS,
        "which dated edges make the graph; `during` is for ties that treatment cannot move",
    )

    id: str = _option("id", str, READING, "column that names each unit")
    treatment: str = _option("treatment", str, READING, "column of treatments")
    treated_value: str | None = _option(
        None,
        object,
        READING,
        "the label that means treated, if it is not a usual one",
        read=str,
        hint="str | float",
    )
    src: str = _option("src", str, READING, "edge column whose treatment has the effect")
    dst: str = _option("dst", str, READING, "edge column whose outcome is affected")
    encoding: str | None = _option(
        None, str, READING, "encoding of text files, if not UTF-8, UTF-16 or Windows-1252"
    )
    decimal: str | None = _option(None, ("point", "comma"), READING, "decimal mark of numbers in text")
    missing_values: tuple[str, ...] = _option(
        (),
        object,
        READING,
        "a code that means no value, such as -99",
        "missing_value",
        read=str,
        hint="str | float",
    )
    first_edge_row: str = _option(
        "auto", ("auto", "skip", "keep"), READING, "first row of an edge list with no header"
    )

    engine: str = _option("auto", ("auto", "local", "spark"), ENGINE, "where to run")

    worker_memory: int | None = _option(
        None,
        object,
        ENGINE,
        "on Spark: the most that one Python worker may hold, as in 512m or 4g (default: 1GB)",
        read=worker_memory,
        hint="str | int",
    )
    scratch: str | None = _option(
        None,
        object,
        ENGINE,
        "on Spark: a folder or a schema for intermediate tables, where nothing can be cached",
        read=partial(location, "scratch"),
        hint="str | PathLike[str]",
    )
    outcome: tuple[str, ...] = _option(("outcome",), str, QUESTION, "column to analyse", "outcome")
    beta: int = _option(1, int, QUESTION, "most neighbours whose treatments act jointly")
    curved: bool = _option(False, bool, QUESTION, "lead with a total that allows for curved spillovers")
    reduce_variance: bool = _option(
        True, bool, QUESTION, "remove the noise that communities share, which takes time (default: on)"
    )
    cascade: bool = _option(
        False, bool, QUESTION, "lead with a total in which outcomes move neighbours' outcomes"
    )
    absorb: tuple[str, ...] = _option(
        (),
        str,
        QUESTION,
        "column of groups, such as cities, whose shared noise is removed too",
        "absorb",
    )
    covariates: tuple[str, ...] = _option(
        (), str, QUESTION, "column from before the test to adjust for, as in CUPED", "covariate"
    )
    by: str | None = _option(None, str, QUESTION, "column of segments")
    launch_by: str | None = _option(
        None, str, QUESTION, "column of segments: the effect on all users of launching to each alone"
    )
    estimands: tuple[str, ...] = _option(("tte",), ESTIMANDS, QUESTION, "what to estimate", "estimand")
    denominator: str | None = _option(
        None, str, QUESTION, "column that divides the outcome in a ratio metric"
    )
    rollouts: tuple[float, ...] = _option(
        _TENTHS, float, QUESTION, "treated share on the rollout curve", "rollout"
    )
    adjust: bool = _option(True, bool, QUESTION, "lead with the adjusted estimator (default: on)")
    cap: float | None = _option(None, float, QUESTION, "winsorise each outcome from above at this quantile")
    cap_tails: float | None = _option(
        None, float, QUESTION, "winsorise both tails of the values that are not zero, at this quantile"
    )
    missing_outcome: str = _option("error", ("error", "exclude", "zero"), QUESTION, "units with no outcome")
    missing_covariate: str = _option(
        "error", ("error", "mean"), QUESTION, "units with no value for a covariate"
    )

    variance: str = _option("auto", VARIANCES, INTERVAL, "variance behind the interval")
    y_max: float | None = _option(None, float, INTERVAL, "the paper's Y_max, for the variance `bound`")
    max_pairs: int = _option(
        limits.DEFAULT_MAX_PAIRS, int, INTERVAL, "most pairs of dependent units to sum over"
    )
    confidence: float = _option(0.95, float, INTERVAL, "level of the intervals")
    looks: int = _option(
        1, int, INTERVAL, "how often the running test is looked at; intervals hold at all looks at once"
    )
    correction: str | None = _option(None, ("holm", "bh"), INTERVAL, "correct p-values for testing many rows")

    checks: bool = _option(True, bool, INTERVAL, "check the design and the model (default: on)")
    output_table: str | None = _option(
        None,
        str,
        Topic.OUTPUT,
        "on Spark: append the rows to this catalog table, with the time and the settings",
    )

    @property
    def spark_only(self) -> str | None:
        """The flag of an option that was given, and that needs Spark."""
        names = ("worker_memory", "scratch", "output_table")
        return next((SPECS[name].flag(name) for name in names if getattr(self, name) is not None), None)

    @property
    def arms(self) -> tuple[str, ...]:
        """The labels in p, control first."""
        labels = self.p if isinstance(self.p, dict) else ()
        return tuple(sorted(labels, key=lambda label: label.casefold() != self.control.casefold()))

    @property
    def in_places(self) -> bool:
        """Whether treatment is credited by place and time, and not along a graph or by parties."""
        return bool(self.place or self.until or self.reach)

    @property
    def reduces(self) -> bool:
        return self.adjust and not self.curved and (self.reduce_variance or bool(self.absorb))

    @property
    def level(self) -> float:
        """Of the interval at one look."""
        return 1 - (1 - self.confidence) / self.looks if self.looks > 1 else self.confidence

    @property
    def declared(self) -> dict[str, EventMetric]:
        """The metrics as they were written, by name."""
        return {each.name: each for each in map(EventMetric.of, self.metrics)}

    @property
    def derived(self) -> dict[str, list[str]]:
        """The ratios, means and percentiles, with the names of their numerator and denominator."""
        declared = self.declared
        return {
            name: [part if isinstance(part, str) else part.name for part in each.parts(declared)]
            for name, each in declared.items()
            if each.is_derived
        }

    @property
    def event_metrics(self) -> list[EventMetric]:
        """The totals that are made from the events: those declared, and the parts of the others."""
        declared = self.declared
        found = (
            x for each in declared.values() for x in (each.parts(declared) if each.is_derived else [each])
        )
        return [each for each in found if not isinstance(each, str)]

    @property
    def totals(self) -> tuple[str, ...]:
        """The outcomes, with the parts of each derived one in its place."""
        derived = self.derived
        return tuple(dict.fromkeys(part for name in self.outcome for part in derived.get(name, [name])))

    @property
    def of_events(self) -> tuple[str, ...]:
        """The outcomes that are made from the events alone, with no column of the units."""
        made = {each.name for each in self.event_metrics}
        derived = self.derived
        return tuple(name for name in self.outcome if made.issuperset(derived.get(name, [name])))

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """On the exposures."""
        return tuple(map(Condition.of, self.only or ()))

    @property
    def prunes(self) -> bool:
        return self.strongest is not None or self.min_weight is not None

    @property
    def chances(self) -> tuple[float, ...] | None:
        """Of each arm but control, unless p is a column. Shares that were rounded are made to add to 1."""
        if isinstance(self.p, dict):
            return tuple(self.p[label] / math.fsum(self.p.values()) for label in self.arms[1:])
        return (self.p,) if isinstance(self.p, float) else None

    @staticmethod
    def given(given: Mapping[str, object]) -> Options:
        """Of a whole run, whose outcomes are its metrics unless others are named."""
        order = {"beta": 2} if given.get("parties") and given.get("beta") is None else {}
        options = Options().updated({**given, **order})
        if not options.metrics or given.get("outcome") is not None:
            return options
        names = list(options.declared)
        return options.updated({"outcome": [name for name in names if name != options.denominator] or names})

    def event_columns(self) -> list[str]:
        read = (name for each in self.event_metrics for name in each.columns)
        return [
            self.id,
            self.time,
            *read,
            *self.parties,
            *filter(None, [self.measured, self.place, self.event_id]),
        ]

    def exposure_columns(self) -> list[str]:
        conditions = (each.column for each in self.conditions)
        return [
            self.id,
            self.treatment,
            self.exposure_time or self.time,
            *conditions,
            *filter(None, [self.place, self.until]),
        ]

    def named_columns(self, label: str) -> list[str]:
        """Those that the options name in the edges, or else in a table of people."""
        if label == "edges":
            return list(filter(None, [self.src, self.dst, self.weight, self.edge_time]))
        design = [self.p, self.cluster, self.strata, self.enrolled, self.stage]
        question = [self.by, self.launch_by, self.denominator, *self.totals, *self.covariates, *self.absorb]
        question += map(past_of, filter(None, [*self.totals, self.denominator]))
        logged = self.exposure_columns() if label == "exposures" else [self.id, self.treatment, self.place]
        return [name for name in (*logged, *question, *design) if isinstance(name, str)]

    def updated(self, given: Mapping[str, object], *, design: bool = True) -> Options:
        """These options with the `given` ones checked and applied.

        None clears an option that is off by default, and leaves any other as it is.
        """
        changes = {}
        for name, value in given.items():
            if name not in SPECS:
                raise unknown_option(name, SPECS)
            if not design and name not in _ANALYSIS_OPTIONS:
                raise InputError(f"{name} describes the experiment itself: give it to Experiment(...).")
            if value is not None:
                changes[name] = SPECS[name].checked(name, value)
            elif SPECS[name].default is None:
                changes[name] = None
        options = replace(self, **changes)  # type: ignore[arg-type]
        options._check()
        return options

    def _check(self) -> None:
        least = limits.LEAST_P
        p = self.p
        level = self.confidence
        rules = {
            f"p must lie strictly between 0 and 1, not {p}": (
                not isinstance(p, float) or least <= p <= 1 - least
            ),
            f"beta must be from 1 to {limits.MAX_BETA}, not {self.beta}": 1 <= self.beta <= limits.MAX_BETA,
            f"confidence must lie between 0 and 1 (0.95 for 95%), not {level}": 0 < level < 1,
            "max_pairs cannot be negative": self.max_pairs >= 0,
            f"Give from 1 to {limits.MAX_OUTCOMES} outcomes, not {len(self.outcome)}": (
                1 <= len(self.outcome) <= limits.MAX_OUTCOMES
            ),
            f"Give from 1 to {limits.MAX_ROLLOUTS} rollouts, each from 0 to 1": (
                1 <= len(self.rollouts) <= limits.MAX_ROLLOUTS and all(0 <= r <= 1 for r in self.rollouts)
            ),
            "The estimand `gain` needs a --rollout above 0": "gain" not in self.estimands
            or any(self.rollouts),
            "Give at least one estimand": bool(self.estimands),
            "The variance `bound` needs --y-max (in Python, y_max=), above 0": (
                self.variance != "bound" or (self.y_max or 0) > 0
            ),
            "The estimand `ratio` and the option denominator go together": (
                ("ratio" in self.estimands) == (self.denominator is not None)
            ),
            f"enrolled must be above 0 and at most 1, not {self.enrolled}": (
                not isinstance(self.enrolled, float) or least <= self.enrolled <= 1
            ),
            f"p must give 2 to {limits.MAX_ARMS} arms shares above 0 that add up to 1, not {p}": (
                not isinstance(p, dict)
                or (
                    1 < len(p) <= limits.MAX_ARMS
                    and min(p.values()) >= least
                    and abs(sum(p.values()) - 1) < 0.0101
                )
            ),
            f'None of the arms in p is named "{self.control}". Name the one to compare with in --control': (
                not self.arms or self.arms[0].casefold() == self.control.casefold()
            ),
            "--control and --treated-value cannot name the same variant": self.control != self.treated_value
            or self.control == "control",
            "--treated-value does not go with arms in --p, which names every label already": (
                not self.arms or self.treated_value is None
            ),
            "--stage needs --p to name the column that holds each stage's share": not self.stage
            or isinstance(p, str),
            "--strongest and --min-weight need the strength of each edge: name it with --weight": bool(
                self.weight or self.edge_time
            )
            or not self.prunes,
            "strongest must be at least 1, and min_weight at least 0": (
                self.strongest is None or self.strongest > 0
            )
            and (self.min_weight or 0) >= 0,
            f"hops must be 1 or 2, not {self.hops}": self.hops in (1, 2),
            f"cap is a quantile from 0.5 to 1, such as 0.99, not {self.cap}": self.cap is None
            or 0.5 <= self.cap <= 1,
            f"cap_tails is a quantile from 0.5 to 1, such as 0.99, not {self.cap_tails}": self.cap_tails
            is None
            or 0.5 <= self.cap_tails <= 1,
            "--cap-tails caps the top too, so it does not go with --cap": not (self.cap and self.cap_tails),
            f"looks must be at least 1 and at most {limits.MAX_LOOKS:,}, not {self.looks}": (
                1 <= self.looks <= limits.MAX_LOOKS
            ),
            "--edge-window picks among dated edges: name their column with --edge-time": bool(self.edge_time)
            or self.edge_window == "before",
            f"Name at most {limits.MAX_PARTY_COLUMNS} party columns, and not the --id column, which is one "
            "already": len(self.parties) <= limits.MAX_PARTY_COLUMNS and self.id not in self.parties,
            "--party names those who were randomised like the --id column, so it does not go with a "
            "two-sided graph": not (self.parties and (self.two_sided or self.measured)),
            "--edge-time keeps the edges from before the test, so it needs --start": not self.edge_time
            or self.start is not None,
            "Each --metric needs a name of its own": len(self.declared) == len(self.metrics)
            and len({each.name for each in self.event_metrics}) == len(self.event_metrics),
            "src and dst must be different columns": self.src != self.dst,
        }
        for message, holds in rules.items():
            if not holds:
                raise InputError(message + ".")
        consistent(self.conditions)
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f'There is no encoding named "{self.encoding}".') from None

    def unused(self, report: bool) -> list[str]:
        """A note for each option that was given, and that these others leave with nothing to do."""
        idle = {
            "y_max": ("it belongs to --variance bound", self.variance != "bound"),
            "rollouts": (
                "it belongs to --estimand rollout",
                not (report or {"rollout", "gain"} & {*self.estimands}),
            ),
            "covariates": (
                "--no-adjust leaves it to the checks",
                not (self.adjust or self.cascade),
            ),
            "absorb": ("--no-adjust leaves it to the checks", not self.adjust),
            "missing_covariate": ("no --covariate is given", not (self.covariates or self.absorb)),
        }
        return [
            f"{SPECS[name].flag(name)} (in Python, {name}=) changes no estimate here: {why}."
            for name, (why, holds) in idle.items()
            if holds and getattr(self, name) != SPECS[name].default
        ]

    def settings(self) -> Settings:
        values = {name: getattr(self, name) for name in SPECS}
        values = {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}
        only = list(map(str, self.conditions))
        return values | {"only": only[0] if len(only) == 1 else only or None}


SPECS: dict[str, Spec] = {item.name: item.metadata["spec"] for item in fields(Options)}


def _of(*topics: Topic, but: str = "") -> tuple[str, ...]:
    return tuple(name for name, spec in SPECS.items() if spec.topic in topics and name not in but.split())


_ANALYSIS_OPTIONS = _of(QUESTION, INTERVAL, Topic.OUTPUT)  # the others are fixed once an experiment is loaded
_UNASSIGNED = (
    "cluster",
    "strata",
    "enrolled",
    "control",
    "weight",
    "edge_format",
    "reverse",
    "undirected",
    "unknown_ids",
    "engine",
    "worker_memory",
    *_of(READING, but="treatment treated_value"),
)
ASSIGN_OPTIONS = ("p", "treatment", "start", "end", *_UNASSIGNED)
PLAN_OPTIONS = (
    *_UNASSIGNED,
    "scratch",
    "self_loops",
    "strongest",
    "min_weight",
    "hops",
    "cap",
    "cap_tails",
    "reduce_variance",
    "absorb",
    "covariates",
    "missing_outcome",
    "missing_covariate",
    "confidence",
    "looks",
    *_of(Topic.LOGS, but="mixed only exposure_time exposed_since edge_window until"),
)
METRICS_OPTIONS = (
    *_of(GRAPH, ENGINE, but="self_loops"),
    *_of(READING, but="treatment treated_value"),
    *_of(Topic.LOGS, but="mixed only exposure_time exposed_since place until reach"),
    *[
        "outcome",
        "covariates",
        "reduce_variance",
        "absorb",
        "adjust",
        "cap",
        "cap_tails",
        "missing_outcome",
        "missing_covariate",
    ],
)
SCAN_OPTIONS = _of(*Topic, but="p stage place until reach")
DECIDE_OPTIONS = _of(*Topic, but="p outcome estimands denominator correction checks")
# What each kind of public function takes as **options, by the name of its type in `keywords`.
KEYWORDS = {
    "ExperimentOptions": _of(*Topic, but="p"),
    "EstimateOptions": _of(*Topic, but="p beta"),
    "AnalysisOptions": _of(QUESTION, INTERVAL, Topic.OUTPUT, but="outcome beta"),
    "RatioOptions": _of(QUESTION, INTERVAL, Topic.OUTPUT, but="outcome beta denominator"),
    "PlanOptions": PLAN_OPTIONS,
    "MetricsOptions": METRICS_OPTIONS,
    "ScanOptions": SCAN_OPTIONS,
    "DecideOptions": DECIDE_OPTIONS,
    "PoolOptions": ("outcome", "confidence"),
    "AssignOptions": ASSIGN_OPTIONS[1:],
}
