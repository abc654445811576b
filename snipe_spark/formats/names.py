"""Matching the column names and labels that were asked for with those that a table has."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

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


def loose(name: str) -> str:
    """A name without the letter case and spacing that saving a file can change."""
    return re.sub(r"^#(?=.*\w)|[\s_\-\u200b\ufeff]+", "", name).casefold()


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
