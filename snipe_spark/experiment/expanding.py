"""Puts the parts of each ratio, mean and percentile in its place among the outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from snipe_spark.analysis.derived import Derived, Percentile
from snipe_spark.core.errors import InputError
from snipe_spark.experiment.result_rows import Extras
from snipe_spark.inputs.logs.timeline import Stretch, during
from snipe_spark.inputs.tables import Tables
from snipe_spark.options.definitions import Options


def refuse_underived(options: Options) -> None:
    """What is defined for totals alone."""
    flags = [f"--estimand {name}" for name in ("order", "ratio", "baselines") if name in options.estimands]
    flags += [flag for flag, on in (("--cascade", options.cascade), ("--curved", options.curved)) if on]
    if flags and (name := next((x for x in options.outcome if x in options.derived), None)):
        raise InputError(
            f'{flags[0]} is for a total of the users, and "{name}" is a {options.declared[name].kind}. Leave '
            "it out, or ask for that metric in a run of its own."
        )


def _derived(name: str, options: Options, tables: Tables) -> Derived:
    parts = tuple(options.derived[name])
    if not (grid := tables.grids.get(name)):
        return Derived(name, parts, name)
    further = (options.declared[name].up_to(step).name for step in grid.steps[1:])
    return Percentile(name, (*parts, *further), name, grid)


def expanded(
    options: Options, extras: Extras, tables: Tables, stretches: Sequence[Stretch]
) -> tuple[Options, Extras]:
    """Each outcome over each of these stretches."""
    metrics = [_derived(name, options, tables) for name in options.outcome if name in options.derived]
    derived = [each.during(stretch) for stretch in stretches for each in metrics]
    asked = {during(name, stretch) for stretch in stretches for name in options.outcome}
    hidden = {part: each.name for each in derived for part in each.parts if part not in asked}
    outcome = tuple(during(name, stretch) for stretch in stretches for name in options.totals)
    return replace(options, outcome=outcome), extras._replace(derived=derived, hidden=hidden)
