"""The README's snippets and the tutorial, run as written."""

import io
import json
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from snipe_spark import Result, estimate_tte
from snipe_spark.cli.main import main
from tests.cases import assert_same

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def example_run(tmp_path_factory):
    """Runs the `snipe` lines of scripts/example in an empty folder. Gives that, and what they print."""
    folder = tmp_path_factory.mktemp("example")
    script = (ROOT / "scripts/example").read_text().replace("\\\n", "")
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as printed:
        patch.chdir(folder)
        for line in re.findall(r"^snipe (.*)", script, re.MULTILINE):
            assert main(shlex.split(line)) == 0
    return folder, printed.getvalue()


@pytest.fixture
def example(example_run, tmp_path, monkeypatch):
    """Works in a copy of the folder."""
    folder, printed = example_run
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return printed


def test_the_example_covers_the_truth_that_the_difference_in_means_misses(example):
    truth = json.loads(Path("example/data/truth.json").read_text())["tte"]
    snipe, _, _, means, _ = Result.load("example/result").rows
    assert f"True total effect: {truth:.3f}" in example
    assert means.ci_upper < snipe.ci_lower < truth < snipe.ci_upper


def test_the_readme_shows_the_decision_that_the_ordinary_readout_gets_wrong(example):
    truth = json.loads(Path("example/logs/truth.json").read_text())["lift"]
    result = Result.load("example/decision")
    goal = result.decision.metrics[0]
    assert goal.ci_lower < truth < goal.ci_upper < 0 < goal.ordinary
    assert "\n".join(repr(result).splitlines()[:7]) in README


def test_python_snippet(example):
    names = {}
    exec(re.search(r"```python\n(.*?)```", README, re.DOTALL)[1], names)
    assert names["result"].estimate == pytest.approx(Result.load("example/result").estimate)
    assert names["answer"].decision.verdict == "do-not-launch"
    assert Path("report.html").exists()


@pytest.mark.spark
def test_spark_submit_line(example):
    line = re.search(r"^spark-submit (?:.*\\\n)*.*", README, re.MULTILINE)[0].replace(
        "jobs/", f"{ROOT}/jobs/"
    )
    run = subprocess.run(line, shell=True, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    Path("printed.json").write_text(run.stdout)
    result = Result.load("printed.json")
    assert result.settings["engine"] == "spark"
    assert "Scoring the sources" in run.stderr
    assert "Warning:" not in run.stderr
    assert_same(result, estimate_tte(**result.settings | {"engine": "local"}))


@pytest.mark.spark
def test_a_refusal_under_spark_submit():
    run = subprocess.run(
        ["spark-submit", ROOT / "jobs/estimate_tte.py", "--beta", "1"], capture_output=True, text=True
    )
    assert (run.returncode, run.stdout) == (2, "")
    assert "error: This command needs --edges" in run.stderr


@pytest.mark.parametrize("page", sorted((ROOT / "docs/recipes").glob("*.md")), ids=lambda page: page.stem)
def test_a_recipe_covers_its_true_effect_and_the_ordinary_readout_does_not(page, tmp_path):
    run = subprocess.run(
        [sys.executable, ROOT / "scripts/recipes.py", tmp_path, page.stem], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    stated = re.search(r"true effect of a launch is (\S+)%", page.read_text(encoding="utf-8"))[1]
    goal = Result.load(tmp_path / page.stem / "verdict").decision.metrics[0]
    assert goal.ci_lower < float(stated.replace("−", "-")) / 100 < goal.ci_upper
    assert not goal.ci_lower < goal.ordinary < goal.ci_upper
    assert f"docs/recipes/{page.name}" in README


def test_tutorial(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks/tutorial.ipynb", 4)
    checks = ["assert straight.ci_upper < curved.ci_lower < 2 < curved.ci_upper", "assert straight.warnings"]
    notebook.cells.append(nbformat.v4.new_code_cell("\n".join(checks)))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        kind
        for cell in notebook.cells
        for output in cell.get("outputs", [])
        for kind in output.get("data", {})
    ]
    assert shown.count("image/png") == 4
    assert shown.count("text/html") >= 3
    assert (tmp_path / "report.html").exists()


def test_the_worked_example(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks/decision.ipynb", 4)
    checks = [
        "assert first.decision.verdict == 'invalid'",
        "assert result.decision.verdict == 'do-not-launch'",
        "assert result.rows[0].lift_ci_lower < -0.06 < result.rows[0].lift_ci_upper",
        "assert ahead.assumptions[0].units_needed > 20_000",
    ]
    notebook.cells.append(nbformat.v4.new_code_cell("\n".join(checks)))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert "Do not launch" in (tmp_path / "decision.html").read_text(encoding="utf-8")
