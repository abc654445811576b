"""A metric as it is written after --metric, and the totals that it is made of."""

from __future__ import annotations

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import NamedTuple

from snipe_spark.core.errors import InputError
from snipe_spark.options.conditions import Condition, clauses, consistent

_METRIC = re.compile(
    r"\s*(?P<name>[^=]*[^=\s])\s*=\s*(?:(?P<bare>count|any|days)"
    r"|(?P<kind>sum|distinct|mean|p(?P<percentile>\d+(?:\.\d+)?))\s*:\s*(?P<column>.*?\S)"
    r"|(?P<top>[^/:=]*[^/:=\s])\s*/\s*(?P<bottom>[^/:=]*?[^/:=\s]))"
    r"(?:\s+(?i:where)\s+(?P<where>.*(?:[=<>]|\s(?i:in)\s*\().*?))?\s*",
    re.DOTALL,
)
_ATTEMPT = re.compile(r"\s*([^=]*[^=\s])\s*=\s*([\w.]+)[\s:(]*((?!where\b)[^\s)]*)")
_SYNONYMS = {
    "count": ("count", "rows", "events"),
    "any": ("any", "active", "exists"),
    "days": ("days", "active_days"),
    "sum:": ("sum", "total"),
    "distinct:": ("distinct", "unique", "nunique", "count_distinct"),
    "mean:": ("mean", "avg", "average"),
    "p50:": ("median",),
    "p95:": ("percentile", "quantile"),
}
_PERCENTILES = 1, 99.9


class EventMetric(NamedTuple):
    """A *total* adds up a value for each user. A *derived* metric is a function of totals, its parts.

    Two kinds of total are only ever parts: the events that are `valued`, and those `up to` a threshold.
    """

    name: str
    kind: str
    column: str | None = None
    where: tuple[Condition, ...] = ()
    percentile: float | None = None
    operands: tuple[str, ...] = ()  # of a ratio
    capped: bool = True  # by --cap, which is for users' totals that have a tail

    @staticmethod
    def of(text: object) -> EventMetric:
        found = _METRIC.fullmatch(str(text))
        percentile = float(found["percentile"]) if found and found["percentile"] else None
        if not found or not (percentile is None or _PERCENTILES[0] <= percentile <= _PERCENTILES[1]):
            raise _misspelt(str(text))
        kind = "percentile" if percentile else found["bare"] or found["kind"] or "ratio"
        where = clauses(found["where"]) if found["where"] else ()
        operands = (found["top"], found["bottom"]) if kind == "ratio" else ()
        return EventMetric(found["name"], kind, found["column"], where, percentile, operands, kind != "any")

    def __str__(self) -> str:
        how = "/".join(self.operands) or (f"p{self.percentile:g}" if self.percentile else self.kind)
        column = f":{self.column}" if self.column else ""
        where = " where " + " and ".join(each.as_clause() for each in self.where) if self.where else ""
        return f"{self.name}={how}{column}{where}"

    @property
    def columns(self) -> list[str]:
        """Those of the events that it reads."""
        return [*filter(None, [self.column]), *(each.column for each in self.where)]

    @property
    def before(self) -> str:
        """The column that holds it over the span before the test."""
        return past_of(self.name)

    @property
    def is_derived(self) -> bool:
        return self.kind in ("mean", "percentile", "ratio")

    @property
    def counts_once(self) -> bool:
        """Whether a user's events of one day or value, or all of them, count as one."""
        return self.kind in ("any", "days", "distinct")

    def up_to(self, step: int) -> EventMetric:
        """Of a percentile: the events up to the threshold that is so many steps from it."""
        return self._part(
            f"up to step {abs(step)} {'above' if step > 0 else 'below'}" if step else "up to it", "up to"
        )

    def _part(self, name: str, kind: str) -> EventMetric:
        return EventMetric(f"{self.name} ({name})", kind, self.column, self.where, capped=False)

    def parts(self, declared: Mapping[str, EventMetric]) -> list[EventMetric | str]:
        """The numerator and the denominator of a derived metric. A string names a column of the units.

        Each is its own copy, so that a ratio's presence changes no other metric's estimate.
        """
        if self.kind != "ratio":
            top = self.up_to(0) if self.percentile else self._part("sum", "sum")
            return [top, self._part("events", "valued")]
        sides = zip(self.operands, ("numerator", "denominator"), strict=True)
        return [self._operand(name, declared.get(name), side) for name, side in sides]

    def _operand(self, name: str, metric: EventMetric | None, side: str) -> EventMetric | str:
        if metric and metric.is_derived:
            raise InputError(
                f'--metric {self} divides totals, and "{name}" is a {metric.kind}. Use a count, a sum, '
                "`any`, `days`, `distinct` or a column."
            )
        if not metric and self.where:
            raise InputError(
                f'The conditions of --metric {self} pick events, and "{name}" is no metric of events. '
                f"Define it, as in --metric {name}=sum:{name}."
            )
        if not metric:
            return name
        return metric._replace(name=f"{self.name} ({side})", where=consistent([*metric.where, *self.where]))


def past_of(name: str) -> str:
    """The column that holds an outcome from before the test."""
    return f"{name}_before"


def _misspelt(text: str) -> InputError:
    meant = ""
    if attempt := _ATTEMPT.match(text):
        name, word, column = attempt.groups()
        kinds = {synonym: kind for kind, synonyms in _SYNONYMS.items() for synonym in synonyms}
        kind = next((kinds[x] for x in get_close_matches(word.lower(), kinds, 1)), None)
        if rank := re.fullmatch(r"(?:p|q|pct|percentile)_?(\d+(?:\.\d+)?)", word.lower()):
            percentile = float(rank[1]) * (100 if float(rank[1]) < 1 else 1)
            kind = f"p{min(max(percentile, _PERCENTILES[0]), _PERCENTILES[1]):g}:"
        if kind:
            meant = f" Did you mean {name}={kind}{(column or 'COLUMN') if kind.endswith(':') else ''}?"
    return InputError(
        "A metric is NAME=count, NAME=any, NAME=days, NAME=sum:COLUMN, NAME=distinct:COLUMN, "
        f"NAME=mean:COLUMN, a percentile from NAME=p1:COLUMN to NAME=p99.9:COLUMN, or NAME=A/B, not {text!r}."
        f"{meant} It may end in conditions, as in `where kind=order and amount>0`."
    )
