"""Each recipe of docs/extending.md, run as written. The examples in the public docstrings run too."""

import doctest
import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest

import snipe_spark
from snipe_spark import Experiment, InputError, Result, estimate_tte, scan
from snipe_spark.analysis.analysis_plan import ESTIMATORS
from snipe_spark.analysis.columns import PREDICTORS
from snipe_spark.analysis.estimands import ESTIMANDS
from snipe_spark.checks.catalogue import CHECKS
from snipe_spark.designs.choice import DESIGNS
from snipe_spark.formats.registry import FORMATS
from snipe_spark.options import definitions
from tests.cases import assert_same, check_named, random_case
from tests.designs.worlds import designed

PAGE = (Path(__file__).parent.parent / "docs/extending.md").read_text(encoding="utf-8")


@pytest.fixture
def follow():
    before = [
        (each, each.copy())
        for each in (DESIGNS, CHECKS, definitions.ESTIMANDS, ESTIMANDS, FORMATS, ESTIMATORS, PREDICTORS)
    ]
    yield lambda heading: exec(re.search(rf"## {heading}\n.*?```python\n(.*?)```", PAGE, re.DOTALL)[1], {})
    for registry, contents in before:
        registry.clear()
        (registry.update if isinstance(registry, dict) else registry.extend)(contents)


@pytest.mark.parametrize("blocks", [1, 3])
def test_a_design(follow, use_blocks, blocks):
    follow("A design")
    use_blocks(blocks)
    edges, units = random_case(n=200)
    units["dose"] = np.linspace(0.3, 1, 200)
    graph = np.eye(200)
    graph[edges["dst"] - 100, edges["src"] - 100] = 1
    expected = np.mean(units["outcome"] * (graph @ ((units["treatment"] - 0.3) / 0.21 / units["dose"])))
    assert estimate_tte(edges, units, 0.3).rows[2].estimate == pytest.approx(expected)
    assert Experiment(edges, units, 0.3).diagnose().rows[2].estimate == pytest.approx(expected)
    with pytest.raises(InputError, match='no number in column "dose"'):
        estimate_tte(edges, units.assign(dose=units["dose"].mask(units.index == 3)), 0.3)


@pytest.mark.parametrize("design", ["coins", "ramp"])
def test_an_estimand(follow, design):
    follow("An estimand")
    edges, units, options = designed(design)
    rows = estimate_tte(edges, units, estimands=["second-half", "rollout"], rollouts=[0.5, 1], **options).rows
    assert rows[0].estimate == pytest.approx(rows[6].estimate - rows[3].estimate)
    assert rows[0].std_error


def with_graph(n):
    edges, units = random_case(n=n)
    graph = np.eye(n)
    graph[edges["dst"] - 100, edges["src"] - 100] = 1
    return edges, units, graph


def scanned(edges, units):
    log = units[["id", "treatment"]].assign(test="only")
    return scan(edges, units.drop(columns="treatment"), exposures=log, experiment="test", p=0.3)


def test_an_estimator(follow):
    follow("An estimator")
    edges, units, graph = with_graph(600)
    xi = (units["treatment"] - 0.3) / 0.21
    y, outside = units["outcome"].to_numpy(), (1 - graph.T) * np.sqrt(graph.sum(axis=1) + 1)
    credits = graph.T @ y - graph.sum(axis=0) * (outside @ y) / outside.sum(axis=1)
    result = estimate_tte(edges, units, 0.3, by="region")
    assert result.estimate == pytest.approx(np.mean(xi * credits))
    assert {row.segment for row in result.rows if row.estimator == "snipe-centred" and row.std_error} == {
        None,
        "north",
        "south",
    }
    assert check_named(result, "straightness").status == "pass"
    assert scanned(edges, units).estimate == pytest.approx(result.estimate)


def test_a_predictor(follow):
    edges, units, graph = with_graph(600)
    odd = graph.sum(axis=1) % 2
    units = units.assign(odd=np.where(odd, "odd", "even"), outcome=units["outcome"] + 20 * odd)
    expected = estimate_tte(edges, units, 0.3, covariates="odd", by="region")
    before = scanned(edges, units)
    follow("A predictor")
    result = estimate_tte(edges, units, 0.3, by="region")
    assert [row.std_error for row in result.rows] == pytest.approx([row.std_error for row in expected.rows])
    assert scanned(edges, units).std_error < before.std_error / 2


def test_a_check(follow):
    follow("A check")
    edges, units, options = designed("arms")
    assert check_named(estimate_tte(edges, units, **options), "harm").status == "pass"
    harmed = units.assign(outcome=units["outcome"] - 30 * (units["treatment"] == "b"))
    assert any(
        re.match("Arm b: .* Stop the test", each) for each in estimate_tte(edges, harmed, **options).warnings
    )


def test_a_file_format(follow, tmp_path):
    follow("A file format")
    edges, units = random_case()
    (tmp_path / "units.toy").write_text("TOY" + json.dumps(units.to_dict("list")))
    assert_same(estimate_tte(edges, tmp_path / "units.toy", 0.3), estimate_tte(edges, units, 0.3))


PUBLIC = [each for name in snipe_spark.__all__ if inspect.isfunction(each := getattr(snipe_spark, name))]
PUBLIC += [Experiment.__init__] + [
    each
    for kind in (Experiment, Result)
    for name, each in inspect.getmembers(kind, callable)
    if name[0] != "_"
]


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__qualname__)
def test_a_docstring_describes_every_argument_and_its_example_runs(function):
    assert [n for n in inspect.signature(function).parameters if f" {n}: " not in function.__doc__] in (
        [],
        ["self"],
    )
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, 0)
    said = []
    failed, tried = doctest.DocTestRunner().run(example, out=said.append)
    assert not failed, "".join(said)
    assert tried > 6, "".join(said)
