"""From a file to chunks of whole lines. xopen unpacks it, and charset-normalizer names its encoding."""

from __future__ import annotations

import io
import math
import os
import re
import zipfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

from snipe_spark.core.errors import InputError, option
from snipe_spark.core.limits import MAX_LINE_BYTES

CHUNK_BYTES = 16 << 20
_BLOCK_BYTES = 1 << 20  # from which the encoding is told
_NARROW = ["utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


class File(NamedTuple):
    path: str
    span: tuple[int, int] | None = None  # on Spark, the range of its bytes that one task reads
    content: bytes | None = None  # where Spark has fetched it, or it has been turned into text

    @property
    def size(self) -> int:
        return os.path.getsize(self.path) if self.content is None else len(self.content)

    def raw(self) -> IO[bytes]:
        """It has no name, from whose ending xopen would take the compression."""
        if self.content is None:
            return os.fdopen(os.open(self.path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb")
        return io.BytesIO(self.content)


class Opened(NamedTuple):
    stream: IO[bytes]
    raw: IO[bytes]

    @property
    def is_packed(self) -> bool:
        return self.stream is not self.raw


@contextmanager
def opened(file: File) -> Iterator[Opened]:
    """Whatever fails inside is put down to the file, so do nothing there but read."""
    from xopen import xopen

    try:
        with file.raw() as raw:
            members = zip_members(file)
            if len(members) > 1:
                raise InputError(
                    f"{file.path} is a zip of {len(members)} files. Unpack it and name the one to read."
                )
            with zipfile.ZipFile(raw).open(members[0]) if members else xopen(raw, "rb", threads=0) as stream:
                yield Opened(stream, raw)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(f"{file.path} cannot be read; it may be damaged or cut short ({error}).") from None


def zip_members(file: File) -> list[zipfile.ZipInfo]:
    """None if it is no zip."""
    with file.raw() as raw:
        if raw.read(4) != b"PK\x03\x04":
            return []
        try:
            members = zipfile.ZipFile(raw).infolist()
        except zipfile.BadZipFile as error:
            raise InputError(
                f"{file.path} cannot be read; it may be damaged or cut short ({error})."
            ) from None
    return [each for each in members if not each.is_dir() and not each.filename.startswith("__MACOSX")]


def first_bytes(file: File, count: int = -1) -> bytes:
    """Once unpacked."""
    with opened(file) as (stream, _):
        return stream.read(count)


def is_packed(file: File) -> bool:
    with opened(file) as found:
        return found.is_packed


def refuse_unpacking_past(file: File, limit: int, remedy: str) -> None:
    """Counts the bytes without keeping them, and stops once their rate shows the answer."""
    size = sum(each.file_size for each in zip_members(file)) or file.size
    if not zip_members(file) and is_packed(file):
        with opened(file) as (stream, raw):
            size = 0
            while size <= limit and (count := len(stream.read(CHUNK_BYTES))):
                size += count
                if size > 4 * CHUNK_BYTES and size / raw.tell() * file.size > 1.5 * limit:
                    size = limit + 1
    if size > limit:
        raise InputError(f"{file.path} unpacks to more than fits in memory. {remedy}")


def encoding_of(sample: bytes, path: str) -> str:
    """One of those that the manual names. Any table has some ASCII, which is zeros in a wide encoding."""
    import charset_normalizer

    while sample[-1:] > b"\x7f" and len(sample) > _BLOCK_BYTES // 2:  # it was cut inside a character
        sample = sample[:-4]
    fitting = charset_normalizer.from_bytes(
        sample, cp_isolation=_WIDE if b"\0" in sample else _NARROW, threshold=100, preemptive_behaviour=False
    )
    # Text in another encoding is hardly ever valid UTF-8, however it is ranked.
    found = min(fitting, key=lambda each: (each.encoding != "utf_8", each), default=None)
    if b"\0" in sample and not (found and re.search("[\r\n]", str(found))):
        raise _binary(path)
    if found is None:
        raise InputError(
            f"{path} is not text in UTF-8 or Windows-1252. Name its encoding, as in "
            f"{option('encoding', 'cp1250')}."
        )
    if found.encoding == "cp1252" and re.search(rb"\xc3[\x80-\xbf]|^\xef\xbb\xbf", sample):
        raise InputError(
            f"{path} mixes UTF-8 with another encoding. Save it as UTF-8, or name its encoding, as in "
            f"{option('encoding', 'cp1252')}."
        )
    return found.encoding


def _binary(path: str) -> InputError:
    return InputError(f"{path} is not a table in a known format: it holds binary data.")


def _file_encoding(file: File, most_bytes: float) -> str:
    """ASCII reads alike in all narrow encodings, so the first block with anything else decides."""
    with opened(file) as (stream, _):
        while most_bytes > 0 and (block := stream.read(_BLOCK_BYTES)):
            if not block.isascii() or b"\0" in block:
                return encoding_of(block, file.path)
            most_bytes -= len(block)
    return "utf_8"


def chunks(
    file: File,
    encoding: str | None,
    size: int = CHUNK_BYTES,
    longest: int = MAX_LINE_BYTES,
    encoding_from: int | None = None,
) -> Generator[str, None, None]:
    """Whole lines that end in a line feed, cut outside quotes where that can be told.

    For a look at its start, the encoding is taken from so many bytes, and later ones are read loosely.
    """
    encoding = encoding or _file_encoding(file, encoding_from or math.inf)
    with opened(file) as (stream, _):
        text = io.TextIOWrapper(stream, encoding, "replace" if encoding_from else "strict")
        try:
            while chunk := text.read(size):
                chunk += text.readline(longest + 1)
                yield _checked(chunk + _rest_of_quote(chunk, text, longest), file.path, longest)
        except UnicodeError as error:
            raise InputError(
                f"{file.path} is not text in {encoding} throughout ({error}). Save it as UTF-8, or name its "
                f"encoding, as in {option('encoding', 'cp1250')}."
            ) from None


def _rest_of_quote(chunk: str, text: IO[str], longest: int) -> str:
    rest = ""
    is_open = chunk.count('"') % 2
    while is_open and len(rest) < MAX_LINE_BYTES // 2 and (line := text.readline(longest + 1)):
        rest += line
        is_open ^= line.count('"') % 2
    return rest


def _checked(text: str, path: str, longest: int) -> str:
    if "\0" in text:
        raise _binary(path)
    start = 0
    while len(text) - start > longest:
        end = text.rfind("\n", start, start + longest + 1)
        if end < 0:
            raise InputError(
                f"{path} has a line longer than the limit of {longest:,} characters (it starts "
                f"{text[start : start + 40]!r}). A table has one row on each line."
            )
        start = end + 1
    text = text.removeprefix("\ufeff").rstrip("\x1a")
    return text if text.endswith("\n") else text + "\n"


def within_span(file: File) -> File:
    """The lines that start within its span."""
    assert file.span
    start, stop = file.span
    with file.raw() as raw:
        if start:
            raw.seek(start - 1)
            raw.readline(MAX_LINE_BYTES + 1)
        text = raw.read(max(0, stop - raw.tell()))
        if text and not text.endswith(b"\n"):
            text += raw.readline(MAX_LINE_BYTES + 1)
    return File(file.path, content=text)
