"""The pair stage is skipped only where it would hardly move an interval."""

import numpy as np
import pytest

from snipe_spark import estimate_tte
from tests.designs.worlds import designed


def test_small_effects_skip_it_and_large_ones_do_not(monkeypatch):
    monkeypatch.setattr("snipe_spark.analysis.variance.COSTLY_PAIRS", 1000)
    edges, units, _ = designed("coins", n=150_000)
    noisy = units.assign(outcome=units["outcome"] + np.random.default_rng(0).normal(0, 50, len(units)))
    skipped, summed = (
        estimate_tte(edges, noisy, 0.5, checks=False, variance=each) for each in ("auto", "robust")
    )
    assert skipped.rows[0].variance_method == "exposure"
    assert "skipped" in skipped.notes[0]
    assert [row.std_error for row in skipped.rows] == pytest.approx(
        [row.std_error for row in summed.rows], rel=0.015
    )
    assert estimate_tte(edges, units, 0.5, checks=False).rows[0].variance_method == "robust"


def test_a_reduced_headline_is_the_same_without_it(monkeypatch):
    monkeypatch.setattr("snipe_spark.analysis.passes.COSTLY_PAIRS", 1000)
    edges, units, _ = designed("coins", n=2000)
    skipped, summed = (
        estimate_tte(edges, units, 0.5, checks=False, reduce_variance=True, variance=each)
        for each in ("auto", "robust")
    )
    assert [each.rows[1].variance_method for each in (skipped, summed)] == ["exposure", "robust"]
    assert (skipped.estimate, skipped.std_error) == (summed.estimate, summed.std_error)
    assert "--variance robust" in " ".join(skipped.notes)
