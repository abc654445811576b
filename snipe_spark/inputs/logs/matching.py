"""Do the edges, the exposures and the events name the same people?"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array, counts
from snipe_spark.core.findings import Detail, Finding
from snipe_spark.core.privacy import private
from snipe_spark.core.summary import Summary
from snipe_spark.engines.base import Dataset
from snipe_spark.inputs.ids import IdSample
from snipe_spark.inputs.mismatches import spelling_cause

NAME = "id-match"
ID_MAP = (
    "If they are other ids of the same people, such as those from before a login, give the pairs as --id-map."
)
_TABLES = {"edges": 1, "exposures": 2, "events": 4}  # the bit of each
EDGES, EXPOSURES, EVENTS = _TABLES.values()
_MANY = 0.05  # of a table's ids
_LEAST_ACTIVE = 20


@dataclass(frozen=True)
class Overlap(Summary):
    """By the set of tables that name an id, as a sum of their bits."""

    users: dict[int, int]
    samples: dict[int, IdSample]

    @staticmethod
    def of(ids: pa.ChunkedArray, named: Mapping[str, Array]) -> Overlap:
        sets = sum((_TABLES[label] * inside for label, inside in named.items()), np.zeros(len(ids), np.int64))
        users = counts(sets)
        return Overlap(users, {each: IdSample.of(ids.filter(sets == each)) for each in users})

    def count(self, inside: int, outside: int = 0) -> int:
        return sum(n for sets, n in self.users.items() if sets & inside == inside and not sets & outside)

    def judged(self, known: Dataset[pa.Table]) -> Finding:
        """`known` has every user's `id`."""
        given = {label: bit for label, bit in _TABLES.items() if self.count(bit)}
        details: list[Detail] = [
            {"table": label, "other": other, "ids": self.count(bit), "matched": self.count(bit | second)}
            for label, bit in given.items()
            for other, second in given.items()
            if other != label
        ]
        causes = (self._misspelled(label, known) for label in ("exposures", "edges") if label in given)
        if message := next(filter(None, causes), None) or self._anonymous():
            return Finding(NAME, "warn", message, details)
        return Finding(NAME, "pass", "No pattern was found in the ids that only one table has.", details)

    def _misspelled(self, label: str, known: Dataset[pa.Table]) -> str | None:
        """Ids of a shape that the other tables lack are looked for under other spellings."""
        bit = _TABLES[label]
        alone = self.samples.get(bit, IdSample()).names
        usual = Counter(_shape(x) for sets, each in self.samples.items() if sets != bit for x in each.names)
        odd = [name for name in alone if usual[_shape(name)] <= 0.01 * usual.total()]
        count = round(self.users.get(bit, 0) * len(odd) / max(len(alone), 1))
        if not (odd and usual and count > 0.002 * self.count(bit)):
            return None
        others = known.map(
            lambda rows: rows.filter(pc.invert(pc.is_in(rows["id"].cast(pa.string()), pa.array(odd))))
        )
        if not (found := spelling_cause(odd, others)):
            return None
        cause, stranger, twin = found
        return (
            f"About {count:,} of the {self.count(bit):,} ids in the {label} match no other table, and differ "
            f"from other ids only in {cause}: {private(f'{stranger!r} and {twin!r}', 'two such ids')} "
            "count as two people. Write them alike, or give the pairs as --id-map."
        )

    def _anonymous(self) -> str | None:
        """Many exposed ids have no tie and no event, while active users have no exposure."""
        alone = self.users.get(EXPOSURES, 0)
        unexposed = self.count(EVENTS, EXPOSURES)
        activity = self.count(EVENTS | EDGES) / max(self.count(EDGES), 1)
        expected = activity * self.count(EXPOSURES, EDGES)
        idle = expected >= _LEAST_ACTIVE and self.count(EXPOSURES | EVENTS, EDGES) < 0.05 * expected
        if not (idle and alone > _MANY * self.count(EXPOSURES) and unexposed > expected / 4):
            return None
        return (
            f"{alone:,} of {self.count(EXPOSURES):,} exposed ids have no edge and no event (for example "
            f"{private(self.samples[EXPOSURES].names[0])}), while {unexposed:,} users with events have no "
            f"exposure, so their part of the effect is missed. {ID_MAP}"
        )


def _shape(name: str) -> tuple[object, ...]:
    prefix = re.match(r"\D*[_:/-]|\D+(?=\d+$)", name)
    cases = name.isupper(), name.islower()
    return *cases, bool(prefix), bool(re.match(r"\D*0\d+$", name)), bool(re.search(r"\s", name))
