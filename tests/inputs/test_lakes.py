"""Folders that have a log, and exports as warehouses write them."""

import gzip
import json
import struct
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from snipe_spark import InputError, estimate_tte
from tests.designs.worlds import designed

EDGES, UNITS = designed("coins", n=200)[0], designed("coins", n=200)[1][["id", "treatment", "outcome"]]
STALE = designed("coins", n=200, seed=1)[0]


def plain(edges=EDGES, units=UNITS, **options):
    return estimate_tte(edges, units, 0.5, adjust=False, checks=False, **options).estimate


def clean():
    return pytest.approx(plain(), rel=1e-9)


def laid_out(folder, files):
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content, encoding="utf-8") if isinstance(content, str) else content.to_parquet(
            path, index=False
        )
    return folder


def by_day(edges, day="007"):
    return pa.Table.from_pandas(edges.assign(day=day, hour=edges["src"] % 2), preserve_index=False)


def test_a_delta_table_after_an_overwrite_and_a_delete(tmp_path):
    delta, table = pytest.importorskip("deltalake"), tmp_path / "lake" / "a b"
    delta.write_deltalake(table, by_day(STALE), partition_by=["day", "hour"])
    delta.write_deltalake(table, pa.concat_tables([by_day(EDGES), by_day(STALE, "008")]), mode="overwrite")
    delta.DeltaTable(table).delete("day = '008'")
    assert plain(table) == plain(f"{table}/") == clean()
    for path in (f"{table}/day=007/", table / "day=007/hour=1", table / "*/*/*.parquet", tmp_path / "lake"):
        with pytest.raises(InputError, match="Delta table"):
            plain(path)
    delta.write_deltalake(
        tmp_path / "units", UNITS.assign(school=np.where(UNITS["id"] % 2, "01", "1")), partition_by=["school"]
    )
    assert {row.segment for row in estimate_tte(EDGES, tmp_path / "units", 0.5, by="school").rows} == {
        None,
        "01",
        "1",
    }


def test_an_iceberg_table_after_an_overwrite_and_a_delete(tmp_path):
    catalog = pytest.importorskip("pyiceberg.catalog.sql").SqlCatalog(
        "lake", uri="sqlite://", warehouse=tmp_path.as_uri()
    )
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.edges", by_day(STALE).schema)
    table.append(by_day(STALE))
    table.overwrite(pa.concat_tables([by_day(EDGES), by_day(STALE, "008")]))
    table.delete("day = '008'")
    root = tmp_path / table.location().removeprefix(tmp_path.as_uri() + "/")
    assert plain(root) == plain(table.metadata_location) == clean()
    for path in (root / "data", root / "data/*.parquet", root.parent):
        with pytest.raises(InputError, match="Iceberg table"):
            plain(path)
    with pytest.raises(InputError, match="copied or moved"):
        plain(root.rename(tmp_path / "elsewhere"))


def test_databricks_commit_markers_are_followed_in_each_folder(tmp_path):
    def part(number):
        return f"part-0-tid-{number}-x.c000.parquet"

    def commit(added, removed=()):
        return json.dumps({"added": [part(added)], "removed": list(map(part, removed))})

    files = {f"d=1/{part(k)}": STALE for k in (1, 3)} | {f"d=1/_started_{k}": "" for k in (2, 3)}
    files |= {f"d=1/{part(2)}": EDGES[::2], "d=1/_committed_2": commit(2, [1]), f"d=2/{part(4)}": EDGES[1::2]}
    assert plain(laid_out(tmp_path, files)) == plain(tmp_path / "*/*.parquet") == clean()
    with pytest.raises(InputError, match="commit marker"):
        plain(laid_out(tmp_path, {"d=2/_committed_4": "{"}))


def test_a_sink_s_compacted_log_and_hudi(tmp_path):
    def batch(*names):
        return "\n".join(
            ["v1", *(json.dumps({"path": f"file:///old/{name}", "action": "add"}) for name in names)]
        )

    files = {
        "a.parquet": EDGES[::2],
        "b.parquet": EDGES[1::2],
        "c.parquet": STALE,
        "_spark_metadata/8": batch("c.parquet"),
    }
    files |= {"_spark_metadata/9.compact": batch("a.parquet"), "_spark_metadata/10": batch("b.parquet")}
    assert plain(laid_out(tmp_path / "sink", files)) == plain(tmp_path) == clean()
    (tmp_path / "sink/b.parquet").unlink()
    with pytest.raises(InputError, match="which is gone"):
        plain(tmp_path / "sink")
    with pytest.raises(InputError, match="Hudi"):
        plain(laid_out(tmp_path / "hudi", {"d/a.parquet": EDGES, ".hoodie/hoodie.properties": "x"}) / "d")


