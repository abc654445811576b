"""What is public stays. A name may be added here, but never removed or changed."""

import inspect
import pydoc
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import snipe_spark
from snipe_spark.checks.catalogue import CHECKS, PARTY_CHECKS, PLACE_CHECKS
from snipe_spark.checks.levels import BROKEN, INCOMPLETE, LEVELS
from snipe_spark.cli.arguments import COMMANDS
from snipe_spark.options.definitions import SPECS

ROOT = Path(__file__).parent.parent
REFERENCE = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
READING = "id src dst cluster undirected unknown_ids engine worker_memory encoding decimal first_edge_row"
DESIGN = "strata enrolled control weight edge_format reverse missing_values"
TIES = "strongest min_weight hops cap cap_tails reduce_variance absorb"
SIMULATED = "strata enrolled shape ramp trend"
FOLDER = "output overwrite json"
TABLE = f"""edges units events metrics time start end edge_time outcome covariates adjust
    missing_outcome missing_covariate scratch weight edge_format reverse missing_values
    {TIES} {READING.replace(" cluster", "")}"""
PARTIES = "parties measured event_id id_map edge_window"
PLACES = "place until reach"
EXPOSED = "only exposed_since exposure_time"
ANALYSED = (
    "beta by launch_by cascade cluster curved max_pairs rollouts self_loops strata two_sided variance y_max"
)
OPTIONS = {
    "decide": f"""goals guardrails assume history exposures sources p treatment treated_value control
        enrolled mixed stage confidence looks fail_on_warning output_table {PLACES}
        {TABLE.replace(" outcome ", " ")} {PARTIES} {EXPOSED} {ANALYSED} {FOLDER}""",
    "pool": f"results outcome confidence {FOLDER}",
    "metrics": f"{TABLE} {PARTIES} output",
    "scan": f"""exposures experiment p treatment treated_value control enrolled mixed confidence looks
        correction checks output_table denominator estimands
        {TABLE} {PARTIES} {EXPOSED} {ANALYSED} {FOLDER}""",
    "estimate": f"""edges units sources p treatment treated_value self_loops two_sided outcome beta covariates
        by estimands denominator rollouts adjust missing_outcome missing_covariate variance y_max
        max_pairs confidence correction diagnose coefficients checks fail_on_warning curved stage
        scratch output_table cascade exposures events only mixed metrics time start end edge_time looks
        launch_by {PLACES} {PARTIES} {EXPOSED} {TIES} {DESIGN} {READING} {FOLDER}""",
    "plan": f"""edges units sources outcome p beta effect power max_cluster_size self_loops covariates
        missing_outcome missing_covariate confidence ramp max_share scratch place reach exposures measured
        events metrics time start end edge_time parties event_id id_map goals guardrails assume looks
        {TIES} {DESIGN} {READING} {FOLDER}""",
    "assign": f"""units edges salt find_clusters output max_cluster_size p treatment ramp {DESIGN} {READING}
        period start end""",
    "simulate": f"""logs market nodes degree graph hub_degree p vary_p beta outcomes ids seed format engine
        {SIMULATED} {FOLDER}""",
    "reproduce": f"quick seed {FOLDER}",
}
# What may be given by position.
ANALYSIS = "self outcome beta"
SIGNATURES = {
    "decide": "edges units p",
    "pool": "results",
    "estimate_tte": "edges units p beta",
    "plan": "edges units",
    "scan": "edges units",
    "network_metrics": "edges units",
    "assign": "units p",
    "Experiment": "edges units p",
}
METHODS = {
    **dict.fromkeys(["tte", "direct_effect", "effect_by_order", "rollout_curve", "relative_lift"], ANALYSIS),
    **dict.fromkeys(["baselines", "diagnose", "coefficients"], ANALYSIS),
    "ratio": "self outcome denominator beta",
    "report": "self path outcome beta",
    "weights": "self beta",
    "close": "self",
}


def positional(function):
    parameters = inspect.signature(function).parameters.values()
    return " ".join(each.name for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD)


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def test_python_names():
    assert set(snipe_spark.__all__) == {*SIGNATURES, "InputError", "Result"}
    assert {name: positional(getattr(snipe_spark, name)) for name in SIGNATURES} == SIGNATURES
    assert {
        name: positional(getattr(snipe_spark.Experiment, name)) for name in public(snipe_spark.Experiment)
    } == METHODS
    headline = {"estimate", "std_error", "ci_lower", "ci_upper", "p_value", "lift"}
    assert public(snipe_spark.Result) == {
        *headline,
        "to_pandas",
        "to_json",
        "load",
        "plot",
        "report",
        "decision",
        "provenance",
        "verdict",
    }
    assert issubclass(snipe_spark.InputError, ValueError)


