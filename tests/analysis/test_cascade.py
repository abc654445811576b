"""Outcomes that feed on outcomes: the check, the total against the model's equilibrium, and its limits."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array, diags

from benchmarks.published import Published
from benchmarks.replay import communities
from snipe_spark import Experiment, InputError, Result, estimate_tte
from snipe_spark.simulation.outcomes import without_loops
from snipe_spark.stats.cascades import Influence
from snipe_spark.stats.feedback import Instrumented
from tests.cases import assert_same, check_named
from tests.designs.worlds import ARMS, DESIGNS, designed


class Feeding:
    def __init__(self, n=8000, degree=3, rho=0.6, noise=0.5, weighted=False, hubs=0, seed=0):
        self.rng, self.n, self.rho = np.random.default_rng(seed), n, rho
        ties = without_loops(communities(n, degree, 60, rng=self.rng)).tocoo()
        fans = self.rng.choice(np.arange(hubs, n), (hubs, n // 5)).ravel()
        pairs = (
            np.r_[ties.col[ties.data > 0], np.repeat(range(hubs), n // 5)],
            np.r_[ties.row[ties.data > 0], fans],
        )
        self.edges = pd.DataFrame({"src": np.r_[pairs], "dst": np.r_[pairs[::-1]]}).drop_duplicates()
        self.edges["w"] = self.rng.lognormal(0, 1.5, len(self.edges)) if weighted else 1.0
        self.graph = csr_array((self.edges["w"], (self.edges["dst"], self.edges["src"])), (n, n))
        self.mean = csr_array(diags(1 / np.maximum(self.graph.sum(axis=1), 1e-9)) @ self.graph)
        self.edges = self.edges if weighted else self.edges.drop(columns="w")
        self.base, self.own = 3 + self.rng.normal(0, noise, n), self.rng.uniform(0.5, 1.5, n)
        self.spill = self.mean

    def outcome(self, z):
        push = y = self.base + self.own * z + self.spill @ z
        for _ in range(80):
            y = push + self.rho * (self.mean @ y)
        return y

    @property
    def truth(self):
        return np.mean(self.outcome(np.ones(self.n)) - self.outcome(np.zeros(self.n)))

    def units(self, z=None):
        z = (self.rng.random(self.n) < 0.5) * 1.0 if z is None else z
        return pd.DataFrame({"id": range(self.n), "treatment": z, "outcome": self.outcome(np.nan_to_num(z))})


def near(row, truth, within=0.15):
    return abs(row.estimate - truth) < 3 * row.std_error < 3 * within * abs(truth)


@pytest.fixture(scope="module")
def world():
    return Feeding()


def test_the_warning_names_the_option_that_mends_it(world):
    with Experiment(world.edges, world.units(), 0.5) as experiment:
        usual, mended = experiment.tte(), experiment.tte(cascade=True, estimands=["tte", "lift"])
    assert usual.ci_upper < 0.7 * world.truth
    assert "Use --cascade." in usual.warnings[0]
    total, feedback = mended.rows[0], mended.rows[-1]
    assert total.estimator == "snipe-cascade"
    assert near(total, world.truth)
    assert mended.warnings == []
    assert total.ci_lower < world.truth < total.ci_upper
    assert total.p_value < 1e-6
    assert feedback.estimand == "feedback"
    assert feedback.ci_lower < 0.6 < feedback.ci_upper < 0.75
    lift = next(row for row in mended.rows if row.estimand == "lift")
    assert lift.estimate == total.lift
    assert lift.ci_lower < world.truth / 7.5 < lift.ci_upper
    assert [(row.estimate, row.std_error) for row in mended.rows[1:5]] == [
        (row.estimate, row.std_error) for row in usual.rows[:4]
    ]


def test_with_little_noise_it_is_the_equilibrium_s_total():
    world = Feeding(30_000, noise=0.01, rho=-0.4)
    result = estimate_tte(world.edges, world.units(), 0.5, cascade=True, checks=False)
    assert near(result, world.truth, 0.02)
    assert result.rows[-1].estimate == pytest.approx(-0.4, abs=0.04)


def test_it_still_warns_under_two_hops():
    world = Feeding(degree=2, rho=0.8, noise=0.2)
    result = estimate_tte(world.edges, world.units(), 0.5, hops=2)
    assert "--cascade" in (message := check_named(result, "cascade").message)
    assert "leave out --hops 2" in message
    z = world.units()["treatment"].to_numpy()
    units = world.units(z).assign(outcome=world.base + 3 * (world.mean @ (world.mean @ z)))
    assert check_named(estimate_tte(world.edges, units, 0.5, hops=2), "cascade").status == "pass"


@pytest.mark.parametrize("by_count", [False, True])
def test_hubs_leave_it_usable(by_count):
    world = Feeding(hubs=2)
    world.spill = world.graph / 8 if by_count else world.mean
    assert near(estimate_tte(world.edges, world.units(), 0.5, cascade=True), world.truth, 0.3)


@pytest.mark.parametrize("case", ["weights", "reduced", "slice", "arms", "strata", "missing"])
def test_it_works_with_the_other_options_in_any_blocks(case, use_blocks):
    world = Feeding(weighted=case == "weights", noise=0.2)
    units, options, truths = world.units(), {"p": 0.5, "cascade": True}, [world.truth]
    if case == "slice":
        units, options["enrolled"] = (
            world.units(units["treatment"].where(world.rng.random(world.n) < 0.5).to_numpy()),
            0.5,
        )
    if case == "arms":
        arm = world.rng.choice(list(ARMS), world.n, p=list(ARMS.values()))
        units, options["p"] = world.units((arm == "a") - 2.0 * (arm == "b")).assign(treatment=arm), ARMS
        truths = [world.truth, -2 * world.truth, -3 * world.truth]
    if case == "strata":
        units = world.units(world.rng.permuted(np.tile([0.0, 1], (world.n // 20, 10)), axis=1).ravel())
        units["room"], options["strata"] = units["id"] // 20, "room"
    if case == "missing":
        units["outcome"], options["missing_outcome"] = (
            units["outcome"].mask(world.rng.random(world.n) < 0.1),
            "exclude",
        )
    options |= {"weights": {"weight": "w"}, "reduced": {"reduce_variance": True}}.get(case, {})
    result = estimate_tte(world.edges, units, **options)
    totals = [row for row in result.rows if (row.estimator, row.estimand) == ("snipe-cascade", "tte")]
    assert totals[0] is result.rows[0]
    assert all(map(near, totals, truths))
    assert len(totals) == len(truths)
    use_blocks(3)
    assert_same(estimate_tte(world.edges, units, **options), result)


def test_an_unbounded_interval_is_said_stored_and_drawn(tmp_path):
    world = Feeding(600, 8, rho=0.9, noise=5, seed=1)
    result = Experiment(world.edges, world.units(), 0.5).report(tmp_path / "report.html", cascade=True)
    assert result.ci_upper == math.inf
    assert math.isfinite(result.std_error)
    assert "unbounded" in result.rows[0].note
    assert "too uncertain" in str(result)
    assert "∞" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert json.loads(result.to_json())["results"][0]["ci_upper"] is None
    (tmp_path / "result.json").write_text(result.to_json())
    assert Result.load(tmp_path) == result


def test_a_pass_says_what_it_could_have_missed(tmp_path):
    world = Feeding(3000, 5, rho=0.3, noise=1)
    result = estimate_tte(world.edges, world.units(), 0.5)
    check = check_named(result, "cascade")
    assert result.warnings == []
    assert result.estimate < world.truth < result.estimate + check.unseen_bias[1]
    assert "a cascade could add" in " ".join(result.notes)
    assert "could go unseen" in check.message
    (tmp_path / "result.json").write_text(result.to_json())
    assert Result.load(tmp_path) == result
    idle = estimate_tte(world.edges, world.units().assign(outcome=world.base), 0.5)
    assert "could add" not in " ".join(idle.notes)


def test_uneven_effects_within_one_hop_are_not_taken_for_a_cascade():
    world = Feeding(3000, 8)
    models, rng = Published(world.graph, world.rng).one_hop(), world.rng
    for z in (rng.random((5, 3000)) < 0.5) * 1.0:
        units = world.units(z).assign(**{name: 10 * y(z) for name, y in models.items()})
        checks = estimate_tte(world.edges, units, 0.5, outcome=list(models)).diagnostics
        assert [check.status for check in checks if check.name == "cascade"] == ["pass"] * 4


def test_influence_is_the_inverse_s_column_sums():
    rng = np.random.default_rng(0)
    mean = (rng.random((40, 40)) < 0.2) * (rng.random((40, 1)) < 0.8)
    mean = mean / np.maximum(mean.sum(axis=1, keepdims=True), 1)
    rounds = np.array([np.linalg.matrix_power(mean, t).sum(axis=0) for t in range(9)])
    influence, exact = (
        Influence(rounds.sum(axis=1)[:, None]),
        np.linalg.inv(np.eye(40) - 0.9 * mean).sum(axis=0),
    )
    assert 1 + influence.scale(0.9) * influence.beyond(0.9, rounds[1:].T) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("totals", [(5, 10), (1, 1), (6, 0.5), (0.1, 0.1)])
def test_the_accepted_strengths_are_those_that_a_test_keeps(totals):
    found, grid = (
        Instrumented(np.array(totals), np.array([[1, 0.5], [0.5, 1]])),
        np.linspace(-0.999, 0.999, 1999),
    )
    kept = [rho for rho in grid if abs(totals[0] - rho * totals[1]) <= 2 * found.deviation(rho)]
    points = found.accepted(2)
    assert [points.min(initial=9), points.max(initial=-9)] == pytest.approx(
        [min(kept, default=9), max(kept, default=-9)], abs=2e-3
    )


@pytest.mark.parametrize(
    ("design", "options", "why"),
    [
        ("ramp", {}, "one stage"),
        ("stratified clusters", {}, "one by one"),
        ("slice", {}, "all users' outcomes"),
        ("curved", {}, "leave out --curved"),
        ("coins", {"by": "region", "estimands": "direct"}, "leave out --by and --estimand direct"),
    ],
)
def test_what_it_cannot_do_is_refused(design, options, why):
    with pytest.raises(InputError, match=why):
        estimate_tte(*designed(design)[:2], **DESIGNS[design], **options, cascade=True)
