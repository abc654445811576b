"""The facade: tables and options in, results out."""

from __future__ import annotations

import logging
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from snipe_spark.analysis.study import read_columns
from snipe_spark.analysis.support import refuse_unidentified, require
from snipe_spark.analysis.tables import coefficients_table, weights_table
from snipe_spark.core.errors import InputError
from snipe_spark.designs.choice import design_of
from snipe_spark.experiment.run import analyse
from snipe_spark.formats.opening import Inputs
from snipe_spark.formats.table import Table
from snipe_spark.inputs.edges import Edges
from snipe_spark.inputs.logs.assembly import Logs, idle_options, refuse_odd_tables
from snipe_spark.network.blocks import Network
from snipe_spark.network.build import build_network
from snipe_spark.network.population import load_population
from snipe_spark.options.definitions import Options
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import (
    AnalysisOptions,
    EstimateOptions,
    ExperimentOptions,
    RatioOptions,
    Unpack,
)
from snipe_spark.options.specs import listed
from snipe_spark.output.catalog import append_result, check_table
from snipe_spark.output.result import Result
from snipe_spark.output.row import Row

log = logging.getLogger(__name__)

_DAILY_METRICS = 3
Self = TypeVar("Self")
Outcomes = str | Sequence[str] | None


class Experiment:
    """A graph and a randomised assignment, checked and prepared once for any number of analyses.

    Options of an analysis, such as `beta`, set defaults for the methods.
    None given to a method clears one that is off by default, such as `cap`.
    """

    @documented
    def __init__(
        self,
        edges: Any = None,
        units: Any = None,
        p: float | str | None = None,
        *,
        sources: Any = None,
        exposures: Any = None,
        events: Any = None,
        **options: Unpack[ExperimentOptions],
    ):
        """Reads and checks the tables, and joins the edges to the units.

        >>> with snipe_spark.Experiment(edges, units, p=0.5) as prepared:
        ...     round(prepared.tte().estimate)
        2
        """
        self._options = chosen = Options.given({"p": p, **options})
        self._inputs = inputs = Inputs(
            chosen, edges=edges, units=units, sources=sources, exposures=exposures, events=events
        )
        self._closed = False
        if "edges" not in inputs.given:
            if "units" not in inputs.given or chosen.edge_format not in ("wide", "adjacency-list"):
                raise InputError("An experiment needs its edges and its table of units.")
            inputs.given["edges"] = inputs.given["units"]
        self._check_table(chosen)
        with inputs.engine.scope(keep=True):
            log.info("Reading and checking the units")
            edges_table = inputs.open("edges")
            inputs.default_units(edges_table)
            refuse_odd_tables(inputs.given, chosen)
            if {"units", "events"}.isdisjoint(inputs.given):
                raise InputError("An experiment needs its edges and its table of units (--units).")
            tables = {
                label: inputs.open(label, self._columns(label)) for label in inputs.given if label != "edges"
            }
            self._sources = tables.pop("sources", None)
            two_sided = self._sources is not None or chosen.two_sided
            self._edges = Edges.of(edges_table, chosen).matched(tables.get("units"), chosen, two_sided)
            self._logs = (
                Logs(inputs.engine, chosen, self._edges, tables, _design_names(chosen))
                if tables.keys() - {"units"}
                else None
            )
            self._units = self._logs.units() if self._logs else tables["units"]
            self._units.remarks = [*self._units.remarks, *idle_options(inputs.given, chosen)]
            self._prepared = self._joined(chosen)
            refuse_unidentified(self._prepared, chosen)
        if options.get("beta") is None:
            self._options = replace(chosen, beta=self._prepared.design.default_order)

    def _joined(
        self, options: Options, columns: int = 0, everybody: bool = False, units: Table | None = None
    ) -> Network:
        engine = self._inputs.engine
        size = self._edges.size * (1 + options.undirected)
        people = load_population(
            engine,
            units or self._units,
            self._sources,
            options,
            size,
            treated=True,
            columns=columns,
            everybody=everybody,
        )
        return build_network(engine, self._edges, people, options)

    def _columns(self, label: str) -> Collection[str] | None:
        o = self._options
        needed = self._needed()
        if label == "events":
            return o.event_columns()
        return needed and [*needed, *[o.time, (o.only or o.id).partition("=")[0]] * (label == "exposures")]

    def _needed(self) -> Collection[str] | None:
        """The columns to load; None for all, as any may be asked for later."""
        return None

    @documented
    def tte(
        self, outcome: Outcomes = None, beta: int | None = None, **options: Unpack[AnalysisOptions]
    ) -> Result:
        """The total treatment effect: the mean outcome with everyone treated, less that with no one.

        >>> round(experiment.tte(covariates="visits").estimate)
        2
        """
        return self._estimate(["tte"], outcome, beta, options)

    @documented
    def direct_effect(
        self, outcome: Outcomes = None, beta: int | None = None, **options: Unpack[AnalysisOptions]
    ) -> Result:
        """The mean effect of treating a unit alone, and after it the spillover: the rest of the total.

        >>> round(experiment.direct_effect().estimate)
        1
        """
        return self._estimate(["direct", "spillover"], outcome, beta, options)

    @documented
    def effect_by_order(
        self, outcome: Outcomes = None, beta: int | None = None, **options: Unpack[AnalysisOptions]
    ) -> Result:
        """The part of the total effect that comes from single sources, from pairs of them, and so on.

        >>> [row.order for row in experiment.effect_by_order(beta=2).rows]
        [1, 1, 2, 2]
        """
        return self._estimate(["order"], outcome, beta, options)

    @documented
    def rollout_curve(
        self, outcome: Outcomes = None, beta: int | None = None, **options: Unpack[AnalysisOptions]
    ) -> Result:
        """The mean outcome if each source were treated with probability π, for each π in `rollouts`.

        >>> round(experiment.rollout_curve(rollouts=[1]).estimate)
        12
        """
        return self._estimate(["rollout"], outcome, beta, options)

    @documented
    def relative_lift(
        self, outcome: Outcomes = None, beta: int | None = None, **options: Unpack[AnalysisOptions]
    ) -> Result:
        """The total effect as a share of the mean outcome with no one treated.

        >>> round(experiment.relative_lift().estimate, 1)
        0.2
        """
        return self._estimate(["lift"], outcome, beta, options)

    @documented
    def ratio(
        self, outcome: Outcomes, denominator: str, beta: int | None = None, **options: Unpack[RatioOptions]
    ) -> Result:
        """The total effect on a ratio of two means, such as clicks per view.

        >>> round(experiment.ratio("outcome", "visits").estimate, 1)
        0.4
        """
        return self._estimate(["ratio"], outcome, beta, {**options, "denominator": denominator})

    @documented
    def baselines(
        self, outcome: Outcomes = None, beta: int | None = None, **options: Unpack[AnalysisOptions]
    ) -> Result:
        """The total effect, followed by every estimator that the paper compares it with.

        >>> experiment.baselines().rows[-1].estimator
        'hajek'
        """
        return self._estimate(["baselines"], outcome, beta, options)

    @documented
    def diagnose(
        self, outcome: Outcomes = None, beta: int | None = None, **options: Unpack[AnalysisOptions]
    ) -> Result:
        """The total effect, with checks of whether to believe it in `Result.diagnostics`.

        >>> {check.name: check.status for check in experiment.diagnose().diagnostics}["treated-share"]
        'pass'
        """
        return self._recorded(self._run(self._chosen(outcome, beta, options), diagnose=True)[0])

    @documented
    def report(
        self,
        path: str | os.PathLike[str],
        outcome: Outcomes = None,
        beta: int | None = None,
        **options: Unpack[AnalysisOptions],
    ) -> Result:
        """Writes one self-contained HTML page, and returns the result behind it.

        Args:
            path: the file to write. It replaces an earlier report, and nothing else

        >>> import tempfile
        >>> round(experiment.report(tempfile.mkdtemp() + "/report.html").estimate)
        2
        """
        from snipe_spark.output.report import write_report

        result, illustrations = self._run(self._chosen(outcome, beta, options), report=True)
        write_report(path, result, illustrations)
        return self._recorded(result)

    @documented
    def weights(self, beta: int | None = None) -> Any:
        """Each unit's `id` and its `weight` in plain SNIPE, as the kind of table that came in.

        With several arms or a ramp, there is a row for each unit and `arm` or `stage`.

        >>> list(experiment.weights())
        ['id', 'weight']
        """
        stored = self._network.people.table.variable(self._options.id, "id").kind
        as_text = stored == "string" and "units" not in self._inputs.paths
        return self._inputs.native(weights_table(self._network, self._chosen(None, beta, {}), as_text))

    @documented
    def coefficients(
        self, outcome: Outcomes = None, beta: int | None = None, **options: Unpack[AnalysisOptions]
    ) -> Any:
        """The paper's unbiased but noisy estimate of each unit's coefficient for each set of sources.

        >>> list(experiment.coefficients())
        ['outcome', 'id', 'order', 'sources', 'coefficient']
        """
        chosen = self._chosen(outcome, beta, options)
        engine = self._network.engine
        require(self._network, "paper", "The table of coefficients")
        if options.get("output_table") is not None:
            raise InputError(
                "output_table takes the rows of a result. Write the coefficients that are returned."
            )
        for name in sorted(options.keys() - {"cap", "missing_outcome", "output_table"}):
            if getattr(chosen, name) != getattr(self._options, name):
                log.warning("Note: %s changes no coefficient, as each is of one unit's own outcome.", name)
        with engine.scope(keep=True):
            labelled = build_network(engine, self._edges, self._network.people, chosen, carry=("label",))
            return self._inputs.native(
                coefficients_table(labelled, read_columns(labelled, chosen), chosen.beta)
            )

    @documented
    def close(self) -> None:
        """Releases what Spark has cached or written to `scratch`. A `with` block calls it.

        >>> experiment.close()
        """
        self._closed = True
        self._inputs.engine.close()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def _network(self) -> Network:
        if self._closed:
            raise InputError("This experiment has been closed.")
        return self._prepared

    def _chosen(self, outcome: Outcomes, beta: int | None, options: Mapping[str, object]) -> Options:
        return self._options.updated({**options, "outcome": outcome, "beta": beta}, design=False)

    def _estimate(
        self, estimands: list[str], outcome: Outcomes, beta: int | None, options: Mapping[str, object]
    ) -> Result:
        asked = options.get("estimands")
        given = {**options, "estimands": estimands if asked is None else asked}
        if "ratio" not in listed(given["estimands"]):
            given.setdefault("denominator", None)  # the experiment's default belongs to its ratios
        return self._recorded(self._run(self._chosen(outcome, beta, given))[0])

    def _run(self, options: Options, **extras: bool) -> tuple[Result, list[Row]]:
        network = self._network
        self._check_table(options)
        settings = self._inputs.paths | options.settings() | {"engine": network.engine.name}
        with network.engine.scope():
            result, illustrations = analyse(network, options, settings, self._joined, **extras)
            return result, illustrations + (self._by_day(options) if extras.get("report") else [])

    def _by_day(self, options: Options) -> list[Row]:
        """For the report of a running test: the total of the first few metrics, up to each day."""
        names = [each.name for each in options.event_metrics if each.name in options.outcome][:_DAILY_METRICS]
        if not (self._logs and names and options.start and options.looks > 1):
            return []
        units = self._logs.units(names)
        days = {day: name for name in names for day in units.names if day.startswith(f"{name} to ")}
        units.priors = {day: units.priors[name] for day, name in days.items()}
        daily = replace(
            options, outcome=tuple(days), estimands=("tte",), denominator=None, by=None, checks=False
        )
        joined = partial(self._joined, units=units)
        rows = analyse(joined(daily), daily, {}, joined)[0].rows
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

    def _check_table(self, options: Options) -> None:
        if options.output_table is not None:
            check_table(self._inputs.engine, options.output_table)

    def _recorded(self, result: Result) -> Result:
        if (name := result.settings["output_table"]) is not None:
            append_result(self._inputs.engine, name, result)
        return result


