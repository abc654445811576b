"""Do the segments differ, in what a launch does to them or in what launching to them does?"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, ndtri

from snipe_spark.checks.base import Check, Evidence, Verdict, status
from snipe_spark.checks.levels import FINDING
from snipe_spark.output.row import Row
from snipe_spark.stats.intervals import p_value


class SegmentsDiffer(Check):
    """Cochran's Q. The segments share no unit, or no source, and are taken to be independent."""

    name = "segments-differ"
    alarms = False  # it is a finding

    @property
    def applies(self) -> bool:
        return bool(self.options.by or self.options.launch_by)

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        groups: dict[tuple[str, str], dict[object, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for row in evidence.rows:
            leads = row.estimator == evidence.rows[0].estimator
            of_a_segment = row.estimand == "launch" or (row.estimand == "tte" and row.segment is not None)
            leads &= row.outcome not in self.analysis_plan.hidden
            if leads and of_a_segment and row.std_error and row.estimate is not None:
                groups[row.outcome, row.estimand][row.arm, row.versus].append(row)
        for (outcome, estimand), by_arm in groups.items():
            what = (
                f'What launching to one more user adds to "{outcome}"'
                if estimand == "launch"
                else f'The effect on "{outcome}"'
            )
            column = self.options.launch_by if estimand == "launch" else self.options.by
            if not (found := [self._p_value(rows, evidence) for rows in by_arm.values() if len(rows) > 1]):
                yield Verdict("skipped", f'No two values of "{column}" can be compared.', outcome=outcome)
                continue
            p = min(1.0, min(found) * len(found) * self.options.looks)
            said = "differs" if p < FINDING else "cannot be told to differ"
            yield Verdict(
                status(p < FINDING), f'{what} {said} between the values of "{column}".', "", p, outcome
            )

    @staticmethod
    def _p_value(rows: list[Row], evidence: Evidence) -> float:
        sizes = [evidence.launch_segments.get(row.launched_to or "", 1) for row in rows]
        estimates, errors = np.array([(row.estimate, row.std_error) for row in rows], dtype=float).T / sizes
        gaps = (estimates - np.average(estimates, weights=errors**-2)) / errors
        # As normal deviates, since a small segment's error is itself uncertain.
        tails = [max(p_value(gap, row.df) / 2, 1e-300) for gap, row in zip(gaps, rows, strict=True)]
        return float(chdtrc(len(rows) - 1, (ndtri(tails) ** 2).sum()))
