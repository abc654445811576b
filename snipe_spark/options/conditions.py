"""A condition on rows, as it is written after --only or a metric's `where`. It is never run as code."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from snipe_spark.core.errors import InputError

_HEAD = r"(?P<column>[^=<>]+?)(?P<operator>!=|<=|>=|=|<|>)"
_WHOLE = re.compile(_HEAD + r"(?P<value>.*)", re.DOTALL)
_CLAUSE = re.compile(
    _HEAD + r'\s*(?:"(?P<quoted>(?:[^"]|"")*)"|(?P<bare>.*?))(?:\s+(?i:and)\s+(?=\S)|\s*\Z)', re.DOTALL
)


class Condition(NamedTuple):
    column: str
    operator: str
    value: str

    @staticmethod
    def of(text: object) -> Condition:
        """The first operator splits it, and the rest is the value."""
        if not (found := _WHOLE.fullmatch(str(text))):
            raise _refusal("--only", text)
        return Condition(*found.groups())

    def __str__(self) -> str:
        return "".join(self)

    def as_clause(self) -> str:
        plain = re.fullmatch(r"[\w.:/+-]+", self.value) and self.value.lower() != "and"
        value = self.value if plain else '"' + self.value.replace('"', '""') + '"'
        return str(self._replace(value=value))


def clauses(text: str) -> tuple[Condition, ...]:
    """Of `a=b and c>1`. A value that holds ` and ` stands in double quotes."""
    found: list[Condition] = []
    position = 0
    while position < len(text) or not found:
        clause = _CLAUSE.match(text, position)
        if not (clause and clause["column"].strip()):
            raise _refusal("`where`", text[position:])
        value = clause["bare"] if clause["quoted"] is None else clause["quoted"].replace('""', '"')
        found.append(Condition(clause["column"].strip(), clause["operator"], value))
        position = clause.end()
    return in_force(found)


def in_force(conditions: Iterable[Condition]) -> tuple[Condition, ...]:
    """A later = on a column replaces an earlier one."""
    latest = {each.column if each.operator == "=" else each: each for each in conditions}
    return tuple(latest.values())


def _refusal(where: str, text: object) -> InputError:
    return InputError(
        f"{where} takes a column and its value, as in experiment=checkout, not {text!r}. The operators are "
        "=, !=, <, <=, > and >=."
    )
