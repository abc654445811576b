"""Delta and Iceberg tables in memory, through their own libraries."""

from __future__ import annotations

import gzip
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from snipe_spark.core.errors import InputError, option
from snipe_spark.engines.addresses import local_path

LIBRARIES = {"delta": "deltalake", "iceberg": "pyiceberg"}  # by the name of the format and of its extra


class Snapshot(NamedTuple):
    """One version of a table, which later commits do not change."""

    schema: pa.Schema
    rows: int
    read: Callable[[Sequence[str]], pa.Table]


def is_installed(kind: str) -> bool:
    return find_spec(LIBRARIES[kind]) is not None


@contextmanager
def _refusals(kind: str, path: str) -> Iterator[None]:
    other = f"use {option('engine', 'spark')}" if kind == "delta" else "name it as table:catalog.schema.name"
    if not is_installed(kind):
        raise InputError(
            f"{path} is a table in {kind.title()}'s format. Install this package with its `{kind}` extra, "
            f"or {other}."
        )
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(
            f"{LIBRARIES[kind]} cannot read the {kind.title()} table {path} ({str(error)[:300]}). To let "
            f"Spark read it, {other}."
        ) from None


def snapshot(kind: str, path: str) -> Snapshot:
    with _refusals(kind, path):
        found = (_delta if kind == "delta" else _iceberg)(path)
    return found._replace(read=_refusals_around(kind, path, found.read))


def _refusals_around(
    kind: str, path: str, read: Callable[[Sequence[str]], pa.Table]
) -> Callable[[Sequence[str]], pa.Table]:
    def guarded(columns: Sequence[str]) -> pa.Table:
        with _refusals(kind, path):
            return read(columns)

    return guarded


def _delta(path: str) -> Snapshot:
    from deltalake import DeltaTable
    from pyarrow.fs import LocalFileSystem, SubTreeFileSystem

    table = DeltaTable(path)
    features = {*(table.protocol().reader_features or ())} & {"deletionVectors"}
    if features or table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise ValueError("it has deletion vectors or mapped columns")
    rows = table.to_pyarrow_dataset(filesystem=SubTreeFileSystem(path, LocalFileSystem()))
    return Snapshot(rows.schema, rows.count_rows(), lambda columns: rows.to_table(columns=list(columns)))


def _iceberg(path: str) -> Snapshot:
    file = Path(path) if os.path.isfile(path) else _current_metadata(Path(path, "metadata"))
    table = _static_table(file)
    if os.path.realpath(local_path(table.location()) or "/") != os.path.realpath(file.parent.parent):
        raise InputError(
            f"The Iceberg table {path} was copied or moved: its log lists the files in {table.location()}. "
            "Name that folder."
        )
    rows = sum(task.file.record_count for task in table.scan().plan_files())
    return Snapshot(
        table.schema().as_arrow(), rows, lambda columns: table.scan(selected_fields=tuple(columns)).to_arrow()
    )


def _static_table(file: Path) -> Any:
    """PyIceberg knows a packed file only as .gz.metadata.json, and Iceberg has also named it otherwise."""
    from pyiceberg.catalog.noop import NoopCatalog
    from pyiceberg.io import load_file_io
    from pyiceberg.table import StaticTable
    from pyiceberg.table.metadata import TableMetadataUtil

    metadata = TableMetadataUtil.parse_obj(_document(file))
    files = load_file_io(metadata.properties, str(file))
    return StaticTable(("static", str(file)), metadata, str(file), files, NoopCatalog("static"))


def _document(file: Path) -> Any:
    content = file.read_bytes()
    return json.loads(gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content)


def _current_metadata(folder: Path) -> Path:
    """A catalog knows which is current. Without one it is the highest, unless two commits raced for that.

    A table that was dropped leaves its files, and the one that is made in its place counts from 0 again.
    """
    named = {x: re.fullmatch(r"v?(\d+).*\.metadata\.json(\.gz)?", x.name) for x in folder.iterdir()}
    versions = {file: int(found[1]) for file, found in named.items() if found}
    made = {}
    for file in versions:
        document = _document(file)
        made[file] = document["last-updated-ms"], document.get("table-uuid")
    newest = max(made.values(), key=lambda each: each[0])[1]
    own = {file: version for file, version in versions.items() if made[file][1] == newest}
    latest = [file for file, version in own.items() if version == max(own.values())]
    if len(latest) != 1:
        raise InputError(
            f"Which version of the Iceberg table {folder.parent} is current cannot be told. Name its "
            "metadata file."
        )
    return latest[0]
