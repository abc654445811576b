"""An assumption for each metric, a plan for the whole decision, and the report by day."""

import json

import numpy as np
import pandas as pd
import pytest

from snipe_spark import InputError, Result, decide, plan, pool
from snipe_spark.cli.main import main
from tests.messages import Messages


def logs(world, **changes):
    """Crashes are the sender's alone, and treatment does not move them."""
    crashes = world.possible.sample(frac=0.1, random_state=0).drop(columns=["luck", "during"])
    events = pd.concat([world.events().assign(kind="message"), crashes.assign(kind="crash")])
    metrics = {"sent": "count where kind=message", "crashes": "count where kind=crash"}
    return world.logs(events=events, metrics=metrics, goals="sent", guardrails="crashes<25%") | changes


@pytest.fixture(scope="module")
def given():
    return logs(Messages(4000, 16))


def test_each_metric_is_judged_as_it_would_be_alone_under_its_assumption(given):
    for own in ("no-spillover", "graph"):
        result = decide(**given, assume=[f"crashes={own}"])
        goal, guardrail = result.decision.metrics
        assert goal == decide(**given).decision.metrics[0]
        assert guardrail == decide(**given, assume=own).decision.metrics[1]
        assert (goal.assume, guardrail.assume) == ("parties", own)
        assert 'For "crashes" it assumes' in result.decision.assumption
        assert "assumes" in result.decision.grid()[0]


def test_only_the_metric_that_assumed_no_spillover_stays_out_of_a_pool(given):
    pooled = pool([decide(**given, assume={"crashes": "no-spillover"})])
    assert {row.outcome: row.units for row in pooled.rows} == {"sent": 1, "crashes": 0}


@pytest.mark.parametrize(
    ("assume", "cause"),
    [("crash=graph", "no goal or guardrail"), (["graph", "parties"], "Keep one"), ("crashes=none", "one of")],
)
def test_an_unclear_assumption_is_refused(given, assume, cause):
    with pytest.raises(InputError, match=cause):
        decide(**given, assume=assume)


def test_the_settings_repeat_a_decision_and_its_report_draws_the_days(given, tmp_path):
    paths = {name: tmp_path / f"{name}.parquet" for name in ("events", "exposures")}
    for name, path in paths.items():
        given[name].to_parquet(path)
    metrics = given["metrics"] | {"words": "mean:words where kind=message"}
    changes = {"metrics": metrics, "goals": ["sent", "words"], "assume": "crashes=no-spillover"}
    result = decide(**given | paths | changes, report=tmp_path / "report.html")
    (tmp_path / "result.json").write_text(result.to_json())
    stored = Result.load(tmp_path / "result.json")
    assert decide(**stored.settings).decision == stored.decision == result.decision

    days = [row for row in result._illustrations if row.outcome == "sent"]
    assert len(days) == 14
    assert sum(row.estimate for row in days) == pytest.approx(result.estimate, abs=2 * result.std_error)
    page = (tmp_path / "report.html").read_text()
    assert "By day" in page
    assert "Assumption: no-spillover" in page


def planned(given, **changes):
    past = {name: value for name, value in given.items() if name != "exposures"}
    return plan(**past | {"effect": "20%"} | changes)


@pytest.fixture(scope="module")
def untreated():
    return logs(Messages(4000, 16, as_sender=0, as_receiver=0))


def test_a_plan_names_the_metric_that_binds(untreated):
    tight = planned(untreated, guardrails="crashes<5%").decision
    loose = planned(untreated, guardrails="crashes<80%", effect="3%").decision
    assert (tight.binds, loose.binds) == ("crashes", "sent")
    assert tight.units_needed > tight.units


def test_the_decision_needs_more_than_any_one_of_its_metrics(untreated):
    found = planned(untreated, guardrails="crashes<12%", effect="5%")
    each = [x for x in found.assumptions if x.assume == "parties"]
    assert found.decision.power == pytest.approx(np.prod([x.power for x in each]), abs=0.04)
    assert found.decision.units_needed > max(x.units_needed for x in each) * 0.9
    assert found.decision.advice in " ".join(str(found).split())


def test_a_plan_says_when_only_a_stronger_assumption_could_decide(untreated):
    errors = {
        x.assume: x.std_error / x.effect for x in planned(untreated).assumptions if x.outcome == "crashes"
    }
    margin = 25 * 2.8 * np.sqrt(errors["parties"] * errors["no-spillover"])
    found = planned(untreated, guardrails=f"crashes<{margin:.2f}%").decision
    assert found.stronger == ["crashes=no-spillover"]
    followed = planned(untreated, guardrails=f"crashes<{margin:.2f}%", assume=found.stronger).decision
    assert found.power < 0.8 <= followed.power


def test_users_who_left_are_no_part_of_a_plan(untreated):
    events = untreated["events"]
    gone = events.assign(
        id=events["id"] + 4000, to=events["to"] + 4000, time=events["time"] - pd.Timedelta(days=365)
    )
    with_them = planned(untreated, events=pd.concat([events, gone])).decision
    assert with_them.units_needed == pytest.approx(planned(untreated).decision.units_needed, rel=0.01)


def test_a_plan_on_the_command_line_and_again_from_its_settings(untreated, tmp_path, capsys):
    untreated["events"].to_parquet(tmp_path / "events.parquet")
    flags = (
        "--party to --metric m=any --metric slow=p90:words --goal m --guardrail slow<5% --assume "
        "slow=no-spillover"
    )
    window = ["--start", untreated["start"], "--end", untreated["end"]]
    main(["plan", "--events", str(tmp_path / "events.parquet"), *flags.split(), *window, "--json"])
    found = json.loads(capsys.readouterr().out)
    assert json.loads(plan(**found["settings"]).to_json())["decision"] == found["decision"]
