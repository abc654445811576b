"""Loads the users and the graph, with no treatment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from snipe_spark.core.errors import InputError
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.logs.exposure_log import ExposureLog
from snipe_spark.inputs.preparing import PreparedTables, prepare
from snipe_spark.inputs.tables import Tables
from snipe_spark.network.population import Population, load_population
from snipe_spark.options.definitions import SPECS, Options


def opened(given: Mapping[str, object], allowed: tuple[str, ...], **tables: Any) -> Inputs:
    """Options at their defaults pass, so that a result's settings can be given back."""
    options = Options.given(given)
    for name in given.keys() - {*allowed}:
        if getattr(options, name) != SPECS[name].default:
            raise InputError(
                f"{SPECS[name].changing_flag(name)} does not go with a table for every experiment, which is "
                "of the first order and needs each unit to be randomised. Use `snipe estimate` on the one "
                "experiment."
            )
    graphless = tables["edges"] is None and not (options.parties or options.measured)
    if graphless or (tables["units"] is None and tables["events"] is None):
        raise InputError("Give the edges, and all users' outcomes as --units or as --events.")
    return Inputs(options, **tables)


def untreated_population(
    tables: Tables, exposures: ExposureLog | None = None, sums: bool = True
) -> tuple[PreparedTables, Population]:
    loaded = prepare(tables, sum_events=sums, treated=False, scanned=exposures)
    options = replace(loaded.options, p=None, enrolled=None, beta=1)
    return loaded, load_population(
        tables.engine,
        loaded.units,
        loaded.sources,
        options,
        loaded.edges.size * (1 + options.undirected) if loaded.edges and sums else 0,
        treated=False,
        columns=4 * len(options.outcome) * (1 + 2 * len(options.parties)) + 2 * len(options.covariates),
        exposures=exposures.table.size if exposures else 0,
    )
