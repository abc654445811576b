"""Columns inside a struct, a map or a JSON object, which are named with dots."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import InputError
from snipe_spark.formats.table import Request, Table, positions, typed_positions
from snipe_spark.formats.typed import simple_column


class _Inner(NamedTuple):
    name: str
    parent: str  # the key of the column that holds it
    path: Sequence[str]
    typed: bool


def parents(names: Iterable[str]) -> list[str]:
    """Every column that could hold one of these."""
    return [name[:place] for name in names for place, sign in enumerate(name) if sign == "." and place]


def with_inner_columns(table: Table, request: Request, wanted: Iterable[str]) -> Table:
    """A column that really has such a name wins."""
    inner: dict[str, _Inner] = {}
    for name in dict.fromkeys(wanted):
        held = [(x, k) for x in parents([name]) for k in positions(table.names, x) if table.kinds[k]]
        if held and not positions(table.names, name):
            parent, index = held[-1]
            path = name[len(parent) + 1 :].split(".")
            typed = bool(typed_positions([name], request))
            inner[f"c{len(table.names) + len(inner)}"] = _Inner(name, f"c{index}", path, typed)
    if not inner:
        return table
    loaded = pa.schema((f"c{index}", kind) for index, kind in enumerate(table.kinds) if kind)
    kinds = _extracted(inner, loaded.empty_table()).select(list(inner)).schema.types
    holders = {int(each.parent[1:]) for each in inner.values()}
    own = len(table.names)
    peek = table.peek

    def peek_inside(more: Collection[int]) -> Any:
        assert peek
        rows = peek({index for index in more if index < own} | holders).map(partial(_extracted, inner))
        return rows.select({f"c{index}": f"c{index}" for index in sorted(more)})

    return replace(
        table,
        names=[*table.names, *(each.name for each in inner.values())],
        kinds=[*(None if k in holders else kind for k, kind in enumerate(table.kinds)), *kinds],
        marks=[*table.marks, *["point"] * len(inner)],
        rows=table.rows.map(lambda rows: _extracted(inner, rows).drop_columns([f"c{k}" for k in holders])),
        peek=peek and peek_inside,
    )


def _extracted(inner: dict[str, _Inner], rows: pa.Table) -> pa.Table:
    for key, each in inner.items():
        column = simple_column(_inside(rows[each.parent], each.path, each.name), each.typed)
        if column is None:
            raise InputError(f'Column "{each.name}" must hold single values, such as numbers or text.')
        rows = rows.append_column(key, column)
    return rows


def _inside(column: pa.ChunkedArray, path: Sequence[str], name: str) -> pa.ChunkedArray:
    kind = column.type
    if not path:
        return column
    if pa.types.is_struct(kind):
        fields = [field.name for field in kind]
        for depth in range(len(path), 0, -1):
            if found := positions(fields, ".".join(path[:depth])):
                return _inside(pc.struct_field(column, found[:1]), path[depth:], name)
        raise InputError(f'There is no column "{name}". That struct holds {", ".join(fields[:30])}.')
    if pa.types.is_map(kind):
        return _inside(pc.map_lookup(column, pa.scalar(path[0], kind.key_type), "last"), path[1:], name)
    cells = [_from_json(text, path, name) for text in column.to_pylist()]
    return pa.chunked_array([cells], pa.string())


def _from_json(text: Any, path: Sequence[str], name: str) -> str | None:
    """Numbers stay text, so that no id passes through a float."""
    try:
        value = json.loads(text, parse_int=str, parse_float=str) if text else None
        for step in path:
            value = None if value is None else value.get(step)
    except (ValueError, TypeError, AttributeError):
        raise InputError(f'There is no column "{name}": {str(text)[:60]!r} is no JSON object.') from None
    return value if value is None or isinstance(value, str) else json.dumps(value)
