"""Parties in lists of structs, the nested types that are refused, and the aliases of a market."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest

from snipe_spark import InputError, estimate_tte
from snipe_spark.core.columns import slices
from snipe_spark.engines.local import LocalEngine, items_of
from snipe_spark.formats.parquet import ParquetFiles
from snipe_spark.inputs.logs.firsts import Firsts
from tests.cases import assert_same
from tests.forum import Forum, steady

FORUM = Forum(n=300)
POSTS = FORUM.posts("posts", 4, steady(0.3, 0.2)).reset_index(drop=True)
LISTS = [[int(x), int(x + 7) % 300][: k % 3] for k, x in enumerate(POSTS["reader"])]
MENTIONS = POSTS.assign(
    reader=[
        [{"name": "n", "id": x} for x in named] if k % 7 or named else None for k, named in enumerate(LISTS)
    ]
)


def estimated(events, party="reader", **options):
    return estimate_tte(**FORUM.logs(POSTS, events=events, parties=party, **options))


def saved(write):
    return lambda path: write(path) or path


FORMS = {
    "pandas": lambda path: MENTIONS,
    "Arrow": lambda path: pa.Table.from_pandas(MENTIONS),
    "Polars": lambda path: pl.from_arrow(pa.Table.from_pandas(MENTIONS)),
    "Parquet": saved(MENTIONS.to_parquet),
    "JSON Lines": saved(lambda path: MENTIONS.to_json(path, orient="records", lines=True, date_format="iso")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("blocks", [1, 3])
def test_a_list_of_structs_is_refused_until_its_field_is_named(form, blocks, tmp_path, use_blocks):
    expected = estimated(POSTS.assign(reader=LISTS))
    use_blocks(blocks)
    events = FORMS[form](tmp_path / "events")
    with pytest.raises(InputError, match=r"--party reader\.id"):
        estimated(events)
    found = estimated(events, "reader.id")
    assert (found.estimate, found.std_error) == pytest.approx((expected.estimate, expected.std_error))


def test_structs_make_the_graph_and_take_aliases_too():
    aliases = pd.DataFrame({"alias": [9000], "id": [5]})
    lists = [[{"id": 9000 if x == 5 else x} for x in named] for named in LISTS]
    for metric in ("posts=count", "posts=any"):
        found = estimated(POSTS.assign(reader=lists), "reader.id", id_map=aliases, metrics=metric)
        assert found.estimate == pytest.approx(estimated(POSTS.assign(reader=LISTS), metrics=metric).estimate)


@pytest.mark.parametrize(
    ("cell", "kind", "party", "words"),
    [
        ({"user_id": 1}, None, "reader", r"--party reader\.user_id"),
        ([[1], [2]], None, "reader", "one list of ids"),
        ([("a", 1)], pa.map_(pa.string(), pa.int64()), "reader", "one list of ids"),
        ([{"ids": [1, 2]}], None, "reader.ids", "one list of ids"),
        ([{"id": 1}], None, "reader.user", "That struct holds id"),
        ("[[1], [2]]", None, "reader", "nested lists"),
    ],
)
def test_other_nested_types_are_refused(cell, kind, party, words):
    events = pa.Table.from_pandas(POSTS).set_column(1, "reader", pa.array([cell] * len(POSTS), kind))
    with pytest.raises(InputError, match=words):
        estimated(events, party)


def test_thousands_separators_do_not_make_two_parties():
    logs = {"exposures": FORUM.exposures.assign(id=FORUM.exposures["id"] + 1000)}
    events = POSTS.assign(id=POSTS["id"] + 1000, reader=POSTS["reader"] + 1000)
    grouped = events["reader"].map("{:,}".format)
    with pytest.raises(InputError, match="one id or a list"):
        estimated(events.assign(reader=grouped), **logs)
    for spelled in (grouped.str.replace(",", ""), grouped.str.replace(",", "\u00a0")):
        assert_same(estimated(events.assign(reader=spelled), **logs), estimated(events, **logs))


def test_batches_of_long_lists_are_bounded_in_bytes(tmp_path):
    rows = pa.table({"to": [list(range(2000))] * 1000})
    assert max(each.nbytes for each in slices([rows], 10**6, 10**6)) <= 10**6
    parquet.write_table(rows, path := str(tmp_path / "lists.parquet"))
    files = ParquetFiles.of([path], path)
    engine = LocalEngine()
    engine.budget = engine.budget._replace(memory=242_000_000)
    parts = list(items_of(files.by_workers(engine, ["c0"]).dataset))
    assert sum(map(len, parts)) == 1000
    assert max(each.nbytes for each in parts) < 2 * engine.budget.batch
    assert (files.values(), files.values(["to"])) == (1000, 2_000_000)


@pytest.mark.parametrize("given_edges", [False, True])
def test_aliases_of_buyers_leave_the_sellers_apart(given_edges):
    """Sellers 0 to 39 have the numbers of the buyers' cookies."""
    rng = np.random.default_rng(0)
    buyers = FORUM.exposures.assign(id=FORUM.exposures["id"] + 100)
    orders = POSTS.assign(id=POSTS["id"] + 100, seller=POSTS["reader"] % 40).drop(columns="reader")
    edges = orders[["id", "seller"]].drop_duplicates().set_axis(["src", "dst"], axis=1)
    aliases = pd.DataFrame({"alias": range(40), "id": 100 + np.arange(40) // 2})

    def with_cookies(table, column):
        hidden = (table[column] < 120) & (rng.random(len(table)) < 0.5)
        return table.assign(**{column: table[column].mask(hidden, 2 * (table[column] - 100))})

    clean = FORUM.logs(
        orders, route="graph", exposures=buyers, measured="seller", edges=edges if given_edges else None
    )
    messy = {"exposures": with_cookies(buyers, "id"), "events": with_cookies(orders, "id"), "id_map": aliases}
    found = estimate_tte(**clean | messy | {"edges": with_cookies(edges, "src") if given_edges else None})
    assert found.data["units"] == 40
    assert found.rows[2].estimate == pytest.approx(estimate_tte(**clean).rows[2].estimate)


@pytest.mark.parametrize("seed", range(5))
def test_first_exposures_against_their_definition(seed):
    user, at, arm = np.random.default_rng(seed).integers(0, [[150], [6], [3]], (3, 300))
    firsts = Firsts.of(user, at, arm)
    by_user = [sorted(np.flatnonzero(user == each), key=at.__getitem__) for each in np.unique(user)]
    assert sorted(firsts.rows) == sorted(rows[0] for rows in by_user)
    switches = ([row for row in rows if arm[row] != arm[rows[0]]][:1] for rows in by_user)
    assert sorted(firsts.switches) == sorted(row for rows in switches for row in rows)
    tied = [rows[0] for rows in by_user if len({arm[row] for row in rows if at[row] == at[rows[0]]}) > 1]
    assert sorted(firsts.tied(arm)) == sorted(tied)


@pytest.mark.parametrize("party", [2.0**60, 1.5, "1.23E+17"])
def test_a_party_that_can_be_no_id_is_refused(party):
    readers = POSTS["reader"].astype(type(party)).mask(POSTS.index % 9 == 0, party)
    with pytest.raises(InputError, match='a rounded number in column "reader"'):
        estimated(POSTS.assign(reader=readers))
