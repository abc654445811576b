"""The source table as an export, for another tool to compare."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from snipe_spark.analysis.source_table import SourceValues, source_table
from snipe_spark.analysis.study import Study, read_columns
from snipe_spark.core.arrays import Array
from snipe_spark.formats.opening import Inputs
from snipe_spark.network.build import build_network
from snipe_spark.options.definitions import METRICS_OPTIONS
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import MetricsOptions, Unpack
from snipe_spark.scanning.loading import everybody, opened

log = logging.getLogger(__name__)


@documented
def network_metrics(
    edges: Any = None, units: Any = None, *, events: Any = None, **options: Unpack[MetricsOptions]
) -> Any:
    """A table of `id` and `OUTCOME_network`, on which any test's difference in means is its total effect.

    >>> table = snipe_spark.network_metrics(edges, units).merge(units, on="id")
    >>> control, treated = table.groupby("treatment")["outcome_network"].mean()
    >>> round(treated - control)
    2
    """
    inputs = opened(options, METRICS_OPTIONS, edges=edges, units=units, events=events)
    with inputs.engine.scope(keep=True):
        return inputs.native(metrics_table(inputs))


def metrics_table(inputs: Inputs) -> Any:
    """As the engine's own kind of table."""
    edges, people = everybody(inputs)
    network = build_network(inputs.engine, edges, people, inputs.options)
    values, study = source_table(
        Study(network, read_columns(network, inputs.options), inputs.options), sharp=False
    )
    for warning in [*network.notes, *study.columns.measures.notes]:
        log.warning(warning)
    outcomes = study.columns.measures.outcomes
    count = network.facts.units
    as_text = people.table.variable(inputs.options.id, "id").kind == "string" and "units" not in inputs.paths
    schema = pa.schema(
        {"id": pa.string() if as_text else people.key} | {f"{y.name}_network": pa.float64() for y in outcomes}
    )
    # Each column gets its outcome's mean, so that a tool's relative change is near the lift.
    scale = np.array([count / (count - y.missing) for y in outcomes])
    shift = (
        np.array([y.centre for y in outcomes])
        - scale * values.total(lambda each: each.network.sum(axis=1)) / count
    )
    return inputs.engine.table(values.map(partial(_exported, schema.names, scale, shift)), schema)


def _exported(names: list[str], scale: Array, shift: Array, values: SourceValues) -> pa.Table:
    return pa.table([values.sources["id"], *(values.network * scale[:, None] + shift[:, None])], names)
