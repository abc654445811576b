"""Loads everybody and the graph, with no treatment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from snipe_spark.core.errors import InputError
from snipe_spark.formats.opening import Inputs
from snipe_spark.formats.table import Table
from snipe_spark.inputs.edges import Edges
from snipe_spark.inputs.logs.assembly import Logs, idle_options, refuse_odd_tables
from snipe_spark.network.population import Population, load_population
from snipe_spark.options.definitions import SPECS, Options


def opened(given: Mapping[str, object], allowed: tuple[str, ...], **tables: Any) -> Inputs:
    """Options at their defaults pass, so that a result's settings can be given back."""
    options = Options.given(given, many=True)
    for name in given.keys() - set(allowed):
        if getattr(options, name) != SPECS[name].default:
            raise InputError(
                f"{SPECS[name].flag(name)} does not go with a table that serves every experiment, which is "
                "of the first order and takes a coin for each unit. Use `snipe estimate` on the one "
                "experiment."
            )
    if tables["edges"] is None or (tables["units"] is None and tables["events"] is None):
        raise InputError("Give the edges, and everybody's outcomes as --units or as --events.")
    return Inputs(options, **tables)


def everybody(inputs: Inputs, exposures: Table | None = None) -> tuple[Edges, Population]:
    o = inputs.options
    engine = inputs.engine
    refuse_odd_tables({*inputs.given, "exposures"}, o)
    columns = {"units": [o.id, *o.outcome, *o.covariates, *o.absorb], "events": o.event_columns()}
    tables = {label: inputs.open(label, needed) for label, needed in columns.items() if label in inputs.given}
    edges = Edges.of(inputs.open("edges"), o).matched(tables.get("units"), o, False)
    units = Logs(engine, o, edges, tables, (), exposures).units() if "events" in tables else tables["units"]
    units.remarks = [*units.remarks, *idle_options(inputs.given, o)]
    undesigned = replace(o, p=None, enrolled=None)
    size = edges.size * (1 + o.undirected)
    width = 4 * len(o.outcome) + 2 * len(o.covariates)
    return edges, load_population(
        engine,
        units,
        None,
        undesigned,
        size,
        treated=False,
        columns=width,
        exposures=exposures.size if exposures else 0,
    )
