"""The checks of an analysis by parties: who has a coin, whether the arms are alike, and third parties."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.parties.analysis_plan import PartyAnalysisPlan, has_small_strata
from snipe_spark.analysis.parties.locating import FEW
from snipe_spark.analysis.parties.passes import Passes, Table, expects_idle_users
from snipe_spark.analysis.parties.series import Series
from snipe_spark.analysis.targets import Target
from snipe_spark.checks.base import Check, Evidence, HypothesisCheck, Verdict
from snipe_spark.checks.cautions import Caution, cap_remarks
from snipe_spark.checks.gaps import Gap, clearest
from snipe_spark.checks.levels import LEVELS
from snipe_spark.core.errors import shell_word
from snipe_spark.core.privacy import private
from snipe_spark.engines.base import rows_of
from snipe_spark.inputs.logs.matching import ID_MAP
from snipe_spark.inputs.mismatches import spelling_cause
from snipe_spark.options.definitions import FIRST_EXPOSURE
from snipe_spark.output.row import Detail
from snipe_spark.output.wording import number
from snipe_spark.stats.intervals import critical_value, p_value

_MANY = 0.1  # of the parties
_HIDDEN = 0.01  # of the events
_ALIKE = 0.05  # a correlation of old contacts' coins that moves the total by as much
_LARGE_STRATUM = 200
_EVERYBODY = (
    "The exposures should list every user whom the feature can touch, whether or not they had an event."
)


class PartyCheck(Check):
    @property
    def passes(self) -> Passes:
        return cast(PartyAnalysisPlan, self.analysis_plan).passes

    @property
    def table(self) -> Table:
        assert self.passes.whole
        return self.passes.whole

    @property
    def role_names(self) -> list[str]:
        return [self.options.id, *self.options.parties]


class TriggeredExposures(PartyCheck):
    name = "triggered-exposures"
    runs = "always"
    listed = True

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        if not self.table.triggered:
            tested = bool(expects_idle_users(self.table.gathered.activity).any())
            yield Verdict("pass", "The test is not kept to those who had an event.", could_fail=tested)
            return
        finding = (
            "Nearly every exposed user has an event, though many have just one, so exposure seems to be "
            "logged at the first event. Adjusting would then remove much of the effect, so the headline is "
            "the plain estimate, as under --no-adjust, and it needs the design's own --p."
        )
        yield Verdict("warn", finding, _EVERYBODY)


class PartyCoins(PartyCheck):
    name = "party-coins"
    runs = "always"
    listed = True

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        facts = self.table.facts
        assert facts.named is not None
        parties, strangers, coinless = facts.named.T
        shares = coinless / np.maximum(parties, 1)
        details: list[Detail] = [
            {"role": name, "parties": int(n), "with_coin": int(n - k)}
            for name, n, k in zip(self.role_names, parties, coinless, strict=True)
        ]
        if strangers.any():
            yield Verdict(
                "note",
                f"{strangers.sum():,} of the {parties.sum():,} parties that the window's events name are "
                "outside the experiment. Their events count in the baseline.",
            )
        worst = int(shares.argmax())
        uneven = shares[worst] - shares[parties > 0].min() > _MANY
        people = self.network.people
        waiting = people.table.pending / (people.table.pending + people.facts.randomised)
        unknown = strangers.sum() > (_MANY + waiting) * parties.sum() and not self.design.sampled
        sample = facts.strangers.names if facts.strangers and self.network.people.key == "string" else []
        cause = sample and spelling_cause(
            list(dict.fromkeys(sample)), self.network.people.members.map(rows_of)
        )
        finding = (
            f'{shares[worst]:.0%} of the ids in column "{self.role_names[worst]}" are not in the experiment'
        )
        if cause:
            how, stranger, twin = cause
            example = private(f", as {stranger!r} does from {twin!r}", "")
            remedy = f"Their ids differ from others only in {how}{example}."
            yield Verdict(
                "warn", f"{finding}.", f"{remedy} Write them alike, or use --id-map.", details=details
            )
        elif uneven or unknown:
            finding += ", so what treating them would add is left out."
            yield Verdict("warn", finding, self._remedy(worst, uneven), details=details)
        else:
            yield Verdict(
                "pass", "Each party column names users of the experiment about as often.", details=details
            )

    def _remedy(self, role: int, uneven: bool) -> str:
        assert self.table.facts.named is not None
        parties, strangers, coinless = self.table.facts.named[role]
        other_ids = f" {ID_MAP}" if strangers else ""
        if role and coinless == parties:
            return (
                "If that side of a market was not randomised, it is no --party. Where its stock or attention "
                f"is limited, use --measured {shell_word(self.role_names[role])} instead, or for stock that "
                "a city or a store shares, --place with a --reach such as 2h. Where it is not limited, "
                f"--assume no-spillover gives the ordinary readout.{other_ids}"
            )
        if not uneven:
            return f"{_EVERYBODY} If a launch would not reach them either, list them in --units.{other_ids}"
        unreached = "leave their cells empty" if role else "leave their events out"
        return f"{_EVERYBODY} If a launch would not reach them either, {unreached}.{other_ids}"


class PartyCautions(PartyCheck, Caution):
    name = "parties"

    def sentences(self, evidence: Evidence) -> Iterator[str | Verdict]:
        facts = self.table.facts
        events = facts.events.within if facts.events else 0
        yield from cap_remarks(self.options, self.passes.caps)
        if facts.varied:
            yield Verdict(
                "note",
                "Some events have lists or empty cells. The estimate is biased if treatment decides who is "
                "in an event, which the data cannot show: name all who were invited, or write a row for each "
                "host and guest.",
                narrows=True,
            )
        if facts.first_order and self.options.beta > 1:
            strata = ", or several in a small stratum" if self.design.fixed_counts else ""
            yield Verdict(
                "note",
                f"{facts.first_order:,} of {events:,} events have more than {max(FEW, self.options.beta)} "
                f"parties{strata}, and are taken at order 1: their parties' effects are taken to add up.",
                narrows=True,
            )
        if facts.hidden:
            said = (
                f"{facts.hidden:,} of {events:,} events hold a whole stratum, such as a matched pair, so the "
                "effect on them cannot be seen. Next time keep those who meet in different strata."
            )
            yield said if facts.hidden > _HIDDEN * events else Verdict("note", said, narrows=True)
        if self.options.beta == 1:
            cause = "Under small strata" if has_small_strata(self.network.people) else "With --beta 1"
            said = f"{cause} the parties' total is of order 1: their effects are taken to add up."
            yield Verdict("note", said, narrows=True)
        elif self.options.beta == 2 and facts.most_parties > 2:
            said = "An effect that needs three parties at once is found only with --beta 3."
            yield Verdict("note", said, narrows=True)


class PartyBalance(PartyCheck):
    name = "covariate-balance"
    of_design = True

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        covariates = [x.name for x in self.columns.measures.covariates]
        sources = self.network.people.facts.randomised
        gap = clearest(
            Gap.of(*scores.adjusted(place, [0]), sources, name)
            for (series, _), scores in self.table.balance.items()
            for place, name in enumerate([*covariates, *self._pasts(series)], 1)
        )
        if not gap or self.table.triggered:
            yield Verdict("skipped", "Nothing from before the test can be compared between the arms.")
            return
        if not gap.is_found(LEVELS[self.name]):
            yield Verdict("pass", "The arms are alike before the test.", p_value=gap.p_value)
            return
        remedy = "Drop a --covariate that treatment moved; otherwise doubt the assignment."
        if not any(FIRST_EXPOSURE in remark for remark in self.network.remarks):
            remedy = f"If the test had begun by then, use --start {FIRST_EXPOSURE}. {remedy}"
        yield Verdict("warn", f"The arms differ in {gap.name}.", remedy, gap.p_value)

    def _pasts(self, series: Series) -> list[str]:
        return [f'"{series.metric}" before the test, as {role}' for role in self.role_names]


class PartiesAlike(PartyCheck):
    name = "independent-assignment"
    of_design = True

    def verdicts(self, evidence: Evidence) -> Iterator[Verdict]:
        pairs, total, squares = self.table.ties.alike if self.table.ties else (0, 0, 0)
        if not pairs or self.design.fixed_counts:
            yield Verdict("skipped", "It needs independent assignment, and events from before --start.")
            return
        if evidence.design_in_doubt:
            yield Verdict("skipped", "The design is to be mended first.")
            return
        # At a small p the squares are mostly those of a few treated pairs, and fall far short without them.
        variance = max(pairs, squares) * (1 + self.passes.share)  # a pair counts from each sampled end
        p = p_value(total / math.sqrt(variance))
        if p >= LEVELS[self.name] or abs(total / pairs) < _ALIKE:
            yield Verdict(
                "pass", "Old contacts are in one arm about as often as the design implies.", p_value=p
            )
            return
        finding = (
            f"Old contacts are in one arm {'more' if total > 0 else 'less'} often than the design allows."
        )
        remedy = (
            "If groups were treated whole, name their column with --cluster; if within them, with --strata."
        )
        if self.options.cluster:
            remedy = f'Groups larger than those of column "{self.options.cluster}" seem to share an arm.'
        yield Verdict("warn", finding, remedy, p)


class ThirdParties(PartyCheck, HypothesisCheck):
    name = "third-parties"

    def verdict(self, evidence: Evidence, hypothesis: Hypothesis, probes: Sequence[Target]) -> Verdict:
        name = self.outcome_name(hypothesis)
        people = self.network.people.facts
        if evidence.design_in_doubt or (people.strata and people.sources < _LARGE_STRATUM * people.strata):
            return Verdict(
                "skipped",
                "Third parties were not looked for: that needs a sound design, with no small strata.",
            )
        scores = self.table.ties and self.table.ties.third_parties.get(
            (Series(self.passes.additive(name)), hypothesis.comparison.contrast)
        )
        total, error, df = scores.adjusted(0, range(1, len(scores.totals))) if scores else (0, 0, None)
        if not error:
            return Verdict(
                "skipped", "Third parties were not looked for: that needs events from before --start."
            )
        p = self.corrected(p_value(total / error, df))
        scale = self.passes.share * self.passes.units(self.table, None)
        margin = critical_value(self.options.confidence, df) * error
        if p >= LEVELS[self.name]:
            finding = "No effect on old contacts' other events was found, but this test sees only large ones."
            return Verdict(
                "pass", finding, p_value=p, unseen=((total - margin) / scale, (total + margin) / scale)
            )
        finding = (
            f'Treating a user {"raises" if total > 0 else "lowers"} the "{self.passes.additive(name)}" that '
            "their old contacts have "
            f"with others, by {number(abs(total) / scale)} for each unit, which the estimate leaves out."
        )
        markets = "larger markets" if self.options.cluster else "whole markets with --cluster"
        remedy = (
            f"Randomise {markets}, run a switchback and analyse it with --place and --until, or measure the "
            "limited side with --measured."
        )
        return Verdict("warn", finding, remedy, p)
