"""Which design the options describe, and which pairs of them no design supports."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from snipe_spark.core.errors import InputError
from snipe_spark.designs.base import Design
from snipe_spark.designs.bernoulli import Bernoulli
from snipe_spark.designs.clusters import Clusters
from snipe_spark.designs.ramps import ClusterRamp, Ramp
from snipe_spark.designs.slices import Slice
from snipe_spark.designs.strata import Strata
from snipe_spark.inputs.nodes import Stage
from snipe_spark.options.definitions import Options


@dataclass(frozen=True)
class StratifiedClusters(Strata, Clusters):
    pass


@dataclass(frozen=True)
class StratifiedSlice(Slice, Strata):
    pass


def refuse_clashes(options: Options, two_sided: bool) -> None:
    o = options
    clashes = {
        "--enrolled does not go with --cluster: a cluster's assignment treats a unit and its enrolled "
        "neighbours at once, so the neighbours' part cannot be scaled up alone": o.enrolled and o.cluster,
        "--enrolled does not go with --no-self-loops: a slice must tell a unit's edge from itself from the "
        "others": o.enrolled and not (o.self_loops or two_sided),
        "In a two-sided graph --enrolled takes one number, since a column describes one side alone": (
            two_sided and isinstance(o.enrolled, str)
        ),
        "--stage does not go with --strata, --enrolled or several arms: its weights assume one independent "
        "draw for each unit, against each stage's share. Analyse one stage at a time": (
            o.stage and (o.strata or o.enrolled or o.arms)
        ),
        "--hops 2 follows an edge on from the unit that it reaches, and in a two-sided graph none leaves "
        "a unit": o.hops == 2 and two_sided,
        "--stage needs units that are both treated and measured, so it does not go with a two-sided graph": (
            o.stage and two_sided
        ),
    }
    for message, clash in clashes.items():
        if clash:
            raise InputError(message + ".")


def _built_in(options: Options, stages: Sequence[Stage]) -> Design:
    labels = options.arms if len(options.arms) > 2 else ()
    names = {"z": options.treatment, "p": options.p, "stratum": options.strata}
    alike = {column: name for column, name in names.items() if isinstance(name, str)}
    if stages:
        return ClusterRamp(stages=stages, alike=alike) if options.cluster else Ramp(stages=stages)
    if options.cluster:
        return (StratifiedClusters if options.strata else Clusters)(labels, alike=alike)
    if options.enrolled:
        chance = None if isinstance(options.enrolled, str) else options.enrolled
        return (StratifiedSlice if options.strata else Slice)(labels, enrolled=chance)
    return (Strata if options.strata else Bernoulli)(labels)


# The first that returns a design is used.
DESIGNS: list[Callable[[Options, Sequence[Stage]], Design | None]] = [_built_in]


def design_of(options: Options, stages: Sequence[Stage] = ()) -> Design:
    return next(design for choose in DESIGNS if (design := choose(options, stages)))
