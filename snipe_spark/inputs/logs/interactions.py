"""The pairs that events name: as a graph from before the test, or held against one that is given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.errors import InputError
from snipe_spark.core.summary import Summary, summed
from snipe_spark.core.times import NEVER
from snipe_spark.formats.table import Table, Variable
from snipe_spark.inputs.clock import TimeFacts
from snipe_spark.inputs.coverage import Meetings
from snipe_spark.inputs.edges import ENDS, Edges, counts_rows
from snipe_spark.inputs.ids import ids, key_of
from snipe_spark.inputs.lists import USUAL_SEPARATORS, members_of, party_column
from snipe_spark.inputs.logs.periods import EventWindow
from snipe_spark.options.definitions import Options


class _Pairing(NamedTuple):
    """Each event's `--id` with its other parties, or with the side that is measured."""

    own: Variable
    others: Sequence[Variable]
    window: EventWindow

    @staticmethod
    def of(events: Table, window: EventWindow, options: Options) -> _Pairing:
        others = [party_column(events, name) for name in options.parties or [options.measured or ""]]
        return _Pairing(events.variable(options.id, "id"), others, window)

    @property
    def key(self) -> pa.DataType:
        return key_of(self.own, *self.others)

    def pairs(self, stored: pa.Table, since: int = NEVER + 1) -> pa.Table:
        """With `src`, `dst` and the time `at`."""
        rows, times, *_ = self.window.cut(stored, since)
        src = ids(rows[self.own.key], self.key)
        found = []
        for other in self.others:
            members, counts = members_of(rows[other.key], USUAL_SEPARATORS)
            event = np.repeat(np.arange(len(rows)), 1 if counts is None else counts)
            pairs = pa.table({"src": src.take(event), "dst": ids(members, self.key), "at": times[event]})
            found.append(pairs.filter(pc.is_valid(pairs["dst"])))
        return pa.concat_tables(found)

    def during(self, stored: pa.Table) -> pa.Table:
        pairs = self.pairs(stored, self.window.start).select(ENDS)
        return pairs.append_column("older", pa.repeat(False, len(pairs)))


def edges_of_events(events: Table, window: EventWindow, options: Options, undirected: bool) -> Edges:
    if not (options.start and window.clock):
        raise InputError(
            "The graph is made of the events from before the test, so this needs --start, or --edges."
        )
    if options.weight and not counts_rows(options):
        raise InputError("A graph that is made of the events has no column of weights. Use --weight count.")
    pairing = _Pairing.of(events, window, options)
    pairs = events.rows.map(pairing.pairs)
    clock = window.clock
    found = (
        events.rows.reduce(lambda rows: _Counted(len(pairing.pairs(rows)), clock.read(rows)[1])) or _Counted()
    )
    clock.refuse_faults(found.times, *window.bounds)
    ends = (pairing.own._replace(kind=pairing.key), pairing.others[0]._replace(kind=pairing.key))
    if options.reverse:
        pairs = pairs.select({"src": "dst", "dst": "src", "at": "at"})
        ends = ends[::-1]
    edges = Edges(pairs, ends, None, found.pairs, derived=True)
    return edges.cut_to(
        window.bounds, replace(options, undirected=undirected), clock, found.pairs, counts_rows(options)
    )


@dataclass(frozen=True)
class _Counted(Summary):
    pairs: int = summed(0)
    times: TimeFacts = summed(TimeFacts())


def beside_events(
    edges: Edges, events: Table, window: EventWindow, options: Options, undirected: bool
) -> Edges:
    """With the pairs that the test's events name, to tell how many of them the edges hold."""
    during = events.rows.map(_Pairing.of(events, window, options).during)
    older = edges.stored.map(lambda rows: rows.append_column("older", pa.repeat(True, len(rows))))
    return replace(
        edges, meetings=Meetings([older, during], edges.size + events.size, undirected, of_events=True)
    )
