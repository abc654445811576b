"""Single lines of a text table: which are rows, and their cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence

SPACES = " "  # as a delimiter: any run of spaces and tabs
JSON_LINES = "json"
DELIMITERS = ("\x01", "\t", ";", "|", ",", SPACES)  # a comma may be decimal, and a space part of a name
# A spreadsheet's error starts with #, and is no comment.
ERROR_CELL = r"[ \t]*#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!)"
ATTRIBUTES = r"[ \t,;]\{.*\}[ \t]*$"  # NetworkX ends each edge with a dict
_MOSTLY = 0.9  # of the lines, so that a few titles do not change how the rest are read
_OPENS = r"(?<![^,;|\t\x01\n])"
_CLOSES = r"(?![^,;|\t\x01\n])"
_ESCAPED = re.compile(rf'{_OPENS}"[^"\\]*(?:\\.[^"\\]*)*"{_CLOSES}', re.DOTALL)
_EITHER_QUOTING = re.compile(rf'{_OPENS}"[^"]*(?:""[^"]*)*"{_CLOSES}|({_ESCAPED.pattern})', re.DOTALL)


def cells(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:  # a cell too long to be a name or a number
        return line.split(delimiter)


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\u00a0')


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not re.match(ERROR_CELL, line)


def declared_delimiter(line: str) -> str | None:
    """In Excel's line sep=;"""
    found = re.fullmatch(r'"?sep=(.)"?[,;\t]*', line, re.IGNORECASE)
    return found[1] if found else None


def starts_with_numbers(row: Sequence[str]) -> bool:
    """As an edge between integer ids does."""
    return len(row) > 1 and all(re.fullmatch(r"-?\d[\d.]*([eE]\+\d+)?", cell) for cell in row[:2])


def mostly_numbers(rows: Sequence[Sequence[str]]) -> bool:
    return starts_with_numbers(rows[-1]) and sum(map(starts_with_numbers, rows)) > _MOSTLY * len(rows) - 1


def usual_width(rows: Iterable[Sequence[str]]) -> int:
    """In a tie, that of the later rows, as titles come first."""
    widths = Counter(len(row) for row in reversed(list(rows)))
    return widths.most_common(1)[0][0] if widths else 0


def usual_delimiter(lines: Sequence[str], delimiters: Sequence[str] = DELIMITERS) -> str:
    """Of lines with no known header, which may differ in length as lists of neighbours do."""
    starts = [line[:5000] for line in lines[:200]]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in starts]

    def fitness(delimiter: str) -> tuple[bool, bool, bool]:
        holding = 0 if delimiter == SPACES else sum(delimiter in line for line in unquoted)
        numeric = mostly_numbers([cells(line, delimiter) for line in starts])
        return numeric, holding == len(starts), delimiter == SPACES or 2 * holding > len(starts)

    return max(delimiters, key=fitness)


def doubled_quotes(text: str) -> str:
    r"""Spark writes a quote within quotes as \", where others double it.

    Arrow's escape character would also swallow the backslashes outside quotes, which Spark does not escape.
    """
    if '\\"' not in text or not any(found[1] for found in _EITHER_QUOTING.finditer(text)):
        return text
    return _ESCAPED.sub(
        lambda found: re.sub(r'\\(["\\])', lambda x: '""' if x[1] == '"' else x[1], found[0]), text
    )
