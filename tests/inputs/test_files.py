import bz2
import csv
import gzip
import io
import json
import lzma

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snipe_spark import InputError, estimate_tte
from snipe_spark.formats.table import Request
from snipe_spark.formats.text.rows import describe, read_text
from snipe_spark.formats.text.streams import File, chunks
from snipe_spark.formats.values import labels, numbers
from tests.cases import assert_same, relabelled
from tests.savings import BOTH, EDGES, EDGES_ONLY, UNITS, save

CLEAN = estimate_tte(EDGES, UNITS, 0.3, by="region")
EDGE_CSV, UNIT_CSV = EDGES.to_csv(index=False), UNITS.to_csv(index=False)


@pytest.mark.parametrize("kind", BOTH)
def test_resaved_files_give_the_clean_result(tmp_path, kind):
    edges, units = (
        save(tmp_path, name, BOTH[kind](table)) for name, table in (("e.txt", EDGES), ("u.csv", UNITS))
    )
    assert_same(estimate_tte(edges, units, 0.3, by="region"), CLEAN)


@pytest.mark.parametrize("kind", EDGES_ONLY)
def test_edge_lists_of_common_tools(tmp_path, kind):
    result = estimate_tte(save(tmp_path, "e", EDGES_ONLY[kind]), UNITS, 0.3, by="region")
    assert_same(result, CLEAN)
    assert any("counts its nodes" in warning for warning in result.warnings) == ("counts" in kind)


def test_symmetric_matrix_market_is_undirected(tmp_path):
    path = save(tmp_path, "e.mtx", EDGES_ONLY["Matrix Market"].replace("general", "symmetric"))
    assert_same(estimate_tte(path, UNITS, 0.3), estimate_tte(EDGES, UNITS, 0.3, undirected=True))


def test_ids_that_look_like_something_else_in_two_encodings(tmp_path):
    odd = [
        "NA",
        "null",
        "nan",
        "007",
        "7",
        "9223372036854775807",
        "9223372036854775806",
        "#tag",
        "José",
        "1e5",
        "true",
    ]
    name = dict(zip(UNITS["id"], odd + [f"u{i}" for i in range(60)], strict=False))
    edges = save(tmp_path, "e.csv", relabelled(EDGES, name.get).to_csv(index=False).encode("cp1252"))
    units = save(
        tmp_path, "u.csv", UNITS.assign(id=UNITS["id"].map(name)).to_csv(index=False).encode("utf-16")
    )
    assert_same(estimate_tte(edges, units, 0.3, by="region"), CLEAN)


def test_round_numbers_as_r_writes_them():
    assert labels(pa.chunked_array([["1e+05", "2.5e+07", "1.23457e+06"]])).to_pylist() == [
        "100000",
        "25000000",
        "1.23457e+06",
    ]


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_folders_and_globs(tmp_path, kind):
    for arm, part in UNITS.groupby("treatment"):
        (folder := tmp_path / "units" / f"treatment={arm}").mkdir(parents=True)
        getattr(part.drop(columns="treatment"), f"to_{kind}")(folder / f"part-0.{kind}", index=False)
        save(folder, f".part-0.{kind}.crc", b"crc\0")
    save(tmp_path / "units", "_SUCCESS", "")
    for index, part in enumerate([EDGES[:50], EDGES[:0], EDGES[50:][["dst", "src"]]]):
        getattr(part, f"to_{kind}")(tmp_path / f"e{index}.{kind}", index=False)
    assert_same(estimate_tte(tmp_path / f"e*.{kind}", f"file://{tmp_path}/units", 0.3, by="region"), CLEAN)


def test_a_json_part_whose_first_lines_leave_out_a_column(tmp_path, monkeypatch):
    monkeypatch.setattr("snipe_spark.formats.text.rows._SAMPLE_BYTES", 500)
    units = UNITS.assign(outcome=UNITS["outcome"].mask(UNITS.index < 15))
    lines = [json.dumps(row.dropna().to_dict()) + "\n" for _, row in units.iterrows()]
    for name, part in (("u0.json", lines[:25]), ("u1.json", lines[25:])):
        save(tmp_path, name, "".join(part))
    assert_same(*(estimate_tte(EDGES, u, 0.3, missing_outcome="zero") for u in (tmp_path / "u*", units)))


