"""What a spreadsheet leaves around a table: title rows above it, and empty columns beside it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

_MOST_TITLES = 10


class Margins(NamedTuple):
    above: int = 0
    left: int = 0
    width: int | None = None

    @staticmethod
    def of(rows: Sequence[Sequence[str]]) -> Margins:
        """Only rows of one length have any: a short row may be a unit with no neighbours."""
        width = len(rows[-1])
        above = next((k for k, row in enumerate(rows[:_MOST_TITLES]) if not _is_title(row)), 0)
        if width < 2 or any(len(row) != width for row in rows[above + 1 :]) or len(rows[above]) > width:
            return Margins()
        filled = [k for k in range(width) if any(row[k] for row in rows[above:] if k < len(row))]
        # In a square, an empty column is that of a unit whom nobody names.
        if not filled or len(rows) - above == width:
            return Margins(above)
        square = len(rows) - above == width - filled[0]
        return Margins(above, filled[0], width if square else filled[-1] + 1)

    def inside(self, row: list[str]) -> list[str]:
        """A row that has something in the margin keeps it, so that nothing is lost."""
        right = None if self.width is None or any(row[self.width :]) else self.width
        return row[0 if any(row[: self.left]) else self.left : right]


def _is_title(row: Sequence[str]) -> bool:
    words = [cell for cell in row if cell]
    return len(words) == 1 and " " in words[0] and any(map(str.isalpha, words[0]))
