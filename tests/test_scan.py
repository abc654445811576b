"""A scan against each experiment run alone, and the source table in other people's tools."""

import json
import re
import shlex

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

from snipe_spark import InputError, Result, estimate_tte, network_metrics, scan
from snipe_spark.cli.main import main
from tests.cases import assert_same, random_case, warned
from tests.company import Company, documented_sql
from tests.conftest import BlockedEngine
from tests.inputs.warehouse import METRICS, WINDOW, Warehouse


@pytest.fixture(scope="module")
def company():
    return Company()


def rows_of(result, experiment, estimator, estimand="tte"):
    return [
        x for x in result.rows if (x.experiment, x.estimator, x.estimand) == (experiment, estimator, estimand)
    ]


@pytest.mark.parametrize("options", [{}, {"reduce_variance": True}, {"cap_tails": 0.99, "looks": 3}])
def test_each_plain_estimate_is_that_of_the_experiment_alone(company, options, use_blocks):
    result = scan(**company.tables, **company.options, **options)
    for name in company.designs:
        alone = company.alone(name, **options)
        for estimator in ("snipe", "difference-in-means"):
            expected = [x for x in rows_of(alone, None, estimator) if x.versus in (None, "control")]
            assert [x.estimate for x in rows_of(result, name, estimator)] == pytest.approx(
                [x.estimate for x in expected], rel=1e-9
            )
        headline = rows_of(result, name, result.rows[0].estimator)[0]
        assert abs(headline.estimate - alone.estimate) < alone.std_error
        assert 0.6 < headline.std_error / alone.std_error < 1.3
    assert result.warnings == []
    use_blocks(3)
    assert_same(scan(**company.tables, **company.options, **options), result)


def test_it_finds_the_readouts_that_are_wrong_and_gives_a_command_that_runs(company, tmp_path, capsys):
    for name, table in company.tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    flags = [f"--{name}={tmp_path / name}.csv" for name in company.tables]
    assert not main(
        [
            "scan",
            *flags,
            "--experiment",
            "test",
            "--enrolled",
            "traffic",
            "--covariate",
            "before",
            "--output",
            str(tmp_path / "out"),
        ]
    )
    result = Result.load(tmp_path / "out")
    found = {x.experiment: x for x in result.diagnostics if x.name == "spillover" and x.status == "warn"}
    assert set(found) == {"<b>social</b>"}
    assert re.search(r"\n<b>social</b> +outcome +found", capsys.readouterr().out)
    total, direct = (
        rows_of(result, "<b>social</b>", "snipe-reduced")[0],
        rows_of(result, "private", "snipe-adjusted", "direct")[0],
    )
    assert total.ci_lower < company.truth < total.ci_upper
    assert total.p_value <= total.p_value_adjusted
    assert abs(direct.estimate - 1) < 3 * direct.std_error
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<b>social" not in page
    assert page.index("&lt;b&gt;social") < page.index("private")
    for name in ("<b>social</b>", "three ways"):
        command = next(
            x.details[0]["command"]
            for x in result.diagnostics
            if (x.name, x.experiment) == ("spillover", name)
        )
        assert not main([*shlex.split(command)[1:], "--json"])
        plain = next(x for x in json.loads(capsys.readouterr().out)["results"] if x["estimator"] == "snipe")
        assert plain["estimate"] == pytest.approx(rows_of(result, name, "snipe")[0].estimate, rel=1e-6)
    assert_same(scan(**result.settings), result)


