"""Reads a text table, or a byte range of one, into Arrow columns of text named c0, c1, ..."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import MAX_LINE_BYTES
from snipe_spark.formats.table import Request
from snipe_spark.formats.text.counts import are_counts, claimed_counts
from snipe_spark.formats.text.dialect import (
    ATTRIBUTES,
    ERROR_CELL,
    JSON_LINES,
    SPACES,
    Dialect,
    cells,
    doubled_quotes,
    json_cells,
    json_record,
    sniff,
)
from snipe_spark.formats.text.streams import File, chunks, opened, wide_encoding
from snipe_spark.formats.values import numbers

_SAMPLE_BYTES = 1 << 18


def describe(file: File, request: Request) -> Dialect | None:
    """The file's dialect; None if it is empty."""
    path = file.path
    with opened(file, request.wanted) as (stream, packing):
        head = stream.read(_SAMPLE_BYTES)
        start = io.BytesIO(head + stream.read(MAX_LINE_BYTES + _SAMPLE_BYTES))
    sample = next(chunks(start, path, request.encoding, _SAMPLE_BYTES), b"")
    dialect = sniff(sample.decode(), path, request)
    if dialect is None:
        return None
    if packing == "workbook" and not request.decimal:
        dialect.marks = [mark or "point" for mark in dialect.marks]
    if (
        not _past_header(file)
        and not dialect.header
        and request.label == "edges"
        and request.first_edge_row == "auto"
    ):
        _skip_counts(file, request, dialect, sample, whole=len(head) < _SAMPLE_BYTES, packing=packing)
    one_byte = not (wide_encoding(head) or request.encoding)
    unquoted = b'"' not in sample or dialect.delimiter == JSON_LINES
    lines_apart = one_byte and unquoted and b"\n" in head
    return replace(dialect, splittable=packing == "plain" and lines_apart and dialect.rows is None)


def _past_header(file: File) -> bool:
    return file.span is not None and file.span[0] > 0


def _skip_counts(
    file: File, request: Request, dialect: Dialect, sample: bytes, whole: bool, packing: str
) -> None:
    path = file.path
    first = cells(sample.split(b"\n")[min(dialect.skip, sample.count(b"\n"))].decode(), dialect.delimiter)
    claimed = claimed_counts(first)
    size = os.path.getsize(path) if file.content is None else len(file.content)
    lines = size * sample.count(b"\n") / len(sample)
    # Checking means reading the file, so a claim far from its size is taken for an edge at once.
    if not claimed or not (whole or lines / 16 < claimed[1] < lines * (3 if packing == "plain" else 100)):
        return
    with opened(file, request.wanted) as (stream, _):
        rest = _parse(chunks(stream, path, request.encoding), replace(dialect, skip=dialect.skip + 1), path)
        if are_counts(first, claimed, rest, dialect, path):
            dialect.skip += 1
            dialect.notes.append(
                f"The first row of {path} ({' '.join(first)}) counts its nodes and edges, and was skipped."
            )


def read_text(file: File, request: Request, dialect: Dialect) -> Iterator[pa.Table]:
    """The rows of the lines that start within the file's span. An unsplittable file is all in its first."""
    past_header = _past_header(file)
    count = 0
    if past_header and not dialect.splittable:
        return
    with opened(file, request.wanted) as (stream, _):
        part = _lines_within(stream, *file.span) if file.span and dialect.splittable else stream
        for rows in _parse(chunks(part, file.path, request.encoding), dialect, file.path, past_header):
            count += len(rows)
            yield _matrix_entries(rows, dialect) if dialect.matrix else rows
    if dialect.rows not in (None, count):
        raise InputError(f"{file.path} says that it has {dialect.rows:,} entries, but has {count:,}.")


def _lines_within(stream: IO[bytes], start: int, stop: int) -> IO[bytes]:
    if start:
        stream.seek(start - 1)
        stream.readline(MAX_LINE_BYTES + 1)
    text = stream.read(max(0, stop - stream.tell()))
    return io.BytesIO(
        text + stream.readline(MAX_LINE_BYTES + 1) if text and not text.endswith(b"\n") else text
    )


def _parse(
    texts: Iterable[bytes], dialect: Dialect, path: str, past_header: bool = False
) -> Iterator[pa.Table]:
    skip = 0 if past_header else dialect.skip
    for text in texts:
        *skipped, text = text.split(b"\n", skip)
        skip -= len(skipped)
        if text.strip():
            yield (_json_rows if dialect.delimiter == JSON_LINES else _delimited_rows)(text, dialect, path)


