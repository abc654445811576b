"""Works out the shape of a table of edges from its first rows. Where it is not plain, it asks."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple, NoReturn

from snipe_spark.core.errors import InputError
from snipe_spark.formats.names import EDGE_ENDS, edge_ends, is_automatic, loose, names_found, positions
from snipe_spark.formats.table import Request
from snipe_spark.formats.values import ABSENT

Rows = Sequence[Sequence[str]]
SAMPLE_ROWS = 1000
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|true|false", re.IGNORECASE)
_MOST_UNNAMED = 20  # columns that a list of edges with no header may have
_LEAST_ROWS = 6  # fewer say nothing by their pattern


@dataclass(frozen=True)
class Sample:
    """The first rows as text. The first of them may be a header, and is one if the table is `named`."""

    rows: Rows
    count: int | None  # of all the rows, where known
    named: bool = False
    lists: Sequence[int] = ()  # the columns whose type is a list


class Shape(NamedTuple):
    kind: str  # as --edge-format spells it
    header: bool = False
    own: int | None = None  # the column of each row's own id; a matrix or an index may have none
    others: Sequence[int] = ()  # the columns that name its neighbours; none for all that follow
    affects: bool = False  # its row names whom it affects, and not who affects it

    @property
    def noun(self) -> str:
        return {
            "matrix": "an adjacency matrix",
            "wide": "a table of nominations",
            "adjacency-list": "lists of neighbours",
            "index": "an edge index",
        }[self.kind]


LIST = Shape("list")


def _blank(cell: str) -> bool:
    return cell.casefold() in ABSENT or cell in (".", "-")


def _numeric(cells: Sequence[str]) -> bool:
    return all(_blank(cell) or _NUMBER.fullmatch(cell) for cell in cells)


def _mostly_numeric(rows: Rows) -> bool:
    """A stray cell does not change the shape, and is better refused by name once that is known."""
    cells = [cell for row in rows for cell in row]
    return sum(not _numeric([cell]) for cell in cells) <= min(3, len(cells) // 100)


def _plain(cell: str) -> str:
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if re.fullmatch(r"\d(\.\d+)?[eE]\+0?\d", cell):
        return f"{float(cell):.15g}"
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell.rstrip(":"))


def may_be_shaped(names: Sequence[str], request: Request, has_lists: bool) -> bool:
    """False where the names alone show a plain list, which then needs no look at its rows."""
    if request.label != "edges" or request.edge_format == "list":
        return False
    return request.edge_format != "auto" or has_lists or not edge_ends(request.wanted, names)


def could_be_square(rows: Rows) -> bool:
    """Whether the number of all rows is needed to tell the shape."""
    return len(rows) > 1 and len(rows[-1]) > len(rows) - 2


def shape_of(sample: Sample, request: Request, where: str) -> Shape:
    rows = sample.rows
    wanted = request.edge_format
    if wanted == "list" or not rows:
        return LIST
    if wanted != "auto":
        return _as_asked(sample, request, where)
    if (listed := _list_column(sample, request, where)) is not None:
        return listed
    if _is_index(sample):
        return _index(sample)
    heads = rows[:1] if sample.named else rows[:200]
    if any(names_found(request.wanted, row) == 2 for row in heads) and not _matrix(sample):
        return LIST
    if "*" in request.wanted[0]:
        return _as_asked(sample, request._replace(edge_format="wide"), where)
    if request.wanted != EDGE_ENDS[0]:
        return LIST
    if matrix := _matrix(sample):
        cells = [cell for row in rows[matrix.header :] for cell in row[matrix.own is not None :]]
        absent = sum(_blank(cell) or not re.search("[1-9t]", cell.casefold()) for cell in cells)
        if (matrix.header and matrix.own is not None) or (absent > 0.2 * len(cells) and len(rows[-1]) > 3):
            return matrix
        _ask(where, "is square, and may be an adjacency matrix", "matrix")
    return _by_rows(sample, request, where)


def _ask(where: str, doubt: str, likely: str) -> NoReturn:
    raise InputError(
        f"{where} {doubt}. If so, use --edge-format {likely}. If it has a row for each edge, use "
        "--edge-format list, and name its columns with --src and --dst."
    )


def _is_index(sample: Sample) -> bool:
    rows = (
        sample.rows[1:]
        if len(sample.rows) == 3 and is_automatic([c for c in sample.rows[0] if c])
        else sample.rows
    )
    header_like = _numeric(rows[-1][1:]) and not _mostly_numeric([rows[0][1:]])
    return (
        len(rows) == 2
        and len(rows[0]) == len(rows[1]) > 5
        and not header_like
        and not (sample.named and len(sample.rows) == 2)
    )


def _index(sample: Sample) -> Shape:
    header = len(sample.rows) == 3
    rows = sample.rows[-2:]
    names = [row[0] for row in rows]
    labelled = (header and not sample.rows[0][0]) or edge_ends(EDGE_ENDS[0], names)
    backwards = loose(names[0]) in {dst for _, dst in EDGE_ENDS}
    return Shape("index", header, 0 if labelled else None, affects=not backwards)


def _matrix(sample: Sample) -> Shape | None:
    """A square of numbers, with or without a row and a column of labels."""
    rows = sample.rows
    count = sample.count
    width = len(sample.rows[-1])
    if count is None or width < 3 or any(len(row) != width for row in rows[1:]):
        return None
    if not _mostly_numeric([row[1:] for row in rows[1:50]]):
        return None
    names = list(rows[0])
    firsts = [_plain(row[0]) for row in rows[1:]]
    if count == width and len(set(firsts)) == len(firsts):
        labels = names[1 - width :]
        strays = set(firsts) - {re.sub(r"^X(?=\d)", "", _plain(name)) for name in labels}
        same = len(strays) <= (0 if names[0] else width // 20)
        if same or (is_automatic(labels) and is_automatic(firsts)):
            return Shape("matrix", True, 0)
    if count == width + 1 and len(set(names)) == width and all(_numeric(row[:1]) for row in rows[1:]):
        return Shape("matrix", True)
    if sample.named:
        return None
    if count == width and _mostly_numeric([names, firsts]):
        return Shape("matrix")
    if count == width - 1 and len({_plain(names[0]), *firsts}) == len(rows) and _zeros_and_ones(rows, 1):
        return Shape("matrix", False, 0)
    return None


def _zeros_and_ones(rows: Rows, start: int) -> bool:
    return {_plain(cell) for row in rows[1:50] for cell in row[start:] if cell} == {"0", "1"}


def _has_header(sample: Sample, request: Request) -> bool:
    rows = sample.rows
    if sample.named or loose(rows[0][0]) in ("", loose(request.id)):
        return True
    if len(rows) > 1 and all(_numeric([_plain(cell) for cell in row[:1]]) for row in rows[1:]):
        return not _numeric([_plain(rows[0][0])])
    named = {cell for row in rows[1:] for cell in row}
    return (
        named.isdisjoint(filter(None, rows[0])) and len(rows[0]) > 1 and len(rows[0]) >= max(map(len, rows))
    )


def _own_column(names: Sequence[str], request: Request) -> int:
    """The units' id column if the table has it; otherwise the first that is not a row number."""
    for name in (request.wanted[1], request.id):
        if found := positions(names, name):
            return found[0]
    return int(loose(names[0]) in ("", "unnamed:0") and len(names) > 2 and _stem(names[1]) != _stem(names[2]))


