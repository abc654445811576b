"""A graph, its columns and the options: what the passes run on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from snipe_spark.analysis.caching import NO_CACHE, AnalysisCache
from snipe_spark.analysis.columns import Columns
from snipe_spark.engines.base import rows_of
from snipe_spark.inputs.choosing_measures import read_measures
from snipe_spark.network.blocks import Network
from snipe_spark.network.surroundings import SURROUNDINGS, with_surroundings
from snipe_spark.options.definitions import Options


def read_columns(network: Network, options: Options) -> Columns:
    measures = read_measures(network.people.table, network.people.units.map(rows_of), options)
    return Columns(measures, network.mean_degree, network.design, options.curved, network.people.table.logged)


@dataclass(frozen=True, eq=False)
class Model:
    network: Network
    columns: Columns
    options: Options
    cache: AnalysisCache = NO_CACHE  # of earlier calls, where the network outlives them

    @property
    def subject(self) -> tuple[object, Columns]:
        """Equal for two models whose passes read the same."""
        return self.network.blocks, self.columns

    def on(self, network: Network) -> Model:
        """The same measures on another graph, whose variances take linear time."""
        variance = self.options.variance if self.options.variance in ("score", "conservative") else "exposure"
        columns = replace(
            self.columns, mean_degree=network.mean_degree, curved=False, surrounding=0, grouped=False
        )
        return Model(network, columns, replace(self.options, variance=variance))

    def surrounded(self, cache: AnalysisCache = NO_CACHE) -> Model:
        """With all that predicts a unit. That needs no outcome, so calls that `cache` can share it."""
        network = self.network
        if not (self.options.adjust or self.options.cascade):
            return self
        columns = self.columns.surrounded(network.facts.units, grouped=self.options.reduces)
        find = partial(with_surroundings, network, columns.logs, labelled=columns.grouped)
        network = cache.of(SURROUNDINGS, (network.blocks, columns.averaged, columns.grouped), find)
        return replace(self, network=network, columns=columns)
