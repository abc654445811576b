"""Results with a row for each unit: the weights, and the paper's coefficients. They stay on the engine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.support import refuse_unsupported
from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import MAX_COEFFICIENT_DEGREE
from snipe_spark.network.blocks import Block, Network
from snipe_spark.options.definitions import Options
from snipe_spark.stats.coefficients import coefficient_weights


def weights_table(network: Network, options: Options, as_text: bool) -> Any:
    """The mean of outcome × weight is plain SNIPE: over each arm's rows, or summed over the stages."""
    refuse_unsupported(network, replace(options, curved=False, absorb=()))
    design = network.design
    columns = {"id": pa.string() if as_text else network.people.key}
    terms = [term for each in design.comparisons if each.against is None for term in each.total(options.beta)]
    if design.contrast_labels[0] is not None:
        columns[design.contrast_noun] = pa.string()
    total = network.blocks.reduce(
        lambda block: None if (r := design.represented(block.units)) is None else np.sum(r)
    )
    scale = network.facts.units / (total or 1)

    def tables(block: Block) -> Iterator[pa.Table]:
        hoods = design.neighbourhoods(block.ties)
        represented = design.represented(block.units)
        for contrast, weight, c in terms:
            label = design.contrast_labels[contrast]
            values = c * weight.values(hoods) * (1 if represented is None else scale * represented)
            labels = [] if label is None else [pa.repeat(label, len(values))]
            yield pa.table([block.units["id"], *labels, values], [*columns, "weight"])

    return network.engine.table(
        network.blocks.flat_map(tables), pa.schema(columns | {"weight": pa.float64()})
    )


def coefficients_table(network: Network, columns: Columns, beta: int) -> Any:
    """Needs a network whose edges carry their source's label."""
    if (degree := network.facts.max_degree) > MAX_COEFFICIENT_DEGREE:
        raise InputError(
            f"Coefficients are for small neighbourhoods: the limit is {MAX_COEFFICIENT_DEGREE} "
            f"sources, and one unit has {degree:,}."
        )
    schema = pa.schema(
        {
            "outcome": pa.string(),
            "id": network.people.key,
            "order": pa.int64(),
            "sources": pa.string(),
            "coefficient": pa.float64(),
        }
    )
    return network.engine.table(network.blocks.flat_map(partial(_coefficients, columns, beta)), schema)


def _coefficients(columns: Columns, beta: int, block: Block) -> Iterator[pa.Table]:
    draws = columns.design.draws(block.ties.edge)
    degree = block.degree
    labels = block.ties.edge["label"]
    z = draws.treated[0]
    p = np.broadcast_to(draws.p[0], len(labels))
    labels = labels.combine_chunks()
    # Each unit's sources in the order of their labels, so that both engines name a subset alike.
    rows = np.repeat(np.arange(len(degree)), degree)
    order = np.asarray(
        pc.sort_indices(
            pa.table({"row": rows, "label": labels}), [("row", "ascending"), ("label", "ascending")]
        )
    )
    for variable in columns.measures.outcomes:
        y = variable.values(block.units)
        for size in np.unique(degree[~np.isnan(y)]):
            units = np.flatnonzero((degree == size) & ~np.isnan(y))
            edges = order[block.ties.indptr[units, None] + np.arange(size)]
            for subset, weight in coefficient_weights(z[edges], p[edges], beta):
                names = [labels.take(edges[:, position]) for position in subset] or [
                    pa.repeat("", len(units))
                ]
                yield pa.table(
                    {
                        "outcome": pa.repeat(variable.name, len(units)),
                        "id": block.units["id"].take(units),
                        "order": np.full(len(units), len(subset)),
                        "sources": pc.binary_join_element_wise(*names, " & "),
                        "coefficient": y[units] * weight,
                    }
                )
