"""What each released commit stored of one generated experiment: its results, and its results table."""

import json
import lzma
from pathlib import Path

import pandas as pd

RELEASED = json.loads(lzma.decompress((Path(__file__).parent / "data/released.json.xz").read_bytes()))
WITH_TABLES = [commit for commit, stored in RELEASED.items() if stored["table"]]


def results_table(commit):
    table = RELEASED[commit]["table"]
    rows = pd.DataFrame(table["rows"], columns=list(table["columns"]))
    return rows.assign(run_at=pd.to_datetime(rows["run_at"]))
