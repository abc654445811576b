"""Which variant of each experiment every source first saw."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import as_mask, numbered
from snipe_spark.core.limits import MAX_ARMS
from snipe_spark.core.summary import Summary, keyed, merge_all
from snipe_spark.engines.base import Group
from snipe_spark.engines.partitioning import is_sampled, positions_among, positions_by_block, split_by_value
from snipe_spark.inputs.clock import Window
from snipe_spark.inputs.faults import Fault, tally
from snipe_spark.inputs.ids import ids
from snipe_spark.inputs.logs.arrivals import Arrivals
from snipe_spark.inputs.logs.firsts import Firsts
from snipe_spark.network.population import Population
from snipe_spark.scanning.listing import Listing
from snipe_spark.scanning.sums import VARIANTS

_FOLLOWED = 2_000_000  # rows, whose users are followed from day to day


@dataclass(frozen=True)
class Flaws(Summary):
    """By the experiment's number."""

    unknown: dict[int, Fault | None] = keyed()
    mixed: dict[int, Fault | None] = keyed()
    tied: dict[int, Fault | None] = keyed()
    arrivals: dict[int, Arrivals] = keyed()  # of a sample of the users, in a long log


def with_variants(people: Population, listing: Listing) -> tuple[Population, Flaws]:
    """Each source gets its list of `VARIANTS`."""
    log = listing.columns
    experiments = numbered(pa.chunked_array([[each.experiment for each in listing.variants]]))
    joining = _Joining(experiments, log.window, _FOLLOWED / listing.rows, people.key, people.count)
    typed = listing.log.table.rows.map(partial(log.typed, log.id, listing.numbering, people.key))
    members = people.members.map(lambda group: (group.block, group))
    joined = listing.tables.engine.shuffle([members, typed.flat_map(joining.sent)], people.count)
    joined_blocks = joined.map(joining.block).pin()
    members_with = joined_blocks.flat_map(lambda item: item[0])
    return replace(people, members=members_with), joined_blocks.total(lambda item: item[1])


@dataclass(frozen=True)
class _Joining:
    experiments: Array  # of each variant
    window: Window
    followed: float  # the share of the users
    key: pa.DataType
    blocks: int

    def sent(self, rows: pa.Table) -> Iterator[tuple[int, object]]:
        keyed_rows = rows.set_column(0, "id", ids(rows["id"], self.key))
        if keyed_rows["id"].null_count:
            yield 0, self._unknown(rows.filter(pc.is_null(keyed_rows["id"])))
        yield from split_by_value("id", self.blocks, keyed_rows.drop_null())

    def block(self, group: tuple[int, list[object]]) -> tuple[list[Group], Flaws]:
        home = next((each.rows for each in group[1] if isinstance(each, Group)), None)
        known = pa.chunked_array([], self.key) if home is None else home["id"]
        flaws = [each for each in group[1] if isinstance(each, Flaws)]
        user = variant = np.zeros(0, np.int64)
        if tables := [each for each in group[1] if isinstance(each, pa.Table)]:
            log = pa.concat_tables(tables)
            row = positions_among(log["id"], known)
            if row.null_count:
                flaws.append(self._unknown(log.filter(pc.is_null(row))))
                log = log.filter(as_mask(pc.is_valid(row)))
            user, variant, found = self._firsts(np.asarray(row.drop_null(), np.int64), log, known)
            flaws.append(found)
        merged = merge_all(flaws) or Flaws()
        if home is None:
            return [], merged
        count = len(self.experiments)
        cells = np.sort(user * count + variant)
        starts = np.searchsorted(cells, np.arange(len(home) + 1) * count).astype(np.int32)
        lists = pa.ListArray.from_arrays(starts, (cells % count).astype(np.int32))
        return [Group(group[0], home.select(["id"]).append_column(VARIANTS, lists))], merged

    def _firsts(self, user: Array, log: pa.Table, known: pa.ChunkedArray) -> tuple[Array, Array, Flaws]:
        """The users and variants of the first exposures. `user` is a place among the `known` ids."""
        variant = np.asarray(log["variant"])
        timed = "at" in log.column_names
        at = np.asarray(log["at"]) if timed else np.zeros(len(log), np.int8)
        firsts = Firsts.of(user * len(self.experiments) + self.experiments[variant], at, variant)
        first = firsts.rows
        mixed, tied = (
            self._by_experiment(variant[rows], known.take(user[rows]))
            for rows in (firsts.switches, firsts.tied(variant))
        )
        arrivals = {}
        if timed:
            is_followed = is_sampled(known, self.followed)
            arrivals = self._arrivals(
                at, variant, *(x[is_followed[user[x]]] for x in (first, firsts.switches))
            )
        return user[first], variant[first], Flaws({}, mixed, tied, arrivals)

    def _arrivals(self, at: Array, variant: Array, first: Array, switches: Array) -> dict[int, Arrivals]:
        place = np.arange(len(self.experiments)) - np.searchsorted(self.experiments, self.experiments)
        arm = np.minimum(place, 2 * MAX_ARMS).astype(np.int8)[variant]
        switched_in = self.experiments[variant[switches]]
        return {
            number: Arrivals.of(at, arm, first[own], switches[switched_in == number], self.window)
            for number, own in positions_by_block(self.experiments[variant[first]], len(self.experiments))
        }

    def _unknown(self, rows: pa.Table) -> Flaws:
        return Flaws(unknown=self._by_experiment(np.asarray(rows["variant"]), rows["id"]))

    def _by_experiment(self, variant: Array, users: pa.ChunkedArray) -> dict[int, Fault | None]:
        experiment = self.experiments[variant]
        return {
            number: tally(experiment == number, {"id": users}) for number in np.unique(experiment).tolist()
        }