def _stem(name: str) -> str:
    return re.sub(r"\d+[a-z]?$|\d+", "", loose(name))


def _list_column(sample: Sample, request: Request, where: str) -> Shape | None:
    """A column that holds all of a row's neighbours in each cell."""
    rows = sample.rows
    if len({len(row) for row in rows[1:]}) != 1 or len(rows[0]) != len(rows[1]) or len(rows[0]) > 200:
        return None
    header = _has_header(sample, request)
    body = rows[header:]
    ends = edge_ends(request.wanted, rows[0]) if header else None
    places = [positions(rows[0], end)[0] for end in ends] if ends else range(len(rows[0]))
    found = [k for k in places if k in sample.lists or _holds_lists([row[k] for row in body])]
    if not found or len(found) == len(places):
        return None
    if ends:
        return Shape(
            "adjacency-list", True, places[found[0] == places[0]], found, affects=found[0] == places[1]
        )
    own = _own_column(rows[0], request) if header else 0
    found = [k for k in found if k in positions(rows[0], request.wanted[0])] or found
    if own in found or len({row[own] for row in body}) < len(body):
        return None
    if len(found) > 1:
        raise InputError(
            f"{where} has several columns of lists. Name the one that holds the neighbours with --src."
        )
    return Shape("adjacency-list", header, own, found)


def _holds_lists(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if not _blank(cell)]
    if filled and all(re.fullmatch(r"\[.*\]|c\(.*\)|\{[^:]*\}", cell) for cell in filled):
        return any(cell.strip("{}") for cell in filled)
    several = [cell for cell in filled if re.fullmatch(r"[^;|]+([;|][^;|]+)+[;|]?|\d+((, ?| )\d+)+", cell)]
    numbers = all(re.fullmatch(r"\d{1,3}([, ]\d{3})+|\d+,\d+", cell) for cell in several)
    return len(several) > max(2, len(filled) / 5) and not numbers


