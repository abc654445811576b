"""Matching the column names and labels that were asked for with those that a table has."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from urllib.parse import unquote

# What SNAP, Gephi, NetworkX, igraph and R call the two ends of an edge.
EDGE_ENDS = (
    ("src", "dst"),
    ("source", "target"),
    ("from", "to"),
    ("source", "destination"),
    ("src", "dest"),
    ("fromnodeid", "tonodeid"),
    ("node1", "node2"),
    ("v1", "v2"),
)
_AUTOMATIC = re.compile(r"(v|x|col|column|var|_c|c)_?(\d+)", re.IGNORECASE)


@lru_cache(10_000)
def loose(name: str) -> str:
    """A name without the letter case and spacing that saving a file can change."""
    return re.sub(r"^#(?=.*\w)|[\s_\-\u200b\ufeff]+", "", name).casefold()


def positions(names: Sequence[str], name: str) -> list[int]:
    """Where `name` stands: exactly, else in another case or spacing, else as a position counted from 1."""
    exact = [index for index, present in enumerate(names) if present == name]
    near = exact or [index for index, present in enumerate(names) if loose(present) == loose(name)]
    return near or ([int(name) - 1] if name.isdecimal() and 0 < int(name) <= len(names) else [])


def as_typed_alike(label: str) -> str:
    """What two labels share if they are one that was typed in two ways."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())


def edge_ends(wanted: Sequence[str], names: Sequence[str]) -> Sequence[str] | None:
    """The two of `names` that the wanted (src, dst) stand for. Only the defaults have synonyms."""
    present = {loose(name) for name in names}
    choices = EDGE_ENDS if tuple(wanted) == EDGE_ENDS[0] else [wanted]
    return next((pair for pair in choices if all(loose(end) in present for end in pair)), None)


def names_found(wanted: Sequence[str], names: Sequence[str]) -> int:
    """How strongly a row looks like the header. Numbers never count: they are as likely to be data."""
    words = [name for name in names if not name.strip().isdigit()]
    if len(wanted) == 2 and edge_ends(wanted, words):
        return 2
    return len({loose(name) for name in wanted} & {loose(word) for word in words})


def is_automatic(names: Sequence[str]) -> bool:
    """Whether these are names that a program made up: V1, V2, ... or 0, 1, ..."""
    counted = [match[2] if (match := _AUTOMATIC.fullmatch(name)) else name for name in names]
    return any(counted == [str(first + k) for k in range(len(names))] for first in (0, 1))


def partition_values(file: str, root: str) -> dict[str, str]:
    """The columns that a partitioned folder keeps in its paths, as in root/country=fr/part-0.csv."""
    folders = file[len(root) :].split("/")[:-1] if file.startswith(root) else []
    values = {
        unquote(name): unquote(value) for name, sign, value in (f.partition("=") for f in folders) if sign
    }
    return {name: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in values.items()}
