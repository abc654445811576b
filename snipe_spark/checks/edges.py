"""Edges that the estimate does not use: those that were dropped, and those that strata hide."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from snipe_spark.analysis.columns import View
from snipe_spark.analysis.credits import Tally
from snipe_spark.checks.base import Check, Evidence, Verdict, status
from snipe_spark.core.arrays import Array
from snipe_spark.network.unknown import absence_remedies

_LARGE_SHARE = 0.05
_HIDDEN_SHARE = 0.01


def _enrolled_ends(view: View) -> Array:
    """Edges into the units from enrolled neighbours: their number, the sum of its squares by unit."""
    others = np.maximum(view.hoods.degree - (view.hoods.own is not None), 0).astype(float)
    return np.array([others.sum(), others @ others])


class DroppedEdges(Check):
    name = "dropped-edges"

    def tallies(self) -> list[Tally]:
        return [_enrolled_ends] if self.design.partial_graph else []

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        facts = self.network.facts
        share = facts.unmatched / facts.given
        if self.design.partial_graph:
            yield self._of_a_slice(evidence.found.tally(_enrolled_ends))
            return
        if not share:
            yield Verdict("pass", "No edge was dropped.", could_fail=self.options.unknown_ids == "ignore")
            return
        finding = f"{share:.0%} of the edges name an id outside the experiment and were dropped"
        yield Verdict(
            status(share > _LARGE_SHARE),
            f"{finding}, so the estimate misses the spillover along them."
            if share > _LARGE_SHARE
            else f"Only {share:.1%} of the edges were dropped.",
            absence_remedies(self.network.people, f" (the edges suggest about {math.sqrt(1 - share):.2f})")
            if share > _LARGE_SHARE
            else "",
            details=[{"share": share}],
        )

    def _of_a_slice(self, ends: Array) -> Verdict:
        """An edge from an enrolled node should end at an enrolled node as often as any node is enrolled."""
        facts = self.network.facts
        chance = self.options.enrolled
        if (
            self.network.people.two_sided
            or not isinstance(chance, float)
            or (chance < 1 and not facts.unknown_src)
        ):
            return Verdict("skipped", "The chance of being enrolled cannot be compared with these edges.")
        leaving = facts.given - facts.unknown_src
        inside = facts.given - facts.unmatched
        # Both ends of an edge bring it in, so a hub counts about twice.
        seen = inside / leaving
        error = 2 * math.sqrt(ends[1] * (1 - chance)) / leaving * inside / max(ends[0], 1)
        error = max(error, 2 * math.sqrt(chance * (1 - chance) / leaving))
        return Verdict(
            status(abs(seen - chance) > max(4 * error, 0.1 * chance)),
            f"{seen:.0%} of the edges from enrolled nodes lead to enrolled nodes, and --enrolled implies "
            f"{chance:.0%}.",
            "Correct --enrolled. If it is right, neighbours were enrolled together and not at random, and "
            "the spillover is scaled wrongly.",
        )


class IdentifiedEdges(Check):
    name = "identified-edges"

    @property
    def applies(self) -> bool:
        return self.design.fixed_counts

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        facts = self.network.facts
        share = facts.unidentified / facts.edges
        yield Verdict(
            status(share > _HIDDEN_SHARE),
            f"{facts.unidentified:,} of {facts.edges:,} edges ({share:.1%}) cannot be identified under "
            "these strata."
            + (
                (
                    " Their unit depends on a whole stratum, or their stratum lacks an arm, so the effects "
                    "along them are left out of the estimate."
                )
                if share
                else ""
            ),
            "If the share treated was the same in several strata, and within them each unit was drawn "
            "independently, give --strata the coarser column.",
            details=[{"edges": facts.unidentified, "share": share}],
        )
