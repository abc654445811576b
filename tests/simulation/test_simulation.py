import json

import numpy as np
import pandas as pd
import pytest

from snipe_spark import Experiment
from snipe_spark.cli.main import main
from snipe_spark.simulation.batch import Assignments, PreparedGraph
from snipe_spark.simulation.outcomes import PaperModel, erdos_renyi
from snipe_spark.simulation.scenario import Scenario


@pytest.mark.parametrize("beta", [1, 2])
def test_batched_estimators_equal_the_public_ones(beta):
    rng = np.random.default_rng(0)
    graph = erdos_renyi(300, 4, rng)
    model, z = PaperModel(graph, rng), (rng.random((3, 300)) < 0.4).astype(float)
    y, batch = model.outcomes(model.exposure(z), 2, beta), Assignments(PreparedGraph(graph), z, 0.4)
    batched = batch.snipe(y[:, None], beta) | batch.baselines(y[:, None], beta)
    rows = (
        Experiment(graph, pd.DataFrame({"id": range(300), "treatment": z[2], "outcome": y[2]}), 0.4)
        .baselines(beta=beta)
        .rows
    )
    assert {row.estimator: row.estimate for row in rows[1:7]} == pytest.approx(
        {name: found[2, 0] for name, found in batched.items()}, rel=1e-5
    )


@pytest.mark.parametrize("graph", ["random", "power-law", "communities"])
def test_generated_truth_is_what_snipe_estimates(tmp_path, monkeypatch, graph):
    monkeypatch.setattr("snipe_spark.simulation.scenario._CHUNK_EDGES", 30_000)
    flags = [
        "--nodes",
        "20000",
        "--degree",
        "4",
        "--graph",
        graph,
        "--vary-p",
        "--ids",
        "uuid",
        "--format",
        "parquet",
    ]
    assert main(["simulate", *flags, "--output", str(tmp_path / "s")]) == 0
    truth = json.loads((tmp_path / "s/truth.json").read_text())
    result = Experiment(tmp_path / "s/edges.parquet", tmp_path / "s/units.parquet", "propensity").tte(
        covariates="before"
    )
    assert result.data["edges"] == truth["edges"] + 20_000
    assert abs(result.estimate - truth["tte"]) < 3 * result.std_error < truth["tte"] / 2


def test_the_hub_has_its_degree():
    edges = Scenario(nodes=5000, graph="power-law", hub_degree=2500).chunk(0).edges.to_pandas()
    assert (edges["dst"] == 0).sum() == pytest.approx(2500, rel=0.15) == (edges["src"] == 0).sum()


def test_quick_reproduction_agrees_with_the_paper(tmp_path, capsys):
    assert main(["reproduce", "--quick", "--json", "--output", str(tmp_path / "r")]) == 0
    found = json.loads(capsys.readouterr().out)
    table, figures = pd.DataFrame(found["table"]), pd.DataFrame(found["figures"])
    assert len(table) == 28
    assert (table["variance"] / table["published_variance"]).between(0.5, 2).all()
    assert (table["adjusted_variance"] < table["variance"]).all()
    errors = (
        (figures["bias"] / figures["deviation"] * np.sqrt(figures["draws"]))
        .abs()
        .groupby(figures["estimator"])
    )
    assert errors.max()["snipe"] < 4 < errors.median()["difference-in-means"]
    assert (tmp_path / "r/bias.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--strata 10", {"strata": "stratum"}),
        ("--enrolled 0.5", {"p": 0.5, "enrolled": 0.5}),
        ("--p control=0.4,a=0.3,b=0.3 --strata 10", {"p": "control=0.4,a=0.3,b=0.3", "strata": "stratum"}),
        ("--shape any-friend", {"p": 0.5, "curved": True}),
        ("--shape cube --ramp 0.1,0.5,0.9 --trend 5", {"p": "share", "stage": "stage"}),
    ],
)
def test_each_simulated_design_has_the_truth_that_its_analysis_finds(tmp_path, flags, options):
    line = (
        f"simulate --nodes 30000 --degree 4 --graph communities --format parquet {flags} --output "
        f"{tmp_path}/s"
    )
    assert main(line.split()) == 0
    truth = json.loads((tmp_path / "s/truth.json").read_text())
    result = Experiment(tmp_path / "s/edges.parquet", tmp_path / "s/units.parquet", **options).tte(
        covariates="before"
    )
    assert abs(result.estimate - truth["tte"]) < 3 * result.std_error < truth["tte"] / 2
    if truth["by_arm"]:
        assert result.rows[3].estimate == pytest.approx(
            truth["by_arm"]["b"], abs=3 * result.rows[3].std_error
        )
