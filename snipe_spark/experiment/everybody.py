"""In a slice, the reduced and the cascade estimators count the outcomes of those not enrolled."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from snipe_spark.analysis.study import Study, read_columns
from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Group
from snipe_spark.inputs.measures import Measures
from snipe_spark.network.blocks import Network


def has_outsiders(network: Network) -> bool:
    return bool(network.people.facts.outside) and not network.people.two_sided


def with_everybody(study: Study, join: Callable[[], Network]) -> tuple[Study, list[str]]:
    """The study that the reduced estimator is to run on, and a note on whose outcomes it counts."""
    if study.network.people.facts.unexposed:
        return study, []
    if not has_outsiders(study.network):
        hint = "Add the rows of those who were not enrolled, with their outcomes, and it narrows further."
        return study, [f"snipe-reduced counts only the enrolled. {hint}"] * (
            study.network.design.sampled and not study.network.people.two_sided
        )
    whole = join()
    measures = study.columns.measures
    enrolled, outside = whole.people.units.total(partial(_counts, whole.design, measures))
    rows = enrolled[0] + outside[0]
    implied = enrolled[1]
    spread = math.sqrt(enrolled[2])
    why = None
    if abs(rows - implied) > 4 * spread + 0.01 * rows:
        why = f"--enrolled implies about {implied:,.0f} rows in all, and the table has {rows:,.0f}"
    elif (outside[3:] / outside[0] < enrolled[3:] / enrolled[0] / 2).any():
        why = "too few of the other rows have an outcome"
    if why and study.options.cascade:
        raise InputError(f"--cascade needs everybody's outcome in a slice, but {why}.")
    if why:
        return study, [
            f"snipe-reduced counts only the enrolled, as {why}. Give everybody's outcome to narrow it."
        ]
    columns = read_columns(whole, replace(study.options, cap=None, cap_tails=None))
    outcomes = [
        replace(y, cap=x.cap) for x, y in zip(measures.outcomes, columns.measures.outcomes, strict=True)
    ]
    columns = replace(
        columns, measures=replace(columns.measures, outcomes=outcomes, segments=measures.segments)
    )
    note = (
        f"snipe-{'cascade' if study.options.cascade else 'reduced'} also counts the outcomes of the "
        f"{outside[0]:,.0f} rows that were not enrolled."
    )
    return Study(whole, columns, study.options).surrounded(), [note]


def _counts(design: Design, measures: Measures, group: Group) -> Array:
    """Of the enrolled and the others: rows, how many they stand for, its variance, and outcomes."""
    rows = group.rows
    inside = ~np.asarray(rows["outside"])
    stands_for = np.broadcast_to(design.stands_for(rows), len(rows))
    given = [~np.isnan(replace(y, zero_fill=False).values(rows)) for y in measures.outcomes]
    each = np.array([np.ones(len(rows)), stands_for, stands_for * (stands_for - 1), *given])
    return np.array([each @ inside, each @ ~inside])
