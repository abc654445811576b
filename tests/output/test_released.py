"""Results and results tables that a release stored open whole."""

import json

import pytest

from snipe_spark import Result, pool
from tests.stored import RELEASED, WITH_TABLES, results_table


def assert_holds(found, stored, place="result"):
    """Fields may have been added."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(found[key], value, f"{place}.{key}")
    elif isinstance(stored, list):
        for new, old in zip(found, stored, strict=True):
            assert_holds(new, old, place)
    else:
        assert found == stored, place


def opened(commit, kind, folder):
    (folder / "result.json").write_text(json.dumps(RELEASED[commit]["results"][kind]))
    return Result.load(folder)


@pytest.mark.parametrize(("commit", "kind"), [(x, kind) for x in RELEASED for kind in RELEASED[x]["results"]])
def test_a_result(commit, kind, tmp_path):
    result = opened(commit, kind, tmp_path)
    assert_holds(json.loads(result.to_json()), RELEASED[commit]["results"][kind])
    assert "outcome" in str(result)
    assert len(result.to_pandas()) == len(result.rows)


@pytest.mark.parametrize("commit", WITH_TABLES)
def test_a_results_table_pools_as_its_result_does(commit, tmp_path):
    from_table = pool(results_table(commit))
    assert from_table.rows[0].units == 6
    assert from_table.estimate == pytest.approx(pool(opened(commit, "scan", tmp_path)).estimate)
    assert from_table.ci_lower < 1.6 < from_table.ci_upper  # the experiments' true multiplier
