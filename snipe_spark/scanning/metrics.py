"""The source table as an export, for another tool to compare."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.model import Model, read_columns
from snipe_spark.analysis.parties.analysis_plan import ASSUMES, party_model, party_series
from snipe_spark.analysis.parties.passes import Passes
from snipe_spark.analysis.source_table import source_table
from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.privacy import revealed
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.experiment.by_parties import of_parties, refuse_graph_options
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.preparing import PreparedTables
from snipe_spark.inputs.tables import Tables
from snipe_spark.network.build import build_network
from snipe_spark.network.population import Population
from snipe_spark.options.definitions import METRICS_OPTIONS
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import MetricsOptions, Unpack
from snipe_spark.scanning.loading import opened, untreated_population

log = logging.getLogger(__name__)
_SEGMENTS = (
    "Sliced by segment, these metrics give the effect of launching to it (--launch-by), and not --by's."
)


class _Values(NamedTuple):
    blocks: Dataset[tuple[pa.ChunkedArray, Array]]  # ids, and outcomes × sources
    means: Array
    units: Array


@documented
def network_metrics(
    edges: Any = None,
    units: Any = None,
    *,
    events: Any = None,
    id_map: Any = None,
    **options: Unpack[MetricsOptions],
) -> Any:
    """A table of `id` and `OUTCOME_network`, on which any test's difference in means is its total effect.

    Within a segment, that is the effect on everybody of launching to the segment, as `launch_by` gives it,
    and not the effect on the segment, as `by` does.

    >>> table = snipe_spark.network_metrics(edges, units).merge(units, on="id")
    >>> control, treated = table.groupby("treatment")["outcome_network"].mean()
    >>> round(treated - control)
    2
    """
    inputs = opened(options, METRICS_OPTIONS, edges=edges, units=units, events=events, id_map=id_map)
    with inputs.engine.scope(keep=True):
        return inputs.native(metrics_table(inputs))


def metrics_table(inputs: Inputs) -> Any:
    """As the engine's own kind of table."""
    options = inputs.options
    if derived := [name for name in options.outcome if name in options.derived]:
        raise InputError(
            f'"{derived[0]}" is a {options.declared[derived[0]].kind}, so no value for each user stands for '
            "it. Export counts and sums, and leave any ratio of them to the other tool."
        )
    sums = of_parties(options)
    if sums and len(sums) < len(options.outcome):
        raise InputError(
            "With --party, the metrics of events and the columns of the units take different routes. Ask for "
            "each kind in a table of its own."
        )
    tables = Tables(inputs)
    loaded, people = untreated_population(tables, sums=not sums)
    values, means, units = (
        _by_parties(tables, people) if sums else _on_the_graph(loaded, people, tables.engine)
    )
    log.info(_SEGMENTS)
    as_text = people.randomised.is_text(options.id) and "units" not in inputs.paths
    schema = pa.schema(
        {"id": pa.string() if as_text else people.key}
        | {f"{name}_network": pa.float64() for name in options.outcome}
    )
    # Each column gets its outcome's mean, so that a tool's relative change is near the lift.
    scale = people.facts.sources / units
    shift = means - scale * values.total(lambda each: each[1].sum(axis=1)) / people.facts.sources
    return inputs.engine.table(values.map(partial(_exported, schema.names, scale, shift)), schema)


def _on_the_graph(loaded: PreparedTables, people: Population, engine: Engine) -> _Values:
    assert loaded.edges
    options = loaded.options
    network = build_network(engine, loaded.edges, people, options)
    model = Model(network, read_columns(network, options), options)
    values = source_table(model, sharp=False)
    findings = [each.message for each in people.findings if each.status == "warn"]
    for warning in [*network.notes, *findings, *model.columns.measures.notes]:
        log.warning(revealed(warning))
    outcomes = model.columns.measures.outcomes
    return _Values(
        values.map(lambda each: (each.sources["id"], each.network)).pin(),
        np.array([y.centre for y in outcomes]),
        np.array([network.facts.units - y.missing for y in outcomes]),
    )


def _by_parties(tables: Tables, people: Population) -> _Values:
    options = tables.options
    refuse_graph_options(options)
    events = tables.events()
    assert events
    series = party_series(options)
    passes = Passes(party_model(tables.engine, people, options, series), events, series)
    table = passes.table(series, [])
    assert table.facts.events
    for finding in passes.events.judged(table.facts.events)[0]:
        log.log(logging.WARNING if finding.status == "warn" else logging.DEBUG, revealed(finding.message))
    for remark in events.table.remarks:
        log.info(remark)
    log.info("%s The table is of order 1, which is exact for two parties and two arms at p = 0.5.", ASSUMES)
    units = np.full(len(series), people.facts.sources)
    return _Values(
        table.blocks.map(
            lambda x: (x.sources["id"], np.array([x.residuals[y].values.sum(axis=0) for y in series]))
        ),
        np.array([table.facts.total(each) for each in series]) / units,
        units,
    )


def _exported(names: list[str], scale: Array, shift: Array, block: tuple[pa.ChunkedArray, Array]) -> pa.Table:
    ids, values = block
    return pa.table([ids, *(values * scale[:, None] + shift[:, None])], names)
