"""What one analysis of a graph keeps for the next: the last of each kind of costly thing that it made."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from snipe_spark.engines.base import Engine

T = TypeVar("T")
Key = TypeVar("Key")


class _Kept(NamedTuple):
    key: Any
    value: object
    release: Callable[[], None]


class AnalysisCache:
    def __init__(self, engine: Engine | None):
        """Without an engine it keeps nothing."""
        self._engine = engine
        self._last: dict[str, _Kept] = {}

    def of(
        self, kind: str, key: Key, make: Callable[[], T], serves: Callable[[Key, Key], bool] = operator.eq
    ) -> T:
        """The last of its kind, if its key `serves` for this one. Otherwise a new one takes its place."""
        if self._engine is None:
            return make()
        if kind in self._last and not serves(self._last[kind].key, key):
            self._last.pop(kind).release()
        if kind not in self._last:
            with self._engine.shared() as release:
                self._last[kind] = _Kept(key, make(), release)
        return cast(T, self._last[kind].value)


NO_CACHE = AnalysisCache(None)
