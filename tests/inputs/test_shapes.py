"""Matrices, nominations, lists of neighbours and graph files."""

import gzip
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from snipe_spark import Experiment, InputError, assign, estimate_tte, plan
from tests.inputs.shapes import FILES, OBJECTS, Graph

GRAPH = Graph(0)


def plain(edges, units=GRAPH.units, **options):
    return estimate_tte(edges, units, 0.5, adjust=False, checks=False, variance="score", **options)


@pytest.mark.parametrize("name", [*FILES, *OBJECTS])
def test_a_random_graph_gives_one_estimate_in_every_shape_and_format(name, tmp_path):
    for seed in range(6):
        graph, path = Graph(seed, text_ids=seed % 3 == 2), tmp_path / f"edges{seed}"
        if name in FILES:
            FILES[name](graph, path)
        result = plain(path if name in FILES else OBJECTS[name](graph), graph.units)
        assert result.estimate == pytest.approx(graph.plain, abs=1e-9), seed
        assert result.data["edges"] == graph.dense.sum() + len(graph.ids)


@pytest.mark.parametrize("name", ["labelled", "wide", "lists", "array", "sparse"])
def test_the_result_says_who_affects_whom_and_reverse_flips_it(name):
    ties = set(map(tuple, GRAPH.edges.to_numpy().tolist()))
    for reverse in (False, True):
        experiment = Experiment(OBJECTS[name](GRAPH), GRAPH.units, 0.5, reverse=reverse)
        result = experiment.diagnose(adjust=False, variance="score")
        said = re.search(r"treatment of (\d+) affects the outcome of (\d+)", " ".join(result.notes))
        assert tuple(map(int, said.groups()))[:: -1 if reverse else 1] in ties
    assert result.estimate == pytest.approx(plain(GRAPH.edges, src="dst", dst="src").estimate)


@pytest.mark.parametrize("name", ["GraphML", "GEXF", "GML", "nominations among the units"])
def test_one_file_can_hold_the_units_too(name, tmp_path):
    FILES[name](GRAPH, tmp_path / "all")
    assert plain(tmp_path / "all", None).estimate == pytest.approx(GRAPH.plain)
    assert len(assign(p=0.5, salt="s", edges=tmp_path / "all", treatment="arm")) == len(GRAPH.ids)
    assert plan(tmp_path / "all", p=0.5, beta=1).designs[0].std_error > 0


def test_a_weighted_matrix_gives_its_weights(tmp_path):
    weights = GRAPH.dense * np.random.default_rng(0).integers(1, 50, GRAPH.dense.shape) / 4
    pd.DataFrame(weights, GRAPH.ids, GRAPH.ids).to_csv(tmp_path / "m.csv", sep=";", decimal=",")
    expected = plain(GRAPH.edges.assign(w=weights[weights > 0]), weight="w", strongest=2).estimate
    for matrix in (tmp_path / "m.csv", weights, scipy.sparse.csr_array(weights)):
        assert plain(matrix, weight="w", strongest=2).estimate == pytest.approx(expected)


def test_an_unlabelled_matrix_says_how_it_was_matched_or_is_refused():
    named = GRAPH.units.assign(id=GRAPH.units["id"] * 7 + 1000)
    assert "in the order of their rows, from id" in " ".join(plain(GRAPH.dense, named).notes)
    for matrix in (GRAPH.dense, scipy.sparse.csr_array(GRAPH.dense)):
        with pytest.raises(InputError, match="not in the order of their ids"):
            plain(matrix, named[::-1])
        with pytest.raises(InputError, match="no labels, and the units table has"):
            plain(matrix, named[1:])


def test_a_shape_that_is_not_plain_is_asked_about(tmp_path):
    named = np.random.default_rng(0).choice(GRAPH.ids, (len(GRAPH.ids), 3))
    np.savetxt(tmp_path / "e", np.column_stack([GRAPH.ids, named]), "%d", ",")
    with pytest.raises(InputError, match="--edge-format"):
        plain(tmp_path / "e")
    edges = pd.DataFrame({"src": named.ravel(), "dst": np.repeat(GRAPH.ids, 3)})
    assert plain(tmp_path / "e", edge_format="wide").estimate == pytest.approx(plain(edges).estimate)


def test_a_list_with_further_columns_stays_a_list(tmp_path):
    rng = np.random.default_rng(0)
    more = GRAPH.edges.assign(w1=rng.integers(1, 30, len(GRAPH.edges)), w2=rng.random(len(GRAPH.edges)))
    for header in (True, False):
        more.to_csv(tmp_path / "e", index=False, header=header)
        assert plain(tmp_path / "e").estimate == pytest.approx(GRAPH.plain)


