"""Works out how a text table is laid out, from its first lines and the columns that are wanted."""

from __future__ import annotations

import csv
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from snipe_spark.core.errors import InputError, option
from snipe_spark.formats.dates import are_dates
from snipe_spark.formats.names import names_found
from snipe_spark.formats.table import Request
from snipe_spark.formats.values import ABSENT, decimal_evidence

SPACES = " "  # as a delimiter: any run of spaces and tabs
JSON_LINES = "json"
ERROR_CELL = (
    r"[ \t]*#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!)"  # of a spreadsheet, and so no comment
)
ATTRIBUTES = r"[ \t,;]\{.*\}[ \t]*$"  # NetworkX ends each edge with a dict
_DELIMITERS = ("\x01", "\t", ";", "|", ",", SPACES)
_SEARCHED_LINES = 200
_OPENS = r"(?<![^,;|\t\x01\n])"
_CLOSES = r"(?![^,;|\t\x01\n])"
_ESCAPED = re.compile(rf'{_OPENS}"[^"\\]*(?:\\.[^"\\]*)*"{_CLOSES}', re.DOTALL)
_EITHER_QUOTING = re.compile(rf'{_OPENS}"[^"]*(?:""[^"]*)*"{_CLOSES}|({_ESCAPED.pattern})', re.DOTALL)


