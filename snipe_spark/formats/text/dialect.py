"""Where a text table's header is, and what divides its cells.

The header is the line that splits into the wanted names, which also settles the delimiter.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from snipe_spark.core.errors import InputError, option
from snipe_spark.formats.json_values import json_names
from snipe_spark.formats.names import is_automatic, names_found
from snipe_spark.formats.table import Request
from snipe_spark.formats.text.lines import (
    ATTRIBUTES,
    DELIMITERS,
    JSON_LINES,
    SPACES,
    cells,
    declared_delimiter,
    doubled_quotes,
    is_blank,
    is_comment,
    mostly_numbers,
    starts_with_numbers,
    usual_delimiter,
    usual_width,
)
from snipe_spark.formats.values import ABSENT

_SEARCHED_LINES = 200
_MOST_TITLES = 5  # as wide as the table. More are rows that were sorted above the header
_LEAST_ROWS = 10  # fewer say nothing by their pattern


@dataclass(frozen=True)
class Dialect:
    names: list[str]
    delimiter: str
    skip: int  # lines before the first row
    header: bool = True
    comments: bool = False  # rows start with numbers, so any line that starts with # or % is a comment
    notes: Sequence[str] = ()


class _Line(NamedTuple):
    number: int  # from 0
    text: str


def dialect_of(sample: str, path: str, request: Request) -> Dialect | None:
    """Of a file that starts with `sample`; None if it is empty."""
    texts = [line for line in sample.split("\n") if not is_blank(line)]
    if not texts:
        return None
    if any(re.match(r'\s*(\[\s*)?\{\s*["}]|\s*[\[{]\s*$', line) for line in texts[:2]):
        return Dialect(json_names(texts, path), JSON_LINES, 0)
    lines = [_Line(*each) for each in enumerate(doubled_quotes(sample).split("\n")) if not is_blank(each[1])]
    delimiters: Sequence[str] = [each for each in DELIMITERS if each != "\x01" or each in sample]
    if declared := declared_delimiter(lines[0].text):
        delimiters = [declared]
        lines = lines[1:]
    lines = lines[:_SEARCHED_LINES]
    if found := _under_known_header(lines, delimiters, path, request):
        return found
    rows = [_Line(number, re.sub(ATTRIBUTES, "", text)) for number, text in lines if not is_comment(text)]
    if not rows:
        raise InputError(f"{path} has no rows, only comments.")
    delimiter = usual_delimiter([each.text for each in rows], delimiters)
    if request.label == "edges":
        return _edge_list(lines, rows, delimiter, path, request)
    return _other_table(rows, delimiter, request)


class _Header(NamedTuple):
    merit: tuple[int, bool]
    place: int
    delimiter: str
    names: list[str]


def _under_known_header(
    lines: list[_Line], delimiters: Sequence[str], path: str, request: Request
) -> Dialect | None:
    header = max(_possible_headers(lines, delimiters, request), key=lambda each: each.merit, default=None)
    if header is None:
        return None
    _, place, delimiter, names = header
    alike = [row for row in _rows(lines[:place], delimiter) if len(row) == len(names) > 1 and all(row[:3])]
    if len(alike) > _MOST_TITLES or any(map(starts_with_numbers, alike)):
        raise InputError(
            f"{path} has rows that look like data ({delimiter.join(alike[0])!r}) above its header on line "
            f"{lines[place].number + 1}. Move the header to the top."
        )
    body = _rows(lines[place + 1 :], delimiter)
    numeric = len(body) > 2 * _LEAST_ROWS and all(map(starts_with_numbers, body))
    return Dialect(names, delimiter, lines[place].number + 1, comments=numeric)


def _possible_headers(lines: list[_Line], delimiters: Sequence[str], request: Request) -> Iterator[_Header]:
    for place, (_, line) in enumerate(lines):
        commented = is_comment(line)
        bare = line.lstrip().lstrip("#%") if commented else line
        for delimiter in delimiters if re.search(r"[^\W\d]", line) else ():
            names_a_column = bare.startswith(delimiter) and delimiter != SPACES  # the # or the %
            names = cells(line if names_a_column else bare, delimiter)
            found = names_found(request.wanted, names)
            if found < (2 if request.label == "edges" else 1):
                continue
            body = _rows(lines[place + 1 :], delimiter)
            names = _aligned(names, body)
            fits = usual_width(body) in (0, len(names))
            if fits or not commented:
                yield _Header(
                    (found + fits - commented, len(names) > 1 or delimiter == ","), place, delimiter, names
                )


def _rows(lines: Sequence[_Line], delimiter: str) -> list[list[str]]:
    return [cells(text, delimiter) for _, text in lines if not is_comment(text)]


def _aligned(names: list[str], body: list[list[str]]) -> list[str]:
    """The header at the rows' width: R does not name its row names, and some tools end on a delimiter."""
    width = usual_width(body)
    while len(names) > width > 0 and not names[-1]:
        names = names[:-1]
    if width > len(names) and not any(any(row[len(names) :]) for row in body):
        return names + [""] * (width - len(names))
    one_more = width == len(names) + 1 and all(len(row) == width for row in body)
    return ["", *names] if one_more and len({row[0] for row in body}) == len(body) else names


