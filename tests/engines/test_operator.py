"""The operator, its rounds and its rings against dense matrices."""

import numpy as np
import pandas as pd
import pytest

from snipe_spark import Experiment
from snipe_spark.engines.local import items_of
from snipe_spark.network.operator import Operator
from snipe_spark.network.rings import Followed, ring_sums, rings_of
from snipe_spark.network.rounds import State, after_rounds
from snipe_spark.stats.neighbourhoods import EDGES, OTHERS
from tests.designs.worlds import designed


@pytest.mark.parametrize("blocks", [1, 4])
@pytest.mark.parametrize(("design", "subset"), [("coins", EDGES), ("coins", OTHERS), ("strata", EDGES)])
def test_sums_at_the_sources_come_back_to_their_units(design, subset, blocks, use_blocks):
    use_blocks(blocks)
    edges, units, options = designed(design, n=100)
    dense = np.eye(100)
    dense[edges["dst"], edges["src"]] = 1
    if design == "strata":
        dense *= 19 / (20 - dense @ np.equal.outer(*[np.arange(100) // 20] * 2))
    dense -= np.eye(100) * (subset == OTHERS)
    network = Experiment(edges, units, **options)._network
    x = units[["before", "outcome"]].to_numpy()
    graph = Operator(network, subset)
    ids = {block.index: np.asarray(block.units["id"]) for block in items_of(network.blocks)}
    values = graph.on_units(lambda block: x[ids[block.index]])
    for expected in (dense.T @ x, dense.T @ dense.T @ x):
        values = graph.at_own_units(graph.to_sources(values))
        found = np.zeros(x.shape)
        for links, sums in items_of(values):
            found[ids[links.block]] = sums
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("blocks", [1, 4])
@pytest.mark.parametrize("design", ["coins", "strata"])
def test_each_round_reads_what_the_last_passed_on(design, blocks, use_blocks):
    use_blocks(blocks)
    edges, units, options = designed(design, n=100)
    dense = np.eye(100)
    dense[edges["dst"], edges["src"]] = 1
    x = units[["before"]].to_numpy()

    def summed(links, values, kept):
        sums = links.matrix @ values
        return State(sums, np.hstack([kept, sums]))

    network = Experiment(edges, units, **options)._network
    network = after_rounds(network, "sums", lambda block: x[np.asarray(block.units["id"])], [summed] * 2)
    found = np.zeros((100, 2))
    for block in items_of(network.blocks):
        found[np.asarray(block.units["id"])] = block.derived["sums"]
    assert found == pytest.approx(np.hstack([dense @ x, dense @ dense @ x]))


@pytest.mark.parametrize("blocks", [1, 4])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_ring_is_two_steps_without_the_unit_s_own_sources(weighted, blocks, use_blocks):
    use_blocks(blocks)
    rng = np.random.default_rng(0)
    weights = (rng.random((40, 40)) < 0.1) * rng.uniform(1, 9, (40, 40)) ** weighted
    weights[:2] = 0
    weights[0, 1] = weights[1, 0] = 1  # all that is two steps from these is themselves
    np.fill_diagonal(weights, 0)
    step = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)
    ring = step @ step * (weights + np.eye(40) == 0)
    dst, src = np.nonzero(weights)
    edges = pd.DataFrame({"src": src, "dst": dst, "w": weights[dst, src]})
    units = pd.DataFrame({"id": range(40), "treatment": np.arange(40) % 2, "outcome": rng.normal(size=40)})
    network = Experiment(edges, units, 0.5, weight="w" if weighted else None)._network

    def one_hot(block):
        return np.eye(40)[np.asarray(block.units["id"])]

    rings = rings_of(network, one_hot, one_hot, Followed(), True)
    sent = ring_sums(network, rings, lambda each: each.values)
    found = np.zeros((40, 40))
    for sources, sums in items_of(Operator(network).summed(sent, 40)):
        found[:, np.asarray(sources.rows["id"])] = sums.T
    assert found == pytest.approx(ring)


@pytest.mark.parametrize("blocks", [1, 4])
def test_cliques_leave_no_rounding_in_their_empty_rings(blocks, use_blocks):
    use_blocks(blocks)
    rng = np.random.default_rng(0)
    dst, src = np.nonzero(np.kron(np.eye(8), 1 - np.eye(7)))
    edges = pd.DataFrame({"src": src, "dst": dst, "w": rng.uniform(1, 9, len(src))})
    units = pd.DataFrame({"id": range(56), "treatment": np.arange(56) % 2, "outcome": rng.normal(size=56)})
    network = Experiment(edges, units, 0.5, weight="w")._network

    def noise(block):
        return rng.normal(size=(len(block.units), 2))

    sent = ring_sums(network, rings_of(network, noise, noise, Followed(), True), lambda each: each.values)
    assert not np.vstack([sums for _, sums in items_of(Operator(network).summed(sent, 2))]).any()