def test_warehouse_exports(tmp_path):
    def shards(table, name, separator):
        return {
            f"{name}/00{k}_0": table[k::3].to_csv(sep=separator, header=False, index=False) for k in range(3)
        }

    said = ['"a \\"yes, please\\""', '"5\\""', '"C:\\\\"', "plain"]
    rows = (f"{said[i % 4]},{i},{z},{y!r}\n" for i, z, y in UNITS.itertuples(index=False))
    files = {
        "spark.csv": "said,id,treatment,outcome\n" + "".join(rows),
        "windows.csv": UNITS.assign(at="C:,\\").to_csv(index=False),
    }
    laid_out(
        tmp_path,
        files
        | shards(EDGES, "e", "\x01")
        | shards(UNITS, "u", "|")
        | {"named.csv": UNITS.to_csv(index=False)},
    )
    by_place = {"id": "1", "treatment": "2", "outcome": "3"}
    assert (
        plain(tmp_path / "e", tmp_path / "u", **by_place)
        == plain(EDGES, tmp_path / "named.csv", **by_place)
        == clean()
    )
    assert plain(units=tmp_path / "spark.csv") == plain(units=tmp_path / "windows.csv") == clean()


def test_binary_ids_and_one_hash_in_two_types():
    ids = [uuid.UUID(int=(k + 1) * 2**100 + 7) for k in range(200)]
    edges = pa.table({end: pa.array([ids[k].bytes for k in EDGES[end]], pa.binary(16)) for end in EDGES})
    assert (
        plain(edges, UNITS.assign(id=list(map(str, ids))))
        == plain(edges, UNITS.assign(id=[x.bytes for x in ids]))
        == clean()
    )
    hashed = np.random.default_rng(0).integers(0, 2**64, 200, dtype=np.uint64)
    with pytest.raises(InputError, match="signed in one table and unsigned"):
        plain(EDGES.apply(lambda end: hashed.view(np.int64)[end]), UNITS.assign(id=hashed))


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_a_duration_is_in_seconds(unit):
    whole = UNITS.assign(outcome=UNITS["outcome"].round())
    spent = pa.array(pd.to_timedelta(whole["outcome"], "s")).cast(pa.duration(unit))
    assert plain(
        units=pa.table({"id": whole["id"], "treatment": whole["treatment"], "outcome": spent})
    ) == pytest.approx(plain(units=whole))


def test_a_workbook_s_numbers_ignore_the_marks_in_its_text(tmp_path):
    units = UNITS.assign(outcome=1.125 + UNITS["id"] % 3, note="1,5")
    units.to_excel(tmp_path / "units.xlsx", index=False)
    assert plain(units=tmp_path / "units.xlsx") == pytest.approx(plain(units=units))


