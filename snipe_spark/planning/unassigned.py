"""Loads a graph and its people before any treatment exists."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from snipe_spark.core.errors import InputError
from snipe_spark.inputs.given import Inputs
from snipe_spark.inputs.preparing import prepare
from snipe_spark.inputs.tables import Tables
from snipe_spark.network.population import Population, load_population
from snipe_spark.options.definitions import Options
from snipe_spark.options.specs import unknown_option


def chosen(given: Mapping[str, object], allowed: tuple[str, ...]) -> Options:
    for name in given.keys() - set(allowed):
        raise unknown_option(name, allowed)
    return Options.given(given)


class Unassigned:
    def __init__(self, inputs: Inputs):
        self.engine = inputs.engine
        self.options = inputs.options
        tables = Tables(inputs, every_column=True)
        if "events" in inputs.given or self.options.metrics:
            loaded = prepare(tables, treated=False)
            self.edges = loaded.edges
            self._sources = loaded.sources
            self.table = loaded.units
            return
        units = tables.units
        self.edges = tables.edges
        self._sources = tables.sources
        if units:
            self.table = units
        elif self.edges and not self._sources:
            self.table = self.edges.nodes(self.engine, self.options.id)
        else:
            raise InputError("Give the table of units, or the edges alone.")
        if self.edges:
            self.edges = self.edges.matched(units, self.options, self._sources is not None)

    def people(self, keep_codes: bool = False, **without: None) -> Population:
        """Under the design of the options, less those parts of it that are named."""
        options = replace(self.options, **without)  # type: ignore[arg-type]
        size = self.edges.size * (1 + options.undirected) if self.edges else 0
        return load_population(
            self.engine, self.table, self._sources, options, size, treated=False, keep_codes=keep_codes
        )