def test_two_sets_of_nominations_need_a_choice_and_codes_mean_no_one():
    wide = GRAPH.wide
    both = wide.fillna(-99).join(wide.iloc[::-1, 1:].reset_index(drop=True).add_prefix("not_"))
    with pytest.raises(InputError, match=r"--edge-format wide --src 'friend\*'"):
        plain(both)
    with pytest.raises(InputError, match="--missing-value=-99"):
        plain(both, src="friend*")
    assert plain(both, src="friend*", missing_values=-99).estimate == pytest.approx(GRAPH.plain)


def test_pajek_with_arcs_and_edges(tmp_path):
    (tmp_path / "g.net").write_text(
        '*Vertices 4\n1 "a b"\n2 "c"\n*Arcs\n1 2\n*Edges\n3 4\n*Arcslist\n2 3 4\n'
    )
    units = pd.DataFrame({"id": ["a b", "c", "3", "4"], "treatment": [0, 1, 1, 0], "outcome": [1, 2, 4, 8]})
    edges = pd.DataFrame({"src": ["a b", "3", "4", "c", "c"], "dst": ["c", "4", "3", "3", "4"]})
    assert plain(tmp_path / "g.net", units).estimate == plain(edges, units).estimate


@pytest.mark.parametrize("entity", ['"1"', 'SYSTEM "beside.txt"'])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_are_refused(entity, encoding, tmp_path):
    (tmp_path / "beside.txt").write_text("1")
    body = "\n".join(nx.generate_graphml(GRAPH.networkx)).replace('source="1"', 'source="&one;"')
    (tmp_path / "g").write_text(f"<!DOCTYPE graphml [<!ENTITY one {entity}>]>{body}", encoding)
    with pytest.raises(InputError, match="never expanded or fetched"):
        plain(tmp_path / "g")


@pytest.mark.parametrize("name", ["GraphML", "GML", "sparse npz", "nominations in Stata"])
def test_a_file_cut_short_is_refused(name, tmp_path):
    FILES[name](GRAPH, path := tmp_path / "g")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError):
        plain(path)


def test_the_limit_on_memory_holds_for_graph_files(tmp_path, monkeypatch):
    monkeypatch.setattr("snipe_spark.formats.opening.memory_available", lambda: 10**6)
    (tmp_path / "g.gz").write_bytes(gzip.compress(b"<graphml>" + b" " * 10**6))
    with pytest.raises(InputError, match="more than fits in memory"):
        plain(tmp_path / "g.gz")


def test_a_workbook_is_parsed_once(tmp_path, monkeypatch):
    import openpyxl

    GRAPH.units.assign(team=1).to_excel(tmp_path / "u.xlsx", index=False)
    load, calls = openpyxl.load_workbook, []
    monkeypatch.setattr(openpyxl, "load_workbook", lambda *a, **k: calls.append(1) or load(*a, **k))
    estimate_tte(GRAPH.edges, tmp_path / "u.xlsx", 0.5)
    assert len(calls) == 1


@pytest.mark.parametrize("name", ["bare matrix", "labelled matrix", "nominations", "edge index"])
@pytest.mark.parametrize(
    ("title", "before", "after"),
    [("", "", ","), ("Village survey\n\n", "", ""), ("Village survey,,\n", ",,", ",,")],
)
def test_margins_around_a_table(name, title, before, after, tmp_path):
    FILES[name](GRAPH, path := tmp_path / "g.csv")
    path.write_text(title + "".join(f"{before}{line}{after}\n" for line in path.read_text().splitlines()))
    assert plain(path).estimate == pytest.approx(GRAPH.plain)


@pytest.mark.parametrize("name", ["list", "bare matrix", "labelled matrix", "nominations", "edge index"])
@pytest.mark.parametrize("column", [0, 1])
def test_an_error_cell_is_named_and_is_no_comment(name, column, tmp_path):
    FILES[name](GRAPH, path := tmp_path / "g.csv")
    rows = [line.split(",") for line in path.read_text().splitlines()]
    rows[-1][column] = "#DIV/0!"
    path.write_text("\n".join(map(",".join, rows)))
    with pytest.raises(InputError, match="#DIV/0!"):
        plain(path)


def test_a_matrix_that_lacks_a_row_is_no_list_of_edges(tmp_path):
    np.savetxt(tmp_path / "g", GRAPH.dense[1:] * 3, "%d", ",")
    with pytest.raises(InputError, match="--edge-format matrix"):
        plain(tmp_path / "g")