def test_a_broken_experiment_gets_its_own_error(company):
    log = company.tables["exposures"].assign(time=1)
    sound = log[log["test"] == "private"]
    broken = {
        "one arm": (sound.assign(treatment="control"), "2 to 12 variants"),
        "strangers": (sound.assign(id=sound["id"] + 3000), "not among the units"),
        "no id": (sound.assign(id=sound["id"].mask(sound["id"] < 99)), "not among the units"),
        "mixed": (pd.concat([sound, sound[:50].assign(treatment="control", time=2)]), "--mixed first"),
        "colours": (
            sound.assign(treatment=np.where(sound["treatment"] == "control", "red", "blue")),
            "--control",
        ),
        "blank": (sound.assign(treatment=sound["treatment"].mask(sound["id"] < 99)), "no value"),
        "drifting": (sound.assign(share=np.where(sound["id"] < 999, 0.2, 0.3)), "varies within it"),
    }
    lost = sound[(sound["treatment"] == "control") | (sound["id"] % 3 > 0)].assign(test="lost rows")
    tables = company.tables | {
        "exposures": pd.concat([log, lost, *(rows.assign(test=name) for name, (rows, _) in broken.items())])
    }
    result, clean = scan(**tables, **company.options), scan(**company.tables, **company.options)
    for name, (_, why) in broken.items():
        assert all(x.estimate is None and why in x.note for x in result.rows if x.experiment == name)
    assert len(result.warnings) == len(broken) + 3
    assert sum("share a hash" in x for x in result.warnings) == 2  # "lost rows" has the coins of "private"
    assert any('"lost rows": There is a sample ratio' in x for x in result.warnings)
    mended = scan(**tables, **company.options, mixed="first", control="red")
    expected = rows_of(clean, "private", "snipe")[0].estimate
    assert [
        rows_of(x, name, "snipe")[0].estimate
        for x, name in ((result, "private"), (mended, "mixed"), (mended, "colours"))
    ] == pytest.approx([expected] * 3)
    with pytest.raises(InputError, match="--stage does not go with"):
        scan(**company.tables, **company.options, stage="time")


