"""Has a column of parties stopped naming them, in the test or in one arm?"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import permutations

from snipe_spark.analysis.parties.unnamed import BEFORE_THE_TEST, EARLY_ON, LATER_ON, Share
from snipe_spark.checks.base import Evidence, Verdict
from snipe_spark.checks.levels import LEVELS
from snipe_spark.checks.parties import PartyCheck
from snipe_spark.core.summary import merge
from snipe_spark.stats.intervals import p_value

# Treatment may well add events that have no other party. It seldom doubles their odds.
_LEAST_ODDS_RATIO = 2
_LEAST_LOST = 0.1  # of the events that should name a party, and so of the spillover
_REMEDY = (
    "What the other parties' treatments do is then missed. Restore the column, or end the window earlier."
)


class MissingParties(PartyCheck):
    name = "missing-parties"
    runs = "always"
    listed = True

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        named = self.table.facts.named
        assert named is not None
        if not named[1:, 0].any():
            columns = " or ".join(f'"{name}"' for name in self.options.parties)
            yield Verdict("warn", f"No event in the window names anyone in column {columns}.", _REMEDY)
            return
        tests = [
            (_loss_p_value(suspect, usual), metric, role, suspect, usual, where, elsewhere)
            for metric in self.options.outcome
            for role in range(1, len(self.role_names))
            for (where, suspect), (elsewhere, usual) in self._comparisons(metric, role)
            if suspect.actors and usual.actors
        ]
        if not tests:
            yield Verdict("skipped", "There are no two sets of events to compare.")
            return
        p, metric, role, suspect, usual, where, elsewhere = min(tests, key=lambda test: test[0])
        if (p := min(1.0, p * len(tests))) >= LEVELS[self.name]:
            yield Verdict("pass", "Events name their other parties about as often throughout.")
            return
        finding = (
            f'Column "{self.role_names[role]}" names nobody else for {suspect.value:.0%} of "{metric}" '
            f"{where}, against {usual.value:.0%} {elsewhere}."
        )
        yield Verdict("warn", finding, _REMEDY, p)

    def _comparisons(self, metric: str, role: int) -> Iterator[tuple[tuple[str, Share], ...]]:
        """Each set of events that may have lost its parties, with one to hold it against."""

        def group(key: int | str, name: str) -> tuple[str, Share]:
            return name, self.table.gathered.unnamed[self.passes.additive(metric), role, key]

        contrasts = range(self.design.contrasts)
        control = group(len(contrasts), "in the control arm")
        yield control, group(BEFORE_THE_TEST, BEFORE_THE_TEST)
        yield from permutations([group(EARLY_ON, EARLY_ON), group(LATER_ON, LATER_ON)])
        for contrast in contrasts:
            arm = group(contrast, f"among the users who are {self.design.arm_name(contrast)}")
            yield from permutations([arm, control])


def _loss_p_value(suspect: Share, usual: Share) -> float:
    """It is 1 where the difference is too small to matter."""
    lost = suspect.value - usual.value
    odds = suspect.value * (1 - usual.value), usual.value * (1 - suspect.value)
    if lost <= _LEAST_LOST * (1 - usual.value) or odds[0] < _LEAST_ODDS_RATIO * odds[1]:
        return 1.0
    pooled = merge(suspect, usual).value
    return p_value(lost / math.sqrt(suspect.variance(pooled) + usual.variance(pooled))) / 2