@pytest.mark.parametrize(
    ("content", "pattern", "settle"),
    [
        ("a,b\n" + EDGE_CSV.partition("\n")[2], 'columns are "a", "b".*--src', {"src": "a", "dst": "b"}),
        (EDGES.to_csv(header=False), "like an index.*--src 2", {"src": "2", "dst": "3"}),
        (
            "60 170\n" + EDGES_ONLY["no header"],
            "may be an edge, or the counts|not among",
            {"first_edge_row": "skip"},
        ),
    ],
)
def test_ambiguous_edge_lists_name_what_settles_them(tmp_path, content, pattern, settle):
    with pytest.raises(InputError, match=pattern):
        estimate_tte(save(tmp_path, "e", content), UNITS, 0.3)
    assert_same(estimate_tte(tmp_path / "e", UNITS, 0.3, by="region", **settle), CLEAN)


def test_counts_that_could_be_an_edge_are_never_taken_silently(tmp_path):
    edges = save(tmp_path, "e", "4 3\n1 2\n2 3\n3 4\n")
    units = pd.DataFrame({"id": [1, 2, 3, 4], "treatment": [0, 1, 0, 1], "outcome": [1, 2, 4, 8]})
    with pytest.raises(InputError, match="--first-edge-row"):
        estimate_tte(edges, units, 0.5)
    assert [
        estimate_tte(edges, units, 0.5, first_edge_row=how).data["edges"] for how in ("skip", "keep")
    ] == [7, 8]


def test_a_number_that_two_marks_read_differently(tmp_path):
    whole = UNITS[["id", "treatment", "region"]].assign(outcome=UNITS["visits"] * 1000 + 250)
    path = save(
        tmp_path, "u", whole.assign(outcome=whole["outcome"].map("{:,}".format)).to_csv(sep=";", index=False)
    )
    with pytest.raises(InputError, match="--decimal comma"):
        estimate_tte(EDGES, path, 0.3)
    expected = estimate_tte(EDGES, whole, 0.3).estimate
    assert [
        estimate_tte(EDGES, path, 0.3, decimal=mark).estimate for mark in ("point", "comma")
    ] == pytest.approx([expected, expected / 1000])


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        ("", "no rows"),
        (UNIT_CSV.partition("\n")[0], "no rows"),
        (UNIT_CSV + "999,1\n", "row of 2 values where 7"),
        (UNIT_CSV + "#tag,1\n", "row of 2 values where 7"),
        (
            UNITS.drop(columns="region").assign(note="x").to_csv(index=False).replace(",x", ',"x', 1),
            "quote that is not closed",
        ),
        ("\n".join(sorted(UNIT_CSV.splitlines())), "above its header"),
        (UNIT_CSV + "9" * 2_000_000, "longer than the limit"),
        (gzip.compress(UNIT_CSV.encode())[:-40], "damaged or cut short"),
        (UNIT_CSV.encode() + b"999,1,1,1,1,Z\xfcrich,0.3\n", "mixes UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"PAR1 and no more", "not readable"),
        ('[{"id": 1}]', "not JSON Lines"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_broken_files(tmp_path, content, pattern):
    with pytest.raises(InputError, match=pattern):
        estimate_tte(EDGES, save(tmp_path, "u.csv", content), 0.3)


def test_edges_with_only_a_header(tmp_path):
    with pytest.raises(InputError, match="edges table has no rows"):
        estimate_tte(save(tmp_path, "e.csv", "src,dst\n"), UNITS, 0.3)


def test_a_label_typed_in_two_ways_is_pointed_out():
    result = estimate_tte(
        EDGES, UNITS.assign(region=UNITS["region"].mask(UNITS.index == 0, "SOUTH")), 0.3, by="region"
    )
    assert "both 'SOUTH' and 'south'" in result.warnings[0]
    row = result.rows[4]
    assert (row.segment, row.units) == ("SOUTH", 1)
    assert row.ci_lower < 0 < row.ci_upper


def test_ids_that_excel_has_rounded(tmp_path):
    UNITS.assign(id=UNITS["id"] * 10**15).to_excel(tmp_path / "u.xlsx", index=False)
    with pytest.raises(InputError, match="rounded number"):
        estimate_tte(EDGES, tmp_path / "u.xlsx", 0.3)


def test_files_too_large_for_memory_are_refused_before_reading(tmp_path, monkeypatch):
    monkeypatch.setattr("snipe_spark.inputs.given.memory_available", lambda: 1000)
    with pytest.raises(InputError, match=r"GB of memory.*--engine spark"):
        estimate_tte(save(tmp_path, "e", EDGE_CSV), UNITS, 0.3, engine="local")
    with pytest.raises(InputError, match="GB of memory"):
        estimate_tte(EDGES, UNITS, 0.3)
    monkeypatch.undo()
    monkeypatch.setattr("snipe_spark.formats.opening.memory_available", lambda: 100_000)
    with pytest.raises(InputError, match="unpacks to more than fits"):
        estimate_tte(save(tmp_path, "e", gzip.compress(b"src,dst\n" + b"100,101\n" * 50_000)), UNITS, 0.3)


def read_back(content, spans=None):
    file, request = File("t", content=content), Request("units", ("id", "treatment", "outcome"))
    pieces, dialect = (
        [file._replace(span=span) for span in spans] if spans else [file],
        describe(file, request),
    )
    tables = [rows for piece in pieces for rows in read_text(piece, request, dialect)]
    return [list(row.values()) for table in tables for row in table.to_pylist()]


WORDS = st.text(st.sampled_from("abcXYZ019é€ ,;|\"'#%-.\n"), min_size=1, max_size=8).filter(
    lambda word: word == word.strip()
)


@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.text("abz019", min_size=1, max_size=6), WORDS, WORDS), min_size=1, max_size=30),
    st.sampled_from(",;\t| "),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([bytes, gzip.compress]),
)
def test_random_tables_in_random_dialects_read_back_unchanged(
    rows, delimiter, ending, encoding, quoting, pack
):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=quoting).writerows(
        [("id", "treatment", "outcome"), *rows]
    )
    assert read_back(pack(text.getvalue().replace("\n", ending).encode(encoding))) == [
        list(row) for row in rows
    ]


