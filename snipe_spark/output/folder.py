"""An output folder, on this machine or on any file system that Spark can write."""

from __future__ import annotations

import json
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from snipe_spark.core.errors import InputError
from snipe_spark.engines.addresses import local_path
from snipe_spark.engines.dialects import first_line, is_connect
from snipe_spark.engines.session import spark_engine
from snipe_spark.output.staging import check_parent, staged


class Folder:
    """Checks at once that it may be written, so that a refusal comes before the work.

    `names` are the entries that the command writes. The first is its JSON, by which it knows its own.
    """

    def __init__(self, path: str, names: Collection[str], overwrite: bool):
        self.path = path
        self.names = list(names)
        self.overwrite = overwrite
        local = local_path(path)
        self.local = None if local is None else Path(local).resolve()
        if self.local:
            check_parent(self.local)
            if self.local.is_mount():
                raise InputError(
                    f"{path} is a mount point, which cannot be replaced whole. Name a folder inside it."
                )
        self._may_replace()

    def holds(self, path: str) -> bool:
        if self.local and (local := local_path(path)):
            return Path(local).resolve().is_relative_to(self.local)
        return path.startswith(self.path.rstrip("/") + "/")

    def _may_replace(self) -> bool:
        """Whether an earlier output stands there. Raises if anything does that must stay."""
        place = _Local(self.local) if self.local else _Hadoop(self.path)
        entries = place.entries()
        if entries is None:
            raise InputError(f"{self.path} is a file. The output is a folder.")
        if not entries:
            return False
        foreign = [
            name
            for name in entries
            if name not in self.names and not (name.startswith(".") and name.endswith(".crc"))
        ]
        if foreign or self.names[0] not in entries or not _ours(place.read(self.names[0])):
            raise InputError(
                f"{self.path} holds {min(foreign or entries)}, which this command did not write and "
                "will not delete. Name a new or empty folder."
            )
        if not self.overwrite:
            raise InputError(f"{self.path} already holds an output. Name another folder, or use --overwrite.")
        return True

    @contextmanager
    def draft(self) -> Iterator[Draft]:
        if self.local:
            with staged(self.local, self._may_replace) as folder:
                folder.mkdir()
                yield _Local(folder)
            return
        remote = _Hadoop(self.path)
        with remote.sibling() as draft:
            yield draft
            remote.take(draft, self._may_replace())

    def write(self, files: Mapping[str, bytes]) -> None:
        with self.draft() as draft:
            for name, content in files.items():
                draft.write(name, content)


def _ours(content: bytes) -> bool:
    try:
        return bool({"format_version", "settings"} <= json.loads(content).keys())
    except (ValueError, AttributeError):
        return False


class _Local:
    def __init__(self, folder: Path):
        self.folder = folder
        self.address = str(folder)

    def entries(self) -> list[str] | None:
        try:
            return [entry.name for entry in self.folder.iterdir()]
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            return None

    def read(self, name: str) -> bytes:
        return (self.folder / name).read_bytes() if (self.folder / name).is_file() else b""

    def write(self, name: str, content: bytes) -> None:
        (self.folder / name).write_bytes(content)


class _Hadoop:
    """A folder reached through Spark's own file systems and credentials. Spark Connect hides those."""

    def __init__(self, address: str):
        session: Any = spark_engine().session
        if is_connect(session):
            raise InputError(
                f"Spark Connect cannot write a folder at {address} whole. Use a mounted path, such as "
                "/Volumes/...."
            )
        self.address = address.rstrip("/")
        self._java = session._jvm
        self._path = self._at(self.address)
        try:
            self._files = self._path.getFileSystem(session._jsparkSession.sessionState().newHadoopConf())
        except Exception as error:
            raise InputError(f"Spark cannot write to {address}: {first_line(error)}") from None

    def _at(self, address: str) -> Any:
        return self._java.org.apache.hadoop.fs.Path(address)

    def entries(self) -> list[str] | None:
        if not self._files.exists(self._path):
            return []
        if not self._files.getFileStatus(self._path).isDirectory():
            return None
        return [status.getPath().getName() for status in self._files.listStatus(self._path)]

    def read(self, name: str) -> bytes:
        stream = self._files.open(self._at(f"{self.address}/{name}"))
        try:
            return bytes(self._java.org.apache.commons.io.IOUtils.toByteArray(stream))
        finally:
            stream.close()

    def write(self, name: str, content: bytes) -> None:
        stream = self._files.create(self._at(f"{self.address}/{name}"))
        try:
            stream.write(content)
        finally:
            stream.close()

    @contextmanager
    def sibling(self) -> Iterator[_Hadoop]:
        parent, _, name = self.address.rpartition("/")
        scratch = f"{parent}/.{name}.unfinished-{uuid.uuid4().hex}"
        try:
            yield _Hadoop(f"{scratch}/{uuid.uuid4().hex}")
        finally:
            self._files.delete(self._at(scratch), True)

    def take(self, draft: _Hadoop, replace: bool) -> None:
        old = self._at(draft.address + ".old")
        if replace:
            self._files.rename(self._path, old)
        elif self._files.exists(self._path):
            self._files.delete(self._path, False)  # fails unless it is still empty
        if not self._files.rename(draft._path, self._path):
            if replace:
                self._files.rename(old, self._path)
            raise OSError(f"{self.address} could not be put in place")
        # If another run got there first, Hadoop has moved the draft inside that run's folder.
        if self._files.delete(self._at(f"{self.address}/{draft._path.getName()}"), True):
            raise InputError(f"Another run has just written {self.address}. Name another folder.")


Draft = _Local | _Hadoop
