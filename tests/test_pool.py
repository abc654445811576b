"""Many tests together tell the multiplier of a metric."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from snipe_spark import InputError, decide, estimate_tte, pool, scan
from snipe_spark.cli.main import main
from tests.cases import assert_same, check_named

N = 8000
TESTS = 40


@pytest.fixture(scope="module")
def company():
    """Every total is 1.6 times its direct effect."""
    rng = np.random.default_rng(0)
    edges = pd.DataFrame({"src": rng.integers(0, N, 5 * N), "dst": np.repeat(np.arange(N), 5)})
    z = 1 * (rng.random((TESTS, N)) < 0.5)
    direct = rng.normal(0, 0.12, TESTS)
    own = direct @ z
    y = 10 + rng.normal(size=N) + own + 0.6 * np.bincount(edges["dst"], own[edges["src"]]) / 5
    log = pd.DataFrame(
        {"id": np.tile(range(N), TESTS), "test": np.repeat(range(TESTS), N), "treatment": z.ravel()}
    )
    return {
        "edges": edges,
        "units": pd.DataFrame({"id": range(N), "outcome": y}),
        "exposures": log,
        "p": 0.5,
    }, 1.6 * direct


@pytest.fixture(scope="module")
def scanned(company):
    return scan(**company[0], experiment="test")


def errors(result, estimator, truths):
    rows = [row for row in result.rows if (row.estimator, row.estimand) == (estimator, "tte")]
    return np.array([row.estimate - truths[int(row.experiment)] for row in rows])


def test_the_multiplier_and_sharper_totals(company, scanned):
    result = pool(scanned)
    truths = company[1]
    assert result.rows[0].estimand == "multiplier"
    assert 1 < result.ci_lower < 1.6 < result.ci_upper
    assert errors(result, "snipe-pooled", truths).std() < 0.8 * errors(scanned, "snipe-reduced", truths).std()
    assert check_named(scanned, "multiplier").details[0]["multiplier"] == result.estimate


def test_evidence_counts_once_from_any_store(scanned, tmp_path, capsys):
    expected = pool(scanned)
    (tmp_path / "night").mkdir()
    (tmp_path / "night/result.json").write_text(scanned.to_json())
    table = scanned.to_pandas().assign(run_at="2026-03-09")
    stale = table.assign(run_at="2026-03-02", estimate=3 * table["estimate"])
    for given in ([scanned, scanned], tmp_path, [tmp_path / "night", scanned], pd.concat([table, stale])):
        assert pool(given).rows[0] == pytest.approx(expected.rows[0])
    assert_same(pool(**pool(tmp_path).settings), expected)
    assert main(["pool", str(tmp_path / "night")]) == 0
    assert f"{expected.estimate:.2f}" in capsys.readouterr().out


def test_an_invalid_test_is_left_out_and_listed(scanned):
    checks = [
        replace(x, status="warn") if (x.name, x.experiment) == ("treated-share", "7") else x
        for x in scanned.diagnostics
    ]
    result = pool(replace(scanned, diagnostics=checks))
    assert result.rows[0].units == TESTS - 1
    assert "7 (treated-share)" in result.notes[-1]


def test_a_test_that_stands_apart_keeps_its_estimate(scanned):
    rows = [
        replace(x, estimate=5.0) if (x.experiment, x.estimand) == ("3", "tte") else x for x in scanned.rows
    ]
    result = pool(replace(scanned, rows=rows))
    assert next(row.estimate for row in result.rows if row.experiment == "3") == 5
    assert check_named(result, "stands-apart").experiment == "3"
    assert result.estimate == pytest.approx(pool(scanned).estimate, abs=0.1)


def test_too_few_tests_or_no_direct_effects_give_no_number(company, scanned):
    assert pool(replace(scanned, rows=scanned.rows[:15])).estimate is None
    noise = company[0]["units"].assign(outcome=np.random.default_rng(1).normal(size=N))
    idle = pool(scan(**company[0] | {"units": noise}, experiment="test"))
    assert idle.estimate is None
    assert "no direct effects" in idle.rows[0].note


def test_results_of_an_earlier_release(scanned):
    older = [replace(x, direct=None, direct_std_error=None, direct_covariance=None) for x in scanned.rows]
    assert pool(replace(scanned, rows=older)).estimate == pytest.approx(pool(scanned).estimate)


def test_a_decision_borrows_from_the_history(company, scanned):
    tables, truths = company
    result = decide(**tables, only="test=0", goals="outcome", history=scanned)
    assert result.rows[0].estimator == "snipe-pooled"
    assert result.ci_lower < truths[0] < result.ci_upper
    assert result.std_error < 0.8 * estimate_tte(**tables, only="test=0").std_error
    assert "other tests" in result.decision.assumption


def test_a_scan_s_report_opens_with_the_multiplier(scanned, tmp_path):
    scanned.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("ultiply") < page.index("<table")


def test_a_results_table_as_a_spreadsheet_saves_it(scanned, tmp_path):
    table = scanned.to_pandas().rename(columns=str.upper)
    table.to_csv(tmp_path / "results.csv", sep=";", decimal=",", index=False)
    assert pool(tmp_path / "results.csv").estimate == pytest.approx(pool(scanned).estimate)
    with pytest.raises(InputError, match=r"Row 1 .* '#REF!' in column \"estimate\""):
        pool(table.assign(ESTIMATE=["#REF!", *table["ESTIMATE"][1:]]))
