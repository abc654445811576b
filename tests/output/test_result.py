import csv
import io
import json
from pathlib import Path

import pytest

from snipe_spark import Experiment, InputError, Result, estimate_tte
from snipe_spark.output.result import result_csv
from tests.cases import EVERYTHING, random_case, rich_case

STORED = Path(__file__).parent.parent / "data/result-format-1.json"


def test_format_version_1_opens_whole():
    stored, again = json.loads(STORED.read_text()), json.loads(Result.load(STORED).to_json())
    for name in ("results", "diagnostics"):
        assert all(old.items() <= new.items() for old, new in zip(stored[name], again[name], strict=True))
    assert all(again[name] == stored[name] for name in ("data", "settings", "warnings"))
    assert "snipe-adjusted" in str(Result.load(STORED))


def test_a_saved_result_loads_back(tmp_path):
    result = Experiment(*rich_case(True), "chance").diagnose(**EVERYTHING)
    (tmp_path / "result.json").write_text(result.to_json())
    assert Result.load(tmp_path) == result
    assert len(result.to_pandas()) == len(result.rows)
    assert len(result.plot().axes) == 4


@pytest.mark.parametrize(
    ("text", "pattern"),
    [('{"format_version": 2}', "Upgrade"), ("{", "not a readable"), ("[]", "not a readable")],
)
def test_other_files_are_refused(tmp_path, text, pattern):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(InputError, match=pattern):
        Result.load(tmp_path / "r.json")


def test_printed_result_is_a_short_table_and_a_sentence():
    result = estimate_tte(*random_case(n=2000), 0.3)
    table, sentence, *_ = str(result).split("\n\n")
    assert [line.split()[1] for line in table.splitlines()] == [
        "estimator",
        "snipe-reduced",
        "snipe-adjusted",
        "snipe",
        "difference-in-means",
        "same-lift",
    ]
    assert sentence.startswith(
        f'Treating everyone instead of no one would raise "outcome" by {result.estimate:.2f} per unit'
    )


def test_users_text_stays_text():
    edges, units = random_case()
    units = units.assign(
        region=units["region"].map({"north": "<script>", "south": "[bold]\x1b[31m"}),
        **{"=1+1": units["outcome"]},
    )
    result = estimate_tte(edges, units, 0.3, outcome="=1+1", by="region")
    assert {row["outcome"] for row in csv.DictReader(io.StringIO(result_csv(result).decode()))} == {"'=1+1"}
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    assert "[bold]\\x1b[31m" in str(result)
