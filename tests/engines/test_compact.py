"""What makes items small for the way between tasks must not change a bit of them, or any answer."""

import pickle
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from snipe_spark import estimate_tte
from snipe_spark.network.compact import Compact
from tests.cases import assert_same, random_case
from tests.conftest import BlockedEngine

ROWS = 3000
COLUMNS = {
    "constant": lambda rng: np.ones(ROWS),
    "few": lambda rng: np.log(rng.integers(1, 20, ROWS)),
    "many": lambda rng: np.log(rng.integers(1, 900, ROWS)),
    "zeros of both signs": lambda rng: rng.choice([0.0, -0.0, np.nan, np.inf], ROWS),
    "single": lambda rng: rng.normal(size=ROWS).astype(np.float32),
    "single but one": lambda rng: np.append(rng.normal(size=ROWS - 1).astype(np.float32), 0.1),
    "huge": lambda rng: rng.normal(size=ROWS) * 1e300,
    "any bits": lambda rng: rng.integers(-(2**63), 2**63, ROWS).view(float),
}


@pytest.mark.parametrize("looked_at", [ROWS + 1, ROWS // 7])
@given(st.lists(st.sampled_from(list(COLUMNS)), max_size=8), st.integers(1, ROWS), st.integers(0, 99))
def test_rows_come_back_to_the_bit(looked_at, names, taken, seed):
    rng = np.random.default_rng(seed)
    matrix = np.column_stack([np.empty((ROWS, 0)), *(COLUMNS[name](rng) for name in names)])
    lots = [rng.integers(0, ROWS, taken), np.arange(ROWS)]
    with patch("snipe_spark.network.compact._LOOKED_AT", looked_at):
        compact = Compact.of(matrix, taken)
    found = Compact.joined([compact.take(rows) for rows in lots])
    assert found.tobytes() == matrix[np.concatenate(lots)].tobytes()


def test_columns_that_follow_from_a_degree_take_one_byte_together():
    degree = np.random.default_rng(0).integers(1, 30, 50_000)
    matrix = np.column_stack([np.ones(len(degree)), degree, np.log(degree), 1 / degree])
    assert len(pickle.dumps(Compact.of(matrix, len(degree)))) < 1.1 * len(degree)


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("first_id", [0, -100, 2**31 - 50, 2**60])
def test_both_routes_of_the_join_give_the_answer_of_one_block(direct, first_id, use_blocks, monkeypatch):
    edges, units = random_case(n=300)
    strangers = pd.DataFrame({"src": [900, 3], "dst": [4, 901]})
    edges = pd.concat([edges[["src", "dst"]], strangers]) + first_id
    units = units.assign(id=units["id"] + first_id)
    options = {"unknown_ids": "ignore", "reduce_variance": True}
    expected = estimate_tte(edges, units, 0.3, **options)
    use_blocks(2)
    monkeypatch.setattr(BlockedEngine, "can_share", lambda *_: direct)
    found = estimate_tte(edges, units, 0.3, **options)
    assert len(edges) > 2 * len(units)
    assert_same(found, expected)
    assert any(warning.startswith("2 of") for warning in found.warnings)


def test_a_hub_overflows_no_count(use_blocks):
    edges, units = random_case(n=1500)
    hub = pd.DataFrame({"src": units["id"], "dst": units["id"].iloc[0]})
    edges = pd.concat([edges[["src", "dst"]], hub])
    expected = estimate_tte(edges, units, 0.3, beta=2)
    use_blocks(2)
    assert_same(estimate_tte(edges, units, 0.3, beta=2), expected)


def test_a_block_that_no_edge_reaches(use_blocks):
    edges, units = random_case(n=300)
    edges = edges[edges["dst"].isin(units["id"][:20])]
    options = {"self_loops": False, "reduce_variance": True}
    expected = estimate_tte(edges, units, 0.3, **options)
    use_blocks(24)  # more than there are units with an edge
    assert_same(estimate_tte(edges, units, 0.3, **options), expected)