@dataclass
class Dialect:
    names: list[str]
    delimiter: str
    skip: int  # lines before the first row
    header: bool = True
    comments: bool = False  # rows start with numbers, so any line that starts with # or % is a comment
    matrix: str | None = None  # Matrix Market: "general" or "symmetric"
    size: tuple[int, int] | None = None  # its rows and columns
    rows: int | None = None  # how many the file says that it has
    splittable: bool = False  # ranges of its bytes can be read apart
    marks: list[str | None] = field(default_factory=list)  # each column's decimal mark, where known
    fractional: list[int] = field(default_factory=list)  # the columns in which a decimal was seen
    dated: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def cells(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return line.split() if delimiter == SPACES else [cell.strip() for cell in line.split(delimiter)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:  # a cell too long to be a name or a number
        return line.split(delimiter)


def doubled_quotes(text: str) -> str:
    r"""Spark writes a quote within quotes as \", where others double it."""
    if '\\"' not in text or not any(found[1] for found in _EITHER_QUOTING.finditer(text)):
        return text
    return _ESCAPED.sub(
        lambda found: re.sub(r'\\(["\\])', lambda x: '""' if x[1] == '"' else x[1], found[0]), text
    )


def _blank(line: str) -> bool:
    return not line.strip(' \t,;|"\u00a0')


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not re.match(ERROR_CELL, line)


def _numeric(row: Sequence[str]) -> bool:
    return len(row) > 1 and all(re.fullmatch(r"-?\d[\d.]*([eE]\+\d+)?", cell) for cell in row[:2])


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    return Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0


def sniff(sample: str, path: str, request: Request) -> Dialect | None:
    """The dialect of a file that starts with `sample`; None if it is empty."""
    lines = sample.split("\n")
    filled = [(number, line) for number, line in enumerate(lines) if not _blank(line)]
    if not filled:
        return None
    first = filled[0][1].strip()
    if any(re.match(r'\s*(\[\s*)?\{\s*["}]|\s*[\[{]\s*$', line) for _, line in filled[:2]):
        return _json_lines(filled, path, request)
    if re.match(r"%+ ?matrixmarket\s", first, re.IGNORECASE):
        return _matrix_market(filled, path)
    if (plain := doubled_quotes(sample)) != sample:
        return sniff(plain, path, request)
    delimiters: Sequence[str] = _DELIMITERS["\x01" not in sample :]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', filled[0][1], re.IGNORECASE):
        delimiters = [declared[1]]
        filled = filled[1:]
    head = filled[:_SEARCHED_LINES]
    dialect = _with_header(head, delimiters, path, request) or _without_header(
        head, delimiters, path, request
    )
    rows = [cells(line, dialect.delimiter) for line in lines[dialect.skip :] if "." in line or "," in line]
    dialect.marks = _decimal_marks(rows[:2000], dialect, request)
    decimals = (
        i for row in rows[:50] for i, cell in enumerate(row) if re.fullmatch(r"-?\d*[.,]\d*[1-9]", cell)
    )
    dialect.fractional = sorted(set(decimals))
    if request.label == "edges":
        opening = [cells(line, dialect.delimiter) for line in lines[dialect.skip : dialect.skip + 20]]
        dialect.dated = [
            k for k in range(len(dialect.names)) if are_dates([x[k] for x in opening if len(x) > k])
        ]
    return dialect


def _json_lines(filled: list[tuple[int, str]], path: str, request: Request) -> Dialect:
    names = list(dict.fromkeys(name for _, line in filled for name in json_record(line, path)))
    return Dialect(names, JSON_LINES, 0, marks=[request.decimal or "point"] * len(names))


def json_record(line: str | bytes, path: str) -> dict[str, object]:
    """One line of JSON Lines. Numbers stay text, so that no id passes through a float."""
    try:
        record = json.loads(line, parse_int=str, parse_float=str, parse_constant=str)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{path} is not JSON Lines, which has one whole object on each line: {line[:80]!r}.")
    return record


def json_cells(record: dict[str, object], names: Sequence[str]) -> list[str]:
    values = (record.get(name) for name in names)
    return [
        value if isinstance(value, str) else "" if value is None else json.dumps(value) for value in values
    ]


def _matrix_market(filled: list[tuple[int, str]], path: str) -> Dialect:
    banner = filled[0][1].lower().split()
    number, sizes = next(((number, line.split()) for number, line in filled if not is_comment(line)), (0, []))
    if "coordinate" not in banner or len(sizes) != 3 or not all(map(str.isdigit, sizes)):
        raise InputError(f"{path} is Matrix Market, but not a coordinate matrix with its line of sizes.")
    names = ["row", "column"] + ([] if "pattern" in banner else ["value"])
    matrix = "general" if "general" in banner else "symmetric"
    marks: list[str | None] = ["point"] * len(names)
    return Dialect(
        names,
        SPACES,
        number + 1,
        comments=True,
        matrix=matrix,
        size=(int(sizes[0]), int(sizes[1])),
        rows=int(sizes[2]),
        marks=marks,
    )


def _with_header(
    head: list[tuple[int, str]], delimiters: Sequence[str], path: str, request: Request
) -> Dialect | None:
    def candidates() -> Iterator[tuple[tuple[int, bool], int, str, list[str]]]:
        for position, (_, line) in enumerate(head):
            if not re.search(r"[^\W\d]", line):
                continue
            for delimiter in delimiters:
                names = cells(line.lstrip().lstrip("#%") if is_comment(line) else line, delimiter)
                if is_comment(line) and line.lstrip("#%").startswith(delimiter) and delimiter != SPACES:
                    names = cells(line, delimiter)  # a column named # or %
                found = names_found(request.wanted, names)
                if found >= (2 if request.label == "edges" else 1):
                    body = [
                        cells(text, delimiter) for _, text in head[position + 1 :] if not is_comment(text)
                    ]
                    names = _aligned(names, body)
                    fits = _usual_width(body) in (0, len(names))
                    if fits or not is_comment(line):
                        merit = found + fits - is_comment(line), len(names) > 1 or delimiter == ","
                        yield merit, position, delimiter, names

    best = max(candidates(), key=lambda candidate: candidate[0], default=None)
    if best is None:
        return None
    _, position, delimiter, names = best
    above = [cells(line, delimiter) for _, line in head[:position] if not is_comment(line)]
    alike = [row for row in above if len(row) == len(names) > 1 and all(row[:3])]
    if len(alike) > 5 or any(map(_numeric, alike)):
        raise InputError(
            f"{path} has rows that look like data ({delimiter.join(alike[0])!r}) above its header on line "
            f"{head[position][0] + 1}. Move the header to the top."
        )
    body = [cells(line, delimiter) for _, line in head[position + 1 :] if not is_comment(line)]
    return Dialect(
        names,
        delimiter,
        head[position][0] + 1,
        comments=bool(body) and all(map(_numeric, body)) and len(body) > 20,
    )


def _aligned(names: list[str], body: list[list[str]]) -> list[str]:
    """The header at the rows' width: R does not name its row names, and some tools end on a delimiter."""
    width = _usual_width(body)
    while len(names) > width > 0 and not names[-1]:
        names = names[:-1]
    if width > len(names) and not any(any(row[len(names) :]) for row in body):
        return names + [""] * (width - len(names))
    row_names = [row[0] for row in body if row]
    if (
        width == len(names) + 1
        and all(len(row) == width for row in body)
        and len(set(row_names)) == len(body)
    ):
        return ["", *names]
    return names


def _without_header(
    head: list[tuple[int, str]], delimiters: Sequence[str], path: str, request: Request
) -> Dialect:
    uncommented = [(number, re.sub(ATTRIBUTES, "", line)) for number, line in head if not is_comment(line)]
    if not uncommented:
        raise InputError(f"{path} has no rows, only comments.")

    def fitness(delimiter: str) -> tuple[bool, bool]:
        rows = [cells(line, delimiter) for _, line in uncommented]
        clean = delimiter != "\t" or all(all(row[:2]) for row in rows)
        numeric = clean and sum(map(_numeric, rows)) > 0.9 * len(rows) - 1 and _numeric(rows[-1])
        return numeric, _usual_width(rows) > 1

    delimiter = max(delimiters, key=fitness)
    rows = [cells(line, delimiter) for _, line in uncommented]
    width = _usual_width(rows)
    numeric = fitness(delimiter)[0]
    start = next(i for i, row in enumerate(rows) if (_numeric(row) if numeric else len(row) == width))
    if request.label != "edges":  # the missing column is then reported beside the names that are there
        start = next(i for i, row in enumerate(rows) if len(row) == width)
        if request.wanted[0].isdecimal() and not _is_header(rows[start], rows[start + 1 :]):
            return Dialect([str(n + 1) for n in range(width)], delimiter, uncommented[start][0], header=False)
        return Dialect(rows[start], delimiter, uncommented[start][0] + 1)
    if numeric and start and len(rows[start - 1]) == width and request.first_edge_row == "auto":
        return Dialect(rows[start - 1], delimiter, uncommented[start - 1][0] + 1)
    if numeric and delimiter == "\t":
        delimiter = SPACES
    titles = start and request.first_edge_row == "auto" and (numeric or width > 1)
    skip = uncommented[start if titles else 0][0] + (request.first_edge_row == "skip")
    dialect = Dialect([str(n + 1) for n in range(width)], delimiter, skip, header=False, comments=numeric)
    if not numeric:
        _check_text_ids(dialect, head, path, request)
    counting = [[str(first + n) for n in range(len(rows) - start)] for first in (0, 1)]
    if (
        width > 2
        and len(rows) > 10
        and [row[0] for row in rows[start:]] in counting
        and not request.wanted[0].isdigit()
    ):
        raise InputError(
            f"{path} has no header, and its first column counts the rows like an index. Name the columns "
            f"of the edges by position, as in {option('src', '2')} and {option('dst', '3')}. If each row "
            "is a unit and its neighbours, use --edge-format adjacency-list."
        )
    if any(re.match(r"%\s*sym\b", line) for _, line in head):
        dialect.notes.append(
            f"{path} says that it is symmetric. If each edge is listed once, use {option('undirected')}."
        )
    return dialect


def _is_header(first: list[str], body: list[list[str]]) -> bool:
    """If it counts the columns, or has a word above numbers, or above a few labels that it is none of."""

    def word(cell: str) -> bool:
        return cell.lower() not in ABSENT and not re.fullmatch(
            r"[-+]?[\d.,]+([eE][-+]?\d+)?|true|false", cell, re.IGNORECASE
        )

    columns = zip(*(row for row in body if len(row) == len(first)), strict=True)
    return first in ([str(k + n) for n in range(len(first))] for k in (0, 1)) or any(
        word(cell)
        and (
            (any(x.lower() not in ABSENT for x in below) and not any(map(word, below)))
            or (cell not in below and len(set(below)) == 2 < len(below) / 10)
        )
        for cell, below in zip(first, columns, strict=False)
    )


def _check_text_ids(dialect: Dialect, head: list[tuple[int, str]], path: str, request: Request) -> None:
    """With text ids, a header or a comment cannot be told from an edge by its looks."""
    for number, line in head:
        if (
            number < dialect.skip
            and re.match(r"[#%]\w", line)
            and len(cells(line, dialect.delimiter)) == len(dialect.names)
        ):
            dialect.notes.append(
                f"Line {number + 1} of {path} ({line[:60]!r}) was read as a comment, not an edge."
            )
    if request.first_edge_row == "auto":
        dialect.notes.append(
            f"{path} has no known header, so its first row was read as an edge from column 1 to column 2. "
            "If that row is a header, name its columns with --src and --dst; "
            f"{option('first_edge_row', 'keep')} confirms that it is not."
        )


def _decimal_marks(rows: list[list[str]], dialect: Dialect, request: Request) -> list[str | None]:
    if request.decimal:
        return [request.decimal] * len(dialect.names)
    columns = [[row[index] for row in rows if len(row) > index] for index in range(len(dialect.names))]
    evidence = [decimal_evidence(column) for column in columns]
    anywhere = set().union(*evidence)

    def mark(column: list[str], own: set[str]) -> str | None:
        for needed in (own, anywhere):
            if len(needed) == 1:
                return next(iter(needed))
        european = dialect.delimiter == ";" or (
            dialect.delimiter != "," and any("," in cell for cell in column)
        )
        return None if european or "comma" in anywhere else "point"

    return [mark(column, own) for column, own in zip(columns, evidence, strict=True)]
