"""What a path stands for: which files, in which format, and whether they fit in memory."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import BYTES_PER_ROW, BYTES_PER_TEXT_BYTE
from snipe_spark.engines.addresses import local_path
from snipe_spark.formats.graph_files import is_numpy
from snipe_spark.formats.lake_tables import LIBRARIES, Snapshot, is_installed, snapshot
from snipe_spark.formats.lakes import SINK, committed, lakes_around
from snipe_spark.formats.parquet import ParquetFiles
from snipe_spark.formats.registry import FORMATS
from snipe_spark.formats.text.streams import File, first_bytes, is_packed
from snipe_spark.formats.text.workbook import is_workbook

_HEAD_BYTES = 4096
CATALOG = "table:"


@dataclass
class Location:
    path: str
    # Of FORMATS, "text", "parquet", "orc", "delta", "iceberg", "catalog", or "remote" until Spark has looked.
    format: str
    files: list[str]

    @property
    def needs_spark(self) -> bool:
        if self.format == "delta" and is_installed("delta"):
            with suppress(InputError):  # it has features that only Spark reads
                return not self.snapshot
        return self.format not in ("text", "parquet", "iceberg", *FORMATS)

    @cached_property
    def snapshot(self) -> Snapshot:
        return snapshot(self.format, self.path)

    def memory_needed(self, lists: Collection[str] = ()) -> int:
        """Of what could move to Spark, where the members of these `lists` count as rows."""
        if self.format in LIBRARIES:
            return BYTES_PER_ROW * self.snapshot.rows
        if self.format == "parquet":
            return BYTES_PER_ROW * self.parquet.values(lists)
        return BYTES_PER_TEXT_BYTE * self.text_bytes() if self.format == "text" else 0

    @cached_property
    def parquet(self) -> ParquetFiles:
        return ParquetFiles.of(self.files, self.path)

    def text_bytes(self) -> int:
        """The size once unpacked, by the usual rate of compression."""
        first = File(self.files[0])
        return sum(map(os.path.getsize, self.files)) * (4 if is_workbook(first) or is_packed(first) else 1)


def locate(given: str | os.PathLike[str], label: str, *, on_spark: bool) -> Location:
    path = os.fspath(given)
    if path.startswith(CATALOG):
        return Location(path.removeprefix(CATALOG), "catalog", [])
    if re.match(r"(https?|ftp)://", path):
        raise InputError(f"The {label} are at a web address. Download {path} and give the file's path.")
    local = local_path(path)
    if local is None:
        return Location(path, "remote", [])
    matches = [local] if os.path.exists(local) else sorted(filter(_visible, glob.glob(local)))
    if on_spark and not matches:  # Spark's default file system may have it
        return Location(path, "remote", [])
    if not matches:
        raise InputError(f"The {label} were not found: there is no file or folder {path}.")
    root = os.path.abspath(local)
    lakes = lakes_around(matches)
    for kind, folder in lakes:
        named = os.path.realpath(root) == folder or (
            kind == "Iceberg" and root.endswith((".metadata.json", ".metadata.json.gz"))
        )
        if named and kind.lower() in LIBRARIES:
            return Location(root, kind.lower(), [])
    files = [file for match in matches for file in _files_under(os.path.abspath(match))]
    lakes = list(dict.fromkeys([*lakes, *lakes_around(files)]))
    for lake in lakes:
        if lake.kind != SINK and (
            lake.root.startswith(os.path.realpath(root))
            or not all(format_of(File(x)) == "text" for x in files[:20])
        ):
            raise lake.refusal(path)
    files = committed(files, [lake for lake in lakes if lake.kind == SINK])
    if not files:
        raise InputError(f"The {label} table has no rows: {path} is empty, or none of it was committed.")
    formats = {format_of(File(file)) for file in files}
    if len(formats) > 1:
        raise mixed_formats(path, formats)
    return Location(root, formats.pop(), files)


def mixed_formats(path: str, formats: set[str]) -> InputError:
    return InputError(
        f"{path} mixes {' and '.join(sorted(formats))} files. Name one kind, as in folder/*.csv."
    )


def unfinished_job(path: str) -> InputError:
    return InputError(f"{path} holds a _temporary folder: the job that writes it has not finished.")


def _visible(path: str) -> bool:
    """Spark and Hadoop keep their markers and checksums in files that start with _ or a dot."""
    name = os.path.basename(path)
    return not name.startswith(("_", ".")) or "=" in name


def _files_under(path: str) -> list[str]:
    if os.path.isdir(path):
        if os.path.isdir(os.path.join(path, "_temporary")):
            raise unfinished_job(path)
        return [
            file
            for name in sorted(filter(_visible, os.listdir(path)))
            for file in _files_under(os.path.join(path, name))
        ]
    if not os.path.isfile(path):
        raise InputError(f"{path} is a pipe or a device, which cannot be read twice. Save it to a file.")
    return [path] if os.path.getsize(path) else []


def format_of(file: File) -> str:
    """By its content: "text", "parquet", "orc" or one of `FORMATS`."""
    try:
        with file.raw() as raw:
            head = raw.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{file.path} cannot be read: {error.strerror}.") from None
    if head.startswith(b"PAR1"):
        return "parquet"
    if head[:3] == b"ORC" and not head[3:4].isalpha():
        return "orc"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file.path} is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if is_workbook(file):
        return "text"
    if not is_numpy(head):
        head = first_bytes(file, _HEAD_BYTES)
    return next((name for name, kind in FORMATS.items() if kind.recognises(head)), "text")
