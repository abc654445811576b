"""In a slice, the reduced and the cascade estimators count the outcomes of those not enrolled."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from snipe_spark.analysis.model import Model, read_columns
from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Group
from snipe_spark.inputs.measures import Measures
from snipe_spark.network.blocks import Network


def has_outsiders(network: Network) -> bool:
    return bool(network.people.facts.outside) and not network.people.two_sided


def with_non_enrolled(model: Model, join: Callable[[], Network]) -> tuple[Model, list[str]]:
    """The model that the reduced estimator is to run on, and a note on whose outcomes it counts."""
    if model.network.people.facts.unexposed:
        return model, []
    if not has_outsiders(model.network):
        hint = "Add the rows of those who were not enrolled, with their outcomes, and it narrows further."
        return model, (
            [f"snipe-reduced counts only the enrolled. {hint}"]
            if model.network.design.sampled and not model.network.people.two_sided
            else []
        )
    whole = join()
    measures = model.columns.measures
    enrolled, outside = whole.people.units.total(partial(_counts, whole.design, measures))
    rows = enrolled[0] + outside[0]
    implied = enrolled[1]
    spread = math.sqrt(enrolled[2])
    why = None
    if abs(rows - implied) > 4 * spread + 0.01 * rows:
        why = f"--enrolled implies about {implied:,.0f} rows in all, and the table has {rows:,.0f}"
    elif (outside[3:] / outside[0] < enrolled[3:] / enrolled[0] / 2).any():
        why = "too few of the other rows have an outcome"
    if why and model.options.cascade:
        raise InputError(f"--cascade needs all users' outcomes in a slice, but {why}.")
    if why:
        return model, [
            f"snipe-reduced counts only the enrolled, as {why}. Give all users' outcomes to narrow it."
        ]
    columns = read_columns(whole, replace(model.options, cap=None, cap_tails=None))
    outcomes = [
        replace(y, cap=x.cap) for x, y in zip(measures.outcomes, columns.measures.outcomes, strict=True)
    ]
    columns = replace(
        columns, measures=replace(columns.measures, outcomes=outcomes, segments=measures.segments)
    )
    note = (
        f"snipe-{'cascade' if model.options.cascade else 'reduced'} also counts the outcomes of the "
        f"{outside[0]:,.0f} rows that were not enrolled."
    )
    return Model(whole, columns, model.options).surrounded(), [note]


def _counts(design: Design, measures: Measures, group: Group) -> Array:
    """Of the enrolled and the others: rows, how many they stand for, its variance, and outcomes."""
    rows = group.rows
    inside = ~np.asarray(rows["outside"])
    stands_for = np.broadcast_to(design.stands_for(rows), len(rows))
    given = [~np.isnan(replace(y, zero_fill=False).values(rows)) for y in measures.outcomes]
    each = np.array([np.ones(len(rows)), stands_for, stands_for * (stands_for - 1), *given])
    return np.array([each @ inside, each @ ~inside])