def test_a_longer_log_gets_more_blocks(use_blocks, monkeypatch):
    edges, units = random_case(n=200)
    log, counts = units[["id", "treatment"]].assign(test="a"), []

    def block_count(_, edges, cells=0):
        counts.append(edges // 2000 + 1)
        return counts[-1]

    use_blocks(1)
    monkeypatch.setattr(BlockedEngine, "block_count", block_count)
    short, long = (scan(edges, units, exposures=pd.concat([log] * k), experiment="test") for k in (1, 200))
    assert long.estimate == pytest.approx(short.estimate)
    assert counts[-1] >= 4 * counts[0]


def test_it_takes_events():
    shop = Warehouse()
    logs = shop.logs() | {"exposures": shop.exposures.assign(test="a")}
    result = scan(**logs, experiment="test")
    alone = estimate_tte(**shop.logs())
    assert [x.estimate for x in rows_of(result, "a", "snipe")] == pytest.approx(
        [x.estimate for x in rows_of(alone, None, "snipe")]
    )
    table = network_metrics(shop.edges, events=shop.events, metrics=METRICS, edge_time="since", **WINDOW)
    assert list(table) == ["id", *(f"{name}_network" for name in METRICS)]
    assert len(table) == shop.n


def test_tests_with_no_effect_seldom_reject(company):
    rng, units = np.random.default_rng(1), company.tables["units"]
    ids = np.concatenate([rng.choice(len(units), 1000, replace=False) for _ in range(400)])
    log = pd.DataFrame(
        {"id": ids, "test": np.arange(len(ids)) // 1000, "treatment": rng.random(len(ids)) < 0.3}
    )
    result = scan(company.tables["edges"], units, exposures=log, experiment="test")
    totals = [x for x in result.rows if (x.estimator, x.estimand) == ("snipe-reduced", "tte")]
    for tests in (totals, [x for x in result.diagnostics if x.name == "spillover"]):
        assert 0.02 < np.mean([x.p_value < 0.05 for x in tests]) < 0.075
    assert min(x.p_value_adjusted for x in totals) > 0.05
    assert result.warnings == []


def test_another_tool_s_difference_in_means_is_the_total(company):
    tasting = pytest.importorskip("tea_tasting")
    edges, units, log = company.tables.values()
    table = network_metrics(edges, units, covariates="before").merge(
        log[log["test"] == "<b>social</b>"].drop_duplicates(), on="id"
    )
    experiment = tasting.Experiment({"total": tasting.Mean("outcome_network")}, variant="treatment")
    found = experiment.analyze(table, control="control")["total"]
    ours = rows_of(
        scan(**company.tables, experiment="test", covariates="before"), "<b>social</b>", "snipe-reduced"
    )[0]
    assert found.effect_size == pytest.approx(ours.estimate)
    assert found.effect_size_ci_lower < company.truth < found.effect_size_ci_upper
    assert found.effect_size_ci_upper == pytest.approx(ours.ci_upper, rel=0.01)
    assert found.rel_effect_size == pytest.approx(ours.lift, rel=0.1)


def test_the_documented_sql_and_lazy_tables(company):
    edges, units = company.tables["edges"], company.tables["units"]
    database = duckdb.connect()
    for name, table in (("edges", edges), ("units", units)):
        database.register(name, table)
    by_query = database.sql(documented_sql()).df().sort_values("id")["outcome_network"]
    for given in (
        (database.table("edges"), database.sql("from units")),
        (pl.from_pandas(edges).lazy(), pl.from_pandas(units).lazy()),
    ):
        ours = np.asarray(network_metrics(*given, adjust=False)["outcome_network"])
        assert ours - ours.mean() == pytest.approx(np.asarray(by_query - by_query.mean()))


SAMPLED = [
    {"cap_tails": 0.95},
    {"covariates": "before"},
    {"reduce_variance": True},
    {"adjust": False},
    {"looks": 4},
    {"undirected": True},
    {"hops": 2},
    {"by": "region"},
    {"beta": 2},
    {"p": 0.4},
    {"outcome": "rare", "cap": 0.9},
    {"outcome": "gappy", "missing_outcome": "exclude"},
    {"treated_value": "0"},
]


@pytest.mark.parametrize("seed", range(16))
def test_a_scan_of_one_experiment_is_that_experiment_alone(seed):
    rng = np.random.default_rng(seed)
    options = {"p": 0.3}
    for place in rng.choice(len(SAMPLED), 3, replace=False):
        options |= SAMPLED[place]
    if "treated_value" in options:
        options["p"] = 0.7
    edges, units = random_case(seed, n=1200)
    units["rare"] = (rng.random(1200) < 0.05) * units["outcome"]
    units["gappy"] = units["outcome"].mask(rng.random(1200) < 0.3 * units["treatment"])
    tables = {
        "edges": edges,
        "units": units.drop(columns="treatment"),
        "exposures": units[["id", "treatment"]].assign(test="a"),
    }
    alone = estimate_tte(**tables, **options)
    scanned = scan(**tables, **options, experiment="test")
    (found,), (expected,) = (
        [row for row in rows_of(result, name, "snipe") if row.segment is None][:1]
        for result, name in ((scanned, "a"), (alone, None))
    )
    assert found.estimate == pytest.approx(expected.estimate)
    assert found.df == pytest.approx(expected.df)
    assert warned(scanned) - {"spillover", "influential-sources"} == warned(alone)
    assert bool(scanned.warnings) == bool(alone.warnings)


@pytest.mark.parametrize("arms", [["control", "new, improved"], ["control", 'the "b" one', "a=1,b"]])
@pytest.mark.parametrize("flags", ["", "--reduce-variance --looks 2", "--no-adjust --cap-tails 0.99"])
def test_the_printed_command_runs_whatever_the_labels(arms, flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    edges, units = random_case(n=600)
    arm = np.random.default_rng(0).choice(arms, 600)
    edges.to_csv("my edges.csv", index=False)
    units.drop(columns="treatment").to_csv("units.csv", index=False)
    units[["id"]].assign(treatment=arm, test='it\'s "a,b" > 1').to_csv("log.csv", index=False)
    line = (
        f"scan --edges 'my edges.csv' --units units.csv --exposures log.csv --experiment test --json {flags}"
    )

    def printed(words):
        assert main(words) == 0
        result = json.loads(capsys.readouterr().out)
        return result, next(row["estimate"] for row in result["results"] if row["estimator"] == "snipe")

    scanned, expected = printed(shlex.split(line))
    command = next(check for check in scanned["diagnostics"] if check["name"] == "spillover")["details"][0][
        "command"
    ]
    assert printed([*shlex.split(command)[1:], "--json"])[1] == pytest.approx(expected)
