"""What a path stands for: which files, in which format, and whether they fit in memory."""

from __future__ import annotations

import glob
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import BYTES_PER_ROW, BYTES_PER_TEXT_BYTE
from snipe_spark.engines.addresses import local_path
from snipe_spark.formats import parquet
from snipe_spark.formats.lake_tables import LIBRARIES, Snapshot, is_installed, snapshot
from snipe_spark.formats.lakes import SINK, committed, lakes_around
from snipe_spark.formats.registry import FORMATS
from snipe_spark.formats.text.streams import File, is_container, opened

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

    def memory_needed(self) -> int:
        """Of what could move to Spark. The other formats are read on the driver either way."""
        if self.format in LIBRARIES:
            return BYTES_PER_ROW * self.snapshot.rows
        if self.format == "parquet":
            return sum(map(parquet.memory_needed, self.files))
        return BYTES_PER_TEXT_BYTE * self.text_bytes() if self.format == "text" else 0

    def text_bytes(self) -> int:
        """The size once unpacked, taking compression to be the usual fourfold."""
        size = sum(map(os.path.getsize, self.files))
        with open(self.files[0], "rb") as first:
            packed = first.read(2) in (b"\x1f\x8b", b"BZ", b"\xfd7", b"\x28\xb5", b"PK")
        return size * (4 if packed else 1)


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
            lake.root.startswith(os.path.realpath(root)) or not all(_format(x) == "text" for x in files[:20])
        ):
            raise lake.refusal(path)
    files = committed(files, [lake for lake in lakes if lake.kind == SINK])
    if not files:
        raise InputError(f"The {label} table has no rows: {path} is empty, or none of it was committed.")
    formats = {_format(file) for file in files}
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


def _format(path: str) -> str:
    try:
        with open(path, "rb") as file:
            magic = file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if parquet.recognises(magic):
        return "parquet"
    if magic[:3] == b"ORC" and not magic[3:4].isalpha():
        return "orc"
    if not is_container(path):
        with opened(File(path)) as (stream, _):
            magic = stream.read(_HEAD_BYTES)
    return next((name for name, kind in FORMATS.items() if kind.recognises(magic)), "text")


def partition_values(file: str, root: str) -> dict[str, str]:
    """The columns that a partitioned folder keeps in its paths, as in root/country=fr/part-0.csv."""
    folders = file[len(root) :].split("/")[:-1] if file.startswith(root) else []
    values = {
        unquote(name): unquote(value) for name, sign, value in (f.partition("=") for f in folders) if sign
    }
    return {name: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in values.items()}


def memory_available() -> int:
    import psutil  # workers need not have it

    available = int(psutil.virtual_memory().available)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # a container may have less than its host
            available = min(available, int(Path(limit).read_text()))
    return available
