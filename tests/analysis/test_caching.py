"""An experiment's later calls reuse its sums, and answer as a new experiment would."""

import pytest

from snipe_spark import Experiment
from snipe_spark.analysis import passes
from tests.cases import assert_same, random_case

CALLS = [
    ("tte", {}),
    ("direct_effect", {}),
    ("tte", {"outcome": "before"}),
    ("tte", {"covariates": "before"}),
    ("tte", {"covariates": "before", "cap": 0.9}),
    ("rollout_curve", {"beta": 2}),
    ("tte", {"beta": 2, "adjust": False}),
    ("tte", {"reduce_variance": True}),
    ("relative_lift", {"reduce_variance": True, "confidence": 0.8}),
    ("tte", {"reduce_variance": True, "outcome": "before"}),
    ("tte", {"reduce_variance": True, "covariates": "before"}),
    ("tte", {"cascade": True}),
    ("tte", {}),
]


@pytest.mark.parametrize("blocks", [1, 3])
def test_an_answer_does_not_depend_on_the_calls_before_it(blocks, use_blocks):
    use_blocks(blocks)
    tables = random_case(n=400)
    experiment = Experiment(*tables, 0.3)
    for method, options in CALLS:
        alone = getattr(Experiment(*tables, 0.3), method)(**options)
        assert_same(getattr(experiment, method)(**options), alone)


@pytest.mark.parametrize(
    ("method", "reduce_variance"),
    [
        ("relative_lift", False),
        ("rollout_curve", False),
        ("relative_lift", True),
        ("rollout_curve", True),
    ],
)
def test_another_estimand_of_the_same_outcome_follows_no_edge_again(
    method, reduce_variance, monkeypatch, caplog
):
    scatters = []
    scatter = passes.scatter
    monkeypatch.setattr(passes, "scatter", lambda *given: (scatters.append(1), scatter(*given))[1])
    experiment = Experiment(*random_case(n=400), 0.3, reduce_variance=reduce_variance)
    experiment.tte()
    assert scatters
    scatters.clear()
    with caplog.at_level("INFO", "snipe_spark"):
        getattr(experiment, method)()
    assert not scatters
    assert "Weighting the outcomes" in caplog.text
    assert "two hops" not in caplog.text
    assert "Finding communities" not in caplog.text