def _design_names(o: Options) -> list[str]:
    """Of the columns, beside the treatment, that say how a row was assigned."""
    named = [o.p, o.cluster, o.strata, o.enrolled, o.stage, *design_of(o).reads.values()]
    return [name for name in named if isinstance(name, str)]


class SingleRun(Experiment):
    """An experiment for the one analysis that its options describe, so other columns need not be loaded."""

    def _needed(self) -> Collection[str]:
        o = self._options
        named = [o.id, o.treatment, o.by, o.denominator, *o.outcome, *o.covariates, *o.absorb]
        return [*filter(None, named), *_design_names(o)]

    def run(self, **extras: bool) -> tuple[Result, list[Row]]:
        return self._run(self._options, **extras)

    def record(self, result: Result) -> Result:
        """Apart from `run`, so that a command can append to the output table last."""
        return self._recorded(result)


@documented
def estimate_tte(
    edges: Any = None,
    units: Any = None,
    p: float | str | None = None,
    beta: int | None = None,
    *,
    sources: Any = None,
    exposures: Any = None,
    events: Any = None,
    **options: Unpack[EstimateOptions],
) -> Result:
    """The total treatment effect in one call, with the arguments of `Experiment` and `Experiment.tte`.

    >>> result = snipe_spark.estimate_tte(edges, units, p=0.5)
    >>> result.ci_lower < 2 < result.ci_upper
    True
    """
    with SingleRun(
        edges, units, p, beta=beta, sources=sources, exposures=exposures, events=events, **options
    ) as experiment:
        return experiment.record(experiment.run()[0])
