"""Reads a text table, or a byte range of one, into Arrow columns of text named c0, c1, ..."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from snipe_spark.core.errors import InputError
from snipe_spark.formats.json_values import json_cells
from snipe_spark.formats.table import Request
from snipe_spark.formats.text.counts import are_counts, claimed_counts
from snipe_spark.formats.text.dialect import Dialect, dialect_of
from snipe_spark.formats.text.lines import ATTRIBUTES, ERROR_CELL, JSON_LINES, SPACES, cells, doubled_quotes
from snipe_spark.formats.text.streams import File, chunks, first_bytes, is_packed, within_span

_SAMPLE_BYTES = 1 << 18


class Description(NamedTuple):
    dialect: Dialect
    sample: str  # the file's first lines
    splittable: bool  # ranges of its bytes can be read apart


def describe(file: File, request: Request) -> Description | None:
    """None if the file is empty."""
    with closing(chunks(file, request.encoding, _SAMPLE_BYTES, encoding_from=_SAMPLE_BYTES)) as texts:
        sample = next(texts, "")
    dialect = dialect_of(sample, file.path, request)
    if dialect is None:
        return None
    may_count = request.label == "edges" and request.first_edge_row == "auto" and not dialect.header
    if may_count and not _is_past_header(file):
        dialect = _below_counts(file, request, dialect, sample)
    head = first_bytes(file, _SAMPLE_BYTES)
    lines_in_bytes = b"\n" in head and b"\0" not in head and not (request.encoding or is_packed(file))
    return Description(
        dialect, sample, lines_in_bytes and ('"' not in sample or dialect.delimiter == JSON_LINES)
    )


def _is_past_header(file: File) -> bool:
    return file.span is not None and file.span[0] > 0


def _below_counts(file: File, request: Request, dialect: Dialect, sample: str) -> Dialect:
    """Skips a first row that counts the nodes and edges."""
    lines = sample.split("\n")
    first = cells(lines[min(dialect.skip, len(lines) - 1)], dialect.delimiter)
    claimed = claimed_counts(first)
    if not claimed:
        return dialect
    # Checking means reading the file, so a claim far from its size is taken for an edge at once.
    expected = file.size * len(lines) / len(sample)
    plausible = expected / 16 < claimed[1] < expected * (100 if is_packed(file) else 3)
    below = replace(dialect, skip=dialect.skip + 1)
    rest = _parsed(chunks(file, request.encoding), below, file.path)
    if (plausible or len(sample) < _SAMPLE_BYTES) and are_counts(first, claimed, rest, dialect, file.path):
        note = (
            f"The first row of {file.path} ({' '.join(first)}) counts its nodes and edges, and was skipped."
        )
        return replace(below, notes=[*dialect.notes, note])
    return dialect


def read_text(file: File, request: Request, described: Description) -> Iterator[pa.Table]:
    """The rows of the lines that start within the file's span. An unsplittable file is all in its first."""
    dialect = described.dialect
    if _is_past_header(file):
        if not described.splittable:
            return
        dialect = replace(dialect, skip=0)
    part = within_span(file) if file.span and described.splittable else file
    yield from _parsed(chunks(part, request.encoding), dialect, file.path)


def first_rows(described: Description, count: int, path: str) -> list[list[str]]:
    """Line by line, and only to tell what the columns hold."""
    dialect = described.dialect
    lines = list(filter(str.strip, described.sample.split("\n")[dialect.skip :]))[:count]
    if dialect.delimiter == JSON_LINES:
        return [json_cells(line, dialect.names, path) for line in lines]
    return [cells(line, dialect.delimiter) for line in lines]


def _parsed(texts: Iterable[str], dialect: Dialect, path: str) -> Iterator[pa.Table]:
    skip = dialect.skip
    for chunk in texts:
        *skipped, text = chunk.split("\n", skip)
        skip -= len(skipped)
        if text and not text.isspace():
            yield (_json_rows if dialect.delimiter == JSON_LINES else _delimited_rows)(text, dialect, path)


def _json_rows(text: str, dialect: Dialect, path: str) -> pa.Table:
    rows = [json_cells(line, dialect.names, path) for line in text.split("\n") if line.strip()]
    return pa.table(
        {f"c{place}": pa.array(column, pa.string()) for place, column in enumerate(zip(*rows, strict=True))}
    )


def _delimited_rows(text: str, dialect: Dialect, path: str) -> pa.Table:
    text = _for_arrow(text, dialect)
    data = text.encode()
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
            pa.py_buffer(data),
            arrow_csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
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
    if '"' in text and any(pc.any(pc.match_substring(column, "\n")).as_py() for column in rows.columns):
        _refuse_open_quotes(text, dialect.delimiter, path)
    filled = pc.not_equal(pc.utf8_trim_whitespace(rows.column(0)), "")
    if not pc.all(filled).as_py():
        rows = rows.filter(
            reduce(pc.or_, (pc.not_equal(pc.utf8_trim_whitespace(c), "") for c in rows.columns))
        )
    return rows


def _for_arrow(text: str, dialect: Dialect) -> str:
    """Without what its reader lacks: comments, runs of spaces, and spaces before a quote."""
    text = doubled_quotes(text)
    if dialect.comments and ("#" in text or "%" in text):
        no_row = r"(?![^\s,;|]*[,;|])" if dialect.header else ""
        text = re.sub(rf"(?m)^(?!{ERROR_CELL})[ \t]*[#%]{no_row}.*$", "", text)
    if not dialect.header and "{" in text:
        text = re.sub("(?m)" + ATTRIBUTES, "", text)
    if dialect.delimiter == SPACES:
        return _single_spaced(text)
    if f'{dialect.delimiter} "' in text:
        padding = rf'("[^"]*")|(?<={re.escape(dialect.delimiter)}) +(?=")'
        return re.sub(padding, lambda found: found[1] or "", text)
    return text


def _single_spaced(text: str) -> str:
    if '"' in text:
        spaces = r'(?m)("[^"]*")|(^[ \t]+|[ \t]+$)|[ \t]+'
        return re.sub(spaces, lambda found: found[1] or ("" if found[2] else " "), text)
    text = text.replace("\t", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    return text.lstrip(" ").replace("\n ", "\n").replace(" \n", "\n")


def _refuse_open_quotes(text: str, delimiter: str, path: str) -> None:
    """Arrow lets a quote that is never closed swallow the rows after it."""
    lines = text.split("\n")
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, strict=True)
    start = 0
    try:
        for _ in reader:
            start = reader.line_num
    except csv.Error:
        raise InputError(
            f"{path} has a quote that is not closed, in the row {lines[start][:120]!r}."
        ) from None
