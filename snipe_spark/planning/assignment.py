"""An assignment that depends only on a salt and each id."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError, option
from snipe_spark.core.privacy import revealed
from snipe_spark.designs.base import Design, with_columns
from snipe_spark.designs.clusters import Clusters
from snipe_spark.engines.base import Group
from snipe_spark.inputs.given import Inputs
from snipe_spark.options.definitions import ASSIGN_OPTIONS, Options
from snipe_spark.options.described import documented
from snipe_spark.options.keywords import AssignOptions, Unpack
from snipe_spark.options.specs import ramp_shares, scalar
from snipe_spark.planning.clustering import find_clusters, for_clustering, size_cap
from snipe_spark.planning.periods import Periods
from snipe_spark.planning.unassigned import Unassigned, chosen

log = logging.getLogger(__name__)


def coin_flips(salt: str, names: pa.ChunkedArray, suffix: str = "") -> Array:
    """Uniform on [0, 1): the first 52 bits of SHA-256("salt:id"). Stored assignments depend on this."""
    digests = b"".join(
        hashlib.sha256(f"{salt}:{name}{suffix}".encode()).digest()[:8] for name in names.to_pylist()
    )
    return np.asarray((np.frombuffer(digests, dtype=">u8") >> np.uint64(12)) / 2.0**52)


@documented
def assign(
    units: Any = None,
    p: float | str | Mapping[str, float] | None = None,
    *,
    salt: str,
    edges: Any = None,
    max_cluster_size: int | None = None,
    find_clusters: bool = False,
    ramp: str | Sequence[float] | None = None,
    period: str | timedelta | None = None,
    **options: Unpack[AssignOptions],
) -> Any:
    """The units with a `treatment` column, as the kind of table that came in.

    With `cluster=`, each cluster of that column is assigned as a whole. With `strata=`, a fixed number of
    each is treated. With `enrolled=`, only the units that are drawn into the test are returned.

    Args:
        units: a row for each unit (default: the ids in `edges`)
        salt: text that makes this experiment's assignment its own
        find_clusters: find clusters in `edges`, assign by them, and add the column `cluster`
        max_cluster_size: most units in a cluster that is found (default: 1/200 of all)
        ramp: rising shares. There is then a row for each unit and `stage`, with its `share`
        period: make a switchback's schedule for these places, with a row for each `time` and `until`
        start: with `period`, when the first one begins

    >>> list(snipe_spark.assign(units[["id"]], p=0.5, salt="checkout"))
    ['id', 'treatment']
    """
    inputs = Inputs(chosen({"p": p, **options}, ASSIGN_OPTIONS), edges=edges, units=units)
    try:
        with inputs.engine.scope():
            return inputs.native(assignment(inputs, salt, find_clusters, max_cluster_size, ramp, period))
    finally:
        inputs.engine.close()


def assignment(
    inputs: Inputs, salt: str, find: bool, max_cluster_size: int | None, ramp: object, period: object
) -> Any:
    """As the engine's own kind of table."""
    options = inputs.options
    find = find or max_cluster_size is not None
    shares = () if ramp is None else ramp_shares(ramp)
    if shares and (options.p is not None or options.strata or options.enrolled):
        raise InputError(
            "--ramp sets the shares by itself, and does not go with --p, --strata or --enrolled."
        )
    if options.p is None and not shares:
        raise InputError(f"Give the probability of treatment, as in {option('p', 0.5)}.")
    if not scalar("salt", str, salt):
        raise InputError("Give a salt: any text that no other experiment on these units has used.")
    if find and (options.cluster or "edges" not in inputs.given or isinstance(options.p, str)):
        raise InputError("Finding clusters needs the edges and one p for all, and no column of clusters.")
    if options.weight and not find:
        raise InputError("An assignment uses --weight only to find clusters: add --find-clusters.")
    if options.missing_values and "edges" not in inputs.given:
        raise InputError(
            "An assignment leaves the units' values as they are, so --missing-value applies only to --edges."
        )
    if find and (options.strata or options.enrolled):
        raise InputError(
            "Clusters that are found cross strata, and a slice is not analysed by cluster, so "
            "--find-clusters goes with neither --strata nor --enrolled."
        )
    periods = Periods.of(period, options)
    if periods and (shares or find or options.enrolled):
        raise InputError("--period does not go with --ramp, --find-clusters or --enrolled.")
    loaded = Unassigned(inputs)
    table = loaded.table
    people = loaded.people(keep_codes=True)
    added = {options.treatment: pa.string() if options.arms else pa.int64()}
    added |= {"cluster": pa.string()} if find else {}
    added |= {"stage": pa.int64(), "share": pa.float64()} if shares else {}
    if periods:
        periods.refuse_too_many(people.load.rows)
        added = periods.columns | added
    for name in added:
        if table.matching(name):
            raise InputError(f'The units table already has a column "{name}". Drop it, or rename it.')
    groups = people.members
    notes = people.notes
    design = people.design
    if find:
        assert loaded.edges
        network = for_clustering(inputs.engine, loaded.edges, people, options)
        groups = find_clusters(network, people, size_cap(max_cluster_size, people))
        notes = network.notes
        design = Clusters(options.arms if len(options.arms) > 2 else ())
    kept = {each.key: each.kind for each in table.loaded}
    names = [each.name for each in table.loaded]
    if lost := [each.name for each in table.columns if each.key in table.unloaded]:
        notes = [*notes, f"Nested columns are left out of the assignment: {', '.join(lost)}."]
    for note in notes:
        log.warning(revealed(note))
    schema = pa.schema(
        kept | {"z" if name == options.treatment else name: kind for name, kind in added.items()}
    )
    flipped = partial(_flipped, design, options, str(salt), shares, periods)
    rows = inputs.engine.table(groups.flat_map(flipped), schema)
    return (
        rows.rename_columns(names + list(added)) if isinstance(rows, pa.Table) else rows.toDF(*names, *added)
    )


def _flipped(
    design: Design, options: Options, salt: str, ramp: Sequence[float], periods: Periods | None, group: Group
) -> Iterator[pa.Table]:
    rows = group.rows
    if options.enrolled:
        chance = np.asarray(rows["f"]) if isinstance(options.enrolled, str) else options.enrolled
        rows = rows.filter(coin_flips(f"{salt}:enrolled", rows["id"]) < chance)
    if not len(rows):
        return
    sources, of_row = design.sources(rows)

    def assigned(rows: pa.Table, flips: Array) -> pa.Table:
        treated = design.rerandomised(sources, flips).treated
        arm = (np.arange(1, len(treated) + 1) @ np.array(treated))[of_row]
        return rows.append_column("z", pa.array(options.arms).take(arm) if options.arms else pa.array(arm))

    if periods:
        for stamp, times in periods.each(len(rows)):
            yield assigned(with_columns(rows, times), coin_flips(salt, sources["id"], f":{stamp}"))
        return
    flips = coin_flips(salt, sources["id"])
    for stage, share in enumerate(ramp, 1):
        added = {
            "z": flips[of_row] < share,
            "stage": pa.repeat(stage, len(rows)),
            "share": pa.repeat(share, len(rows)),
        }
        yield with_columns(rows, added)
    if not ramp:
        yield assigned(rows, flips)
