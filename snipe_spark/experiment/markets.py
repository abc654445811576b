"""The ordinary readout of a two-sided test: the randomised side's own events, by arm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from snipe_spark.analysis.rows import means_row
from snipe_spark.core.arrays import Array
from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Group
from snipe_spark.experiment.result_rows import Silences, silence
from snipe_spark.inputs.measures import Outcome
from snipe_spark.network.population import Population
from snipe_spark.output.row import Row
from snipe_spark.stats.baselines import arm_sums


def with_randomised_side(
    people: Population, rows: Sequence[Row], confidence: float
) -> tuple[list[Row], Silences]:
    """Fills in each difference in means whose metric that side has too, and names the arms without it."""
    table = people.randomised
    names = {row.outcome for row in rows if row.estimator == "difference-in-means"} & {*table.names}
    if not (table.logged and names):
        return list(rows), {}
    sums = people.members.total(
        partial(_sums, people.design, [Outcome(table.variable(x, "metric")) for x in names])
    )
    comparisons = {(each.arm, each.versus): each for each in people.design.comparisons}

    def filled(row: Row) -> Row:
        arms = sums[row.outcome]
        exposed = int(arms[:, 0].sum())
        note = (
            f"it is for each of the {exposed:,} exposed members of that side, and would be "
            f"{exposed / (row.units or 1):.3g} "
            "times as much for each measured unit, as the total is"
        )
        return replace(
            means_row(row, arms, comparisons[row.arm, row.versus], confidence), units=exposed, note=note
        )

    wanted = {("difference-in-means", name, None) for name in names}
    rows = [filled(row) if (row.estimator, row.outcome, row.segment) in wanted else row for row in rows]
    against_control = [each for each in comparisons.values() if each.against is None]
    return rows, {(name, x.arm): silence(sums[name], 0.0, x) for name in names for x in against_control}


def _sums(design: Design, outcomes: Sequence[Outcome], group: Group) -> dict[str, Array]:
    arms = design.arms(group.rows) or []
    return {y.name: arm_sums(arms, y.values(group.rows)) for y in outcomes}
