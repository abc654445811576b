"""Folders whose log decides which files count. The log is followed, or the folder is refused."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from snipe_spark.core.errors import InputError

SINK = "streaming sink"
# What marks the folder of each kind.
MARKS = {
    "Delta": "_delta_log/*",
    "Iceberg": "metadata/*.metadata.json*",
    "Hudi": ".hoodie/hoodie.properties",
    SINK: "_spark_metadata/*",
}
TRANSACTION = re.compile(r"-tid-(\d+)-")


class Lake(NamedTuple):
    kind: str
    root: str

    def refusal(self, path: str) -> InputError:
        """Of a path that is not its root, or of a kind that is not read."""
        if self.kind == "Hudi":
            return InputError(
                f"{path} belongs to the Hudi table {self.root}, whose files include old versions of its "
                "rows. Read it with Spark's Hudi source and pass the DataFrame, or name it as "
                "table:catalog.schema.name."
            )
        return InputError(
            f"{path} has files of the {self.kind} table {self.root}, which include deleted or uncommitted "
            "rows. Name the table's own folder."
        )


def lakes_around(files: Iterable[str]) -> list[Lake]:
    """Those that any of these files or folders is in, the outermost first."""
    given = {
        Path(os.path.realpath(x)) for x in {x if os.path.isdir(x) else os.path.dirname(x) for x in files}
    }
    folders = {parent for folder in given for parent in (folder, *folder.parents)}
    return [
        Lake(kind, str(folder))
        for folder in sorted(folders)
        for kind, mark in MARKS.items()
        if next(glob.iglob(os.path.join(glob.escape(str(folder)), mark)), None)
        or (mark[0] == "_" and (folder / mark[:-2]).is_dir())
    ]


def committed(files: Sequence[str], sinks: Iterable[Lake]) -> list[str]:
    """The files that their writers finished, and have not replaced."""
    files = list(files)
    for _, root in sinks:
        listed = _sunk(root)
        inside = {x for x in files if Path(os.path.realpath(x)).is_relative_to(root)}
        if lost := listed - {os.path.basename(x) for x in _all_under(root)}:
            raise InputError(f"The log of the streaming sink {root} lists {min(lost)}, which is gone.")
        files = [x for x in files if x not in inside or os.path.basename(x) in listed]
    counts = cache(_transactions)
    return [x for x in files if counts(os.path.dirname(x))(os.path.basename(x))]


def _all_under(root: str) -> Iterable[str]:
    return (name for _, _, names in os.walk(root) for name in names)


def _sunk(root: str) -> set[str]:
    """The names in Spark's log of a sink. A compacted batch repeats all before it."""
    batches = sorted(
        (int(x.stem), x)
        for x in Path(root, "_spark_metadata").iterdir()
        if re.fullmatch(r"\d+(\.compact)?", x.name)
    )
    first = max((k for k, (_, file) in enumerate(batches) if file.suffix), default=0)
    try:
        entries = [
            json.loads(line)
            for _, file in batches[first:]
            for line in file.read_text("utf-8").splitlines()[1:]
        ]
        return {
            unquote(entry["path"]).rpartition("/")[2]
            for entry in entries
            if entry.get("action", "add") == "add"
        }
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The commit log of the streaming sink {root} cannot be read: {error!r}.") from None


def _transactions(folder: str) -> Callable[[str], bool]:
    """Whether a file counts, by Databricks' markers. One with no marker at all was committed long ago."""
    started = set()
    added = dict[str, set[str]]()
    removed = set[str]()
    for name in os.listdir(folder) if os.access(folder, os.R_OK) else ():
        if name.startswith("_started_"):
            started.add(name.removeprefix("_started_"))
        elif name.startswith("_committed_"):
            try:
                commit = json.loads(Path(folder, name).read_bytes())
                added[name.removeprefix("_committed_")] = set(commit["added"])
                removed.update(commit["removed"])
            except (OSError, ValueError, KeyError, TypeError):
                raise InputError(
                    f"The commit marker {os.path.join(folder, name)} cannot be read, so which files count "
                    "is not known."
                ) from None

    def counts(name: str) -> bool:
        number = found[1] if (found := TRANSACTION.search(name)) else None
        return name not in removed and (name in added[number] if number in added else number not in started)

    return counts