@given(st.lists(st.integers(-(10**12), 10**12), min_size=1), st.sampled_from([",.", " ,", ".,", "'."]))
def test_random_numbers_in_random_styles(cents, marks):
    text = [f"{value / 100:,.2f}".translate(str.maketrans(",.", marks)) for value in cents]
    values, unreadable = numbers(pa.chunked_array([text]), "point" if marks[1] == "." else "comma")
    assert list(values) == [value / 100 for value in cents]
    assert not unreadable.any()


@given(st.integers(30, 400), st.sampled_from(["\n", "\r\n"]))
def test_any_split_into_spans_or_chunks_gives_each_row_once(size, ending):
    content = ("A title\n" + UNITS.drop(columns="region").to_csv(index=False)).replace("\n", ending).encode()
    assert read_back(content, _spans(content, size + 60)) == read_back(content)
    quoted = BOTH["line break in a value"](UNITS).encode()
    assert all(chunk.count('"') % 2 == 0 for chunk in chunks(File("t", content=quoted), None, size + 100))


def _spans(content, size):
    return [(start, start + size) for start in range(0, len(content), size)]


PACKINGS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_packed_files_may_be_joined_and_misnamed_but_not_cut_short(packing, tmp_path):
    first, second = (PACKINGS[packing](part.encode()) for part in (UNIT_CSV[:900], UNIT_CSV[900:]))
    for name, content in (("u.csv.bz2", first + second), ("u.csv.gz", UNIT_CSV)):
        assert_same(estimate_tte(EDGES, save(tmp_path, name, content), 0.3, by="region"), CLEAN)
    with pytest.raises(InputError, match="damaged or cut short"):
        estimate_tte(EDGES, save(tmp_path, "u", first + second[:-20]), 0.3)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("padding", range(3))
def test_a_large_file_whose_accents_come_late(encoding, padding):
    rows = [
        ["1", "0", "x" * (1 + padding)],
        *[["2", "1", "a" * 500]] * 2500,
        *[["3", "0", "é€" * 250]] * 2500,
    ]
    text = "".join(",".join(row) + "\n" for row in [["id", "treatment", "outcome"], *rows])
    assert read_back(text.encode(encoding)) == rows


@pytest.mark.parametrize("first", ["\t101", "101\t", "about 100\t101", "NA\t101"])
def test_a_broken_first_edge_is_not_taken_for_a_title(first, tmp_path):
    bare = EDGES.to_csv(sep="\t", header=False, index=False)
    with pytest.raises(InputError):
        estimate_tte(save(tmp_path, "e", f"{first}\n{bare}"), UNITS, 0.3)
    titled = save(tmp_path, "e", f"Friends in week 12\t\n{bare}")
    assert_same(estimate_tte(titled, UNITS, 0.3, by="region"), CLEAN)


def test_a_matrix_market_file_that_lies_about_its_size(tmp_path):
    whole = EDGES_ONLY["Matrix Market"]
    for content in (whole.replace(f" {len(EDGES)}\n", f" {10**12}\n", 1), whole.rsplit("\n", 5)[0]):
        with pytest.raises(InputError, match=r"more than it could hold|not readable as Matrix Market"):
            estimate_tte(save(tmp_path, "e.mtx", content), UNITS, 0.3)