def _by_position(width: int) -> list[str]:
    return [str(place + 1) for place in range(width)]


def _other_table(lines: list[_Line], delimiter: str, request: Request) -> Dialect:
    """Unless columns are named by position, one is missing. The refusal then shows the names found."""
    rows = _rows(lines, delimiter)
    width = usual_width(rows)
    start = next(place for place, row in enumerate(rows) if len(row) == width)
    if request.wanted[0].isdecimal() and not _looks_like_header(rows[start], rows[start + 1 :]):
        return Dialect(_by_position(width), delimiter, lines[start].number, header=False)
    return Dialect(rows[start], delimiter, lines[start].number + 1)


def _looks_like_header(first: list[str], body: list[list[str]]) -> bool:
    """If it counts the columns, or has a word above numbers, or above two labels that it is none of."""

    def is_word(cell: str) -> bool:
        number = re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?|true|false", cell, re.IGNORECASE)
        return not number and cell.lower() not in ABSENT

    def names_its_column(cell: str, below: Sequence[str]) -> bool:
        above_numbers = any(x.lower() not in ABSENT for x in below) and not any(map(is_word, below))
        above_two_labels = cell not in below and len(set(below)) == 2 and len(below) > 2 * _LEAST_ROWS
        return is_word(cell) and (above_numbers or above_two_labels)

    columns = zip(*(row for row in body if len(row) == len(first)), strict=True)
    return is_automatic(first) or any(map(names_its_column, first, columns))


def _edge_list(
    lines: list[_Line], uncommented: list[_Line], delimiter: str, path: str, request: Request
) -> Dialect:
    """One whose ends have no known names."""
    rows = _rows(uncommented, delimiter)
    numeric = mostly_numbers(rows)
    if numeric and delimiter == "\t" and all(all(row[:2]) for row in rows):  # such lists mix tabs and spaces
        delimiter = SPACES
        rows = _rows(uncommented, delimiter)
    width = usual_width(rows)
    asked = request.first_edge_row != "auto"
    titles = 0 if asked else next(k for k, row in enumerate(rows) if not _is_title(row, width, numeric))
    if numeric and titles and len(rows[titles - 1]) == width and any(rows[titles - 1][1:]):
        return Dialect(rows[titles - 1], delimiter, uncommented[titles - 1].number + 1)
    _refuse_an_index(rows[titles:], width, path, request)
    skip = uncommented[titles].number + (request.first_edge_row == "skip")
    notes = list(_doubts([each for each in lines if each.number < skip], delimiter, width, numeric, path))
    if not (numeric or asked):
        notes.append(
            f"{path} has no known header, so its first row was read as an edge from column 1 to column 2. "
            "If that row is a header, name its columns with --src and --dst; "
            f"{option('first_edge_row', 'keep')} confirms that it is not."
        )
    return Dialect(_by_position(width), delimiter, skip, header=False, comments=numeric, notes=notes)


def _is_title(row: list[str], width: int, numeric: bool) -> bool:
    """What may be a broken edge is none, and is left to be refused."""
    text = " ".join(row)
    if numeric:
        return (
            bool(re.search(r"[^\W\d]", text))
            and sum(word.isdigit() for word in text.split()) < 2
            and not starts_with_numbers(row)
        )
    return len(row) != width and " " in text


def _refuse_an_index(rows: list[list[str]], width: int, path: str, request: Request) -> None:
    by_position = request.wanted[0].isdigit()
    if width > 2 and len(rows) > _LEAST_ROWS and is_automatic([row[0] for row in rows]) and not by_position:
        raise InputError(
            f"{path} has no header, and its first column counts the rows like an index. Name the columns "
            f"of the edges by position, as in {option('src', '2')} and {option('dst', '3')}. If each row "
            "is a unit and its neighbours, use --edge-format adjacency-list."
        )


def _doubts(skipped: list[_Line], delimiter: str, width: int, numeric: bool, path: str) -> Iterator[str]:
    """About the lines above the first edge. With text ids, a comment may look like an edge."""
    for number, line in skipped:
        if re.match(r"%\s*sym\b", line):
            yield (
                f"{path} says that it is symmetric. If each edge is listed once, use {option('undirected')}."
            )
        elif not numeric and re.match(r"[#%]\w", line) and len(cells(line, delimiter)) == width:
            yield f"Line {number + 1} of {path} ({line[:60]!r}) was read as a comment, not an edge."
