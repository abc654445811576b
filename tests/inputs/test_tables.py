"""Typed tables in memory."""

import uuid
from decimal import Decimal

import duckdb
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

from snipe_spark import Experiment, InputError, estimate_tte
from tests.cases import assert_same, random_case, relabelled

EDGES, UNITS = random_case()
CLEAN = estimate_tte(EDGES, UNITS, 0.3)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_weights_come_back_as_the_kind_of_table_that_came_in(convert):
    experiment = Experiment(convert(EDGES), convert(UNITS), 0.3)
    weights = experiment.weights()
    assert_same(experiment.tte(), CLEAN)
    assert type(weights) is type(convert(UNITS))
    assert np.array_equal(weights["id"], UNITS["id"])


def retyped(column, kind):
    return UNITS.assign(**{column: UNITS[column].map(kind) if callable(kind) else UNITS[column].astype(kind)})


@pytest.mark.parametrize(
    "units",
    [
        *(retyped("id", kind) for kind in ("Int16", "uint64", "float32", "category", "string", str, Decimal)),
        retyped("id", lambda i: Decimal(i).quantize(Decimal("0.001"))),
        retyped("id", lambda i: str(i) if i % 2 else i),
        *(retyped("treatment", kind) for kind in ("bool", "boolean", "int8", "float16", "category")),
        *(
            retyped("treatment", pair.__getitem__)
            for pair in (("No", "YES"), ("Control", " treatment"), ("FALSE", "True"))
        ),
        retyped("outcome", lambda y: Decimal(str(y))),
        retyped("outcome", "Float64"),
        retyped("outcome", str),
        UNITS.set_index("id"),
        UNITS.rename(columns={"id": " ID", "treatment": "Treatment "}),
        UNITS.assign(z=9, p="x", c0=1, cluster=None, tags=[[1, "a"]] * 60, when=pd.Timestamp(0)),
    ],
)
def test_column_types(units):
    assert_same(Experiment(EDGES, units, 0.3).tte(), CLEAN)


def test_polars_categories_and_lazy_frames():
    units = pl.from_pandas(UNITS).with_columns(
        pl.col("region").cast(pl.Categorical), pl.col("id").cast(pl.String)
    )
    assert_same(
        estimate_tte(EDGES, units.lazy(), 0.3, by="region"), estimate_tte(EDGES, UNITS, 0.3, by="region")
    )


def test_nan_and_null_are_both_missing():
    outcome = pa.array([None, float("nan"), *UNITS["outcome"][2:]])
    units = pa.Table.from_pandas(UNITS).set_column(2, "outcome", outcome)
    assert estimate_tte(EDGES, units, 0.3, missing_outcome="exclude").data["units"] == 58


@pytest.mark.parametrize(
    "name",
    [
        lambda i: 2**63 + i,
        lambda i: 10**30 + i,
        lambda i: -i,
        lambda i: uuid.UUID(int=i),
        lambda i: "0" * (i - 100) + "7",
    ],
)
def test_ids_stay_distinct(name):
    edges = pd.DataFrame({end: pd.Series([name(int(i)) for i in EDGES[end]], dtype=object) for end in EDGES})
    assert_same(
        estimate_tte(
            edges, UNITS.assign(id=pd.Series([name(int(i)) for i in UNITS["id"]], dtype=object)), 0.3
        ),
        CLEAN,
    )


def test_leading_zeros_do_not_match_an_integer():
    with pytest.raises(InputError, match="leading zeros"):
        estimate_tte(relabelled(EDGES, lambda i: f"0{i}"), UNITS, 0.3)


def test_graph_objects():
    directed, undirected = (
        nx.from_pandas_edgelist(EDGES, "src", "dst", create_using=kind) for kind in (nx.DiGraph, nx.Graph)
    )
    matrix = scipy.sparse.coo_array((np.ones(len(EDGES)), (EDGES["dst"], EDGES["src"]))).tocsr()
    assert_same(estimate_tte(directed, UNITS, 0.3), CLEAN)
    assert_same(estimate_tte(undirected, UNITS, 0.3), estimate_tte(EDGES, UNITS, 0.3, undirected=True))
    assert_same(estimate_tte(matrix, UNITS, 0.3), CLEAN)
    assert "weights are not used" in estimate_tte(2 * matrix, UNITS, 0.3).warnings[0]


@pytest.mark.parametrize(
    ("units", "pattern"),
    [
        (pd.concat([UNITS, UNITS[["outcome"]]], axis=1), '2 columns named "outcome"'),
        (UNITS.assign(outcome=[[1.0]] * 60), "single values"),
        ([1, 2], "must be a path"),
    ],
)
def test_unusable_tables(units, pattern):
    with pytest.raises(InputError, match=pattern):
        estimate_tte(EDGES, units, 0.3)


def test_arrow_batches_and_streams():
    batch = pa.RecordBatch.from_pandas(UNITS)
    for units in (batch, pa.RecordBatchReader.from_batches(batch.schema, [batch[:20], batch[20:]])):
        assert_same(estimate_tte(EDGES, units, 0.3), CLEAN)


def test_a_duckdb_join_with_two_columns_of_one_name():
    connection = duckdb.connect()
    connection.register("u", UNITS)
    joined = connection.sql(
        "select a.id, a.treatment, a.outcome, a.region, b.region from u a join u b using (id)"
    )
    assert_same(estimate_tte(EDGES, joined, 0.3), CLEAN)
