"""What the generators of logs share: their two settings, and the files that they write."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.options.specs import scalar
from snipe_spark.output.folder import Folder
from snipe_spark.output.result import FORMAT_VERSION
from snipe_spark.output.spreadsheet import csv_bytes


def nodes_and_seed(
    flag: str, settings: Mapping[str, Any], least: int, most: int, noun: str = "nodes"
) -> tuple[int, int]:
    if other := settings.keys() - {"nodes", "seed"}:
        raise InputError(f"--{flag} takes only --nodes and --seed, and not --{min(other).replace('_', '-')}.")
    nodes, seed = (scalar(name, int, settings[name]) for name in ("nodes", "seed"))
    if not (least <= nodes <= most and seed >= 0):
        raise InputError(f"--{flag} needs {least} to {most:,} {noun}, and a seed of 0 or more.")
    return nodes, seed


def write_logs(
    folder: Folder, files: Sequence[str], settings: Mapping[str, Any], lift: float, tables: Sequence[pa.Table]
) -> dict[str, Any]:
    """Gives the contents of the first of the `files`, which states the truth. The others hold the tables."""
    document = {"format_version": FORMAT_VERSION, "settings": settings, "lift": lift}
    contents = json.dumps(document, indent=2).encode(), *map(csv_bytes, tables)
    folder.write(dict(zip(files, contents, strict=True)))
    return document