def _json_rows(text: bytes, dialect: Dialect, path: str) -> pa.Table:
    rows = [json_cells(json_record(line, path), dialect.names) for line in text.split(b"\n") if line.strip()]
    return pa.table(
        {f"c{index}": pa.array(column, pa.string()) for index, column in enumerate(zip(*rows, strict=True))}
    )


def _delimited_rows(text: bytes, dialect: Dialect, path: str) -> pa.Table:
    text = _normalised(text, dialect)
    names = [f"c{index}" for index in range(len(dialect.names))]
    ragged: list[arrow_csv.InvalidRow] = []

    def on_ragged(row: arrow_csv.InvalidRow) -> str:
        # An id may start with # too, so a comment needs its space, or to have no delimiter.
        comment = r"\s*[#%]" if row.actual_columns == 1 else r"\s*[#%]+\s"
        if re.match(comment + r'|[\s,;|"]*$', row.text):
            return "skip"
        ragged.append(row)
        return "error"

    try:
        rows = arrow_csv.read_csv(
            pa.py_buffer(text),
            arrow_csv.ReadOptions(column_names=names, block_size=len(text) + 1, use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=dialect.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        if not ragged:
            raise InputError(f"{path} cannot be read as a table: {error}") from None
        raise InputError(
            f"{path} has a row of {ragged[0].actual_columns} values where {len(names)} are expected: "
            f"{ragged[0].text[:120]!r}. Give every row the same columns, and quote values that hold "
            "the delimiter."
        ) from None
    if b'"' in text and any(pc.any(pc.match_substring(column, "\n")).as_py() for column in rows.columns):
        _refuse_open_quotes(text, dialect.delimiter, path)
    filled = pc.not_equal(pc.utf8_trim_whitespace(rows.column(0)), "")
    if not pc.all(filled).as_py():
        rows = rows.filter(
            reduce(pc.or_, (pc.not_equal(pc.utf8_trim_whitespace(c), "") for c in rows.columns))
        )
    return rows


def _normalised(text: bytes, dialect: Dialect) -> bytes:
    text = doubled_quotes(text.decode()).encode() if b'\\"' in text else text
    if dialect.comments and (b"#" in text or b"%" in text):
        comment = rf"(?m)^(?!{ERROR_CELL})[ \t]*[#%]" + r"(?![^\s,;|]*[,;|])" * dialect.header + ".*$"
        text = re.sub(comment.encode(), b"", text)
    if not dialect.header and b"{" in text:
        text = re.sub(b"(?m)" + ATTRIBUTES.encode(), b"", text)
    if dialect.delimiter == SPACES:
        if b'"' in text:
            spaces = rb'(?m)("[^"]*")|(^[ \t]+|[ \t]+$)|[ \t]+'
            return re.sub(spaces, lambda found: found[1] or (b"" if found[2] else b" "), text)
        text = text.replace(b"\t", b" ")
        while b"  " in text:
            text = text.replace(b"  ", b" ")
        return text.lstrip(b" ").replace(b"\n ", b"\n").replace(b" \n", b"\n")
    if (delimiter := dialect.delimiter.encode()) + b' "' in text:
        # Arrow sees a quote only straight after the delimiter.
        text = re.sub(
            rb'("[^"]*")|(?<=%s) +(?=")' % re.escape(delimiter), lambda found: found[1] or b"", text
        )
    return text


def _refuse_open_quotes(text: bytes, delimiter: str, path: str) -> None:
    """Arrow lets a quote that is never closed swallow the rows after it."""
    lines = text.decode().split("\n")
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, strict=True)
    start = 0
    try:
        for _ in reader:
            start = reader.line_num
    except csv.Error:
        raise InputError(
            f"{path} has a quote that is not closed, in the row {lines[start][:120]!r}."
        ) from None


def _matrix_entries(rows: pa.Table, dialect: Dialect) -> pa.Table:
    if "value" in dialect.names:
        rows = rows.filter(numbers(rows["c2"], "point")[0] != 0)
    if dialect.matrix == "symmetric":
        return pa.concat_tables(
            [rows, rows.rename_columns(["c1", "c0", *rows.column_names[2:]]).select(rows.column_names)]
        )
    return rows
