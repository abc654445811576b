"""From a file's bytes to chunks of whole UTF-8 lines, whatever its compression, encoding or line ending."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any, NamedTuple

import pyarrow as pa

from snipe_spark.core.errors import InputError, option
from snipe_spark.core.limits import MAX_LINE_BYTES
from snipe_spark.formats.text.workbook import workbook_as_text

CHUNK_BYTES = 16 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class File(NamedTuple):
    path: str
    span: tuple[int, int] | None = None  # on Spark, the range of its bytes that one task reads
    content: bytes | None = None  # where Spark has fetched it, or it has been turned into text
    workbook: bool = False  # it was one


@contextmanager
def opened(file: File, wanted: tuple[str, ...] = ()) -> Iterator[tuple[IO[bytes], str]]:
    """The file's contents, and how they were packed: "plain", "compressed" or "workbook"."""
    path = file.path
    try:
        with ExitStack() as stack:
            raw: Any = (
                stack.enter_context(open(path, "rb")) if file.content is None else io.BytesIO(file.content)
            )
            magic = raw.read(10)
            raw.seek(0)
            stream, packing = _unpacked(raw, magic, path, wanted)
            yield stack.enter_context(stream), "workbook" if file.workbook else packing
    except _DAMAGE as error:
        raise InputError(f"{path} cannot be read; it may be damaged or cut short ({error}).") from None


def _unpacked(raw: Any, magic: bytes, path: str, wanted: tuple[str, ...]) -> tuple[Any, str]:
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=raw), "compressed"
    if magic.startswith(b"BZh") and magic[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return bz2.BZ2File(raw), "compressed"
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(raw), "compressed"
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(raw, "zstd"), "compressed"
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if not magic.startswith(b"PK\x03\x04"):
        return raw, "plain"
    archive = zipfile.ZipFile(raw)
    if "xl/workbook.xml" in archive.namelist():
        return io.BytesIO(workbook_as_text(raw, path, wanted)), "workbook"
    members = [
        name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")
    ]
    if len(members) != 1:
        raise InputError(f"{path} is a zip of {len(members)} files. Unpack it and name the one to read.")
    return archive.open(members[0]), "compressed"


def is_container(path: str) -> bool:
    """Whether it is a zip that is a format of its own: a workbook, or NumPy's arrays."""
    if not zipfile.is_zipfile(path):
        return False
    with suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
        return any(name == "xl/workbook.xml" or name.endswith(".npy") for name in archive.namelist())
    return False


def refuse_unpacking_past(path: str, limit: int, remedy: str) -> None:
    """Counts the bytes without reading them as anything, and stops once their rate shows the answer."""
    refusal = InputError(f"{path} unpacks to more than fits in memory. {remedy}")
    size = os.path.getsize(path)
    with suppress(*_DAMAGE), open(path, "rb") as raw:  # damage is reported by whoever reads it
        magic = raw.read(10)
        raw.seek(0)
        if magic.startswith(b"PK\x03\x04"):
            size = sum(member.file_size for member in zipfile.ZipFile(raw).infolist())
        elif (stream := _unpacked(raw, magic, path, ())[0]) is not raw:
            packed = size
            size = 0
            while size <= limit and (count := len(stream.read(CHUNK_BYTES))):
                size += count
                if size > 4 * CHUNK_BYTES and size / raw.tell() * packed > 1.5 * limit:
                    raise refusal
    if size > limit:
        raise refusal


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, told by a byte-order mark or by the zero bytes of ASCII characters."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset:200:2].count(0) > len(head[:200]) / 4 and 0 not in head[1 - offset : 20 : 2]:
            return encoding
    return None


def chunks(
    stream: IO[bytes], path: str, encoding: str | None, size: int = CHUNK_BYTES, longest: int = MAX_LINE_BYTES
) -> Iterator[bytes]:
    """UTF-8 chunks of whole lines that end in a line feed, cut outside quotes where that can be told."""
    data = stream.read(size)
    encoding = wide_encoding(data) or encoding
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    rest = b""
    try:
        while data:
            following = stream.read(size)
            text = rest + (decoder.decode(data, not following).encode() if decoder else data)
            cut = _last_line_end(text) if following else len(text)
            rest = text[cut:]
            text = text[:cut]
            data = following
            _refuse_long_lines(rest, path, longest)
            size = max(size, len(rest))  # or a long line would be copied over and over
            if text:
                yield _tidy(text if decoder else _as_utf8(text, path), path, longest)
    except UnicodeError as error:
        raise InputError(
            f"{path} is not text in {encoding or 'UTF-8 or Windows-1252'} ({error}). "
            f"Name its encoding, as in {option('encoding', 'cp1250')}."
        ) from None


def _last_line_end(text: bytes) -> int:
    ending = b"\n" if b"\n" in text else b"\r"
    last = cut = text.rfind(ending) + 1
    quotes = text.count(b'"', 0, cut)
    while quotes % 2 and cut and last - cut < MAX_LINE_BYTES // 2:
        earlier = text.rfind(ending, 0, cut - 1) + 1
        quotes = quotes - text.count(b'"', earlier, cut)
        cut = earlier
    return last if quotes % 2 else cut


def _as_utf8(text: bytes, path: str) -> bytes:
    if text.isascii():
        return text
    try:
        text.decode()
    except UnicodeDecodeError as error:
        example = text[max(0, error.start - 20) : error.end + 20]
        # A run of valid UTF-8 beside invalid bytes means joined files, or a multi-byte code page.
        if b"\0" not in text and re.search(rb"\xc3[\x80-\xbf]|^\xef\xbb\xbf", text):
            raise InputError(
                f"{path} mixes UTF-8 with another encoding (near {example!r}). Save it as UTF-8, or name "
                f"its encoding, as in {option('encoding', 'cp1252')}."
            ) from None
        return text.decode("latin-1" if b"\0" in text else "cp1252").encode()
    return text


def _tidy(text: bytes, path: str, longest: int) -> bytes:
    text = text.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if b"\0" in text:
        raise InputError(f"{path} is not a table in a known format: it holds binary data.")
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    _refuse_long_lines(text, path, longest)
    return text if text.endswith(b"\n") else text + b"\n"


def _refuse_long_lines(text: bytes, path: str, longest: int) -> None:
    start = 0
    while len(text) - start > longest:
        end = text.rfind(b"\n", start, start + longest + 1)
        if end < 0:
            raise InputError(
                f"{path} has a line longer than the limit of {longest:,} bytes (it starts "
                f"{text[start : start + 40]!r}). A table has one row on each line."
            )
        start = end + 1
