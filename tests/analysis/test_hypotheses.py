"""No arm, denominator or option is forgotten, and their order and names do not matter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snipe_spark import Experiment, estimate_tte
from snipe_spark.cli.main import main
from tests.cases import approximately, check_named, random_case, warned
from tests.designs.worlds import ARMS, designed


def spread(edges, values):
    return np.bincount(edges["dst"], np.asarray(values, dtype=float)[edges["src"]], len(values))


@settings(max_examples=10)
@given(
    st.sampled_from(["arms", "arms by cluster", "arms in strata", "ramp", "stratified slice"]),
    st.permutations(["outcome", "gappy", "other"]),
    st.permutations(list(ARMS)),
    st.permutations(["p", "q"]),
    st.integers(0, 99),
)
def test_order_and_names_change_no_estimate_and_no_verdict(design, outcomes, arms, names, seed):
    edges, units, options = designed(design, seed=seed)
    units["other"] = units["outcome"].mask(units["id"] % 7 == 0) ** 2
    options |= {"by": "region", "covariates": "before", "missing_outcome": "exclude", "denominator": "f"}

    def found(units, back, **changed):
        result = Experiment(edges, units, **options | changed, estimands=["tte", "ratio"]).diagnose()
        rows = {}
        for row in result.rows:
            *pair, segment = (back.get(name, name) for name in (row.arm, row.versus, row.segment))
            sign = -1 if pair == ["a", "b"] else 1
            key = row.outcome.lower(), row.estimand, row.estimator, row.stage, segment, frozenset(pair)
            rows[key] = [sign * row.estimate, row.std_error, row.p_value_adjusted]
        return rows, {(c.name, (c.outcome or "").lower()): [c.status, c.p_value] for c in result.diagnostics}

    renamed = dict(zip(["a", "b"], names, strict=True)) | {"north": "z" + names[0], "south": names[1] * 2}
    other = units.replace({"treatment": renamed, "region": renamed}).rename(
        columns={y: y.upper() for y in outcomes}
    )
    shares = {"p": {renamed.get(arm, arm): ARMS[arm] for arm in arms}} if "arms" in design else {}
    rows, checks = found(
        other, {new: old for old, new in renamed.items()}, outcome=[y.upper() for y in outcomes], **shares
    )
    expected = found(units, {}, outcome=["outcome", "gappy", "other"])
    assert rows == approximately(expected[0], 1e-7)
    assert checks == approximately(expected[1], 1e-6)


@pytest.mark.parametrize("arm", ["a", "b"])
def test_two_hops_in_any_arm(arm):
    edges, units, options = designed("arms", n=6000)
    far = units["outcome"] + spread(edges, spread(edges, units["treatment"] == arm))
    check = check_named(estimate_tte(edges, units.assign(outcome=far), **options), "two-hops")
    assert check.status == "warn"
    assert check.message.startswith(f"Arm {arm}: ")


def test_a_denominator_is_checked():
    edges, units = random_case(n=4000)
    units["visits"] = units["visits"].mask((units["treatment"] == 1) & (units.index % 4 == 0))
    result = Experiment(edges, units, 0.3, missing_outcome="exclude").ratio("outcome", "visits")
    assert ("missing-by-arm", "visits", "warn") in {(c.name, c.outcome, c.status) for c in result.diagnostics}
    assert "No check found a problem" not in str(result)


@pytest.mark.parametrize("curved", ["outcome", "before"])
def test_a_curved_ratio_gets_a_row_that_mends_it(curved):
    edges, units, options = designed("coins", n=20_000)
    reached = spread(edges, np.ones(len(units))) > 0
    units["outcome"] = 2 * units["before"]
    untreated = units[["outcome", "before"]].mean()
    launched = untreated + pd.Series({curved: 5 * reached.mean()}).reindex(untreated.index, fill_value=0)
    units[curved] += 5 * (spread(edges, units["treatment"]) > 0)
    result = Experiment(edges, units, **options).ratio("outcome", "before")
    truth, mended = launched["outcome"] / launched["before"] - 2, result.rows[-1]
    assert "snipe-curved" in " ".join(result.warnings)
    assert not result.ci_lower < truth < result.ci_upper
    assert (mended.estimand, mended.estimator) == ("ratio", "snipe-curved")
    assert abs(mended.estimate - truth) < 3 * mended.std_error


def test_none_is_the_method_s_own_estimand_and_clears_a_default():
    edges, units = random_case()
    plain, capped = Experiment(edges, units, 0.3), Experiment(edges, units, 0.3, cap=0.6, by="region")
    assert plain.direct_effect(estimands=None).rows == plain.direct_effect().rows
    assert capped.tte(cap=None, by=None).rows == plain.tte().rows != capped.tte(by=None).rows
    assert (
        Experiment(edges, units, 0.3, estimands="ratio", denominator="visits").tte().rows == plain.tte().rows
    )


def test_rows_that_come_unasked_leave_the_headline_s_family():
    edges, units, options = designed("arms")
    edges["w"] = edges["src"] % 5 + 1
    plain, weighted = (
        estimate_tte(edges, units, **options, **more).rows[0] for more in ({}, {"weight": "w"})
    )
    assert weighted.p_value_adjusted / weighted.p_value == pytest.approx(
        plain.p_value_adjusted / plain.p_value
    )


@pytest.mark.parametrize("blocks", [1, 3])
def test_a_tie_that_is_listed_from_both_ends_keeps_its_weight(blocks, use_blocks):
    use_blocks(blocks)
    edges, units = random_case(n=200)
    once = edges[edges["src"] < edges["dst"]].drop_duplicates().assign(w=lambda tie: tie["src"] % 4 + 1)
    back = once.rename(columns={"src": "dst", "dst": "src"})

    def run(*parts, least=3):
        return estimate_tte(pd.concat(parts), units, 0.3, undirected=True, weight="w", min_weight=least)

    for repeated in (run(once, back), run(once, back[3:])):
        assert repeated.estimate == pytest.approx(run(once).estimate)
        assert "once" in repeated.notes[0]
    assert run(once, back.assign(w=10), least=13).estimate == pytest.approx(run(once).estimate)  # these add


def test_pruning_that_drops_nothing_is_no_alarm():
    edges, units, options = designed("coins")
    result = estimate_tte(edges.assign(w=1), units, weight="w", strongest=99, **options)
    assert not result.warnings
    assert {row.note for row in result.rows if row.estimand == "dropped-ties"} == {"no tie was dropped"}


def test_an_option_with_nothing_to_do_brings_a_note(caplog):
    experiment = Experiment(*random_case(), 0.3)
    for name, value in {"y_max": 99, "rollouts": [0.5], "missing_covariate": "mean"}.items():
        assert name in " ".join(experiment.tte(**{name: value}).notes)
    assert "changes no estimate" not in str(experiment.rollout_curve(rollouts=[0.5]))
    for name, value in {"by": "region", "covariates": "before", "curved": True}.items():
        experiment.coefficients(**{name: value})
        assert f"{name} changes no coefficient" in caplog.text


def test_spillover_is_a_finding():
    edges, units, options = designed("coins", n=3000)
    text = " ".join(str(Experiment(edges, units, **options).diagnose()).split())
    assert "found spillover" in text
    assert "spillover outcome found" in text
    assert " warn " not in text


def test_a_small_but_impossible_gap_in_the_treated_share_is_lost_data():
    n, rng = 400_000, np.random.default_rng(0)
    edges = pd.DataFrame(rng.integers(0, n, (n, 2)), columns=["src", "dst"])
    units = pd.DataFrame(
        {"id": range(n), "treatment": rng.permutation(n) < 0.5045 * n, "outcome": rng.random(n)}
    )
    result = estimate_tte(edges, units, 0.5)
    assert warned(result) == {"treated-share"}
    assert "lost" in result.warnings[0]
    assert check_named(result, "straightness").status == "pass"


def test_help_opens_with_an_example_and_the_usual_options(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit):
        main(["estimate", "--help"])
    screen = "\n".join(capsys.readouterr().out.splitlines()[:24])
    assert "snipe estimate --edges" in screen
    assert "--output OUTPUT" in screen
    assert "--worker-memory" not in screen