def r_frame(columns):
    """An .rds file of doubles, each column with an optional class, by R's documented serialisation."""

    def ints(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(*words):
        return ints(16, len(words)) + b"".join(ints(0x40009, len(word)) + word.encode() for word in words)

    def attributes(given):
        return b"".join(
            ints(0x402, 1, 0x40009, len(name)) + name.encode() + value for name, value in given.items()
        ) + ints(254)

    body = b"".join(
        ints(0x30E if kind else 14, len(values))
        + values.astype(values.dtype.newbyteorder(">")).tobytes()
        + (attributes({"class": text(kind)}) if kind else b"")
        for values, kind in columns.values()
    )
    frame = {
        "names": text(*columns),
        "class": text("data.frame"),
        "row.names": ints(13, 2, -(2**31), -len(UNITS)),
    }
    return b"X\n" + ints(2, 0x40000, 0x20300, 0x313, len(columns)) + body + attributes(frame)


def test_r_s_64_bit_integers(tmp_path):
    ids = (np.arange(200) - 100) * (2**54 + 1) - 1
    columns = {
        "id": (ids, "integer64"),
        **{name: (UNITS[name].to_numpy(float), None) for name in ("treatment", "outcome")},
    }
    (tmp_path / "units.rds").write_bytes(r_frame(columns))
    assert plain(EDGES.apply(lambda end: ids[end]), tmp_path / "units.rds") == clean()


@pytest.mark.parametrize("kind", ["gml", "graphml"])
def test_graphs_as_igraph_writes_them(kind, tmp_path):
    ties = pd.concat([EDGES.assign(weight=1.0), STALE.assign(weight=2e-5)])
    graph = pytest.importorskip("igraph").Graph(200, ties[["src", "dst"]].to_numpy().tolist(), directed=True)
    graph.vs["name"], graph.es["weight"] = [f"u{k}" for k in range(200)], ties["weight"].tolist()
    graph.write(str(tmp_path / "graph"), format=kind)
    assert (
        plain(tmp_path / "graph", UNITS.assign(id=graph.vs["name"]), weight="weight", min_weight=0.5)
        == clean()
    )


def test_other_graph_files(tmp_path):
    ties = [*((a, b, None) for a, b in EDGES.to_numpy()), *((a, b, 0.25) for a, b in STALE.to_numpy())]
    nodes = "".join(f'<node id="{k}"/>' for k in range(200))
    gexf = "".join(
        f'<edge id="{k}" source="{a}" target="{b}"  ' + ('weight="0.25"/>' if w else "/>")
        for k, (a, b, w) in enumerate(ties)
    )
    graphml = "".join(
        f'<edge source="{a}" target="{b}">' + ('<data key="w">0.25</data>' if w else "") + "</edge>"
        for a, b, w in ties
    )
    matrix = np.zeros((200, 200))
    matrix[STALE["src"], STALE["dst"]] = 0.25
    matrix[EDGES["src"], EDGES["dst"]] = 1.5
    grid, names = (
        "\n".join(" ".join(map(str, row)) for row in matrix),
        "".join(f'{k + 1} "{k}"\n' for k in range(400)),
    )
    files = {
        "gexf": '<gexf xmlns="http://www.gexf.net/1.3" version="1.3"><graph '
        f'defaultedgetype="directed"><nodes>{nodes}</nodes><edges>{gexf}</edges></graph></gexf>',
        "graphml": '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><key id="w" for="all" '
        'attr.name="weight" attr.type="double"><default>1</default></key><graph '
        f'edgedefault="directed">{nodes}{graphml}</graph></graphml>',
        "pajek": f"*Vertices 200\n{names[: names.index('201 ')]}*Matrix\n{grid}\n",
    }
    strong = {"weight": "weight", "min_weight": 0.9}
    assert [plain(laid_out(tmp_path, files) / name, **strong) for name in files] == [clean()] * 3
    two_modes = laid_out(tmp_path, {"two": f"*Vertices 400 200\n{names}*Matrix\n{grid}\n"}) / "two"
    buyers = {"units": UNITS.assign(id=UNITS["id"] + 200), "sources": UNITS}
    assert plain(two_modes, **buyers, **strong) == pytest.approx(
        plain(EDGES.assign(dst=EDGES["dst"] + 200), **buyers)
    )
    half = EDGES[EDGES["src"] > EDGES["dst"]] + 1
    market = f"%MatrixMarket matrix coordinate pattern symmetric\n200 200 {len(half)}\n" + half.to_csv(
        sep=" ", header=False, index=False
    )
    units = UNITS.assign(id=UNITS["id"] + 1)
    assert plain(laid_out(tmp_path, {"market": market}) / "market", units) == pytest.approx(
        plain(half, units, undirected=True)
    )


def test_an_iceberg_table_that_was_made_again_and_a_packed_log(tmp_path):
    catalog = pytest.importorskip("pyiceberg.catalog.sql").SqlCatalog(
        "lake", uri="sqlite://", warehouse=tmp_path.as_uri()
    )
    catalog.create_namespace("shop")
    dropped = catalog.create_table("shop.edges", by_day(STALE).schema)
    for _ in range(3):
        dropped.append(by_day(STALE))
    catalog.drop_table("shop.edges")
    table = catalog.create_table("shop.edges", by_day(EDGES).schema)
    table.append(by_day(EDGES))
    current = tmp_path / table.metadata_location.removeprefix(tmp_path.as_uri() + "/")
    assert plain(current.parent.parent) == clean()
    packed = current.with_suffix(".json.gz")
    packed.write_bytes(gzip.compress(current.read_bytes()))
    current.unlink()
    assert plain(packed) == clean()
    assert plain(current.parent.parent) == clean()