def _by_rows(sample: Sample, request: Request, where: str) -> Shape:
    """A row for each unit, or for each edge?"""
    header = _has_header(sample, request)
    names = sample.rows[0]
    body = sample.rows[header:]
    widths = Counter(map(len, body))
    if (
        not header
        and min(widths, default=0) > _MOST_UNNAMED
        and len(widths) == 1
        and all(map(_numeric, body))
        and len({row[0] for row in body}) < len(body)
    ):
        _ask(where, f"has {min(widths)} columns of numbers and no header, and may be a matrix", "matrix")
    if len(body) < _LEAST_ROWS and not header and min(widths, default=0) > _MOST_UNNAMED:
        _ask(where, "has a few long rows, and may be an edge index", "index")
    if len(body) < _LEAST_ROWS or max(widths) < 3:
        return LIST
    own = _own_column(names, request) if header else 0
    ids = [_plain(row[own]) for row in body if len(row) > own]
    if min(widths) > 4 and _zeros_and_ones(sample.rows, 1):
        _ask(where, "holds only 0 and 1, and may be a matrix that is not square", "matrix")
    groups = _nominations(sample, own) if header else []
    if len(set(ids)) < len(ids):
        if groups and any(_blank(cell) for row in body for cell in row):
            _ask(where, "may have a column for each neighbour, though some ids have several rows", "wide")
        return LIST
    if len(groups) == 1:
        return Shape("wide", True, own, groups[0])
    if groups:
        return _wide(sample, request, where, header)
    if widths.most_common(1)[0][1] < 0.9 * len(body):
        if len(widths) > 2 and not header:
            return Shape("adjacency-list", own=0)
        _ask(where, "has rows of different lengths, and may list each unit's neighbours", "adjacency-list")
    counts_rows = is_automatic(ids) and not header and max(widths) == 3  # the reader of lists says more
    if (
        not counts_rows
        and len([k for k in range(max(widths)) if k != own and _names_units(sample, header, own, k)]) > 1
    ):
        _ask(where, "has one row for each id, and may have a column for each of its neighbours", "wide")
    return LIST


def _names_units(sample: Sample, header: bool, own: int, column: int) -> bool:
    """Whether a column's values are like the rows' own ids: as varied, and among them or of their form."""
    body = sample.rows[header:]
    ids = {_plain(row[own]) for row in body if len(row) > own}
    values = [_plain(row[column]) for row in body if len(row) > column and not _blank(row[column])]
    if not values or len(set(values)) < min(12, len(values) / 3, len(ids) / 3):
        return not values
    if sample.count == len(sample.rows):
        return sum(value in ids for value in values) > len(values) / 4
    forms = {re.sub(r"\w", "", name) for name in ids}
    return (
        all(re.sub(r"\w", "", value.lstrip("-")) in forms for value in values)
        and len(set(values)) > len(values) / 8
    )


def _nominations(sample: Sample, own: int) -> list[list[int]]:
    """The sets of numbered columns, such as friend1 and friend2, that name units."""
    numbered = defaultdict(list)
    for column, name in enumerate(sample.rows[0]):
        if column != own and re.search(r"\d", name):
            numbered[_stem(name)].append(column)
    filled = {k for row in sample.rows[1:] for k, cell in enumerate(row) if not _blank(cell)}
    return [
        columns
        for columns in numbered.values()
        if len(columns) > 1 and columns[0] in filled and _names_units(sample, True, own, columns[0])
    ]


def _wide(sample: Sample, request: Request, where: str, header: bool) -> Shape:
    if not header:
        return Shape("wide", own=0)
    names = sample.rows[0]
    own = _own_column(names, request)
    if request.wanted[0] != "src":
        groups = [
            [
                k
                for k, name in enumerate(names)
                if k != own and fnmatchcase(name.casefold(), request.wanted[0].casefold())
            ]
        ]
    elif not (groups := _nominations(sample, own)):
        others = [k for k, name in enumerate(names) if k != own and loose(name) not in ("", "unnamed:0")]
        doubtful = positions(names, request.treatment) or not all(
            _names_units(sample, True, own, k) for k in others
        )
        groups = [] if doubtful else [others]
    if len(groups) != 1 or not groups[0]:
        example = re.sub(r"\d+[a-z]?$|\d+", "*", names[groups[0][0]]) if groups and groups[0] else "friend*"
        raise InputError(
            f"It is not plain which columns of {where} name neighbours: it has {', '.join(names[:20])}. Name "
            f"them with a pattern, as in --edge-format wide --src '{example}'."
        )
    return Shape("wide", True, own, groups[0])


def _as_asked(sample: Sample, request: Request, where: str) -> Shape:
    rows = sample.rows
    kind = request.edge_format
    if kind == "index":
        if (
            len(rows) not in (2, 3)
            or len(rows[-1]) != len(rows[-2])
            or (len(rows) == 3 and not is_automatic([c for c in rows[0] if c]))
        ):
            raise InputError(
                f"An edge index has two rows of one length, sources and then targets, and {where} has not."
            )
        return _index(sample)
    if kind == "matrix":
        if found := _matrix(sample):
            return found
        header = sample.named or _blank(rows[0][0]) or not _numeric(rows[0])
        firsts = [row[0] for row in rows[header:]]
        return Shape("matrix", header, 0 if header and len(set(firsts)) == len(firsts) > 2 else None)
    header = _has_header(sample, request)
    if listed := _list_column(sample, request, where):
        return listed
    if kind == "wide":
        return _wide(sample, request, where, header)
    if header and all(len(row) == 2 for row in rows):
        return Shape(kind, True, 0, [1])
    return Shape(kind, header, 0)
