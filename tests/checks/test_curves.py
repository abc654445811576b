"""The correction for curves, the straightness check and the dose picture."""

import numpy as np
import pytest
from scipy import stats

from snipe_spark import estimate_tte
from snipe_spark.stats.curves import Curves, missed_by_polynomial, missed_by_saturation
from snipe_spark.stats.neighbourhoods import Counted
from tests.cases import assignments, check_named, small_world, warned
from tests.checks.test_design_checks import covers, stage  # noqa: F401
from tests.designs.worlds import designed
from tests.literal import hoods_of


@pytest.mark.parametrize("p", [0.5, 0.2])
def test_the_correction_has_mean_zero_for_any_first_order_outcome(p):
    hoods, _, _, outcomes = small_world(2, 8, 1, False)
    degree = np.array([len(hood) for hood in hoods])
    weight = Curves(dict(zip(*np.unique(degree - 1, return_counts=True), strict=True)), p).correction(
        1.0, 0.0
    )
    terms = [
        chance
        * outcomes(z)
        * weight.values(Counted(np.array([z[hood].sum() for hood in hoods]), degree, p, z))
        for z, chance in assignments(np.full(8, p))
    ]
    assert np.abs(np.sum(terms, axis=0)).max() < 1e-10
    assert np.abs(terms).max() > 1e-3


@pytest.mark.parametrize("shape", [np.sign, np.sqrt, np.square])
def test_on_many_units_each_shape_is_estimated_without_bias(shape):
    units, p, error = {2: 5, 4: 9, 7: 3, 12: 1}, 0.4, 0
    weight = Curves({d: count * 10**14 for d, count in units.items()}, p).correction(1.0, 0.0)
    for d, count in units.items():
        t = np.arange(d + 1)
        whole = (t - d * p) / (p * (1 - p)) + weight.values(Counted(t, np.full(d + 1, d), p))
        error += count * (stats.binom.pmf(t, d, p) @ (shape(t / d) * whole) - 1)
    assert error == pytest.approx(0, abs=1e-4)


def test_the_curved_row_is_its_literal_definition(monkeypatch):
    edges, units, _ = designed("curved", n=200)
    monkeypatch.setattr("snipe_spark.stats.curves._LEAST_UNREACHED", 999)
    hoods, z, y = hoods_of(edges, units), units["treatment"].to_numpy(), units["outcome"].to_numpy()
    size, t = np.array([len(hood) for hood in hoods]), np.array([z[hood].sum() for hood in hoods])
    weight = Curves(dict(zip(*np.unique(size - 1, return_counts=True), strict=True)), 0.5).correction(
        1.0, 0.0
    )
    x = np.column_stack([np.ones(200), size, np.log(size), z, t / size, t - size / 2])
    r = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]

    def c(step):
        return weight.values(Counted(np.clip(t + step, z, size - 1 + z), size, 0.5, z))

    first, second, counted = np.zeros(200), np.zeros(200), 0
    for i, hood in enumerate(hoods):
        for k in hood:
            term = (k != i) * r[i] * (c(0)[i] - c(-1 if z[k] else 1)[i]) / 2
            first[k], second[k], counted = (
                first[k] + y[i] * (4 * z[k] - 2),
                second[k] + term,
                counted + term**2,
            )
    exact = ((r * c(0)) ** 2).sum()
    row = estimate_tte(edges, units, 0.5, curved=True, adjust=False, variance="score").rows[0]
    assert (row.estimator, row.estimate) == ("snipe-curved", pytest.approx((first.sum() + r @ c(0)) / 200))
    assert (200 * row.std_error) ** 2 == pytest.approx(
        max(((first + second) ** 2).sum() - counted, first @ first) + exact
    )


def test_a_failed_check_adds_the_row_that_curved_would_lead_with(stage):  # noqa: F811
    z = stage.coins()
    units = stage.units(z, stage.outcome(z, "any-friend"), flat=stage.outcome(z), region=stage.traits[1])
    options = {"outcome": ["outcome", "flat"], "by": "region"}
    told, curved = (estimate_tte(stage.edges, units, 0.5, curved=on, **options) for on in (False, True))
    added = [row for row in told.rows if row.estimator == "snipe-curved"]
    assert told.rows[0].estimator == "snipe-reduced"
    assert told.rows[3] == added[0]
    assert [(row.outcome, row.segment) for row in added] == [
        ("outcome", s) for s in (None, "east", "north", "south")
    ]
    assert (added[0].estimate, added[0].lift) == pytest.approx((curved.estimate, curved.rows[0].lift))
    assert added[0].std_error == pytest.approx(curved.std_error)
    assert all(word in told.warnings[0] for word in ("slope", "--curved", "ramp"))
    assert curved.warnings == []


