"""Unfolds text files, which are read whole, as their rows may differ in length."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple

import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import MAX_INDEX_LINE_BYTES
from snipe_spark.engines.base import Engine
from snipe_spark.formats.edge_shapes.detection import (
    LIST,
    SAMPLE_ROWS,
    Sample,
    Shape,
    could_be_square,
    shape_of,
)
from snipe_spark.formats.edge_shapes.margins import Margins
from snipe_spark.formats.edge_shapes.tables import unfolded
from snipe_spark.formats.edge_shapes.unfolding import Unfolder
from snipe_spark.formats.json_values import json_cells, json_names
from snipe_spark.formats.stored import StoredTable
from snipe_spark.formats.table import Request
from snipe_spark.formats.text.lines import (
    ATTRIBUTES,
    JSON_LINES,
    cells,
    declared_delimiter,
    is_blank,
    is_comment,
    usual_delimiter,
)
from snipe_spark.formats.text.streams import File, chunks, refuse_unpacking_past

_CHUNK_BYTES = 1 << 18
_SAMPLE_BYTES = 8 * _CHUNK_BYTES
_GROWTH = 3  # cells as Python's text take so many times the memory of a plain list


class TextShape(NamedTuple):
    shape: Shape
    delimiter: str
    sample: Sequence[Sequence[str]]
    margins: Margins


def text_shape(file: File, request: Request) -> TextShape | None:
    """None for a plain list of edges, and for any other table."""
    if request.label != "edges" or request.edge_format == "list":
        return None
    head, complete = _head(file, request)
    margins = Margins()
    if head and re.fullmatch(r'\s*\{\s*".*\}\s*', head[0]):
        delimiter = JSON_LINES
        names = json_names(head, file.path)
        rows = [names, *(json_cells(line, names, file.path) for line in head)]
        sample = Sample(rows, len(rows) if complete else None, named=True)
    elif not head or re.match(r"\s*[\[{]", head[0]) or any(map(_has_attributes, head[:3])):
        return None
    else:
        delimiter = usual_delimiter(head)
        margins = Margins.of(rows := [cells(line, delimiter) for line in head])
        rows = list(map(margins.inside, rows[margins.above :]))
        count = len(rows) if complete else None
        if not complete and could_be_square(rows):
            count = sum(1 for _ in _lines(file, request)) - margins.above
        sample = Sample(rows, count)
    shape = shape_of(sample, request, file.path)
    return None if shape is LIST else TextShape(shape, delimiter, rows, margins)


def unfolded_text(
    found: TextShape, files: Sequence[File], request: Request, engine: Engine, budget: int
) -> StoredTable:
    """The shape is that of the first file."""
    shape, delimiter, sample, _ = found
    path = files[0].path
    for file in files:
        refuse_unpacking_past(file, budget // _GROWTH // len(files), "Save it as a list of edges.")
    if len(files) > 1 and shape.kind in ("matrix", "index"):
        raise InputError(
            f"{path} is {shape.noun}, and so cannot be joined to the files beside it. Name one file."
        )
    body = [row for file in files for row in _body(found, file, request)]
    if shape.kind == "matrix" and len(widths := set(map(len, body))) > 1:
        raise InputError(f"{path} is not a matrix: its rows have from {min(widths)} to {max(widths)} values.")
    columns = _columns(shape, body, len(sample[0]))
    names = sample[0] if shape.header else None
    if names and shape.kind == "matrix" and len(names) < len(columns):
        names = ["", *names]  # R does not name its row names
    has_commas = delimiter != "," and any("," in cell for row in sample[1:20] for cell in row[1:])
    decimal = request.decimal or ("comma" if has_commas else None)
    shape = shape._replace(own=None) if shape.kind == "index" else shape
    rows = pa.table({f"c{place}": column for place, column in enumerate(columns)})
    return unfolded(Unfolder(shape, names, path, decimal, request.missing_values), rows, request, engine)


def _lines(file: File, request: Request, only_first: bool = False) -> Iterator[str]:
    encoding_from = _SAMPLE_BYTES if only_first else None
    for chunk in chunks(file, request.encoding, _CHUNK_BYTES, MAX_INDEX_LINE_BYTES, encoding_from):
        for line in chunk.split("\n"):
            if not (is_blank(line) or is_comment(line) or declared_delimiter(line) or line.startswith("```")):
                yield line


def _head(file: File, request: Request) -> tuple[list[str], bool]:
    """The first lines, and whether they are all. An edge index is three at most, however long."""
    head: list[str] = []
    size = 0
    for line in _lines(file, request, only_first=True):
        head.append(line)
        size += len(line)
        if len(head) > SAMPLE_ROWS or (size > _SAMPLE_BYTES and len(head) > 3):
            return head, False
    return head, True


def _has_attributes(line: str) -> bool:
    return bool(re.search(ATTRIBUTES, line[-200:]) and re.search(r"\{\}|:", line))


def _body(found: TextShape, file: File, request: Request) -> Iterator[list[str]]:
    lines = _lines(file, request)
    if found.delimiter == JSON_LINES:
        return (json_cells(line, found.sample[0], file.path) for line in lines)
    below = islice(lines, found.margins.above + found.shape.header, None)
    return (found.margins.inside(cells(line, found.delimiter)) for line in below)


def _columns(shape: Shape, body: list[list[str]], header_width: int) -> list[pa.Array]:
    if shape.kind == "index":  # as two rows, but of many columns, it would be slow
        first, second = (row[shape.own is not None :] for row in body)
        return [pa.array([cell for pair in zip(first, second, strict=True) for cell in pair])]
    if shape.others or shape.kind == "matrix":
        padding = [""] * (header_width if shape.others else 0)
        return [pa.array(column[:-1], pa.string()) for column in zip_longest(*body, padding)]
    # One long row must not widen all the others.
    return [pa.array([row[0] for row in body]), pa.array([row[1:] for row in body], pa.list_(pa.string()))]