def test_flags_and_config_keys():
    assert {name: set(specs) for name, (_, specs) in COMMANDS.items()} == {
        name: set(text.split()) for name, text in OPTIONS.items()
    }


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("estimate_tte", "estimate"),
        ("Experiment", "estimate"),
        ("plan",) * 2,
        ("scan",) * 2,
        ("network_metrics", "metrics"),
        ("assign",) * 2,
    ],
)
def test_every_option_is_a_keyword_that_help_describes(name, command):
    function = getattr(snipe_spark, name)
    options = set(OPTIONS[command].split()) & SPECS.keys()
    assert options <= inspect.signature(function).parameters.keys()
    assert SPECS["undirected"].help in pydoc.render_doc(function)


def test_the_reference_names_every_flag():
    flags = {spec.flag(name) for _, specs in COMMANDS.values() for name, spec in specs.items()}
    assert {flag for flag in flags if flag not in REFERENCE and f"--no{flag[1:]}" not in REFERENCE} == set()


def test_the_reference_names_no_other_flag():
    flags = {spec.flag(name) for _, specs in COMMANDS.values() for name, spec in specs.items()}
    named = {each.replace("--no-", "--") for each in re.findall(r"`(--[a-z-]+)", REFERENCE)}
    assert named - flags == {"--config", "--help-all"}


def test_the_reference_says_which_flags_are_keywords():
    functions = {"estimate": "estimate_tte", "metrics": "network_metrics"}
    no_keyword = set()
    for command in COMMANDS.keys() - {"simulate", "reproduce"}:
        keywords = inspect.signature(getattr(snipe_spark, functions.get(command, command))).parameters
        for name, spec in COMMANDS[command][1].items():
            if name not in keywords:
                no_keyword.add(spec.flag(name))
            elif spec.flag(name) != f"--{name}".replace("_", "-"):
                assert f"`{name}=" in REFERENCE
    stated = re.search("command line alone: (.*)", REFERENCE)[1]
    assert {*re.findall(r"--[a-z-]+", stated)} == no_keyword


def test_help_shows_the_usual_arguments_first():
    screen = pydoc.render_doc(snipe_spark.decide, renderer=pydoc.plaintext).splitlines()
    assert len(screen[2]) < 300
    usual = "goals guardrails exposures events metrics parties start end p edges units report"
    assert re.findall(r"^ {8}(\w+): ", "\n".join(screen[:24]), re.MULTILINE)[:12] == usual.split()


def test_the_page_of_warnings_names_only_real_checks():
    page = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    source = "".join(each.read_text(encoding="utf-8") for each in (ROOT / "snipe_spark").rglob("*.py"))
    listed = re.findall(r"^\| `([a-z-]+)`", page, re.MULTILINE)
    assert len(listed) > 40
    assert [name for name in listed if f'"{name}"' not in source] == []


def test_every_check_has_an_entry():
    page = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    names = {*LEVELS, *BROKEN, *INCOMPLETE} - {"sample-ratio", "own-with-neighbours"}  # parts of other checks
    names |= {check.name for check in (*CHECKS, *PARTY_CHECKS, *PLACE_CHECKS) if check.runs != "always"}
    assert {name for name in names if f"`{name}`" not in page} == {
        "precision",
        "unseen",
    }  # they only add notes


@pytest.mark.parametrize("name", sorted(SIGNATURES.keys() - {"pool"}))
def test_the_reference_gives_true_signatures(name):
    before, after = re.search(rf"`{name}\((.*?), \*, (.*?), \*\*options\)`", REFERENCE).groups()
    assert re.sub(r"=[^,]*|,", "", before) == SIGNATURES[name]
    assert (
        set(re.findall(r"(?:^|, )([a-z_]+)", after))
        <= inspect.signature(getattr(snipe_spark, name)).parameters.keys()
    )


@pytest.mark.skipif(not find_spec("mypy"), reason="mypy is in the lint extra")
def test_mypy_knows_the_options(tmp_path):
    (tmp_path / "use.py").write_text(
        """from snipe_spark import Experiment, assign, estimate_tte, plan
lower: float | None = estimate_tte("e", "u", 0.5, covariates=["x"], variance="score").ci_lower
estimate_tte("e", "u", 0.5, covariate=["x"])
Experiment("e", "u", 0.5, undirected=True).tte(confidense=0.9)
Experiment("e", "u", 0.5).tte(undirected=True)
plan("e", variance="score")
assign("u", 0.5, salt="s", engine="sparc")
"""
    )
    command = [sys.executable, "-m", "mypy", tmp_path / "use.py"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert re.findall(r"use.py:(\d+): error", printed) == ["3", "4", "5", "6", "7"], printed
