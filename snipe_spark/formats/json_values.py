"""JSON whose numbers stay text, so that no id passes through a float."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from snipe_spark.core.errors import InputError

parsed_json = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode


def as_text(value: object) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def json_record(line: str, path: str) -> dict[str, Any]:
    """One line of JSON Lines."""
    try:
        record = parsed_json(line)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{path} is not JSON Lines, which has one whole object on each line: {line[:80]!r}.")
    return record


def json_cells(line: str, names: Sequence[str], path: str) -> list[str]:
    record = json_record(line, path)
    return [as_text(record.get(name)) or "" for name in names]


def json_names(lines: Sequence[str], path: str) -> list[str]:
    return list(dict.fromkeys(name for line in lines for name in json_record(line, path)))
