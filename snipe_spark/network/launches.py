"""Numbers the segments of the sources that a launch could be kept to."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.core.columns import numbered
from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import MAX_LAUNCH_SEGMENTS
from snipe_spark.designs.base import LAUNCH, outsiders, with_columns
from snipe_spark.engines.base import Group
from snipe_spark.inputs.measures import Categories
from snipe_spark.network.population import Population
from snipe_spark.options.definitions import Options

_LARGE_STRATUM = (
    200  # in which a neighbour of another segment moves a source's chance by too little to matter
)


def with_launch_segments(people: Population, options: Options) -> Population:
    name = options.launch_by
    if name is None:
        return people
    if name in (options.treatment, *options.outcome):
        raise InputError(f'--launch-by needs a column that was fixed before treatment, and "{name}" was not.')
    column = Categories(people.randomised.variable(name, "launch-by"))
    found = people.members.total(partial(_sizes, column))
    if len(found) > MAX_LAUNCH_SEGMENTS:
        raise InputError(
            f'Column "{name}" has more than the limit of {MAX_LAUNCH_SEGMENTS} values for --launch-by. '
            "Group them."
        )
    segments = dict(sorted(found.items()))
    members = people.members.map(partial(_numbered, column, list(segments)))
    if divided := members.total(_divided):
        raise InputError(
            f'--launch-by needs each {min(divided)} to have one value of "{name}", as its members are not '
            "treated independently. Name a column that describes them whole."
        )
    return replace(people, members=members, launch_segments=segments)


def _sizes(segments: Categories, group: Group) -> dict[str, int]:
    found = segments.labels(group.rows).filter(~outsiders(group.rows)).value_counts()
    return {each["values"]: each["counts"] for each in found[: MAX_LAUNCH_SEGMENTS + 1].to_pylist()}


def _numbered(segments: Categories, names: list[str], group: Group) -> Group:
    return Group(group.block, with_columns(group.rows, {LAUNCH: segments.codes(group.rows, names)}))


def _divided(group: Group) -> dict[str, int]:
    """How many rows differ from the first of their cluster, or of their small stratum."""
    rows = group.rows.filter(~outsiders(group.rows))
    segment = np.asarray(rows[LAUNCH])
    found: dict[str, Array] = {}
    for name in {"cluster", "stratum"} & {*rows.column_names}:
        _, first, number = np.unique(numbered(rows[name]), return_index=True, return_inverse=True)
        small = np.asarray(rows["m"]) < _LARGE_STRATUM if name == "stratum" else True
        found[name] = (segment != segment[first][number]) & small
    return {name: int(differs.sum()) for name, differs in found.items() if differs.any()}
