"""Opens edges that are not a plain list: from text, from memory and from Spark."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import MAX_INDEX_LINE_BYTES
from snipe_spark.engines.base import Dataset, Engine
from snipe_spark.formats.names import edge_ends
from snipe_spark.formats.shapes import LIST, SAMPLE_ROWS, Rows, Sample, Shape, could_be_square, shape_of
from snipe_spark.formats.table import Positions, Request, Table, spread_rows
from snipe_spark.formats.text.dialect import (
    ATTRIBUTES,
    JSON_LINES,
    SPACES,
    cells,
    is_comment,
    json_cells,
    json_record,
)
from snipe_spark.formats.text.margins import Margins
from snipe_spark.formats.text.streams import File, chunks, opened, refuse_unpacking_past
from snipe_spark.formats.unfolding import Unfolder, is_list
from snipe_spark.formats.values import labels

if TYPE_CHECKING:
    from snipe_spark.engines.spark import SparkEngine

_SAMPLE_BYTES = 1 << 18
_KINDS = {
    "matrix": "an adjacency matrix",
    "wide": "a table of nominations",
    "adjacency-list": "lists of neighbours",
    "index": "an edge index",
}


def _table(unfolder: Unfolder, rows: Dataset[pa.Table], size: int, request: Request, weighted: bool) -> Table:
    shape = unfolder.shape
    names = unfolder.names
    read = f"{unfolder.where} was read as {_KINDS[shape.kind]}"
    if shape.others and names:
        read += f" (in {', '.join(names[k] for k in shape.others[:12])})"
    if request.weight and shape.kind != "matrix":
        raise InputError(f"{read}, which has no weights for --weight.")
    columns = ["src", "dst", "weight"][: 2 + bool(weighted or request.weight)]
    kinds = [pa.string(), pa.string(), pa.float64()][: len(columns)]
    table = Table(
        request.label,
        columns,
        kinds,
        rows,
        size,
        ["point"] * len(columns),
        ends=("src", "dst"),
        strength="weight",
    )
    table.layout = read + (
        ", with the sources in one row and those whom they affect in the other"
        if shape.kind == "index"
        else f", in which each row {'affects' if shape.affects else 'is affected by'} those that it lists"
    )
    return table


def _in_memory(unfolder: Unfolder, rows: pa.Table, request: Request, engine: Engine) -> Table:
    edges = unfolder(rows)
    weighted = bool(pc.any(pc.not_equal(edges["c2"], 1)).as_py())
    table = _table(unfolder, spread_rows(engine, edges), len(edges), request, weighted)
    if unfolder.positional:
        table.positions = Positions(
            len(rows), rows.num_columns - (unfolder.shape.own is not None), 0, by_convention=False
        )
    return table


def _lines(file: File, request: Request, size: int) -> Iterator[str]:
    with opened(file, request.wanted) as (stream, _):
        for chunk in chunks(stream, file.path, request.encoding, size, MAX_INDEX_LINE_BYTES):
            for line in chunk.decode().split("\n"):
                if line.strip(' \t,;|"') and not (is_comment(line) or re.match(r'"?sep=.|```', line)):
                    yield line


def _delimiter(lines: Sequence[str]) -> str:
    """A mark that is on most lines; commas may be decimal, and spaces part of a name, so they come last."""
    bare = [re.sub(r'"[^"]*"', "", line[:5000]) for line in lines[:100]]
    everywhere = [mark for mark in "\t;,|" if all(mark in line for line in bare)]
    return (
        everywhere
        or [mark for mark in "\t;,|" if 2 * sum(mark in line for line in bare) > len(bare)]
        or [SPACES]
    )[0]


class _Seen(NamedTuple):
    shape: Shape = LIST
    delimiter: str = ""
    sample: Rows = ()
    margins: Margins = Margins()


def _text_shape(file: File, request: Request) -> _Seen:
    if request.label != "edges" or request.edge_format == "list":
        return _Seen()
    head = []
    size = 0
    for line in islice(_lines(file, request, _SAMPLE_BYTES), SAMPLE_ROWS + 1):
        head.append(line)
        if (size := size + len(line)) > 8 * _SAMPLE_BYTES and len(head) > 3:
            break
    complete = len(head) <= SAMPLE_ROWS and (size <= 8 * _SAMPLE_BYTES or len(head) <= 3)
    with opened(file, request.wanted) as (stream, _):
        market = b"%%matrixmarket" in stream.read(30).lower()
    attributes = (re.search(ATTRIBUTES, line[-200:]) and re.search(r"\{\}|:", line) for line in head[:3])
    if head and re.fullmatch(r'\s*\{\s*".*\}\s*', head[0]):
        records = [json_record(line, file.path) for line in head]
        names = list(dict.fromkeys(name for record in records for name in record))
        sample = [names, *(json_cells(record, names) for record in records)]
        return _Seen(
            shape_of(Sample(sample, len(sample) if complete else None, True), request, file.path),
            JSON_LINES,
            sample,
        )
    if market or not head or re.match(r"\s*[\[{]", head[0]) or any(attributes):
        return _Seen()  # the reader of lists knows Matrix Market and NetworkX's edge lists
    mark = _delimiter(head)
    margins = Margins.of(sample := [cells(line, mark) for line in head])
    sample = list(map(margins.inside, sample[margins.above :]))
    count = (
        len(head)
        if complete
        else sum(1 for _ in _lines(file, request, _SAMPLE_BYTES))
        if could_be_square(sample)
        else None
    )
    return _Seen(
        shape_of(Sample(sample, count and count - margins.above), request, file.path), mark, sample, margins
    )


def is_plain_list(file: File, request: Request) -> bool:
    return _text_shape(file, request).shape is LIST


def shaped_text(files: Sequence[File], request: Request, engine: Engine, budget: int) -> Table | None:
    """None for a plain list of edges. The first file is the one that is looked at."""
    path = files[0].path
    shape, mark, sample, margins = _text_shape(files[0], request)
    if shape is LIST:
        return None
    for file in files:
        if file.content is None:
            refuse_unpacking_past(file.path, budget // 3 // len(files), "Save it as a list of edges.")
    if len(files) > 1 and shape.kind in ("matrix", "index"):
        raise InputError(
            f"{path} is {_KINDS[shape.kind]}, and so cannot be joined to the files beside it. Name one file."
        )
    body = [
        json_cells(json_record(line, file.path), sample[0])
        if mark == JSON_LINES
        else margins.inside(cells(line, mark))
        for file in files
        for line in islice(
            _lines(file, request, _SAMPLE_BYTES), margins.above + (shape.header and mark != JSON_LINES), None
        )
    ]
    if shape.kind == "matrix" and len(set(map(len, body))) > 1:
        raise InputError(
            f"{path} is not a matrix: its rows have from {min(map(len, body))} to {max(map(len, body))} "
            "values."
        )
    if shape.kind == "index":  # as two rows, but of many columns, it would be slow
        first, second = (row[shape.own is not None :] for row in body)
        columns = [pa.array([cell for pair in zip(first, second, strict=True) for cell in pair])]
        shape = shape._replace(own=None)
    elif shape.others or shape.kind == "matrix":
        width = max(map(len, [*body, sample[0] if shape.others else ()]))
        columns = [pa.array(column, pa.string()) for column in zip_longest(*body, [""] * width)]
        columns = [column[:-1] for column in columns]
    else:  # one long row must not widen all the others
        columns = [
            pa.array([row[0] for row in body]),
            pa.array([row[1:] for row in body], pa.list_(pa.string())),
        ]
    names = sample[0] if shape.header else None
    if names and shape.kind == "matrix" and len(names) < len(columns):
        names = ["", *names]  # R does not name its row names
    comma = mark != "," and any("," in cell for row in sample[1:20] for cell in row[1:])
    unfolder = Unfolder(
        shape, names, path, request.decimal or ("comma" if comma else None), request.missing_values
    )
    return _in_memory(unfolder, pa.table(columns, [f"c{k}" for k in range(len(columns))]), request, engine)


def _sample(names: Sequence[str] | None, head: pa.Table, count: int | None) -> Sample:
    lists = [place for place, column in enumerate(head.columns) if is_list(column.type)]
    columns = [
        [""] * len(head) if place in lists else [cell or "" for cell in labels(column).to_pylist()]
        for place, column in enumerate(head.columns)
    ]
    rows = [*([] if names is None else [names]), *zip(*columns, strict=True)]
    return Sample(rows, None if count is None else count + (names is not None), names is not None, lists)


def may_be_shaped(names: Sequence[str], request: Request, lists: bool) -> bool:
    """False where the names alone show a plain list, which then needs no look at its rows."""
    if request.label != "edges" or request.edge_format == "list":
        return False
    return request.edge_format != "auto" or lists or not edge_ends(request.wanted, names)


def shaped_memory(
    names: Sequence[str] | None, rows: pa.Table, request: Request, engine: Engine
) -> Table | None:
    where = "The edges table"
    shown = max(4, min(SAMPLE_ROWS, 400_000 // max(rows.num_columns, 1)))
    shape = shape_of(_sample(names, rows[:shown], len(rows)), request, where)
    if shape is LIST:
        return None
    return _in_memory(
        Unfolder(shape, names, where, request.decimal, request.missing_values), rows, request, engine
    )


def shaped_array(array: Any, request: Request, engine: Engine) -> Table | None:
    """Of two dimensions."""
    if len(array) == 2 and request.edge_format in ("auto", "index") and array.shape[1] > 2:
        unfolder = Unfolder(Shape("index", affects=True), None, "The edges array", None, ())
        return _in_memory(unfolder, pa.table({"c0": np.ravel(array, "F")}), request, engine)
    return shaped_memory(
        None, pa.table({f"c{k}": column for k, column in enumerate(array.T)}), request, engine
    )


def shaped_spark(names: Sequence[str], frame: Any, request: Request, engine: SparkEngine) -> Table | None:
    """`frame` has the columns c0, c1, ... It is sampled, and never collected."""
    where = "The edges table"
    head = frame.limit(SAMPLE_ROWS).collect()
    sample = pa.table({name: _column([row[name] for row in head]) for name in frame.columns})
    shape = shape_of(
        _sample(names, sample, len(head) if len(head) < SAMPLE_ROWS else frame.count()), request, where
    )
    if shape is LIST:
        return None
    unfolder = Unfolder(shape, names, where, request.decimal, request.missing_values)
    if shape.kind == "index" or (shape.kind == "matrix" and (shape.own is None or unfolder.positional)):
        raise InputError(
            f"{where} is {_KINDS[shape.kind]} whose rows are told apart by their order, which Spark does "
            "not keep. Pass it as a pandas table."
        )
    frame = frame.select([f"c{k}" for k in (shape.own, *shape.others)]) if shape.others else frame
    each = max(1, len(unfolder(sample)) // max(len(sample), 1))
    frame, rows = engine.watch(frame, request.label)
    return _table(
        unfolder, engine.from_frame(frame, any_text=True).map(unfolder), rows * each, request, False
    )


def _column(values: list[object]) -> pa.Array:
    return pa.array(values, None if any(value is not None for value in values) else pa.string())
