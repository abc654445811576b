"""The ways to randomise a graph that `plan` compares."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from snipe_spark.analysis.support import order_obstacle
from snipe_spark.core.errors import InputError
from snipe_spark.designs.choice import refuse_clashes
from snipe_spark.designs.clusters import Clusters
from snipe_spark.inputs.given import Inputs
from snipe_spark.network.blocks import Network
from snipe_spark.network.build import build_network
from snipe_spark.network.population import Population, redesigned
from snipe_spark.planning.clustering import MissingGraphFrames, find_clusters, for_clustering, size_cap
from snipe_spark.planning.unassigned import Unassigned

_STRONGEST = (3, 5, 10, 20)
_MOST_HIDDEN = 0.01  # of the edges: strata that hide more are biased, and so no candidate


@dataclass(frozen=True)
class Candidate:
    name: str
    network: Network  # of the whole graph
    enrolled: float
    strongest: int | None

    @property
    def any_order(self) -> bool:
        return not order_obstacle(self.network, 2)

    @property
    def dropped(self) -> float:
        """Had every tie an effect in proportion to its weight, pruning would lose this share of it."""
        facts = self.network.facts
        share = 1 - facts.kept_weight / facts.weight if facts.weight else 0.0
        return share if share > 1e-9 else 0.0


def candidates(inputs: Inputs, cap: int | None, warnings: list[str]) -> Iterator[Candidate]:
    engine = inputs.engine
    options = inputs.options
    loaded = Unassigned(inputs)
    edges = loaded.edges
    people = loaded.people(cluster=None, strata=None, enrolled=None)
    if edges is None:
        raise InputError("A plan needs the edges.")
    refuse_clashes(options, people.two_sided)

    def candidate(name: str, those: Population, strongest: int | None = options.strongest) -> Candidate:
        network = build_network(engine, edges, those, replace(options, strongest=strongest), carry=("seed",))
        enrolled = options.enrolled if isinstance(options.enrolled, float) else 1.0
        return Candidate(name, network, enrolled, strongest)

    def prunings(whole: Candidate) -> Iterator[Candidate]:
        yield whole
        if options.weight and not options.prunes:
            tried = (most for most in _STRONGEST if 1.5 * most < by_unit.network.mean_degree)
            yield from (candidate(whole.name, whole.network.people, most) for most in tried)

    by_unit = candidate("unit", people)
    warnings += [*by_unit.network.notes, *edges.remarks]
    yield from prunings(by_unit)
    if options.strata:
        name = "stratified cluster" if options.cluster else "strata"
        stratified = candidate(name, loaded.people(enrolled=None))
        facts = stratified.network.facts
        if facts.unidentified > _MOST_HIDDEN * facts.edges:
            warnings.append(
                f"These strata were not planned: {facts.unidentified / facts.edges:.0%} of the edges could "
                "not be identified, as their unit depends on a whole stratum."
            )
        else:
            yield from prunings(stratified)
    if options.cluster:
        yield from prunings(candidate("cluster", loaded.people(strata=None)))
    elif not (people.two_sided or options.enrolled):
        looped = for_clustering(engine, edges, people, options)
        try:
            labelled = find_clusters(looped, people, size_cap(cap, people))
        except MissingGraphFrames as missing:
            warnings.append(f"Cluster designs were not planned. {missing}")
            return
        yield from prunings(candidate("cluster", redesigned(engine, people, Clusters(), labelled)))
