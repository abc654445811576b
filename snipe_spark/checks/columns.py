"""Does a column that the design does not name give away how treatment was assigned?

Treatment may move such a column, so an association proves nothing. Many groups that are each all in one
arm, or each exactly balanced, do.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtr, chdtrc

from snipe_spark.checks.base import Check, Evidence, Verdict
from snipe_spark.checks.levels import LEVELS
from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import shell_word
from snipe_spark.inputs.survey import Groups

_LEAST_CLUSTERS = 10
_HARMLESS_REACH = 0.01  # a stratum of which a unit's neighbours could be at most this share changes nothing
_HARMLESS_SHIFT = 0.03  # in the treated share between dates, in standard deviations of one treatment
_LEAST_VARIANCE = 20  # of the number treated in a run of days
_PERSON = re.compile("user|uid|member|account|customer|person|visitor|player", re.IGNORECASE)
_AFTERWARDS = re.compile("last|latest|updat|modif|churn|conver|purchas|cancel|click|exit|left", re.IGNORECASE)


class DesignColumns(Check):
    name = "design-columns"
    of_design = True

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        if reason := self.design.obstacles.get("design-columns"):
            yield Verdict("skipped", reason)
            return
        survey = self.network.people.survey()
        columns = survey.without([y.name for y in self.model.columns.measures.outcomes])
        left_out = survey.left_out
        if columns is None:
            yield Verdict("skipped", "The other columns could not be read.")
            return
        columns = {name: groups for name, groups in columns.items() if len(groups.sums)}
        level = LEVELS[self.name] / max(len(columns), 1)
        # The coarsest groups that are whole are the clusters, and the finest that are balanced the strata.
        by_size = sorted(columns.items(), key=lambda item: item[1].sums[:, 0].mean())
        for name, groups in reversed(by_size):
            if self._are_clusters(groups, level):
                finding = (
                    f'The groups of column "{name}" are each all in one arm, so treatment was assigned to '
                    "whole groups, and the estimate and its interval are wrong."
                )
                remedy = f"Use --cluster {shell_word(name)}."
                if _PERSON.search(name):
                    remedy += (
                        " But if those are users, and the rows their sessions, the edges may match the "
                        f"rows' ids by accident: use --id {shell_word(name)}, and give the table as "
                        "--events and --exposures."
                    )
                yield Verdict("warn", finding, remedy)
                return
        for name, groups in by_size if not self.design.grouped else ():
            remedy = f"--strata {shell_word(name)}"
            if self._are_strata(groups.sums, level):
                finding = (
                    f'The groups of column "{name}" are balanced far more exactly than chance allows, so '
                    "a fixed number was treated in each, and the estimate is biased."
                )
                yield Verdict("warn", finding, f"Use {remedy}.")
                return
            if (
                groups.dates
                and not (self.design.fixed_counts or _AFTERWARDS.search(name))
                and _shifts(_in_runs_of_days(groups), level)
            ):
                finding = (
                    f'The treated share differs between the dates in column "{name}", so whatever else '
                    "changed over time is taken for an effect."
                )
                yield Verdict("warn", finding, f"If that date was fixed before treatment, use {remedy}.")
                return
        more = f" The table is wide, so {left_out:,} were not looked at." if left_out else ""
        finding = "No other column looks like clusters, strata or a split that changed."
        grouping = any(groups.sums[:, 0].max() > 1 for groups in columns.values())
        yield Verdict("pass", finding + more, could_fail=grouping)

    def _are_clusters(self, groups: Groups, level: float) -> bool:
        rows = groups.sums[:, 0]
        treated = groups.sums[:, 1]
        several = rows > 1
        share = treated.sum() / rows.sum()
        whole = several & ((treated == 0) | (treated == rows))
        members = self.network.facts.units / self.network.people.facts.sources if self.design.grouped else 1
        if (
            whole.sum() < max(_LEAST_CLUSTERS, 0.98 * several.sum())
            or min((treated[whole] > 0).sum(), (treated[whole] == 0).sum()) < 2
            or rows.max() > rows.sum() / 4
            or rows.mean() < (1.05 if members == 1 else 1.9 * members)
        ):
            return False
        if (groups.values % 1 > 0).any() and several.mean() < 0.9:
            return False  # these are amounts, some of which are tied, and treatment has moved them
        flips = np.maximum(rows[several] / members, 1)
        chance = np.log(share**flips + (1 - share) ** flips + 1e-300)
        # A number that treatment moved a long way has its arms at opposite ends.
        arms = treated[whole][np.argsort(groups.values[whole])] > 0
        apart = not np.isnan(groups.values[whole]).any() and np.count_nonzero(np.diff(arms)) < 2
        evenly_sized = rows[whole].std() < rows[whole].mean() / 2
        return bool(
            np.sort(chance)[(several & ~whole).sum() :].sum() < np.log(level / 1000)
            and (evenly_sized or not apart)
        )

    def _are_strata(self, sums: Array, level: float) -> bool:
        rows = sums[:, 0]
        facts = self.network.people.facts
        if self.network.mean_degree < _HARMLESS_REACH * rows.mean() and rows.mean() > 200:
            return False
        if self.design.fixed_counts and rows.mean() > 0.7 * facts.sources / facts.strata:
            return False  # these may be made of the strata that are known
        for ratio, df in (_dispersion(sums, stated) for stated in (True, False)):
            if df and ratio < 0.5 and chdtr(df, ratio * df) < level:
                return True
        return False


def _dispersion(sums: Array, stated: bool) -> tuple[float, float]:
    """How much the groups' treated counts vary, as a multiple of what coins would; its degrees of freedom.

    The coins have the `stated` p, or else the share that is treated.
    """
    rows, treated, expected, variance = sums.T
    if not stated:
        share = treated.sum() / rows.sum()
        expected = rows * share
        variance = rows * share * (1 - share)
    kept = (variance > 0) & (rows > 1)
    if (count := kept.sum() - (not stated)) < 1:
        return 1.0, 0.0
    # Counts are whole, so a few groups can hit their expectation exactly by luck.
    squares = np.maximum((treated - expected)[kept] ** 2, 1 / 12) / variance[kept]
    spread = np.maximum(2 + (1 - 6 * variance[kept] / rows[kept]) / variance[kept], 1)
    return float(squares.sum() / count), float(2 * count / spread.mean())


def _in_runs_of_days(groups: Groups) -> Array:
    """Their sums, with days joined until a chi-square test holds, as one day at a small p is too thin."""
    sums = groups.sums[np.argsort(groups.values)]
    rows, treated, _, stated = sums.T
    share = treated.sum() / rows.sum()
    variance = np.maximum(stated, rows * share * (1 - share))
    runs = [np.zeros(4)]
    held = 0.0
    for day, each in zip(sums, variance, strict=True):
        if held >= _LEAST_VARIANCE:
            runs.append(np.zeros(4))
            held = 0.0
        runs[-1] += day
        held += each
    if held < _LEAST_VARIANCE and len(runs) > 1:
        runs[-2:] = [runs[-2] + runs[-1]]
    return np.array(runs)


def _shifts(sums: Array, level: float) -> bool:
    """Beyond the stated p, and beyond one share for all, which is the treated-share check's to report."""
    found = [_dispersion(sums, stated) for stated in (True, False)]
    return all(
        df and chdtrc(df, ratio * df) < level and (ratio - 1) / sums[:, 0].mean() > _HARMLESS_SHIFT**2
        for ratio, df in found
    )
