"""Columns inside a struct, a map, a JSON object or a list of those. They are named with dots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_lists
from snipe_spark.core.errors import InputError
from snipe_spark.formats.arrow_types import is_list, simplified
from snipe_spark.formats.json_values import as_text, parsed_json
from snipe_spark.formats.names import positions
from snipe_spark.formats.table import Header


class InnerColumn(NamedTuple):
    name: str
    holder: str  # the key of the column that it is inside
    path: Sequence[str]

    def values(self, rows: pa.Table) -> pa.ChunkedArray:
        return self._inside(rows[self.holder], self.path)

    def _inside(self, column: pa.ChunkedArray, path: Sequence[str]) -> pa.ChunkedArray:
        kind = column.type
        if not path:
            return simplified(column)
        if is_list(kind):
            return as_lists(self._inside(pc.list_flatten(column), path), list_lengths(column))
        if pa.types.is_map(kind):
            return self._inside(pc.map_lookup(column, pa.scalar(path[0], kind.key_type), "last"), path[1:])
        if not pa.types.is_struct(kind):
            return pa.chunked_array(
                [[self._from_json(text, path) for text in column.to_pylist()]], pa.string()
            )
        fields = [field.name for field in kind]
        for depth in range(len(path), 0, -1):
            if found := positions(fields, ".".join(path[:depth])):
                return self._inside(pc.struct_field(column, found[:1]), path[depth:])
        raise InputError(f'There is no column "{self.name}". That struct holds {", ".join(fields[:30])}.')

    def _from_json(self, text: str | None, path: Sequence[str]) -> str | None:
        try:
            value = parsed_json(text) if text else None
            for step in path:
                if isinstance(value, list):
                    value = [each.get(step) for each in value if each is not None]
                elif value is not None:
                    value = value.get(step)
        except (ValueError, TypeError, AttributeError):
            raise InputError(
                f'There is no column "{self.name}": {str(text)[:60]!r} is no JSON object.'
            ) from None
        return as_text(value)


def inner_column(table: Header, name: str) -> InnerColumn | None:
    """Inside the column that has the longest part of the name, if there is one."""
    steps = name.split(".")
    for depth in range(len(steps) - 1, 0, -1):
        if holders := table.matching(".".join(steps[:depth])):
            return InnerColumn(name, holders[-1].key, steps[depth:])
    return None


def list_lengths(lists: pa.ChunkedArray) -> Array:
    return np.asarray(pc.fill_null(pc.list_value_length(lists), 0), dtype=np.int64)
