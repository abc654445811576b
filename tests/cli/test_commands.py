import json
import signal
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest

from snipe_spark import Result, estimate_tte
from snipe_spark.cli.arguments import parse
from snipe_spark.cli.main import main
from tests.cases import assert_same, random_case, relabelled

EDGES, UNITS = random_case(n=300)
DATA = "--edges edges.csv --units units.csv"


@pytest.fixture
def snipe(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    EDGES.to_csv("edges.csv", index=False)
    UNITS.to_csv("units.csv", index=False)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_json_and_the_output_folder_hold_the_same_result(snipe, tmp_path):
    status, out, _ = snipe(
        f"estimate {DATA} --p 0.3 --beta 2 --outcome outcome --outcome visits --json --output out"
    )
    assert status == 0
    assert json.loads(out) == json.loads((tmp_path / "out/result.json").read_text())
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "report.html",
        "result.csv",
        "result.json",
    ]
    saved = Result.load("out")
    again = estimate_tte(**saved.settings)
    assert [row.estimate for row in again.rows] == pytest.approx(
        list(pd.read_csv("out/result.csv")["estimate"])
    )
    assert_same(again, estimate_tte(EDGES, UNITS, 0.3, 2, outcome=["outcome", "visits"]))


def test_a_flag_beats_the_config_file(snipe, tmp_path):
    config = (
        'edges = "edges.csv"\nunits = "units.csv"\np = 0.3\nbeta = 3\nundirected = true\nno-self-loops = '
        'true\ncovariate = ["before"]'
    )
    (tmp_path / "c.toml").write_text(config, encoding="utf-8-sig")
    settings = json.loads(snipe("estimate --config c.toml --beta 2 --no-undirected --json")[1])["settings"]
    assert [settings[key] for key in ("beta", "undirected", "self_loops", "covariates")] == [
        2,
        False,
        False,
        ["before"],
    ]
    (tmp_path / "c.toml").write_text(config + "\nbetta = 1")
    assert snipe("estimate --config c.toml") == (
        2,
        "",
        'error: c.toml: There is no option "betta". Did you mean "beta"?\n',
    )


@pytest.mark.parametrize(
    "flags",
    [
        DATA,
        "--edges nothing.csv --units units.csv --p 0.3",
        "--p 0.3",
        f"{DATA} --p 0.3 --outcome region",
        f"{DATA} --p 0.3 --coefficients out/c.csv",
    ],
)
def test_a_refusal_is_a_message_and_leaves_no_output(snipe, tmp_path, flags):
    status, out, err = snipe(f"estimate {flags} --json --output out")
    assert (status, out) == (2, "")
    assert "error: " in err
    assert "Traceback" not in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["edges.csv", "units.csv"]


@pytest.mark.parametrize("step", ["result_csv", "write_table"])
def test_the_folder_and_the_coefficients_fail_together(snipe, tmp_path, monkeypatch, step):
    monkeypatch.setattr(f"snipe_spark.cli.commands.{step}", Mock(side_effect=OSError("No space left")))
    assert snipe(f"estimate {DATA} --p 0.3 --output out --coefficients c.csv")[0] == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["edges.csv", "units.csv"]


def test_every_estimand_and_the_coefficients_are_reachable(snipe):
    estimands = " ".join(
        f"--estimand {name}"
        for name in ("direct", "spillover", "order", "rollout", "lift", "ratio", "baselines")
    )
    status, out, _ = snipe(
        f"estimate {DATA} --p chance {estimands} --denominator visits --rollout 0.5 --diagnose "
        "--coefficients c.csv"
    )
    assert status == 0
    assert all(word in out for word in ("order 1", "at 50%", "outcome / visits", "hajek", "a-a-test"))
    assert (
        len(pd.read_csv("c.csv").query("outcome == 'outcome'"))
        == 300 + estimate_tte(EDGES, UNITS, 0.3).data["edges"]
    )


def test_plan_then_assign_then_estimate(snipe, tmp_path):
    name = "={}".format  # would run as a formula in a spreadsheet
    relabelled(EDGES, name).to_csv("edges.csv", index=False)
    UNITS.drop(columns="treatment").assign(id=UNITS["id"].map(name)).to_csv("units.csv", index=False)
    assert (
        "Randomise"
        in snipe(f"plan {DATA} --outcome outcome --covariate before --p 0.3 --p 0.5 --output plan")[1]
    )
    assert (tmp_path / "plan/plan.png").read_bytes().startswith(b"\x89PNG")
    assign = f"assign {DATA} --p 0.5 --salt a --max-cluster-size 3"
    assert snipe(f"{assign} --output a.csv")[0] == 0
    assert snipe(assign)[1] == (tmp_path / "a.csv").read_text()
    assert pd.read_csv("a.csv")["id"][0] == "'=100"
    assert "never overwritten" in snipe(f"{assign} --output a.csv")[2]
    assert (
        json.loads(snipe("estimate --edges edges.csv --units a.csv --p 0.5 --cluster cluster --json")[1])[
            "data"
        ]["units"]
        == 300
    )


def test_help_imports_nothing_heavy_and_memory_needs_no_spark(snipe):
    script = f"""
import sys
from snipe_spark.cli.main import main
assert not {{"numpy", "pyarrow", "pandas"}} & sys.modules.keys()
sys.modules["pyspark"] = None
sys.exit(main("estimate {DATA} --p 0.3 --output out".split()))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def test_ctrl_c_ends_with_no_traceback_and_no_output(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "snipe_spark", "reproduce", "--quick"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
    ) as run:
        assert "Simulat" in run.stderr.readline()
        run.send_signal(signal.SIGINT)
        assert run.wait(60) == 130
        assert "Traceback" not in run.stderr.read()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["snipe", "snipe-job"])
def test_an_entry_point_called_as_a_function_raises_only_on_failure(snipe, monkeypatch, name):
    """As a Databricks wheel task calls it: with its parameters in sys.argv, and the return value unread."""
    entry = next(each for each in distribution("snipe_spark").entry_points if each.name == name).load()
    monkeypatch.setattr(sys, "argv", [name, *f"estimate {DATA} --engine local --p 0.3".split()])
    assert entry() is None
    monkeypatch.setattr(sys, "argv", sys.argv[:-2])
    with pytest.raises(SystemExit, match="2"):
        entry()


def test_the_example_job_definition_is_a_valid_command():
    definition = json.loads((Path(__file__).parents[2] / "conf/databricks-job.json").read_text())
    task = definition["tasks"][0]["python_wheel_task"]
    assert task["entry_point"] in distribution(task["package_name"]).entry_points.names
    assert parse(task["parameters"])[0] == "estimate"


def test_a_warning_fails_a_pipeline_that_asks_for_it_and_the_results_are_still_written(snipe, tmp_path):
    assert snipe(f"estimate {DATA} --p 0.3 --fail-on-warning --output sound")[0] == 0
    assert snipe(f"estimate {DATA} --p 0.6")[0] == 0
    status, out, _ = snipe(f"estimate {DATA} --p 0.6 --fail-on-warning --output out")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert status == 3
    assert out.startswith("Warning: ")
    assert page.index("implausible") < page.index('class="answer"')
