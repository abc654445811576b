"""The checks of logs: what was found as they were read, and whether dated edges make the right graph."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from snipe_spark.analysis.columns import Regressors
from snipe_spark.analysis.targets import Component, Less, Quotient, Target
from snipe_spark.checks.base import Check, Evidence, Verdict
from snipe_spark.checks.levels import LEVELS
from snipe_spark.core.findings import Finding
from snipe_spark.network.blocks import Network
from snipe_spark.options.definitions import Options
from snipe_spark.output.row import Detail
from snipe_spark.stats.estimands import direct_effect, total_effect
from snipe_spark.stats.neighbourhoods import OTHERS

_COVERED = 0.6
_COVERED_IN_A_MARKET = 0.85  # where all of the effect travels along the edges
_FRIENDSHIPS = 0.05  # a table with fewer of its rows from the test, and few repeats, lists lasting ties
_REPEATED = 0.4  # distinct pairs for each row. Friendships that are listed from both ends have 0.5
_LEAST_ROWS = 50


def as_verdict(finding: Finding) -> Verdict:
    name, status, message, details, could_fail = finding
    return Verdict(status, message, details=details, name=name, could_fail=could_fail)


class LogFindings(Check):
    name = "logs"
    runs = "always"
    listed = True

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        return map(as_verdict, [*self.network.people.findings, *evidence.findings])


def has_coverage(network: Network, options: Options) -> bool:
    """Events say nothing of the ties along which another outcome moves."""
    if not network.meetings or options.edge_window != "before":
        return False
    return not network.meetings.of_events or any(x.name in options.totals for x in options.event_metrics)


def graph_coverage(network: Network, options: Options) -> Verdict:
    meetings = network.meetings
    assert meetings
    found = meetings.coverage(network.engine, network.people.key, network.people.count)
    if not found or found.during < _LEAST_ROWS:
        return Verdict("skipped", "Too few interactions are known from the test to say what the graph holds.")
    share = found.followed / found.during
    said = f"{share:.0%} of the test's interactions follow a tie of the graph"
    details: list[Detail] = [{"share": share}]
    few = not meetings.of_events and found.during < _FRIENDSHIPS * (found.older + found.during)
    if share >= (_COVERED_IN_A_MARKET if network.people.two_sided else _COVERED):
        return Verdict("pass", f"{said}.", details=details)
    if few and found.older_pairs > _REPEATED * found.older:
        return Verdict(
            "pass", f"{said}, but its new rows are few, as in a table of friendships.", details=details
        )
    finding = (
        f"Only {said}. Effects along the other {1 - share:.0%} are missed, so about that share of the "
        "spillover may be missing."
    )
    if network.people.two_sided:
        remedy = (
            "If no stock is limited, read the difference in means, which is the randomised side's, or use "
            "--party if both sides were randomised. If treatment cannot change who meets whom, "
            f"{'leave the edges out and ' if meetings.of_events else ''}use --edge-window during."
        )
    elif not options.edge_time:  # so the meetings come from --party
        remedy = "The events name their parties, which need no graph: leave --assume out."
    else:
        remedy = (
            "For metrics of these interactions, give them as --events and name the other end with "
            "--party, which needs no graph. If treatment cannot move the ties, use --edge-window during."
        )
    return Verdict("warn", finding, remedy, details=details)


class GraphCoverage(Check):
    name = "graph-coverage"

    @property
    def applies(self) -> bool:
        return has_coverage(self.network, self.options)

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        yield graph_coverage(self.network, self.options)


class EdgesByArm(Check):
    """Does a source's treatment change how many units it reaches? Balance tests those that reach it."""

    name = "edges-by-arm"
    of_design = True

    @property
    def applies(self) -> bool:
        return self.options.edge_window == "during"

    @cached_property
    def _tests(self) -> list[Target]:
        found = []
        for contrast, (one, *_), required in self.analysis_plan.samples:
            # With self-loops, each source's own unit stands for the mean reach, which is taken out.
            terms = [(total_effect(1, contrast, subset=OTHERS), 1.0)]
            if self.network.has_own:
                terms.append((direct_effect(1, contrast), 1 - self.network.mean_degree))
            parts = tuple((Component(one, w, Regressors(one), Less.NOTHING), c) for w, c in terms)
            found.append(Target(self.model, (Quotient(parts),), required))
        return found

    def targets(self) -> list[Target]:
        return self._tests

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        if not (test := evidence.test(*self._tests)):
            yield Verdict("skipped", "Every user affects as many units.")
        elif test.p_value >= LEVELS[self.name] or not test.matters:
            yield Verdict(
                "pass", "Treated users have about as many ties as the others.", p_value=test.p_value
            )
        else:
            finding = "Treatment changes how many ties a user has during the test, which biases the estimate."
            yield Verdict("warn", finding, "Use --party, or --edge-window before.", test.p_value)
