"""An outcome that is made from events, as it is written after --metric."""

from __future__ import annotations

import re
from typing import NamedTuple

from snipe_spark.core.errors import InputError
from snipe_spark.options.conditions import Condition, clauses

_METRIC = re.compile(
    r"\s*(?P<name>[^=]*[^=\s])\s*=\s*(?:(?P<kind>count|any)|sum\s*:\s*(?P<column>.*?\S))"
    r"(?:\s+(?i:where)\s+(?P<where>.*(?:[=<>]|\s(?i:in)\s*\().*?))?\s*",
    re.DOTALL,
)


class EventMetric(NamedTuple):
    name: str
    kind: str  # "count", "any" or "sum"
    column: str | None
    where: tuple[Condition, ...] = ()

    @staticmethod
    def of(text: object) -> EventMetric:
        if not (found := _METRIC.fullmatch(str(text))):
            raise InputError(
                f"A metric is NAME=count, NAME=any or NAME=sum:COLUMN, not {text!r}. It may end in "
                "conditions, as in `where kind=order and amount>0`."
            )
        where = clauses(found["where"]) if found["where"] else ()
        return EventMetric(found["name"], found["kind"] or "sum", found["column"], where)

    def __str__(self) -> str:
        column = f":{self.column}" if self.column else ""
        where = " where " + " and ".join(each.as_clause() for each in self.where) if self.where else ""
        return f"{self.name}={self.kind}{column}{where}"

    @property
    def columns(self) -> list[str]:
        """Those of the events that it reads."""
        return [*filter(None, [self.column]), *(each.column for each in self.where)]

    @property
    def before(self) -> str:
        """The column that holds it over the span before the test."""
        return past_of(self.name)


def past_of(name: str) -> str:
    """The column that holds an outcome from before the test."""
    return f"{name}_before"