def test_own_treatment_acting_with_the_neighbours_is_sent_to_order_two(stage):  # noqa: F811
    z = stage.coins(0.25)
    units = stage.units(z, stage.base + 3 * z * (stage.others @ z) / stage.degree)
    assert "--beta 2" in check_named(estimate_tte(stage.edges, units, 0.25), "straightness").message
    mended = estimate_tte(stage.edges, units, 0.25, 2)
    assert covers(mended, 3)
    assert mended.warnings == []


def test_a_ramp_warns_only_of_a_curve_that_its_order_cannot_follow(stage):  # noqa: F811
    from benchmarks.worlds import ramp

    results = [
        estimate_tte(stage.edges, ramp(shape, 4, stage).units, "share", stage="week")
        for shape in ("straight", "cube")
    ]
    assert [warned(result) for result in results] == [set(), set()]
    assert "slopes agree, so --beta 1" in " ".join(results[0].notes)
    assert "novelty" in " ".join(results[1].notes)
    units = ramp("cube", 4, stage).units
    lower = [estimate_tte(stage.edges, units, "share", beta, stage="week") for beta in (1, 2, 3)]
    assert ["Raise --beta" in " ".join(result.warnings) for result in lower] == [True, True, False]
    shown = check_named(lower[2], "stages-agree").details
    assert [each["estimate"] for each in shown] == pytest.approx([result.estimate for result in lower])
    assert all(covers(result, stage.truth()) for result in results)


def test_the_dose_picture_follows_the_true_curve_net_of_degree(stage):  # noqa: F811
    z = stage.coins()
    share = stage.others @ z / stage.degree
    result = estimate_tte(stage.edges, stage.units(z, 9 * stage.degree + 4 * z + 2 * share**2), 0.5)
    points = check_named(result, "straightness").details
    gaps = [point["mean"] - 2 * point["share"] ** 2 for point in points]
    assert (points[0]["share"], points[-1]["share"]) == (0, 1)
    assert np.ptp(gaps) < 0.05
    assert sum(point["units"] for point in points) > 0.99 * stage.n
    assert len(result.plot("dose").axes) == 1


def test_the_number_of_units_with_no_treated_friend_adds_no_error(stage):  # noqa: F811
    estimates = []
    for _ in range(3):
        z = stage.coins()
        units = stage.units(z, 2.0 * (stage.others @ z > 0))
        estimates.append(estimate_tte(stage.edges, units, 0.5, curved=True, variance="score").estimate)
    assert estimates == pytest.approx([2] * 3, abs=0.06)


def test_the_remedy_is_checked_too(stage):  # noqa: F811
    z = stage.coins()
    smooth, majority = (
        estimate_tte(stage.edges, stage.units(z, stage.outcome(z, shape)), 0.5, curved=True)
        for shape in ("saturating", "majority")
    )
    assert smooth.warnings == []
    assert covers(smooth, stage.truth("saturating"))
    assert warned(majority) == {"curve-fits"}
    assert "step near 50%" in majority.warnings[0]
    share = stage.others @ z / stage.degree
    units = stage.units(z, stage.base + 20 * z * (share - 0.5) ** 2)
    assert "--beta 3" in check_named(estimate_tte(stage.edges, units, 0.5, curved=True), "curve-fits").message
    assert covers(estimate_tte(stage.edges, units, 0.5, 3), 5)


@pytest.mark.parametrize("p", [0.5, 0.3])
def test_what_a_shape_hides_is_its_probe_times_a_constant(p):
    """By enumeration, for units of three and of five neighbours."""
    degree, units, found = np.array([3.0, 5.0]), np.array([2.0, 1.0]), np.zeros((3, 2))
    for d, n in zip((3, 5), units, strict=True):
        for z, chance in assignments(np.full(d, p)):
            x = (z - p) / np.sqrt(p * (1 - p))
            e = np.poly(-x) / d ** np.arange(d + 1)
            shapes = [(e[2], e[2]), (e[3], e[3]), (1 - 0.7 ** z.sum(), e[2] * d * d * (1 - 0.3 * p) ** d)]
            for row, (y, probe) in zip(found, shapes, strict=True):
                missed = int(z.all()) - int(not z.any()) - chance * x.sum() / np.sqrt(p * (1 - p))
                row += n * y * np.array([missed, chance * probe])
    constants = [
        *(missed_by_polynomial(m, degree, units, p) for m in (2, 3)),
        missed_by_saturation(degree, units, p),
    ]
    assert found[:, 0] == pytest.approx(found[:, 1] * constants)
