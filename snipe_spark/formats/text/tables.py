"""Text files as a table on either engine: one task for each file, or for each span of a large one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import pyarrow as pa

from snipe_spark.core.errors import InputError, option
from snipe_spark.engines.base import Dataset
from snipe_spark.formats.names import loose, partition_values, positions
from snipe_spark.formats.stored import Rows, StoredTable
from snipe_spark.formats.table import EdgeLayout, Request, Variable
from snipe_spark.formats.text.lines import JSON_LINES
from snipe_spark.formats.text.rows import Description, describe, first_rows, read_text
from snipe_spark.formats.text.streams import File
from snipe_spark.formats.values import decimal_evidence

_BYTES_PER_ROW = 14  # of an edge, so that the guess is seldom too low
_SAMPLED_ROWS = 20_000  # from which the decimal marks are told


@dataclass(frozen=True)
class TextFiles:
    files: Dataset[File]
    largest: str  # whose header stands for them all
    root: str  # below which folders may be named column=value
    size: int  # in bytes, once unpacked
    budget: int | None  # of bytes in memory; None on Spark

    def table(self, described: Description | None, request: Request) -> StoredTable:
        if described is None:
            raise InputError(f"The {request.label} table has no rows: {self.largest} is empty.")
        dialect = described.dialect
        constants = list(partition_values(self.largest, self.root))
        columns = _columns(described, request, self.largest)
        columns += [Variable(name, f"c{k}", pa.string()) for k, name in enumerate(constants, len(columns))]
        reader = _Reader(
            request, described._replace(sample=""), self.largest, self.root, constants, self.budget
        )

        @cache
        def parsed(*keys: str) -> Dataset[pa.Table]:
            rows = self.files.flat_map(replace(reader, keys=keys).rows)
            return rows if self.budget is None else rows.pin()

        def load(keys: Sequence[str]) -> Rows:
            # The checks look at a table of people's other columns, so in memory it is parsed once, whole.
            whole = self.budget is not None and request.label not in ("edges", "events")
            rows = parsed(*(x.key for x in columns)).select({x: x for x in keys}) if whole else parsed(*keys)
            return Rows(
                rows, pa.schema((key, pa.string()) for key in keys), self.size // _BYTES_PER_ROW, False
            )

        layout = None
        if request.wanted == ("src", "dst") and not dialect.header:
            has_weights = len(columns) == 3 and not positions(dialect.names, request.weight or "")
            layout = EdgeLayout(("1", "2"), "3" if has_weights else None)
        return StoredTable(
            label=request.label, columns=columns, notes=dialect.notes, edge_layout=layout, load=load
        )


def _columns(described: Description, request: Request, path: str) -> list[Variable]:
    dialect = described.dialect
    rows = first_rows(described, _SAMPLED_ROWS, path)
    samples = [[row[place] for row in rows if len(row) > place] for place in range(len(dialect.names))]
    marks: Sequence[str | None] = [request.decimal or "point"] * len(samples)
    if not request.decimal and dialect.delimiter != JSON_LINES:
        marks = _decimal_marks(samples, dialect.delimiter)
    return [
        Variable.of(name, place, pa.chunked_array([samples[place][:50]], pa.string()), marks[place])
        for place, name in enumerate(dialect.names)
    ]


def _decimal_marks(samples: Sequence[Sequence[str]], delimiter: str) -> list[str | None]:
    """A column's own values settle it, or else those of the others. None refuses a value such as 1,234."""
    evidence = list(map(decimal_evidence, samples))
    anywhere = set().union(*evidence)

    def mark(values: Sequence[str], own: set[str]) -> str | None:
        for needed in (own, anywhere):
            if len(needed) == 1:
                return next(iter(needed))
        european = delimiter == ";" or (delimiter != "," and any("," in cell for cell in values))
        return None if european or "comma" in anywhere else "point"

    return list(map(mark, samples, evidence))


@dataclass(frozen=True)
class _Reader:
    request: Request
    described: Description
    described_path: str
    root: str
    constants: list[str]  # the columns that a partitioned folder keeps in its paths
    budget: int | None
    keys: Sequence[str] = ()

    def rows(self, file: File) -> Iterator[pa.Table]:
        """Those columns of one file or span."""
        path = file.path
        own = self.described if path == self.described_path else self._description(file)
        if own is None:
            return
        values = partition_values(path, self.root)
        read = 0
        for rows in read_text(file, self.request, own):
            columns = [rows.column(place) for place in self._order(own.dialect.names, path)]
            columns += [pa.repeat(values.get(name, ""), len(rows)) for name in self.constants]
            read += rows.nbytes - 4 * rows.num_columns * len(rows)
            if self.budget is not None and read > self.budget:
                raise InputError(
                    f"{path} unpacks to more than fits in memory. Use {option('engine', 'spark')}."
                )
            yield pa.table({key: columns[int(key[1:])] for key in self.keys})
        if not read:  # a file with only its header still has its columns
            yield pa.schema((key, pa.string()) for key in self.keys).empty_table()

    def _description(self, file: File) -> Description | None:
        own = describe(file, self.request)
        expected = self.described.dialect
        if not (own and own.dialect.delimiter == expected.delimiter == JSON_LINES):
            return own
        # JSON leaves out a null, so a column may first show past the lines that were sampled, or never.
        spelled = {loose(name): name for name in own.dialect.names}
        names = [
            name if name in own.dialect.names else spelled.get(loose(name), name) for name in expected.names
        ]
        return own._replace(dialect=replace(own.dialect, names=names))

    def _order(self, names: list[str], path: str) -> Sequence[int]:
        """Where each of the table's columns stands in one of its files."""
        expected = list(map(loose, self.described.dialect.names))
        found = list(map(loose, names))
        if found == expected:
            return range(len(found))
        if sorted(found) != sorted(expected) or len(set(found)) < len(found):
            raise InputError(
                f"{path} has the columns {names}, but the files beside it have "
                f"{self.described.dialect.names}."
            )
        return [found.index(name) for name in expected]
