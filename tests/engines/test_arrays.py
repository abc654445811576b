"""The quick ways to sum must give what the plain ones give."""

import numpy as np
import pytest

from snipe_spark import estimate_tte
from snipe_spark.core.arrays import adjacency, column_sums, renumbered, row_sums
from tests.cases import assert_same, random_case

CACHED = "snipe_spark.core.arrays._ONE_COLUMN_CACHED"


@pytest.mark.parametrize("most", [1, 255, 256, 65_535, 65_536])
def test_flags_are_counted_without_overflow(most):
    indptr = np.cumsum([0, 0, most, 1, 0])
    assert row_sums(indptr, np.ones(most + 1, dtype=bool)).tolist() == [0, most, 1, 0]


@pytest.mark.parametrize(("count", "width"), [(0, 1), (50, 1), (50, 60), (50, 2**31 - 1)])
def test_codes_are_renumbered_in_their_order(count, width):
    codes = np.random.default_rng(0).integers(0, width, count, dtype=np.int32)
    place, found = renumbered(codes)
    assert found.tolist() == sorted(set(codes.tolist()))
    assert found[place].tolist() == codes.tolist()
    assert place.dtype == codes.dtype


@pytest.mark.parametrize("cached", [range(0), range(100)])
@pytest.mark.parametrize("widths", [[1], [3], [2, 0, 1]])
def test_column_sums_are_the_dense_product(cached, widths, monkeypatch):
    monkeypatch.setattr(CACHED, cached)
    rng = np.random.default_rng(0)
    matrix = adjacency(np.arange(0, 91, 3), rng.integers(0, 20, 90), 20, rng.normal(size=90))
    blocks = [rng.normal(size=(30, width)) for width in widths]
    found = column_sums(matrix, iter(blocks), sum(widths))
    np.testing.assert_allclose(found, matrix.toarray().T @ np.hstack(blocks), atol=1e-12)


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize(
    "options", [{"beta": 2, "by": "region"}, {"reduce_variance": True}, {"weight": "w"}, {"cascade": True}]
)
def test_a_walk_for_each_column_changes_no_result(options, blocks, use_blocks, monkeypatch):
    edges, units = random_case(n=300)
    edges = edges.assign(w=1 + edges["src"] % 3)
    expected = estimate_tte(edges, units, 0.3, covariates="before", **options)
    use_blocks(blocks)
    monkeypatch.setattr(CACHED, range(1000))
    assert_same(estimate_tte(edges, units, 0.3, covariates="before", **options), expected)
