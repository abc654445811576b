"""What is public stays. A name may be added here, but never removed or changed."""

import inspect
from pathlib import Path

import snipe_spark
from snipe_spark.cli.arguments import COMMANDS

READING = "id src dst cluster undirected unknown_ids engine encoding decimal first_edge_row"
FOLDER = "output overwrite json"
OPTIONS = {
    "estimate": f"""edges units sources p treatment treated_value self_loops two_sided outcome beta covariates
        by estimands denominator rollouts adjust missing_outcome missing_covariate variance y_max
        max_pairs confidence correction diagnose coefficients {READING} {FOLDER}""",
    "plan": f"""edges units sources outcome p beta effect power max_cluster_size self_loops covariates
        missing_outcome missing_covariate confidence {READING} {FOLDER}""",
    "assign": f"units edges salt find_clusters output max_cluster_size p treatment {READING}",
    "simulate": f"nodes degree graph hub_degree p vary_p beta outcomes ids seed format engine {FOLDER}",
    "reproduce": f"quick seed {FOLDER}",
}
ANALYSIS = "self outcome beta options"
SIGNATURES = {
    "estimate_tte": "edges units p beta options",
    "plan": "edges units outcome p beta effect power max_cluster_size sources options",
    "assign": "units p salt edges max_cluster_size find_clusters options",
    "Experiment": "edges units p sources options",
}
METHODS = {
    **dict.fromkeys(["tte", "direct_effect", "effect_by_order", "rollout_curve", "relative_lift"], ANALYSIS),
    **dict.fromkeys(["baselines", "diagnose", "coefficients"], ANALYSIS),
    "ratio": "self outcome denominator beta options",
    "report": "self path outcome beta options",
    "weights": "self beta",
    "close": "self",
}


def parameters(function):
    return " ".join(inspect.signature(function).parameters)


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def test_python_names():
    assert set(snipe_spark.__all__) == {*SIGNATURES, "InputError", "Result"}
    assert {name: parameters(getattr(snipe_spark, name)) for name in SIGNATURES} == SIGNATURES
    assert {
        name: parameters(getattr(snipe_spark.Experiment, name)) for name in public(snipe_spark.Experiment)
    } == METHODS
    headline = {"estimate", "std_error", "ci_lower", "ci_upper", "p_value"}
    assert public(snipe_spark.Result) == {*headline, "to_pandas", "to_json", "load", "plot"}
    assert issubclass(snipe_spark.InputError, ValueError)


def test_flags_and_config_keys():
    assert {name: set(specs) for name, (_, specs) in COMMANDS.items()} == {
        name: set(text.split()) for name, text in OPTIONS.items()
    }


def test_the_reference_names_every_flag():
    reference = (Path(__file__).parent.parent / "docs/reference.md").read_text(encoding="utf-8")
    flags = {
        spec.get("repeats", name).replace("_", "-")
        for _, specs in COMMANDS.values()
        for name, spec in specs.items()
    }
    assert {
        flag for flag in flags if f"--{flag}" not in reference and f"--no-{flag}" not in reference
    } == set()
