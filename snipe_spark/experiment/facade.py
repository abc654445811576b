"""The facade: tables and options in, results out."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from snipe_spark.analysis.model import read_columns
from snipe_spark.analysis.support import require
from snipe_spark.analysis.tables import coefficients_table, weights_table
from snipe_spark.core.errors import InputError
from snipe_spark.experiment.by_parties import of_parties
from snipe_spark.experiment.prepared import Prepared, announced, require_graph
from snipe_spark.experiment.result_rows import Extras
from snipe_spark.inputs.given import Inputs
from snipe_spark.network.blocks import Network
from snipe_spark.network.build import build_network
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
from snipe_spark.output.catalog import check_output_table, recorded
from snipe_spark.output.result import Result

log = logging.getLogger(__name__)

Self = TypeVar("Self")
Outcomes = str | Sequence[str] | None


class Experiment:
    """A graph and a randomised assignment, checked and prepared once for any number of analyses.

    Options of an analysis, such as `beta`, set defaults for the methods.
    None given to a method clears one that is off by default, such as `cap`.
    """

    _every_column = True  # is loaded, as any may be asked for later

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
        id_map: Any = None,
        **options: Unpack[ExperimentOptions],
    ):
        """Reads and checks the tables, and joins the edges to the units.

        >>> with snipe_spark.Experiment(edges, units, p=0.5) as prepared:
        ...     round(prepared.tte().estimate)
        2
        """
        self._options = chosen = Options.given({"p": p, **options})
        self._inputs = inputs = Inputs(
            chosen,
            edges=edges,
            units=units,
            sources=sources,
            exposures=exposures,
            events=events,
            id_map=id_map,
        )
        self._closed = False
        require_graph(inputs)
        check_output_table(inputs.engine, chosen)
        self._prepared = Prepared(inputs, every_column=self._every_column)
        if chosen.in_places:
            design = self._prepared.coins[1].design
        else:
            design = (self._prepared.parties if of_parties(chosen) else self._network).design
        if options.get("beta") is None and not chosen.parties:
            self._options = replace(chosen, beta=design.default_order)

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
        [1, 1, 1, 2, 2, 2]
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
        return self._recorded(self._run(self._chosen(outcome, beta, options), Extras(diagnose=True)))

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
        result = self._run(self._chosen(outcome, beta, options), Extras(report=True))
        result.report(path)
        return self._recorded(result)

    @documented
    def weights(self, beta: int | None = None) -> Any:
        """Each unit's `id` and its `weight` in plain SNIPE, with a row for each `arm` or `stage` if any.

        With several arms or a ramp, there is a row for each unit and `arm` or `stage`.

        >>> list(experiment.weights())
        ['id', 'weight']
        """
        self._refuse_parties("weights")
        as_text = self._network.people.table.is_text(self._options.id) and "units" not in self._inputs.paths
        return self._inputs.native(weights_table(self._network, self._chosen(None, beta, {}), as_text))

    @documented
    def coefficients(
        self, outcome: Outcomes = None, beta: int | None = None, **options: Unpack[AnalysisOptions]
    ) -> Any:
        """The paper's unbiased but noisy estimate of each unit's coefficient for each set of sources.

        >>> list(experiment.coefficients())
        ['outcome', 'id', 'order', 'sources', 'coefficient']
        """
        self._refuse_parties("coefficients")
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
            labelled = build_network(
                engine, self._prepared.edges, self._network.people, chosen, carry=("label",)
            )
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
    def _open(self) -> Prepared:
        if self._closed:
            raise InputError("This experiment has been closed.")
        return self._prepared

    @property
    def _network(self) -> Network:
        return self._open.network

    def _refuse_parties(self, what: str) -> None:
        if self._options.parties or self._options.in_places:
            flag = "--party" if self._options.parties else "a test in places"
            raise InputError(f"The {what} are those of units on a graph, so they do not go with {flag}.")

    def _chosen(self, outcome: Outcomes, beta: int | None, options: Mapping[str, object]) -> Options:
        return self._options.updated({**options, "outcome": outcome, "beta": beta}, design=False)

    def _estimate(
        self, estimands: list[str], outcome: Outcomes, beta: int | None, options: Mapping[str, object]
    ) -> Result:
        asked = options.get("estimands")
        given = {**options, "estimands": estimands if asked is None else asked}
        if "ratio" not in listed(given["estimands"]):
            given.setdefault("denominator", None)  # the experiment's default belongs to its ratios
        return self._recorded(self._run(self._chosen(outcome, beta, given), Extras()))

    def _run(self, options: Options, extras: Extras) -> Result:
        check_output_table(self._open.engine, options)
        return announced(self._open.analysed(options, extras).result)

    def _recorded(self, result: Result) -> Result:
        return recorded(self._inputs.engine, result)


class SingleRun(Experiment):
    """An experiment for the one analysis that its options describe, so other columns need not be loaded."""

    _every_column = False

    def run(self, extras: Extras) -> Result:
        return self._run(self._options, extras)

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
    id_map: Any = None,
    **options: Unpack[EstimateOptions],
) -> Result:
    """The total treatment effect in one call, with the arguments of `Experiment` and `Experiment.tte`.

    >>> result = snipe_spark.estimate_tte(edges, units, p=0.5)
    >>> result.ci_lower < 2 < result.ci_upper
    True
    """
    with SingleRun(
        edges,
        units,
        p,
        beta=beta,
        sources=sources,
        exposures=exposures,
        events=events,
        id_map=id_map,
        **options,
    ) as experiment:
        return experiment.record(experiment.run(Extras()))
