"""A typed table has the same values, whoever wrote it and however it is read."""

import duckdb
import pandas as pd
import polars as pl
import pyarrow.parquet as parquet
import pytest

from tests.typed_tables import as_pandas, as_read, random_table


@pytest.mark.parametrize("seed", range(8))
def test_every_writer_and_route(seed, tmp_path):
    table, texts = random_table(seed)
    query = duckdb.connect().from_arrow(table)
    parquet.write_table(table, tmp_path / "arrow.parquet")
    parquet.write_table(
        table, tmp_path / "int96.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    pl.from_arrow(table).write_parquet(tmp_path / "polars.parquet")
    query.write_parquet(str(tmp_path / "duckdb.parquet"))
    for given in (table, as_pandas(table), pl.from_arrow(table), query, *tmp_path.iterdir()):
        assert as_read(given, list(texts)) == texts, given


def test_types_that_only_one_library_has():
    dates = pd.Series(pd.to_datetime(["2026-01-05 23:30", "2026-02-01 00:30"]))
    frame = pd.DataFrame({"id": [0, 1], "month": dates.dt.to_period("M"), "band": pd.cut([1, 3], [0, 2, 4])})
    frame["local"] = dates.dt.tz_localize("+05:30")
    assert as_read(frame, list(frame)) == {
        "id": ["0", "1"],
        "month": ["2026-01", "2026-02"],
        "band": ["(0, 2]", "(2, 4]"],
        "local": ["2026-01-05 18:00:00Z", "2026-01-31 19:00:00Z"],
    }
    huge = pl.DataFrame({"id": [0], "n": pl.Series([2**100], dtype=pl.Int128)})
    assert as_read(huge, ["id", "n"])["n"] == [str(2**100)]
    waited = duckdb.sql("select 0 as id, interval 2 day + interval 90 second as waited")
    assert as_read(waited, ["id", "waited"])["waited"] == ["172890"]
